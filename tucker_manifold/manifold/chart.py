"""Flat coordinates near one point, in which a step needs no retraction.

The origin ``(Z, V_1, ..., V_m)`` has factors that are orthonormal once each slice is scaled
by its ``root``. The coordinates ``(A, Y_1, ..., Y_m)`` stand for the tensor with the core
``Z + A`` and the factors ``V_k + Y_k L_k^-1 / root_k``, where ``L_k L_k' = Z_k Z_k'`` and
``Y_k`` is orthogonal to the scaled ``V_k``. So ``Y_k`` is the change in the scaled rows.
With a core of high rank, that saves most of an iteration's products.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .multilinear import Array
from .point import TuckerPoint, TuckerTangent
from .tangent import off_span, split


@dataclass(frozen=True, eq=False)
class Chart:
    """Coordinates that stay fixed for a whole run.

    Attributes
    ----------
    roots, loadings, inverses : sequence of ndarray
        Each mode's ``root`` as a column, its ``L``, and the inverse of that.
    curvature : sequence of ndarray
        A model of the cost's curvature in each coordinate, shaped as the origin.
    spread : float
        The length that a step is measured against.
    """

    origin: TuckerPoint
    roots: Sequence[Array]
    loadings: Sequence[Array]
    inverses: Sequence[Array]
    curvature: Sequence[Array]
    spread: float

    @cached_property
    def _bases(self) -> list[Array]:
        return [v * root for v, root in zip(self.origin.factors, self.roots, strict=True)]

    def _joined(self, core: Array, rows: Sequence[Array]) -> Array:
        return np.concatenate([part.ravel() for part in (core, *map(off_span, self._bases, rows))])

    def rows(self, changes: Sequence[Array]) -> list[Array]:
        """Return each ``Y_k``, given the change in each factor."""
        parts = zip(changes, self.roots, self.loadings, strict=True)
        return [change * root @ loadings for change, root, loadings in parts]

    def coordinates(self, step: Sequence[Array]) -> Array:
        """Return a change in the core and the factors as one vector."""
        return self._joined(step[0], self.rows(step[1:]))

    def tangent(self, vector: Array) -> TuckerTangent:
        """Invert :meth:`coordinates`."""
        core, *rows = split(vector, self.origin)
        parts = zip(rows, self.inverses, self.roots, strict=True)
        return TuckerTangent(core, [y @ inverse / root for y, inverse, root in parts])

    def slope(self, gradient: Sequence[Array]) -> Array:
        """Return the gradient in the coordinates, given that in the core and the factors."""
        parts = zip(gradient[1:], self.inverses, self.roots, strict=True)
        return self._joined(gradient[0], [g @ inverse.T / root for g, inverse, root in parts])

    def solve(self, vector: Array) -> Array:
        """Divide a gradient by the curvature."""
        core, *rows = map(np.divide, split(vector, self.origin), self.curvature)
        return self._joined(core, rows)
