"""How a run is going, and when and why it ends."""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from tqdm import tqdm

from ..geometry.point import TuckerPoint, spread
from ..geometry.ranks import dimension

Progress: TypeAlias = bool | Literal["auto"]

_WINDOW = 10


class Status(enum.Enum):
    """Why a run ended. Only ``CONVERGED`` marks a finished fit."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "reached the iteration limit"
    STOPPED = "stopped by the callback"
    STALLED = "found no step that lowers the cost"
    DIVERGED = "diverged"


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


def negligible(length: float, point: TuckerPoint, tolerance: float) -> bool:
    """Tell whether a step is small beside the point's variation, or is mere rounding."""
    norm = float(np.linalg.norm(point.core))
    return length <= 1e-14 * norm or (
        length <= tolerance * norm and length <= tolerance * spread(point)
    )


def has_converged(
    point: TuckerPoint,
    length: float,
    gains: Sequence[float],
    cost: float,
    noise: float,
    tolerance: float,
) -> bool:
    """Apply the two stopping rules of ``PrunedGradientDescent``.

    ``gains`` holds the fall in cost of each step so far.
    """
    if tolerance == 0:
        return False
    exact = gains[-1] > 0.1 * abs(cost)
    if negligible(length, point, tolerance**2 if exact else tolerance):
        return True
    worth = math.sqrt(tolerance) * noise * dimension(point.shape, point.rank)
    worth *= max(1.0, len(gains) / (2 * _WINDOW))  # A long run is creeping along a flat valley.
    return len(gains) >= _WINDOW and abs(sum(gains[-_WINDOW:])) < worth


def progress_bar(progress: Progress, description: str) -> tqdm:
    """Return a bar on standard error. ``"auto"`` shows it on a terminal, after a second."""
    if progress not in (True, False, "auto"):
        raise ValueError(f"progress must be True, False or 'auto', not {progress!r}.")
    if progress == "auto":
        return tqdm(desc=description, disable=None, delay=1.0, leave=False)
    return tqdm(desc=description, disable=not progress)
