"""The plan and the result of a fit in which each response has several predictors.

The predictors are one more mode of the tensor, so they share its other factors. The fit is then one
to fibres along that mode, and its result is stated again for the data's own cells.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..engine.stores.fibres import Fibres
from ..engine.stores.store import Store
from ..families.base import Family
from ..families.calibration import with_standard_errors
from ..families.parameters import for_slices
from ..families.predictors import FirstPredictor, best_constants, check_predictors
from ..losses.entrywise import EntrywiseLoss
from ..losses.predictors import PredictorLoss, along_predictors, responses_of
from ..losses.responses import refuse_invalid
from ..manifold.multilinear import Array, Shape
from ..manifold.point import TuckerPoint, constant, with_whole_modes
from ..manifold.ranks import feasible_rank
from ..results.model import Model, Specification
from ..results.posterior import quantiles_of_law
from ..solvers.descent import PrunedGradientDescent
from ..solvers.pruning.rule import Flagged
from .arguments import Arguments
from .cells.judge import CellJudge
from .cells.pilots import default_start
from .cells.plan import blank_for_cells
from .estimate import Estimate, Prior, Task
from .fibre_rivals import FibreEstimate
from .fibres import FibreJudge, fibre_task, measured
from .growth import NewtonStep, significance, with_rank
from .holdout import SHARE_TO_CHOOSE, Division
from .loop import Fit, Plan, fit
from .path import higher_ranks, lower_ranks, significant_ranks, stretches_to
from .reweighting import Rejection, Trimming, WidePrior

_MOST_STRONG = 10  # The highest rank of the first predictor alone. The path can add more.
_CHECKED = 200  # Responses.
_ENOUGH = 2**15  # Held-out responses, to calibrate the intervals by.


def with_predictors(rank: Any, shape: Shape, family: Family) -> tuple[Any, Shape]:
    """Return the rank and the shape of the tensor: the data's, with any predictors' whole mode."""
    if not family.predictors:
        return rank, shape
    if not isinstance(rank, str):
        ranks = [rank] * len(shape) if np.ndim(rank) == 0 else list(rank)
        rank = [*ranks[: len(shape) if len(ranks) == len(shape) + 1 else None], None]
    return rank, (*shape, len(family.predictors))


class PredictorJudge(FibreJudge):
    """A deviance is in units of its own predicted spread, so under any fit it is about 1.

    All are therefore brought to the spreads of the first estimate.
    """

    def __init__(self, first: FibreEstimate, held_out: Sequence[PredictorLoss]) -> None:
        super().__init__(first, held_out)
        self.values = len(self._held.fibres)
        self._least = first.loss.on(self._held).profiled(first.point.to_dense()).least

    def _factors(self, held: Any) -> Array:
        return np.exp(2 * (held.least - self._least).clip(-100, 100))

    def is_significant(self, estimate: FibreEstimate) -> bool:
        loss, points = estimate.loss, (estimate.loss.origin, estimate.point)
        null, own = (loss.value(point.to_dense()) for point in points)
        return 2 * (null - own) > significance(len(loss.shape)) * estimate.freedom.total


def fit_predictors(
    given: Arguments, store: Store, family: Family, solver: PrunedGradientDescent
) -> Model:
    """Fit a family of several predictors. A response is held out, scored and pruned with them."""
    if given.penalties or given.ridge not in ("auto", 0):
        raise ValueError(
            f"{type(family).__name__} has several predictors, each in a unit of its own, so it "
            "takes no penalty and no ridge. Leave them out."
        )
    refuse_invalid(store, family)
    family = for_slices(family, store.layout.names(store.shape))
    fibres = Fibres.of_cells(store, len(family.predictors)).counted_once(given.tied.symmetric)
    check_predictors(
        family, *responses_of(fibres.take(slice(None, None, len(fibres) // _CHECKED + 1)))
    )
    y, inputs = responses_of(fibres)
    constants = best_constants(family, y, inputs, fibres.offset[:, 0])[0]
    if given.point is None:
        first = _first_predictor(given, store, FirstPredictor(family, constants[1:]))
        eta = first.entries([index[:, 0] for index in fibres.cells[:-1]]) + fibres.offset[:, 0]
        others, units = best_constants(family, y, inputs, eta)
        places, level = np.eye(len(units)), constant(store.shape, 1.0)
        start = along_predictors(first, places[0]) + along_predictors(
            level, others * (1 - places[0])
        )
    else:
        start, units = given.point, _units_at(given.point, fibres, family)
    start = _scaled(start, 1 / units).truncated(tolerance=1e-10)
    loss = PredictorLoss.in_units(fibres, family, constants, units).profiled(start.to_dense())
    given = replace(given, whole=tuple(sorted({*given.whole, len(store.shape)})))
    found = fit(_plan(given, fibre_task(given, family), loss, start), solver)
    return _for_cells(measured(found, store.layout), found, family)


def _first_predictor(given: Arguments, store: Store, family: Family) -> TuckerPoint:
    """Fit the significant components of the first predictor alone, as for a family of cells.

    A spread that could vary from the start would take the signal for noise, and keep it so.
    """
    cap = given.rank[:-1] if given.rank else tuple(min(side, _MOST_STRONG) for side in store.shape)
    task = Task(
        Specification(tied=given.tied), family, given.sparse, seed=given.seed, tick=given.tick
    )
    blank = blank_for_cells(task, EntrywiseLoss(store, family))
    stretches = (partial(significant_ranks, cap=cap),)
    return fit(Plan(blank, partial(default_start, cap=cap), CellJudge, stretches)).estimate.point


def _units_at(point: TuckerPoint, fibres: Fibres, family: Family) -> Array:
    y, inputs = responses_of(fibres)
    eta = fibres.picked(point.to_dense()) + fibres.offset
    return best_constants(family, y, inputs, eta[:, 0])[1]


def _plan(given: Arguments, task: Task, loss: PredictorLoss, start: TuckerPoint) -> Plan:
    """Return the plan that goes on from a start."""
    level, rank = given.sparse.level, given.rank
    # Smooth weights would shrink the spread, and ever more responses would then look far.
    noise = Rejection() if level == "auto" else Trimming(share=level)
    # Only a law of whole numbers has responses that pull their predictor to infinity.
    prior = WidePrior() if task.family.discrete and given.ridge == "auto" else Prior()

    def begun(blank: Estimate) -> Estimate:
        estimate = blank.at(start).with_noise()
        kept = start.rank
        if given.point is None:  # The constants may add a direction that the first predictor has.
            estimate = estimate.annealed()
            kept = NewtonStep.at(estimate).significant_rank()
        return with_rank(estimate, feasible_rank(start.shape, list(map(min, rank or kept, kept))))

    blank = Estimate.blank(task, loss, noise, prior)
    if rank is None:
        division = Division(SHARE_TO_CHOOSE, task.seed)
        return Plan(blank, begun, PredictorJudge, (higher_ranks, lower_ranks), division)
    return Plan(blank, begun, PredictorJudge, stretches_to(rank), Division(SHARE_TO_CHOOSE))


def _scaled(point: TuckerPoint, units: Array) -> TuckerPoint:
    return TuckerPoint(point.core, [*point.factors[:-1], units[:, None] * point.factors[-1]])


def _terms(loss: Any, point: TuckerPoint) -> tuple[Array, Array, dict[str, Array]]:
    """Return the responses, the predictors and the inputs of a sample of a loss's inliers."""
    array, some = point.to_dense(), slice(None, None, len(loss.fibres) // _ENOUGH + 1)
    y, inputs = responses_of(loss.take(some).fibres)
    return y, loss.take(some).predictors(array) * loss.family.units, inputs


def _for_cells(model: Model, found: Fit, given: Family) -> Model:
    """State a fit to fibres for the data's cells, with each predictor in its own unit."""
    loss, point, tied = found.estimate.loss, found.estimate.point, found.estimate.tied
    units, inliers = loss.family.units, loss.take(loss.robustness > 0.5)
    y, eta, inputs = _terms(inliers, point)
    levels = [np.broadcast_to(own, eta.shape) for own in np.eye(len(units))]
    family = with_standard_errors(given, loss.family.family, y, eta, inputs, levels)

    def of_cells(cells: Flagged) -> Flagged:
        first = cells.take(cells.indices[-1] == 0)
        return replace(first, indices=first.indices[:-1], shift=first.shift * units[0])

    known, design, suspects = model.uncertainty, model.design, model.suspects
    assert known is not None and design is not None
    if found.verdict is not None:  # The fit's own residuals would be too small.
        unseen = found.verdict.estimate
        y, eta, inputs = _terms(unseen.loss.on(found.verdict.held_out), unseen.point)
    if suspects is not None:
        near = of_cells(suspects.cells)
        suspects = replace(
            suspects, cells=near, variances=np.ones(len(near)), tests=len(loss.fibres)
        )
    restored = _scaled(point, units)
    quantiles = quantiles_of_law(family, y, eta, inputs, threshold=known.noise.tail.threshold)
    return replace(
        model,
        low_rank=with_whole_modes(tied.canonical(restored), model.specification.whole),
        family=family,
        observed=len(loss.fibres),
        flagged=of_cells(model.flagged),
        uncertainty=replace(known, point=restored, law_quantiles=quantiles),
        design=replace(design, cells=replace(design.cells, indices=design.cells.indices[:-1])),
        suspects=suspects,
    )
