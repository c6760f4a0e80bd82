"""Preliminary fits to a part of the cells. Each takes a plan, and returns the one that goes on."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...engine.stores.mapped import MappedStore
from ...engine.stores.sampling import sample_by_slice
from ...engine.stores.store import Store
from ...families.gaussian import Gaussian
from ...families.mixed import Mixed
from ...families.overdispersed import LARGE_COUNT
from ...losses.cells import Cells
from ...losses.entrywise import EntrywiseLoss
from ...manifold.approximation import retract
from ...manifold.multilinear import Shape
from ...manifold.point import TuckerPoint
from ...manifold.ranks import dimension, feasible_rank
from ...results.model import Specification
from ...solvers.descent import PrunedGradientDescent
from ...solvers.preconditioner import Preconditioner, mode_metrics
from ...solvers.stages import Pruning
from ..estimate import Estimate, Task
from ..growth import higher_rank
from ..holdout import SHARE_TO_CHOOSE, Division
from ..loop import Fit, Plan, Verdict, fit
from ..noise.residuals import known_scale
from ..path import Path, Stretch, significant_ranks
from .copies import Copies
from .judge import CellJudge
from .noise import CellEstimate, Mixture
from .priors import CellPrior
from .starts import from_one_level, from_robust_constant
from .stretches import SMALL_RANK, UNSHRUNK_SEARCH, WEIGHED_SEARCH, weights

_FEWEST_CELLS = 600_000  # With fewer, a pass over all costs little more than a step's own work.
_CELLS_A_PARAMETER = 25
_CELLS_A_ROOT = 20  # Spectral starts need some multiple of the root of the tensor's size.
_LEAST_SAVING = 12  # Times fewer cells, since a listed cell costs more.
_ON_A_SAMPLE = 5.0  # Times rougher runs, since steps on all cells will follow.
_FIRST_STEPS = PrunedGradientDescent(max_iterations=2, tolerance=1e-4)
_SHARE_TO_CHECK = 0.05  # A given rank needs fewer held-out cells, and may have none to spare.
_ENOUGH_TO_CHECK = 100
_STRONG = 10.0  # Times the significance that a component needs on the link scale.
_MOST_STRONG = 9  # A rank past which the path itself finds components sooner.
_MOST_VARIABLES = 30  # That may each add a component to a start.
_PLENTY = 20  # Cells a parameter, from which a fit from a given start cannot overfit.


def division_to_check(store: Store) -> Division:
    """Hold out cells to check a given rank: a twentieth, but of a small table up to a tenth.

    They are the same whatever the seed.
    """
    share = min(SHARE_TO_CHOOSE, _ENOUGH_TO_CHECK / store.summary.count)
    return Division(max(share, _SHARE_TO_CHECK), seed=0)


def on_a_sample(plan: Plan, rank: Shape) -> Plan | None:
    """Return the plan for a sample that can bear a rank, or None if the data is unfit for one."""
    loss, task = plan.blank.loss, plan.blank.task
    parameters = dimension(loss.shape, rank)
    cells = round(max(_CELLS_A_PARAMETER * parameters, _CELLS_A_ROOT * math.sqrt(loss.store.size)))
    # A penalty would outweigh a sample's loss, and a sample would miss rare values among ties.
    if loss.count < max(_FEWEST_CELLS, _LEAST_SAVING * cells) or task.penalties:
        return None
    if task.specification.ridge not in ("auto", 0) or loss.traits.mostly_one_value:
        return None
    budget = replace(task.budget, roughness=_ON_A_SAMPLE, thorough=False)
    sample = sample_by_slice(loss.store, cells, task.seed + 1)
    return replace(plan, blank=plan.blank.on(sample).within(budget))


def _sampled_cost(estimate: CellEstimate, point: TuckerPoint) -> float:
    cells = estimate.loss.sampled(point)
    with np.errstate(all="ignore"):
        estimate.objective.terms[1].reweigh(cells)
    return cells.value


def _after_a_step(estimate: CellEstimate) -> TuckerPoint:
    """Return the point after one Newton step, which a sample checks in place of a second pass."""
    point = estimate.point
    state = estimate.objective.evaluate(point, curvature=True).on(estimate.tied)
    if state.curvature:
        direction = Preconditioner(point, mode_metrics(state.curvature))(-state.slope)
        moved = retract(point, state.frame.tangent(direction), estimate.tied)
        if _sampled_cost(estimate, moved) < _sampled_cost(estimate, point):
            return moved
    return estimate.run(_FIRST_STEPS)[0].point


def on_all_cells(pilot: CellEstimate, blank: CellEstimate) -> CellEstimate:
    """Take a step on all cells, so that the pilot's own error is not taken for noise."""
    whole = pilot.on(blank.loss.store).within(blank.task.budget)
    whole = whole.noise.with_family(whole)
    # The pilot's variance factors rest on few cells, so they are estimated afresh.
    fresh = replace(whole, noise=blank.noise, point=_after_a_step(whole))
    return fresh.noise.weighed(fresh, checked=True)


