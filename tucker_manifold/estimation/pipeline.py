"""The stages of a fit, in order: units, a start or a search, the final run, and its measures."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..families.overdispersed import OverdispersedPoisson
from ..geometry.multilinear import Shape
from ..geometry.point import TuckerPoint, orthonormalize
from ..geometry.ranks import dimension
from ..losses.entrywise import EntrywiseLoss
from ..priors.learnt import LearntRows
from ..pruning.sparse import SparseComponent
from ..results.measures import in_own_units, measure
from ..results.model import Model
from ..results.posterior import uncertainty
from ..solvers.descent import PrunedGradientDescent
from ..storage.gaps import find_gaps
from ..storage.store import Store
from ..storage.units import Units
from .estimate import SATURATED, STAGE, Estimate, Settings
from .final import finish, weighted
from .gap_trial import gap_variances
from .influence import choose_influence, influence_is_open
from .overdispersion import with_overdispersion
from .rank_search import search_rank, search_without_active
from .starts import hosvd_start, robust_start, with_rank
from .units import borne_out, choose_units, in_units
from .validation import Validation


@dataclass(frozen=True)
class Plan:
    """The checked arguments of ``decompose``.

    Attributes
    ----------
    start : str, point or Model
        As given; ``point`` is its point, if it has one.
    shrinks, priors : bool
        Whether the search may shrink the core, and whether rows get a learnt prior.
    """

    rank: Shape | None
    start: Any
    point: TuckerPoint | None
    sparse: SparseComponent
    solver: PrunedGradientDescent
    settings: Settings
    shrinks: bool
    priors: bool

    def earlier(self, loss: EntrywiseLoss) -> Model | None:
        """Return the fit that this one goes on from, at its rank and in its family."""
        fit = self.start
        if not isinstance(fit, Model) or type(fit.family) is not type(loss.family):
            return None
        return fit if self.rank in (None, fit.rank) else None


def fit_model(loss: EntrywiseLoss, plan: Plan) -> Model:
    """Return the model that a plan leads to."""
    rank = plan.rank or (plan.point and plan.point.rank)
    # Units and overdispersion are part of the noise model, and would change what a penalty means.
    free = plan.priors and plan.settings.ridge == "auto" and not plan.settings.penalties
    models_noise = free and plan.sparse.level == "auto"
    goes_on = isinstance(plan.start, Model) and isinstance(plan.start.family, OverdispersedPoisson)
    if goes_on or (models_noise and not rank):
        loss = loss.varied(family=with_overdispersion(loss))
        plan = replace(plan, settings=replace(plan.settings, family=loss.family))
    earlier = plan.earlier(loss)
    shrunk = plan.shrinks and earlier and earlier.prior
    spent = dimension(loss.shape, rank) / loss.store.summary.count if rank and not shrunk else 0.0
    if spent >= SATURATED and plan.sparse == SparseComponent():
        plan = replace(plan, sparse=SparseComponent(0))
    units = Units()
    if models_noise:
        known = earlier and earlier.uncertainty
        units = known.units if known else choose_units(loss, plan.settings)
    estimate = _begin(loss, plan, units)
    if units and not rank:  # The pilot's residuals may have been misfit, which follows the signal.
        own = estimate.loss.store.untied_sample, estimate.point
        kept = borne_out(loss, units, *(estimate.held_out or own))
        if kept.scales.keys() != units.scales.keys():
            units, estimate = kept, _begin(loss, plan, kept)
    # The posterior of a fit with many parameters says too little of the errors inside gaps.
    tried = earlier.uncertainty.gaps if earlier and earlier.uncertainty else ()
    gaps = find_gaps(loss.store) if (estimate.held_out or tried) and not loss.binary else None
    model = _end(estimate, plan, units, gaps is not None)
    if gaps and (known := model.uncertainty):
        refit, seed = partial(_refit, loss, plan, units), plan.settings.seed
        variances = tried[1] if tried else gap_variances(gaps, estimate.loss, known, refit, seed)
        model = replace(model, uncertainty=replace(known, gaps=(gaps.depths, variances)))
    return in_own_units(model, loss)


def _refit(
    loss: EntrywiseLoss, plan: Plan, units: Units, hide: Callable[[Store], Store]
) -> TuckerPoint:
    """Follow a plan afresh without some cells."""
    estimate = _begin(loss.varied(store=hide(loss.store)), plan, units)
    return finish(estimate, plan.sparse, STAGE, priors=plan.priors)[0].point


def _blank(loss: EntrywiseLoss, plan: Plan, units: Units) -> Estimate:
    """Return the estimate with no point yet, but with what an earlier fit had chosen."""
    if units:
        loss = in_units(loss, units)
    blank, earlier = Estimate.blank(loss, plan.sparse, plan.settings), plan.earlier(loss)
    if isinstance(plan.start, Model):
        blank = replace(blank, influence=plan.start.influence)
    if not (plan.shrinks and earlier and earlier.prior):
        return blank
    if loss.family.calibrates and not units:  # The strength is in the units of that calibration.
        blank = replace(blank, loss=loss.varied(family=earlier.family))
    return blank.shrunk(earlier.prior)


def _begin(loss: EntrywiseLoss, plan: Plan, units: Units) -> Estimate:
    """Return an estimate of the final rank."""
    blank, rank = _blank(loss, plan, units), plan.rank
    same_rule = plan.sparse.rule(blank.loss, blank.rule) is blank.rule
    if plan.point is not None:
        estimate = with_rank(blank.at(units.divide(plan.point)), rank or plan.point.rank)
    elif rank is not None and plan.start == "auto":
        estimate = robust_start(blank, rank)
    else:
        estimate = blank if rank else search_rank(blank, shrink=plan.shrinks)
        if not rank and plan.sparse.names_cells:
            estimate = search_without_active(blank, estimate, plan.sparse, shrink=plan.shrinks)
        if plan.start == "auto":
            return estimate
        estimate = estimate.at(hosvd_start(estimate.loss, rank or estimate.rank))
        estimate = estimate.annealed() if same_rule else estimate
    if not same_rule:
        return estimate
    if not isinstance(plan.start, Model) and influence_is_open(estimate):
        validation = Validation(estimate.loss.store, plan.settings.seed)
        if validation.usable:
            chosen = choose_influence(validation, estimate.on(validation.kept).annealed())
            estimate = replace(estimate, influence=chosen.influence)
            estimate = estimate.at(chosen.point) if plan.start == "auto" else estimate
    return weighted(estimate)


def _in_units(solver: PrunedGradientDescent, units: Units) -> PrunedGradientDescent:
    """Return a solver whose callback sees points at the data's own scale."""
    if not units or (callback := solver.callback) is None:
        return solver
    solver = copy.copy(solver)
    solver.callback = lambda iterate: callback(replace(iterate, point=units.restore(iterate.point)))
    return solver


