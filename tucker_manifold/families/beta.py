"""Shares strictly between 0 and 1."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy import special

from ..engine.tracer.derivatives import trigamma
from .base import Parametric
from .domains import POSITIVE
from .inputs import Array
from .laws import Law, NamedLaw
from .parameters import Parameter
from .quantiles import variance_ratio
from .special import expit, gammaln

_NEWTON_STEPS = 6


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Beta(Parametric):
    """Shares with mean ``mu = 1 / (1 + exp(-eta))`` and variance ``mu (1 - mu) / (1 + phi)``.

    With ``a = mu phi`` and ``b = (1 - mu) phi``, the loss is
    ``l = log B(a, b) - a log(y) - b log(1 - y)``.

    Parameters
    ----------
    precision : float or Parameter, optional
        ``phi``. By default a fit estimates it.
    """

    precision: Any = Parameter(10.0, domain=POSITIVE)
    support = "numbers strictly between 0 and 1 (for counts out of a total, use Binomial)"
    bound = 20.0

    def _shapes(self, eta: Any) -> tuple[Any, Any]:
        return self.precision * expit(eta), self.precision * expit(-eta)

    def log_density(self, y: Any, eta: Any) -> Any:
        return -Beta.loss(self, y, eta) - anp.log(y * (1 - y))

    def loss(self, y: Any, eta: Any) -> Any:
        a, b = self._shapes(eta)
        log_beta = gammaln(a) + gammaln(b) - gammaln(self.precision)
        return log_beta - a * anp.log(y) - b * anp.log1p(-y)

    def target(self, y: Array) -> Array:
        # It solves psi(a) - psi(b) = logit(y), by Newton's method.
        goal = special.logit(y)
        eta = np.sign(goal) * np.minimum(np.abs(goal), np.log1p(self.precision * np.abs(goal)))
        for _ in range(_NEWTON_STEPS):
            a, b = self._shapes(eta)
            slope = a * b / self.precision * (trigamma(a) + trigamma(b))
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

    def law(self, eta: Array, dispersion: Array | float = 1.0) -> Law:
        return NamedLaw("beta", *self._shapes(eta))
