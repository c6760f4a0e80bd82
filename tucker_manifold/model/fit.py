"""The whole fit, from a task and its data to the result. ``docs/model.md`` describes each step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, TypeAlias

from ..engine.stores.gaps import find_gaps
from ..engine.stores.store import Store
from ..families.overdispersed import widened
from ..losses.entrywise import EntrywiseLoss
from ..manifold.multilinear import Shape
from ..manifold.point import TuckerPoint, orthonormalize
from ..results.measures import measure
from ..results.model import Model
from ..results.posterior import uncertainty
from ..results.uncertainty import Uncertainty
from ..solvers.descent import PrunedGradientDescent
from .estimate import ROUGH, Estimate, Task
from .final import finish
from .gap_trial import gap_variances
from .priors.learnt import LearntRows
from .resuming import resumed
from .starts import at_hosvd, with_rank
from .training import Trained, at_automatic_rank, at_given_rank, from_given_start
from .units import choose_units, in_units
from .validation import with_stability

Start: TypeAlias = Literal["auto", "hosvd"] | TuckerPoint | Model


def fit_model(
    task: Task, data: EntrywiseLoss, rank: Shape | None, start: Start, solver: PrunedGradientDescent
) -> Model:
    """Fit the model of a task. ``start`` is a ``Model`` only if the fit goes on from that one."""
    # Settle the units, and reach the final rank while some cells are held out.
    if isinstance(start, Model):
        blank, trained = None, Trained(resumed(task, data, start))
    else:
        blank = _blank(task, data, searches=rank is None and isinstance(start, str))
        trained = _train(blank, rank, start)

    # Fit the point, the noise and the prior to all cells.
    estimate, run = finish(trained.estimate, solver)
    validation = trained.validation and with_stability(
        trained.validation, trained.estimate, estimate
    )

    # Predict the slices that have no data, and measure the uncertainty.
    learnt = _posterior_rows(estimate, run.history[-1].cost)
    if task.specification.row_prior and not all(prior.seen.all() for prior in learnt.priors):
        learnt = replace(learnt, point=learnt.posterior_point(unseen_only=True))
        run = replace(run, point=orthonormalize(learnt.point))
    known = _uncertainty(
        estimate, learnt, trained, start, blank if rank is None and not task.pilot else None
    )

    # Collect the outliers, and measure the fit in the data's own units.
    model = measure(run, task.sparse, task.specification, known, data)
    return replace(model, shrinkage=estimate.shrinkage, validation=validation)


def _blank(task: Task, data: EntrywiseLoss, *, searches: bool) -> Estimate:
    """Return the estimate with no point yet, but with its units and its family."""
    if not task.specification.rescaled:
        return Estimate.blank(task, data)
    if searches:
        task = replace(task, family=widened(task.family, lambda: data.store.extremes[1]))
        data = data.varied(family=task.family)
    units = choose_units(data, task.structure)
    return Estimate.blank(task, in_units(data, units), units)


def _train(blank: Estimate, rank: Shape | None, start: str | TuckerPoint) -> Trained:
    if isinstance(start, TuckerPoint):
        point = blank.units.divide(start)
        return from_given_start(blank, lambda own: with_rank(own.at(point), rank or point.rank))
    if start == "auto":
        return at_automatic_rank(blank) if rank is None else at_given_rank(blank, rank)
    found = blank if rank else at_automatic_rank(blank).estimate
    return from_given_start(found, lambda own: at_hosvd(own, rank or found.rank))


def _posterior_rows(estimate: Estimate, cost: float) -> LearntRows:
    if estimate.least_squares and not estimate.prior:  # This needs no pass.
        return LearntRows.of_least_squares(estimate.loss, estimate.point, cost)
    return estimate.learnt_rows(careful=True)


def _uncertainty(
    estimate: Estimate,
    learnt: LearntRows,
    trained: Trained,
    start: Start,
    searched: Estimate | None,
) -> Uncertainty:
    """Measure the posterior. If the rank was ``searched`` from a blank, gaps get a trial too."""
    earlier = start.uncertainty if isinstance(start, Model) else None
    tried = earlier.gaps if earlier else ()
    wanted = (trained.held_out and searched) or tried
    gaps = find_gaps(estimate.loss.store) if wanted and not estimate.loss.binary else None
    known = uncertainty(
        estimate.loss,
        estimate.noise,
        learnt,
        estimate.freedom,
        prior=estimate.prior,
        units=estimate.units,
        held_out=trained.held_out,
        has_gaps=gaps is not None,
    )
    if earlier and estimate.shrinkage:  # No cells were held out now, so the earlier ones calibrate.
        known = replace(known, quantiles=earlier.quantiles)
    if gaps is None:
        return known

    def refit(hide: Callable[[Store], Store]) -> TuckerPoint:
        assert searched is not None
        blank = searched.on(hide(searched.loss.store))
        return finish(at_automatic_rank(blank).estimate, ROUGH)[0].point

    seed = estimate.task.seed
    variances = tried[1] if tried else gap_variances(gaps, estimate.loss, known, refit, seed)
    return replace(known, gaps=(gaps.depths, variances))