def _end(estimate: Estimate, plan: Plan, units: Units, has_gaps: bool) -> Model:
    """Make the final run, predict the slices that have no data, and measure the result."""
    solver = _in_units(plan.solver, units)
    estimate, run = finish(estimate, plan.sparse, solver, priors=plan.priors)
    if estimate.least_squares and not (run.objective.rule.prunes or estimate.prior):
        learnt = LearntRows.of_least_squares(estimate.loss, run.point, run.history[-1].cost)
    else:
        learnt = estimate.learnt_rows(careful=True)
    if plan.priors and not all(prior.seen.all() for prior in learnt.priors):
        learnt = replace(learnt, point=learnt.posterior_point(unseen_only=True))
        run = replace(run, point=orthonormalize(learnt.point))
    core = estimate.prior.core if estimate.prior else None
    known = uncertainty(
        estimate.loss,
        estimate.rule,
        learnt,
        holds_rows=estimate.prior is not None,
        units=units,
        core=core,
        held_out=estimate.held_out,
        has_gaps=has_gaps,
    )
    earlier = plan.earlier(estimate.loss)
    if core and earlier and earlier.uncertainty:  # A shrunk fit's own residuals are too small.
        known = known.calibrated_as(earlier.uncertainty)
    return measure(run, plan.sparse, known, estimate.influence, estimate.shrinkage)
