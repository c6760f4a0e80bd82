"""The noise model for an observation of several values, such as a fibre of counts.

Its deviance is about the dispersion times a chi-squared variable. That is mapped to the square of
a normal score with the same tail probability, so that the one law of the scores serves.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...manifold.multilinear import Array
from .tail import Tail, fit_tail

_LEAST_CHANCE = 1e-300


def _normal_squares(chi_squares: Array, degrees: int) -> Array:
    chi_squares = np.fmin(chi_squares.clip(0.0), 1e200)
    chances = special.chdtrc(degrees, chi_squares)
    # Far out, the two tails differ by little more than a shift.
    shift = special.chdtri(degrees, _LEAST_CHANCE) - special.chdtri(1, _LEAST_CHANCE)
    near = special.ndtri(np.maximum(chances, _LEAST_CHANCE) / 2) ** 2
    return np.where(chances > _LEAST_CHANCE, near, chi_squares - shift)


@dataclass(frozen=True)
class JointNoise:
    """The dispersion of some deviances with so many degrees of freedom each, and their tail."""

    dispersion: float
    degrees: int
    tail: Tail

    @classmethod
    def fitted(cls, deviances: Array, degrees: int, least: float) -> JointNoise:
        """Estimate the dispersion from the median, and fit the outliers' tail."""
        dispersion = max(float(np.median(deviances)) / special.chdtri(degrees, 0.5), least)
        squares = _normal_squares(deviances / dispersion, degrees)
        return cls(dispersion, degrees, fit_tail(squares, len(squares)))

    def squares(self, deviances: Array) -> Array:
        """Return the squared scores."""
        return _normal_squares(deviances / self.dispersion, self.degrees)

    def robustness_weights(self, deviances: Array) -> Array:
        """Return the share of its weight that the robust loss leaves each observation."""
        return self.tail.terms(self.squares(deviances))[1]

    def bounded(self, deviances: Array) -> Array:
        """Return the deviances over the dispersion, but none beyond that at the threshold."""
        chance = max(special.erfc(self.tail.threshold / np.sqrt(2)), _LEAST_CHANCE)
        return np.fmin(deviances / self.dispersion, special.chdtri(self.degrees, chance))
