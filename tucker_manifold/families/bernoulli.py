"""Binary data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .base import Family, require_positive
from .inputs import Array
from .laws import Law, NamedLaw
from .special import log_normal_cdf, mills, softplus, softplus_and_sigmoid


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

    def law(self, eta: Array, dispersion: Array | float = 1.0) -> Law:
        return NamedLaw("bernoulli", Bernoulli.mean(self, eta))
