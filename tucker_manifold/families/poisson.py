"""Counts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np

from .base import Family, require_positive
from .inputs import Array
from .laws import Law, NamedLaw
from .quantiles import count_quantile


class LogLinkFamily(Family):
    """A family of non-negative responses whose mean is ``exp(eta)``."""

    support = "non-negative numbers"
    bound = 20.0

    def valid(self, y: Array) -> Array:
        return y >= 0

    def target(self, y: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(y)

    def initial(self, y: Array) -> Array:
        return self.target(y + 0.5)

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)


@dataclass(frozen=True, kw_only=True)
class Poisson(LogLinkFamily):
    """Counts with mean ``I exp(eta)``: ``l = exp(eta) - y eta / I``.

    This is the negative log-likelihood divided by ``I``, as in the paper. Any
    non-negative real number is a valid response.

    Parameters
    ----------
    intensity : float
        The known factor ``I``.
    """

    intensity: float = 1.0

    def __post_init__(self) -> None:
        require_positive("intensity", self.intensity)

    @property
    def loss_scale(self) -> float:
        return 1 / self.intensity

    def _rate(self, y: Array) -> Array:
        return y if self.intensity == 1 else y / self.intensity

    def loss(self, y: Any, eta: Any) -> Any:
        return anp.exp(eta) - self._rate(y) * eta

    def target(self, y: Array) -> Array:
        return super().target(self._rate(y))

    def saturated(self, y: Array) -> Array:
        rate = self._rate(y)
        return rate * (1 - np.log(np.maximum(rate, 1e-300)))

    def mean(self, eta: Array) -> Array:
        return self.intensity * np.exp(eta)

    def response_at(self, score: float, eta: Array, dispersion: Array | float) -> Array:
        ratio = np.multiply(dispersion, self.intensity)
        return count_quantile(score, self.intensity * np.exp(eta), ratio)

    def law(self, eta: Array, dispersion: Array | float = 1.0) -> Law:
        return NamedLaw("poisson", self.intensity * np.exp(eta))
