"""A penalty that shrinks weak directions and leaves strong ones alone."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..geometry.multilinear import Array, fold, unfold
from ..geometry.point import TuckerPoint, singular_values


@dataclass(frozen=True)
class Shrinkage:
    """The penalty ``(strength / 2) sum_k p_k sum_j log(1 + s_kj^2 / (p_k floor))``.

    ``s_kj`` are the singular values of mode ``k``, and ``p_k`` is the number of
    parameters in one of its directions. With ``strength`` equal to the noise
    variance, a direction shrinks by the James-Stein factor ``1 - p_k strength / s^2``.
    """

    strength: float
    floor: float

    def value(self, point: TuckerPoint) -> float:
        """Return the penalty."""
        total = 0.0
        for k, values in enumerate(singular_values(point)):
            count = _parameters(point, k)
            total += count * float(np.log1p(values**2 / (count * self.floor)).sum())
        return self.strength * total / 2

    def gradient(self, point: TuckerPoint) -> Array:
        """Return the gradient, which lies in the core alone."""
        gradient = np.zeros(point.rank)
        for k, (vectors, _) in enumerate(point._spectra):
            pull = (vectors * self.ridges(point, k)) @ vectors.T @ unfold(point.core, k)
            gradient += fold(pull, k, point.rank)
        return gradient

    def ridges(self, point: TuckerPoint, mode: int) -> Array:
        """Return the ridge that each direction of a mode feels at a point."""
        count = _parameters(point, mode)
        return self.strength * count / (singular_values(point)[mode] ** 2 + count * self.floor)


def _parameters(point: TuckerPoint, mode: int) -> float:
    """Count a direction's factor column, and its share of the core."""
    rank = point.rank
    return point.shape[mode] - rank[mode] + math.prod(rank) / rank[mode] / len(rank)
