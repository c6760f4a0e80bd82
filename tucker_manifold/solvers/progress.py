"""How a run is going, and when and why it ends."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from tqdm import tqdm

from ..losses.evaluation import Evaluation
from ..manifold.multilinear import Shape
from ..manifold.point import TuckerPoint
from ..manifold.ranks import dimension

Progress: TypeAlias = bool | Literal["auto"]

_WINDOW = 10
_UNSEEN = 1e-3  # Of the noise's cost: a step of this gain moves a fit by 3% of its standard error.


class Status(enum.Enum):
    """Why a run ended. Only ``CONVERGED`` marks a finished fit."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "reached the iteration limit"
    STOPPED = "stopped by the callback"
    STALLED = "found no step that lowers the cost"
    DIVERGED = "diverged"
    GIVEN = "given, not fitted"


@dataclass(frozen=True)
class Record:
    """One line of a run's history. Iteration 0 is the start.

    Attributes
    ----------
    iteration : int
    cost : float
        The loss after pruning.
    gradient_norm : float
        The norm of the Riemannian gradient.
    change : float
        The length of the step that led here.
    outliers : int
        The number of pruned cells.
    seconds : float
        The time since the run began.
    """

    iteration: int
    cost: float
    gradient_norm: float
    change: float
    outliers: int
    seconds: float


@dataclass(frozen=True)
class Iterate(Record):
    """What a callback sees: a :class:`Record` with its ``point``, a checkpoint to resume from."""

    point: TuckerPoint


class Stopping:
    """The two stopping rules of ``PrunedGradientDescent``.

    Attributes
    ----------
    gains : list of float
        The fall in cost of each step so far.
    """

    def __init__(self, tolerance: float, enough: float) -> None:
        self.tolerance, self.gains = tolerance, list[float]()
        self._enough = enough if tolerance else 0.0
        self._noise = 0.0  # The cost that fitting noise explains, times two.
        self._curvature = 0.0  # That of a typical cell, if the loss knows it.
        self._gradient_norms: list[float] = []

    def observe(self, state: Evaluation, gain: float | None = None) -> None:
        """Take note of an evaluated point, and of the gain of the step that led to it."""
        if state.noise:
            self._noise = state.noise * dimension(state.point.shape, state.point.rank)
        if state.curvature:
            self._curvature = math.prod(float(weights.mean()) for weights in state.curvature)
        self._gradient_norms.append(state.gradient_norm)
        if gain is not None:
            self.gains.append(gain)

    @property
    def worth(self) -> float:
        """The least gain of a stretch of steps that matters beside the noise, if that is known."""
        return math.sqrt(self.tolerance) * self._noise

    @property
    def gradient_vanishes(self) -> bool:
        """Whether the gradient promises no gain that matters, or has lately fallen tenfold."""
        norms = self._gradient_norms
        earlier = norms[: max(len(norms) - _WINDOW // 2, (len(norms) + 1) // 2)]
        return norms[-1] < max(math.sqrt(self.worth * self._curvature), 0.1 * min(earlier))

    def shortest(self, state: Evaluation) -> float:
        """Return the length below which a step is not worth taking."""
        if not (self.tolerance and self.gains) or self._far_off(state):
            return 0.0
        exact = self.gains[-1] > 0.1 * min(abs(state.cost), self._noise or math.inf)
        return _negligible(state, self.tolerance**2 if exact else self.tolerance)

    def least_gain(self, state: Evaluation) -> float:
        """Return the promised gain below which a step would be the last, and can be left out.

        A chart's model of the curvature is too rough to promise anything.
        """
        trusted = self.gains and not (state.chart or self._far_off(state))
        return min(self._enough, _UNSEEN) * self._noise if trusted else 0.0

    def has_converged(self, state: Evaluation, length: float, whole: bool) -> bool:
        """Tell whether the last step was negligible, or the last ones gained next to nothing.

        ``whole`` is false if the line search cut the step short.
        """
        # A long run is creeping along a flat valley, so the bar rises with its length.
        worth = self.worth * max(1, len(self.gains) / (2 * _WINDOW))
        flat = len(self.gains) >= _WINDOW and abs(sum(self.gains[-_WINDOW:])) < worth
        flat = flat or (whole and abs(self.gains[-1]) < self._enough * self._noise)
        return (flat and not self._far_off(state)) or length < self.shortest(state)

    def dead_end(self, state: Evaluation, intended: float) -> Status:
        """Say what it means that no step was taken."""
        if math.isinf(intended):
            return Status.DIVERGED
        small = intended <= _negligible(state, max(self.tolerance, 1e-7))
        # At a kink the gradient never vanishes, but promises less than noise explains.
        hopeless = intended * state.gradient_norm < self._noise
        done = (small or hopeless) and not self._far_off(state)
        return Status.CONVERGED if done else Status.STALLED

    def _far_off(self, state: Evaluation) -> bool:
        """Tell whether the loss's own model of its curvature still calls for a long step.

        One stiff direction can keep every step short, however far the optimum is.
        """
        if state.stiff is None:
            return False
        near = _negligible(state, math.sqrt(max(self.tolerance, 1e-7)))
        return float(np.linalg.norm(state.slope)) > near * state.stiff.curvature


def _negligible(state: Evaluation, tolerance: float) -> float:
    return max(tolerance * state.spread, 1e-14 * float(np.linalg.norm(state.point.core)))


def progress_bar(progress: Progress, description: str) -> tqdm:
    """Return a bar on standard error. ``"auto"`` shows it on a terminal, after a second."""
    if progress not in (True, False, "auto"):
        raise ValueError(f"progress must be True, False or 'auto', not {progress!r}.")
    if progress == "auto":
        return tqdm(desc=description, disable=None, delay=1.0, leave=False)
    return tqdm(desc=description, disable=not progress)


@contextmanager
def rank_ticks(progress: Progress, description: str) -> Iterator[Callable[[Shape], None]]:
    """Show a bar, and yield the function that counts one step at some rank."""
    with progress_bar(progress, description) as bar:

        def tick(rank: Shape) -> None:
            bar.set_postfix_str(f"rank {rank}", refresh=False)
            bar.update()

        yield tick
