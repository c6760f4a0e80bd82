"""Binary data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive
from scipy import special

from ..engine.tracer.symbols import Symbol
from .base import Family, require_positive
from .inputs import Array


def softplus_and_sigmoid(x: Array) -> tuple[Array, Array]:
    """Return ``log(1 + e^x)`` and its derivative, for any size of ``x``."""
    if isinstance(x, Symbol):
        return np.logaddexp(0.0, x), special.expit(x)
    # Past 40 the first is x and the second is 1, to rounding.
    power = np.array(x, dtype=float)
    np.exp(power.clip(-700.0, 40.0, out=power), out=power)
    value = np.log1p(power)
    if np.max(x, initial=0.0) > 40:
        value = np.maximum(value, x)
    power /= 1 + power
    return value, power


def _mills_ratio(x: Array) -> Array:
    return np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))


# Stable forms, with their derivatives for autograd.
mills = primitive(_mills_ratio)
defvjp(mills, lambda value, x: lambda cotangent: -cotangent * value * (value + x))
log_normal_cdf = primitive(special.log_ndtr)
defvjp(log_normal_cdf, lambda _, x: lambda cotangent: cotangent * mills(x))
softplus = primitive(lambda x: softplus_and_sigmoid(x)[0])
defvjp(softplus, lambda value, x: lambda cotangent: cotangent * anp.exp(x - value))


@dataclass(frozen=True, kw_only=True)
class Bernoulli(Family):
    """Zeros and ones with ``P(y = 1) = p(eta / scale)``: ``l = -log P(y)``.

    Parameters
    ----------
    link : {"logit", "probit"}
        Whether ``p`` is the logistic or the normal distribution function.
    scale : float
        The paper's ``sigma``.
    """

    link: str = "logit"
    scale: float = 1.0
    support = "0 and 1 (recode labels -1/+1 as (y + 1) / 2)"

    def __post_init__(self) -> None:
        require_positive("scale", self.scale)
        if self.link not in ("logit", "probit"):
            raise ValueError(f"link must be 'logit' or 'probit', not {self.link!r}.")

    @property
    def loss_scale(self) -> float:
        return 1.0

    @property
    def bound(self) -> float:
        return self.scale * (20.0 if self.link == "logit" else 6.0)

    def _against(self, y: Array) -> Array:
        """Return the factor that turns ``eta`` into the evidence against ``y``."""
        return (0.5 - y) * (2 / self.scale)

    def loss(self, y: Any, eta: Any) -> Any:
        x = self._against(y) * eta
        return softplus(x) if self.link == "logit" else -log_normal_cdf(-x)

    def gradient(self, y: Array, eta: Array) -> Array:
        return Bernoulli.loss_and_gradient(self, y, eta)[1]

    def loss_and_gradient(self, y: Array, eta: Array) -> tuple[Array, Array]:
        against = self._against(y)
        x = against * eta
        if self.link == "logit":
            loss, slope = softplus_and_sigmoid(x)
        else:
            loss, slope = -special.log_ndtr(-x), mills(-x)
        slope *= against
        return loss, slope

    def curvature(self, y: Array, eta: Array) -> Array:
        if self.link == "logit":
            return (0.5 / self.scale / np.cosh((eta * (0.5 / self.scale)).clip(-300, 300))) ** 2
        x = self._against(y) * eta
        ratio = mills(-x)
        return ratio * (ratio - x) / self.scale**2

    def target(self, y: Array) -> Array:
        return np.where(y > 0.5, np.inf, -np.inf)

    def saturated(self, y: Array) -> float:
        return 0.0

    def initial(self, y: Array) -> Array:
        return self.scale * (2.0 * y - 1)

    def mean(self, eta: Array) -> Array:
        return (special.expit if self.link == "logit" else special.ndtr)(eta / self.scale)

    def valid(self, y: Array) -> Array:
        return (y == 0) | (y == 1)

    def response_at(self, score: float, eta: Array, dispersion: Array | float) -> Array:
        one = Bernoulli.mean(self, eta) > special.ndtr(-score)
        return np.where(np.isnan(eta), np.nan, one) + np.zeros(np.shape(dispersion))
