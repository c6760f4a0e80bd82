"""Subspace iteration, which finds the leading bases of a tensor's modes.

A *sweep* replaces each basis ``U_k`` by the leading left singular vectors of the *contraction*
``X_(k) (kron_{j != k} U_j)``. That is all it asks of the tensor ``X``, so an array in memory and
data that is read block by block are just two sources of contractions.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .multilinear import Array, left_singular, multiply, unfold, widen
from .tangent import off_span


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
