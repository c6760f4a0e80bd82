"""Measurements that stop at the limits of an instrument."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy import special

from .base import Parametric
from .domains import POSITIVE
from .inputs import Array
from .parameters import Parameter
from .quantiles import variance_ratio
from .special import log_normal_cdf, mills


def _mean_excess(z: Array) -> Array:
    """Return ``E max(z + e, 0)`` for standard normal ``e``."""
    z = np.maximum(z, -40.0)  # The excess has underflowed by there, and -inf would give NaN.
    return z * special.ndtr(z) + np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CensoredGaussian(Parametric):
    """The Tobit model: ``y = clip(eta + s e, lower, upper)`` with standard normal ``e``.

    With ``z = (y - eta) / s``, the loss is ``l = z^2 / 2`` between the limits,
    ``-log Phi(z)`` at the lower and ``-log Phi(-z)`` at the upper. Predictions are the
    mean of the censored response, and ``eta`` is the mean before censoring.

    Parameters
    ----------
    lower, upper : float, optional
        The limits. With neither, the lower is 0 and there is no upper.
    scale : float or Parameter, optional
        ``s``, in the data's units. By default a fit estimates it.
    """

    lower: float | None = None
    upper: float | None = None
    scale: Any = Parameter(1.0, domain=POSITIVE)
    support = "numbers within its limits, set as in CensoredGaussian(lower=0, upper=10)"

    def __post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            object.__setattr__(self, "lower", 0.0)
        if not self._limits[0] < self._limits[1]:
            raise ValueError(f"lower must be below upper, not {self.lower!r} and {self.upper!r}.")

    @property
    def _limits(self) -> tuple[float, float]:
        return (
            -math.inf if self.lower is None else self.lower,
            math.inf if self.upper is None else self.upper,
        )

    def _side(self, y: Array) -> Array:
        """Return -1 at the lower limit, 1 at the upper, and 0 between."""
        return 1.0 * (y >= self._limits[1]) - (y <= self._limits[0])

    def log_density(self, y: Any, eta: Any) -> Any:
        width = anp.log(self.scale * math.sqrt(2 * math.pi))
        return -CensoredGaussian.loss(self, y, eta) - (self._side(y) == 0) * width

    def loss(self, y: Any, eta: Any) -> Any:
        side, z = self._side(y), (eta - y) / self.scale
        return anp.where(side == 0, z * z / 2, -log_normal_cdf(side * z))

    def gradient(self, y: Array, eta: Array) -> Array:
        side, z = self._side(y), (eta - y) / self.scale
        return np.where(side == 0, z, -side * mills(side * z)) / self.scale

    def curvature(self, y: Array, eta: Array) -> Array:
        side = self._side(y)
        z = side * (eta - y) / self.scale
        ratio = mills(z)
        return np.where(side == 0, 1.0, np.clip(ratio * (ratio + z), 0, 1)) / self.scale**2

    def target(self, y: Array) -> Array:
        side = self._side(y)
        return np.where(side == 0, y, np.copysign(np.inf, side))

    def saturated(self, y: Array) -> float:
        return 0.0

    def initial(self, y: Array) -> Array:
        return y + self.scale * self._side(y)

    def mean(self, eta: Array) -> Array:
        mean = np.clip(eta, *self._limits)
        for limit, inward in zip(self._limits, (1, -1), strict=True):
            if math.isfinite(limit):
                mean = mean + inward * self.scale * _mean_excess(-abs(eta - limit) / self.scale)
        return mean

    def valid(self, y: Array) -> Array:
        return (y >= self._limits[0]) & (y <= self._limits[1])

    def response_at(self, score: float, eta: Array, dispersion: Array | float) -> Array:
        deviation = self.scale * np.sqrt(variance_ratio(dispersion))
        return np.clip(eta + score * deviation, *self._limits)
