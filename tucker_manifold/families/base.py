"""The base class, which derives all that a family needs from its loss."""

from __future__ import annotations

import abc
import inspect
import math
from collections.abc import Callable
from typing import Any, TypeVar

import autograd
import numpy as np

from .domains import REAL_LINE, Domain, clip_inside, onto
from .inputs import Array, Inputs, declared_inputs, ignoring_other_inputs, takes_any_input
from .roots import Table, inverse_link, response_with_residual, solve_increasing
from .tracing import Trace, is_from_library, trace_of

_Result = TypeVar("_Result")
_CELLWISE: list[str] = []
# What holds for one loss only. A subclass of a built-in family with a new loss loses these.
_CLOSED_FORMS = (
    *("gradient", "curvature", "loss_and_gradient", "target", "saturated", "deviance"),
    *("initial", "mean", "loss_scale", "bound", "response_at"),
)
_NUDGE = 1e-3  # A relative step in the predictor that moves the mean by more than rounding.
_HUGE = 1e60  # Where the search for a target in a half-line stops.


def require_positive(name: str, value: Any) -> None:
    """Refuse a parameter that is not a positive, finite number."""
    if not isinstance(value, int | float | np.number) or not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}.")


def robust_scale(residuals: Array) -> float:
    """Return the median absolute non-zero residual, scaled to a normal deviation."""
    sizes = np.abs(residuals[residuals != 0])
    return 1.4826 * float(np.median(sizes)) if len(sizes) else 1.0


def overrides(family: Family, name: str) -> bool:
    """Tell whether a family has its own version of a method or attribute."""
    return inspect.getattr_static(family, name) is not vars(Family)[name]


def _cellwise(method: Callable[..., _Result]) -> Callable[..., _Result]:
    """Mark a method that is called with all inputs, of which an override names those it needs."""
    _CELLWISE.append(method.__name__)
    return method


def _derivative(function: Any, y: Array, eta: Array, inputs: Inputs) -> Array:
    y, eta = np.asarray(y, dtype=float), np.asarray(eta, dtype=float)
    y, eta, *_ = np.broadcast_arrays(y, eta, *inputs.values())
    pull_back, value = autograd.make_vjp(function, 1)(y, eta, **inputs)
    return pull_back(np.ones_like(value))


