"""Multilinear algebra on plain arrays: unfoldings, mode products, contractions.

Unfoldings follow TensorLy: row ``i`` of the mode-``k`` unfolding is slice ``i``
of that mode in C order.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ..engine.threads import idle_threads, share_out

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]

# A Gram matrix squares the condition number. Past this ratio of eigenvalues it
# would cost digits, and the slower QR route is taken.
_GRAM_RANGE = 1e-7
_TALL, _WELL_CONDITIONED = 1000, 10.0  # Rows and a condition number, for a QR by Cholesky.
_WORTH_A_THREAD = 4 * 10**6  # Multiplications.
_SIMD = (np.show_config("dicts") or {}).get("SIMD Extensions", {}).get("found", ())
# Multiplications, up to which OpenBLAS does not repack its operands. That takes AVX-512.
_UNPACKED = 10**6 if {"AVX512_SKX", "X86_V4"} & set(_SIMD) else 0


def unfold(tensor: Array, mode: int) -> Array:
    """Return the matrix whose rows are the slices of ``mode``."""
    others = [k for k in range(tensor.ndim) if k != mode]
    return tensor.transpose(mode, *others).reshape(tensor.shape[mode], -1)


def fold(matrix: Array, mode: int, shape: Shape) -> Array:
    """Invert :func:`unfold`."""
    stacked = matrix.reshape(shape[mode], *shape[:mode], *shape[mode + 1 :])
    return stacked.transpose(*range(1, mode + 1), 0, *range(mode + 1, len(shape)))


def outer(vectors: Sequence[Array]) -> Array:
    """Return the outer product of one vector a mode."""
    return functools.reduce(np.multiply.outer, vectors)


def mode_product(tensor: Array, matrix: Array, mode: int) -> Array:
    """Apply ``matrix`` to every fibre of ``mode``."""
    shares = tensor.size * len(matrix) // _WORTH_A_THREAD
    if shares >= 2:
        shares = min(shares, idle_threads())
    if shares < 2:
        return _mode_product(tensor, matrix, mode)
    # BLAS has one thread during a fit, so a product with a large core is shared out by slices.
    product = np.empty((*tensor.shape[:mode], len(matrix), *tensor.shape[mode + 1 :]))
    ends = [len(product) * i // shares for i in range(shares + 1)]
    errors = np.geterr()

    def work(parts: Iterator[slice]) -> None:
        for part in parts:
            own = (tensor[part], matrix) if mode else (tensor, matrix[part])
            with np.errstate(**errors):
                product[part] = _mode_product(*own, mode)

    share_out(work, [slice(a, b) for a, b in itertools.pairwise(ends) if a < b])
    return product


def _mode_product(tensor: Array, matrix: Array, mode: int) -> Array:
    """Write the product as the matrix products that BLAS does fastest for these shapes."""
    shape = tensor.shape
    before, after = math.prod(shape[:mode]), math.prod(shape[mode + 1 :])
    # A slab is one matrix of the tensor: the mode by all later modes, or else by the one before.
    slab = shape[mode] * after
    if after == 1:
        slab = shape[mode] * shape[mode - 1] if mode else 0
    # A general product first repacks the tensor, which costs more than a few dot products.
    thin = len(matrix) <= 4 and shape[mode] >= 32 and 2048 <= slab <= 2**17
    if shape[mode] == 1:
        product = matrix * tensor.reshape(before, 1, after)
    elif after == 1 and len(matrix) > 1 and 2048 <= slab <= _UNPACKED // len(matrix):
        product = tensor.reshape(-1, shape[mode - 1], shape[mode]) @ matrix.T.copy()
    elif thin and after == 1:
        product = tensor.reshape(-1, 1, shape[mode - 1], shape[mode]) @ matrix.copy()[:, :, None]
        product = product[..., 0].transpose(0, 2, 1).copy()
    elif thin:
        product = matrix.copy()[:, None] @ tensor.reshape(before, 1, shape[mode], after)
    elif after == 1:
        product = tensor.reshape(before, shape[mode]) @ matrix.T
    elif after < 12 and len(matrix) >= 16:  # Many narrow products would each repack the matrix.
        fibres = tensor.reshape(before, shape[mode], after).transpose(0, 2, 1)
        product = fibres.reshape(-1, shape[mode]) @ matrix.T
        product = product.reshape(before, after, len(matrix)).transpose(0, 2, 1).copy()
    else:
        product = np.ascontiguousarray(matrix) @ tensor.reshape(before, shape[mode], after)
    return product.reshape(*shape[:mode], len(matrix), *shape[mode + 1 :])


def multiply(tensor: Array, matrices: Sequence[Array], skip: int | None = None) -> Array:
    """Apply one matrix to each mode but ``skip``, those that shrink most first."""
    growth = [matrix.shape[0] / matrix.shape[1] for matrix in matrices]
    for mode in sorted(range(len(matrices)), key=growth.__getitem__):
        if mode != skip:
            tensor = mode_product(tensor, matrices[mode], mode)
    return tensor


def contract(tensor: Array, factors: Sequence[Array]) -> list[Array]:
    """Return, for each mode, the unfolding of ``tensor`` times all other factors.

    Only two products touch the whole tensor, whatever its order.
    """
    transposed = [factor.T for factor in factors]
    shrink = [factor.shape[1] / factor.shape[0] for factor in factors]
    best = shrink.index(min(shrink))
    reduced = mode_product(tensor, transposed[best], best)
    parts = []
    for mode in range(tensor.ndim):
        if mode == best:
            part = multiply(tensor, transposed, skip=best)
        else:
            part = reduced
            for other in range(tensor.ndim):
                if other not in (best, mode):
                    part = mode_product(part, transposed[other], other)
        parts.append(unfold(part, mode))
    return parts


def triangle(matrix: Array) -> Array:
    """Return the ``R`` of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def orthogonalised(matrix: Array) -> tuple[Array, Array]:
    """Return a QR decomposition.

    For a tall matrix, that from the Cholesky factor of its Gram matrix takes a fifth of the time.
    Its error grows with the square of the condition number, so that must be small.
    """
    if len(matrix) >= max(_TALL, 2 * matrix.shape[1]):
        with np.errstate(all="ignore"):
            gram = matrix.T @ matrix
        squares = np.linalg.eigvalsh(gram) if np.isfinite(gram).all() else [0.0]
        if squares[0] > max(squares[-1] / _WELL_CONDITIONED**2, 1e-200):
            upper = np.linalg.cholesky(gram).T
            return matrix @ np.linalg.inv(upper), upper
    basis, upper = np.linalg.qr(matrix)
    return basis, upper


