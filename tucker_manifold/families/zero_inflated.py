"""Counts with more zeros than their mean explains."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy import special

from .base import Parametric
from .domains import POSITIVE
from .inputs import Array
from .negative_binomial import log_chance
from .parameters import Parameter
from .poisson import LogLinkFamily
from .quantiles import count_quantile, variance_ratio
from .special import gammaln


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ZeroInflatedPoisson(Parametric, LogLinkFamily):
    """A zero with chance ``pi``, and otherwise a Poisson count with mean ``mu = exp(eta)``.

    The loss is ``l = -log(pi + (1 - pi) exp(-mu))`` at a zero, and ``mu - y eta -
    log(1 - pi)`` elsewhere. Predictions are the mean response, ``(1 - pi) mu``.

    Parameters
    ----------
    share : float or Parameter, optional
        ``pi``, between 0 and 1. By default a fit estimates it.
    """

    share: Any = Parameter(0.5, domain=(0, 1))
    discrete = True

    def log_density(self, y: Any, eta: Any) -> Any:
        return -ZeroInflatedPoisson.loss(self, y, eta) - gammaln(y + 1)

    def loss(self, y: Any, eta: Any) -> Any:
        count = anp.exp(eta) - y * eta - np.log1p(-self.share)
        return anp.where(y > 0, count, -anp.logaddexp(np.log(self.share), -count))

    def saturated(self, y: Array) -> Array:
        return np.where(y > 0, y - special.xlogy(y, y) - np.log1p(-self.share), 0.0)

    def mean(self, eta: Array) -> Array:
        return (1 - self.share) * np.exp(eta)

    def response_at(self, score: float, eta: Array, dispersion: Array | float) -> Array:
        above = np.minimum(special.ndtr(-score) / (1 - self.share), 1.0)  # The counts' own tail.
        inner = -special.ndtri(np.where(above < 1, above, 0.5))
        return np.where(
            above < 1, count_quantile(inner, np.exp(eta), variance_ratio(dispersion)), 0
        )


class ZeroInflatedNegativeBinomial(Parametric, LogLinkFamily):
    """A zero with chance ``pi``, and otherwise a negative binomial count of mean ``exp(eta)``.

    For the negative binomial's ``q``, with the variance ``mu + alpha mu^2``, the law is
    ``p(y) = pi [y = 0] + (1 - pi) q(y)``. Predictions are the mean response, ``(1 - pi) mu``.

    Parameters
    ----------
    share, dispersion : float or Parameter, optional
        ``pi`` and ``alpha``. By default a fit estimates them.
    """

    discrete = True
    share = Parameter(0.3, domain=(0, 1))
    dispersion = Parameter(0.5, domain=POSITIVE)

    def log_density(self, y: Any, eta: Any) -> Any:
        count = anp.log1p(-self.share) + log_chance(y, eta, self.dispersion)
        return anp.where(y > 0, count, anp.logaddexp(anp.log(self.share), count))

    def mean(self, eta: Array) -> Array:
        return (1 - self.share) * np.exp(eta)
