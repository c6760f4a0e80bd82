"""The paper's iteration: step, retract, prune."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ..losses.evaluation import NOT_FINITE, Evaluation
from ..manifold.approximation import retract
from ..manifold.point import TuckerPoint, TuckerTangent, aligned, distance
from ..manifold.tangent import tucker_form
from ..manifold.tied import TiedModes
from .gauss_newton import GaussNewton
from .kinks import KinkDescent, at_a_kink
from .progress import Status, Stopping
from .rules import RuleInUse, StepRule
from .stages import Objective
from .steps import FixedStep, QuasiNewtonStep
from .trimming import trim

_RUNAWAY = 1e6
_UNBOUNDED = 1e40  # No choice of units explains such growth, and squares do not yet overflow.
_LOOK_FOR_KINKS_EVERY = 40  # Steps. A run can creep along a kink for ever, and never stop.
_MEASURE_CURVATURE_AT = frozenset({0, 2, 6, 12, *range(20, 10_000, 10)})


class Iteration:
    """One run of the algorithm on a fixed objective. Iterating over it takes the steps.

    A run that begins where another ended, ``after``, keeps what that learnt of the curvature.

    Attributes
    ----------
    state : Evaluation
        The current ``T``, with the cost and gradient at ``T + S``.
    status : Status or None
        Set once the run has ended.
    """

    state: Evaluation

    def __init__(
        self,
        objective: Objective,
        start: TuckerPoint,
        *,
        step: float | StepRule | None,
        tied: TiedModes,
        spikiness: float | None,
        tolerance: float,
        after: Iteration | None = None,
    ) -> None:
        self.objective, self._spikiness = objective, spikiness
        self._fixed = not (step is None or isinstance(step, StepRule))
        self.state = objective.evaluate(start, curvature=True).on(tied)
        if math.isinf(self.state.cost):
            raise ValueError(NOT_FINITE)
        self._first: Evaluation = after._first if after else self.state
        self._rule: FixedStep | QuasiNewtonStep | RuleInUse
        if after is not None and after.state.point is start and not self.state.chart:
            self._rule = after._rule
            if isinstance(self._rule, RuleInUse):
                self._rule.objective = objective
        elif step is None or self.state.chart:  # A rule's tangents are not those of a chart.
            self._rule = QuasiNewtonStep(objective.slack)
        else:
            self._rule = (
                RuleInUse(step, objective) if isinstance(step, StepRule) else FixedStep(step)
            )
        self._stopping = Stopping(tolerance, tolerance * objective.negligible)
        self._stopping.observe(self.state)
        self._may_take_over = step is None or isinstance(step, GaussNewton)
        self._past_kinks: KinkDescent | None = None
        self.status: Status | None = None

    def __iter__(self) -> Iterator[float]:
        """Yield the length of each step."""
        while self.status is None:
            if self._past_kinks:
                yield self._step_past_kinks(self._past_kinks)
                continue
            length = self._step()
            self._look_for_a_kink()
            if length is not None:
                yield length

    def _look_for_a_kink(self) -> None:
        """Doubt a stop at a kink. The library's own rules go on from it, and any other stalls."""
        stopping, stopped = self._stopping, self.status in (Status.CONVERGED, Status.STALLED)
        due = self.status is None and len(stopping.gains) % _LOOK_FOR_KINKS_EVERY == 0
        if self.state.chart or not (stopped or (due and self._may_take_over)):
            return
        part = None if stopping.gradient_vanishes else self.objective.users_part
        if part is None or not at_a_kink(part, self.state, stopping.tolerance):
            return
        if self._may_take_over:
            self.status = None
            self._past_kinks = KinkDescent(self.state, self._move, stopping)
        else:
            self.status = Status.STALLED

    def _step_past_kinks(self, descent: KinkDescent) -> float:
        old = self.state
        descent.advance()
        self.state, self.status = descent.best, descent.status
        if self._ran_away():
            self.status = Status.DIVERGED
        return distance(old.point, self.state.point)

    def _move(self, state: Evaluation, step: TuckerTangent) -> Evaluation:
        """Do ``W = T + step``, then ``T = Trim(W)``, then prune ``S`` at the new ``T``."""
        t = state.point
        if state.chart:
            t = TuckerPoint(*(own + change for own, change in zip(t, step, strict=True)))
        elif self._spikiness:
            trimmed = trim(tucker_form(t, step, plus=True), t.rank, self._spikiness)
            t = aligned(state.tied.nearest(trimmed), t)
        elif any(part.any() for part in step):
            t = retract(t, step, state.tied)
        else:  # A rule ends a run with a step of zero.
            return state
        due = (
            isinstance(self._rule, RuleInUse) or len(self._stopping.gains) in _MEASURE_CURVATURE_AT
        )
        measure = due and not (self._fixed or state.chart or self._past_kinks)
        return self.objective.evaluate(t, curvature=measure).on(state.tied)

    def _ran_away(self) -> bool:
        """Tell whether the point has become vastly larger, with no end to it in sight.

        That is so if unchecked steps have raised the cost, or if the cost has no lower bound.
        """
        size, first = (abs(own.point.core).max() for own in (self.state, self._first))
        risen = isinstance(self._rule, RuleInUse) and self.state.cost > self._first.cost
        return (risen and size > _RUNAWAY * first > 0) or size > _UNBOUNDED * max(first, 1.0)

    def _step(self) -> float | None:
        """Move as the step rule says. Return how far, or None if it took no step."""
        old, stopping = self.state, self._stopping
        if isinstance(self._rule, QuasiNewtonStep):
            step = self._rule(old, self._move, stopping.shortest(old), stopping.least_gain(old))
        else:
            step = self._rule(old, self._move, stopping.shortest(old))
        if step.reached is None:
            self.status = stopping.dead_end(old, step.intended)
            return None
        self.state, length, intended = step.reached, step.length, step.intended
        if self._spikiness:  # Trimming can undo a step, so measure what is left of it.
            length = intended = distance(old.point, self.state.point)
        stopping.observe(self.state, old.cost - self.state.cost)
        if self._ran_away():
            self.status = Status.DIVERGED
        elif stopping.has_converged(self.state, intended, length == intended):
            self.status = Status.CONVERGED
        return length