def widen(basis: Array, directions: Array) -> Array:
    """Append orthonormal columns that span ``directions``, even degenerate ones."""
    added = np.linalg.qr(np.hstack([basis, directions]))[0][:, basis.shape[1] :]
    return np.hstack([basis, added])


def _svd(matrix: Array) -> Any:
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # Divide and conquer can fail on a matrix of deficient rank.
        return scipy.linalg.svd(matrix, False, check_finite=False, lapack_driver="gesvd")


def pseudo_inverse(matrix: Array, least: float) -> Array:
    """Return the pseudo-inverse, less singular values below a share ``least`` of the largest."""
    left, values, right = _svd(matrix)
    kept = values > least * values[0]
    return (right[kept].T / values[kept]) @ left[:, kept].T


def nearest_rotation(matrix: Array) -> Array:
    """Return the orthogonal matrix nearest to a square one."""
    left, _, right = _svd(matrix)
    return left @ right


def leading_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    """Return the largest eigenvalues of a symmetric matrix, falling, and their vectors."""
    side = len(matrix)
    if side < max(64, 10 * count):  # Finding them all is quicker then.
        values, vectors = np.linalg.eigh(matrix)
    else:
        values, vectors = scipy.linalg.eigh(matrix, subset_by_index=(side - count, side - 1))
    return values[::-1][:count], vectors[:, ::-1][:, :count]


def _graded_root(gram: Array) -> Array | None:
    """Return the Cholesky factor, if only the sizes of the rows make a Gram matrix ill-conditioned.

    It is then as accurate as a QR decomposition, and far quicker.
    """
    sizes = np.sqrt(gram.diagonal())
    if sizes.min() < 1e-140:
        return None
    root, failed = scipy.linalg.lapack.dpotrf(gram / sizes / sizes[:, None], lower=True)
    if failed or scipy.linalg.lapack.dpocon(root, 1.0, "L")[0] < _GRAM_RANGE:
        return None
    return sizes[:, None] * root


def left_singular(matrix: Array, count: int) -> tuple[Array, Array]:
    """Return ``count`` leading left singular vectors and values.

    The vectors are orthonormal even past the rank of the matrix, and no square
    matrix is formed on its long side.
    """
    rows, columns = matrix.shape
    if rows <= columns:
        with np.errstate(over="ignore", invalid="ignore"):
            gram = matrix @ matrix.T
        diagonal, root = gram.diagonal(), None
        if 1e-200 < diagonal.sum() < 1e200:
            # The least eigenvalue is at most the least diagonal entry.
            if count < rows or diagonal.min() > _GRAM_RANGE * diagonal.max():
                squares, vectors = leading_eigenpairs(gram, count)
                if squares[-1] > _GRAM_RANGE * squares[0]:
                    return vectors, np.sqrt(squares)
            root = _graded_root(gram)
        matrix = triangle(matrix.T).T if root is None else root
    elif columns < count:
        matrix = np.hstack([matrix, np.zeros((rows, count - columns))])
    vectors, values, _ = _svd(matrix)
    return vectors[:, :count], values[:count]


def conjugate_gradients(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    target: Array,
    tolerance: float,
    most: int,
) -> tuple[Array, Array, bool]:
    """Solve ``A x = target`` in at most ``most`` steps, for a vector or for all columns at once.

    ``times`` multiplies by ``A``, and ``precondition`` by an approximation to its inverse. It ends
    early where ``A`` shows no positive curvature. Return ``x``, the residual, and whether that has
    fallen to ``tolerance`` times its first size, in the preconditioner's norm.
    """

    def inner(left: Array, right: Array) -> Array:
        return np.einsum("i...,i...->...", left, right) + 1e-300

    solution, residual = np.zeros(target.shape), target
    direction = precondition(residual)
    size = inner(residual, direction)
    enough = tolerance**2 * size + 2e-300
    for _ in range(most):
        product = times(direction)
        curvature = inner(direction, product)
        if not np.any(curvature > 1e-300):
            break
        length = size / curvature
        solution, residual = solution + length * direction, residual - length * product
        preconditioned = precondition(residual)
        last, size = size, inner(residual, preconditioned)
        if np.all(size <= enough):
            break
        direction = preconditioned + size / last * direction
    return solution, residual, bool(np.all(size <= enough))
