"""The one loop, which fits cells, fibres and regressions. ``docs/model.md`` has its picture."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias, TypeVar

from ..results.model import Validation
from ..solvers.descent import PrunedGradientDescent, Run
from .estimate import Estimate, Noise
from .holdout import Division, Holdout, Judge
from .path import Path, Stretch

Result = TypeVar("Result")
Rival: TypeAlias = Callable[["Plan", "Fit", Any], "Plan | None"]


@dataclass(frozen=True)
class Verdict:
    """What some held-out observations say of an estimate that did not see them.

    Attributes
    ----------
    held_out : object or None
        Those observations, unless they were only part of a sample.
    """

    validation: Validation
    estimate: Estimate
    held_out: Any


@dataclass(frozen=True)
class Fit:
    """Where the loop has ended.

    Attributes
    ----------
    trained : Estimate
        The estimate as it was before it was finished on all observations.
    run : Run or None
        The last run, if there was one.
    """

    estimate: Estimate
    trained: Estimate
    verdict: Verdict | None
    run: Run[Any] | None = None


@dataclass(frozen=True)
class Plan:
    """All that differs between one kind of fit and another, chosen once.

    Attributes
    ----------
    blank : Estimate
        The loss, the noise model and the prior, before anything is known of them.
    start : callable
        It takes the blank estimate on some observations, and gives it a first point.
    judge : type
        It scores held-out observations.
    stretches : tuple of callable
        The parts of the path from the start to the final rank.
    division : Division
        What is held out along that path.
    pilots : tuple of callable
        Each makes a preliminary fit, and returns the plan that goes on from it.
    rivals : tuple of callable
        Each takes this plan, its fit and the result of that. If another account of the outliers
        is better, it returns the plan of that account.
    verdict : Verdict or None
        That of a preliminary fit, which stands if this one holds nothing out.
    """

    blank: Estimate
    start: Callable[[Estimate], Estimate]
    judge: type[Judge]
    stretches: tuple[Stretch, ...] = ()
    division: Division = field(default_factory=Division)
    pilots: tuple[Callable[[Plan], Plan], ...] = ()
    rivals: tuple[Rival, ...] = ()
    verdict: Verdict | None = None

    def on(self, observations: Any) -> Plan:
        """Return the plan for other observations of the same tensor."""
        return replace(self, blank=self.blank.on(observations))

    def starting_at(self, estimate: Estimate) -> Plan:
        """Return the plan whose path begins at an estimate."""

        def start(blank: Estimate) -> Estimate:
            return estimate.on(blank.loss.observations).within(blank.task.budget)

        return replace(self, start=start)

    def under(self, noise: Noise, estimate: Estimate) -> Plan:
        """Return the plan that follows the whole path from a rival's point, under some noise."""
        rival = replace(self, blank=replace(self.blank, noise=noise), pilots=(), rivals=())
        return rival.starting_at(replace(estimate, noise=noise))

    def finishing(self, estimate: Estimate, verdict: Verdict | None) -> Plan:
        """Return the plan that only finishes an estimate of the final rank."""
        return Plan(self.blank, self.starting_at(estimate).start, self.judge, verdict=verdict)


def fit(plan: Plan, solver: PrunedGradientDescent | None = None) -> Fit:
    """Carry out a plan. With no solver for the last run, it ends at the final rank, as a pilot."""
    # 1. Pilots are this same fit on a part of the data. They find a start, or even the rank.
    while plan.pilots:
        pilot, *later = plan.pilots
        plan = pilot(replace(plan, pilots=tuple(later)))

    # 2. Hold some observations out, and start on the others.
    holdout = Holdout(plan.blank, plan.start, plan.judge, plan.division)
    path = Path(holdout, plan.start(plan.blank.on(holdout.training)))

    # 3. Follow the path: higher ranks, weaker priors, lower ranks. Each candidate is fitted as in
    #    ``Estimate.alternated``: noise, prior, point. The held-out observations choose among them.
    for stretch in plan.stretches:
        stretch(path)
    chosen, verdict = path.choice, plan.verdict
    if solver is not None:  # Only at the final rank do the residuals show the law of the noise.
        chosen = chosen.noise.reconsidered(chosen)

    # 4. Compare the choice with a baseline, on the held-out observations.
    if holdout.usable:
        chosen, validation = holdout.validated(chosen)
        verdict = Verdict(validation, chosen.on(plan.blank.loss.observations), holdout.held_out)
    trained = chosen.on(plan.blank.loss.observations)
    if solver is None:
        return Fit(trained, trained, verdict)

    # 5. Estimate everything anew from all observations, and make the last run.
    settled = trained.prior.settled(trained)
    estimate, run = settled.with_prior().run(solver, last=True)
    return Fit(estimate, trained, verdict, run)


def best_account(
    plan: Plan, solver: PrunedGradientDescent, conclude: Callable[[Plan, Fit], Result]
) -> Result:
    """Carry out a plan, and ``conclude`` its fit. If a rival beats it, do so for the rival's."""
    found = fit(plan, solver)
    result = conclude(plan, found)
    for rival in plan.rivals:
        better = rival(plan, found, result)
        if better is not None:
            return best_account(better, solver, conclude)
    return result
