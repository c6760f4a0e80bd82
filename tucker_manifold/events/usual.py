"""The usual pattern in time: the slow part of the serial model, with the events left out.

Unless it says otherwise, an array here has one row a series, as the serial model has.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..geometry.multilinear import Array
from ..noise.serial.model import Memory
from ..noise.serial.panel import Panel
from ..noise.serial.residuals import Residuals, standardise
from ..noise.serial.seasons import Effects
from ..noise.serial.statespace import Part
from .boxes import find_boxes
from .found import shift_weights
from .scan import Scan
from .shifts import Shift, find_shifts

_ROUNDS = 3
_DOUBT = 1.0  # Deviations of the usual, within which a departure does not count.
_POINTS = 100  # Of the trend, through which its running median is taken.
_SLOW_SHARE = 1 / 12  # The usual level follows nothing shorter than this share of the record,
_SLOW_CYCLES, _SLOW_STEPS = (
    4,
    30,
)  # or if that is less, than so many of the shortest period, or steps.
_SHORTEST_CYCLE = 12  # From this period on, the noise depends on the phase.


@dataclass(frozen=True)
class Usual:
    """The usual pattern with its shifts, and the model that it is the slow part of."""

    memory: Memory
    eta: Array
    shifts: list[Shift]

    @property
    def trend(self) -> Array:
        """The part of ``eta`` that is no season."""
        return self.memory.smoothed.parts[Part.TREND]


def time_first(rows: Array, sides: Sequence[int]) -> Array:
    """Return rows as an array with time first, then one axis for each other mode."""
    return rows.T.reshape(-1, *sides)


def as_rows(values: Array) -> Array:
    """Invert :func:`time_first`."""
    return values.reshape(len(values), -1).T


def residuals_of(
    panel: Panel, eta: Array, periods: Sequence[float], quiet: Array
) -> tuple[Residuals, Array]:
    """Return the residuals and their weights in a box, with one row a time."""
    cycle = round(periods[0]) if periods and periods[0] >= _SHORTEST_CYCLE else 1
    series, phase = np.arange(len(eta)), np.arange(eta.shape[1])[:, None] % cycle
    groups = [series, phase, phase * len(eta) + series] if cycle > 1 else [series]
    by_time = panel.map(np.transpose)
    residuals = standardise(by_time, (eta + panel.offset).T, groups, quiet.T)
    return residuals, shift_weights(by_time, residuals)


def beyond_doubt(residuals: Residuals, memory: Memory, doubted: Array | float = 1.0) -> Array:
    """Return the scores less what the usual itself leaves open, with one row a time.

    It is in doubt where it was not learnt: across the cells that were left out, and in the future.
    """
    found = memory.smoothed
    passing = np.sum(found.parts[Part.PASSING] ** 2, axis=1, where=memory.seen)
    passing = passing / memory.seen.sum(axis=1).clip(1)
    doubt = np.sqrt((found.variances - passing[:, None]).clip(0.0)) * doubted
    margin = _DOUBT * doubt.T / residuals.deviations
    return residuals.scores - residuals.scores.clip(-margin, margin)


def _with_shifts(memory: Memory) -> list[Shift]:
    """Find the lasting steps, and let the level jump there and nowhere else."""
    found, sides, noise = memory.smoothed, memory.sides, memory.noise()
    panel, seasons = memory.panel, found.parts[Part.SEASON] + memory.fixed
    values = memory.response - seasons - memory.outlying * found.errors
    if (
        panel.sampled
    ):  # The working response of a zero is arbitrary, and a small count hides its season.
        information = panel.information(memory.mean(Part.TREND))
        values = panel.initial - seasons * information / (information + 0.5)
        noise = np.minimum(noise, 0.5)
    scales = np.ones((len(values), 1))
    if not panel.linked:  # Measurements may be in any units.
        informations = found.informations.clip(1 / (100 * noise))
        scales = np.sqrt(np.median(1 / informations, axis=1, keepdims=True))
    values = (values - memory.centres[:, None]) * memory.seen
    masses = memory.seen * scales**2 / np.maximum(noise, np.median(noise, axis=1, keepdims=True))
    cycle = round(memory.periods[0]) if memory.periods else 1
    shifts, spans = find_shifts(
        time_first(values / scales, sides), time_first(masses, sides), cycle
    )
    jumps, excluded = np.zeros((2, values.shape[1], *sides))
    for shift in shifts:
        jumps[shift.box.index] = 4 * shift.size**2
    for span in spans:
        excluded[span.index] = 1
    memory.jumps, memory.excluded = as_rows(jumps) * scales**2, as_rows(excluded) > 0
    return shifts


def _swells(memory: Memory) -> Array:
    """Return the rises and falls of the trend that pass again, by a running median.

    The first scan is made without them. Otherwise an outbreak of weeks would become the usual
    level, and never be left out.
    """
    found, (first, stop) = memory.smoothed, memory.times
    trend = found.parts[Part.TREND] - np.cumsum(memory.jumps * found.jump_errors, axis=1)
    at = np.unique(np.linspace(first, stop - 1, _POINTS).astype(int))
    lag, steps = len(at) // 2, np.arange(trend.shape[1])
    slopes = (trend[:, at[lag:]] - trend[:, at[:-lag]]) / (at[lag:] - at[:-lag])
    trend = trend - np.median(slopes, axis=1, keepdims=True) * steps
    medians = ndimage.median_filter(trend[:, at], (1, len(at) // 4 * 2 + 1), mode="reflect")
    return trend - np.array([np.interp(steps, at, row) for row in medians])


def usual_pattern(
    panel: Panel,
    sides: Sequence[int],
    periods: Sequence[float],
    effects: Effects,
    tick: Callable[[], object],
) -> Usual:
    """Fit the usual pattern, scan what it leaves, leave the events out, and repeat."""
    span = np.ptp(np.flatnonzero(panel.seen.any(axis=0))) + 1
    slow = max(
        min(_SLOW_SHARE * span, max([_SLOW_STEPS, *(_SLOW_CYCLES * p for p in periods[:1])])), 4.0
    )
    memory = Memory(panel, sides, periods, effects, slow)
    for _ in range(2):
        memory.refine()
    shifts = _with_shifts(memory)
    memory.smoothed = memory.smooth()
    for step in range(_ROUNDS + 1):
        eta = memory.mean(Part.TREND, Part.SEASON)
        inliers = memory.seen & (memory.outlying == 0)
        eta += memory.correction(eta, inliers) if step else -_swells(memory)
        if step < _ROUNDS:
            residuals, weights = residuals_of(panel, eta, periods, memory.seen)
            scan = Scan(
                *(own.reshape(-1, *sides) for own in (beyond_doubt(residuals, memory), weights))
            )
            memory.excluded = as_rows(find_boxes(scan)[1])
            memory.refine(jumps=False)
            tick()
    return Usual(memory, eta, shifts)


def effect_of_shifts(usual: Usual) -> Array:
    """Return what the shifts add to the trend.

    After a shift, the trend may also recover or fall further. It is the series' own course only as
    far as the trend moved in as long a time before the shift. The rest belongs to the shift.
    """
    trend, sides = usual.trend, usual.memory.sides
    effect, numbers = np.zeros(trend.shape), np.arange(len(trend)).reshape(sides)
    for shift in usual.shifts:
        rows, start, stop = (
            numbers[np.ix_(*shift.box.members)].ravel(),
            shift.box.start,
            shift.box.stop,
        )
        again = effect[rows, start - 1] != 0
        own, lag = (trend - effect)[rows[~again]], max(1, start // 8)
        moves = own[:, lag:start] - own[:, : start - lag]
        drift = np.median(moves, axis=1, keepdims=True) * (start > 4 * usual.memory.slow)
        lags = np.arange(1, trend.shape[1] - start + 1) / lag
        band = 2 * np.sqrt(np.mean((moves - drift) ** 2, axis=1, keepdims=True) * lags)
        moved = (own[:, start:] - own[:, stop - 1 : stop]) * (
            np.arange(start, trend.shape[1]) >= stop
        )
        course = own[:, start - 1 : start] + drift * lags + (moved - drift * lags).clip(-band, band)
        effect[rows[~again], start:] = own[:, start:] - course
    return effect
