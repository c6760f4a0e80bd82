"""Poisson counts whose noise is mostly relative."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .base import Family, Parametric
from .domains import POSITIVE
from .inputs import Array
from .negative_binomial import NegativeBinomial, log_chance
from .parameters import Parameter
from .poisson import Poisson


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OverdispersedPoisson(Parametric, Poisson):
    """Counts with Poisson's mean ``m = I exp(eta)``, and the variance ``m + alpha m^2``.

    The loss is the negative binomial's, divided by ``I``. Its gradient is Poisson's with the
    weight ``1 / (1 + alpha m)``. As in a quasi-Poisson model, the overdispersion sets the weights
    and the intervals. Residuals, draws and likelihoods are those of Poisson's law, which was asked
    for.

    Parameters
    ----------
    intensity : float
        The known factor ``I``.
    dispersion : float, optional
        ``alpha``, which is estimated unless given.
    """

    dispersion: Any = Parameter(1.0, domain=POSITIVE)

    discrete = True
    bound, loss_scale = Poisson.bound, Poisson.loss_scale
    initial, mean, law = Poisson.initial, Poisson.mean, Poisson.law

    @property
    def _counts(self) -> NegativeBinomial:
        return NegativeBinomial(dispersion=self.dispersion)

    @property
    def _rates(self) -> NegativeBinomial:
        return NegativeBinomial(dispersion=self.intensity * self.dispersion)

    def log_density(self, y: Any, eta: Any) -> Any:
        return log_chance(y, eta + math.log(self.intensity), self.dispersion)

    def loss(self, y: Any, eta: Any) -> Any:
        return self._rates.loss(self._rate(y), eta)

    def gradient(self, y: Array, eta: Array) -> Array:
        return self._rates.gradient(self._rate(y), eta)

    def loss_and_gradient(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return self._rates.loss_and_gradient(self._rate(y), eta)

    def curvature(self, y: Array, eta: Array) -> Array:
        return self._rates.curvature(self._rate(y), eta)

    def target(self, y: Array) -> Array:
        return self._rates.target(self._rate(y))

    def saturated(self, y: Array) -> Array:
        return self._rates.saturated(self._rate(y))

    def response_at(self, score: float, eta: Array, dispersion: Array | float) -> Array:
        shifted = eta + math.log(self.intensity)
        return self._counts.response_at(score, shifted, dispersion * self.intensity)


_LEAST_DISPERSION = 1e-5  # The estimate cannot fall far below this, so it means none.
_OVERRATED = 1000.0  # Times the weight that a count deserves. The noise model makes up for less.
LARGE_COUNT = _OVERRATED  # Poisson's loss overrates it so far if the noise is as large as the mean.


def widened(family: Family, largest: Callable[[], float]) -> Family:
    """Return the family in which to begin a search, given the ``largest`` response.

    Poisson's loss trusts a count of a million to a part in a thousand. Where the real noise is far
    larger, a few cells rule the fit, or are rejected and leave their predictors free.
    """
    if type(family) is Poisson and largest() >= LARGE_COUNT:
        return OverdispersedPoisson(intensity=family.intensity)
    return family


def narrowed(free: Family, fitted: Family, y: Array, eta: Array) -> Family | None:
    """Return plain Poisson if a widened family found too little overdispersion to matter."""
    if not isinstance(fitted, OverdispersedPoisson) or fitted.calibrates or not free.calibrates:
        return None
    with np.errstate(over="ignore"):  # Neither an outlier nor a wild prediction is a large mean.
        largest = np.minimum(fitted.mean(eta), y).max()
    matters = fitted.dispersion > max(_OVERRATED / largest, _LEAST_DISPERSION)
    return None if matters else Poisson(intensity=fitted.intensity)


def is_form_of(fitted: Family, given: Family) -> bool:
    """Tell whether a fit in one family could have come from asking for another."""
    kinds = (type(fitted), type(given))
    return kinds[0] is kinds[1] or kinds == (OverdispersedPoisson, Poisson)
