"""Leading eigenvectors of a symmetric matrix, outside the span of a known basis."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .multilinear import Array, leading_eigenpairs
from .tangent import off_span

_DEPTH = 12  # Powers of the matrix in the Krylov space. That does as much as 50 power steps.


def krylov_vectors(apply: Callable[[Array], Array], count: int, against: Array) -> Array:
    """Approximate them from the matrix's products alone, by the block Lanczos method."""
    (side, known), width = against.shape, count + 1
    depth = min(_DEPTH, (side - known) // width)
    if depth < 2:
        return gram_vectors(apply(np.eye(side)), count, against, diagonal_deleted=False)
    basis, products = np.empty((side, known + depth * width), order="F"), []
    basis[:, :known] = against
    block = np.random.default_rng(side).standard_normal((side, width))
    for start in range(known, basis.shape[1], width):
        for _ in range(2):  # The second time mends what a degenerate matrix leaves to rounding.
            block = np.linalg.qr(off_span(basis[:, :start], block))[0]
        basis[:, start : start + width] = block
        block = apply(block)
        products.append(block)
    space = basis[:, known:]
    return space @ leading_eigenpairs(space.T @ np.hstack(products), count)[1]


def gram_vectors(gram: Array, count: int, against: Array, diagonal_deleted: bool) -> Array:
    """Return those of a Gram matrix exactly. An approximation can lose a weak component."""
    if diagonal_deleted:
        np.fill_diagonal(gram, 0.0)
    outside = off_span(against, off_span(against, gram).T)
    # The known directions get an eigenvalue below all others, which may be negative.
    outside -= len(gram) * np.abs(outside).max() * against @ against.T
    return leading_eigenpairs(outside, count)[1]
