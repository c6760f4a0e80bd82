"""Losses of the core and factors, which never form the dense tensor."""

from __future__ import annotations

import abc
import copy
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import autograd
import autograd.numpy as anp
import numpy as np
import scipy.sparse
from autograd.builtins import tuple as traced_tuple

from ..data.labelled import Labels
from ..manifold.manifold import TuckerManifold
from ..manifold.multilinear import Array, Shape, multiply, unfold
from ..manifold.point import TuckerPoint, rotate
from ..manifold.ranks import feasible_rank
from ..manifold.tangent import off_span
from .base import Loss
from .evaluation import Evaluation


def _traced(parts: Sequence[Any]) -> TuckerPoint:
    """Return a point whose parts autograd may be tracing, and so are not converted."""
    return tuple.__new__(TuckerPoint, list(parts))


def _of_full_rank(array: Array) -> TuckerPoint:
    return TuckerPoint(array, [np.eye(side) for side in np.shape(array)])


@contextmanager
def _constants_allowed() -> Iterator[None]:
    with warnings.catch_warnings(), np.errstate(over="ignore", invalid="ignore"):
        warnings.filterwarnings("ignore", "Output seems independent of input")
        yield


class Penalty(Loss):
    """A loss ``P(C, U_1, ..., U_m)`` of the core and factors, so that nothing is dense.

    A subclass writes :meth:`value` with ``autograd.numpy``, which gives the gradient
    and the Hessian. The factors are orthonormal. The value must depend on the tensor
    alone, and not on how they are rotated; that is checked before a fit.

    Examples
    --------
    >>> import autograd.numpy as anp
    >>> class Size(Penalty):  # |T|^2 / 2
    ...     def value(self, point):
    ...         return anp.sum(point.core**2) / 2
    """

    dense = False

    @abc.abstractmethod
    def value(self, point: Any) -> Any:
        """Return ``P`` at a ``TuckerPoint``, which has ``core`` and ``factors``."""

    def _of_parts(self, parts: Sequence[Any]) -> Any:
        return self.value(_traced(parts))

    def evaluate_at(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        with _constants_allowed():
            cost, parts = autograd.value_and_grad(self._of_parts)(tuple(point))
        return Evaluation(point, float(cost), list(parts))

    def hessian_at(self, point: TuckerPoint, tangent: Sequence[Array]) -> list[Array]:
        def gradient(parts: Sequence[Any]) -> Any:
            return traced_tuple(autograd.grad(self._of_parts)(parts))

        with _constants_allowed():
            return list(autograd.make_vjp(gradient)(tuple(point))[0](tuple(tangent)))

    def dense_value(self, array: Array) -> float:
        return float(self.value(_of_full_rank(array)))

    def euclidean_gradient(self, array: Array) -> Array:
        return self.evaluate_at(_of_full_rank(array)).parts[0]

    def euclidean_hessian(self, array: Array, direction: Array) -> Array:
        point = _of_full_rank(array)
        return self.hessian_at(point, [direction, *map(np.zeros_like, point.factors)])[0]

    def check_at(self, point: TuckerPoint) -> None:
        """Refuse a penalty that autograd cannot follow, or that sees the factors' rotation."""
        name, draw = type(self).__name__, np.random.default_rng(0).standard_normal
        turned = rotate(point, [np.linalg.qr(draw((r, r)))[0] for r in point.rank])
        before, after = (self.value(p) for p in (point, turned))
        if np.ndim(before):
            raise ValueError(f"{name}.value must return one number, not shape {np.shape(before)}.")
        if abs(after - before) > 1e-8 * max(abs(before), abs(after)):
            raise ValueError(
                f"{name}.value changes when the factors are rotated and the tensor stays the same, "
                "so it is not a function of the tensor. Use norms and traces, or to_dense(*point)."
            )
        try:
            self.evaluate_at(point)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"Autograd cannot differentiate {name}.value ({error!r:.120}). Write it with "
                "autograd.numpy, and call to_dense(*point) in place of point.to_dense()."
            ) from error

    def for_tensor(self, shape: Shape, labels: Labels) -> Loss:
        self.check_at(TuckerManifold(shape, feasible_rank(shape, [2] * len(shape))).random_point())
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
        core, *factors = state.parts
        for k, u in enumerate(bases):  # Within its span, only the core's gradient is defined.
            inside = unfold(core, k) @ unfold(normal.core, k).T
            factors[k] = (off_span(u, factors[k]) + u @ inside) @ np.linalg.inv(triangles[k]).T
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
        point = _of_full_rank(point) if isinstance(point, np.ndarray) else _traced(point)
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
