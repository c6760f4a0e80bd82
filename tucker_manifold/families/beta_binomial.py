"""Successes out of a number of trials, whose chance varies from cell to cell."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from .base import Parametric
from .domains import POSITIVE
from .inputs import Array
from .parameters import Parameter
from .special import expit, gammaln


class BetaBinomial(Parametric):
    """Successes in ``n`` trials, at a chance that is drawn from a beta law.

    With ``p = 1 / (1 + exp(-eta))``, ``a = phi p`` and ``b = phi (1 - p)``, the law is
    ``p(y) = C(n, y) B(y + a, n - y + b) / B(a, b)``. Its mean is ``n p``, and its variance is the
    binomial's times ``(n + phi) / (1 + phi)``. Give a fit ``inputs={"trials": n}``.

    Parameters
    ----------
    precision : float or Parameter, optional
        ``phi``. By default a fit estimates it.
    """

    discrete = True
    precision = Parameter(10.0, domain=POSITIVE)
    support = "whole numbers from 0 to its trials, given as inputs={'trials': n}"

    def log_density(self, y: Any, eta: Any, trials: Any) -> Any:
        a, b = self.precision * expit(eta), self.precision * expit(-eta)
        ways = gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)
        draws = gammaln(y + a) - gammaln(a) + gammaln(trials - y + b) - gammaln(b)
        return ways + draws + gammaln(self.precision) - gammaln(trials + self.precision)

    def valid(self, y: Array, trials: Array) -> Array:
        return (y >= 0) & (y <= trials)

    def mean(self, eta: Array, trials: Array) -> Array:
        with np.errstate(invalid="ignore"):  # A hidden cell may have infinite trials.
            return trials * special.expit(eta)
