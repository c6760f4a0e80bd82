"""Distribution functions ``P(response <= y)``, by which families are compared.

Each takes ``y``, the mean, and one positive ``spread`` that its variance grows with.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .inputs import Array
from .quantiles import count_cdf

_MANY_TERMS = 200.0  # The root of a sum of so many is normal, and its series is slow.


def normal_cdf(y: Array, mean: Array, spread: float) -> Array:
    """The normal law with variance ``spread``."""
    return special.ndtr((y - mean) / np.sqrt(spread))


def gamma_cdf(y: Array, mean: Array, spread: float) -> Array:
    """The gamma law with variance ``spread mean^2``."""
    return special.gammainc(1 / spread, y / (mean * spread))


def beta_cdf(y: Array, mean: Array, spread: float) -> Array:
    """The beta law with variance ``mean (1 - mean) spread / (1 + spread)``."""
    return special.betainc(mean / spread, (1 - mean) / spread, y)


def negative_binomial_cdf(y: Array, mean: Array, spread: float) -> Array:
    """Counts with variance ``mean + spread mean^2``. At a spread of 0 they are Poisson."""
    return count_cdf(np.floor(y), mean, 1 + spread * mean)


def zero_inflated_cdf(y: Array, mean: Array, spread: float) -> Array:
    """A zero at odds of ``spread``, or else a Poisson count: variance ``mean + spread mean^2``."""
    return (spread + special.pdtr(np.floor(y), mean * (1 + spread))) / (1 + spread)


def inflated_negative_binomial_cdf(y: Array, mean: Array, spread: float, share: float) -> Array:
    """Counts of variance ``mean + spread mean^2``. Extra zeros give a ``share`` of the spread."""
    odds = share * spread
    counts = negative_binomial_cdf(y, mean * (1 + odds), (spread - odds) / (1 + odds))
    return (odds + counts) / (1 + odds)


def tweedie_cdf(y: Array, mean: Array, spread: float) -> Array:
    """The Tweedie law with variance ``spread mean^1.5``: a Poisson sum of exponential amounts.

    The sum is at most ``y`` when its number of terms is at most the Poisson number of
    amounts that fit into ``y``, and that chance is a noncentral chi-square's tail.
    """
    terms, room = np.broadcast_arrays(2 * np.sqrt(mean) / spread, 2 * y / (spread * np.sqrt(mean)))
    chances = special.ndtr(np.sqrt(2 * room + 1) - np.sqrt(2 * terms))
    few = np.maximum(terms, room) < _MANY_TERMS
    chances[few] = 1 - special.chndtr(2 * terms[few], 2, 2 * room[few])
    return chances
