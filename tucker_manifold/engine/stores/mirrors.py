"""Data that is symmetric in tied modes, as an undirected network is.

A cell's *mirrors* are the cells that a reordering of its tied indices gives. They are one
observation, so a fit keeps one of them. It is chosen at random, so that all slices stay about
equally well observed, as they would not in a triangle.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...data.observations import cell_numbers
from ...manifold.multilinear import Array, Shape
from ...manifold.tangent import core_of
from ...manifold.tied import TiedModes
from .blocks import Block, CellBlock
from .coordinate import CoordinateStore
from .mapped import MappedStore
from .store import Store
from .tables import Totals

_ROUNDING = 1e-10
_SEED = 2**30  # Not that of any other choice of cells.


def _columns(block: Block) -> list[Array | float]:
    """Return all that an observation consists of, with 0 at hidden cells."""
    seen, weights = block.seen(), 1.0 if block.weights is None else block.weights
    fields = (
        weights,
        block.y,
        0.0 if block.offset is None else block.offset,
        *block.inputs.values(),
    )
    return [seen * field for field in fields]


def _is_symmetric(store: Store, group: Shape) -> bool:
    """Tell it in one pass: a random projection of an asymmetric tensor is asymmetric too."""
    seeds = [group[0] if k in group else k for k in range(len(store.shape))]
    factors = [
        np.random.default_rng(seed).standard_normal((side, len(group) if k in group else 1))
        for k, (side, seed) in enumerate(zip(store.shape, seeds, strict=True))
    ]

    def visit(block: Block, totals: Totals) -> None:
        # The non-zeros of a sparse array may list a zero on one side alone.
        columns = _columns(block) if store.support is store else [block.y]
        totals.add("squares", np.array([np.vdot(values, values) for values in columns]))
        for j, values in enumerate(columns):
            block.contract(np.asarray(values), factors, totals, f"column {j}")

    totals, tied = store.support.map_reduce(visit), TiedModes((group,), (group,))
    cores = [core_of(factors, [totals[f"column {j}", 0]]) for j in range(len(totals["squares"]))]
    asymmetries = [np.abs(core - tied.symmetrised(core)).max() for core in cores]
    return bool(np.all(asymmetries <= _ROUNDING * np.sqrt(totals["squares"])))


def sorted_indices(indices: Sequence[Array], groups: Sequence[Shape]) -> list[Array]:
    """Return for each cell the mirror whose indices increase within each group."""
    ordered = list(indices)
    for group in groups:
        for k, index in zip(group, np.sort([indices[k] for k in group], axis=0), strict=True):
            ordered[k] = index
    return ordered


def _agrees(cells: CellBlock, group: Shape) -> bool:
    """Tell whether cells agree with their observed mirrors, or are one triangle of the tensor."""
    numbers = cell_numbers(sorted_indices(cells.indices, [group]), cells.shape)
    _, first, inverse = np.unique(numbers, return_index=True, return_inverse=True)
    if len(first) == len(numbers):
        steps = np.diff([cells.indices[k] for k in group], axis=0)
        return bool((steps >= 0).all() or (steps <= 0).all())
    columns = map(np.asarray, _columns(cells))
    return all(np.allclose(own, own[first][inverse], rtol=_ROUNDING, atol=0) for own in columns)


def with_symmetry(store: Store, tied: TiedModes) -> TiedModes:
    """Return the tied modes, with the groups marked in which the observed data is symmetric."""

    def symmetric(group: Shape) -> bool:
        incomplete = store.summary.count < store.size
        return _is_symmetric(store, group) or (incomplete and _agrees(store.listed, group))

    return replace(tied, symmetric=tuple(filter(symmetric, tied.groups)))


def _orders(block: Block, group: Shape) -> list[tuple[Shape, Array]]:
    """Return each order of a group's modes, and which cells have drawn it. Mirrors draw alike."""
    drawn = (block.codes(_SEED + group[0]) >> np.uint32(8)) % math.factorial(len(group))
    return [(order, drawn == j) for j, order in enumerate(itertools.permutations(group))]


def _is_chosen(block: Block, group: Shape) -> Array:
    """Tell which cells have indices that increase in the order which they have drawn."""
    grid, chosen = block.grid, np.zeros(block.y.shape, dtype=bool)
    for order, drew in _orders(block, group):
        rising = (grid[j] <= grid[k] for j, k in itertools.pairwise(order))
        chosen |= functools.reduce(np.logical_and, rising, drew)
    return chosen


def _listed_once(store: Store, groups: Sequence[Shape]) -> Store:
    """List one mirror of each observation, whether or not it was that one which was observed."""
    cells = store.listed
    ordered = sorted_indices(cells.indices, groups)
    first = np.unique(cell_numbers(ordered, store.shape), return_index=True)[1]
    cells = CellBlock.from_columns(store.shape, cells.columns(first), cells.inputs)
    indices = [index[first] for index in ordered]
    for group in groups:
        increasing = [indices[k].copy() for k in group]
        for order, drew in _orders(cells, group):
            for k, index in zip(order, increasing, strict=True):
                indices[k][drew] = index[drew]
    weights, offset = cells.weights if store.weighted else None, store.layout.offset
    offset = None if offset is None else cells.offset
    return CoordinateStore(
        store.shape, indices, cells.y, weights, offset, cells.inputs, layout=store.layout
    )


def counted_once(store: Store, tied: TiedModes) -> Store:
    """Return the store with one mirror of each observation."""
    groups = tied.symmetric
    if not groups:
        return store
    if all(_is_symmetric(store, group) for group in groups) and store.visited == store.size:
        return MappedStore(store, lambda b: b.only(math.prod(_is_chosen(b, g) for g in groups)))
    return _listed_once(store, groups) if len(store.listed.y) == store.summary.count else store


def without_self_loops(store: Store, tied: TiedModes) -> Store:
    """Hide the cells in which two tied modes have the same index."""
    pairs = [pair for group in tied.groups for pair in itertools.combinations(group, 2)]
    return MappedStore(store, lambda b: b.only(math.prod(b.grid[j] != b.grid[k] for j, k in pairs)))


def all_mirrors(
    indices: Sequence[Array], shape: Shape, groups: Sequence[Shape]
) -> tuple[list[Array], Array]:
    """Return the distinct mirrors of some cells, and for each the place of its original."""
    cells, origins = np.array(indices), np.arange(len(indices[0]))
    for group in groups:
        copies = []
        for order in itertools.permutations(group):
            moved = cells.copy()
            copies.append(moved)
            moved[list(group)] = cells[list(order)]
        cells, origins = np.hstack(copies), np.tile(origins, len(copies))
    distinct = np.unique(cell_numbers(list(cells), shape), return_index=True)[1]
    return list(cells[:, distinct]), origins[distinct]
