"""Data given as a list of observed cells."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ..geometry.multilinear import Array, Shape
from ..geometry.tangent import off_span
from .blocks import Block, CellBlock
from .dense import fold
from .layout import Layout
from .observations import cell_numbers
from .store import CellFunction, Split, Store, Visitor, gram_vectors
from .threads import share_out
from .totals import Totals, merge

_BLOCK_CELLS = 2**16
_LONGEST_GRAM = 600  # Past this, its eigenvectors cost more than the power steps.
_POWER_STEPS = 30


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
        return CoordinateStore(
            self.shape, *self._take(self._gather(side.picks)), layout=self.layout
        )

    def leading_vectors(
        self,
        function: CellFunction,
        mode: int,
        count: int,
        *,
        against: Array,
        diagonal_deleted: bool,
    ) -> Array:
        values, rows, side = self._gather(function), self._indices[mode], self.shape[mode]
        others = [k for k in range(len(self.shape)) if k != mode]
        fibres = cell_numbers([self._indices[k] for k in others], [self.shape[k] for k in others])
        columns = np.unique(fibres, return_inverse=True)[1]
        if diagonal_deleted:  # A fibre with one cell adds to the diagonal alone.
            shared = np.bincount(columns)[columns] > 1
            values, rows, columns = values[shared], rows[shared], columns[shared]
        width = int(columns.max(initial=0)) + 1
        matrix = scipy.sparse.csc_array((values, (rows, columns)), shape=(side, width))
        diagonal = np.bincount(rows, values**2, side)[:, None] if diagonal_deleted else 0.0
        pairs = (np.diff(matrix.indptr).astype(float) ** 2).sum()
        gram = None  # Formed if it is quick to form, and no larger than the two factors.
        if pairs <= 500 * len(values) and side**2 <= max(_LONGEST_GRAM**2, 2 * len(values)):
            gram = (matrix @ matrix.T).toarray()
            if side <= _LONGEST_GRAM:
                return gram_vectors(gram, count, against, diagonal_deleted)

        def apply(basis: Array) -> Array:
            product = matrix @ (matrix.T @ basis) if gram is None else gram @ basis
            return off_span(against, product - diagonal * basis)

        # Subspace iteration: unlike Lanczos it cannot fail on a degenerate matrix.
        basis = np.random.default_rng(side).standard_normal((side, min(side, 2 * count + 6)))
        for _ in range(_POWER_STEPS):
            basis = np.linalg.qr(apply(off_span(against, basis)))[0]
        vectors = np.linalg.eigh(basis.T @ apply(off_span(against, basis)))[1]
        return basis @ vectors[:, ::-1][:, :count]
