"""The last pass of a fit: its outliers, BIC and explained deviance."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..families.working import best_constant, source_family
from ..geometry.point import TuckerPoint, canonical, constant, mean
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss
from ..losses.shrinkage import Shrinkage
from ..pruning.calibration import calibrated
from ..pruning.rule import Rule
from ..pruning.sparse import SparseComponent
from ..pruning.surprise import Influence
from ..solvers.descent import Run
from ..solvers.objective import Pruned
from ..storage.totals import Totals
from .model import Model
from .uncertainty import Uncertainty

_NOTHING = 1e-3  # Of the least noise: a mean deviance that only a constant's bound leaves.


def _centre(objective: Pruned, point: TuckerPoint) -> float:
    """Return about the best constant predictor for the inliers."""
    loss = objective.loss
    if loss.working.quadratic:
        return mean(point)
    with np.errstate(all="ignore"):
        cells = loss.sampled(point)
        block, kept = cells.block, np.flatnonzero(objective.rule.inliers(cells))
        if not len(kept):
            return mean(point)
        weights = None if block.weights is None else block.weights[kept]
        offset = 0.0 if block.offset is None else block.offset[kept]
        return best_constant(loss.working, block.y[kept], block.inputs_at(kept), weights, offset)


def _explained(deviance: float, null: float, nothing: float) -> float:
    """Return ``1 - deviance / null``. A constant leaves nothing to explain."""
    return 1.0 if null <= max(nothing, 1e-12 * deviance) else 1 - deviance / null


def in_own_units(model: Model, loss: EntrywiseLoss) -> Model:
    """Return a model that was fitted in units at the scale of the data, whose loss is given."""
    assert model.uncertainty is not None
    if not (units := model.uncertainty.units):
        return model
    point, flagged = canonical(units.restore(model.low_rank)), model.flagged
    scales = units.at(flagged.indices)
    return replace(
        model,
        low_rank=point,
        family=calibrated(loss, loss.family, Rule(), point).family,
        flagged=replace(flagged, observed=flagged.observed * scales, shift=flagged.shift * scales),
    )


def measure(
    run: Run[Pruned],
    sparse: SparseComponent,
    uncertainty: Uncertainty,
    influence: Influence = Influence.CUT,
    prior: Shrinkage | None = None,
) -> Model:
    """Collect the sparse part, and compare the fit with a constant on the other cells."""
    point, loss, rule = run.point, run.objective.loss, run.objective.rule
    family, summary = loss.working, loss.store.summary
    level, count = constant(point.shape, _centre(run.objective, point)), summary.count

    def visit(cells: Cells, totals: Totals) -> None:
        null = Cells(cells.block, family, level)
        for positions in cells.dropped:
            null.drop(positions)
        sums = [cells.value, cells.total_deviance(), null.total_deviance()]
        totals.add("sums", np.array([*sums, null.gradient.sum(), null.total_curvature()]))

    known = not (rule.prunes or run.objective.penalties) and loss.expands_at(point)
    flagged, totals = sparse.collect(rule, loss, point, None if known else visit)
    if known:  # The data's moments and the last cost say it all.
        value = run.history[-1].cost - loss.ridge_term.cost(point)
        totals["sums"] = np.array([value, 2 * value, summary.squares, summary.total, float(count)])
    value, deviance, null, slope, curvature = totals["sums"].tolist()
    if curvature > 0:  # One Newton step makes the constant the best one.
        null -= slope * slope / curvature
    if family.loss_scale:
        misfit = 2 * value / family.loss_scale
    else:
        misfit = count * math.log(max(2 * value if family.quadratic else deviance, 1e-300))
    sizes = zip(point.rank, point.shape, strict=True)
    return Model(
        low_rank=canonical(point),
        family=source_family(family),
        status=run.status,
        history=run.history,
        bic=(len(flagged) + sum(r * d for r, d in sizes)) * math.log(count) + misfit,
        explained_deviance=_explained(
            deviance, null, 0.0 if known else loss.least_variance * count * _NOTHING
        ),
        threshold=rule.threshold,
        ridge=loss.ridge,
        flagged=flagged,
        influence=influence,
        side=sparse.sign,
        prior=prior,
        uncertainty=uncertainty,
        layout=loss.store.layout.detached(),
    )
