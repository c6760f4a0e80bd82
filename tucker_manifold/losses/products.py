"""A point laid out for the compiled pass over one block, and the way back to its gradient."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..engine.kernels.policy import compiler_works
from ..engine.stores.blocks import Block, CellBlock
from ..engine.stores.tables import Totals
from ..manifold.cell_lists import has_few_fibres
from ..manifold.multilinear import Array, mode_product, multiply, unfold
from ..manifold.point import TuckerPoint

_MOST_JOINED = 2**23  # Entries of a work array.
_SHORTEST_RUN = 12  # Cells of a fibre or of a slice, below which a loop cannot vectorise.
HIGHEST_FUSED = 16  # From this rank on, BLAS is quicker along a fibre.
_HIGHEST_IN_RUNS = 144  # Products a listed cell, past which a table of fibres is quicker.


def _add(totals: Totals, block: Block, point: TuckerPoint, parts: list[Array]) -> None:
    """Add a block's gradient in the core and in its own rows of each factor."""
    totals.add("core", parts[0].reshape(point.rank))
    for k, part in enumerate(parts[1:]):
        totals.table(("factor", k), point.factors[k].shape)[block.rows[k]] += part


class FibreProduct:
    """A box as ``left @ right``: one row of ``left`` for each fibre of the last mode."""

    def __init__(self, block: Block, point: TuckerPoint) -> None:
        self._block, self._point, self._factors = block, point, block.restrict(point.factors)
        left = multiply(point.core, self._factors, skip=point.core.ndim - 1)
        self.left, self.right = left.reshape(-1, point.rank[-1]), self._factors[-1].T

    @staticmethod
    def suit(block: Block, point: TuckerPoint) -> bool:
        """Tell whether a block is best rebuilt and contracted fibre by fibre."""
        long = block.y.shape[-1] >= _SHORTEST_RUN and not isinstance(block, CellBlock)
        return long and point.rank[-1] <= HIGHEST_FUSED

    def add_gradient(self, by_left: Array, by_right: Array, totals: Totals) -> None:
        """Add the gradient, given those in ``left`` and in ``right``."""
        core, factors = self._point.core, self._factors[:-1]
        reduced = by_left.reshape(*self._block.y.shape[:-1], -1)
        transposed, parts = [*(u.T for u in factors), np.eye(core.shape[-1])], []
        for k in range(len(factors)):
            contraction = unfold(multiply(reduced, transposed, skip=k), k)
            if k == 0:
                parts.append(factors[0].T @ contraction)
            parts.append(contraction @ unfold(core, k).T)
        _add(totals, self._block, self._point, [*parts, by_right.T])


class Layers:
    """A box built one mode at a time. The way back reuses each partial product."""

    values: Array  # As last rebuilt.

    def __init__(self, block: Block, point: TuckerPoint) -> None:
        self._block, self._point, self._factors = block, point, block.restrict(point.factors)
        growth = [len(u) / u.shape[1] for u in self._factors]
        self._order = sorted(range(len(growth)), key=growth.__getitem__)
        self._layers: list[Array] = []

    def rebuild(self) -> Array:
        """Return the point's values at the cells."""
        tensor, self._layers = self._point.core, []
        for k in self._order:
            self._layers.append(tensor)
            tensor = mode_product(tensor, self._factors[k], k)
        self.values = tensor
        return tensor

    def add_gradient(self, values: Array, totals: Totals) -> None:
        """Add the gradient of the inner product of the rebuilt point with ``values``."""
        parts = {}
        for k, layer in zip(self._order[::-1], self._layers[::-1], strict=True):
            parts[k] = unfold(values, k) @ unfold(layer, k).T
            values = mode_product(values, self._factors[k].T, k)
        _add(totals, self._block, self._point, [values, *(parts[k] for k in sorted(parts))])


def _is_joinable(block: Block, ranks: Sequence[int]) -> bool:
    """Tell whether a block is a list for which modes of these ranks can count as one."""
    small = len(ranks) == 1 or block.y.size * math.prod(ranks) <= _MOST_JOINED
    return isinstance(block, CellBlock) and len(ranks) > 0 and small


