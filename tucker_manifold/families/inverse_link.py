"""The response that a predictor fits best, or misses by a given residual, found by search."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .inputs import Array, Inputs, flatten, select
from .roots import Function, solve_increasing

_WIDEST_GAP = 2  # Between neighbouring whole responses, as for the labels -1 and +1.
_FAR = 15.0  # A predictor at which a bounded mean is near its limit, and still no rounding.


def _slope(gradient: Function, valid: Function, eta: Array, y: Array, **inputs: Any) -> Array:
    """Return minus the gradient, which is taken only at valid responses.

    It is interpolated between valid whole numbers, and is NaN at any other response.
    """

    def where_valid(cells: Array, y: Array) -> Array:
        values, ok = np.full(y.shape, np.nan), np.isfinite(y)
        ok[ok] = valid(y[ok], **select(inputs, cells[ok]))
        if ok.any():
            values[ok] = -gradient(y[ok], eta[cells[ok]], **select(inputs, cells[ok]))
        return values

    def neighbour(cells: Array, whole: Array, step: int) -> tuple[Array, Array]:
        values = where_valid(cells, whole)
        for _ in range(_WIDEST_GAP - 1):
            gap = np.isnan(values)
            whole[gap] += step
            values[gap] = where_valid(cells[gap], whole[gap])
        return whole, values

    values = where_valid(np.arange(len(y)), y)
    if len(cells := np.flatnonzero(np.isnan(values))):
        low, below = neighbour(cells, np.floor(y[cells]), -1)
        high, above = neighbour(cells, np.ceil(y[cells]), 1)
        values[cells] = below + (above - below) * (y[cells] - low) / (high - low)
    return values


def _responses_to_try(eta: Array) -> Iterator[Array | float]:
    yield from (0.0, 1.0, 0.5, -1.0, eta, 2.0, 3.0, 5.0)
    for power in range(1, 13):
        yield from (10.0**power, 10.0**-power, -(10.0**power))


def _linear_root(slope: Callable[[Array], Array], count: int) -> Array:
    """Return the root where the gradient is linear in ``y``, as in an exponential family."""
    for low, high in ((0.0, 1.0), (1.0, 2.0), (0.25, 0.75)):
        first, last = slope(np.full(count, low)), slope(np.full(count, high))
        if np.isfinite(first + last).any():
            break
    middle = slope(np.full(count, (low + high) / 2))
    straight = np.abs(first + last - 2 * middle) <= 1e-12 * (np.abs(first) + np.abs(last))
    root = np.where(straight, low + (high - low) * first / (first - last), np.nan)
    return np.where(np.abs(slope(root)) <= 1e-10 * np.abs(first), root, np.nan)


def best_response(gradient: Function, valid: Function, eta: Array, inputs: Inputs) -> Array:
    """Return the response at which the gradient is zero, or else the nearest valid one."""
    shape, flat, (eta,) = flatten(inputs, eta)
    slope = partial(_slope, gradient, valid)
    with np.errstate(all="ignore"):
        y = _linear_root(partial(slope, eta, **flat), len(eta))
    if (left := np.isnan(y) & ~np.isnan(eta)).any():
        y[left] = solve_increasing(
            slope, eta[left], select(flat, left), _responses_to_try, fades=False
        )
    return y.reshape(shape)


def inverse_link(gradient: Function, valid: Function, eta: Array, inputs: Inputs) -> Array:
    """Do :func:`best_response`, and take its limit where an infinite predictor gives NaN."""
    y = best_response(gradient, valid, eta, inputs)
    if not (lost := np.isnan(y) & np.isinf(eta)).any():
        return y
    _, flat, (eta,) = flatten(inputs, eta)
    side, flat = np.sign(eta[lost.ravel()]), select(flat, lost.ravel())
    near, far = (best_response(gradient, valid, side * size, flat) for size in (_FAR, 2 * _FAR))
    grows = np.abs(far) > 1.1 * np.abs(near)
    y[lost] = np.where(grows, np.copysign(np.inf, far), np.round(far, 9))
    return y


def response_with_residual(
    residual: Function, valid: Function, eta: Array, goal: Array, sense: Array, inputs: Inputs
) -> Array:
    """Return the valid response nearest to where ``sense * residual(y, eta)`` rises to ``goal``."""
    # The two extra columns travel with the inputs, under names that no parameter can have.
    shape, flat, (eta,) = flatten({**inputs, "<goal>": goal, "<sense>": sense}, eta)

    def own(columns: Inputs) -> Inputs:
        return {name: columns[name] for name in inputs}

    def shortfall(y: Array, eta: Array, **columns: Any) -> Array:
        return columns["<goal>"] - columns["<sense>"] * residual(y, eta, **own(columns))

    def allowed(y: Array, **columns: Any) -> Array:
        return np.broadcast_to(valid(y, **own(columns)), y.shape)

    y = best_response(shortfall, allowed, eta, flat)
    cells = np.flatnonzero(np.isfinite(y))
    cells = cells[~allowed(y[cells], **select(flat, cells))]  # These lie between whole responses.
    nearest = np.round(y[cells])
    side = np.where(y[cells] < nearest, -1.0, 1.0)
    for move in range(_WIDEST_GAP, -1, -1):
        whole = nearest + move * side
        ok = allowed(whole, **select(flat, cells))
        y[cells[ok]] = whole[ok]
    return y.reshape(shape)
