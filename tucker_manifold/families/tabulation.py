"""Evaluate a costly function at many cells, through its values at a few.

The cells are the lines of a matrix. Its first column varies continuously, as a predictor does. The
cells that agree in all other columns form a *group*, within which the function is interpolated.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.polynomial import chebyshev

from .inputs import Array
from .roots import distinct

OfLines: TypeAlias = Callable[[Array], Array]

_FEW = 200  # So many cells take no longer than a table would.
_NODES = chebyshev.chebpts2(12)
_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_AT_ONCE = {1: (24, 1), 2: (16, 16)}  # The nodes of one polynomial, by its number of variables.
_IN_CACHE = 2**14  # Cells.
_WAYS = 4  # The parts into which a stretch of cells is cut when its polynomial does not fit.
_FEWEST_LEVELS, _MOST_LEVELS = 64, 256
_CELLS_A_GROUP = 150


def _cut(starts: Array, stops: Array, ways: int) -> Array:
    """Return, for each stretch, the places that cut it into equal parts, with both its ends."""
    return starts[:, None] + (stops - starts)[:, None] * np.arange(ways + 1) // ways


def _places(starts: Array, stops: Array) -> tuple[Array, Array]:
    """List all places in some stretches, and the number of the stretch that each is in."""
    sizes = stops - starts
    owners = np.repeat(np.arange(len(sizes)), sizes)
    return np.arange(len(owners)) + (starts - np.cumsum(sizes) + sizes)[owners], owners


def _smooth(function: OfLines, cells: Array, edges: Array, tolerance: float) -> Array:
    """Fit a polynomial to each group of sorted cells, and cut the group wherever that fails."""
    values, starts, stops = np.empty(len(cells)), edges[:-1], edges[1:]
    while len(starts):
        few = stops - starts <= len(_NODES)
        direct, starts, stops = _places(starts[few], stops[few])[0], starts[~few], stops[~few]
        low, high = cells[starts, 0], cells[stops - 1, 0]
        nodes = np.repeat(cells[starts], len(_NODES), axis=0)
        nodes[:, 0] = np.ravel(low[:, None] + (high - low)[:, None] * (_NODES + 1) / 2)
        found = function(np.vstack([cells[direct], nodes]))
        values[direct], found = found[: len(direct)], found[len(direct) :].reshape(-1, len(_NODES))
        coefficients, sizes = _COEFFICIENTS @ (found - found[:, :1]).T, np.abs(found)
        crosses = found.min(axis=1) * found.max(axis=1) < 0
        allowed = tolerance * np.where(crosses, sizes.max(axis=1), sizes.min(axis=1))
        constant = (found == found[:, :1]).all(axis=1)  # It may be infinite.
        coefficients[:, constant] = 0.0
        fits = constant | (np.abs(coefficients[-2:]).sum(axis=0) <= allowed)
        places, owners = _places(starts[fits], stops[fits])
        owners = np.flatnonzero(fits)[owners]
        x = 2 * (cells[places, 0] - low[owners]) / (high - low)[owners] - 1
        values[places] = found[owners, 0] + chebyshev.chebval(x, coefficients[:, owners], False)
        cuts = _cut(starts[~fits], stops[~fits], _WAYS)
        starts, stops = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
    return values


def _stepwise(function: OfLines, cells: Array, edges: Array) -> Array:
    """Find the steps of a function of whole values. Between two equal values it is level."""
    values, known = np.empty(len(cells)), np.zeros(len(cells), dtype=bool)
    cuts = _cut(edges[:-1], edges[1:] - 1, 2 * _WAYS)
    while len(cuts):
        new = np.unique(cuts[~known[cuts]])
        values[new], known[new] = function(cells[new]), True
        starts, stops = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        unsure = (values[starts] != values[stops]) & (stops - starts > 1)
        cuts = _cut(starts[unsure], stops[unsure], _WAYS)
    return values[np.maximum.accumulate(known * np.arange(len(cells)))]


def _series(values: Array, allowed: float) -> Array:
    """Return the Chebyshev coefficients of a table of values, less the negligible last ones."""
    for _ in range(2):
        vander = chebyshev.chebvander(chebyshev.chebpts1(len(values)), len(values) - 1)
        values = np.linalg.solve(vander, values).T
    rows, columns = np.nonzero(np.abs(values) > allowed)
    return values[: rows.max(initial=0) + 1, : columns.max(initial=0) + 1]


def _summed(coefficients: Array, places: Array) -> Array:
    """Evaluate such a series at places in [-1, 1], which have a row for each of its variables."""
    if len(places) == 1:
        return chebyshev.chebval(places[0], coefficients[:, 0])
    first, second = map(chebyshev.chebvander, places, np.subtract(coefficients.shape, 1))
    return np.einsum("ij,ij->i", first @ coefficients, second)


def _at_once(
    function: OfLines, cells: Array, tolerance: float, varied: Sequence[int] = (0,)
) -> Array | None:
    """Try one polynomial in one or two columns, also for the logarithms. It needs no sorting."""
    low, high = (np.array([end(column) for column in cells.T]) for end in (np.min, np.max))
    if np.flatnonzero(low < high).tolist() != list(varied):
        return None
    counts = _AT_ONCE[len(varied)]
    nodes = np.meshgrid(*map(chebyshev.chebpts1, counts), indexing="ij")
    lines = np.tile(cells[0], (nodes[0].size, 1))
    for k, own in zip(varied, nodes, strict=False):
        lines[:, k] = low[k] + (high[k] - low[k]) * (own.ravel() + 1) / 2
    found = function(lines).reshape(counts)
    if not np.isfinite(found).all():
        return None
    positive = found.min() > 0
    size = found.min() if positive else np.abs(found).max()
    series: list[tuple[Array, OfLines]] = [(_series(found, tolerance * size), np.asarray)]
    series += [(_series(np.log(found), tolerance), np.exp)] if positive else []
    coefficients, back = min(series, key=lambda pair: pair[0].size)
    if max(coefficients.shape) > counts[0] - 3:
        return None
    places = np.array([2 * (cells[:, k] - low[k]) / (high[k] - low[k]) - 1 for k in varied])
    parts = np.array_split(places, len(cells) // _IN_CACHE + 1, axis=1)
    return back(np.concatenate([_summed(coefficients, part) for part in parts]))


def _in_groups(function: OfLines, cells: Array, tolerance: float | None) -> Array:
    values = None if tolerance is None else _at_once(function, cells, tolerance)
    if values is not None:
        return values
    kept, inverse = distinct(list(cells.T))
    cells = cells[kept]
    changes = np.flatnonzero((cells[1:, 1:] != cells[:-1, 1:]).any(axis=1)) + 1
    edges = np.concatenate([[0], changes, [len(cells)]])
    if tolerance is None:
        return _stepwise(function, cells, edges)[inverse]
    return _smooth(function, cells, edges, tolerance)[inverse]


def _is_continuous(column: Array) -> bool:
    """Tell whether a column would leave each group too few cells, and need not be whole."""
    first = column[:: len(column) // 4096 + 1]
    return bool((first % 1).any()) and len(np.unique(first)) > _MOST_LEVELS


def tabulated(function: OfLines, cells: Array, tolerance: float | None) -> Array:
    """Return ``function(cells)``, to a relative ``tolerance``. With None, its values are whole.

    A further column that varies continuously gets a polynomial too, or else is interpolated
    linearly between some levels, which gives about four digits. Whole values are taken from the
    nearest level.
    """
    if len(cells) <= _FEW:
        return function(cells)
    others = [k for k in range(1, cells.shape[1]) if _is_continuous(cells[:, k])]
    if tolerance is not None and len(others) == 1:
        values = _at_once(function, cells, max(tolerance, 1e-6), (0, *others))
        if values is not None:
            return values
    count = min(int((len(cells) / _CELLS_A_GROUP) ** (1 / max(len(others), 1))), _MOST_LEVELS)
    if not others or count < _FEWEST_LEVELS:
        return _in_groups(function, cells, tolerance)
    sides = []  # For each such column: the levels below and above each cell, with their weights.
    for column in cells[:, others].T:
        even = np.linspace(column.min(), column.max(), count // 2)
        levels = np.union1d(even, np.quantile(column, np.linspace(0, 1, count // 2)))
        above = np.searchsorted(levels, column).clip(1, len(levels) - 1)
        low, high = levels[above - 1], levels[above]
        share = (column - low) / (high - low)
        nearest = [(np.where(share > 0.5, high, low), 1.0)]
        sides.append(nearest if tolerance is None else [(low, 1 - share), (high, share)])
    total = np.zeros(len(cells))
    for corner in itertools.product(*sides):
        moved, (places, weights) = cells.copy(), zip(*corner, strict=True)
        moved[:, others] = np.transpose(places)
        total += np.prod(weights, axis=0) * _in_groups(function, moved, tolerance and 1e-5)
    return total
