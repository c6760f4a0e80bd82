"""Heavy-tailed noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy import special

from .base import Parametric, require_positive
from .domains import POSITIVE
from .gaussian import LocationFamily
from .inputs import Array
from .laws import Law, NamedLaw
from .parameters import Parameter


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StudentT(Parametric, LocationFamily):
    """Student t noise: ``l = (nu + 1) / 2 * log(1 + (y - eta)^2 / (nu s^2))``.

    Parameters
    ----------
    degrees : float
        The degrees of freedom ``nu``.
    scale : float or Parameter, optional
        ``s``, in the data's units. By default a fit estimates it.
    """

    degrees: float = 4.0
    scale: Any = Parameter(1.0, domain=POSITIVE)

    def __post_init__(self) -> None:
        require_positive("degrees", self.degrees)

    @property
    def _width(self) -> float:
        return self.degrees * self.scale**2

    @property
    def loss_scale(self) -> None:
        return None  # The noise model may find a lighter tail than this law's.

    def log_density(self, y: Any, eta: Any) -> Any:
        total = special.betaln(self.degrees / 2, 0.5) + anp.log(self._width) / 2
        return -StudentT.loss(self, y, eta) - total

    def loss(self, y: Any, eta: Any) -> Any:
        return (self.degrees + 1) / 2 * anp.log1p((eta - y) ** 2 / self._width)

    def response_at(self, score: float, eta: Array, dispersion: Array | float) -> Array:
        square = self._width * np.expm1(score**2 * dispersion / (self.degrees + 1))
        return eta + np.sign(score) * np.sqrt(square)

    def law(self, eta: Array, dispersion: Array | float = 1.0) -> Law:
        return NamedLaw("t", self.degrees, loc=eta, scale=self.scale)
