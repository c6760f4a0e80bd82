"""The last pass of a fit: its outliers, BIC and explained deviance."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pymanopt.optimizers.optimizer import OptimizerResult

from ..engine.stores.blocks import Block, lookup_all
from ..engine.stores.mirrors import all_mirrors, sorted_indices
from ..engine.stores.observed import ObservedCells
from ..engine.stores.tables import Totals
from ..engine.stores.units import Units
from ..families.working import best_constant, source_family
from ..losses.cells import Cells, weigh
from ..losses.entrywise import EntrywiseLoss
from ..manifold.manifold import checked_point
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint, constant, mean, with_whole_modes
from ..model.noise.residuals import calibrated
from ..model.priors.learnt import LearntRows
from ..solvers.descent import PrunedResult, Run
from ..solvers.progress import Record, Status
from ..solvers.pruning.mixture_rule import MixtureRule
from ..solvers.pruning.rule import NULL_SUMS, Flagged, Measure, move_to_target
from ..solvers.pruning.sparse import SparseComponent
from ..solvers.stages import Pruning
from .adequacy import Adequacy
from .design import Design, measured_design
from .discoveries import Suspects
from .model import Model, Specification
from .posterior import uncertainty
from .uncertainty import Uncertainty

_NOTHING = 1e-3  # Of the least noise: a mean deviance that only a constant's bound leaves.
_CALIBRATIONS = 3  # The inliers and the family's parameters depend on each other.


def _best_constant(loss: EntrywiseLoss, point: TuckerPoint, kept: Array) -> float:
    """Return about the best constant predictor for some cells of the sample."""
    block = loss.store.sample
    if not len(kept):
        return mean(point)
    weights = None if block.weights is None else block.weights[kept]
    offset = 0.0 if block.offset is None else block.offset[kept]
    with np.errstate(all="ignore"):
        return best_constant(loss.working, block.y[kept], block.inputs_at(kept), weights, offset)


def _explained(sums: Array, nothing: float) -> float:
    """Return ``1 - D(fit) / D(best constant)``, given ``D(fit)`` and :func:`_null_sums`."""
    deviance, null, slope, curvature = sums.tolist()
    if curvature > 0:  # One Newton step makes the constant the best one.
        null -= slope * (slope / curvature)
    return 1.0 if null <= max(nothing, 1e-12 * deviance) else 1 - deviance / null


def _null_sums(loss: EntrywiseLoss, level: float) -> Callable[[Block, Array], list[float]]:
    """Return the function that sums a constant's deviance, slope and curvature on a block.

    Its second argument has the positions of cells to leave out.
    """
    if not loss.working.quadratic:
        point = constant(loss.shape, level)
        terms = loss.derivatives(point, None, *NULL_SUMS)
        return lambda block, dropped: [_sum_without(values, dropped) for values in terms(block)]

    def of_squares(block: Block, dropped: Array) -> list[float]:
        residuals = (level if block.offset is None else level + block.offset) - block.y
        residuals.reshape(-1)[dropped] = 0.0
        slopes, weights = weigh(block, residuals), block.weights
        weight = block.y.size - len(dropped) if weights is None else _sum_without(weights, dropped)
        return [float(np.vdot(slopes, residuals)), slopes.sum(), weight]

    return of_squares


def _sum_without(values: Array, positions: Array) -> float:
    if len(positions):
        values = values.copy()
        values.reshape(-1)[positions] = 0.0
    return float(values.sum())


def _restored(cells: Flagged, units: Units) -> Flagged:
    if not units:
        return cells
    scales = units.at(cells.indices)
    return replace(cells, observed=cells.observed * scales, shift=cells.shift * scales)


def _design(run: Run[Pruning], uncertainty: Uncertainty, *, plain: bool) -> Design | None:
    """Return that of an unshrunk fit. Plain least squares needs no sample of its cells."""
    stage, parameters = run.stage, run.stage.freedom.total
    if stage.holds_noise:
        return None
    evenly = plain and uncertainty.noise.homoscedastic
    cells = ObservedCells.of(stage.loss.store) if evenly else None
    if cells:
        squares = 2 * (run.history[-1].cost - stage.loss.ridge_term.cost(run.point))
        copies = math.prod(math.factorial(len(group)) for group in stage.tied.symmetric)
        return Design(
            cells, 1.0, max(squares, 0.0) / max(stage.loss.store.size - copies * parameters, 1)
        )
    return measured_design(stage.loss, stage.rule, run.point, uncertainty.noise, parameters)


def measure(
    run: Run[Pruning],
    sparse: SparseComponent,
    specification: Specification,
    uncertainty: Uncertainty,
    data: EntrywiseLoss,
) -> Model:
    """Collect the sparse part, and measure the fit at the scale of the ``data``."""
    loss, rule, units = run.stage.loss, run.stage.rule, uncertainty.units
    point, summary, tables = (
        units.restore(run.point),
        data.store.summary,
        units.tables(len(loss.shape)),
    )
    if not units:
        data = loss
    elif data.family.calibrates:  # Its dispersions were those of the data in units.
        data = data.varied(family=calibrated(data.family, data, point, None, run.stage.freedom)[0])
    family, count = data.working, summary.count
    if family.quadratic:
        levels = [mean(point)]
    else:
        with np.errstate(all="ignore"):
            inliers = rule.inliers(loss.sampled(run.point))
        groups = (np.arange(len(inliers)), np.flatnonzero(inliers))[: 2 - inliers.all()]
        levels = [_best_constant(data, point, kept) for kept in groups]
    nulls = [_null_sums(data, level) for level in levels]

    def visit(pruned: Cells, totals: Totals) -> None:
        block, cells = pruned.block, pruned
        dropped = np.concatenate([np.zeros(0, dtype=int), *pruned.dropped])
        if units:
            scales = lookup_all(block, tables)
            block = block.varied(
                y=block.y * scales, offset=None if block.offset is None else block.offset * scales
            )
            cells = Cells(block, family, point)
            move_to_target(cells, dropped, sparse.finite_bound, Totals())
        inside = cells.total_deviance()
        outside = cells.deviance_at(dropped) if len(dropped) else 0.0
        totals.add("all", np.array([inside + outside, *nulls[0](block, dropped[:0])]))
        totals.add("inliers", np.array([inside, *nulls[-1](block, dropped)]))
        totals.add("value", cells.value)

    known = not (rule.prunes or run.stage.penalties or units) and loss.expands_at(point)
    then = Measure(visit, None if units else levels)
    flagged, totals = sparse.collect(rule, loss, run.point, None if known else then)
    if ("screened", "deviance") in totals:
        for name, k in (("all", 0), ("inliers", len(levels) - 1)):
            null = [totals["screened", k, own] for own in NULL_SUMS]
            totals.add(name, np.array([totals["screened", "deviance"], *null]))
    if known:  # The data's moments and the last cost say it all.
        totals["value"] = run.history[-1].cost - loss.ridge_term.cost(point)
        sums = np.array([2 * totals["value"], summary.squares, summary.total, float(count)])
        totals["all"] = totals["inliers"] = sums
    if family.loss_scale:
        misfit = 2 * totals["value"] / family.loss_scale
    else:
        deviance = 2 * totals["value"] if family.quadratic else totals["inliers"][0]
        misfit = count * math.log(max(deviance, 1e-300))
    pruned = int(totals.get("pruned", 0))
    tied = specification.tied
    rows = sum(point.factors[group[0]].size for group in tied.partition(len(point.shape)))
    bic = float((len(flagged) + rows) * math.log(count) + misfit)
    flagged, suspects = _restored(flagged, units), None
    if isinstance(rule, MixtureRule):
        near = _restored(Flagged.gather(totals, len(point.shape), "suspects"), units)
        near = replace(near, indices=tuple(sorted_indices(near.indices, tied.symmetric)))
        sides = "one-sided" if sparse.sign else "two-sided"
        law = "binary" if loss.binary else sides
        suspects = Suspects(
            near, (totals.columns("score variances") or [np.zeros(0)])[0], count, law
        )
    if tied.symmetric:
        indices, origins = all_mirrors(flagged.indices, point.shape, tied.symmetric)
        flagged = replace(flagged.take(origins), indices=tuple(indices))
    nothing = 0.0 if known else data.least_variance * count * _NOTHING
    return Model(
        low_rank=with_whole_modes(tied.canonical(point), specification.whole),
        family=source_family(family),
        status=run.status,
        history=(*run.history[:-1], replace(run.history[-1], outliers=pruned)),
        bic=bic,
        explained_deviance=_explained(totals["inliers"], nothing),
        overall_explained=_explained(totals["all"], nothing),
        observed=count,
        threshold=rule.threshold,
        ridge=loss.ridge,
        flagged=flagged,
        specification=specification,
        uncertainty=uncertainty,
        layout=loss.store.layout.detached(),
        design=_design(run, uncertainty, plain=known),
        suspects=suspects,
    )


# Describe a point that some other solver found, as if a run had ended there.


def _status(result: OptimizerResult) -> Status:
    """Translate the sentence in which a stock solver says why it stopped."""
    reason = str(result.stopping_criterion)
    if "min grad norm" in reason or "min step_size" in reason:
        return Status.CONVERGED
    return Status.MAX_ITERATIONS if "max " in reason else Status.GIVEN


def _as_run(found: Any, loss: EntrywiseLoss, sparse: SparseComponent) -> Run[Pruning]:
    """Fit the family's parameters and the noise to a point or a result, which stays as it is."""
    solved = isinstance(found, OptimizerResult)
    point = checked_point(found.point if solved else found, loss.shape, "point")
    family, stage = loss.family, Pruning.at(point, sparse, loss)
    for attempt in range(_CALIBRATIONS if family.calibrates else 0):
        noise = stage.noise if attempt else None
        loss = loss.varied(family=calibrated(family, loss, point, noise, stage.freedom)[0])
        stage = Pruning.at(point, sparse, loss)
    state = stage.objective.evaluate(point)
    if state.cost == float("inf"):
        raise ValueError(f"The loss of {family!r} overflows at this point. Is it the right family?")
    record = Record(0, state.cost, state.gradient_norm, 0.0, state.pruned, 0.0)
    if isinstance(found, PrunedResult):  # Its last cost may hold penalties that this one lacks.
        last = replace(found.history[-1], cost=state.cost, outliers=state.pruned)
        return Run(point, stage, found.status, (*found.history[:-1], last))
    if solved:
        norm = record.gradient_norm if found.gradient_norm is None else float(found.gradient_norm)
        record = replace(record, iteration=found.iterations, gradient_norm=norm, seconds=found.time)
    return Run(point, stage, _status(found) if solved else Status.GIVEN, (record,))


def adopted(found: Any, loss: EntrywiseLoss, sparse: SparseComponent) -> Model:
    """Return the model of a point or a solver's result."""
    run = _as_run(found, loss, sparse)
    adequacy = Adequacy(run, loss.family)
    run = replace(run, stage=replace(run.stage, loss=adequacy.with_law(run.stage.loss)))
    stage = run.stage
    loss, noise = stage.loss, stage.noise
    if loss.least_squares and noise is None:
        learnt = LearntRows.of_least_squares(loss, run.point, run.history[-1].cost)
    else:
        learnt = LearntRows.at(loss, MixtureRule(noise) if noise else None, run.point, {})
    known = uncertainty(loss, noise, learnt, stage.freedom)
    model = measure(run, sparse, Specification(sparse=sparse.as_values(), ridge=0.0), known, loss)
    model = adequacy.concluded(model)
    if isinstance(found, OptimizerResult):  # A solver's rotation is arbitrary.
        return model
    core, *factors = (part.copy() for part in run.point)
    return replace(model, low_rank=TuckerPoint(core, factors))