def _two_sides(factors: Sequence[Array], index: Sequence[Array]) -> tuple[Any, Any]:
    """Return two factors and their indices, with all modes but the last joined in the first."""
    first, places = factors[0], index[0]
    if len(index) > 2:
        first, places = np.ones((len(places), 1)), np.arange(len(places), dtype=np.int32)
        for u, i in zip(factors[:-1], index[:-1], strict=True):
            first = (first[:, :, None] * u[i][:, None]).reshape(len(places), -1)
    return (first, factors[-1]), (places, index[-1])


def _sorted(index: Array, side: int) -> tuple[Array, Array]:
    """Return the order that sorts cells by slice, and where each slice's run then ends."""
    order = np.argsort(index.astype(np.min_scalar_type(side)), kind="stable")
    ends = np.append(0, np.bincount(index, minlength=side).cumsum())
    return order.astype(np.min_scalar_type(len(index))), ends


def compiled_contraction(
    block: Block, values: Array, factors: Sequence[Array], totals: Totals
) -> None:
    """Do ``block.contract``, with a list's cells sorted by each mode in turn."""
    own, ranks = block.restrict(factors), sorted(u.shape[1] for u in factors)
    listed = isinstance(block, CellBlock) and _is_joinable(block, ranks[2:])
    if not listed or has_few_fibres(own, block.y.size) or not compiler_works():
        return block.contract(values, factors, totals)
    from ..engine.kernels.lists import slice_products

    assert isinstance(block, CellBlock)
    for k, index in enumerate(block.local):
        others = [j for j in range(len(own)) if j != k]
        order, ends = block.remember(("sorted", k), index, partial(_sorted, index, len(own[k])))
        sides = _two_sides([own[j] for j in others], [block.local[j].take(order) for j in others])
        sums = slice_products(ends, *sides, values.take(order)).reshape(len(own[k]), -1)
        totals.table(("contraction", k), (block.shape[k], sums.shape[1]))[block.rows[k]] += sums


class Runs:
    """A list of cells in runs of one slice each. The middle modes count as one."""

    def __init__(self, block: CellBlock, point: TuckerPoint) -> None:
        self._block, self._point = block, point
        self._factors, index = block.restrict(point.factors), block.local
        self._first = self._factors[0][index[0][block.runs[:-1]]]
        matrices = self._first @ unfold(point.core, 0)
        self._arguments = (
            matrices.reshape(len(matrices), -1, point.rank[-1]),
            block.runs,
            *_two_sides(self._factors[1:], index[1:]),
        )

    @staticmethod
    def suit(block: Block, point: TuckerPoint) -> bool:
        """Tell whether a block is a list whose slices have many cells side by side."""
        listed = _is_joinable(block, point.rank[1:-1])
        if math.prod(point.rank[1:]) > _HIGHEST_IN_RUNS:
            listed = listed and not has_few_fibres(block.restrict(point.factors), block.y.size)
        return listed and len(block.y) >= _SHORTEST_RUN * (len(block.runs) - 1)  # type: ignore[attr-defined]

    def rebuild(self) -> Array:
        """Return the point's values at the cells."""
        from ..engine.kernels.lists import list_pass

        return list_pass(*self._arguments)

    def add_gradient(self, values: Array, totals: Totals) -> None:
        """Add the gradient of the inner product of the point with ``values``."""
        from ..engine.kernels.lists import list_pass

        block, core = self._block, self._point.core
        by_slice, middle, last = list_pass(*self._arguments, values)
        by_slice, first = by_slice.reshape(len(by_slice), -1), np.zeros(self._factors[0].shape)
        np.add.at(first, block.local[0][block.runs[:-1]], by_slice @ unfold(core, 0).T)
        middles = [middle] if core.ndim == 3 else self._apart(middle)
        _add(totals, block, self._point, [self._first.T @ by_slice, first, *middles, last])

    def _apart(self, joint: Array) -> list[Array]:
        """Return the gradient in each middle factor, from that in their rows' products."""
        index, factors = self._block.local[1:-1], self._factors[1:-1]
        joint, parts = joint.reshape(-1, *self._point.rank[1:-1]), []
        for k, u in enumerate(factors):
            rows = [x for j, i in enumerate(index) if j != k for x in (factors[j][i], [0, j + 1])]
            own = np.einsum(joint, list(range(joint.ndim)), *rows, [0, k + 1])
            parts.append(np.transpose([np.bincount(index[k], x, len(u)) for x in own.T]))
        return parts
