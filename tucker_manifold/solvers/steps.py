"""Step rules: from one evaluated point to the next."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..losses.evaluation import Evaluation
from ..manifold.multilinear import Array
from ..manifold.point import TuckerTangent
from .preconditioner import ModeMetric, Preconditioner, mode_metrics

Move: TypeAlias = Callable[[Evaluation, TuckerTangent], Evaluation]

_MEMORY = 8
_BACKTRACKS = 30


@dataclass(frozen=True)
class Step:
    """Where a rule went, how far, and how far it first meant to go.

    ``reached`` is None when the rule found no acceptable point.
    """

    reached: Evaluation | None
    length: float
    intended: float


class FixedStep:
    """The paper's update ``T - beta P(G)``, with any preconditioner applied to ``P(G)``."""

    def __init__(self, beta: float) -> None:
        self.beta = beta

    def __call__(self, state: Evaluation, move: Move, shortest: float) -> Step:
        direction, length = state.gradient, self.beta * state.gradient_norm
        if state.preconditioner:
            solved = state.precondition(state.slope)
            direction = state.frame.tangent(solved)
            length = self.beta * float(np.linalg.norm(solved))
        if not length < 1e150:
            return Step(None, math.inf, math.inf)
        reached = move(state, -self.beta * direction)
        if math.isinf(reached.cost):
            return Step(None, math.inf, math.inf)
        return Step(reached, length, length)


class QuasiNewtonStep:
    """Limited-memory BFGS, started from a preconditioner or the loss's model of its curvature.

    No constant here has units. A unit step is nearly always accepted, so an
    iteration costs one pass over the data.
    """

    def __init__(self, slack: float) -> None:
        self._slack = slack
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
        self._metrics: list[ModeMetric] | None = None
        self._measured: Evaluation | None = None  # Where the metrics are from.
        self._solve: Preconditioner | None = None
        self._scale: float | None = None

    def __call__(
        self, state: Evaluation, move: Move, shortest: float, least_gain: float = 0.0
    ) -> Step:
        """Take a step, if it is longer than ``shortest`` and promises ``least_gain``."""
        step = self._search(state, move, shortest, least_gain)
        if step.reached is None and step.intended > shortest and self._pairs:
            self._pairs.clear()
            self._scale = None
            return self._search(state, move, shortest, 0.0)
        return step

    def _precondition(self, state: Evaluation, vector: Array) -> Array:
        if state.preconditioner:
            return state.precondition(vector)
        if state.curvature and state is not self._measured:
            self._measured, self._metrics = state, mode_metrics(state.curvature, state.stiffness)
        if state.chart:
            return state.chart.solve(vector)
        if self._metrics is None:
            return vector
        solve = self._solve
        if not (solve and solve.point is state.point and solve.metrics is self._metrics):
            solve = self._solve = Preconditioner(state.point, self._metrics)
        return solve(vector)

    def _first_scale(self, state: Evaluation) -> float:
        """Trust the loss's model of its curvature, or else move a tenth of the point's size."""
        size = 0.1 * float(np.linalg.norm(state.point.core)) or 1.0
        if state.preconditioner:  # It may be right only up to a factor.
            return size / (float(np.linalg.norm(state.precondition(state.slope))) or 1.0)
        return 1.0 if state.curvature or self._metrics else size / (state.gradient_norm or 1.0)

    def _direction(self, state: Evaluation) -> Array:
        if self._scale is None:
            self._scale = self._first_scale(state)
        vector, shares = -state.slope, []
        for s, y, product in reversed(self._pairs):
            shares.append(s @ vector / product)
            vector -= shares[-1] * y
        vector = self._scale * self._precondition(state, vector)
        for s, y, product in self._pairs:
            vector += (shares.pop() - y @ vector / product) * s
        return vector

    def _search(self, state: Evaluation, move: Move, shortest: float, least_gain: float) -> Step:
        frame, gradient = state.frame, state.slope
        tangent = frame.tangent(self._direction(state))
        direction = frame.coordinates(tangent)
        slope, length = float(gradient @ direction), float(np.linalg.norm(direction))
        if 0 < -slope / 2 < least_gain:
            return Step(None, 0.0, 0.0)
        lowest = []  # Where along the line each trial puts the minimum.
        t, slack = 1.0, self._slack * abs(state.cost) + state.jump
        for _ in range(_BACKTRACKS if slope < 0 and shortest < length < 1e150 else 0):
            reached = move(state, t * tangent)
            rise = reached.cost - state.cost
            if rise <= slack:
                change = reached.slope - gradient
                # Where the cost is too rough to tell, the slope shows an overshoot.
                if rise <= 1e-4 * t * slope or change @ direction <= -1.9 * slope:
                    self._learn(reached, t * direction, change)
                    return Step(reached, t * length, length)
            share = min(-slope * t / (2 * max(rise - slope * t, 1e-300)), 0.5)
            if math.isfinite(rise):
                lowest.append(share * t)
            t *= max(share, 0.1)
            if t * length < 1e-15 * np.linalg.norm(state.point.core):
                break
        # With nothing known of the curvature, the first length was only a guess.
        guessed = not (self._pairs or self._metrics or state.chart)
        return Step(None, 0.0, length * max(lowest, default=1.0) if guessed else length)

    def _learn(self, state: Evaluation, s: Array, y: Array) -> None:
        assert self._scale is not None
        product = float(s @ y)
        if product > 1e-6 * np.linalg.norm(s) * np.linalg.norm(y):
            self._pairs.append((s, y, product))
            self._scale = product / abs(float(y @ self._precondition(state, y)))
        else:
            self._pairs.clear()
            self._scale *= 2
