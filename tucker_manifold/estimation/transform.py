"""Fit factor rows for new slices, with the core and the other factors held fixed."""

from __future__ import annotations

import numpy as np

from ..geometry.multilinear import Array, unfold
from ..geometry.point import TuckerPoint
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss
from ..solvers.surprise import Influence, Surprise
from ..solvers.surprise_rule import SurpriseRule
from ..storage.tally import Tally

_OPEN_STEPS = 20
_STEPS = 100


def _with_rows(point: TuckerPoint, mode: int, rows: Array) -> TuckerPoint:
    return TuckerPoint(point.core, [rows if k == mode else u for k, u in enumerate(point.factors)])


def _costs(loss: EntrywiseLoss, rule: Surprise, point: TuckerPoint, mode: int) -> Array:
    def visit(cells: Cells, tally: Tally) -> None:
        cells.block.add_slice_sums(rule.costs(cells), tally, "cost")

    return loss._over_cells(point, visit)["cost", mode]


def _derivatives(
    loss: EntrywiseLoss, rule: Surprise, point: TuckerPoint, mode: int
) -> tuple[Array, Array]:
    """Return each row's gradient, and its Hessian after reweighting."""
    count, rank = point.factors[mode].shape
    units = [_with_rows(point, mode, np.tile(unit, (count, 1))) for unit in np.eye(rank)]

    def visit(cells: Cells, tally: Tally) -> None:
        rule(cells, tally)
        block, curvature = cells.block, cells.curvature().clip(0.0)
        block.contract(cells.gradient, point.factors, tally, "gradient")
        for j, unit in enumerate(units):
            block.contract(curvature * block.rebuild(unit), point.factors, tally, f"column {j}")

    tally, core = loss._over_cells(point, visit), unfold(point.core, mode)
    hessian = np.stack([tally[f"column {j}", mode] @ core.T for j in range(rank)], axis=-1)
    return tally["gradient", mode] @ core.T, hessian


def fit_rows(
    loss: EntrywiseLoss, model: TuckerPoint, mode: int, penalty: Array, influence: Influence
) -> Array:
    """Return the robust rows for the slices in ``loss``, by damped Newton steps.

    ``penalty`` is the ridge on each column.
    """
    rows = np.tile(model.factors[mode].mean(axis=0), (loss.shape[mode], 1))
    sizes = np.linalg.norm(unfold(model.core, mode), axis=1)
    sizes[sizes == 0] = 1.0
    objective = SurpriseRule(loss, parameters=rows.size)
    for iteration in range(_STEPS):
        objective.influence = Influence.OPEN if iteration < _OPEN_STEPS else influence
        point = _with_rows(model, mode, rows)
        adapted, rule = objective.adapt(point), objective.prune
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
    return np.where(loss._store.summary.slice_counts[mode][:, None] > 0, rows, np.nan)
