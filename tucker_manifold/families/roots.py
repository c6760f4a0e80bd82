"""Vectorised roots of monotone functions, for what a family leaves unwritten.

They give the predictor that fits a response best, and the response that a predictor fits best or
misses by a given residual. A function is called as ``function(given, x, **inputs)`` on flat arrays,
and is NaN where it is not defined.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from .inputs import Array, Inputs, flatten, select

Function: TypeAlias = Callable[..., Any]
Starts: TypeAlias = Callable[[Array], Iterable[Array | float]]
_AtCells: TypeAlias = Callable[[Array, Array], Array]

_KNOTS = 256
_SIZES = 2.0 ** (np.arange(-160, 161) / 4)
# These crowd at 0 and at 1, where the responses of many families end.
_GRID = np.unique(np.concatenate([_SIZES, -_SIZES, 1 - _SIZES[:160]]))
_LONGEST_STEP = 2.0**64
_LARGEST_COUNT = 2**14
_MOST_STEPS = 200
_ROUNDING = 1e-13  # A value this much smaller than the first may be nothing but rounding.
_DWINDLED = 0.01  # Of the first value, at two steps in a row. A straight line cannot do that.
_WIDEST_GAP = 2  # Between neighbouring whole responses, as for the labels -1 and +1.
_FAR = 15.0  # A predictor at which a bounded mean is near its limit, and still no rounding.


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


def _narrowed(at: _AtCells, near: Array, far: Array, crossed: Array) -> tuple[Array, Array, Array]:
    """Shrink brackets to rounding. The function is positive at ``near``, and not at ``far``.

    Where it has ``crossed`` zero, the steps are those of the Illinois method, unless three of them
    have failed to halve the bracket. Otherwise it has turned NaN, and the steps are halvings.
    """
    cells = np.arange(len(near))
    above, below, moved = at(cells, near), at(cells, far), np.zeros(len(near))
    earlier = np.full(len(near), np.inf)
    for step in range(_MOST_STEPS):
        start, end = near[cells], far[cells]
        width, middle = np.abs(end - start), (start + end) / 2
        rounding = 2 * np.spacing(np.abs(middle)) * crossed[cells]
        going = (width > 2 * rounding) & (middle != start) & (middle != end)
        going &= ~(crossed[cells] & (below[cells] == 0))
        share = above[cells] / (above[cells] - below[cells])
        usable = crossed[cells] & (share > 0) & (share <= 1)
        if step % 3 == 0:
            usable, earlier[cells] = usable & (width <= earlier[cells] / 2), width
        share = np.clip(share, rounding / width, 1 - rounding / width)
        trial, cells = np.where(usable, start + share * (end - start), middle)[going], cells[going]
        if not len(cells):
            break
        value = at(cells, trial)
        short = (value > 0) | ((value == 0) & ~crossed[cells])
        crossed[cells] |= value < 0
        # An end that stays twice counts for half, so that both ends close in.
        side = np.where(short, 1.0, -1.0)
        kept = np.where(moved[cells] == side, 0.5, 1.0)
        above[cells] = np.where(short, value, kept * above[cells])
        below[cells] = np.where(short, kept * below[cells], value)
        near[cells[short]], far[cells[~short]], moved[cells] = trial[short], trial[~short], side
    return near, far, crossed


def _search(at: _AtCells, starts: Iterable[Array | float], count: int, fades: bool) -> Array:
    """Walk from a start in growing steps until the sign changes, then close in on the root.

    A function that never changes sign has its root at infinity. One that turns NaN has
    its root at that edge, unless it ``fades`` and had already fallen to nothing.
    """
    start, first = _first_with_a_sign(at, starts, count)
    side, last, step = np.sign(first), np.abs(first), np.ones(count)
    faint = _ROUNDING * np.abs(first) * fades
    # Where a formula cancels, its rounding grows again once the function has dwindled.
    small, dwindled = _DWINDLED * np.abs(first) * fades, np.zeros(count, dtype=bool)
    near, far, crossed = start.copy(), np.full(count, np.nan), np.zeros(count, dtype=bool)
    cells = np.flatnonzero(last > 0)
    while len(cells):
        move = -side[cells] * step[cells]
        trial = start[cells] + move
        value = at(cells, trial) * side[cells]
        for stretch in (1.1, 1.2, 1.3, 1.4, 1.5):  # Rounding does not keep its sign.
            doubt = (value < 0) & ((-value < faint[cells]) | dwindled[cells])
            if doubt.any():
                again = at(cells[doubt], (start[cells] + stretch * move)[doubt])
                value[doubt] *= again * side[cells[doubt]] < 0
        past = (value < 0) | (np.isnan(value) & (last[cells] >= faint[cells]) & ~dwindled[cells])
        dwindled[cells] |= (value > 0) & (np.maximum(value, last[cells]) < small[cells])
        far[cells[past]], crossed[cells] = trial[past], value < 0
        near[cells[value > 0]] = trial[value > 0]
        step[cells] *= np.where(value == last[cells], 16, 2)
        last[cells] = value
        cells = cells[(value >= 0) & (step[cells] < _LONGEST_STEP)]
    cells = np.flatnonzero(~np.isnan(far))
    roots = np.where(side == 0, start, -side * np.inf)
    near, far, crossed = _narrowed(
        lambda some, x: at(cells[some], x) * side[cells[some]],
        near[cells],
        far[cells],
        crossed[cells],
    )
    roots[cells] = np.where(crossed, far, near)
    if fades and not crossed.all():
        edge = cells[~crossed]
        faded = np.abs(at(edge, roots[edge])) < faint[edge]
        roots[edge[faded]] = -np.sign(first[edge[faded]]) * np.inf
    return roots


def distinct(columns: list[Array]) -> tuple[Array, Array]:
    """Return one cell for each distinct row, in order, and each cell's place among those."""
    order = np.lexsort(columns) if len(columns) > 1 else np.argsort(columns[0])
    new = np.ones(len(order), dtype=bool)
    new[1:] = np.any([np.not_equal(c[order[1:]], c[order[:-1]]) for c in columns], axis=0)
    inverse = np.empty(len(order), dtype=np.intp)
    inverse[order] = np.cumsum(new) - 1
    return order[new], inverse


