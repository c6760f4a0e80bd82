"""The Kalman filter and smoother of many series, in time linear in the record.

The recursions are those of Durbin and Koopman, *Time Series Analysis by State Space Methods*,
chapter 4. A state moves by ``a[i] <- own[i] a[i] + other[i] a[partner[i]]``, which covers a trend,
an autoregression and a rotating season. An observation is ``loading . a`` plus noise, and one of
infinite variance is missing. Arrays have one row a series.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np

from ...engine.kernels.building import built, inlined, read, written

_TRANSITION = (read(1), read(1), read(1, numba.int64), read(1))


@inlined
def _advance(own: Any, other: Any, partner: Any, state: Any, moved: Any) -> None:
    for i in range(len(own)):
        moved[i] = own[i] * state[i] + other[i] * state[partner[i]]


@inlined
def _sandwich(own: Any, other: Any, partner: Any, matrix: Any, half: Any) -> None:
    """Replace a symmetric matrix by ``T matrix T'``."""
    size = len(own)
    for i in range(size):
        a, b, p = own[i], other[i], partner[i]
        for j in range(size):
            half[i, j] = a * matrix[i, j] + b * matrix[p, j]
    for i in range(size):
        a, b, p = own[i], other[i], partner[i]
        for j in range(i + 1):
            matrix[i, j] = matrix[j, i] = a * half[j, i] + b * half[j, p]


def _smooth(
    own: Any,
    other: Any,
    partner: Any,
    loading: Any,
    parts: Any,
    first: Any,
    steps: Any,
    y: Any,
    noise: Any,
    jumps: Any,
    cells: Any,
    means: Any,
    sums: Any,
    gains: Any,
    last: Any,
) -> None:
    size, times = len(own), y.shape[1]
    back = other[partner]  # With ``own``, this is the transposed transition.
    matrix, half = np.empty((size, size)), np.empty((size, size))
    state, moved, pull = np.empty(size), np.empty(size), np.empty(size)
    covariances, scores = np.empty((times, size)), np.empty((times, size))
    for s in range(len(y)):
        matrix[:], state[:] = 0.0, 0.0
        for i in range(size):
            matrix[i, i] = first[s, i]
        for t in range(times):
            matrix[0, 0] += jumps[s, t]
            variance, innovation, shared = 0.0, y[s, t], covariances[t]
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += matrix[i, j] * loading[j]
                shared[i] = total
                variance += total * loading[i]
                innovation -= loading[i] * state[i]
            variance = max(variance, 0.0)
            precision = 0.0 if np.isinf(noise[s, t]) else 1 / (variance + noise[s, t])
            cells[0, s, t], cells[1, s, t], cells[6, s, t] = innovation, precision, variance
            for i in range(size):
                gain = shared[i] * precision
                moved[i] = state[i] + gain * innovation
                for j in range(size):
                    matrix[i, j] -= gain * shared[j]
                if len(gains):
                    gains[s, t, i] = gain
            _advance(own, other, partner, moved, state)
            _sandwich(own, other, partner, matrix, half)
            for i in range(size):
                matrix[i, i] += steps[s, i]
        if len(last):
            last[s] = matrix
        matrix[:], state[:] = 0.0, 0.0
        for t in range(times - 1, -1, -1):
            _advance(own, back, partner, state, moved)
            _sandwich(own, back, partner, matrix, half)
            shared, precision = covariances[t], cells[1, s, t]
            error, explained = cells[0, s, t], 0.0
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += matrix[i, j] * shared[j]
                pull[i] = total * precision
                explained += total * shared[i]
                error -= shared[i] * moved[i]
            error, information = error * precision, precision + explained * precision**2
            for i in range(size):
                state[i] = scores[t, i] = moved[i] + loading[i] * error
                row = loading[i] * information - pull[i]
                for j in range(size):
                    matrix[i, j] += row * loading[j] - loading[i] * pull[j]
                kind = 0 if t else 2
                sums[kind, s, i] += state[i] ** 2
                sums[kind + 1, s, i] += matrix[i, i]
            cells[2, s, t], cells[3, s, t] = error, information
            cells[4, s, t], cells[5, s, t] = state[0], matrix[0, 0]
            cells[6, s, t] = max(cells[6, s, t] - explained, 0.0) if precision == 0 else 0.0
        moved[:] = 0.0
        for t in range(times):
            for i in range(size):
                state[i] = moved[i] + (steps[s, i] if t else first[s, i]) * scores[t, i]
            state[0] += jumps[s, t] * scores[t, 0]
            for i in range(size):
                means[parts[i], s, t] += loading[i] * state[i]
            _advance(own, other, partner, state, moved)


def _sweep(
    own: Any,
    other: Any,
    partner: Any,
    loading: Any,
    gains: Any,
    roots: Any,
    x: Any,
    colours: bool,
    transposed: bool,
    out: Any,
) -> None:
    size, times = len(own), x.shape[1]
    link = other[partner] if transposed else other.copy()
    state, moved, sign = np.empty(size), np.empty(size), 1.0 if colours else -1.0
    for s in range(len(x)):
        state[:] = 0.0
        for step in range(times):
            t = times - 1 - step if transposed else step
            known, root = 0.0, roots[s, t]
            for i in range(size):
                known += state[i] * (gains[s, t, i] if transposed else loading[i])
            if colours == transposed:
                out[s, t] = (x[s, t] + sign * known) * root
            else:
                out[s, t] = x[s, t] * root + sign * known
            if transposed:
                news = x[s, t] if colours else out[s, t]
            else:
                news = x[s, t] * root if colours else x[s, t] - known
            for i in range(size):
                moved[i] = state[i] + news * (loading[i] if transposed else gains[s, t, i])
            _advance(own, link, partner, moved, state)


def smoother() -> Any:
    """Return the kernel that filters and smooths. ``StateSpace.smooth`` names its arrays."""
    inputs = (read(1, numba.int64), *[read(2)] * 5)
    return built(_smooth, (*_TRANSITION, *inputs, *[written(3)] * 5))


def sweeper() -> Any:
    """Return the kernel that whitens or colours series by known gains, or does the transpose."""
    flags = (numba.boolean, numba.boolean)
    return built(_sweep, (*_TRANSITION, read(3), read(2), read(2), *flags, written(2)))
