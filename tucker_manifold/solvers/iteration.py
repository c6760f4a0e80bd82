"""The paper's iteration: step, retract, prune."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Generic

from ..geometry.approximation import retract
from ..geometry.point import TuckerPoint, TuckerTangent, aligned, distance
from ..geometry.ranks import dimension
from ..geometry.tangent import tucker_form
from ..losses.evaluation import NOT_FINITE, Evaluation
from .objective import Cost
from .progress import Status, Stopping
from .steps import FixedStep, QuasiNewtonStep
from .trimming import trim

_MEASURE_CURVATURE_AT = frozenset({0, 2, 6, 12, *range(20, 10_000, 10)})
_ADAPT_EVERY = 5


class Iteration(Generic[Cost]):
    """One run of the algorithm. Iterating over it takes the steps.

    Attributes
    ----------
    state : Evaluation
        The current ``T``, with the cost and gradient at ``T + S``.
    objective : Objective
        The cost in force, with what its pruning rule has learnt so far.
    status : Status or None
        Set once the run has ended.
    """

    state: Evaluation

    def __init__(
        self,
        objective: Cost,
        start: TuckerPoint,
        *,
        beta: float | None,
        spikiness: float | None,
        tolerance: float,
    ) -> None:
        self.objective: Cost = objective.adapted(start)[0]
        self._spikiness, self._fixed = spikiness, beta is not None
        self._rule = QuasiNewtonStep(objective.slack) if beta is None else FixedStep(beta)
        self._stopping = Stopping(
            tolerance, objective.enough(tolerance, dimension(start.shape, start.rank))
        )
        self._adapting = True
        self.status: Status | None = None
        self._restart(start)
        if math.isinf(self.state.cost):
            raise ValueError(NOT_FINITE)

    def __iter__(self) -> Iterator[float]:
        """Yield the length of each step."""
        while self.status is None:
            length = self._step()
            self._adapt()
            if length is not None:
                yield length

    def _move(self, state: Evaluation, step: TuckerTangent) -> Evaluation:
        """Do ``W = T + step``, then ``T = Trim(W)``, then prune ``S`` at the new ``T``."""
        t = state.point
        if state.chart:
            t = TuckerPoint(*step + t)
        elif self._spikiness:
            t = aligned(trim(tucker_form(t, step, plus=True), t.rank, self._spikiness), t)
        else:
            t = retract(t, step)
        measure = (
            not (self._fixed or state.chart) and len(self._stopping.gains) in _MEASURE_CURVATURE_AT
        )
        return self.objective.evaluate(t, curvature=measure)

    def _step(self) -> float | None:
        """Move as the step rule says. Return how far, or None if it took no step."""
        old, stopping = self.state, self._stopping
        step = self._rule(old, self._move, 0.0 if self._adapting else stopping.shortest(old))
        if step.reached is None:
            self.status = stopping.dead_end(old, step.intended)
            return None
        self.state, length, intended = step.reached, step.length, step.intended
        if self._spikiness:  # Trimming can undo a step, so measure what is left of it.
            length = intended = distance(old.point, self.state.point)
        stopping.observe(self.state, old.cost - self.state.cost)
        if stopping.has_converged(self.state, intended, length == intended):
            self.status = Status.CONVERGED
        return length

    def _adapt(self) -> None:
        """Let the pruning rule estimate its parameters anew. If they change, the run goes on."""
        done = self.status is Status.CONVERGED
        due = self._adapting or len(self._stopping.gains) % _ADAPT_EVERY == 0
        if done or (due and self.status is None):
            self.objective, self._adapting = self.objective.adapted(
                self.state.point, converged=done
            )
            if self._adapting:
                self._restart(self.state.point)

    def _restart(self, point: TuckerPoint) -> None:
        self.state, self.status = self.objective.evaluate(point, curvature=True), None
        self._stopping.observe(self.state)
