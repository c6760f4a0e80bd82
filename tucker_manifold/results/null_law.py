"""The law of the scores of ordinary cells, from which their p-values come.

It is Student's t, of which the normal law is the limit. It is fitted to a histogram of all scores,
beside outliers of any size from about 3.5 deviations on. Such outliers can account for any tail,
so only the shape of the centre can show that the noise itself has a heavy one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy
from scipy import special

from ..manifold.multilinear import Array

EDGES = np.concatenate([np.arange(12) / 4, [3, 3.5, 4, 4.5, 5, 6, 7, 8, 11, 16, 32, 64, np.inf]])
_DEGREES = (math.inf, 60, 30, 20, 14, 10, 8, 6.5, 5.5, 4.7, 4, 3.5, 3, 2.5, 2, 1.5, 1)
_SCALES = (0.5, 1.5)  # The scores have a robust scale of 1 already.
_REJECTED = 2.7  # The rise in chi-square at which a one-sided test at 5% rejects a law.
_SHIFTS, _DEVIATIONS = (3.5, 4.0, 5.0, 6.0), (4.0, 8.0, 30.0)  # Of normal groups of outliers.
_FAR = 7.0  # From this score on, each bin may have outliers of its own.


def score_counts(scores: Array) -> Array:
    """Return the histogram of the sizes of some scores."""
    return np.histogram(np.abs(scores), EDGES)[0]


def _outlier_shares() -> Array:
    """Return a row for each group of outliers, with its share of each bin."""
    shifted = [np.diff(special.ndtr(EDGES - own) + special.ndtr(EDGES + own)) for own in _SHIFTS]
    scattered = [2 * np.diff(special.ndtr(EDGES / own)) for own in _DEVIATIONS]
    far = np.eye(len(EDGES) - 1)[EDGES[:-1] >= _FAR]
    return np.vstack([shifted, scattered, far])


@dataclass(frozen=True)
class NullLaw:
    """Student's t, with some degrees of freedom and a scale. The default is standard normal."""

    degrees: float = math.inf
    scale: float = 1.0

    @classmethod
    def fitted(cls, counts: Array) -> NullLaw:
        """Return the normal law unless a histogram rejects it, and then the heaviest it allows.

        Outliers can only add to a tail, so the best fit would err towards a light one.
        """
        outliers, weights = _outlier_shares(), 1 / np.sqrt(counts + 1)

        def chi_square(scale: float, degrees: float) -> float:
            shares = np.vstack([np.diff(special.stdtr(degrees, EDGES / scale)), outliers])
            return scipy.optimize.nnls((shares * weights).T, counts * weights)[1] ** 2

        fits = [
            scipy.optimize.minimize_scalar(
                chi_square, bounds=_SCALES, args=(degrees,), options={"xatol": 1e-3}
            )
            for degrees in _DEGREES
        ]
        misfits = np.array([own.fun for own in fits])
        allowed = np.flatnonzero(misfits < misfits.min() + _REJECTED)
        if allowed[0] == 0:
            return cls()
        return cls(_DEGREES[allowed[-1]], float(fits[allowed[-1]].x))

    def beyond(self, scores: Array) -> Array:
        """Return the chance of a higher score than each."""
        if self.degrees == math.inf:  # This is far quicker.
            return special.ndtr(-scores / self.scale)
        return special.stdtr(self.degrees, -scores / self.scale)
