"""Least squares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .base import Family
from .inputs import Array


class LocationFamily(Family):
    """A loss of ``y - eta`` alone, with its least value 0 at ``eta = y``."""

    support = "real numbers"
    bound = 20.0  # No target is infinite, so a fit need not look for a better one.

    def target(self, y: Array) -> Array:
        return np.asarray(y, dtype=float)

    def saturated(self, y: Array) -> float:
        return 0.0

    def mean(self, eta: Array) -> Array:
        return np.asarray(eta, dtype=float)


@dataclass(frozen=True)
class Gaussian(LocationFamily):
    """Continuous data with normal noise of unknown variance: ``l = (y - eta)^2 / 2``."""

    quadratic = True

    def loss(self, y: Any, eta: Any) -> Any:
        return 0.5 * (eta - y) ** 2

    def gradient(self, y: Array, eta: Array) -> Array:
        return eta - y

    def curvature(self, y: Array, eta: Array) -> Array:
        return np.ones(np.broadcast(y, eta).shape)

    def response_at(self, score: float, eta: Array, dispersion: Array | float) -> Array:
        return eta + score * np.sqrt(dispersion)