def _has_failed(found: Fit) -> bool:
    return found.verdict is None or found.verdict.validation.failed


def _finishing(plan: Plan, estimate: CellEstimate, found: Fit) -> Plan:
    """Return the plan that finishes a pilot, whose held-out cells were only part of a sample."""
    assert found.verdict is not None
    return plan.finishing(estimate, replace(found.verdict, held_out=None))


def sample_at_rank(plan: Plan, *, rank: Shape) -> Plan:
    """Find the significant components on a sample. If they reach the rank, only finish them."""
    sampled = on_a_sample(plan, rank)
    if sampled is None:
        return plan
    stretches = partial(significant_ranks, cap=rank), weights
    division = division_to_check(sampled.blank.loss.store)
    found = fit(replace(sampled, stretches=stretches, division=division))
    if _has_failed(found):
        return plan
    estimate = on_all_cells(found.estimate, plan.blank)
    if estimate.rank == rank:
        return _finishing(plan, estimate, found)
    return plan.starting_at(estimate)


def sample_for_rank(plan: Plan) -> Plan:
    """Choose a rank on a sample. If all cells show no further component, only finish it."""
    shape = plan.blank.loss.shape
    sampled = on_a_sample(plan, feasible_rank(shape, [SMALL_RANK] * len(shape)))
    if sampled is None:
        return plan
    found = fit(replace(sampled, stretches=UNSHRUNK_SEARCH))
    if _has_failed(found):
        return plan
    if found.estimate.noise.weighting.misfit:  # Even the sample shows further components.
        if plan.blank.task.specification.core_prior:
            plan = replace(plan, stretches=WEIGHED_SEARCH)
        return plan.starting_at(found.estimate)
    estimate = on_all_cells(found.estimate, plan.blank)
    if higher_rank(estimate, likely=False) is None:
        return _finishing(plan, estimate, found)
    return plan.starting_at(estimate)


