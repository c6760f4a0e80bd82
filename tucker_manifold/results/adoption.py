"""Describe a point that some other solver found, as if a run had ended there."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pymanopt.optimizers.optimizer import OptimizerResult

from ..losses.entrywise import EntrywiseLoss
from ..manifold.manifold import checked_point
from ..manifold.point import TuckerPoint
from ..model.noise.residuals import calibrated
from ..model.priors.learnt import LearntRows
from ..solvers.descent import PrunedResult, Run
from ..solvers.progress import Record, Status
from ..solvers.pruning.mixture_rule import MixtureRule
from ..solvers.pruning.sparse import SparseComponent
from ..solvers.stages import Pruning
from .measures import measure
from .model import Model
from .posterior import uncertainty
from .specification import Specification

_CALIBRATIONS = 3  # The inliers and the family's parameters depend on each other.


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
        loss = loss.varied(family=calibrated(family, loss, point, noise, stage.freedom))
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
    stage = run.stage
    loss, noise = stage.loss, stage.noise
    if loss.least_squares and noise is None:
        learnt = LearntRows.of_least_squares(loss, run.point, run.history[-1].cost)
    else:
        learnt = LearntRows.at(loss, MixtureRule(noise) if noise else None, run.point, {})
    known = uncertainty(loss, noise, learnt, stage.freedom)
    model = measure(run, sparse, Specification(sparse=sparse.as_values(), ridge=0.0), known, loss)
    if isinstance(found, OptimizerResult):  # A solver's rotation is arbitrary.
        return model
    core, *factors = (part.copy() for part in run.point)
    return replace(model, low_rank=TuckerPoint(core, factors))