class Family(abc.ABC):
    """The loss ``l(y, eta)`` of one response ``y`` at a linear predictor ``eta``.

    A subclass needs only :meth:`loss`, written with ``autograd.numpy``. Every other
    method has a default derived from it, and may be overridden in closed form for
    speed. All methods work cell by cell on arrays.

    Each further parameter of ``loss`` declares an *input*: an array with a value for
    each cell, given to a fit as ``inputs={name: array}``. Every method is called with
    all inputs by name, and an override receives those that it names.

    Attributes
    ----------
    support : str
        The valid responses in words, for error messages.
    domain : tuple of float
        The open interval of predictors at which the loss is defined.
    loss_scale : float or None
        The ``phi`` for which ``loss / phi`` is a negative log-likelihood, or None
        when it is an unknown variance that must be estimated.
    bound : float
        The size of predictor that stands in for an infinite :meth:`target`. Unless a
        subclass sets it, a fit takes it from the loss and the data.
    quadratic : bool
        True only when the loss is ``(y - eta)^2 / 2``, which allows shortcuts.
    free_scale : bool
        Whether ``loss_scale`` is a dispersion that the data decides, as for Tweedie amounts.
    keeps_tail : bool
        Whether the tail of the noise is part of what the loss estimates, as for a quantile. Only
        outliers that stand apart from it are then pruned.
    along : int, str or None
        A mode, for a family *over fibres*. Whole fibres of that mode then arrive on the last axis
        of ``y`` and ``eta``, and :meth:`loss` returns one value a fibre.

    Examples
    --------
    >>> import autograd.numpy as anp
    >>> class Gumbel(Family):
    ...     def loss(self, y, eta):
    ...         return y - eta + anp.exp(eta - y)
    """

    support: str = "values at which its loss is finite"
    domain: Domain = REAL_LINE
    quadratic: bool = False
    free_scale: bool = False
    keeps_tail: bool = False
    along: Any = None

    def __init_subclass__(cls) -> None:
        """Withdraw what a parent wrote for another loss, and let methods ignore inputs."""

        def author(name: str) -> type:
            return next(kind for kind in cls.__mro__ if name in vars(kind))

        parents = cls.__mro__[cls.__mro__.index(author("loss")) + 1 :]
        stale = ["quadratic"] if author("quadratic") in parents else []
        if any(is_from_library(p) and p is not Family and "loss" in vars(p) for p in parents):
            stale += [
                n for n in _CLOSED_FORMS if is_from_library(author(n)) and author(n) in parents
            ]
        for name in stale:
            if author(name) is not Family:
                setattr(cls, name, vars(Family)[name])
        for name in _CELLWISE:
            method = vars(author(name))[name]
            tolerant = ignoring_other_inputs(method)
            if tolerant is not method:
                setattr(cls, name, tolerant)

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

    @property
    def input_names(self) -> dict[str, bool]:
        """From the name of each input to whether it is required."""
        names: dict[str, bool] = {}
        for kind in type(self).__mro__:
            loss = vars(kind).get("loss")
            if loss is not None:
                loss = loss.__get__(self, type(self)) if hasattr(loss, "__get__") else loss
                names = declared_inputs(loss) | names
                if not takes_any_input(loss):  # Otherwise it may hand them to its parent.
                    break
        return names

    def slice_inputs(self, labels: Any) -> dict[str, tuple[int, Array]]:
        """Return the inputs that the family makes for itself from the data's labels.

        Each name maps to the number of a mode, and one value for each of its slices.
        """
        return {}

    @_cellwise
    @abc.abstractmethod
    def loss(self, y: Any, eta: Any, **inputs: Any) -> Any:
        """Return ``l(y, eta)``, up to a term that does not depend on ``eta``."""

    @_cellwise
    def gradient(self, y: Array, eta: Array, **inputs: Any) -> Array:
        """Return ``dl / d eta``."""
        trace = trace_of(self, inputs)
        if trace is not None:
            return trace.evaluate(("gradient",), y, eta, inputs)[0]
        return _derivative(self.loss, y, eta, inputs)

    @_cellwise
    def curvature(self, y: Array, eta: Array, **inputs: Any) -> Array:
        """Return ``d^2 l / d eta^2``."""
        trace = self._trace(inputs)
        if trace is not None:
            return trace.evaluate(("curvature",), y, eta, inputs)[0]
        if not overrides(self, "gradient"):
            values = _derivative(autograd.elementwise_grad(self._never_linear, 1), y, eta, inputs)
            # On a straight stretch of the loss, autograd leaves rounding in place of 0.
            straight = np.abs(values * (eta - y)) < 1e-14 * np.abs(self.gradient(y, eta, **inputs))
            return np.where(straight & (eta != y), 0.0, values)
        miss = np.abs(eta - self.initial(y, **inputs))
        step = 1e-5 * (miss + 1e-3 * robust_scale(np.ravel(miss))) + 1e-11 * np.abs(eta)
        step = np.minimum(step, 1e-3 * np.minimum(eta - self.domain[0], self.domain[1] - eta))
        ahead, behind = (self.gradient(y, eta + move, **inputs) for move in (step, -step))
        return (ahead - behind) / (2 * step)

    def _trace(self, inputs: Inputs) -> Trace | None:
        """Return the trace of the loss, unless the family has a gradient of its own."""
        return None if overrides(self, "gradient") else trace_of(self, inputs)

    def _slope(self, inputs: Inputs) -> Callable[..., Array]:
        """Return :meth:`gradient` for a search, which calls it too often to trace it each time."""
        trace = self._trace(inputs)
        if trace is None:
            return self.gradient
        return lambda y, eta, **own: trace.evaluate(("gradient",), y, eta, own)[0]

    def _never_linear(self, y: Any, eta: Any, **inputs: Any) -> Any:
        # Autograd warns when a gradient is piecewise constant, as for an absolute loss.
        return self.loss(y, eta, **inputs) + 0.0 * eta * eta

    @_cellwise
    def loss_and_gradient(self, y: Array, eta: Array, **inputs: Any) -> tuple[Array, Array]:
        """Return both at once, as new arrays. Override it where they share work."""
        trace = self._trace(inputs)
        if trace is not None:
            loss, gradient = trace.evaluate(("loss", "gradient"), y, eta, inputs)
            return loss, gradient
        return self.loss(y, eta, **inputs), self.gradient(y, eta, **inputs)

    @_cellwise
    def inside(self, eta: Array, **inputs: Any) -> Array:
        """Return ``eta`` clipped to just within the domain."""
        return clip_inside(self.domain, eta)

    @_cellwise
    def bounds(self, **inputs: Any) -> Array | float:
        """Return ``bound`` cell by cell."""
        return self.bound

    @_cellwise
    def target(self, y: Array, **inputs: Any) -> Array:
        """Return ``argmin_eta l(y, eta)``, where pruning sends a cell.

        It may be infinite, or on the edge of the domain.
        """
        gradient, domain = self._slope(inputs), (self.domain[0], self.domain[1])

        def slope(y: Array, x: Array, **inputs: Any) -> Array:
            eta = clip_inside(domain, onto(domain, x))
            return gradient(y, eta.clip(-_HUGE, _HUGE), **inputs)

        def search(y: Array, knots: Any = None) -> Array:
            return solve_increasing(
                slope, y, inputs, lambda y: (0.0, y, 1.0, -1.0), fades=True, knots=knots
            )

        trace = None if inputs else self._trace(inputs)
        if trace is None:
            return onto(domain, search(y))
        return onto(domain, trace.tables.setdefault(domain, Table()).at(y, search, self.valid))

    @_cellwise
    def saturated(self, y: Array, **inputs: Any) -> Array | float:
        """Return ``min_eta l(y, eta)``, from which the deviance is measured."""
        target = self.target(y, **inputs)
        with np.errstate(all="ignore"):
            eta = np.where(np.isinf(target), np.sign(target) * self.bounds(**inputs), target)
            least = self.loss(y, self.inside(eta, **inputs), **inputs)
            for _ in range(4):  # A naive formula can overflow at the bound.
                if np.isfinite(least).all():
                    break
                eta = np.where(np.isfinite(least), eta, eta / 2)
                least = self.loss(y, self.inside(eta, **inputs), **inputs)
        return least

    @_cellwise
    def deviance(self, y: Array, eta: Array, **inputs: Any) -> Array:
        """Return ``2 (l(y, eta) - min l(y, .))``, the squared deviance residual."""
        return np.maximum(2 * (self.loss(y, eta, **inputs) - self.saturated(y, **inputs)), 0.0)

    @_cellwise
    def initial(self, y: Array, **inputs: Any) -> Array:
        """Return a finite predictor that fits each response, for starts."""
        target = self.target(y, **inputs)
        finite = target[np.isfinite(target)]
        low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
        return self.inside(np.clip(target, min(low, 0.0) - 1, max(high, 0.0) + 1), **inputs)

    @_cellwise
    def mean(self, eta: Array, **inputs: Any) -> Array:
        """Return the response that ``eta`` fits best: the inverse link of a GLM."""
        return inverse_link(self._slope(inputs), self.valid, eta, inputs)

    @_cellwise
    def valid(self, y: Array, **inputs: Any) -> Array | bool:
        """Tell which responses are possible. The loss is never given any other."""
        return True

    @_cellwise
    def response_at(
        self, score: float, eta: Array, dispersion: Array | float, **inputs: Any
    ) -> Array:
        """Return the quantile of the response at ``Phi(score)``.

        By default it is the ``y`` whose signed deviance residual is
        ``score * sqrt(dispersion)``, or else the nearest valid response. Discrete and
        censored built-in families give their exact quantile. All but ``Poisson`` take a
        dispersion below their ``loss_scale`` to be equal to it.

        Parameters
        ----------
        score : float
            A standard normal score.
        eta : ndarray
            The predictors.
        dispersion : ndarray or float
            The variance of the deviance residual, in the units of the loss: the noise
            variance of a Gaussian, and 1 for counts that are exactly Poisson.
        """
        eta = self.inside(np.asarray(eta, dtype=float), **inputs)
        ahead = self.inside(eta + _NUDGE * np.maximum(np.abs(eta), 1.0), **inputs)
        # The response falls as the predictor rises where that is a rate or a precision.
        mean = self.mean(eta, **inputs)
        sense = np.where(self.mean(ahead, **inputs) < mean, -1.0, 1.0)

        def residual(y: Array, eta: Array, **inputs: Any) -> Array:
            slope = self.gradient(y, eta, **inputs)
            side = np.sign(np.where(slope == 0, y - eta, -slope))
            return side * np.sqrt(self.deviance(y, eta, **inputs))

        goal = score * np.sqrt(dispersion)
        # An infinite predictor needs no search: the whole law lies at the limit of the mean.
        sought = np.where(np.isinf(eta), np.nan, eta)
        found = response_with_residual(residual, self.valid, sought, goal, sense, inputs)
        return np.where(np.isinf(eta), mean, found)

    @_cellwise
    def scalable(self, **inputs: Any) -> Array | bool:
        """Tell where a response and its predictor may be divided by any unit, with the same fit."""
        return self.quadratic and tuple(self.domain) == REAL_LINE

    @property
    def calibrates(self) -> bool:
        """Whether the family has a parameter that :meth:`calibrate` should estimate."""
        return False

    @_cellwise
    def guess_parameters(self, y: Array, **inputs: Any) -> Family:
        """Return a copy to start a fit with, given a sample of responses and no fit yet.

        It is also called after each calibration, so it must keep parameters that are set.
        """
        return self

    @_cellwise
    def calibrate(self, y: Array, eta: Array, **inputs: Any) -> Family:
        """Return a copy with its free parameters estimated from a sample of fitted cells."""
        return self
