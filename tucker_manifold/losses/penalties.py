"""Losses of the core and factors, which never form the dense tensor."""

from __future__ import annotations

import abc
import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import autograd.numpy as anp
import numpy as np
import scipy.sparse

from ..data.labelled import Labels
from ..manifold.manifold import TuckerManifold
from ..manifold.multilinear import Array, Shape, multiply
from ..manifold.point import TracedPoint, TuckerPoint, rotate
from ..manifold.ranks import feasible_rank
from .backends import Backend, backend_named
from .base import Loss
from .by_hand import completed, gradient_parts, require_gradient
from .evaluation import Evaluation


def _of_full_rank(array: Array) -> TuckerPoint:
    return TuckerPoint(array, [np.eye(side) for side in np.shape(array)])


@dataclass(slots=True)
class _Preparation:
    """A penalty's back end, and how far the penalty has been checked."""

    backend: Backend
    checked_shape: Shape | None = None
    awaits_check: bool = False  # At the next point with a finite value.


class Penalty(Loss):
    """A loss ``P(C, U_1, ..., U_m)`` of the core and factors, so that nothing is dense.

    A subclass writes :meth:`value` with the library of its ``backend``, which gives the gradient
    and the Hessian, or it writes :meth:`gradient` too. The factors are orthonormal. The value
    must depend on the tensor alone, and not on how they are rotated; that is checked before a fit.

    Attributes
    ----------
    backend : {"autograd", "torch", "jax"}
        The library whose arrays the point holds. Set it in the subclass.

    Examples
    --------
    >>> import autograd.numpy as anp
    >>> class Size(Penalty):  # |T|^2 / 2
    ...     def value(self, point):
    ...         return anp.sum(point.core**2) / 2
    """

    backend = "autograd"
    dense = False

    @abc.abstractmethod
    def value(self, point: Any) -> Any:
        """Return ``P`` at a ``TuckerPoint``, which has ``core``, ``factors`` and arithmetic."""

    def gradient(self, point: Any) -> Any:
        """Return the gradient of ``P``. Unless a subclass writes this, the back end finds it.

        A hand-written one is checked against differences of :meth:`value`, which may then be
        plain NumPy. The Hessian comes from differences of the gradient.

        Returns
        -------
        list of ndarray, or a tensor
            The gradients in the core and in each factor. A subclass may instead return the
            Euclidean gradient: a ``TuckerPoint``, a sparse or dense array, or ``Observations``.
        """
        return self._backend.value_and_gradient(point)[1]

    @property
    def _is_by_hand(self) -> bool:
        return type(self).gradient is not Penalty.gradient

    @property
    def _backend(self) -> Backend:
        return self._preparation.backend

    @property
    def _preparation(self) -> _Preparation:
        """It is made on first use, since a subclass need not call ``__init__``."""
        known = vars(self).get("_prepared")
        if known is None or known.backend.function != self.value:  # A copy holds the original's.
            kind, subject = backend_named(self.backend), f"{type(self).__name__}.value"
            point = TracedPoint if kind.own_arrays else TuckerPoint
            known = vars(self)["_prepared"] = _Preparation(kind(self.value, point, subject))
        return known

    def _by_hand(self, parts: Sequence[Array]) -> list[Array]:
        gradient = self._backend.apply(self.gradient, parts)
        return gradient_parts(gradient, TuckerPoint(*parts), f"{type(self).__name__}.gradient")

    def _value_and_gradient(self, point: TuckerPoint) -> tuple[float, list[Array]]:
        if not self._is_by_hand:
            return self._backend.value_and_gradient(point)
        with np.errstate(all="ignore"):
            value = self._backend.value(point)
            if not math.isfinite(value):
                return value, [np.full(part.shape, np.nan) for part in point]
            return value, self._by_hand(point)

    def evaluate_at(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        value, parts = self._value_and_gradient(point)
        evaluation = Evaluation(point, value, parts, jump=self._backend.slack(value))
        if self._preparation.awaits_check and math.isfinite(evaluation.cost):
            self._preparation.awaits_check = not self.check_at(point)
        return evaluation

    def hessian_at(self, point: TuckerPoint, tangent: Sequence[Array]) -> list[Array]:
        if not self._is_by_hand:
            return self._backend.hessian_product(point, tangent)
        # Along a tangent, the factors stay orthonormal to first order.
        return self._backend.by_differences(self._by_hand, point, tangent)

    def dense_value(self, array: Array) -> float:
        return self._backend.value(_of_full_rank(array))

    def euclidean_gradient(self, array: Array) -> Array:
        return self.evaluate_at(_of_full_rank(array)).parts[0]

    def euclidean_hessian(self, array: Array, direction: Array) -> Array:
        point = _of_full_rank(array)
        return self.hessian_at(point, [direction, *map(np.zeros_like, point.factors)])[0]

    def check_at(self, point: TuckerPoint) -> bool:
        """Refuse a penalty that sees the factors' rotation, or whose gradient is wrong or absent.

        Return whether that could be judged, which takes a finite value and gradient.
        """
        name, draw = type(self).__name__, np.random.default_rng(0).standard_normal
        turned = rotate(point, [np.linalg.qr(draw((r, r)))[0] for r in point.rank])
        with np.errstate(all="ignore"):
            (value, parts), (other, other_parts) = map(self._value_and_gradient, (point, turned))
            # Rounding moves the value by a share of this, even where its terms cancel.
            pairs = zip([*parts, *other_parts], [*point, *turned], strict=True)
            size = abs(value) + sum(np.vdot(np.abs(g), np.abs(x)) for g, x in pairs) / 2
            if not math.isfinite(size):
                return False
            if abs(other - value) > math.sqrt(self._backend.rounding) * size:
                raise ValueError(
                    f"{name}.value changes when the factors are rotated and the tensor stays the "
                    "same, so it is not a function of the tensor. Use norms and traces, or the "
                    "point's inner, entries and to_dense."
                )
            if self._is_by_hand:
                require_gradient(self._backend, point, value, parts, f"{name}.gradient")
        return True

    def for_tensor(self, shape: Shape, labels: Labels) -> Loss:
        preparation = self._preparation
        if preparation.checked_shape != shape:
            probe = TuckerManifold(shape, feasible_rank(shape, [2] * len(shape))).random_point()
            # A random point may lie outside the domain, or hide a gradient's smaller terms.
            preparation.awaits_check = not self.check_at(probe) or self._is_by_hand
            preparation.checked_shape = shape
        return self


class OnAnyFactors(Penalty):
    """A loss that needs orthonormal factors, extended to points with any."""

    def __init__(self, loss: Loss) -> None:
        self.loss = loss

    def value(self, point: Any) -> float:
        return self.evaluate_at(point).cost

    def evaluate_at(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        bases, triangles = zip(*(np.linalg.qr(factor) for factor in point.factors), strict=True)
        normal = TuckerPoint(multiply(point.core, triangles), bases)
        state = self.loss.evaluate_at(normal, curvature=curvature)
        core, *factors = completed(normal, state.parts)
        factors = [g @ np.linalg.inv(t).T for g, t in zip(factors, triangles, strict=True)]
        parts = [multiply(core, [triangle.T for triangle in triangles]), *factors]
        return replace(state, point=point, parts=parts)


class Roughness(Penalty):
    """``strength / 2`` times the squared second difference of ``T`` along a mode.

    That is ``(strength / 2) sum (T[i - 1] - 2 T[i] + T[i + 1])^2``, over all fibres.
    It costs a straight line nothing, and takes the slices as evenly spaced.

    Parameters
    ----------
    mode : int or str
        The mode's number, or its name in the data that the penalty goes with.
    strength : float
        In units of a cell's curvature, which is 1 for least squares.
    """

    def __init__(self, mode: int | str, strength: float) -> None:
        if not isinstance(strength, int | float | np.number) or not 0 <= strength < math.inf:
            raise ValueError(f"strength must be a finite number of at least 0, not {strength!r}.")
        self.mode, self.strength = mode, float(strength)

    def __repr__(self) -> str:
        return f"Roughness({self.mode!r}, {self.strength!r})"

    def _number(self, shape: Shape) -> int:
        return Labels.numbered(shape).number(self.mode)

    def for_tensor(self, shape: Shape, labels: Labels) -> Loss:
        named = copy.copy(self)
        named.mode = labels.number(self.mode)
        return named

    def value(self, point: Any) -> Any:
        if not isinstance(point, TuckerPoint):
            point = _of_full_rank(point) if isinstance(point, np.ndarray) else TuckerPoint(point)
        k = self._number(point.shape)
        u = point.factors[k]
        bends = u[:-2] - 2 * u[1:-1] + u[2:]
        others = [j for j in range(len(point.shape)) if j != k]
        gram = anp.tensordot(point.core, point.core, (others, others))
        return self.strength / 2 * anp.sum(anp.dot(bends, gram) * bends)

    def evaluate_at(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        evaluation, k = super().evaluate_at(point), self._number(point.shape)
        side = point.shape[k]
        if not curvature or side < 3:
            return evaluation
        differences = scipy.sparse.diags_array(
            [1.0, -2, 1], offsets=[0, 1, 2], shape=(side - 2, side)
        )
        return replace(evaluation, stiffness=((k, self.strength * (differences.T @ differences)),))
