"""The additive baseline as a rival.

A slice with a handful of cells, as in ratings, can show its level and little more. A low-rank fit
spends several parameters on it, and can then predict worse than one well shrunk effect does.

A sum of effects also has rank 2, with no more parameters than rank 1. So in noisy data a search by
rank stops at a product, which is far off wherever several effects are large.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...losses.cells import Cells
from ...manifold.approximation import truncate
from ...manifold.multilinear import Array, Shape
from ...manifold.point import TuckerPoint, constant, orthonormalize, singular_values
from ...manifold.ranks import feasible_rank
from ...results.model import Model
from ...solvers.descent import PrunedGradientDescent, Run
from ...solvers.progress import Status
from ...solvers.stages import Stage
from ..estimate import Estimate
from ..growth import NewtonStep, significance
from ..holdout import Contest
from ..loop import Fit, Plan
from ..noise.leverage import DegreesOfFreedom
from ..path import Path
from .baseline import MainEffects, fit_baseline, fit_effects, has_thin_slices, intercept
from .noise import CellEstimate
from .priors import CellPrior
from .remainder import has_missed_components

_ROUNDING = 1e-11  # Beside a vast level, a sum of effects is a product to so many digits.


def _at_rank(point: TuckerPoint, rank: Shape) -> TuckerPoint:
    """Return a point at a rank. Any further components are zero."""
    spare = [(0, max(new - old, 0)) for new, old in zip(rank, point.rank, strict=True)]
    factors = [
        np.hstack([factor, np.eye(len(factor), more)])
        for factor, (_, more) in zip(point.factors, spare, strict=True)
    ]
    return truncate(TuckerPoint(np.pad(point.core, spare), factors), rank)


@dataclass(frozen=True, kw_only=True)
class Additive(CellPrior):
    """A normal prior on the effect of each slice, which allows no interaction between them.

    Attributes
    ----------
    rank : tuple of int or None
        A rank that was given. The components that the effects do not need are zero.
    """

    effects: MainEffects
    rank: Shape | None = None

    @property
    def point(self) -> TuckerPoint:
        """The effects as a tensor. A mode with under one degree of freedom has none."""
        point = orthonormalize(self.effects.point)
        pairs = zip(self.effects.shares, singular_values(point), strict=True)
        wanted = [
            2 if shares.sum() >= 1 and values[-1] > _ROUNDING * values[0] else 1
            for shares, values in pairs
        ]
        point = truncate(point, feasible_rank(point.shape, wanted))
        return point if self.rank is None else _at_rank(point, self.rank)

    @property
    def is_shrunk(self) -> bool:
        return True

    def freedom(self, estimate: CellEstimate) -> DegreesOfFreedom:
        """Spread the other modes' effects evenly. The spare columns of a factor fit nothing."""
        profiles = [own / own.sum() for own in estimate.loss.store.summary.slice_counts]
        return DegreesOfFreedom(1.0, self.effects.shares, profiles)

    def updated(self, estimate: CellEstimate) -> CellEstimate:
        """Fit the effects together with their prior, under the estimate's own pruning."""
        rule = estimate.objective.terms[1]

        def robustness(cells: Cells) -> Array | float:
            rule.reweigh(cells)
            return 1.0 if cells.robustness is None else cells.robustness

        prior = replace(self, effects=fit_effects(estimate.loss, self.effects, robustness))
        return replace(estimate, prior=prior, point=prior.point)

    def descended(
        self, solver: PrunedGradientDescent, stage: Stage, steps: int, tick: Callable[[], object]
    ) -> Run[Any]:
        """Take no step, since any would add an interaction."""
        run = PrunedGradientDescent(max_iterations=0).minimize(stage)
        return replace(run, status=Status.CONVERGED) if self.effects.converged else run

    def is_rich(self, estimate: CellEstimate) -> bool:
        """The effects are linear, so their leave-one-out residuals show the errors in all cells."""
        return False

    def is_overstretched(self, estimate: CellEstimate, trained: TuckerPoint, skill: float) -> bool:
        return False


