"""Subspace iteration, which finds the leading bases of a tensor's modes.

A *sweep* replaces each basis ``U_k`` by the leading left singular vectors of the *contraction*
``X_(k) (kron_{j != k} U_j)``. That is all it asks of the tensor ``X``, so an array in memory and
data that is read block by block are just two sources of contractions. The leading
eigenvectors of a mode's Gram matrix give a first guess.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .multilinear import Array, leading_eigenpairs, left_singular, multiply, unfold, widen
from .tangent import off_span

_DEPTH = 12  # Powers of the matrix in the Krylov space. That does as much as 50 power steps.


class Source(Protocol):
    """What is known of a tensor during one sweep."""

    def contraction(self, bases: Sequence[Array], mode: int) -> Array:
        """Return the unfolding along ``mode``, with the other modes projected on their bases."""


@dataclass(frozen=True)
class InMemory:
    """A tensor at hand. Each mode's contraction uses the newest bases of the others.

    Attributes
    ----------
    projected : int or None
        A mode that was projected on its basis beforehand. That basis must then stay as it is.
    """

    tensor: Array
    projected: int | None = None

    @property
    def modes(self) -> list[int]:
        """The modes whose bases a sweep may change."""
        return [k for k in range(self.tensor.ndim) if k != self.projected]

    def _maps(self, bases: Sequence[Array]) -> list[Array]:
        return [np.eye(u.shape[1]) if k == self.projected else u.T for k, u in enumerate(bases)]

    def contraction(self, bases: Sequence[Array], mode: int) -> Array:
        """Return the unfolding along ``mode``, with the other modes projected on their bases."""
        return unfold(multiply(self.tensor, self._maps(bases), skip=mode), mode)

    def core(self, bases: Sequence[Array]) -> Array:
        """Return the tensor with every mode projected on its basis."""
        return multiply(self.tensor, self._maps(bases))


@dataclass(frozen=True)
class Contracted:
    """All contractions from one pass over a tensor, with the bases as they were before it."""

    parts: Sequence[Array]

    def contraction(self, bases: Sequence[Array], mode: int) -> Array:
        """Return that of one mode, which does not follow the bases as they change."""
        return self.parts[mode]


class SubspaceIteration:
    """Orthonormal bases that each sweep improves.

    Parameters
    ----------
    bases : sequence of ndarray
        A first guess for each mode.
    fixed : sequence of ndarray, optional
        The first columns of each basis, which stay. The others are sought outside their span.

    Attributes
    ----------
    contractions : dict
        For each mode that was swept, the contraction that gave its present basis.
    """

    def __init__(self, bases: Sequence[Array], fixed: Sequence[Array] | None = None) -> None:
        self.bases = list(bases)
        self.contractions: dict[int, Array] = {}
        self._fixed = fixed or [basis[:, :0] for basis in bases]

    def sweep(self, source: Source, modes: Iterable[int] | None = None) -> None:
        """Improve the bases of some modes in turn, by default of all."""
        for k in range(len(self.bases)) if modes is None else modes:
            self.contractions[k] = source.contraction(self.bases, k)
            width = self.bases[k].shape[1]
            self.bases[k] = leading_basis(self.contractions[k], width, self._fixed[k])


def leading_basis(matrix: Array, width: int, fixed: Array) -> Array:
    """Widen a fixed basis by the leading left singular vectors of a matrix outside its span."""
    count = width - fixed.shape[1]
    if count == 0:
        return fixed
    if count == width:
        return left_singular(matrix, count)[0]
    return widen(fixed, left_singular(off_span(fixed, matrix), count)[0])


def krylov_vectors(apply: Callable[[Array], Array], count: int, against: Array) -> Array:
    """Approximate :func:`gram_vectors` from products alone, by the block Lanczos method."""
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
    """Return the leading eigenvectors of a Gram matrix outside the span of ``against``.

    They are exact, since an approximation can lose a weak component.
    """
    if diagonal_deleted:
        np.fill_diagonal(gram, 0.0)
    outside = off_span(against, off_span(against, gram).T)
    # The known directions get an eigenvalue below all others, which may be negative.
    outside -= len(gram) * np.abs(outside).max() * against @ against.T
    return leading_eigenpairs(outside, count)[1]
