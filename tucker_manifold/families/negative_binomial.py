"""Overdispersed counts."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
from scipy import special

from .base import require_positive
from .bernoulli import softplus, softplus_and_sigmoid
from .inputs import Array
from .poisson import LogLinkFamily
from .quantiles import count_quantile, variance_ratio


@dataclass(frozen=True, kw_only=True)
class NegativeBinomial(LogLinkFamily):
    """Counts with mean ``mu = exp(eta)`` and variance ``mu + alpha mu^2``.

    The loss is ``l = (y + 1 / alpha) log(1 + alpha mu) - y eta``.

    Parameters
    ----------
    dispersion : float, optional
        ``alpha``. By default ``decompose`` estimates it by maximum likelihood on the
        cells that are not outliers; a bare loss takes 1.
    """

    dispersion: float | None = None

    def __post_init__(self) -> None:
        require_positive("dispersion", self._alpha)

    @property
    def _alpha(self) -> float:
        return 1.0 if self.dispersion is None else self.dispersion

    @property
    def loss_scale(self) -> float:
        return 1.0

    def loss(self, y: Any, eta: Any) -> Any:
        return (y + 1 / self._alpha) * softplus(eta + math.log(self._alpha)) - y * eta

    def gradient(self, y: Array, eta: Array) -> Array:
        return NegativeBinomial.loss_and_gradient(self, y, eta)[1]

    def loss_and_gradient(self, y: Array, eta: Array) -> tuple[Array, Array]:
        total, share = softplus_and_sigmoid(eta + math.log(self._alpha))
        size = y + 1 / self._alpha
        return size * total - y * eta, size * share - y

    def curvature(self, y: Array, eta: Array) -> Array:
        share = special.expit(eta + math.log(self._alpha))
        return (y + 1 / self._alpha) * share * (1 - share)

    def saturated(self, y: Array) -> Array:
        return (y + 1 / self._alpha) * np.log1p(self._alpha * y) - special.xlogy(y, y)

    def response_at(self, score: float, eta: Array, dispersion: Array | float) -> Array:
        mean = np.exp(eta)
        return count_quantile(score, mean, variance_ratio(dispersion) * (1 + self._alpha * mean))

    @property
    def calibrates(self) -> bool:
        return self.dispersion is None

    def calibrate(self, y: Array, eta: Array) -> NegativeBinomial:
        def cost(log_alpha: float) -> float:
            size = math.exp(-log_alpha)
            constant = special.gammaln(size) - special.gammaln(y + size) - y * log_alpha
            return float(np.sum(NegativeBinomial(dispersion=1 / size).loss(y, eta) + constant))

        best = scipy.optimize.minimize_scalar(cost, bounds=(-12, 6), options={"xatol": 3e-3})
        return replace(self, dispersion=math.exp(best.x))
