"""Costs whose gradient jumps, such as a sum of absolute values.

At a kink a line search finds only short steps, however far the minimum is. So a short step proves
nothing there, and the run goes on with steps that need not lower the cost.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator

import numpy as np

from ..losses.evaluation import Evaluation
from ..manifold.approximation import retract
from ..manifold.multilinear import Array
from ..manifold.point import TuckerTangent, distance
from ..manifold.tangent import split
from .progress import Status, Stopping
from .stages import Objective
from .steps import Move

# Lengths are shares of the point's variation.
_SHORTEST_PROBE = 1e-5
_FIRST_LENGTH = 1e-2
_DILATION = 4.0  # A jump in the gradient makes later steps along it so many times shorter.
_MEMORY = 400  # Dilations, after which the metric is begun anew.
_LONGEST_LINE = 50  # Steps.
_LONGER = 1.2  # Each further step along a line on which the cost still falls.
# For each sweep: the share by which its steps shorten from one line to the next, and how near
# to its start it must end, over the root of the tolerance. A slower sweep is stronger evidence.
_SWEEPS = ((0.05, 0.1), (0.025, 0.3), (0.012, 1.0), (0.006, 1.0), (0.003, 1.0))
_EVALUATIONS = 20  # For each iteration that the solver records.


def _unit(state: Evaluation) -> float:
    return max(state.spread, 1e-6 * float(np.linalg.norm(state.point.core))) or 1.0


def at_a_kink(part: Objective, state: Evaluation, tolerance: float) -> bool:
    """Tell whether the gradient of a part of the cost jumps near a point that is not stationary.

    It is taken at the point and on either side. Where it is smooth, its second difference is next
    to nothing beside its first.
    """
    point, tied, frame = state.point, state.tied, state.tied.frame(state.point)
    middle, size = part.evaluate(point).on(tied), float(np.linalg.norm(point.core)) or 1.0
    # Over a shorter probe, the rounding of single precision would pass for a kink.
    probe = max(_SHORTEST_PROBE, 10 * tolerance, middle.jump / (abs(middle.cost) or 1.0))
    # Along the gradient, which crosses the steepest kink. Weak components move in proportion to
    # their size, or the manifold itself would seem bent.
    core, *rows = split(frame.coordinates(state.gradient), point)
    vector = frame.project(frame.coordinates(TuckerTangent(core, [row / size for row in rows])))
    step = frame.tangent(vector * probe * _unit(state) / (np.linalg.norm(vector) or 1.0))
    first_end, last_end = (part.evaluate(retract(point, own, tied)) for own in (-step, step))
    states = [first_end.on(tied), middle, last_end.on(tied)]
    if any(math.isinf(own.cost) for own in states):
        return False
    behind, here, ahead = (tied.frame(own.point).coordinates(own.gradient) for own in states)
    first, second = np.linalg.norm(ahead - behind), np.linalg.norm(ahead - 2 * here + behind)
    return bool(min(second, state.gradient_norm) > math.sqrt(probe) * first)


class _Metric:
    """An inverse metric that shrinks along each jump of the gradient, as Shor's does."""

    def __init__(self, origin: Evaluation) -> None:
        self._origin = origin
        self._rows, self._count = np.empty((_MEMORY, len(origin.slope))), 0

    def _plain(self, vector: Array) -> Array:
        return self._origin.precondition(vector) if self._origin.preconditioner else vector

    def _times(self, vector: Array) -> Array:
        """Apply the metric, and begin it anew if it is full or has no digits left."""
        plain, rows = self._plain(vector), self._rows[: self._count]
        image = plain - (rows @ vector) @ rows
        if self._count < _MEMORY and vector @ image >= 1e-10 * (vector @ plain):
            return image
        self._count = 0
        return plain

    def direction(self, slope: Array) -> Array:
        """Return the direction of descent for a gradient, of unit length in the metric."""
        image = self._times(slope)
        return -image / math.sqrt(slope @ image)

    def shrink(self, jump: Array) -> None:
        """Turn later steps away from the kink at which the gradient made a jump."""
        image = self._times(jump)
        size = float(jump @ image)
        if size > 0:
            self._rows[self._count] = image * math.sqrt((1 - _DILATION**-2) / size)
            self._count += 1


class KinkDescent:
    """Shor's r-algorithm, in sweeps that each begin with long steps and end with negligible ones.

    No gradient vanishes at a kink. The run has converged when a sweep leaves the best point and
    comes back to it. Until then each sweep shortens its steps more slowly than the last.

    Attributes
    ----------
    best : Evaluation
        The point of least cost so far.
    status : Status or None
        Set once the run has ended.
    """

    def __init__(self, state: Evaluation, move: Move, stopping: Stopping) -> None:
        self.best, self._move = state, move
        self._tolerance, self._worth = max(stopping.tolerance, 1e-13), stopping.worth
        self.status: Status | None = None
        self._visited = self._sweeps()

    def advance(self) -> None:
        """Do the work of one iteration."""
        for count, state in enumerate(self._visited, 1):
            if state.cost < self.best.cost:
                self.best = state
            if count == _EVALUATIONS:
                return

    def _sweeps(self) -> Iterator[Evaluation]:
        for haste, nearness in _SWEEPS:
            before = self.best
            end = yield from self._sweep(before, haste)
            near = nearness * math.sqrt(self._tolerance) * _unit(before)
            returned = all(distance(before.point, own.point) <= near for own in (end, self.best))
            if returned or max(before.cost, end.cost) - self.best.cost < self._worth:
                self.status = Status.CONVERGED
                return
        self.status = Status.STALLED

    def _sweep(self, here: Evaluation, haste: float) -> Generator[Evaluation, None, Evaluation]:
        """Yield each point on the way, and return the last."""
        shortest = self._tolerance * _unit(here)
        longest = max(_FIRST_LENGTH, math.sqrt(self._tolerance)) * _unit(here)
        metric, rate = _Metric(here), math.inf
        while here.gradient_norm:
            start, direction = here, metric.direction(here.slope)
            size = float(np.linalg.norm(direction))
            rate = min(rate, longest / size)
            if rate * size < shortest:
                break
            here, steps = yield from self._past_the_lowest(here, rate * direction)
            metric.shrink(here.slope - start.slope)
            rate *= 1 - haste if steps <= 1 else _LONGER ** (steps - 2)
            longest *= 1 - haste / 4  # Long lines may keep the rate up, but not for ever.
        return here

    def _past_the_lowest(
        self, here: Evaluation, step: Array
    ) -> Generator[Evaluation, None, tuple[Evaluation, int]]:
        """Step along a line while the cost falls along it. Return the end and the steps taken."""
        for steps in range(_LONGEST_LINE):
            there = self._move(here, here.frame.tangent(_LONGER**steps * step))
            yield there
            if math.isinf(there.cost):
                return here, steps
            here = there
            if not here.slope @ step < 0:
                break
        return here, steps + 1
