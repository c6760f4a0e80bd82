"""Times to an event, which may be censored."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy import special

from .base import Family, Parametric
from .domains import POSITIVE
from .inputs import Array
from .laws import Law, NamedLaw
from .parameters import Parameter
from .quantiles import variance_ratio


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Weibull(Parametric):
    """Times with the survival function ``exp(-(y / s)^k)``, for the scale ``s = exp(eta)``.

    With ``z = k (log(y) - eta)``, the loss is ``l = exp(z) - event z``. The optional input
    ``event`` is 1 where the event was seen at time ``y``, and 0 where it is only known to come
    later. Predictions and intervals are those of the uncensored time, whose mean is
    ``s Gamma(1 + 1 / k)``.

    Parameters
    ----------
    shape : float or Parameter, optional
        ``k``. By default a fit estimates it.
    """

    shape: Any = Parameter(1.0, domain=POSITIVE)
    support = "positive times, each with an event of 0 or 1"
    bound = 20.0

    def log_density(self, y: Any, eta: Any, event: Any = 1.0) -> Any:
        return event * anp.log(self.shape / y) - Weibull.loss(self, y, eta, event)

    def loss(self, y: Any, eta: Any, event: Any = 1.0) -> Any:
        z = self.shape * (anp.log(y) - eta)
        return anp.exp(z) - event * z

    def target(self, y: Array, event: Any = 1.0) -> Array:
        return np.where(event > 0, np.log(y), np.inf)

    def saturated(self, y: Array, event: Any = 1.0) -> Array:
        return event + 0 * y

    def initial(self, y: Array, event: Any = 1.0) -> Array:
        return np.log(y) + (1 - event) / self.shape

    def mean(self, eta: Array) -> Array:
        return np.exp(eta + special.gammaln(1 + 1 / self.shape))

    def valid(self, y: Array, event: Any = 1.0) -> Array:
        return (y > 0) & ((event == 0) | (event == 1))

    def response_at(self, score: float, eta: Array, dispersion: Array | float) -> Array:
        def z_at(score: Array | float) -> Array:
            return np.log(-special.log_ndtr(-np.asarray(score)))

        # Early times have large deviances under the exact law, so only an excess widens it.
        exact = 2 * (np.expm1(z_at(score)) - z_at(score)) / (score**2 or np.inf)
        ratio = variance_ratio(dispersion / np.maximum(exact, 1.0))
        return np.exp(eta + z_at(score * np.sqrt(ratio)) / self.shape)

    def law(self, eta: Array, dispersion: Array | float = 1.0, event: Any = 1.0) -> Law:
        return _CensoredLaw(self.shape, np.exp(eta), event)

    def guess_parameters(self, y: Array, event: Any = 1.0) -> Family:
        if self.calibrates and not np.any(event):
            raise ValueError(
                "Every time is censored, so the shape is unknown. Give Weibull(shape=)."
            )
        return super().guess_parameters(y, event=event)


class _CensoredLaw(NamedLaw):
    """That of the uncensored time. A censored response stands for all later times."""

    def __init__(self, shape: Any, scale: Array, event: Any) -> None:
        super().__init__("weibull_min", shape, scale=scale)
        self._event = event

    def log_density(self, y: Array) -> Array:
        return np.where(self._event, super().log_density(y), self._law.logsf(y))

    def tails(self, y: Array) -> tuple[Array, Array]:
        below, above = super().tails(y)
        return below, above * self._event

    def cdf(self, y: Array) -> Array:
        return self._law.cdf(y)
