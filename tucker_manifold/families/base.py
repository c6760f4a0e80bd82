"""The base class, which derives all that a family needs from its log density or its loss."""

from __future__ import annotations

import abc
import inspect
import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import autograd
import numpy as np
from scipy import special

from . import parameters
from .densities import RESOLVED, DerivedLaw
from .domains import REAL_LINE, Domain, clip_inside, onto
from .inputs import (
    Array,
    Inputs,
    declared_inputs,
    flatten,
    select,
    takes_any_input,
    with_own_inputs,
)
from .laws import Law, ResidualLaw, deviance_residuals, sense
from .likelihood import Likelihood, maximised, with_better_guess
from .roots import (
    Table,
    inverse_link,
    response_with_residual,
    solve_increasing,
    without_false_roots,
)
from .tracing import Trace, is_from_library, trace_of

_Result = TypeVar("_Result")
_CELLWISE: list[str] = []
# What holds for one loss only. A subclass of a built-in family with a new loss loses these.
_CLOSED_FORMS = (
    *("gradient", "curvature", "loss_and_gradient", "target", "saturated", "deviance"),
    *("initial", "mean", "loss_scale", "bound", "response_at", "law"),
)
_UNBOUND = ("guess_parameters", "calibrate")  # These see each slice's parameter as it is held.
_OF_LAW = ("law", "mean", "log_density")  # A user may call these on a whole tensor.
_GUESSED_FROM = 100  # Responses.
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


def _differentiated(
    function: Any, y: Array, eta: Array, inputs: Inputs, *, several: bool = False
) -> tuple[Array, Array]:
    """Return a function's values, and its derivatives in one or ``several`` predictors."""
    y, eta = np.asarray(y, dtype=float), np.asarray(eta, dtype=float)
    if not several:
        y, eta, *_ = np.broadcast_arrays(y, eta, *inputs.values())
    pull_back, value = autograd.make_vjp(function, 1)(y, eta, **inputs)
    return value, pull_back(np.ones_like(value))


def _writes(kind: type, name: str) -> bool:
    """Tell whether a class has written a method itself."""
    return vars(kind).get(name, vars(Family)[name]) is not vars(Family)[name]


