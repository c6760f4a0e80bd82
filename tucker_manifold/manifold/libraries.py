"""The array libraries in which the arithmetic of Tucker tensors runs.

NumPy, autograd, PyTorch and JAX all have ``+``, ``*``, ``@``, ``reshape`` and indexing. The few
operations in which they differ are here. PyTorch and JAX are never imported: whoever holds one of
their arrays has done that.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import autograd.numpy as anp
import numpy as np
import scipy.sparse
from autograd.extend import defvjp, primitive
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import getval

from .cell_lists import cell_indices
from .multilinear import Array, Shape, multiply, orthogonalised


def _is_instance(array: Any, module: str, name: str) -> bool:
    return isinstance(array, getattr(sys.modules.get(module), name, ()))


def is_torch(array: Any) -> bool:
    """Tell whether an array is a PyTorch tensor."""
    return _is_instance(array, "torch", "Tensor")


def is_traced(array: Any) -> bool:
    """Tell whether a library is recording the operations on an array, to differentiate them."""
    if is_torch(array):
        return bool(array.requires_grad)
    return isinstance(array, ArrayBox) or _is_instance(array, "jax.core", "Tracer")


def refuse_complex(array: Any, name: str) -> None:
    """Refuse complex numbers, whose imaginary parts a conversion would drop."""
    kind = getattr(array, "dtype", type(array))
    if kind is complex or getattr(kind, "kind", "") == "c" or getattr(kind, "is_complex", False):
        raise ValueError(
            f"{name} holds complex numbers, but the manifold is real. Give the real and imaginary "
            "parts a mode of their own, as in np.stack([z.real, z.imag], axis=-1)."
        )


def detached(array: Any, name: str) -> Array:
    """Return the values of any library's array, as real numbers in NumPy's double precision."""
    if type(array) is np.ndarray and array.dtype == float:
        return array
    if is_torch(array):
        refuse_complex(array, name)
        return array.detach().to_dense().cpu().double().numpy()
    array = np.asarray(array)
    refuse_complex(array, name)
    return array.astype(float, copy=False)


class ArrayLibrary:
    """NumPy, where nothing is differentiated, and so every result gets orthonormal factors."""

    def convert(self, array: Any) -> Any:
        """Return a constant, or an array of this library, as an array of this library."""
        return detached(array, "The operand")

    def side_by_side(self, matrices: Sequence[Any]) -> Any:
        """Return one matrix with the columns of all."""
        return np.hstack(matrices)

    def multiply(self, core: Any, matrices: Sequence[Any]) -> Any:
        """Apply one matrix to each mode."""
        return multiply(core, matrices)

    def sparse_product(self, matrix: Any, factor: Any) -> Any:
        """Return a SciPy sparse matrix times a factor."""
        return matrix @ factor

    def span(self, matrix: Any) -> tuple[Any, Any]:
        """Return a factor with no more columns than rows, and the matrix's coordinates in it."""
        return orthogonalised(matrix)


class Autograd(ArrayLibrary):
    """A library that differentiates, and the base of the others.

    A QR decomposition has no derivative where columns depend on each other, as in ``x + x``.
    So factors are left as they come, and results are polynomials in the operands.
    """

    functions: Any = anp

    def convert(self, array: Any) -> Any:
        return array if is_traced(array) else super().convert(array)

    def side_by_side(self, matrices: Sequence[Any]) -> Any:
        return self.functions.concatenate(list(matrices), axis=1)

    def multiply(self, core: Any, matrices: Sequence[Any]) -> Any:
        # Each product uses up the first axis and appends a new one.
        for matrix in matrices:
            core = core.reshape((matrix.shape[1], -1)).T @ matrix.T
        return core.reshape(tuple(matrix.shape[0] for matrix in matrices))

    def sparse_product(self, matrix: Any, factor: Any) -> Any:
        return _sparse_product(matrix, factor)

    def span(self, matrix: Any) -> tuple[Any, Any]:
        side, columns = matrix.shape
        if columns >= side:
            return self.convert(np.eye(side)), matrix
        return matrix, self.convert(np.eye(columns))

    def constant(self, array: Any) -> Any:
        """Return the same values, with no derivative."""
        return getval(array)

    def least_normal(self) -> float:
        """Return the least positive number that has full precision."""
        return float(np.finfo(float).tiny)

    def cells(self, indices: Any, shape: Shape) -> tuple[list[Any], Shape]:
        """Return indices as one flat array a mode, and the shape that they broadcast to."""
        return cell_indices(indices, shape)