def solve_increasing(
    function: Function,
    given: Array,
    inputs: Inputs,
    starts: Starts,
    *,
    fades: bool,
    knots: tuple[Array, Array] | None = None,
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
    knots : pair of ndarray, optional
        Increasing values of ``given`` with their roots, if some are known.
    """
    shape, flat, (values,) = flatten(inputs, given)
    kept, inverse = distinct([*flat.values(), values])
    values, flat = values[kept], select(flat, kept)

    def at(cells: Array, x: Array) -> Array:
        return np.array(function(values[cells], x, **select(flat, cells)), dtype=float)

    def search(cells: Array) -> Array:
        return _search(lambda some, x: at(cells[some], x), starts(values[cells]), len(cells), fades)

    roots = np.full(values.shape, np.nan)
    with np.errstate(all="ignore"):
        if knots is None and len(values) > 4 * _KNOTS:
            places = np.linspace(0, len(values) - 1, _KNOTS).astype(int)
            knots = values[places], search(places)
        if knots is not None:
            roots = _polish(at, np.interp(values, *knots))
        left = np.flatnonzero(np.isnan(roots))
        if len(left):
            roots[left] = search(left)
    return roots[inverse].reshape(shape)


def without_false_roots(
    loss: Function, gradient: Function, y: Array, roots: Array, inputs: Inputs
) -> Array:
    """Send a root of the gradient to infinity if it is only the rounding of terms that cancel.

    Such a root lies far out, where the gradient is next to nothing and the loss does not follow it.
    Or the gradient had faded by halfway, and only rounding makes it larger again.
    """
    far = np.flatnonzero(np.isfinite(roots) & (np.abs(roots) > _FAR))
    if not len(far):
        return roots
    shape, flat, (y, roots) = flatten(inputs, y, roots)
    y, near, own, side = y[far], roots[far], select(flat, far), np.sign(roots[far])
    with np.errstate(all="ignore"):
        promised = side * gradient(y, near + side / 2, **own)
        rise = loss(y, near + side, **own) - loss(y, near, **own)
        first, halfway = (np.abs(gradient(y, share * near, **own)) for share in (0.0, 0.5))
    faint = np.abs(promised) < 1e-9 * first
    false = faint & (promised != 0) & ~((rise > promised / 4) & (rise < 4 * promised))
    false |= (halfway < 1e-4 * first) & ~(np.abs(promised) <= halfway)
    roots = roots.copy()
    roots[far[false]] = side[false] * np.inf
    return roots.reshape(shape)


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


class CountTable:
    """The values of a costly function at small counts, which every block of a pass asks for."""

    def __init__(self) -> None:
        self._values = np.full(_LARGEST_COUNT + 2, np.nan)  # The last stands for larger counts.

    def at(self, given: Array, function: Function, elsewhere: Function | None = None) -> Array:
        """Return ``function(given)``. Any other value goes to ``elsewhere``, if that is given."""
        given = np.asarray(given, dtype=float)
        with np.errstate(invalid="ignore"):
            counts = given.astype(np.uint16)
        values = np.asarray(self._values.take(counts, mode="clip"))
        others = counts != given
        if not (others.any() or np.isnan(values).any()):
            return values
        others |= counts > _LARGEST_COUNT
        # So few at a time are each solved alone, whatever has been asked before.
        wanted = np.unique(counts[np.isnan(values) & ~others])
        for some in np.array_split(wanted, len(wanted) // (4 * _KNOTS) + 1) if len(wanted) else ():
            self._values[some] = function(some.astype(float))
        values = np.asarray(self._values.take(counts, mode="clip"))
        if others.any():
            values[others] = (elsewhere or function)(given[others])
        return values


class Table:
    """The roots of one equation that are worth keeping.

    They are those of small counts, and those of a fixed grid, from which any other is soon refined.
    """

    def __init__(self) -> None:
        self._counts = CountTable()
        self._grids: dict[bytes, tuple[Array, Array]] = {}

    def _by_grid(self, given: Array, search: Function, valid: Function) -> Array:
        grid = _GRID[np.broadcast_to(valid(_GRID), _GRID.shape).astype(bool)]
        if len(grid) < len(_GRID) / 8:
            return search(given)
        key = grid.tobytes()
        if key not in self._grids:
            self._grids[key] = grid, search(grid)
        return search(given, knots=self._grids[key])

    def at(self, given: Array, search: Function, valid: Function) -> Array:
        """Return ``search(given)``. Only ``valid`` values are ever searched."""
        return self._counts.at(given, search, lambda rest: self._by_grid(rest, search, valid))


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
    cells = np.flatnonzero(np.isnan(values))
    if len(cells):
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


def is_linear_in_the_response(gradient: Function, y: Array, eta: Array, inputs: Inputs) -> bool:
    """Tell whether a gradient is so, between each of some responses and the next."""
    other = np.roll(y, 1)
    first, middle, last = (gradient(own, eta, **inputs) for own in (y, (y + other) / 2, other))
    return not np.any(np.abs(first + last - 2 * middle) > 1e-8 * (np.abs(first) + np.abs(last)))


def best_response(gradient: Function, valid: Function, eta: Array, inputs: Inputs) -> Array:
    """Return the response at which the gradient is zero, or else the nearest valid one."""
    shape, flat, (eta,) = flatten(inputs, eta)
    slope = partial(_slope, gradient, valid)
    with np.errstate(all="ignore"):
        y = _linear_root(partial(slope, eta, **flat), len(eta))
    left = np.isnan(y) & ~np.isnan(eta)
    if left.any():
        y[left] = solve_increasing(
            slope, eta[left], select(flat, left), _responses_to_try, fades=False
        )
    return y.reshape(shape)


def inverse_link(gradient: Function, valid: Function, eta: Array, inputs: Inputs) -> Array:
    """Do :func:`best_response`, and take its limit where an infinite predictor gives NaN."""
    y = best_response(gradient, valid, eta, inputs)
    lost = np.isnan(y) & np.isinf(eta)
    if not lost.any():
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
