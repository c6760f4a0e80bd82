"""The base class, which derives all that a family needs from its loss."""

from __future__ import annotations

import abc
import math
from typing import Any

import autograd
import numpy as np

from .roots import Array, solve_increasing


def require_positive(name: str, value: Any) -> None:
    """Refuse a parameter that is not a positive, finite number."""
    if not isinstance(value, int | float | np.number) or not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}.")


def robust_scale(residuals: Array) -> float:
    """Return the median absolute non-zero residual, scaled to a normal deviation."""
    sizes = np.abs(residuals[residuals != 0])
    return 1.4826 * float(np.median(sizes)) if len(sizes) else 1.0


def sum_of_logs(values: Array) -> float:
    """Return ``sum(log(values))`` with an eighth of the logarithms, for values within 1e+-35."""
    flat, rest = values.reshape(-1), values.size % 8
    return float(np.log(flat[rest:].reshape(8, -1).prod(axis=0)).sum() + np.log(flat[:rest]).sum())


def _derivative(function: Any, y: Array, eta: Array, argument: int = 1) -> Array:
    y, eta = np.broadcast_arrays(np.asarray(y, dtype=float), np.asarray(eta, dtype=float))
    pull_back, value = autograd.make_vjp(function, argument)(y, eta)
    return pull_back(np.ones_like(value))


class Family(abc.ABC):
    """The loss ``l(y, eta)`` of one response ``y`` at a linear predictor ``eta``.

    A subclass needs only :meth:`loss`, written with ``autograd.numpy``. Every other
    method has a default derived from it, and may be overridden in closed form for
    speed. All methods work cell by cell on arrays.

    Attributes
    ----------
    support : str
        The valid responses in words, for error messages.
    loss_scale : float or None
        The ``phi`` for which ``loss / phi`` is a negative log-likelihood, or None
        when it is an unknown variance that must be estimated.
    bound : float
        The size of predictor that stands in for an infinite :meth:`target`.
    quadratic : bool
        True only when the loss is ``(y - eta)^2 / 2``, which allows shortcuts.

    Examples
    --------
    >>> import autograd.numpy as anp
    >>> class Gumbel(Family):
    ...     def loss(self, y, eta):
    ...         return y - eta + anp.exp(eta - y)
    """

    support: str = "values at which its loss is finite"
    quadratic: bool = False

    def __init_subclass__(cls) -> None:
        """Withdraw a parent's shortcuts from a subclass that has another loss."""
        if "loss" in vars(cls) and "quadratic" not in vars(cls):
            cls.quadratic = False
        if "loss" in vars(cls) and "_total_and_gradient" not in vars(cls):
            cls._total_and_gradient = Family._total_and_gradient  # type: ignore[method-assign]

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    @property
    def loss_scale(self) -> float | None:
        """The known dispersion of the loss, if any."""
        return None

    @property
    def bound(self) -> float:
        """The size of predictor that stands in for an infinite target."""
        return 20.0

    @abc.abstractmethod
    def loss(self, y: Any, eta: Any) -> Any:
        """Return ``l(y, eta)``, up to a term that does not depend on ``eta``."""

    def gradient(self, y: Array, eta: Array) -> Array:
        """Return ``dl / d eta``."""
        return _derivative(self.loss, y, eta)

    def curvature(self, y: Array, eta: Array) -> Array:
        """Return ``d^2 l / d eta^2``."""
        if type(self).gradient is Family.gradient:
            values = _derivative(autograd.elementwise_grad(self._never_linear, 1), y, eta)
            # On a straight stretch of the loss, autograd leaves rounding in place of 0.
            straight = np.abs(values * (eta - y)) < 1e-14 * np.abs(self.gradient(y, eta))
            return np.where(straight & (eta != y), 0.0, values)
        step = 1e-5 * (np.abs(eta - self.initial(y)) + 1e-3)
        return (self.gradient(y, eta + step) - self.gradient(y, eta - step)) / (2 * step)

    def _never_linear(self, y: Any, eta: Any) -> Any:
        # Autograd warns when a gradient is piecewise constant, as for an absolute loss.
        return self.loss(y, eta) + 0.0 * eta * eta

    def loss_and_gradient(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """Return both at once, as new arrays. Override it where they share work."""
        return self.loss(y, eta), self.gradient(y, eta)

    def _total_and_gradient(self, y: Array, eta: Array) -> tuple[float, Array]:
        loss, gradient = self.loss_and_gradient(y, eta)
        return float(loss.sum()), gradient

    def target(self, y: Array) -> Array:
        """Return ``argmin_eta l(y, eta)``, where pruning sends a cell. It may be infinite."""
        with np.errstate(all="ignore"):
            defined_at_zero = np.isfinite(self.gradient(np.ravel(y)[:1], np.zeros(1))).all()
            start = 0.0 if defined_at_zero else float(np.median(y)) or 1.0
        return solve_increasing(self.gradient, y, start)

    def saturated(self, y: Array) -> Array | float:
        """Return ``min_eta l(y, eta)``, from which the deviance is measured."""
        target = self.target(y)
        with np.errstate(all="ignore"):
            eta = np.where(np.isinf(target), np.sign(target) * self.bound, target)
            least = self.loss(y, eta)
            for _ in range(4):  # A naive formula can overflow at the bound.
                if np.isfinite(least).all():
                    break
                eta = np.where(np.isfinite(least), eta, eta / 2)
                least = self.loss(y, eta)
        return least

    def deviance(self, y: Array, eta: Array) -> Array:
        """Return ``2 (l(y, eta) - min l(y, .))``, the squared deviance residual."""
        return np.maximum(2 * (self.loss(y, eta) - self.saturated(y)), 0.0)

    def initial(self, y: Array) -> Array:
        """Return a finite predictor that fits each response, for starts."""
        target = self.target(y)
        finite = target[np.isfinite(target)]
        low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
        return np.clip(target, min(low, 0.0) - 1, max(high, 0.0) + 1)

    def mean(self, eta: Array) -> Array:
        """Return the response that ``eta`` fits best: the inverse link of a GLM."""
        eta = np.asarray(eta, dtype=float)
        with np.errstate(all="ignore"):
            at = [self.gradient(np.full_like(eta, y), eta) for y in (0.0, 1.0, 0.5)]
            slope = at[0] - at[1]
            linear = np.abs(at[0] + at[1] - 2 * at[2]) <= 1e-12 * np.abs(at[0]) + 1e-12 * slope
            if linear.all() and (slope > 1e-4 * np.abs(at[0])).all():
                return at[0] / slope  # An exponential family: the gradient is linear in y.
        return solve_increasing(lambda given, y: -self.gradient(y, given), eta, 0.5)

    def valid(self, y: Array) -> Array | bool:
        """Tell which responses are possible."""
        return True

    @property
    def calibrates(self) -> bool:
        """Whether the family has a parameter that :meth:`calibrate` should estimate."""
        return False

    def calibrate(self, y: Array, eta: Array) -> Family:
        """Return a copy with its free parameters estimated from a sample of fitted cells."""
        return self
