"""Heavy-tailed noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy import special

from .base import require_positive, robust_scale
from .gaussian import LocationFamily
from .inputs import Array


@dataclass(frozen=True, kw_only=True)
class StudentT(LocationFamily):
    """Student t noise: ``l = (nu + 1) / 2 * log(1 + (y - eta)^2 / (nu s^2))``.

    Parameters
    ----------
    degrees : float
        The degrees of freedom ``nu``.
    scale : float, optional
        ``s``, in the data's units. By default ``decompose`` estimates it from the
        median absolute residual; a bare loss takes 1.
    """

    degrees: float = 4.0
    scale: float | None = None

    def __post_init__(self) -> None:
        require_positive("degrees", self.degrees)
        require_positive("scale", 1.0 if self.scale is None else self.scale)

    @property
    def _width(self) -> float:
        return self.degrees * (self.scale or 1.0) ** 2

    def loss(self, y: Any, eta: Any) -> Any:
        return (self.degrees + 1) / 2 * anp.log1p((eta - y) ** 2 / self._width)

    def response_at(self, score: float, eta: Array, dispersion: Array | float) -> Array:
        square = self._width * np.expm1(score**2 * dispersion / (self.degrees + 1))
        return eta + np.sign(score) * np.sqrt(square)

    @property
    def calibrates(self) -> bool:
        return self.scale is None

    def calibrate(self, y: Array, eta: Array) -> StudentT:
        quartiles = special.ndtri(0.75) / special.stdtrit(self.degrees, 0.75)
        return replace(self, scale=float(quartiles * robust_scale(y - eta)))
