"""Multilinear algebra on a list of cells, given as one array of indices a mode.

Cells of one fibre share most of their work. So where a list has few fibres for its cells, that work
is done once for every fibre, by dense products. Otherwise each cell takes its own way through the
core.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .multilinear import Array, Shape, mode_product, multiply, unfold

_WORK_CELLS = 2**19
_GATHERED = 2**15  # Entries that stay in the cache between being gathered and being used.
_SLAB_CELLS = 2**21


def cell_indices(indices: Any, shape: Shape) -> tuple[list[Array], Shape]:
    """Check indices as NumPy takes them. Return them flat, and the shape they broadcast to."""
    if not isinstance(indices, tuple | list) or len(indices) != len(shape):
        raise ValueError(f"indices must be a tuple of {len(shape)} integer arrays.")
    arrays, columns = np.broadcast_arrays(*indices), []
    for mode, (index, side) in enumerate(zip(arrays, shape, strict=True)):
        if index.size and index.dtype.kind not in "iu":
            raise ValueError(f"The indices of mode {mode} must be integers, not {index.dtype}.")
        if index.size and not -side <= int(index.min()) <= int(index.max()) < side:
            raise IndexError(f"An index of mode {mode} is out of range for its {side} slices.")
        columns.append(index.ravel().astype(np.intp) % side)
    return columns, arrays[0].shape


def _cell_runs(count: int, width: int, entries: int = _WORK_CELLS) -> list[slice]:
    step = max(256, entries // width)
    return [slice(start, start + step) for start in range(0, count, step)]


def _by_shrinkage(factors: Sequence[Array]) -> list[int]:
    """Return the modes, beginning with the one that its factor shrinks most."""
    modes = reversed(range(len(factors)))
    return sorted(modes, key=lambda k: factors[k].shape[1] / len(factors[k]))


def _table_size(factors: Sequence[Array], mode: int) -> int:
    """Return the size of the tensor that has the rank in one mode, and all slices in the others."""
    return math.prod(u.shape[1] if k == mode else len(u) for k, u in enumerate(factors))


def _is_worth_a_table(factors: Sequence[Array], mode: int, count: int) -> bool:
    """Tell whether a row for every fibre of a mode is cheaper than each cell's own products."""
    ranks = [u.shape[1] for u in factors]
    return 0 < _table_size(factors, mode) <= count * math.prod(ranks) // max(ranks) // 2


def has_few_fibres(factors: Sequence[Array], count: int) -> bool:
    """Tell whether so many cells are contracted by way of their fibres."""
    return all(
        _is_worth_a_table(factors, k, count) and _table_size(factors, k) <= 2 * _SLAB_CELLS
        for k in _by_shrinkage(factors)[:2]
    )


def _fibre_numbers(factors: Sequence[Array], indices: Sequence[Array], mode: int) -> Array:
    """Return the number of each cell's fibre along a mode, in C order of the other modes."""
    first, *others = (k for k in range(len(factors)) if k != mode)
    numbers = indices[first].astype(np.intp)
    for k in others:
        numbers *= len(factors[k])
        numbers += indices[k]
    return numbers


def _fibre_table(core: Array, factors: Sequence[Array], mode: int) -> Array:
    """Return for each fibre along a mode the vector that the mode's factor turns into it."""
    others = [u for k, u in enumerate(factors) if k != mode]
    table = multiply(np.moveaxis(core, mode, -1), [*others, factors[mode]], skip=len(others))
    return table.reshape(-1, core.shape[mode])


def _entries_by_fibres(
    core: Array, factors: Sequence[Array], indices: Sequence[Array], mode: int
) -> Array:
    table, factor = _fibre_table(core, factors, mode), factors[mode]
    fibres, (side, rank) = _fibre_numbers(factors, indices, mode), factor.shape
    # Where a good share of the cells is wanted, a dense product beats gathering their rows.
    size = len(table) * side
    if size * (20 + rank) <= 24 * len(fibres) * rank and size <= 2 * _SLAB_CELLS:
        return (table @ factor.T).take(fibres * side + indices[mode])
    values, factor, ones = np.empty(len(fibres)), np.ascontiguousarray(factor), np.ones(rank)
    for run in _cell_runs(len(fibres), rank, _GATHERED):
        products = table.take(fibres[run], axis=0)
        products *= factor.take(indices[mode][run], axis=0)
        values[run] = products @ ones
    return values


