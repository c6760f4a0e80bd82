"""A loss of the dense tensor, and the pymanopt problem that it defines."""

from __future__ import annotations

import abc
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import autograd
import numpy as np
import pymanopt

from ..geometry import tangent as formulas
from ..geometry.manifold import TuckerManifold
from ..geometry.multilinear import Array, Shape, contract
from ..geometry.point import TuckerPoint, TuckerTangent
from .core_prior import CorePrior


@dataclass
class Evaluation:
    """A cost and its derivatives at one point.

    Attributes
    ----------
    parts : list of ndarray
        The gradient with respect to the core and each factor.
    pruned : int
        The number of cells in the sparse part.
    curvature : list of ndarray or None
        One weight a slice, whose product over modes models each cell's curvature.
    noise : float or None
        The cost that noise adds for each fitted parameter, times two.
    prior : CorePrior or None
        A prior on the core, whose curvature adds to that of the cells.
    """

    point: TuckerPoint
    cost: float
    parts: Sequence[Array]
    pruned: int = 0
    curvature: list[Array] | None = None
    noise: float | None = None
    prior: CorePrior | None = None

    def __post_init__(self) -> None:
        # Line searches accept a NaN cost, but never an infinite one.
        if not (math.isfinite(self.cost) and all(np.isfinite(p).all() for p in self.parts)):
            self.cost = math.inf

    @cached_property
    def gradient(self) -> TuckerTangent:
        """The Riemannian gradient."""
        return formulas.riemannian_gradient(self.point, self.parts)

    @cached_property
    def gradient_norm(self) -> float:
        """The norm of the Riemannian gradient."""
        with np.errstate(over="ignore"):
            return float(np.linalg.norm(formulas.Frame(self.point).coordinates(self.gradient)))


def require_ridge(ridge: Any) -> float:
    """Return a checked ridge strength."""
    if not isinstance(ridge, int | float | np.number) or not 0 <= ridge < math.inf:
        raise ValueError(f"ridge must be a finite number of at least 0, not {ridge!r}.")
    return float(ridge)


class Loss(abc.ABC):
    """A smooth function ``L(T)`` of a tensor.

    A subclass writes :meth:`value` and :meth:`euclidean_gradient`. The Hessian then
    comes from differences of the gradient, unless :meth:`euclidean_hessian` is
    written too.
    """

    @abc.abstractmethod
    def value(self, array: Array) -> float:
        """Return ``L`` at a dense tensor."""

    @abc.abstractmethod
    def euclidean_gradient(self, array: Array) -> Array:
        """Return the gradient of ``L`` at a dense tensor, with the same shape."""

    def euclidean_hessian(self, array: Array, direction: Array) -> Array:
        """Return the derivative of the gradient along a dense ``direction``."""
        step = 1e-5 * (np.linalg.norm(array) or 1.0) / (np.linalg.norm(direction) or 1.0)
        ahead, behind = (self.euclidean_gradient(array + s * direction) for s in (step, -step))
        return (ahead - behind) / (2 * step)

    def problem(self, manifold: TuckerManifold) -> pymanopt.Problem:
        """Return the problem of minimising this loss on a manifold, with its Hessian."""
        shape = self._tensor_shape()
        if shape is not None and shape != manifold.shape:
            raise ValueError(f"The loss is of shape {shape}, but the manifold of {manifold.shape}.")
        return LossProblem(manifold, self)

    def _tensor_shape(self) -> Shape | None:
        return None

    def _start(self, rank: Shape) -> TuckerPoint | None:
        return None

    def _evaluate(self, point: TuckerPoint) -> Evaluation:
        array = point.to_dense()
        with np.errstate(over="ignore", invalid="ignore"):
            gradient = np.asarray(self.euclidean_gradient(array))
            if gradient.shape != array.shape:
                raise ValueError(
                    f"euclidean_gradient must return shape {array.shape}, not {gradient.shape}."
                )
            parts = formulas.factor_gradient(point, contract(gradient, point.factors))
            return Evaluation(point, float(self.value(array)), parts)

    def _hessian_contractions(
        self, point: TuckerPoint, direction: TuckerPoint
    ) -> tuple[list[Array], list[Array]]:
        """Return the two sets of contractions that ``factor_hessian`` takes."""
        array = point.to_dense()
        along = contract(self.euclidean_hessian(array, direction.to_dense()), point.factors)
        return along, contract(self.euclidean_gradient(array), direction.factors)


class LossProblem(pymanopt.Problem):
    """A problem that remembers its loss, and evaluates each point once."""

    def __init__(self, manifold: TuckerManifold, loss: Loss) -> None:
        self.loss = loss
        self._recent: list[Evaluation] = []
        count = manifold.num_values

        def hessian(*parts: Array) -> list[Array]:
            point = self._at(parts[:count]).point
            direction = formulas.tucker_form(point, parts[count:])
            products = loss._hessian_contractions(point, direction)
            return formulas.factor_hessian(point, direction, *products)

        plain = pymanopt.function.numpy(manifold)
        super().__init__(
            manifold,
            plain(lambda *point: self._at(point).cost),
            euclidean_gradient=plain(lambda *point: list(self._at(point).parts)),
            euclidean_hessian=plain(hessian),
        )

    def _at(self, parts: Sequence[Array]) -> Evaluation:
        for evaluation in self._recent:
            if all(map(operator.is_, evaluation.point, parts)):
                return evaluation
        evaluation = self.loss._evaluate(TuckerPoint(*parts))
        self._recent = [evaluation, *self._recent[:1]]
        return evaluation


class AutogradLoss(Loss):
    """Any scalar function of the dense tensor, differentiated by autograd.

    Parameters
    ----------
    function : callable
        Takes an array and returns ``L(T)``, using ``autograd.numpy``.
    """

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    def value(self, array: Array) -> float:
        return float(self.function(array))

    def euclidean_gradient(self, array: Array) -> Array:
        return autograd.grad(self.function)(np.asarray(array, dtype=float))

    def euclidean_hessian(self, array: Array, direction: Array) -> Array:
        return autograd.hessian_vector_product(self.function)(array, direction)
