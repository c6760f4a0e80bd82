"""Counts that share out a total among categories, with shares that vary from fibre to fibre."""

from __future__ import annotations

from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy import special

from ..engine.tracer.derivatives import trigamma
from .base import Parametric
from .domains import POSITIVE
from .inputs import Array
from .laws import Law
from .multinomial import SharesLaw, log_coefficient
from .parameters import Parameter
from .special import gammaln

_STEPS = 5


class DirichletMultinomial(Parametric):
    """Counts of the categories along one mode, at shares that are drawn from a Dirichlet law.

    With ``a = phi softmax(eta)`` and the total ``n``, the law is the multinomial coefficient times
    ``prod_k (Gamma(y_k + a_k) / Gamma(a_k)) Gamma(phi) / Gamma(n + phi)``. A prediction is the
    expected count ``n a / phi``. Totals are taken as by :class:`Multinomial`.

    Parameters
    ----------
    along : int or str
        The mode of the categories.
    precision : float or Parameter, optional
        ``phi``. By default a fit estimates it.
    """

    discrete = True
    precision = Parameter(20.0, domain=POSITIVE)
    support = "counts from 0"

    def __init__(self, along: int | str = -1, *, precision: Any = None) -> None:
        self.along, self.precision = along, precision

    def _sizes(self, eta: Any) -> Any:
        weights = anp.exp(anp.maximum(eta - anp.max(eta, axis=-1, keepdims=True), -100.0))
        return self.precision * weights / anp.sum(weights, axis=-1, keepdims=True)

    def log_density(self, y: Any, eta: Any) -> Any:
        sizes = self._sizes(eta)
        draws, whole = anp.sum(gammaln(y + sizes) - gammaln(sizes), -1), anp.sum(sizes, -1)
        return log_coefficient(y) + draws + gammaln(whole) - gammaln(y.sum(axis=-1) + whole)

    def curvature(self, y: Array, eta: Array) -> Array:
        """Return Gauss and Newton's diagonal. Deriving it would take two gradients a category."""
        sizes = self._sizes(eta)
        own, shares = sizes**2 * (trigamma(sizes) - trigamma(y + sizes)), sizes / self.precision
        return own * (1 - 2 * shares) + shares**2 * own.sum(axis=-1, keepdims=True)

    def target(self, y: Array) -> Array:
        """Return it by Minka's fixed point. A zero's best predictor would be minus infinity."""
        sizes = self._sizes(np.log(y + 1e-9))
        for _ in range(_STEPS):
            sizes = self._sizes(
                np.log(sizes * (special.psi(y + sizes) - special.psi(sizes)) + 1e-6)
            )
        return np.log(sizes) - np.log(sizes).mean(axis=-1, keepdims=True)

    def valid(self, y: Array) -> Array:
        return y >= 0

    def mean(self, eta: Array, trials: Any = 1.0) -> Array:
        return trials * special.softmax(eta, axis=-1)

    def law(self, eta: Array, dispersion: Array | float = 1.0, trials: Any = 1.0) -> Law:
        return SharesLaw(self, eta, trials, self.precision)
