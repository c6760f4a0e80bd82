"""Lasting changes: steps in the level that stand out from other steps, and that stay.

Arrays have time first, then one axis for each other mode. A step's statistic is the mean of some
times after it, less that of as many before. As for a box, it is divided by the robust spread of
its kind, so that a series that wanders needs a larger step.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...manifold.multilinear import Array
from .boxes import Box, best_slices
from .scan import Scan, robust_spreads, running_sums

_NARROWEST = 3  # Times on either side of a step.
REACH = 1 / 6  # Of the record: so far on either side of a step,
_LASTING = 1 / 3  # this share of it must remain.
_UNDONE = 2 / 3  # A later step that takes back this share makes a span of the two.
_LONGEST_SPAN = 1 / 3  # Of the record.
_TRANSITION = 0.1  # The share of a step that may lie before its start, and after its end.
_MOST_TRIED = 150
_STRONGEST = 5  # Of each kind and series.


@dataclass(frozen=True, eq=False)
class Shift:
    """A step of some series. Its ``box`` holds the times over which it is made, and its score."""

    box: Box
    size: float


def _steps(sums: tuple[Array, Array], width: int) -> tuple[Array, Array]:
    """Return the step before each time, less the series' usual one, and its precision."""
    times = np.arange(len(sums[0]) - 1)
    later, earlier = (times + width).clip(max=len(times)), (times - width).clip(0)
    after, before = (
        [own[a] - own[b] for own in sums] for a, b in ((later, times), (times, earlier))
    )
    least = 1e-9 * sums[1][-1] / len(times) + 1e-300
    filled = (after[1] > least) & (before[1] > least)
    steps = np.where(filled, after[0] / after[1] - before[0] / before[1], np.nan)
    some = steps[:: max(1, width // 3)]
    drift = np.nanmedian(np.where(np.isnan(some).all(axis=0), 0.0, some), axis=0)
    whole = ((later - earlier) / (2 * width)).reshape(-1, *[1] * (steps.ndim - 1))
    precisions = np.where(filled, 1 / (1 / after[1] + 1 / before[1]), 0.0)
    return np.nan_to_num(steps - drift * whole), precisions


def _candidates(
    values: Array, masses: Array
) -> Iterator[tuple[float, int, int, tuple[Array, ...]]]:
    """Yield the score, time, width and series of each step that is significant."""
    scan = Scan(np.zeros(values.shape), masses > 0)
    sums, sides = (running_sums(values * masses), running_sums(masses)), values.shape[1:]
    for width in [length for length in scan.lengths if length >= _NARROWEST]:
        steps, precisions = _steps(sums, width)
        for pooled in scan.poolings:
            axes = tuple(k + 1 for k, whole in enumerate(pooled) if whole)
            signal, mass = (
                own.sum(axes, keepdims=True) for own in (steps * precisions, precisions)
            )
            scores = signal / np.sqrt(mass.clip(1e-300))
            spreads = np.maximum(robust_spreads(scores, mass > 0, width), 1.0)
            if not any(pooled):  # From here on, a series that wanders counts for less.
                precisions = precisions / (spreads / spreads.min()) ** 2
                unit = float(spreads.min())
            sizes = np.abs(scores) / spreads
            peaks = (sizes > scan.threshold(mass > 0, width)) & (
                sizes == ndimage.maximum_filter1d(sizes, 2 * width + 1, axis=0)
            )
            for time, *at in np.argwhere(peaks)[np.argsort(-sizes[peaks])[:_STRONGEST]].tolist():
                sign = np.sign(scores[time, *at])
                first = [
                    np.arange(d) if whole else np.array([i])
                    for i, whole, d in zip(at, pooled, sides, strict=True)
                ]
                own = sign * steps[time] * precisions[time]
                members = _members(own, precisions[time], first, unit, scan.least_threshold)
                yield float(sign * sizes[time, *at]), time, width, members


def _members(
    signal: Array, mass: Array, members: list[Array], spread: float, threshold: float
) -> tuple[Array, ...]:
    """Improve each mode's slices in turn.

    Each series makes a step of its own size. So a slice whose step is significant by itself is a
    member, however much larger the steps of the others are.
    """
    for k in [*range(signal.ndim)] * 2:
        members[k], others = np.arange(signal.shape[k]), tuple(set(range(signal.ndim)) - {k})
        sums = [own[np.ix_(*members)].sum(others) for own in (signal, mass)]
        significant = np.flatnonzero(sums[0] > threshold * spread * np.sqrt(sums[1]))
        members[k] = np.union1d(best_slices(sums[0], sums[1], spread**2), significant)
    return tuple(members)


def _course(
    values: Array, masses: Array, members: tuple[Array, ...], time: int, width: int
) -> Array:
    """Return the mean of some series at each time, from their own levels before a step."""
    own, mass = (
        a[np.ix_(np.arange(len(a)), *members)].reshape(len(a), -1) for a in (values, masses)
    )
    before = slice(max(0, time - width), time)
    weights = mass[before].sum(axis=0)
    levels = np.sum(own[before] * mass[before], axis=0) / weights.clip(1e-300)
    mass = (mass > 0) * np.minimum(weights, np.median(weights))
    return np.sum((own - levels) * mass, axis=1) / np.where(
        mass.any(axis=1), mass.sum(axis=1), np.nan
    )


def _typical(values: Array) -> float:
    """Return a median of means, which is robust. A plain median of small counts would be 0."""
    known = values[~np.isnan(values)]
    parts = np.array_split(known, min(len(known), 15)) if len(known) else [np.array([np.nan])]
    return float(np.median([part.mean() for part in parts]))


def _detrended(course: Array, reach: int) -> Array:
    moves = np.append((course[reach:] - course[:-reach]) / reach, 0.0)
    return course - np.arange(len(course)) * np.nanmedian(moves)


def _lasts(before: Array, after: Array, size: float, width: int, reach: int) -> bool:
    """Tell whether a step remains as one looks further, up to ``reach`` times on either side.

    ``before`` and ``after`` both run away from the step.
    """
    before, after = (own[~np.isnan(own)] for own in (before, after))
    for far in np.unique((width * 2 ** np.arange(20)).clip(max=reach)):
        left = _typical(after[:far]) - _typical(before[:far])
        if not left / size >= (_LASTING if far > width else 2 * _LASTING):
            return False
    # The far ends must differ too, and the level before must have been steady, above all if brief.
    far_before, far_after = (
        _typical(own[:reach][2 * len(own[:reach]) // 3 :]) for own in (before, after)
    )
    wander = abs((far_before - _typical(before[:width])) / size)
    steady = wander < (1.0 if len(before) >= reach else _LASTING)
    return steady and (far_after - far_before) / size >= _LASTING


def _transition(course: Array, time: int, width: int, size: float) -> tuple[int, int]:
    """Return the first time of a step, and the time after its last. A steep one has one time."""
    first, stop = max(0, time - 2 * width), min(len(course), time + 2 * width)
    done = np.nan_to_num(
        (course[first:stop] - _typical(course[first : (first + time + 1) // 2])) / size, nan=0.5
    )
    noise = 1.5 * np.median(np.abs(np.diff(done)))
    middle = 1 + int(np.cumsum(0.5 - done)[:-1].argmax())
    start = end = middle
    while start > 1 and done[start - 1] > max(_TRANSITION, 2 * noise):
        start -= 1
    while end < len(done) - 1 and done[end] < 1 - max(_TRANSITION, 2 * noise):
        end += 1
    return first + start, first + end + 1


def _same_step(weaker: Box, box: Box, width: int, reach: int) -> bool:
    """Tell whether a step is another one seen again. Steps of one sign must lie far apart."""
    apart = reach // 2 if weaker.score * box.score > 0 else width
    return box.start - apart < weaker.start < box.stop + apart and weaker.share_in(box) > 0.5


def find_shifts(values: Array, masses: Array, cycle: int) -> tuple[list[Shift], list[Box]]:
    """Return the shifts in order of time, and the long spans that two opposite steps make.

    ``values`` have no seasons, and ``masses`` are their precisions.
    ``cycle`` is the shortest period.
    """
    times = np.cumsum(masses.reshape(len(masses), -1).any(axis=1))
    reach = max(int(REACH * times[-1]), 2 * _NARROWEST)
    earliest = max(7, min(cycle, reach // 2))
    latest = times[-1] - max(5, reach // 20, min(2 * cycle, reach // 2))
    found = list[Shift]()
    candidates = sorted(_candidates(values, masses), key=lambda own: -abs(own[0]))
    for score, time, width, members in candidates[:_MOST_TRIED]:
        near = Box(time, time + 1, members, score)
        if any(_same_step(near, own.box, width, reach) for own in found):
            continue
        course = _detrended(_course(values, masses, members, time, width), reach)
        size = float(
            np.nanmean(course[time : time + width])
            - np.nanmean(course[max(0, time - width) : time])
        )
        if not size * score > 0:
            continue
        start, stop = _transition(course, time, width, size)
        inside = earliest < times[start] and times[stop - 1] <= latest + 1
        if inside and _lasts(course[:start][::-1], course[stop - 1 :], size, width, reach):
            found.append(Shift(Box(start, stop, members, score), size))
    return _paired(
        sorted(found, key=lambda shift: shift.box.start), int(_LONGEST_SPAN * len(values))
    )


def without_span_ends(shifts: list[Shift], values: Array, masses: Array) -> list[Shift]:
    """Return the shifts that remain when the cells of spans have no mass.

    A step down from the height of a span is only the end of that span.
    """
    if not shifts:
        return []
    steps = [
        Box(time - width, time + width, members, score)
        for score, time, width, members in _candidates(values, masses)
    ]
    return [shift for shift in shifts if any(_holds(step, shift.box) for step in steps)]


def _holds(step: Box, shift: Box) -> bool:
    """Tell whether a step compares times around a shift, and has half of that shift's score."""
    around = step.start < shift.stop and shift.start < step.stop
    return around and step.score / shift.score > 0.5 and step.share_in(shift) > 0.5


def _paired(steps: list[Shift], longest: int) -> tuple[list[Shift], list[Box]]:
    shifts, spans = list[Shift](), list[Box]()
    for step in steps:
        for earlier in reversed(shifts):
            undone = _UNDONE <= -step.size / earlier.size <= 1 / _UNDONE
            if (
                undone
                and earlier.box.share_in(step.box) > 0.5
                and step.box.start - earlier.box.start <= longest
            ):
                shifts.remove(earlier)
                spans.append(
                    Box(
                        earlier.box.start, step.box.stop - 1, earlier.box.members, earlier.box.score
                    )
                )
                break
        else:
            shifts.append(step)
    return shifts, spans
