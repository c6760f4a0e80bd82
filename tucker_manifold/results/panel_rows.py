"""Factor rows for new slices of a panel, whose series were each divided by their own size."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..engine.stores.units import Units
from ..losses.entrywise import EntrywiseLoss
from ..manifold.multilinear import Array, multiply, unfold
from ..manifold.point import TuckerPoint
from .model import Model


def rows_of_panel(
    loss: EntrywiseLoss,
    fit: Model,
    mode: int,
    fit_rows: Callable[[EntrywiseLoss, Model, int], Array],
) -> Array:
    """Fit new slices where the rank is low, and state them in the terms of the fit's factor."""
    known = fit.uncertainty
    assert known is not None and known.units.series is not None
    by_slice = Units(known.units.scales)
    by_series = Units(series=known.units.series.of_new_slices(loss.store, mode))
    point = by_slice.restore(known.point)
    divided = replace(fit, low_rank=point, uncertainty=replace(known, units=by_slice))
    rows = fit_rows(loss.varied(store=by_series.divide_data(loss.store), anew=True), divided, mode)

    # Each cell counts in its own unit, in case the old slices do not span a new one.
    (sizes,) = by_series.tables(len(fit.shape))
    sizes = unfold(np.broadcast_to(sizes, loss.shape), mode)
    others = Units({k: own for k, own in by_slice.scales.items() if k != mode})
    slices = rows @ _basis(others.scaled_factors(point, -1), mode)
    basis = _basis(others.scaled_factors(fit.low_rank, -1), mode)
    found = np.full((len(rows), len(basis)), np.nan)
    for i in np.flatnonzero(np.isfinite(rows[:, 0])):
        design = (basis / sizes[i]).T
        lengths = np.linalg.norm(design, axis=0)
        found[i] = np.linalg.lstsq(design / lengths, slices[i])[0] / lengths
    return found


def _basis(point: TuckerPoint, mode: int) -> Array:
    """Return the slice that each column of a mode's factor stands for, as one row."""
    return unfold(multiply(point.core, point.factors, skip=mode), mode)
