"""Counts with more zeros than their mean explains."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import autograd.numpy as anp
import numpy as np
import scipy
from scipy import special

from .inputs import Array
from .joint import JointFamily, JointInformation
from .poisson import LogLinkFamily
from .quantiles import count_quantile, variance_ratio

_LOGITS = (-12.0, 7.0)  # The range in which the share is sought.


@dataclass(frozen=True, kw_only=True)
class ZeroInflatedPoisson(LogLinkFamily, JointFamily):
    """A zero with chance ``pi``, and otherwise a Poisson count with mean ``mu = exp(eta)``.

    The loss is ``l = -log(pi + (1 - pi) exp(-mu))`` at a zero, and ``mu - y eta -
    log(1 - pi)`` elsewhere. Predictions are the mean response, ``(1 - pi) mu``.

    Parameters
    ----------
    share : float, optional
        ``pi``, between 0 and 1. By default ``decompose`` estimates it by maximum
        likelihood on the cells that are not outliers.
    """

    share: float | None = None
    parameter = "share"

    def __post_init__(self) -> None:
        if not (isinstance(self._share, int | float | np.number) and 0 < self._share < 1):
            raise ValueError(f"share must lie between 0 and 1, not {self.share!r}.")

    @property
    def _share(self) -> float:
        return 0.5 if self.share is None else self.share

    @property
    def loss_scale(self) -> float:
        return 1.0

    def loss(self, y: Any, eta: Any) -> Any:
        count = anp.exp(eta) - y * eta - math.log1p(-self._share)
        return anp.where(y > 0, count, -anp.logaddexp(math.log(self._share), -count))

    def saturated(self, y: Array) -> Array:
        return np.where(y > 0, y - special.xlogy(y, y) - math.log1p(-self._share), 0.0)

    def mean(self, eta: Array) -> Array:
        return (1 - self._share) * np.exp(eta)

    def response_at(self, score: float, eta: Array, dispersion: Array | float) -> Array:
        above = special.ndtr(-score) / (1 - self._share)  # The tail left to the counts.
        if above >= 1:
            return np.zeros(np.broadcast(eta, dispersion).shape)
        return count_quantile(-special.ndtri(above), np.exp(eta), variance_ratio(dispersion))

    @property
    def calibrates(self) -> bool:
        return self.share is None

    def guess_parameters(self, y: Array) -> ZeroInflatedPoisson:
        if not (self.calibrates and y.any()):
            return self
        return self.calibrate(y, np.full(y.shape, np.log(np.median(y[y > 0]))))

    def calibrate(self, y: Array, eta: Array) -> ZeroInflatedPoisson:
        chance, others = np.exp(-np.exp(eta[y == 0])), np.count_nonzero(y)

        def cost(logit: float) -> float:
            share = special.expit(logit)
            return -np.log(share + (1 - share) * chance).sum() - others * math.log1p(-share)

        best = scipy.optimize.minimize_scalar(cost, bounds=_LOGITS, options={"xatol": 1e-3})
        return replace(self, share=float(special.expit(best.x)))

    def joint_information(self, y: Array, eta: Array, weights: Array) -> JointInformation:
        share, mean = self._share, np.exp(eta)
        zeros = share + (1 - share) * np.exp(-mean)
        across = -mean * np.exp(-mean) / zeros
        own = -np.expm1(-mean) / ((1 - share) * zeros)
        predictor = (1 - share) * mean * (1 + share * across)
        return JointInformation.of_one(weights, predictor, across, own)
