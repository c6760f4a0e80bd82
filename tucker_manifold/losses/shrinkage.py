"""A penalty that shrinks what the data barely supports, and leaves the rest alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..geometry.multilinear import Array, mode_product
from ..geometry.point import TuckerPoint, free_modes, spectrum
from .core_prior import CorePrior
from .evaluation import Evaluation
from .penalties import Penalty


@dataclass(frozen=True)
class Shrinkage:
    """How hard to shrink.

    Attributes
    ----------
    strength : float
        The noise variance that the penalty assumes.
    floor : float
        The energy a parameter below which a direction is taken for noise.
    """

    strength: float
    floor: float

    def ridges(self, point: TuckerPoint, mode: int, parameters: int) -> Array:
        """Return the ridge on each direction of a mode, if each has so many parameters."""
        squares = spectrum(point, mode)[1] ** 2
        return self.strength * parameters / (squares + parameters * self.floor)


class ShrinkagePenalty(Penalty):
    """The shrinkage of one run: a learnt prior on the core, and a price on the factors.

    The price is ``(strength / 2) sum_k p_k sum_j log(1 + s_kj^2 / (p_k floor))``, where
    ``s_kj`` are the singular values of mode ``k``, and ``p_k = d_k - r_k`` counts the free
    entries of a factor column. It shrinks a direction by the James-Stein factor
    ``1 - p_k strength / s^2``.

    The prior is learnt at ``point``, and holds for points aligned with it.

    Attributes
    ----------
    prior : CorePrior
    parameters : float
        How many parameters the fit has in effect.
    """

    def __init__(
        self, shrinkage: Shrinkage, point: TuckerPoint, curvature: Sequence[Array] | None
    ) -> None:
        self._shrinkage = shrinkage
        self._free = {k: point.shape[k] - point.rank[k] for k in free_modes(point)}
        self.prior = CorePrior(point, curvature, shrinkage.strength)
        self.parameters = self.prior.parameters
        for k, free in self._free.items():
            squares = spectrum(point, k)[1] ** 2
            self.parameters += free * float(np.sum(squares / (squares + free * shrinkage.floor)))

    def value(self, point: Any) -> float:
        return self.value_and_gradient(point)[0]

    def evaluate_at(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        with np.errstate(all="ignore"):
            value, pull = self.value_and_gradient(point)
        return Evaluation(
            point, value, [pull, *map(np.zeros_like, point.factors)], prior=self.prior
        )

    def value_and_gradient(self, point: TuckerPoint) -> tuple[float, Array]:
        """Return the penalty, and its gradient, which lies in the core alone."""
        value, gradient = self.prior.value_and_gradient(point.core)
        for k, free in self._free.items():
            vectors, values = spectrum(point, k)
            price = float(np.log1p(values**2 / (free * self._shrinkage.floor)).sum())
            value += self._shrinkage.strength * free * price / 2
            ridges = self._shrinkage.ridges(point, k, free)
            gradient += mode_product(point.core, (vectors * ridges) @ vectors.T, k)
        return value, gradient
