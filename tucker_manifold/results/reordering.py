"""Lay out an earlier fit as new data is, so that it can serve as a start."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..geometry.point import TuckerPoint
from ..storage.alignment import goes_by_position, slice_order
from ..storage.labelled import Labels
from ..storage.units import Units
from .model import Model


def as_start(fit: Model, labels: Labels | None) -> Model:
    """Return a fit with its point, units and spread in the order of ``labels``.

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
        known = replace(known, units=Units(scales))
        if spread := known.spread:
            by_slice = (spread.factors[k + 1][rows[j]] for j, k in enumerate(axes))
            known = replace(known, spread=replace(spread, factors=(spread.factors[0], *by_slice)))
    return replace(fit, low_rank=point, uncertainty=known)