def _entries_by_slabs(
    core: Array, factors: Sequence[Array], indices: Sequence[Array], mode: int, slabs: int
) -> Array:
    """Do :func:`_entries_by_fibres` on a few slices of another mode at a time."""
    cut = _by_shrinkage(factors)[1]
    step, values = -(-len(factors[cut]) // slabs), np.empty(len(indices[0]))
    for start in range(0, len(factors[cut]), step):
        inside = np.flatnonzero((indices[cut] >= start) & (indices[cut] < start + step))
        own_factors, own = list(factors), [index[inside].astype(np.intp) for index in indices]
        own_factors[cut], own[cut] = factors[cut][start : start + step], own[cut] - start
        values[inside] = _entries_by_fibres(core, own_factors, own, mode)
    return values


def entries(core: Array, factors: Sequence[Array], indices: Sequence[Array]) -> Array:
    """Return the cells of a Tucker tensor at indices that are not negative."""
    count = len(indices[0])
    mode, cut, *_ = _by_shrinkage(factors)
    slabs = -(-_table_size(factors, mode) // _SLAB_CELLS)
    if _is_worth_a_table(factors, mode, count) and slabs <= len(factors[cut]):
        if slabs > 1:
            return _entries_by_slabs(core, factors, indices, mode, slabs)
        return _entries_by_fibres(core, factors, indices, mode)
    values = np.empty(count)
    for run in _cell_runs(count, core.size // core.shape[0]):
        rows = [f.T.take(i[run], axis=1) for f, i in zip(factors, indices, strict=True)]
        partial = unfold(core, 0).T @ rows[0]
        for row in rows[1:]:
            partial = np.einsum("abn,an->bn", partial.reshape(len(row), -1, row.shape[1]), row)
        values[run] = partial[0]
    return values


def fibre_rows(core: Array, factors: Sequence[Array], indices: Sequence[Array], mode: int) -> Array:
    """Return for each cell the vector that the row of ``mode`` is multiplied by to give it."""
    others, count = [k for k in range(core.ndim) if k != mode], len(indices[0])
    if _table_size(factors, mode) <= min(count * core.size // 8, 8 * _SLAB_CELLS):
        table = _fibre_table(core, factors, mode)
        return table.take(_fibre_numbers(factors, indices, mode), axis=0)
    rows = np.empty((count, core.shape[mode]))
    for run in _cell_runs(count, core.size // core.shape[mode]):
        product = np.ones((len(indices[0][run]), 1))
        for k in others:
            product = product[..., None] * factors[k][indices[k][run], None]
            product = product.reshape(len(product), -1)
        rows[run] = product @ unfold(core, mode).T
    return rows


def by_slice(values: Array, index: Array, side: int) -> scipy.sparse.csc_array:
    """Return the matrix that sums over the cells of each slice, with ``values`` as weights."""
    layout = (values, index, np.arange(len(index) + 1, dtype=np.int32))
    return scipy.sparse.csc_array(layout, shape=(side, len(index)))


def _projected(
    values: Array, factors: Sequence[Array], indices: Sequence[Array], mode: int
) -> Array:
    """Return the dense tensor that is the list with one mode multiplied by its factor."""
    sides = [len(u) for k, u in enumerate(factors) if k != mode]
    places = (_fibre_numbers(factors, indices, mode), indices[mode])
    matrix = scipy.sparse.coo_array((values, places), (math.prod(sides), len(factors[mode])))
    return (matrix @ factors[mode]).reshape(*sides, -1)


def _contract_by_fibres(
    values: Array, factors: Sequence[Array], indices: Sequence[Array]
) -> list[Array]:
    """Contract two projections: one serves all modes but its own, and the other serves that."""
    first, second, *_ = _by_shrinkage(factors)
    parts = {}
    for mode, served in ((first, {*range(len(factors))} - {first}), (second, {first})):
        projection = _projected(values, factors, indices, mode)
        others = [k for k in range(len(factors)) if k != mode]
        for kept in served:
            part = projection
            for place, k in enumerate(others):
                part = part if k == kept else mode_product(part, factors[k].T, place)
            parts[kept] = unfold(np.moveaxis(part, -1, mode), kept)
    return [parts[k] for k in range(len(factors))]


def gradient_of_cells(
    core: Array, factors: Sequence[Array], values: Array, indices: Sequence[Array]
) -> list[Array]:
    """Return the gradients in the core and each factor of a weighted sum of a few cells.

    It touches only those cells' rows, where a contraction has a row for every slice.
    """
    rows = [factor.take(index, axis=0) for factor, index in zip(factors, indices, strict=True)]
    parts = []
    for mode, factor in enumerate(factors):
        product = values[:, None]
        for row in rows[:mode] + rows[mode + 1 :]:
            product = (product[:, :, None] * row[:, None]).reshape(len(values), -1)
        if mode == 0:
            parts.append((rows[0].T @ product).reshape(core.shape))
        parts.append(np.zeros(factor.shape))
        np.add.at(parts[-1], indices[mode], product @ unfold(core, mode).T)
    return parts


def contract_entries(
    values: Array, factors: Sequence[Array], indices: Sequence[Array]
) -> list[Array]:
    """Do ``multilinear.contract`` for a tensor that is zero outside ``indices``."""
    if has_few_fibres(factors, len(values)):
        return _contract_by_fibres(values, factors, indices)
    size = math.prod(factor.shape[1] for factor in factors)
    parts = [np.zeros((len(factor), size // factor.shape[1])) for factor in factors]
    for run in _cell_runs(len(values), max(part.shape[1] for part in parts)):
        rows = [f.T.take(i[run], axis=1) for f, i in zip(factors, indices, strict=True)]
        count = rows[0].shape[1]
        for mode, part in enumerate(parts):
            product = values[None, run]
            for row in rows[:mode] + rows[mode + 1 :]:
                product = (product[:, None] * row).reshape(-1, count)
            part += by_slice(np.ones(count), indices[mode][run], len(part)) @ product.T
    return parts
