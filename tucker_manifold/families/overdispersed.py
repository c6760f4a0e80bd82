"""Poisson counts whose noise is mostly relative."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from .inputs import Array
from .negative_binomial import NegativeBinomial
from .poisson import Poisson


@dataclass(frozen=True, kw_only=True)
class OverdispersedPoisson(Poisson):
    """Counts with Poisson's mean ``m = I exp(eta)``, and the variance ``m + alpha m^2``.

    The loss is the negative binomial's, divided by ``I``. Its gradient is Poisson's with the
    weight ``1 / (1 + alpha m)``.

    Parameters
    ----------
    intensity : float
        The known factor ``I``.
    dispersion : float, optional
        ``alpha``, which is estimated unless given.
    """

    dispersion: float | None = None

    bound, loss_scale = Poisson.bound, Poisson.loss_scale
    initial, mean = Poisson.initial, Poisson.mean

    @property
    def _counts(self) -> NegativeBinomial:
        return NegativeBinomial(dispersion=self.dispersion or 1.0)

    @property
    def _rates(self) -> NegativeBinomial:
        return NegativeBinomial(dispersion=self.intensity * (self.dispersion or 1.0))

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

    @property
    def calibrates(self) -> bool:
        return self.dispersion is None

    def calibrate(self, y: Array, eta: Array) -> OverdispersedPoisson:
        found = self._counts.calibrate(y, eta + math.log(self.intensity))
        return replace(self, dispersion=found.dispersion)