class Family(abc.ABC):  # noqa: B024  Either of two methods will do.
    """The law ``p(y | eta)`` of one response ``y`` at a linear predictor ``eta``.

    A subclass needs only :meth:`log_density`, written with ``autograd.numpy``. A fit minimises
    the loss ``l = -log p``. A family that is no law, such as a robust loss, writes :meth:`loss`
    in its place. Every other method has a default derived from these, and may be overridden in
    closed form for speed. All methods work cell by cell on arrays.

    Each further argument of either method declares an *input*: an array with a value for
    each cell, given to a fit as ``inputs={name: array}``. Every method is called with
    all inputs by name, and an override receives those that it names.

    Parameters
    ----------
    **given
        A value for any :class:`Parameter` of the class, which holds it fixed; or another
        ``Parameter``, which changes how it is estimated.

    Attributes
    ----------
    discrete : bool
        Whether the responses are whole numbers, and the density is their probability.
    predictors : tuple of str
        The names of several predictors for one response. ``eta`` then has a last axis for them.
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
    ...     def log_density(self, y, eta):
    ...         return eta - y - anp.exp(eta - y)
    """

    discrete: bool = False
    predictors: tuple[str, ...] = ()
    support: str = "values at which its loss is finite"
    domain: Domain = REAL_LINE
    quadratic: bool = False
    free_scale: bool = False
    keeps_tail: bool = False
    along: Any = None
    _has_density: bool = False  # A fit also sets it on its copy of a loss that proves to be whole.

    def __init_subclass__(cls) -> None:
        """Withdraw what a parent wrote for another loss, and let methods ignore inputs."""

        def author(name: str) -> type:
            return next(kind for kind in cls.__mro__ if name in vars(kind))

        formulas = [k for k in cls.__mro__[:-1] if _writes(k, "loss") or _writes(k, "log_density")]
        parents = cls.__mro__[cls.__mro__.index(formulas[0]) + 1 :] if formulas else ()
        cls._has_density = bool(formulas) and _writes(formulas[0], "log_density")
        stale = [name for name in ("quadratic", "loss") if author(name) in parents]
        if any(map(is_from_library, formulas[1:])):
            stale += [
                n for n in _CLOSED_FORMS if is_from_library(author(n)) and author(n) in parents
            ]
        for name in stale:
            if author(name) is not Family:
                setattr(cls, name, vars(Family)[name])
        for name in _CELLWISE:
            method = vars(author(name))[name]
            if method is not vars(Family)[name]:
                bind = None if name in _UNBOUND else parameters.at_cells
                own = with_own_inputs(
                    method, bind, parameters.whole_slices if name in _OF_LAW else None
                )
                if own is not method:
                    setattr(cls, name, own)

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        """Refuse a class that has no formula, or no fixed support."""
        if cls.loss is Family.loss and cls.log_density is Family.log_density:
            raise TypeError(f"{cls.__name__} must define log_density(y, eta) or loss(y, eta).")
        if "eta" in getattr(cls.valid, "named", ()):
            raise TypeError(
                f"{cls.__name__}.valid takes eta, but the support must be the same at every "
                "predictor. Write valid(y), and give any known end of the support as an input."
            )
        return super().__new__(cls)

    def __init__(self, **given: Any) -> None:
        known = parameters.declared(type(self))
        for name, value in given.items():
            if name not in known:
                raise TypeError(
                    f"{type(self).__name__} has no parameter {name!r}, but only {list(known)}. "
                    f"Declare it in the class, as in `{name} = Parameter(1.0, domain=(0, np.inf))`."
                )
            setattr(self, name, value)

    def __repr__(self) -> str:
        fields: dict[str, Any] = getattr(self, "__dataclass_fields__", {})
        shown = {name: repr(getattr(self, name)) for name in fields}
        shown |= {name: parameters.shown(own) for name, own in parameters.settings(self).items()}
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in shown.items() if v)})"

    @property
    def loss_scale(self) -> float | None:
        """The known dispersion of the loss, if any. That of a log density is 1."""
        return 1.0 if type(self)._has_density else None

    @property
    def bound(self) -> float:
        """The size of predictor that stands in for an infinite target."""
        return 20.0

    @property
    def input_names(self) -> dict[str, bool]:
        """From the name of each input to whether it is required."""
        names = {parameters.slice_input(name): False for name in parameters.by_slice(self)}
        for kind in type(self).__mro__:
            written = [name for name in ("loss", "log_density") if _writes(kind, name)]
            if written:
                loss = vars(kind)[written[0]]
                loss = loss.__get__(self, type(self)) if hasattr(loss, "__get__") else loss
                names = declared_inputs(loss) | names
                if not takes_any_input(loss):  # Otherwise it may hand them to its parent.
                    break
        return names

    def slice_inputs(self, labels: Any) -> dict[str, tuple[int, Array]]:
        """Return the inputs that the family makes for itself from the data's labels.

        Each name maps to the number of a mode, and one value for each of its slices.
        """
        modes = {name: labels.number(own.per) for name, own in parameters.by_slice(self).items()}
        return {parameters.slice_input(n): (k, np.arange(len(labels[k]))) for n, k in modes.items()}

    @_cellwise
    def log_density(self, y: Any, eta: Any, **inputs: Any) -> Any:
        """Return ``log p(y | eta)``, with every term in it.

        At an end of the support it may be the logarithm of a point mass.
        """
        return -self.loss(y, eta, **inputs)

    @_cellwise
    def loss(self, y: Any, eta: Any, **inputs: Any) -> Any:
        """Return ``l(y, eta)``, up to a term that does not depend on ``eta``."""
        return -self.log_density(y, eta, **inputs)

    @_cellwise
    def gradient(self, y: Array, eta: Array, **inputs: Any) -> Array:
        """Return ``dl / d eta``."""
        trace = trace_of(self, inputs)
        if trace is not None:
            return trace.evaluate(("gradient",), y, eta, inputs)[0]
        return _differentiated(self.loss, y, eta, inputs, several=bool(self.predictors))[1]

    @_cellwise
    def curvature(self, y: Array, eta: Array, **inputs: Any) -> Array:
        """Return ``d^2 l / d eta^2``."""
        trace = self._trace(inputs)
        if trace is not None:
            return trace.evaluate(("curvature",), y, eta, inputs)[0]
        if not overrides(self, "gradient"):
            slope = autograd.elementwise_grad(self._never_linear, 1)
            values = _differentiated(slope, y, eta, inputs)[1]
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
        if overrides(self, "gradient"):
            return self.loss(y, eta, **inputs), self.gradient(y, eta, **inputs)
        return _differentiated(self.loss, y, eta, inputs, several=bool(self.predictors))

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
            roots = solve_increasing(
                slope, y, inputs, lambda y: (0.0, y, 1.0, -1.0), fades=True, knots=knots
            )
            if domain != REAL_LINE:
                return roots
            return without_false_roots(self.loss, gradient, y, roots, inputs)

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
        """Return the mean of the law. A mere loss gives the response that ``eta`` fits best."""
        if not self._has_density:
            return inverse_link(self._slope(inputs), self.valid, eta, inputs)
        means = DerivedLaw(self, eta, inputs).mean()
        if self.predictors or not np.isinf(eta).any():
            return means
        limits = inverse_link(
            self._slope(inputs), self.valid, np.where(np.isinf(eta), eta, np.nan), inputs
        )
        return np.where(np.isinf(eta), limits, means)

    @_cellwise
    def valid(self, y: Array, **inputs: Any) -> Array | bool:
        """Tell which responses are possible. The loss is never given any other."""
        return True

    @_cellwise
    def response_at(
        self, score: float, eta: Array, dispersion: Array | float, **inputs: Any
    ) -> Array:
        """Return the quantile of the response at ``Phi(score)``.

        A log density gives its law's quantile at ``Phi(score * sqrt(dispersion))``. For a mere loss
        it is the ``y`` with that signed deviance residual, or else the nearest valid response.
        Discrete and censored built-in families give their exact quantile. All but ``Poisson``
        take a dispersion below their ``loss_scale`` to be equal to it.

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
        goal = score * np.sqrt(dispersion)
        if self._has_density and (self.predictors or not np.any(np.abs(goal) > RESOLVED)):
            return DerivedLaw(self, eta, inputs).quantile(special.ndtr(goal))

        def residual(y: Array, eta: Array, **inputs: Any) -> Array:
            return deviance_residuals(self, y, eta, inputs)

        # An infinite predictor needs no search: the whole law lies at the limit of the mean.
        sought, senses = np.where(np.isinf(eta), np.nan, eta), sense(self, eta, inputs)
        found = response_with_residual(residual, self.valid, sought, goal, senses, inputs)
        return np.where(np.isinf(eta), self.mean(eta, **inputs), found)

    @_cellwise
    def law(self, eta: Array, dispersion: Array | float = 1.0, **inputs: Any) -> Law:
        """Return the law of the response, with its variance, ``cdf``, quantiles and draws.

        It follows from the log density. For a mere loss, it is the law under which the deviance
        residual is normal with the variance ``dispersion``. A family of known scale ignores that.
        """
        if self._has_density:
            return DerivedLaw(self, eta, inputs)
        return ResidualLaw(self, np.asarray(eta, dtype=float), dispersion, inputs)

    @_cellwise
    def scalable(self, **inputs: Any) -> Array | bool:
        """Tell where a response and its predictor may be divided by any unit, with the same fit."""
        return self.quadratic and tuple(self.domain) == REAL_LINE

    @property
    def calibrates(self) -> bool:
        """Whether the family has a parameter that :meth:`calibrate` should estimate."""
        return bool(parameters.free_names(self))

    @_cellwise
    def guess_parameters(self, y: Array, **inputs: Any) -> Family:
        """Return a copy to start a fit with, given a sample of responses and no fit yet.

        It is also called after each calibration, so it must keep parameters that are set.
        By default, each :class:`Parameter` is fitted roughly, at a constant predictor.
        """
        names = parameters.free_names(self)
        if not names or not np.size(y) or self.along is not None or self.predictors:
            return self
        _, flat, (y,) = flatten(inputs, y)
        some = np.argsort(y)[np.linspace(0, len(y) - 1, _GUESSED_FROM)[2:-2].astype(int)]
        y, flat = y[some], select(flat, some)

        def centred(family: Family) -> Array:
            return np.full(len(y), np.median(family.initial(y, **flat)))

        return with_better_guess(Likelihood(self, names, y, y, flat), centred)

    @_cellwise
    def calibrate(self, y: Array, eta: Array, **inputs: Any) -> Family:
        """Return a copy with its free parameters estimated from a sample of fitted cells.

        By default each :class:`Parameter` is estimated by maximum likelihood.
        """
        names = parameters.free_names(self)
        if not names:
            return self
        first = self.guess_parameters(y, **inputs)
        return maximised(Likelihood(first, names, y, eta, inputs), first)[0]


class Parametric(Family):
    """A built-in family with a :class:`Parameter`. Two are equal if they hold the same values."""

    __repr__ = Family.__repr__  # That of another parent would leave out the parameters.

    def _values(self) -> tuple[Any, ...]:
        def plain(own: Any) -> Any:
            is_setting = isinstance(own, parameters.Setting)
            return (
                (np.asarray(own.value, float).tobytes(), own.per, own.free) if is_setting else own
            )

        held = vars(self) | parameters.settings(self)
        return type(self), *(plain(held[name]) for name in sorted(held))

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, Parametric) and is_from_library(type(self))):
            return self is other
        return self._values() == other._values()

    def __hash__(self) -> int:
        return hash(self._values()) if is_from_library(type(self)) else id(self)