def _may_be_additive(estimate: CellEstimate) -> bool:
    """Tell whether nothing else is known of the tensor, since the effects would ignore it."""
    task = estimate.task
    is_free = not (task.structure or task.penalties or estimate.tied.groups)
    return is_free and task.specification.core_prior


def _with_effects(estimate: CellEstimate, rank: Shape | None = None) -> CellEstimate:
    prior = Additive(effects=fit_baseline(estimate.loss), rank=rank)
    return replace(estimate, prior=prior, point=prior.point)


def _at_effects(estimate: CellEstimate, rank: Shape | None = None) -> CellEstimate:
    """Return the effects under a noise model of their own."""
    estimate = replace(_with_effects(estimate, rank), noise=replace(estimate.noise, model=None))
    return estimate.noise.homoscedastic(estimate).with_prior()


def _plan_of_effects(plan: Plan, blank: Estimate, rank: Shape | None = None) -> Plan:
    def start(blank: Estimate) -> Estimate:
        effects = _at_effects(blank, rank).with_noise()
        return effects.noise.weighed(effects)

    return Plan(blank, start, plan.judge, division=plan.division)


def additive_effects(path: Path) -> None:
    """Go on from the effects, if slices are thin and the choice so far has a negative skill."""
    choice = path.choice
    is_thin = has_thin_slices(choice.loss.store)
    if not (path.holdout.usable and is_thin and _may_be_additive(choice)):
        return
    rival = _at_effects(choice)
    judge = path.holdout.judge(rival)
    if Contest.of(judge.predict([choice]), judge.predict([rival]), judge).skill < 0:
        path.restart(rival.with_noise())


def _effects_suffice(estimate: CellEstimate, *, has_signal: bool) -> bool:
    """Tell whether a fit gains nothing significant on the effects, in its own cells and loss.

    If the fit shows no signal, the effects must gain significantly on a constant.
    """
    effects, here = _with_effects(estimate).with_prior(), NewtonStep.at(estimate)
    price = significance(len(estimate.rank)) * here.noise / 2  # Of a parameter, in the cost.
    theirs = estimate.objective.evaluate(effects.point).cost + price * effects.freedom.total
    if theirs > here.cost + price * estimate.freedom.total:
        return False
    level = constant(estimate.loss.shape, intercept(estimate.loss))
    return has_signal or theirs < estimate.objective.evaluate(level).cost


def rival_to_a_search(plan: Plan, found: Fit, _: Model) -> Plan | None:
    """Return the plan of the effects, if neither held-out cells nor its own speak for a fit.

    The two accounts can differ most in a few large cells, which are seldom among the held-out ones.
    So a tie there is not enough, except under shrinkage, whose components need not be significant.
    """
    verdict, estimate = found.verdict, found.estimate
    if verdict is None or isinstance(estimate.prior, Additive) or not _may_be_additive(estimate):
        return None
    validation = verdict.validation
    has_won = validation.skill >= 0 if estimate.prior.shrinkage else validation.beats_baseline
    if has_won or not _effects_suffice(estimate, has_signal=validation.has_signal):
        return None
    return _plan_of_effects(plan, replace(plan.blank, task=estimate.task, loss=estimate.loss))


def rival_at_a_rank(plan: Plan, found: Fit, _: Model, *, rank: Shape) -> Plan | None:
    """Return the plan of the effects, if slices are thin, and a rank with room for them loses.

    A completion that has failed loses too, but the effects would be no account of it.
    """
    verdict, estimate = found.verdict, found.estimate
    if verdict is None or verdict.validation.skill >= 0 or not _may_be_additive(estimate):
        return None
    # A given rank and ridge define the estimator.
    if not (estimate.task.specification.row_prior and has_thin_slices(estimate.loss.store)):
        return None
    rival = _at_effects(plan.blank)
    if any(map(operator.gt, rival.rank, rank)) or has_missed_components(rival):
        return None
    return _plan_of_effects(plan, plan.blank, rank)
