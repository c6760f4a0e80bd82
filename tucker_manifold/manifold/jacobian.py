"""The derivatives of cells with respect to the core and the rows of the factors.

The cell ``(i_1, ..., i_m)`` is ``C x_1 U_1[i_1] ... x_m U_m[i_m]``. It is linear in the core, with
the Kronecker product of those rows as its derivative. It is also linear in each row ``U_k[i_k]``,
with a derivative ``z_k`` that the core and the other rows give. No other row has a part in it.

With a weight ``w`` for each cell, the Gram matrix ``J' W J`` of the Jacobian ``J`` is the
Gauss-Newton matrix of a loss, and the Fisher information of a model.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .cell_lists import by_slice, fibre_rows
from .multilinear import Array, multiply, unfold
from .point import TuckerPoint
from .tied import UNTIED, TiedModes


class Parameters:
    """A point as one vector: the entries of the core, and then each distinct factor, row by row.

    Attributes
    ----------
    size : int
        The length of the vector.
    places : list of slice
        Where each mode's factor lies in it. Tied modes have the same place.
    """

    def __init__(self, point: TuckerPoint, tied: TiedModes = UNTIED) -> None:
        self.point, self.tied, self.size = point, tied, point.core.size
        self.groups = tied.partition(len(point.shape))
        self.places = [slice(0)] * len(point.shape)
        for group in self.groups:
            place = slice(self.size, self.size + point.factors[group[0]].size)
            self.size = place.stop
            for k in group:
                self.places[k] = place

    def vector(self, gradient: Sequence[Array]) -> Array:
        """Return a gradient in the core and each mode's factor as one in the parameters."""
        vector = np.zeros(self.size)
        vector[: gradient[0].size] = self.tied.symmetrised(gradient[0]).ravel()
        for place, part in zip(self.places, gradient[1:], strict=True):
            vector[place] += part.ravel()
        return vector

    def jacobian(self, indices: Sequence[Array]) -> Jacobian:
        """Return the derivatives of the cells at ``indices``, which hold one array a mode."""
        core, factors = self.point.core, self.point.factors
        by_core: Array = np.ones(len(indices[0]))
        for factor, index in zip(factors, indices, strict=True):
            by_core = by_core[..., None, :] * factor.T.take(index, axis=1)
        by_core = self.tied.symmetrised(by_core).reshape(core.size, -1).T
        by_rows = [fibre_rows(core, factors, indices, k) for k in range(core.ndim)]
        return Jacobian(self, indices, by_core, by_rows)


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The matrix ``J``, with a row for each listed cell and a column for each parameter.

    Attributes
    ----------
    by_core : ndarray
        The columns of the core, which are dense.
    by_rows : sequence of ndarray
        For each mode, every cell's ``z_k``.
    """

    parameters: Parameters
    indices: Sequence[Array]
    by_core: Array
    by_rows: Sequence[Array]

    @cached_property
    def _by_factors(self) -> scipy.sparse.csr_array:
        """The columns of the factors, which are sparse."""
        (count, core_size), rank = self.by_core.shape, self.parameters.point.rank
        columns = []
        for place, index, r in zip(self.parameters.places, self.indices, rank, strict=True):
            first = place.start - core_size + r * index.astype(np.int64)
            columns.append(first[:, None] + np.arange(r))
        ends = np.arange(count + 1) * sum(rank)
        layout = (np.hstack(self.by_rows).ravel(), np.hstack(columns).ravel(), ends)
        return scipy.sparse.csr_array(layout, shape=(count, self.parameters.size - core_size))

    @cached_property
    def _by_factors_transposed(self) -> scipy.sparse.csc_array:
        return self._by_factors.T

    def in_coordinates(self, matrices: Sequence[Array]) -> Jacobian:
        """Return the derivatives in ``y``, where a row of mode ``k`` is ``matrices[k] @ y``."""
        pairs = zip(self.by_rows, matrices, strict=True)
        return replace(self, by_rows=[z @ matrix for z, matrix in pairs])

    def to_dense(self) -> Array:
        """Return ``J`` as an array."""
        return np.hstack([self.by_core, self._by_factors.toarray()])

    def times(self, changes: Array) -> Array:
        """Return ``J changes``, for a vector or a matrix of changes in the parameters."""
        core_size = self.by_core.shape[1]
        return self.by_core @ changes[:core_size] + self._by_factors @ changes[core_size:]

    def transposed_times(self, values: Array) -> Array:
        """Return ``J' values``, for a vector or a matrix with a row for each cell."""
        return np.concatenate([self.by_core.T @ values, self._by_factors_transposed @ values])

    def gram(self, root: Any) -> Any:
        """Return ``J' W J`` as a sparse matrix, given a sparse ``root`` with ``W = root' root``.

        ``W`` is diagonal for independent cells, and has a block for each fibre of dependent ones.
        """
        dense, sparse = root @ self.by_core, scipy.sparse.csr_array(root @ self._by_factors)
        across = sparse.T @ dense
        return scipy.sparse.block_array([[dense.T @ dense, across.T], [across, sparse.T @ sparse]])

    def gram_blocks(self, weights: Array) -> list[Array]:
        """Return the diagonal blocks of ``J' W J``, given a weight of 0 or more for each cell.

        The first stack holds the core's block. Each distinct factor then has a stack of one a row.
        """
        weighted = self.by_core * np.sqrt(weights)[:, None]
        stacks = [(weighted.T @ weighted)[None]]
        for group in self.parameters.groups:
            stacks.append(np.sum([self._row_blocks(weights, k, group) for k in group], axis=0))
        return stacks

    def _row_blocks(self, weights: Array, mode: int, group: Sequence[int]) -> Array:
        """Return one mode's share. A cell that has one row in several tied modes is shared out."""
        index, vectors, repeats = self.indices[mode], self.by_rows[mode], 1
        for other in set(group) - {mode}:
            same = self.indices[other] == index
            vectors, repeats = vectors + same[:, None] * self.by_rows[other], repeats + same
        side = self.parameters.point.shape[mode]
        return row_grams(by_slice(weights / repeats, index, side), vectors)


def row_grams(weights: Any, vectors: Array) -> Array:
    """Return ``sum w z z'`` over each slice of a mode, which is its row's block of ``J' W J``.

    ``vectors`` holds the ``z``. ``weights`` is dense or sparse, with a row for each slice and a
    column for each ``z``. So the cells of a fibre, which have the same ``z``, can share a column.
    """
    rank = vectors.shape[1]
    grams = np.empty((weights.shape[0], rank, rank))
    for j in range(rank):
        grams[:, j, j:] = grams[:, j:, j] = weights @ (vectors[:, j:] * vectors[:, j, None])
    return grams


def separable_row_gram(core: Array, grams: Sequence[Array], mode: int) -> Array:
    """Return ``sum w z z'`` over a whole slice, where ``w`` is a product of one weight a mode.

    ``grams`` holds each ``U_j' diag(w_j) U_j``. The slice's own weight is taken as 1.
    """
    return unfold(multiply(core, grams, skip=mode), mode) @ unfold(core, mode).T
