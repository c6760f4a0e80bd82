"""Lay out an earlier fit as new data is, so that it can serve as a start."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.alignment import goes_by_position, slice_order
from ..data.labelled import Labels
from ..engine.stores.units import Units
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint
from .model import Model


def _reordered(table: Array, axes: Sequence[int], rows: Sequence[Any]) -> Array:
    table = table.transpose(axes)
    for mode, order in enumerate(rows):
        table = table[(slice(None),) * mode + (order,)] if table.shape[mode] > 1 else table
    return table


def as_start(fit: Model, labels: Labels | None) -> Model:
    """Return a fit with its point, units and noise in the order of ``labels``.

    A mode with other labels, such as the days of another year, goes by position. The result
    serves only as a start: its outliers and posterior keep the old order.
    """
    own = fit.labels
    if own is None or labels is None or goes_by_position(own, labels) or len(own) != len(labels):
        return fit
    # Modes that were renamed take the places that are left, in order.
    renamed = iter(k for k, mode in enumerate(own) if mode not in labels)
    axes = [own.number(mode) if mode in own else next(renamed) for mode in labels]
    rows = [
        slice_order(own[k], labels[j]) if len(own[k]) == len(labels[j]) else slice(None)
        for j, k in enumerate(axes)
    ]
    factors = [fit.low_rank.factors[k][rows[j]] for j, k in enumerate(axes)]
    point = TuckerPoint(np.ascontiguousarray(fit.low_rank.core.transpose(axes)), factors)
    known = fit.uncertainty
    if known is not None:
        scales = {axes.index(k): s[rows[axes.index(k)]] for k, s in known.units.scales.items()}
        tables = tuple(_reordered(table, axes, rows) for table in known.noise.tables)
        known = replace(known, units=Units(scales), noise=replace(known.noise, tables=tables))
    return replace(fit, low_rank=point, uncertainty=known)
