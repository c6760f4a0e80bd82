"""Leading eigenvectors of a symmetric matrix, outside the span of a known basis."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from .multilinear import Array
from .tangent import off_span

_DEPTH = 12  # Powers of the matrix in the Krylov space. That does as much as 50 power steps.


def krylov_vectors(apply: Callable[[Array], Array], count: int, against: Array) -> Array:
    """Approximate them from the matrix's products alone, by the block Lanczos method."""
    (side, known), width = against.shape, count + 1
    depth = min(_DEPTH, (side - known) // width)
    if depth < 2:
        return _exact_vectors(apply(np.eye(side)), count, against)
    basis, products = np.empty((side, known + depth * width), order="F"), []
    basis[:, :known] = against
    block = np.random.default_rng(side).standard_normal((side, width))
    for start in range(known, basis.shape[1], width):
        for _ in range(2):  # The second time mends what a degenerate matrix leaves to rounding.
            block = np.linalg.qr(off_span(basis[:, :start], block))[0]
        basis[:, start : start + width] = block
        products.append(block := apply(block))
    space = basis[:, known:]
    return space @ np.linalg.eigh(space.T @ np.hstack(products))[1][:, ::-1][:, :count]


def _exact_vectors(matrix: Array, count: int, against: Array) -> Array:
    matrix, side = off_span(against, off_span(against, matrix).T), len(matrix)
    matrix -= side * np.abs(matrix).max() * against @ against.T
    return scipy.linalg.eigh(matrix, subset_by_index=(side - count, side - 1))[1][:, ::-1]


def gram_vectors(gram: Array, count: int, against: Array, diagonal_deleted: bool) -> Array:
    """Return those of a Gram matrix exactly. An approximation can lose a weak component."""
    if diagonal_deleted:
        np.fill_diagonal(gram, 0.0)
    return _exact_vectors(gram, count, against)
