"""Measurements that stop at the limits of an instrument."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import autograd.numpy as anp
import numpy as np
import scipy
from scipy import special

from .base import require_positive, robust_scale
from .bernoulli import log_normal_cdf, mills
from .inputs import Array
from .joint import JointFamily, JointInformation
from .quantiles import variance_ratio

_RESOLUTION = 1e-6  # The noise of exact data is taken to be this share of its variation.
_FARTHEST = 4.0  # Cells more robust deviations away than this do not enter the scale.


def _mean_excess(z: Array) -> Array:
    """Return ``E max(z + e, 0)`` for standard normal ``e``."""
    z = np.maximum(z, -40.0)  # The excess has underflowed by there, and -inf would give NaN.
    return z * special.ndtr(z) + np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


@dataclass(frozen=True, kw_only=True)
class CensoredGaussian(JointFamily):
    """The Tobit model: ``y = clip(eta + s e, lower, upper)`` with standard normal ``e``.

    With ``z = (y - eta) / s``, the loss is ``l = z^2 / 2`` between the limits,
    ``-log Phi(z)`` at the lower and ``-log Phi(-z)`` at the upper. Predictions are the
    mean of the censored response, and ``eta`` is the mean before censoring.

    Parameters
    ----------
    lower, upper : float, optional
        The limits. With neither, the lower is 0 and there is no upper.
    scale : float, optional
        ``s``, in the data's units. By default ``decompose`` estimates it by maximum
        likelihood on the cells that are not outliers.
    """

    lower: float | None = None
    upper: float | None = None
    scale: float | None = None
    parameter = "scale"
    support = "numbers within its limits, set as in CensoredGaussian(lower=0, upper=10)"

    def __post_init__(self) -> None:
        require_positive("scale", self._scale)
        if self.lower is None and self.upper is None:
            object.__setattr__(self, "lower", 0.0)
        if not self._limits[0] < self._limits[1]:
            raise ValueError(f"lower must be below upper, not {self.lower!r} and {self.upper!r}.")

    @property
    def _scale(self) -> float:
        return 1.0 if self.scale is None else self.scale

    @property
    def _limits(self) -> tuple[float, float]:
        return (
            -math.inf if self.lower is None else self.lower,
            math.inf if self.upper is None else self.upper,
        )

    @property
    def loss_scale(self) -> float:
        return 1.0

    def _side(self, y: Array) -> Array:
        """Return -1 at the lower limit, 1 at the upper, and 0 between."""
        return 1.0 * (y >= self._limits[1]) - (y <= self._limits[0])

    def loss(self, y: Any, eta: Any) -> Any:
        side, z = self._side(y), (eta - y) / self._scale
        return anp.where(side == 0, z * z / 2, -log_normal_cdf(side * z))

    def gradient(self, y: Array, eta: Array) -> Array:
        side, z = self._side(y), (eta - y) / self._scale
        return np.where(side == 0, z, -side * mills(side * z)) / self._scale

    def curvature(self, y: Array, eta: Array) -> Array:
        side = self._side(y)
        z = side * (eta - y) / self._scale
        ratio = mills(z)
        return np.where(side == 0, 1.0, np.clip(ratio * (ratio + z), 0, 1)) / self._scale**2

    def target(self, y: Array) -> Array:
        side = self._side(y)
        return np.where(side == 0, y, np.copysign(np.inf, side))

    def saturated(self, y: Array) -> float:
        return 0.0

    def initial(self, y: Array) -> Array:
        return y + self._scale * self._side(y)

    def mean(self, eta: Array) -> Array:
        mean = np.clip(eta, *self._limits)
        for limit, inward in zip(self._limits, (1, -1), strict=True):
            if math.isfinite(limit):
                mean = mean + inward * self._scale * _mean_excess(-abs(eta - limit) / self._scale)
        return mean

    def valid(self, y: Array) -> Array:
        return (y >= self._limits[0]) & (y <= self._limits[1])

    def response_at(self, score: float, eta: Array, dispersion: Array | float) -> Array:
        deviation = self._scale * np.sqrt(variance_ratio(dispersion))
        return np.clip(eta + score * deviation, *self._limits)

    @property
    def calibrates(self) -> bool:
        return self.scale is None

    def guess_parameters(self, y: Array) -> CensoredGaussian:
        return replace(self, scale=robust_scale(y - np.median(y))) if self.calibrates else self

    def calibrate(self, y: Array, eta: Array) -> CensoredGaussian:
        residuals = y - np.clip(eta, *self._limits)
        floor = _RESOLUTION * robust_scale(y - np.median(y))
        rough = max(robust_scale(residuals) if residuals.any() else 0.0, floor)
        near = np.abs(residuals) <= _FARTHEST * rough
        scale = self._likeliest_scale(y[near], eta[near], rough)
        # A limit cuts residuals short, so where most cells are at one, sound ones were left out.
        sound = near | (np.abs(y - eta) <= _FARTHEST * scale)
        if sound.sum() > near.sum():
            scale = self._likeliest_scale(y[sound], eta[sound], rough)
        return replace(self, scale=max(scale, floor))

    def _likeliest_scale(self, y: Array, eta: Array, rough: float) -> float:
        count = np.count_nonzero(self._side(y) == 0)

        def cost(log_ratio: float) -> float:
            family = replace(self, scale=rough * math.exp(log_ratio))
            return float(family.loss(y, eta).sum()) + count * log_ratio

        best = scipy.optimize.minimize_scalar(cost, bounds=(-3, 3), options={"xatol": 1e-3})
        return rough * math.exp(best.x)

    def joint_information(self, y: Array, eta: Array, weights: Array) -> JointInformation:
        slope, curvature = self.gradient(y, eta), self.curvature(y, eta)
        scale, z = self._scale, (eta - y) / self._scale
        across = -slope / scale - z * curvature
        own = z * (slope / scale - across) - (self._side(y) == 0) / scale**2
        return JointInformation.of_one(weights, curvature, across, own)