def _spans_decades(loss: EntrywiseLoss) -> bool:
    """Tell whether some cells weigh hundreds of times more than the typical one."""
    if loss.working.quadratic:
        return False
    family, sample, ends = loss.working, loss.store.sample, loss.store.extreme_cells
    middle = np.argsort(sample.y, kind="stable")[[(len(sample.y) - 1) // 2]]
    y = np.append(sample.y[middle], ends.y)
    inputs = {name: np.append(v, ends.inputs[name]) for name, v in sample.inputs_at(middle).items()}
    with np.errstate(all="ignore"):
        eta = family.initial(y, **inputs)
        curvatures = np.ravel([family.curvature(y, at, **inputs) for at in (eta, eta[0] + 0 * y)])
        reachable = np.isfinite(family.target(y, **inputs)[0])
    return bool(curvatures.max() > 300 * curvatures[0] > 0 and reachable)


def _on_link_scale(
    blank: CellEstimate, start: Callable[[Estimate], Estimate], stretch: Stretch
) -> CellEstimate:
    """Follow a stretch by robust least squares on the link scale, and move to where it ends."""
    family, gaussian = blank.loss.working, Gaussian()
    linked = MappedStore(blank.loss.store, lambda b: b.varied(y=family.initial(b.y, **b.inputs)))
    loss = blank.loss.varied(store=linked, family=gaussian)
    task = Task(Specification(), gaussian, seed=blank.task.seed, budget=blank.task.budget)
    plan = Plan(Estimate.blank(task, loss, Mixture(), CellPrior()), start, CellJudge, (stretch,))
    return blank.at(fit(plan).estimate.point)


def _start_of_variables(blank: CellEstimate, family: Mixed, cap: Shape) -> CellEstimate:
    """Return the significant components of variables that have a dispersion each.

    A dispersion that is estimated at a poor point takes a variable's signal for noise. The more it
    has to show, the less it then weighs. So all share one variance at first.
    Each variable may need a component of its own.
    """
    most = _MOST_STRONG + min(len(family.families), _MOST_VARIABLES)

    def stretch(path: Path) -> None:
        significant_ranks(path, cap=tuple(min(rank, most) for rank in cap))
        # The extreme series of a variable are rejected before its own component arrives.
        path.restart(path.choice.noise.reinitialised(path.choice))

    return _on_link_scale(blank, from_robust_constant, stretch).with_noise()


def default_start(blank: CellEstimate, *, cap: Shape) -> CellEstimate:
    """Return one component, grown from the constant that fits best.

    Where curvatures span many decades, as for very uneven counts, a few cells would rule that
    step. A pilot then finds the strong components, up to a ``cap``, by robust least squares on
    the link scale. A quantile needs that pilot too, since from a constant it would only find an
    envelope of the signal. So do variables with a family each.
    """
    family = blank.task.family
    if isinstance(family, Mixed):
        return _start_of_variables(blank, family, cap)
    # Counts are all in one unit, so their slices are no variables with levels of their own.
    start = from_one_level if known_scale(blank.loss) else from_robust_constant
    if not (family.keeps_tail or _spans_decades(blank.loss)):
        return start(blank)
    cap = tuple(min(rank, _MOST_STRONG) for rank in cap)
    strictness = 1.0 if family.keeps_tail else _STRONG
    return _on_link_scale(blank, start, partial(significant_ranks, cap=cap, strictness=strictness))


def without_copies(plan: Plan) -> Plan:
    """Choose the rank with copies and totals of slices hidden, since they show held-out cells."""
    loss, store = plan.blank.loss, plan.blank.loss.store
    # A total of large counts is not of low rank on the log scale, so the path must see all of it.
    large_counts = known_scale(loss) and store.extremes[1] >= LARGE_COUNT
    copies = Copies(store, plan.blank.task.units, hides_totals=not large_counts)
    hidden = copies.hidden()
    if hidden is store:
        return plan
    found = fit(plan.on(hidden))
    return plan.finishing(found.estimate.at(copies.filled(found.estimate.point)), found.verdict)


def without_named_cells(plan: Plan) -> Plan:
    """Choose the rank again without the cells that a user's rule names, which a fit may learn."""
    found = fit(plan)
    estimate, store = found.estimate, plan.blank.loss.store
    loss, point, model = estimate.loss, estimate.point, estimate.noise.measured(estimate)
    rule = Pruning(point, estimate.task.sparse, loss, (), model, estimate.freedom).rule
    family = loss.working
    rest = MappedStore(store, lambda block: block.only(rule.inliers(Cells(block, family, point))))
    if 0 < rest.summary.count < store.summary.count:
        found = fit(plan.on(rest))
    return plan.finishing(found.estimate, found.verdict)


def _to_convergence(path: Path) -> None:
    """Take the steps of a last run, so that a slow fit is not taken for a failed one."""
    path.restart(path.choice.alternated().run(PrunedGradientDescent())[0])


def _as_it_is(plan: Plan, start: CellEstimate, verdict: Verdict | None) -> Plan:
    if start.task.sparse.as_searched and not start.prior.holds_noise:
        start = start.noise.weighed(start)
    return plan.finishing(start, verdict)


def unchecked(plan: Plan) -> Plan:
    """Take a given start as it is, with no verdict."""
    return _as_it_is(plan, plan.start(plan.blank), None)


def checked_on_the_side(plan: Plan) -> Plan:
    """Take a given start as it is. If cells are few, a fit on the side gives the verdict."""
    start, verdict = plan.start(plan.blank), None
    if start.loss.count <= _PLENTY * start.freedom.total:
        division = division_to_check(start.loss.store)
        side = fit(replace(plan, stretches=(_to_convergence, weights), division=division))
        verdict = side.verdict and replace(side.verdict, held_out=None)
    return _as_it_is(plan, start, verdict)
