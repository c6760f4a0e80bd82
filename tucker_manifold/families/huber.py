"""Least squares with linear tails."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import autograd.numpy as anp
import numpy as np

from .base import require_positive, robust_scale
from .gaussian import LocationFamily
from .inputs import Array


@dataclass(frozen=True, kw_only=True)
class Huber(LocationFamily):
    """With ``r = |y - eta|``: ``l = r^2 / 2`` up to ``delta``, then ``delta (r - delta / 2)``.

    Parameters
    ----------
    delta : float, optional
        In the data's units. By default ``decompose`` takes 1.345 robust deviations of
        the residuals, which is 95% efficient for normal noise; a bare loss takes 1.
    """

    delta: float | None = None

    def __post_init__(self) -> None:
        require_positive("delta", self._delta)

    @property
    def _delta(self) -> float:
        return 1.0 if self.delta is None else self.delta

    def loss(self, y: Any, eta: Any) -> Any:
        inner = anp.clip(eta - y, -self._delta, self._delta)
        return inner * (eta - y - inner / 2)

    def gradient(self, y: Array, eta: Array) -> Array:
        return np.clip(eta - y, -self._delta, self._delta)

    def curvature(self, y: Array, eta: Array) -> Array:
        return (np.abs(eta - y) < self._delta).astype(float)

    def response_at(self, score: float, eta: Array, dispersion: Array | float) -> Array:
        size = abs(score) * np.sqrt(dispersion)
        miss = np.where(size <= self._delta, size, (size**2 / self._delta + self._delta) / 2)
        return eta + np.sign(score) * miss

    @property
    def calibrates(self) -> bool:
        return self.delta is None

    def calibrate(self, y: Array, eta: Array) -> Huber:
        return replace(self, delta=1.345 * robust_scale(y - eta))
