"""The usual pattern in time: the slow part of the serial model, with the events left out.

Unless it says otherwise, an array here has one row a series, as the serial model has.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ...manifold.multilinear import Array
from ..statespace.model import Memory
from ..statespace.panel import Panel
from ..statespace.seasons import Effects
from ..statespace.statespace import Part
from .boxes import Box, find_boxes
from .residuals import Standardised, shift_weights, standardise
from .scan import Scan
from .shifts import REACH, Shift, find_shifts, without_span_ends

_ROUNDS = 3
_DOUBT = 0.5  # Deviations of the usual across a left-out box, which do not count as a departure.
_CLEAR = 1.5  # Times the threshold, in the first scan. A box that is left out gains score.
_FREEDOM = 4.0  # The variance of the level at a shift, over its squared size.
_FURTHEST = 2.0  # Times the range of the past trend: so far may it go on after a shift.
_POINTS = 100  # Of the trend, through which its running median is taken.
_SLOW_SHARE = 1 / 12  # The usual level follows nothing shorter than this share of the record,
_SLOW_CYCLES, _SLOW_STEPS = 4, 30  # or if less, so many of the shortest period, or so many steps.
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
) -> tuple[Standardised, Array]:
    """Return the residuals and their weights in a box, with one row a time."""
    cycle = round(periods[0]) if periods and periods[0] >= _SHORTEST_CYCLE else 1
    series, phase = np.arange(len(eta)), np.arange(eta.shape[1])[:, None] % cycle
    groups = [series, phase, phase * len(eta) + series] if cycle > 1 else [series]
    by_time = panel.map(np.transpose)
    residuals = standardise(by_time, (eta + panel.offset).T, groups, quiet.T)
    return residuals, shift_weights(by_time, residuals)


def beyond_doubt(
    residuals: Standardised, memory: Memory, deviations: Array | float = _DOUBT
) -> Array:
    """Return the scores less some ``deviations`` of the usual itself, with one row a time.

    It is in doubt where it was not learnt: across the cells that were left out, and in the future.
    """
    doubt = np.sqrt((memory.smoothed.variances - memory.passing()).clip(0.0)) * deviations
    margin = doubt.T / residuals.deviations
    return residuals.scores - residuals.scores.clip(-margin, margin)


def _levels(memory: Memory) -> tuple[Array, Array, Array]:
    """Return the data less its seasons, its precisions, and the unit of each series in both."""
    found, noise = memory.smoothed, memory.noise()
    panel, seasons = memory.panel, found.parts[Part.SEASON] + memory.fixed
    values = memory.response - seasons - memory.outlying * found.errors
    if panel.sampled:
        # The working response of a zero is arbitrary, and a small count hides its season.
        information = panel.information(memory.mean(Part.TREND))
        values = panel.initial - seasons * information / (information + 0.5)
        noise = np.minimum(noise, 0.5)
    scales = np.ones((len(values), 1))
    if not panel.linked:  # Measurements may be in any units.
        informations = found.informations.clip(1 / (100 * noise))
        scales = np.sqrt(np.median(1 / informations, axis=1, keepdims=True))
    values = (values - memory.centres[:, None]) * memory.seen
    masses = memory.seen * scales**2 / np.maximum(noise, np.median(noise, axis=1, keepdims=True))
    return values / scales, masses, scales


def _with_shifts(memory: Memory, values: Array, masses: Array, scales: Array) -> list[Shift]:
    """Find the lasting steps, and let the level jump there and nowhere else."""
    sides, cycle = memory.sides, round(memory.periods[0]) if memory.periods else 1
    shifts, spans = find_shifts(time_first(values, sides), time_first(masses, sides), cycle)
    jumps, excluded = np.zeros((2, values.shape[1], *sides))
    for shift in shifts:
        jumps[shift.box.index] = _FREEDOM * shift.size**2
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
    values, masses, scales = _levels(memory)
    shifts = _with_shifts(memory, values, masses, scales)
    memory.smoothed = memory.smooth()
    # The few times before an early shift are all that shows the old level, so they stay in.
    reach, kept = int(REACH * span), np.zeros(time_first(panel.y, sides).shape, dtype=bool)
    for box in (shift.box for shift in shifts if shift.box.start < memory.times[0] + reach):
        kept[replace(box, start=0).index] = True
    for step in range(_ROUNDS + 1):
        eta = memory.mean(Part.TREND, Part.SEASON)
        inliers = memory.seen & (memory.outlying == 0)
        quiet = memory.seen
        if step:
            eta += memory.correction(eta, inliers)
        else:
            swells = _swells(memory)
            eta -= swells
            quiet = quiet & (np.abs(swells) <= np.quantile(np.abs(swells), 2 / 3, axis=1)[:, None])
        if step < _ROUNDS:
            residuals, weights = residuals_of(panel, eta, periods, quiet)
            scores = beyond_doubt(residuals, memory)
            scan = Scan(scores.reshape(-1, *sides), weights.reshape(-1, *sides))
            memory.excluded = as_rows(find_boxes(scan, 1.0 if step else _CLEAR)[1] & ~kept)
            memory.refine(jumps=False)
            tick()
    shifts = [shift for shift in shifts if _is_made(shift, memory)]
    calm = (time_first(own, sides) for own in (values, masses * ~memory.excluded))
    return Usual(memory, eta, without_span_ends(shifts, *calm))


def _is_made(shift: Shift, memory: Memory) -> bool:
    """Tell whether the level has made at least half of the step."""
    jumps, errors = (
        time_first(own, memory.sides)[shift.box.index]
        for own in (memory.jumps, memory.smoothed.jump_errors)
    )
    made = np.mean(np.sum(np.sqrt(_FREEDOM * jumps) * errors, axis=0)) * np.sign(shift.size)
    return bool(made > 0.5)


def effect_of(shift: Box, usual: Usual) -> Array:
    """Return what a shift, and any later one of its series, adds to the trend.

    After a shift, the trend may also recover or fall further. It is the series' own course only as
    far as the trend moved in as long a time before the shift. The rest belongs to the shift.
    """
    memory, start, stop = usual.memory, shift.start, shift.stop
    rows = np.arange(len(usual.trend)).reshape(memory.sides)[np.ix_(*shift.members)].ravel()
    trend, lag = usual.trend[rows], max(1, start // 8)
    smooth = trend - np.cumsum(memory.jumps * memory.smoothed.jump_errors, axis=1)[rows]
    moves = smooth[:, lag:start] - smooth[:, : start - lag]
    drift = np.median(moves, axis=1, keepdims=True)
    # Only a steady drift of a long past is carried on.
    drift *= (start > 4 * memory.slow) & (drift**2 > np.var(moves, axis=1, keepdims=True))
    steps = np.arange(start, trend.shape[1])
    lags = (steps + 1 - start) / lag
    band = 2 * np.sqrt(np.mean((moves - drift) ** 2, axis=1, keepdims=True) * lags)
    moved = (trend[:, start:] - trend[:, stop - 1 : stop]) * (steps >= stop)
    course = drift * lags + (moved - drift * lags).clip(-band, band)
    # It goes no further than a few times what the past has shown.
    limit = _FURTHEST * np.ptp(smooth[:, :start], axis=1, keepdims=True)
    effect = np.zeros(usual.trend.shape)
    effect[rows, start:] = (
        trend[:, start:] - trend[:, start - 1 : start] - course.clip(-limit, limit)
    )
    return effect
