"""Vectorised roots of monotone functions, for what a family leaves unwritten.

A function is called as ``function(given, x, **inputs)`` on flat arrays, and is NaN
where it is not defined.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np

from .inputs import Array, Inputs, flatten, select

Function: TypeAlias = Callable[..., Any]
Starts: TypeAlias = Callable[[Array], Iterable[Array | float]]
_AtCells: TypeAlias = Callable[[Array, Array], Array]

_KNOTS = 256
_LONGEST_STEP = 2.0**64
_LARGEST_COUNT = 2**14
_HALVINGS = 100
_ROUNDING = 1e-13  # A value this much smaller than the first may be nothing but rounding.


def _first_with_a_sign(at: _AtCells, starts: Iterable[Array | float], count: int) -> list[Array]:
    """Return each cell's first start with a finite, non-zero value, or else a zero; and values."""
    start, value = np.full(count, np.nan), np.full(count, np.nan)
    cells = np.arange(count)
    for candidate in starts:
        x = np.broadcast_to(candidate, count)[cells]
        found = at(cells, x)
        signed = np.isfinite(found) & (found != 0)
        better = signed | ((found == 0) & np.isnan(value[cells]))
        start[cells[better]], value[cells[better]] = x[better], found[better]
        cells = cells[~signed]
        if not len(cells):
            break
    return [start, value]


def _search(at: _AtCells, starts: Iterable[Array | float], count: int, fades: bool) -> Array:
    """Walk from a start in growing steps until the sign changes, then halve.

    A function that never changes sign has its root at infinity. One that turns NaN has
    its root at that edge, unless it ``fades`` and had already fallen to nothing.
    """
    start, first = _first_with_a_sign(at, starts, count)
    side, last, step = np.sign(first), np.abs(first), np.ones(count)
    faint = _ROUNDING * np.abs(first) * fades
    near, far, crossed = start.copy(), np.full(count, np.nan), np.zeros(count, dtype=bool)
    cells = np.flatnonzero(last > 0)
    while len(cells):
        move = -side[cells] * step[cells]
        trial = start[cells] + move
        value = at(cells, trial) * side[cells]
        for stretch in (1.1, 1.2, 1.3, 1.4, 1.5):  # Rounding does not keep its sign.
            doubt = (value < 0) & (-value < faint[cells])
            if doubt.any():
                again = at(cells[doubt], (start[cells] + stretch * move)[doubt])
                value[doubt] *= again * side[cells[doubt]] < 0
        past = (value < 0) | (np.isnan(value) & (last[cells] >= faint[cells]))
        far[cells[past]], crossed[cells] = trial[past], value < 0
        near[cells[value > 0]] = trial[value > 0]
        step[cells] *= np.where(value == last[cells], 16, 2)
        last[cells] = value
        cells = cells[(value >= 0) & (step[cells] < _LONGEST_STEP)]
    cells = np.flatnonzero(~np.isnan(far))
    roots = np.where(side == 0, start, -side * np.inf)
    side, near, far, crossed = side[cells], near[cells], far[cells], crossed[cells]
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        if ((middle == near) | (middle == far)).all():
            break
        value = at(cells, middle) * side
        short = (value > 0) | ((value == 0) & ~crossed)
        crossed |= value < 0
        near, far = np.where(short, middle, near), np.where(short, far, middle)
    roots[cells] = np.where(crossed, far, near)
    if fades and not crossed.all():
        edge = cells[~crossed]
        faded = np.abs(at(edge, roots[edge])) < faint[edge]
        roots[edge[faded]] = -np.sign(first[edge[faded]]) * np.inf
    return roots


def _distinct(columns: list[Array]) -> tuple[Array, Array]:
    """Return one cell for each distinct row, in order, and each cell's place among those."""
    order = np.lexsort(columns) if len(columns) > 1 else np.argsort(columns[0])
    new = np.ones(len(order), dtype=bool)
    new[1:] = np.any([np.not_equal(c[order[1:]], c[order[:-1]]) for c in columns], axis=0)
    inverse = np.empty(len(order), dtype=np.intp)
    inverse[order] = np.cumsum(new) - 1
    return order[new], inverse


def solve_increasing(
    function: Function, given: Array, inputs: Inputs, starts: Starts, *, fades: bool
) -> Array:
    """Return ``x`` with ``function(given, x, **inputs) = 0``, where it rises through zero.

    Many distinct values are solved at a few knots, then refined from the
    interpolant by secant steps, so the cost is a few calls.

    Parameters
    ----------
    function, given, inputs
        The equation, and its known arguments.
    starts : callable
        From ``given`` to the values of ``x`` to start from, best first.
    fades : bool
        Whether the function may tend to zero, which is then a root at infinity.
    """
    shape, flat, (values,) = flatten(inputs, given)
    kept, inverse = _distinct([*flat.values(), values])
    values, flat = values[kept], select(flat, kept)

    def at(cells: Array, x: Array) -> Array:
        return np.array(function(values[cells], x, **select(flat, cells)), dtype=float)

    def search(cells: Array) -> Array:
        return _search(lambda some, x: at(cells[some], x), starts(values[cells]), len(cells), fades)

    roots = np.full(values.shape, np.nan)
    with np.errstate(all="ignore"):
        if len(values) > 4 * _KNOTS:
            knots = np.linspace(0, len(values) - 1, _KNOTS).astype(int)
            roots = _polish(at, np.interp(values, values[knots], search(knots)))
        if len(left := np.flatnonzero(np.isnan(roots))):
            roots[left] = search(left)
    return roots[inverse].reshape(shape)


def _polish(at: _AtCells, guess: Array) -> Array:
    """Return the roots that a few secant steps confirm, and NaN for the others."""
    roots = np.full(guess.shape, np.nan)
    cells = np.flatnonzero(np.isfinite(guess))
    guess = guess[cells]
    for _ in range(8):
        if not len(cells):
            break
        width = 1e-9 * np.abs(guess)
        below, above = at(cells, guess - width), at(cells, guess + width)
        found = (below < 0) & (above > 0)
        guess = guess - width * (above + below) / (above - below)
        roots[cells[found]] = guess[found]
        left = ~found & np.isfinite(guess)
        cells, guess = cells[left], guess[left]
    return roots


class Table:
    """The roots that were found for small counts, which recur in every block of every pass."""

    def __init__(self) -> None:
        self._roots = np.full(_LARGEST_COUNT + 1, np.nan)

    def at(self, given: Array, search: Callable[[Array], Array]) -> Array:
        """Return ``search(given)``, and search only for the counts that are new."""
        given = np.asarray(given, dtype=float)
        counts = np.clip(np.nan_to_num(given), 0, _LARGEST_COUNT).astype(np.intp)
        if not np.array_equal(counts, given):
            return search(given)
        roots = self._roots[counts]
        if not (new := np.isnan(roots)).any():
            return np.asarray(roots)
        # So few at a time are each solved alone, whatever has been asked before.
        wanted = np.unique(counts[new])
        for some in np.array_split(wanted, len(wanted) // (4 * _KNOTS) + 1):
            self._roots[some] = search(some.astype(float))
        return np.asarray(self._roots[counts])
