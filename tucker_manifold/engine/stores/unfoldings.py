"""The unfolding of a list of cells along one mode, laid out once for any values at those cells."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse

from ...data.observations import cell_numbers
from ...manifold.multilinear import Array, Shape

_MOST_PAIRS = 2**21  # That are listed, at 12 bytes each.
_PAIRS_A_CELL = 4  # With more, the product of two sparse matrices is as quick.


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
