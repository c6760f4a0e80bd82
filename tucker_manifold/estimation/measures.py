"""The last pass of a fit: its outliers, BIC and explained deviance."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..geometry.point import TuckerPoint, constant, mean
from ..losses.cells import Cells
from ..solvers.objective import Flagged
from ..storage.tally import Tally
from .fitting import Fitting


@dataclass(frozen=True)
class Measures:
    """What a ``Decomposition`` reports beside its point."""

    flagged: Flagged
    bic: float
    explained_deviance: float


def _centre(fitting: Fitting, point: TuckerPoint) -> float:
    """Return about the best constant predictor for the inliers."""
    family = fitting.loss.family
    if family.quadratic:
        return mean(point)
    with np.errstate(all="ignore"):
        cells = Cells(fitting.loss._store.sample, family, point)
        block, kept = cells.block, fitting.objective.inliers(cells)
        y, offset = block.y[kept], 0.0 if block.offset is None else block.offset[kept]
        weights = 1.0 if block.weights is None else block.weights[kept]
        values = block.rebuild(point)
        low, high = values.min() - 1, values.max() + 1
        for _ in range(30):
            middle = (low + high) / 2
            rising = not np.sum(weights * family.gradient(y, middle + offset + 0 * y)) <= 0
            low, high = (low, middle) if rising else (middle, high)
    return float(low)


def measure(fitting: Fitting, point: TuckerPoint, cost: float) -> Measures:
    """Collect the sparse part, and compare the fit with a constant on the other cells."""
    family, count = fitting.loss.family, fitting.loss._store.summary.count
    level = constant(point.shape, _centre(fitting, point))

    def visit(cells: Cells, tally: Tally) -> None:
        null = Cells(cells.block, family, level)
        for positions in cells.dropped:
            null.drop(positions)
        sums = [cells.value, cells.total_deviance(), null.total_deviance()]
        tally.add("sums", np.array([*sums, null.gradient.sum(), null.total_curvature()]))

    loss = fitting.loss
    known = fitting.least_squares and not fitting.shrinkage and loss._expands_at(point)
    flagged, tally = fitting.sparse._flagged(fitting.objective, point, None if known else visit)
    if known:  # The data's moments and the last cost say it all.
        value, summary = cost - loss._ridge_cost(point), loss._store.summary
        tally["sums"] = np.array([value, 2 * value, summary.squares, summary.total, float(count)])
    value, deviance, null, slope, curvature = tally["sums"].tolist()
    if curvature > 0:  # One Newton step makes the constant the best one.
        null -= slope * slope / curvature
    if family.loss_scale:
        misfit = 2 * value / family.loss_scale
    else:
        misfit = count * math.log(max(2 * value if family.quadratic else deviance, 1e-300))
    sizes = zip(point.rank, point.shape, strict=True)
    bic = (len(flagged.shift) + sum(r * d for r, d in sizes)) * math.log(count) + misfit
    return Measures(flagged, bic, 1 - deviance / null if null > 1e-12 * deviance else 1.0)
