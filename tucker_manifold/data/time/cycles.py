"""The periods that the rows of an ordered mode repeat with."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...manifold.multilinear import Array

_FEWEST_CYCLES = 2.0
_LONGEST_WHOLE = 400  # Whole periods up to here are all tried; longer ones come from a spectrum.
_MOST_FOUND = 3
_DIRECTIONS = 6  # The leading directions of a factor, in which periods are sought.
_CLIP = 3.0  # Robust deviations, so that one odd slice neither makes nor hides a period.
_FREE_HARMONICS = 3


def harmonics(at: Array, period: float, most: int) -> tuple[Array, Array]:
    """Return the sines and cosines of a period at some places, and each column's order."""
    order = np.arange(1.0, max(1, min(int(period / 2), most)) + 1)
    angles = 2 * np.pi * np.outer(at, order) / period
    return np.hstack([np.cos(angles), np.sin(angles)]), np.tile(order, 2)


def _innovations(at: Array, rows: Array) -> Array:
    """Return rows less their trend and what the last one predicts, clipped and standardised."""
    trend = np.polynomial.legendre.legvander(2 * (at - at[0]) / np.ptp(at) - 1, 1)
    rest = rows - trend @ np.linalg.lstsq(trend, rows, rcond=None)[0]
    memory = np.sum(rest[1:] * rest[:-1], axis=0) / np.maximum(np.sum(rest**2, axis=0), 1e-300)
    rest[1:] -= memory.clip(0.0, 1.0) * rest[:-1] * (np.diff(at) < 1.5)[:, None]
    rest = rest[1:] - np.median(rest[1:], axis=0)
    rest = (rest / np.maximum(rest.std(axis=0), 1e-300)).clip(-_CLIP, _CLIP)
    return rest - rest.mean(axis=0)


def _fits(at: Array, rest: Array) -> Iterator[tuple[float, Array, int]]:
    """Yield each candidate period, with its least squares fit and its number of parameters."""
    whole, longest = np.round(at - at[0]).astype(int), (np.ptp(at) + 2) / _FEWEST_CYCLES
    for period in range(2, int(min(longest, _LONGEST_WHOLE, len(at) / 1.5)) + 1):
        phase = whole % period
        counts = np.bincount(phase, minlength=period)
        means = np.array([np.bincount(phase, x, period) for x in rest.T]).T
        yield (
            period,
            (means / np.maximum(counts, 1)[:, None])[phase],
            int(np.count_nonzero(counts)) - 1,
        )
    if len(at) > 3 * _FREE_HARMONICS * 2 and whole[-1] < 10**6:
        size = 16 * (whole[-1] + 1)
        grid = np.zeros((size, rest.shape[1]))
        grid[whole] = rest
        power = np.sum(np.abs(np.fft.rfft(grid, axis=0)) ** 2, axis=1)
        power[: math.ceil(1.5 * size / longest)] = 0.0  # So few cycles could be a smooth wander.
        if power.any():
            free = size / int(power.argmax())
            for length, fitted_length in ((free, 1), (float(max(round(free), 2)), 0)):
                columns = harmonics(at, length, _FREE_HARMONICS)[0]
                fitted = columns @ np.linalg.lstsq(columns, rest, rcond=None)[0]
                yield length, fitted, columns.shape[1] + fitted_length


def find_periods(
    at: Array, rows: Array, precisions: Array, known: Sequence[float] = ()
) -> list[float]:
    """Return the ``known`` periods, then each that lowers the BIC of the leading directions."""
    seen = np.flatnonzero(precisions[:, 0] > 0.05 * np.median(precisions[precisions[:, 0] > 0, 0]))
    seen, found = seen[np.argsort(at[seen], kind="stable")], list(known)
    if len(seen) < 8 or not np.ptp(at[seen]):
        return found
    rest, at = _innovations(at[seen], rows[seen, :_DIRECTIONS]), at[seen][1:]
    for period in known:
        columns = harmonics(at, period, min(len(at) // 4, _LONGEST_WHOLE // 2))[0]
        rest = rest - columns @ np.linalg.lstsq(columns, rest, rcond=None)[0]
    for _ in range(_MOST_FOUND):
        best, total = (0.0, 0.0, rest), np.sum(rest**2, axis=0) + 1e-300
        for period, fitted, count in _fits(at, rest):
            left = np.sum((rest - fitted) ** 2, axis=0) / total
            gains = -(len(at) - count) * np.log(left.clip(1e-12)) - count * math.log(len(at))
            gain = gains.clip(0.0).sum() - 2 * math.log(len(at))  # Many periods were tried.
            best = max(best, (gain, period, rest - fitted), key=lambda trial: trial[0])
        if best[0] <= 0:
            break
        found, rest = [*found, float(best[1])], best[2]
    return list(dict.fromkeys(found))
