"""Overdispersed counts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy import special

from .base import Parametric
from .domains import POSITIVE
from .inputs import Array
from .laws import Law, NamedLaw
from .parameters import Parameter
from .poisson import LogLinkFamily
from .quantiles import count_quantile, variance_ratio
from .special import gammaln, softplus, softplus_and_sigmoid


def log_chance(y: Any, eta: Any, dispersion: Any) -> Any:
    """Return that of a count with the mean ``mu = exp(eta)`` and variance ``mu + alpha mu^2``."""
    size, odds = 1 / dispersion, eta + anp.log(dispersion)
    return (
        gammaln(y + size) - gammaln(size) - gammaln(y + 1) + y * odds - (y + size) * softplus(odds)
    )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NegativeBinomial(Parametric, LogLinkFamily):
    """Counts with mean ``mu = exp(eta)`` and variance ``mu + alpha mu^2``.

    The loss is ``l = (y + 1 / alpha) log(1 + alpha mu) - y eta``.

    Parameters
    ----------
    dispersion : float or Parameter, optional
        ``alpha``. By default a fit estimates it; a bare loss takes 1.
    """

    dispersion: Any = Parameter(1.0, domain=POSITIVE)
    discrete = True

    def log_density(self, y: Any, eta: Any) -> Any:
        return log_chance(y, eta, self.dispersion)

    def loss(self, y: Any, eta: Any) -> Any:
        return (y + 1 / self.dispersion) * softplus(eta + np.log(self.dispersion)) - y * eta

    def gradient(self, y: Array, eta: Array) -> Array:
        return NegativeBinomial.loss_and_gradient(self, y, eta)[1]

    def loss_and_gradient(self, y: Array, eta: Array) -> tuple[Array, Array]:
        total, share = softplus_and_sigmoid(eta + np.log(self.dispersion))
        size = y + 1 / self.dispersion
        return size * total - y * eta, size * share - y

    def curvature(self, y: Array, eta: Array) -> Array:
        share = special.expit(eta + np.log(self.dispersion))
        return (y + 1 / self.dispersion) * share * (1 - share)

    def saturated(self, y: Array) -> Array:
        return (y + 1 / self.dispersion) * np.log1p(self.dispersion * y) - special.xlogy(y, y)

    def response_at(self, score: float, eta: Array, dispersion: Array | float) -> Array:
        mean = np.exp(eta)
        ratio = variance_ratio(dispersion) * (1 + self.dispersion * mean)
        return count_quantile(score, mean, ratio)

    def law(self, eta: Array, dispersion: Array | float = 1.0) -> Law:
        return NamedLaw("nbinom", 1 / self.dispersion, 1 / (1 + self.dispersion * np.exp(eta)))
