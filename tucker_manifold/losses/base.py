"""A loss of the dense tensor, sums of losses, and the pymanopt problem that they define."""

from __future__ import annotations

import abc
import functools
import math
import numbers
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymanopt

from ..data.labelled import Labels
from ..manifold import tangent as formulas
from ..manifold.manifold import TuckerManifold
from ..manifold.multilinear import Array, Shape, contract
from ..manifold.point import TuckerPoint, TuckerTangent
from .evaluation import NOT_FINITE, Evaluation, Precondition

_FORMULAS = ("value", "euclidean_gradient", "euclidean_hessian")
_SHORTCUTS = ("value_and_gradient", "evaluate_at", "hessian_at", "observed")


class Loss(abc.ABC):
    """A smooth function ``L(T)`` of a tensor. Sums and multiples are losses: ``0.5 * a + b``.

    A subclass writes :meth:`value` and :meth:`euclidean_gradient`. The Hessian then
    comes from differences of the gradient, unless :meth:`euclidean_hessian` is
    written too.
    """

    blocked = False  # Whether it runs on our own threads, for which BLAS must make room.
    dense = True  # Whether its gradient may be formed as a dense tensor.
    __array_ufunc__ = None  # Makes ``np.float64 * loss`` defer to ``__rmul__``.

    def __init_subclass__(cls) -> None:
        """Withdraw what a parent knew of its own formula from a subclass that has another."""

        def depth(name: str) -> int:
            return next(k for k, parent in enumerate(cls.__mro__) if name in vars(parent))

        if depth("euclidean_gradient") < depth("euclidean_hessian"):
            cls.euclidean_hessian = Loss.euclidean_hessian  # type: ignore[method-assign]
        # A parent that leaves the value open has methods that hold for any value.
        general = next(p for p in cls.__mro__ if "value" in vars(p).get("__abstractmethods__", ()))
        newest = min(map(depth, _FORMULAS))
        for name in _SHORTCUTS:
            if newest < depth(name) < cls.__mro__.index(general):
                setattr(cls, name, getattr(general, name))

    def __add__(self, other: Loss) -> Loss:
        return Sum(self, other) if isinstance(other, Loss) else NotImplemented

    def __radd__(self, other: Any) -> Loss:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # For sum().

    def __mul__(self, factor: float) -> Loss:
        return Scaled(factor, self) if isinstance(factor, numbers.Real) else NotImplemented

    def __rmul__(self, factor: float) -> Loss:
        return self.__mul__(factor)

    def __truediv__(self, divisor: float) -> Loss:
        return self * (1 / divisor) if isinstance(divisor, numbers.Real) else NotImplemented

    def __neg__(self) -> Loss:
        return self * -1.0

    def __sub__(self, other: Loss) -> Loss:
        return self + -other if isinstance(other, Loss) else NotImplemented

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

    def problem(
        self, manifold: TuckerManifold, *, preconditioner: Precondition | None = None
    ) -> pymanopt.Problem:
        """Return the problem of minimising this loss on a manifold, with its Hessian.

        A ``preconditioner(point, tangent)`` returns a tangent: roughly the inverse of the Hessian
        times the one given. It must be linear and positive definite.
        """
        labels = self.mode_labels() or Labels.numbered(manifold.shape)
        loss = self if preconditioner is None else self + Preconditioned(preconditioner)
        return LossProblem(manifold, loss.for_tensor(manifold.shape, labels))

    # What solvers call. A loss that needs no dense tensor overrides these.

    def value_and_gradient(self, array: Array) -> tuple[float, Array]:
        """Return ``L`` and its gradient at a dense tensor, which may share their work."""
        gradient = checked_gradient(self, array)
        return float(self.dense_value(array)), gradient

    def evaluate_at(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        """Return the cost and its gradient in the core and factors.

        With ``curvature``, a loss that has a model of its own curvature adds it.
        """
        array = point.to_dense()
        with np.errstate(over="ignore", invalid="ignore"):
            value, gradient = self.value_and_gradient(array)
            parts = formulas.factor_gradient(point, contract(gradient, point.factors))
            return Evaluation(point, value, parts)

    def hessian_at(self, point: TuckerPoint, tangent: Sequence[Array]) -> list[Array]:
        """Return the derivative of the gradient in the core and factors, along a tangent."""
        array, direction = point.to_dense(), formulas.tucker_form(point, tangent)
        along = contract(self.euclidean_hessian(array, direction.to_dense()), point.factors)
        across = contract(self.euclidean_gradient(array), direction.factors)
        return formulas.factor_hessian(point, direction, along, across)

    def dense_value(self, array: Array) -> float:
        """Return ``L`` at a dense tensor, whatever :meth:`value` takes."""
        return self.value(array)

    def for_tensor(self, shape: Shape, labels: Labels) -> Loss:
        """Return this loss ready for tensors of a shape and labels, or refuse them."""
        return self

    def mode_labels(self) -> Labels | None:
        """Return the labels of the loss's data, if it has any."""
        return None

    def default_start(self, rank: Shape) -> TuckerPoint | None:
        """Return a start that is better than a random one, if the loss knows one."""
        return None

    def observed(self) -> Any:
        """Return this loss as an ``ObservedLoss``, or None if it is no sum over observations."""
        return None

    def summands(self) -> list[Loss]:
        """Return the losses whose sum this is."""
        return [self]


def checked_gradient(loss: Loss, array: Array) -> Array:
    """Return the gradient of a loss at a dense tensor, or refuse one that cannot be it."""
    gradient = np.asarray(loss.euclidean_gradient(array))
    if gradient.shape != np.shape(array):
        raise ValueError(
            f"euclidean_gradient must return shape {np.shape(array)}, not {gradient.shape}. "
            "Return one derivative for each cell, as with gradient.reshape(array.shape)."
        )
    if np.iscomplexobj(gradient):
        raise ValueError(
            "euclidean_gradient returned complex numbers, but the tensor is real. Return the "
            "real part, as with gradient.real."
        )
    return gradient


def require_shape(own: Shape, shape: Shape) -> None:
    """Refuse to put a loss of one shape on tensors of another."""
    if own != shape:
        raise ValueError(f"The loss is of shape {own}, but the manifold of {shape}.")


class Sum(Loss):
    """The sum of some losses. Each is evaluated in its own way."""

    def __init__(self, *terms: Loss) -> None:
        self.terms, self.blocked = terms, any(term.blocked for term in terms)
        self.dense = all(term.dense for term in terms)

    def _named_terms(self, shape: Shape) -> Sequence[Loss]:
        labels = self.mode_labels() or Labels.numbered(shape)
        return [term.for_tensor(shape, labels) for term in self.terms]

    def value(self, array: Array) -> float:
        return sum(term.dense_value(array) for term in self._named_terms(np.shape(array)))

    def euclidean_gradient(self, array: Array) -> Array:
        terms = self._named_terms(np.shape(array))
        return _total([checked_gradient(term, array) for term in terms])

    def euclidean_hessian(self, array: Array, direction: Array) -> Array:
        terms = self._named_terms(np.shape(array))
        return _total([term.euclidean_hessian(array, direction) for term in terms])

    def value_and_gradient(self, array: Array) -> tuple[float, Array]:
        pairs = [term.value_and_gradient(array) for term in self._named_terms(np.shape(array))]
        values, gradients = zip(*pairs, strict=True)
        return sum(values), _total(gradients)

    def evaluate_at(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        return _total([term.evaluate_at(point, curvature=curvature) for term in self.terms])

    def hessian_at(self, point: TuckerPoint, tangent: Sequence[Array]) -> list[Array]:
        products = [term.hessian_at(point, tangent) for term in self.terms]
        return [_total(parts) for parts in zip(*products, strict=True)]

    def for_tensor(self, shape: Shape, labels: Labels) -> Loss:
        return Sum(*(term.for_tensor(shape, labels) for term in self.terms))

    def mode_labels(self) -> Labels | None:
        return next(filter(None, (term.mode_labels() for term in self.terms)), None)

    def default_start(self, rank: Shape) -> TuckerPoint | None:
        return next(filter(None, (term.default_start(rank) for term in self.terms)), None)

    def summands(self) -> list[Loss]:
        return _total([term.summands() for term in self.terms])


class Scaled(Loss):
    """A multiple of a loss."""

    def __init__(self, factor: float, loss: Loss) -> None:
        if not math.isfinite(factor):
            raise ValueError(f"A loss can only be multiplied by a finite number, not {factor!r}.")
        if isinstance(loss, Scaled):
            factor, loss = factor * loss.factor, loss.loss
        self.factor: float = float(factor)
        self.loss: Loss = loss
        self.blocked, self.dense = loss.blocked, loss.dense

    def value(self, array: Array) -> float:
        return self.factor * self.loss.value(array)

    def dense_value(self, array: Array) -> float:
        return self.factor * self.loss.dense_value(array)

    def euclidean_gradient(self, array: Array) -> Array:
        return self.factor * self.loss.euclidean_gradient(array)

    def euclidean_hessian(self, array: Array, direction: Array) -> Array:
        return self.factor * self.loss.euclidean_hessian(array, direction)

    def value_and_gradient(self, array: Array) -> tuple[float, Array]:
        value, gradient = self.loss.value_and_gradient(array)
        return self.factor * value, self.factor * gradient

    def evaluate_at(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        return self.loss.evaluate_at(point, curvature=curvature).times(self.factor)

    def hessian_at(self, point: TuckerPoint, tangent: Sequence[Array]) -> list[Array]:
        return [self.factor * part for part in self.loss.hessian_at(point, tangent)]

    def for_tensor(self, shape: Shape, labels: Labels) -> Loss:
        return Scaled(self.factor, self.loss.for_tensor(shape, labels))

    def mode_labels(self) -> Labels | None:
        return self.loss.mode_labels()

    def default_start(self, rank: Shape) -> TuckerPoint | None:
        return self.loss.default_start(rank) if self.factor > 0 else None

    def summands(self) -> list[Loss]:
        return [Scaled(self.factor, term) for term in self.loss.summands()]


class Preconditioned(Loss):
    """A term of value zero, which brings a preconditioner to the sum that it is in."""

    dense = False

    def __init__(self, function: Precondition) -> None:
        if not callable(function):
            raise ValueError(
                f"preconditioner must be a function of a point and a tangent, not {function!r:.60}."
            )
        self.function = function

    def value(self, array: Array) -> float:
        return 0.0

    def euclidean_gradient(self, array: Array) -> Array:
        return np.zeros(np.shape(array))

    def evaluate_at(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        zeros = [np.zeros(part.shape) for part in point]
        return Evaluation(point, 0.0, zeros, preconditioner=self.function)

    def hessian_at(self, point: TuckerPoint, tangent: Sequence[Array]) -> list[Array]:
        return [np.zeros(part.shape) for part in point]


def unscaled(term: Loss) -> tuple[float, Loss]:
    """Return a summand as a factor, and a loss that is no multiple."""
    return (term.factor, term.loss) if isinstance(term, Scaled) else (1.0, term)


def _total(terms: Sequence[Any]) -> Any:
    return functools.reduce(operator.add, terms)


class LossProblem(pymanopt.Problem):
    """A problem that remembers its loss, and evaluates each point once."""

    def __init__(self, manifold: TuckerManifold, loss: Loss) -> None:
        self.loss = loss
        self._recent: list[Evaluation] = []
        count = manifold.num_values

        def gradient(*parts: Array) -> list[Array]:
            evaluation = self._at(parts)
            if math.isinf(evaluation.cost) and len(self._recent) == 1:
                raise ValueError(NOT_FINITE)
            return list(evaluation.parts)

        def hessian(*parts: Array) -> list[Array]:
            return loss.hessian_at(self._at(parts[:count]).point, parts[count:])

        def precondition(point: Sequence[Array], tangent: Sequence[Array]) -> TuckerTangent:
            state = self._at(point).on(manifold.tied_modes)
            return state.frame.tangent(state.precondition(state.frame.coordinates(tangent)))

        given = any(isinstance(unscaled(term)[1], Preconditioned) for term in loss.summands())
        plain = pymanopt.function.numpy(manifold)
        super().__init__(
            manifold,
            plain(lambda *point: self._at(point).cost),
            euclidean_gradient=plain(gradient),
            euclidean_hessian=plain(hessian),
            preconditioner=precondition if given else None,
        )

    def _at(self, parts: Sequence[Array]) -> Evaluation:
        for evaluation in self._recent:
            if all(map(operator.is_, evaluation.point, parts)):
                return evaluation
        evaluation = self.loss.evaluate_at(TuckerPoint(*parts))
        self._recent = [evaluation, *self._recent[:1]]
        return evaluation
