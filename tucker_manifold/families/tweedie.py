"""Amounts that are often exactly zero, such as rainfall or insurance claims."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy import special

from .base import Family, require_positive, robust_scale
from .inputs import Array
from .laws import Law
from .quantiles import invert_residual

_RESOLUTION = 1e-6  # The noise of exact data is taken to be this share of its size.
_REACH = 100.0  # The logarithm of the largest ratio of a quantile to the mean that is sought.
_TERMS = 40  # Of the series for the law. They are spread evenly where more are not negligible.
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

    def law(self, eta: Array, dispersion: Array | float = 1.0) -> Law:
        return _CompoundLaw(np.exp(eta), self.dispersion or 1.0, self.power)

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


class _CompoundLaw(Law):
    """The sum of a Poisson number of gamma amounts."""

    def __init__(self, mean: Array, dispersion: float, power: float) -> None:
        self._mean, self._power, self._dispersion = np.asarray(mean), power, dispersion
        self._rate = self._typical_count(self._mean)
        self._size = (2 - power) / (power - 1)  # The shape of one amount.
        self._scale = dispersion * (power - 1) * self._mean ** (power - 1)

    def _typical_count(self, total: Array) -> Array:
        return total ** (2 - self._power) / (self._dispersion * (2 - self._power))

    def _counts(self, centre: Array, variance: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the numbers of amounts that matter, each with the log of its Poisson weight."""
        reach = 7 * np.sqrt(variance) + 6
        stride = np.ceil(2 * reach / _TERMS)
        for k in range(_TERMS):
            count = np.maximum(np.floor(centre - reach), 1.0) + k * stride
            logs = special.xlogy(count, self._rate) - self._rate - special.gammaln(count + 1)
            yield count, logs + np.log(stride)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._mean.shape

    def mean(self) -> Array:
        return self._mean

    def variance(self) -> Array:
        return self._dispersion * self._mean**self._power

    def log_density(self, y: Array) -> Array:
        x, centre, total = np.where(y > 0, y, 1.0) / self._scale, self._typical_count(y), -np.inf
        for count, logs in self._counts(centre, centre * (self._power - 1)):
            shape = count * self._size
            total = np.logaddexp(total, logs + (shape - 1) * np.log(x) - x - special.gammaln(shape))
        return np.where(y > 0, total - np.log(self._scale), -self._rate)

    def tails(self, y: Array) -> tuple[Array, Array]:
        terms, x = self._counts(self._rate, self._rate), y / self._scale
        above = sum(np.exp(logs) * special.gammaincc(n * self._size, x) for n, logs in terms)
        return np.where(y > 0, np.clip(1 - above, 1e-12, 1.0), 0.0), np.asarray(above)

    def quantile(self, chance: Array | float) -> Array:
        low, high = (np.full(np.broadcast(self._mean, chance).shape, end) for end in (-40.0, 15.0))
        for _ in range(32):  # Halve the logarithm of the quantile over the mean.
            middle = (low + high) / 2
            short = self.cdf(self._mean * np.exp(middle)) < chance
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.where(chance <= np.exp(-self._rate), 0.0, self._mean * np.exp(high))

    def draw(self, generator: np.random.Generator) -> Array:
        return generator.gamma(generator.poisson(self._rate) * self._size, self._scale)
