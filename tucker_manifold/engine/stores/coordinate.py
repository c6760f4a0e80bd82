"""Data given as a list of observed cells."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ...data.observations import cell_numbers
from ...manifold.multilinear import Array, Shape
from ...manifold.subspace import gram_vectors, krylov_vectors
from ..threads import share_out
from .blocks import Block, CellBlock
from .dense import fold
from .layout import Layout
from .store import CellFunction, Split, Store, Visitor
from .tables import Totals, merge

_MOST_PAIRS = 2**21  # That are listed, at 12 bytes each.
_PAIRS_A_CELL = 4  # With more, the product of two sparse matrices is as quick.
_BLOCK_CELLS = 2**16
_LONGEST_GRAM = 600  # Past this, its eigenvectors are found from its products alone.
_KEPT_CELLS = 2**21  # Up to here, the layout of each unfolding is kept.


class Unfolding:
    """A sparse matrix with a row for each slice, and a column for each fibre that has a cell.

    Attributes
    ----------
    pairs : float
        The number of pairs of cells that share a fibre.
    """

    def __init__(self, shape: Shape, indices: Sequence[Array], mode: int) -> None:
        others = [k for k in range(len(shape)) if k != mode]
        fibres = cell_numbers([indices[k] for k in others], [shape[k] for k in others])
        self._side, self._index = shape[mode], indices[mode]
        self._order = np.argsort(fibres).astype(np.min_scalar_type(-len(fibres)))
        changes = np.flatnonzero(np.diff(fibres[self._order])) + 1
        self._ends = np.concatenate([[0], changes, [len(fibres)]])
        lengths = np.diff(self._ends).astype(float)
        self.pairs = float(lengths @ (lengths - 1)) / 2

    def matrix(self, values: Array) -> scipy.sparse.csc_array:
        """Return the matrix that has some values at the cells."""
        layout = (values.take(self._order), self._index.take(self._order), self._ends)
        return scipy.sparse.csc_array(layout, shape=(self._side, len(self._ends) - 1))

    def squares(self, values: Array) -> Array:
        """Return the diagonal of the Gram matrix."""
        return np.bincount(self._index, values**2, self._side)

    @cached_property
    def _listed_pairs(self) -> tuple[Array, Array, Array]:
        """The two cells of each pair, and the pair's flat place in the Gram matrix."""
        order = self._order
        later = np.repeat(self._ends[1:], np.diff(self._ends)) - np.arange(1, len(order) + 1)
        # The pairs of a cell are those with each later cell of its fibre.
        first = np.repeat(np.arange(len(order)), later)
        second = first + 1 + np.arange(len(first)) - np.repeat(later.cumsum() - later, later)
        first, second = order.take(first), order.take(second)
        places = self._index.take(first).astype(np.intp) * self._side + self._index.take(second)
        return first, second, places.astype(np.min_scalar_type(-(self._side**2)))

    def gram(self, values: Array) -> Array:
        """Return the matrix times its transpose."""
        if self.pairs > min(_MOST_PAIRS, _PAIRS_A_CELL * len(values)):
            matrix = self.matrix(values)
            return (matrix @ matrix.T).toarray()
        first, second, places = self._listed_pairs
        half = np.bincount(places, values.take(first) * values.take(second), self._side**2)
        half = half.reshape(self._side, self._side)
        return half + half.T + np.diag(self.squares(values))


class CoordinateStore(Store):
    """Observed cells only, so that time and memory follow their number."""

    def __init__(
        self,
        shape: Shape,
        indices: Sequence[Array],
        y: Array,
        weights: Array | None = None,
        offset: Array | None = None,
        inputs: Mapping[str, Array] | None = None,
        *,
        layout: Layout | None = None,
    ) -> None:
        self.shape, self.layout = shape, layout or Layout()
        self.weighted = weights is not None
        self._indices, self._inputs = list(indices), inputs
        self._columns: tuple[Array | None, ...] = (y, weights, offset)
        self._unfoldings: dict[int, Unfolding] = {}
        if (indices[0][1:] < indices[0][:-1]).any():  # Cells of one slice share most of their work.
            order = np.argsort(indices[0], kind="stable")
            self._indices, *columns, self._inputs = self._take(order)
            self._columns = tuple(columns)
        count = -(-len(y) // _BLOCK_CELLS)
        count += count % 2 * (count > 1)  # So that two threads finish together.
        ends = np.linspace(0, len(y), count + 1).astype(int)
        self._blocks: list[Block] = [
            CellBlock(shape, *self._take(slice(a, b))) for a, b in itertools.pairwise(ends)
        ]

    def _take(self, which: slice | Array) -> tuple[Any, ...]:
        return (
            [index[which] for index in self._indices],
            *(None if column is None else column[which] for column in self._columns),
            {name: column[which] for name, column in (self._inputs or {}).items()},
        )

    def map_reduce(self, visit: Visitor, *, core_size: int = 1) -> Totals:
        return merge(*share_out(lambda run: fold(visit, run), self._blocks))

    @property
    def visited(self) -> int:
        return len(self._indices[0])

    @property
    def largest_core(self) -> int:
        # Listed cells share no work, so each one costs a pass through the core.
        return min(super().largest_core, max(5000, 2 * 10**9 // self.summary.count))

    def _gather(self, function: CellFunction) -> Array:
        totals = self.map_reduce(lambda block, totals: totals.collect("values", (function(block),)))
        return totals.columns("values")[0]

    def split(self, side: Split) -> Store:
        return type(self)(self.shape, *self._take(self._gather(side.picks)), layout=self.layout)

    def leading_vectors(
        self,
        function: CellFunction,
        mode: int,
        count: int,
        *,
        against: Array,
        diagonal_deleted: bool,
    ) -> Array:
        values, side = self._gather(function), self.shape[mode]
        unfolding = self._unfoldings.get(mode) or Unfolding(self.shape, self._indices, mode)
        if self.visited <= _KEPT_CELLS:
            self._unfoldings[mode] = unfolding
        # The Gram matrix is formed if that is quick, and if it is no larger than its two factors.
        formed = unfolding.pairs <= 250 * len(values)
        formed = formed and side**2 <= max(_LONGEST_GRAM**2, 2 * len(values))
        matrix = unfolding.gram(values) if formed else unfolding.matrix(values)
        if formed and side <= _LONGEST_GRAM:
            return gram_vectors(matrix, count, against, diagonal_deleted)
        diagonal = unfolding.squares(values)[:, None] if diagonal_deleted else 0.0

        def apply(basis: Array) -> Array:
            product = matrix @ (basis if formed else matrix.T @ basis)
            return product - diagonal * basis

        return krylov_vectors(apply, count, against)
