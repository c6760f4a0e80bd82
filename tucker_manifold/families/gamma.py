"""Positive amounts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy import special

from .inputs import Array
from .laws import Law, NamedLaw
from .poisson import LogLinkFamily

_LEAST_DISPERSION = 1e-30  # Its deviation is below rounding, yet its inverse is finite.


@dataclass(frozen=True)
class Gamma(LogLinkFamily):
    """Positive data whose noise grows with its mean ``exp(eta)``: ``l = y exp(-eta) + eta``."""

    support = "positive numbers"

    def loss(self, y: Any, eta: Any) -> Any:
        return y * anp.exp(-eta) + eta

    def saturated(self, y: Array) -> Array:
        return 1 + np.log(y)

    def initial(self, y: Array) -> Array:
        return np.log(y)

    def valid(self, y: Array) -> Array:
        return y > 0

    def response_at(self, score: float, eta: Array, dispersion: Array | float) -> Array:
        shape = 1 / np.maximum(dispersion, _LEAST_DISPERSION)
        response = np.exp(eta) * special.gammaincinv(shape, special.ndtr(score)) / shape
        return np.maximum(response, np.finfo(float).tiny)

    def law(self, eta: Array, dispersion: Array | float = 1.0) -> Law:
        # The mean deviance is the dispersion phi times about 1 + phi / 6.
        squared = 3 * np.expm1(np.log1p(np.maximum(dispersion, _LEAST_DISPERSION) / 1.5) / 2)
        return NamedLaw("gamma", 1 / squared, scale=np.exp(eta) * squared)
