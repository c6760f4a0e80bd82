"""Other coordinates near a point, for costs that the usual ones suit badly."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .approximation import retract
from .multilinear import Array, contract
from .point import TuckerPoint, TuckerTangent
from .tangent import Frame, factor_gradient, off_span, riemannian_gradient, split

_CORRECTIONS = 12
_NEAR = 1e-6  # The share of a step's length by which ``<M, T>`` may miss its goal.


# Flat coordinates near one point, in which a step needs no retraction.
#
# The origin ``(Z, V_1, ..., V_m)`` has factors that are orthonormal once each slice is scaled
# by its ``root``. The coordinates ``(A, Y_1, ..., Y_m)`` stand for the tensor with the core
# ``Z + A`` and the factors ``V_k + Y_k L_k^-1 / root_k``, where ``L_k L_k' = Z_k Z_k'`` and
# ``Y_k`` is orthogonal to the scaled ``V_k``. So ``Y_k`` is the change in the scaled rows.
# With a core of high rank, that saves most of an iteration's products.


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


# Coordinates for a cost that is far steeper along one tensor ``M`` than along any other.
#
# Such a cost has a narrow valley in which ``<M, T>`` hardly changes. Steps are measured by
# ``|V|^2 + <M, V>^2``, which makes the valley round. They are also bent, since the manifold
# curves, and a straight step of any useful length would run up the valley's wall.


@dataclass(frozen=True, eq=False)
class StiffDirection:
    """The model ``curvature (|V|^2 + <tensor, V>^2)`` of a cost's second derivative along ``V``."""

    tensor: Array
    curvature: float


class StiffFrame(Frame):
    """The coordinates of a :class:`Frame`, stretched along the tangent part of ``M``."""

    def __init__(self, point: TuckerPoint, tensor: Array) -> None:
        super().__init__(point)
        self._tensor = tensor
        gradient = factor_gradient(point, contract(tensor, point.factors))
        self._along = super().coordinates(riemannian_gradient(point, gradient))
        self._square = float(self._along @ self._along)
        self._stretch = math.sqrt(1 + self._square)

    def _stretched(self, vector: Array, factor: float) -> Array:
        return vector + (factor - 1) * (self._along @ vector) / (self._square or 1.0) * self._along

    def coordinates(self, tangent: Sequence[Array]) -> Array:
        """Return a step as one vector, as it was before it was bent."""
        if isinstance(tangent, _BentStep):
            return self._stretched(tangent.straight, self._stretch)
        return self._stretched(super().coordinates(tangent), self._stretch)

    def slope(self, gradient: Sequence[Array]) -> Array:
        """Return the gradient in the coordinates, given the Riemannian one."""
        return self._stretched(super().coordinates(gradient), 1 / self._stretch)

    def tangent(self, vector: Array) -> TuckerTangent:
        """Return the step of some coordinates. Each multiple of it is bent anew."""
        step = _BentStep(super().tangent(self._stretched(vector, 1 / self._stretch)))
        step.frame, step.straight = self, super().coordinates(step)
        return step

    def rise(self, height: float) -> TuckerTangent:
        """Return the shortest tangent ``V`` with ``<M, V> = height``."""
        return super().tangent(height / (self._square or 1.0) * self._along)

    def bent(self, straight: Array) -> TuckerTangent:
        """Return a tangent whose retraction changes ``<M, T>`` as a straight step would.

        ``straight`` is in a plain frame's coordinates. The correction runs along ``M``.
        """
        goal = self._height(self.point) + float(self._along @ straight)
        enough = _NEAR * float(np.linalg.norm(straight))
        best, least = super().tangent(straight), math.inf
        shift, rate, last = 0.0, self._square, (0.0, 0.0)
        for count in range(_CORRECTIONS):
            trial = super().tangent(straight + shift * self._along)
            miss = self._height(retract(self.point, trial)) - goal
            if not abs(miss) < least:
                break
            best, least = trial, abs(miss)
            if count:  # The secant knows the rate better than the tangent space does.
                rate = (miss - last[1]) / (shift - last[0])
            if least <= enough or not rate > 0:
                break
            last, shift = (shift, miss), shift - miss / rate
        return best

    def _height(self, point: TuckerPoint) -> float:
        return float(np.vdot(self._tensor, point.to_dense()))


class _BentStep(TuckerTangent):
    """A direction of search whose multiples follow the valley."""

    frame: StiffFrame
    straight: Array

    def __mul__(self, scalar: float) -> TuckerTangent:  # type: ignore[override]
        return self.frame.bent(scalar * self.straight)
