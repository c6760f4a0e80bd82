"""A structural time series in state-space form, and its smoother.

A series is ``level + drift + smooth trend + seasons + autoregressions + white noise``. The
transition is fixed, so that every parameter is a variance, and a part with none drops out.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ...engine.kernels.policy import repays
from ...manifold.multilinear import Array
from . import recursions

DAMPING = 0.9  # The share of the smooth trend's slope that lasts to the next step.
_SHORTEST_MEMORY, _MEMORY_RATIO = 1.5, 6.0  # The autoregressions last 1.5, 9, 54, ... steps,
_MEMORIES_A_RECORD = 4.0  # as long as the record holds so many such stretches.
_HARMONICS, _FEW_HARMONICS = 6, 4  # Of the shortest period; of another, or beside a table.
_FEWEST_CYCLES = 3  # For a table.


class Part(IntEnum):
    """The sums of states that the smoother returns."""

    TREND = 0
    SEASON = 1
    PASSING = 2


@dataclass(frozen=True)
class Component:
    """One variance: that of the steps of some states, of their first values, or of both.

    Attributes
    ----------
    name : str
    steps, first : dict
        From a state to its variance, for a parameter of 1.
    guess : float
        Where the search starts, as a share of the variance of a step of the series.
    """

    name: str
    steps: dict[int, float]
    first: dict[int, float]
    guess: float


@dataclass(frozen=True)
class Smoothed:
    """One pass of the smoother. Arrays have one row a series and one column a time.

    Attributes
    ----------
    innovations, precisions : ndarray
        The error of the forecast one step ahead, and its inverse variance; 0 where missing.
    errors, informations : ndarray
        ``K^-1 y`` and the diagonal of ``K^-1``, for the covariance ``K`` of the observed times.
        Their ratio is the leave-one-out residual.
    jump_errors, jump_informations : ndarray
        The same for a step in the level.
    variances : ndarray
        Those of the signal at missing times.
    parts : ndarray
        The mean of each :class:`Part`.
    sums : ndarray
        For each state's steps, and then for its first value: the squared score and its expectation.
    gains, last : ndarray
        The Kalman gains and the covariance of the state after the last time, if asked for.
    """

    innovations: Array
    precisions: Array
    errors: Array
    informations: Array
    jump_errors: Array
    jump_informations: Array
    variances: Array
    parts: Array
    sums: Array
    gains: Array
    last: Array

    @property
    def signal(self) -> Array:
        """The mean of all but the white noise."""
        return self.parts.sum(axis=0)


def _kernel(name: str, plain: Callable[..., None]) -> Callable[..., None]:
    """Return a compiled kernel, or its NumPy twin where compiling is turned off."""
    if not repays(math.inf):
        return plain
    from . import kalman  # Importing the package must not load the compiler.

    return getattr(kalman, name)()


def has_table(period: float, times: int) -> bool:
    """Tell whether a season has a fixed effect for each phase, as the states cannot hold it all."""
    return period % 1 == 0 and period > 2 * _HARMONICS + 1 and _FEWEST_CYCLES * period <= times


def _harmonics(periods: Sequence[float], times: int) -> list[int]:
    """Return how many harmonics of each period are states, and so may change."""
    counts = []
    for k, period in enumerate(periods):
        if has_table(period, times):
            counts.append(0 if k else _FEW_HARMONICS)
        else:
            counts.append(min(int(period / 2), _FEW_HARMONICS if k else _HARMONICS))
    return counts


class StateSpace:
    """The transition of the states, and the components whose variances drive them.

    Parameters
    ----------
    times : int
        The length of the record.
    periods : sequence of float
        Those of the seasons, in rising order.
    slow : float
        Autoregressions that last longer belong to the trend.
    """

    def __init__(self, times: int, periods: Sequence[float] = (), slow: float = math.inf) -> None:
        # Each row is a state: its own factor, its partner's, the partner, its loading, its part.
        rows: list[tuple[float, float, int, float, int]] = [
            (1, 1, 1, 1, Part.TREND),
            (1, 0, 0, 0, Part.TREND),
            (1, 1, 3, 1, Part.TREND),
            (DAMPING, 0, 2, 0, Part.TREND),
        ]
        self.components = [
            Component("level", {0: 1.0}, {}, min(0.2, 10 / times)),
            Component("drift", {}, {1: 1.0}, min(0.2, 10 / times)),
            Component("slope", {3: 1.0}, {3: 1 / (1 - DAMPING**2)}, min(0.02, 0.5 / times)),
        ]
        memory = _SHORTEST_MEMORY
        while memory == _SHORTEST_MEMORY or _MEMORIES_A_RECORD * memory <= times:
            i, kept = len(rows), math.exp(-1 / memory)
            rows.append((kept, 0, i, 1, Part.TREND if memory > slow else Part.PASSING))
            self.components.append(
                Component("memory", {i: 1.0}, {i: 1 / (1 - kept**2)}, 0.2 / memory)
            )
            memory *= _MEMORY_RATIO
        taken: list[float] = []
        for period, count in zip(periods, _harmonics(periods, times), strict=True):
            orders: dict[int, int] = {}
            for order in range(1, count + 1):
                i, angle = len(rows), 2 * math.pi * order / period
                if not np.isclose(angle, taken, rtol=1e-3).any():
                    taken.append(angle)
                    rows.append((math.cos(angle), math.sin(angle), i + 1, 1, Part.SEASON))
                    rows.append((math.cos(angle), -math.sin(angle), i, 0, Part.SEASON))
                    orders |= {i: order, i + 1: order}
            if not orders:
                continue
            for power in (0.0, -3.0):  # A jagged season, and a smooth one.
                shape = {i: order**power for i, order in orders.items()}
                self.components.append(Component("season", {}, shape, 0.5))
            change = {i: 1 / order for i, order in orders.items()}
            self.components.append(Component("changing season", change, {}, 0.02 / period))
        own, other, partner, loading, parts = map(np.array, zip(*rows, strict=True))
        self.transition = (own * 1.0, other * 1.0, partner.astype(np.int64), loading * 1.0)
        self.parts = parts.astype(np.int64)
        self.steps, self.first = np.zeros((2, len(self.components), len(rows)))
        for j, component in enumerate(self.components):
            self.steps[j, list(component.steps)] = list(component.steps.values())
            self.first[j, list(component.first)] = list(component.first.values())

    def named(self, *names: str) -> Array:
        """Tell which components have one of some names."""
        return np.array([component.name in names for component in self.components])

    def largest_slow(self, variances: Array, noise: Array, slow: float) -> Array:
        """Return the most variance at which each component follows nothing quicker than ``slow``.

        At the frequency ``1 / slow``, its spectrum is then that of all that passes.
        """
        own = self.transition[0]
        spectra = 1 / ((1 - own) ** 2 + own / slow**2)
        spectra[3] *= slow**2  # The smooth trend is the sum of its slopes.
        spectra[self.parts == Part.SEASON] = slow**2 / 4
        passing = self.steps @ (self.parts == Part.PASSING) > 0
        gains = np.max(self.steps * spectra, axis=1)
        budget = noise + variances[:, passing] @ gains[passing]
        return np.where(passing | (gains == 0), np.inf, budget[:, None] / gains.clip(1e-300))

    def smooth(
        self,
        variances: Array,
        diffuse: Array,
        y: Array,
        noise: Array,
        jumps: Array,
        *,
        whole: bool = False,
    ) -> Smoothed:
        """Run the filter and the smoother.

        Parameters
        ----------
        variances : ndarray
            One row a series, and one column a component.
        diffuse : ndarray
            The variance of each series' first level.
        y, noise, jumps : ndarray
            The values, their own variances, and further variance of the level at each time.
        whole : bool
            Whether to keep the gains and the last covariance.
        """
        first, size = variances @ self.first, len(self.parts)
        first[:, 0] = diffuse
        inputs = [
            np.ascontiguousarray(a, float) for a in (first, variances @ self.steps, y, noise, jumps)
        ]
        cells, means = np.empty((7, *y.shape)), np.zeros((len(Part), *y.shape))
        sums, kept = np.zeros((4, len(y), size)), len(y) * whole
        gains, last = np.empty((kept, y.shape[1], size)), np.empty((kept, size, size))
        kernel = _kernel("smoother", recursions.smooth)
        kernel(*self.transition, self.parts, *inputs, cells, means, sums, gains, last)
        arrays = [*cells, means, sums, gains, last]
        return Smoothed(*arrays)

    def sweep(self, known: Smoothed, x: Array, *, colours: bool, transposed: bool = False) -> Array:
        """Turn series into standardised innovations, or with ``colours`` those into series."""
        roots, out = known.precisions ** (-0.5 if colours else 0.5), np.empty(x.shape)
        x = np.ascontiguousarray(x)
        kernel = _kernel("sweeper", recursions.sweep)
        kernel(*self.transition, known.gains, roots, x, colours, transposed, out)
        return out

    def variance_of_sum(self, variances: Array, last: Array, weights: Array) -> float:
        """Return that of a weighted sum of one series' future signal, given its last covariance."""
        own, other, partner, loading = self.transition
        steps, effect, total = variances @ self.steps, np.zeros(len(own)), 0.0
        for weight in weights[::-1]:
            total += float(steps @ effect**2)
            effect = own * effect + other[partner] * effect[partner] + weight * loading
        return float(total + effect @ last @ effect)
