"""Fit factor rows for new slices, with the core and the other factors held fixed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..geometry.multilinear import Array, unfold
from ..geometry.point import TuckerPoint, singular_values
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss
from ..pruning.surprise import Influence, Surprise
from ..pruning.surprise_rule import SurpriseRule
from ..storage.totals import Totals
from .model import Model

_OPEN_STEPS = 20
_STEPS = 100


def _with_rows(point: TuckerPoint, mode: int, rows: Array) -> TuckerPoint:
    return TuckerPoint(point.core, [rows if k == mode else u for k, u in enumerate(point.factors)])


def _costs(loss: EntrywiseLoss, rule: Surprise, point: TuckerPoint, mode: int) -> Array:
    def visit(cells: Cells, totals: Totals) -> None:
        cells.block.add_slice_sums(rule.costs(cells), totals, "cost")

    return loss.over_cells(point, visit)["cost", mode]


def _derivatives(
    loss: EntrywiseLoss, rule: Surprise, point: TuckerPoint, mode: int
) -> tuple[Array, Array]:
    """Return each row's gradient, and its Hessian after reweighting."""
    count, rank = point.factors[mode].shape
    units = [_with_rows(point, mode, np.tile(unit, (count, 1))) for unit in np.eye(rank)]

    def visit(cells: Cells, totals: Totals) -> None:
        rule(cells, totals)
        block, curvature = cells.block, cells.curvature().clip(0.0)
        block.contract(cells.gradient, point.factors, totals, "gradient")
        for j, unit in enumerate(units):
            block.contract(curvature * block.rebuild(unit), point.factors, totals, f"column {j}")

    totals, core = loss.over_cells(point, visit), unfold(point.core, mode)
    hessian = np.stack([totals[f"column {j}", mode] @ core.T for j in range(rank)], axis=-1)
    return totals["gradient", mode] @ core.T, hessian


def fit_rows(loss: EntrywiseLoss, fit: Model, mode: int) -> Array:
    """Return the robust rows for the slices in ``loss``, by damped Newton steps."""
    model = fit.low_rank
    ridges = fit.ridge + (fit.prior.ridges(model, mode, fit.shape[mode]) if fit.prior else 0)
    penalty = ridges * singular_values(model)[mode] ** 2
    rows = np.tile(model.factors[mode].mean(axis=0), (loss.shape[mode], 1))
    sizes = np.linalg.norm(unfold(model.core, mode), axis=1)
    sizes[sizes == 0] = 1.0
    pruning = SurpriseRule(parameters=rows.size, side=fit.side)
    for iteration in range(_STEPS):
        influence = Influence.OPEN if iteration < _OPEN_STEPS else fit.influence
        point = _with_rows(model, mode, rows)
        pruning, adapted = replace(pruning, influence=influence).adapted(loss, point)
        rule = pruning.surprise
        assert rule is not None
        gradient, hessian = _derivatives(loss, rule, point, mode)
        scaled = (hessian + np.diag(penalty)) / np.outer(sizes, sizes)
        pull = ((gradient + penalty * rows) / sizes)[..., None]
        step = (np.linalg.pinv(scaled, 1e-12, hermitian=True) @ pull)[..., 0] / sizes
        cost = _costs(loss, rule, point, mode) + rows**2 @ penalty / 2
        for _ in range(20):
            trial = rows - step
            reached = (
                _costs(loss, rule, _with_rows(model, mode, trial), mode) + trial**2 @ penalty / 2
            )
            worse = ~(reached <= cost * (1 + 1e-9) + 1e-9 * rule.variance)
            if not worse.any():
                break
            step[worse] /= 4
        rows = np.where(worse[:, None], rows, trial)
        small = np.linalg.norm(step * sizes) <= 1e-9 * np.linalg.norm(rows * sizes)
        if small and not adapted and iteration >= _OPEN_STEPS:
            break
    return np.where(loss.store.summary.slice_counts[mode][:, None] > 0, rows, np.nan)
