"""Linear maps from the cells of a tensor, in C order, to a vector of readings."""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..engine.memory import require_memory
from ..engine.stores.coordinate import CoordinateStore
from ..engine.stores.inputs import as_store
from ..engine.stores.store import Store
from ..manifold.cell_lists import contract_entries, entries
from ..manifold.multilinear import Array, Shape, contract, outer
from ..manifold.point import TuckerPoint

_ADJOINT = 1e-4  # The relative gap between <A x, v> and <x, A' v> that single precision can leave.


class Operator(abc.ABC):
    """A matrix ``A`` that acts on a vector of some cells. The other cells have no influence.

    Attributes
    ----------
    matrix : ndarray, sparse array or LinearOperator
        It has one row a reading, and one column for each of those cells.
    shape : tuple of int
        That of the tensor.
    """

    def __init__(self, matrix: Any, shape: Shape) -> None:
        self.matrix, self.shape = matrix, shape

    def forward(self, cells: Array) -> Array:
        """Return the readings as a column."""
        return np.asarray(self.matrix @ cells, dtype=float).reshape(-1, 1)

    def backward(self, values: Array) -> Array:
        """Return ``A' values`` as a vector of cells."""
        return np.asarray(self.matrix.T @ values.ravel(), dtype=float)

    @abc.abstractmethod
    def cells(self, tensor: TuckerPoint | Array) -> Array:
        """Return the vector of cells of a tensor, which may be in Tucker form."""

    @abc.abstractmethod
    def to_dense(self, cells: Array) -> Array:
        """Return the tensor that has a vector of cells, and zeros elsewhere."""

    @abc.abstractmethod
    def contractions(self, cells: Array, factors: Sequence[Array]) -> list[Array]:
        """Return those of that tensor."""

    @abc.abstractmethod
    def slice_sums(self, cells: Array) -> list[Array]:
        """Return its sum over each slice of each mode."""

    @abc.abstractmethod
    def store(self, cells: Array, scales: Sequence[Array]) -> Store:
        """Return it as data, with each slice multiplied by its scale."""


class DenseOperator(Operator):
    """An array or a ``LinearOperator``, which needs every cell."""

    def cells(self, tensor: TuckerPoint | Array) -> Array:
        return np.ravel(tensor.to_dense() if isinstance(tensor, TuckerPoint) else tensor)

    def to_dense(self, cells: Array) -> Array:
        return cells.reshape(self.shape)

    def contractions(self, cells: Array, factors: Sequence[Array]) -> list[Array]:
        return contract(self.to_dense(cells), factors)

    def slice_sums(self, cells: Array) -> list[Array]:
        array, modes = self.to_dense(cells), range(len(self.shape))
        return [array.sum(axis=tuple(j for j in modes if j != k)) for k in modes]

    def store(self, cells: Array, scales: Sequence[Array]) -> Store:
        return as_store(self.to_dense(cells) * outer(scales))


class SparseOperator(Operator):
    """A sparse matrix. It keeps only the columns that have an entry, so the size costs nothing."""

    def __init__(self, matrix: scipy.sparse.csr_array, shape: Shape) -> None:
        numbers, columns = np.unique(matrix.indices, return_inverse=True)
        layout = (matrix.data, columns.astype(matrix.indptr.dtype), matrix.indptr)
        super().__init__(scipy.sparse.csr_array(layout, (matrix.shape[0], len(numbers))), shape)
        self._indices = np.unravel_index(numbers, shape)

    def cells(self, tensor: TuckerPoint | Array) -> Array:
        if isinstance(tensor, TuckerPoint):
            return entries(tensor.core, tensor.factors, self._indices)
        return np.asarray(tensor)[self._indices]

    def to_dense(self, cells: Array) -> Array:
        require_memory(self.shape, "A dense gradient", "Use minimize, or loss.problem(manifold).")
        array = np.zeros(self.shape)
        array[self._indices] = cells
        return array

    def contractions(self, cells: Array, factors: Sequence[Array]) -> list[Array]:
        return contract_entries(cells, factors, self._indices)

    def slice_sums(self, cells: Array) -> list[Array]:
        pairs = zip(self._indices, self.shape, strict=True)
        return [np.bincount(index, cells, side) for index, side in pairs]

    def store(self, cells: Array, scales: Sequence[Array]) -> Store:
        for index, own in zip(self._indices, scales, strict=True):
            cells = cells * own[index]
        return CoordinateStore(self.shape, self._indices, cells)


def as_operator(matrix: Any, shape: Shape) -> Operator:
    """Return a checked operator on tensors of a shape."""
    is_implicit = isinstance(matrix, scipy.sparse.linalg.LinearOperator)
    if not (is_implicit or scipy.sparse.issparse(matrix)):
        matrix = np.asarray(matrix)
    if np.dtype(matrix.dtype).kind == "c":
        raise ValueError(
            "The operator is complex. Stack the real and the imaginary parts of its rows, and "
            "those of the readings."
        )
    if np.dtype(matrix.dtype).kind not in "biuf":
        raise ValueError(
            "The operator must be an array of numbers, a SciPy sparse matrix or a LinearOperator. "
            "Wrap a function and its transpose in scipy.sparse.linalg.LinearOperator."
        )
    size = math.prod(shape)
    if len(matrix.shape) != 2 or matrix.shape[1] != size:
        mend = "Transpose it." if matrix.shape[:1] == (size,) else "Reshape it, or correct shape."
        raise ValueError(
            f"The operator has shape {matrix.shape}, but needs one row a reading and {size} "
            f"columns, one for each cell of a tensor of shape {shape} in C order. {mend}"
        )
    if is_implicit:
        return _with_its_adjoint(DenseOperator(matrix, shape))
    if scipy.sparse.issparse(matrix):
        matrix = scipy.sparse.csr_array(matrix, dtype=float)
        _require_usable(matrix.data)
        return SparseOperator(matrix, shape)
    _require_usable(matrix)
    return DenseOperator(matrix.astype(float, copy=False), shape)


def _require_usable(values: Array) -> None:
    if not np.isfinite(values).all():
        raise ValueError("The operator has NaN or infinite entries. Mend them, or drop their rows.")
    if not values.any():
        raise ValueError("The operator is zero, so the readings say nothing of the tensor.")


def _with_its_adjoint(operator: Operator) -> Operator:
    """Refuse a ``LinearOperator`` whose ``rmatvec`` is missing, or is not its transpose."""
    rows, columns = operator.matrix.shape
    cells = np.random.default_rng(0).standard_normal(columns)
    readings = operator.forward(cells).ravel()
    _require_usable(readings)
    # Values that follow the readings keep the two products far from zero.
    values = readings + readings.std() * np.random.default_rng(1).standard_normal(rows) / 2
    try:
        back = operator.backward(values)
    except NotImplementedError:
        raise ValueError(
            "The LinearOperator has no transpose, which the gradient needs. Give it rmatvec."
        ) from None
    if not math.isclose(readings @ values, cells @ back, rel_tol=_ADJOINT):
        raise ValueError(
            f"The LinearOperator's rmatvec is not the transpose of its matvec: <A x, v> is "
            f"{readings @ values:.6g}, and <x, A' v> is {cells @ back:.6g}. Correct rmatvec."
        )
    return operator
