"""Amounts that are often exactly zero, such as rainfall or insurance claims."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import autograd.numpy as anp
import numpy as np

from .base import Family, require_positive, robust_scale
from .inputs import Array
from .quantiles import invert_residual

_RESOLUTION = 1e-6  # The noise of exact data is taken to be this share of its size.
_REACH = 100.0  # The logarithm of the largest ratio of a quantile to the mean that is sought.
_FARTHEST = 4.0  # Cells more robust deviations away than this do not enter the dispersion.


@dataclass(frozen=True, kw_only=True)
class Tweedie(Family):
    """Compound Poisson-gamma data with mean ``mu = exp(eta)`` and variance ``phi mu^p``.

    The loss is ``l = mu^(2 - p) / (2 - p) + y mu^(1 - p) / (p - 1)``.

    Parameters
    ----------
    power : float
        ``p``, between 1 (Poisson) and 2 (gamma).
    dispersion : float, optional
        ``phi``. By default ``decompose`` estimates it from the squared residuals of the
        cells that are not outliers.
    """

    power: float = 1.5
    dispersion: float | None = None
    support = "non-negative numbers"
    free_scale = True

    def __post_init__(self) -> None:
        require_positive("power", self.power)
        require_positive("dispersion", 1.0 if self.dispersion is None else self.dispersion)
        if not 1 < self.power < 2:
            raise ValueError(
                f"power must lie between 1 and 2, not {self.power!r}. Use Poisson or Gamma there."
            )

    @property
    def loss_scale(self) -> float | None:
        return self.dispersion

    def loss(self, y: Any, eta: Any) -> Any:
        rise, fall = 2 - self.power, self.power - 1
        return anp.exp(rise * eta) / rise + y * anp.exp(-fall * eta) / fall

    def target(self, y: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(y)

    def saturated(self, y: Array) -> Array:
        return y ** (2 - self.power) / ((2 - self.power) * (self.power - 1))

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def valid(self, y: Array) -> Array:
        return y >= 0

    def response_at(self, score: float, eta: Array, dispersion: Array | float) -> Array:
        rise, fall = 2 - self.power, self.power - 1

        def deviance(log_y: Array) -> Array:  # At a mean of 1.
            return 2 * (np.expm1(log_y) - np.expm1(rise * log_y) / rise) / fall

        residual = score * np.sqrt(dispersion) * np.exp(-rise * eta / 2)
        response = np.exp(eta + invert_residual(deviance, residual, _REACH))
        return np.where(residual <= -np.sqrt(2 / rise), 0.0, response)

    @property
    def calibrates(self) -> bool:
        return self.dispersion is None

    def guess_parameters(self, y: Array) -> Tweedie:
        if not (self.calibrates and y.any()):
            return self
        capped = np.minimum(y, np.quantile(y[y > 0], 0.9))  # Outliers are not yet known.
        return self.calibrate(capped, np.full(y.shape, np.log(capped.mean())))

    def calibrate(self, y: Array, eta: Array) -> Tweedie:
        # Outliers that entered the dispersion would hide behind it, and never be pruned.
        residuals = np.sqrt(self.deviance(y, eta))
        near = residuals <= max(_FARTHEST * robust_scale(residuals[y > 0]), np.median(residuals))
        # A ratio of sums, since Pearson's mean of ratios is ruled by the smallest means.
        y, mean = y[near], np.exp(eta[near])
        squares = np.maximum((y - mean) ** 2 / mean, _RESOLUTION**2 * mean)
        return replace(self, dispersion=float(squares.sum() / np.sum(mean ** (self.power - 1))))
