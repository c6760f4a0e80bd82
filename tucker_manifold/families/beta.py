"""Shares strictly between 0 and 1."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import autograd.numpy as anp
import numpy as np
import scipy
from scipy import special

from ..engine.tracer.derivatives import trigamma
from .base import require_positive, robust_scale
from .inputs import Array
from .joint import JointFamily, JointInformation
from .quantiles import variance_ratio

_NEWTON_STEPS = 6
_FARTHEST = 50.0  # Times the median squared miss. Cells further off do not enter the precision.
_PRECISIONS = (math.log(0.05), math.log(1e9))


@dataclass(frozen=True, kw_only=True)
class Beta(JointFamily):
    """Shares with mean ``mu = 1 / (1 + exp(-eta))`` and variance ``mu (1 - mu) / (1 + phi)``.

    With ``a = mu phi`` and ``b = (1 - mu) phi``, the loss is
    ``l = log B(a, b) - a log(y) - b log(1 - y)``.

    Parameters
    ----------
    precision : float, optional
        ``phi``. By default ``decompose`` estimates it by maximum likelihood on the cells that
        are not outliers.
    """

    precision: float | None = None
    parameter = "precision"
    support = "numbers strictly between 0 and 1 (for counts out of a total, use Binomial)"
    bound = 20.0

    def __post_init__(self) -> None:
        require_positive("precision", self._phi)

    @property
    def _phi(self) -> float:
        return 10.0 if self.precision is None else self.precision

    @property
    def loss_scale(self) -> float:
        return 1.0

    def _shapes(self, eta: Any) -> tuple[Any, Any]:
        from autograd.scipy.special import expit  # This loads all of scipy.stats, which is slow.

        return self._phi * expit(eta), self._phi * expit(-eta)

    def loss(self, y: Any, eta: Any) -> Any:
        from autograd.scipy.special import gammaln

        a, b = self._shapes(eta)
        log_beta = gammaln(a) + gammaln(b) - math.lgamma(self._phi)
        return log_beta - a * anp.log(y) - b * anp.log1p(-y)

    def target(self, y: Array) -> Array:
        # It solves psi(a) - psi(b) = logit(y), by Newton's method.
        goal = special.logit(y)
        eta = np.sign(goal) * np.minimum(np.abs(goal), np.log1p(self._phi * np.abs(goal)))
        for _ in range(_NEWTON_STEPS):
            a, b = self._shapes(eta)
            slope = a * b / self._phi * (trigamma(a) + trigamma(b))
            eta = eta - (special.psi(a) - special.psi(b) - goal) / slope
        return eta

    def initial(self, y: Array) -> Array:
        return self.target(y)

    def mean(self, eta: Array) -> Array:
        return special.expit(eta)

    def valid(self, y: Array) -> Array:
        return (y > 0) & (y < 1)

    def response_at(self, score: float, eta: Array, dispersion: Array | float) -> Array:
        a, b = self._shapes(eta)
        ratio = variance_ratio(dispersion)
        share = special.betaincinv(a / ratio, b / ratio, special.ndtr(score))
        return np.clip(share, np.finfo(float).tiny, 1 - np.finfo(float).epsneg)

    @property
    def calibrates(self) -> bool:
        return self.precision is None

    def guess_parameters(self, y: Array) -> Beta:
        if not self.calibrates:
            return self
        # The angle arcsin(sqrt(y)) has about the variance 1 / (4 phi) at any mean.
        angles = np.arcsin(np.sqrt(y))
        return replace(
            self, precision=min(0.25 / robust_scale(angles - np.median(angles)) ** 2, 1e9)
        )

    def calibrate(self, y: Array, eta: Array) -> Beta:
        residuals = (np.arcsin(np.sqrt(y)) - np.arcsin(np.sqrt(special.expit(eta)))) ** 2
        near = residuals <= _FARTHEST * np.median(residuals)

        def cost(log_precision: float) -> float:
            return float(Beta(precision=math.exp(log_precision)).loss(y[near], eta[near]).sum())

        best = scipy.optimize.minimize_scalar(cost, bounds=_PRECISIONS, options={"xatol": 1e-3})
        return replace(self, precision=math.exp(best.x))

    def joint_information(self, y: Array, eta: Array, weights: Array) -> JointInformation:
        phi, (a, b) = self._phi, self._shapes(eta)
        of_a, of_b, rise = trigamma(a), trigamma(b), a * b / phi
        across = rise * (a * of_a - b * of_b) / phi
        own = (a**2 * of_a + b**2 * of_b) / phi**2 - special.polygamma(1, phi)
        return JointInformation.of_one(weights, rise**2 * (of_a + of_b), across, own)