class PyTorch(Autograd):
    """PyTorch, in the precision and on the device of a given tensor."""

    def __init__(self, like: Any) -> None:
        self.functions = sys.modules["torch"]
        self.dtype, self.device = like.dtype, like.device

    def convert(self, array: Any) -> Any:
        if not isinstance(array, self.functions.Tensor):
            array = np.require(array, requirements=["C", "W"])
        return self.functions.as_tensor(array, dtype=self.dtype, device=self.device)

    def sparse_product(self, matrix: Any, factor: Any) -> Any:
        rows, terms = _terms(self, matrix, factor)
        rows = self.functions.as_tensor(rows, device=self.device)
        return factor.new_zeros((matrix.shape[0], factor.shape[1])).index_add(0, rows, terms)

    def constant(self, array: Any) -> Any:
        return array.detach()

    def least_normal(self) -> float:
        return float(self.functions.finfo(self.dtype).tiny)


class Jax(Autograd):
    """JAX, in the precision of a given array."""

    def __init__(self, like: Any) -> None:
        self.functions, self.dtype = sys.modules["jax.numpy"], like.dtype

    def convert(self, array: Any) -> Any:
        return self.functions.asarray(array, dtype=self.dtype)

    def sparse_product(self, matrix: Any, factor: Any) -> Any:
        rows, terms = _terms(self, matrix, factor)
        return sys.modules["jax"].ops.segment_sum(terms, rows, matrix.shape[0])

    def constant(self, array: Any) -> Any:
        return sys.modules["jax"].lax.stop_gradient(array)

    def least_normal(self) -> float:
        return float(self.functions.finfo(self.dtype).tiny)

    def cells(self, indices: Any, shape: Shape) -> tuple[list[Any], Shape]:
        if len(indices) != len(shape) or not any(map(is_traced, indices)):
            return super().cells(indices, shape)
        arrays = self.functions.broadcast_arrays(*indices)  # Under jit their values are unknown.
        return [array.ravel() for array in arrays], arrays[0].shape


NUMPY, AUTOGRAD = ArrayLibrary(), Autograd()


def tracing_library(arrays: Sequence[Any]) -> Autograd:
    """Return the library that differentiates some arrays, among which may be NumPy constants."""
    for array in sorted(arrays, key=is_traced, reverse=True):
        if isinstance(array, ArrayBox):
            break
        if is_torch(array):
            return PyTorch(array)
        if _is_instance(array, "jax", "Array"):
            return Jax(array)
    return AUTOGRAD


def _terms(library: Autograd, matrix: Any, factor: Any) -> tuple[Array, Any]:
    """Return the row of each non-zero of a sparse matrix, and what it adds to the product."""
    cells = scipy.sparse.coo_array(matrix)
    rows, columns = (index.astype(np.intp) for index in cells.coords)
    return rows, library.convert(cells.data[:, None]) * factor[columns]


@primitive
def _sparse_product(matrix: Any, factor: Any) -> Any:
    return matrix @ factor


defvjp(_sparse_product, None, lambda _, matrix, factor: lambda g: _sparse_product(matrix.T, g))


def _times(box: Any, other: Any) -> Any:
    if getattr(other, "__array_ufunc__", True) is None:
        return NotImplemented
    return anp.multiply(box, other)


# NumPy, PyTorch and JAX let the right side of ``number * point`` do the work. Autograd raises
# a TypeError instead, so it is given NumPy's rule. Products that worked before are unchanged.
ArrayBox.__mul__ = _times
