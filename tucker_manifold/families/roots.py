"""Vectorised roots of monotone functions, for what a family leaves unwritten."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Function: TypeAlias = Callable[[Array, Array], Array]

_KNOTS = 256
_DOUBLINGS = 64


def _bisect(function: Function, given: Array, start: float) -> Array:
    """Walk from ``start`` in doubling steps until the sign changes, then halve.

    A function that never changes sign has its root at infinity. One that turns
    NaN has left its domain, which the search treats as having gone too far.
    """
    near = np.full(given.shape, start)
    side = np.sign(function(given, near))
    far = np.where(side == 0, start, np.nan)
    for power in range(_DOUBLINGS):
        open_ = np.flatnonzero(np.isnan(far))
        if not len(open_):
            break
        trial = start - side[open_] * 2.0**power
        value = function(given[open_], trial) * side[open_]
        far[open_[value < 0]] = trial[value < 0]
        near[open_[value > 0]] = trial[value > 0]
        # A gradient may overflow to NaN on its way to zero; only a root at the edge is finite.
        edge = np.isnan(value) & (power < 8)
        far[open_[edge]] = trial[edge]
    roots = -side * np.inf
    closed = np.flatnonzero(~np.isnan(far))
    given, side, near, far = given[closed], side[closed], near[closed], far[closed]
    for _ in range(80):
        middle = (near + far) / 2
        short = function(given, middle) * side > 0
        near, far = np.where(short, middle, near), np.where(short, far, middle)
    roots[closed] = far
    return roots


def solve_increasing(function: Function, given: Array, start: float = 0.0) -> Array:
    """Return ``x`` with ``function(given, x) = 0``, for a function that rises through zero.

    Many distinct values are solved at a few knots, then refined from the
    interpolant by secant steps, so the cost is a few calls.
    """
    values, inverse = np.unique(np.asarray(given, dtype=float), return_inverse=True)
    roots = np.full(values.shape, np.nan)
    with np.errstate(all="ignore"):
        if len(values) > 4 * _KNOTS:
            knots = values[np.linspace(0, len(values) - 1, _KNOTS).astype(int)]
            roots = _polish(function, values, knots, _bisect(function, knots, start))
        left = np.isnan(roots)
        roots[left] = _bisect(function, values[left], start)
    return roots[inverse].reshape(np.shape(given))


def _polish(function: Function, values: Array, knots: Array, known: Array) -> Array:
    guess = np.interp(values, knots, known)
    for _ in range(5):
        width = 1e-9 * np.abs(guess) + 1e-14
        below, above = function(values, guess - width), function(values, guess + width)
        found = (below < 0) & (above > 0)
        if found.mean() > 0.995:
            break
        guess = np.where(found, guess, guess - width * (above + below) / (above - below))
    return np.where(found, guess, np.nan)
