"""Robust estimates of a variance, for all cells and for groups of them.

Each is a gamma-divergence estimate. A standardised residual ``z`` gets the weight
``w = exp(-gamma z^2 / 2)``, and the variance is right when ``(1 + gamma) sum(w z^2) = sum(w)``.
Outliers get no weight, and only sums are needed.
"""

from __future__ import annotations

import math

import numpy as np

from ...manifold.multilinear import Array

GAMMA = 0.25  # A larger one resists near outliers better, but follows the peak of a heavy tail.
_MEDIAN_SQUARE = 0.455  # That of a standard normal variable.
_STEPS = 12  # For each unit of gamma, since a large one leads further from the median.
_LARGEST_STEP = 10.0  # The factor by which one step may change a variance.
_WELL_KNOWN = (
    50.0  # Groups of so many cells count alike, so that the large ones do not decide alone.
)
_NEGLIGIBLE = 0.01  # Groups whose log variances have a smaller variance than this count as alike.


def scale_terms(squares: Array, gamma: float = GAMMA) -> tuple[Array, Array]:
    """Return ``w`` and ``(1 + gamma) w z^2`` for each squared standardised residual."""
    squares = np.fmin(squares, 200 / gamma)  # Beyond this the weight is nil, and slow to compute.
    weights = np.exp(-gamma / 2 * squares)
    squares *= weights
    squares *= 1 + gamma
    return weights, squares


def _step(weights: Array | float, moments: Array | float, gamma: float) -> Array:
    """Return the factor by which one Newton step changes a variance, given sums of the terms."""
    ratio = np.divide(moments, np.maximum(weights, 1e-300)) ** (1 + gamma)
    return np.clip(ratio, 1 / _LARGEST_STEP, _LARGEST_STEP)


def robust_variance(squares: Array, least: float, gamma: float = GAMMA) -> float:
    """Return the variance of the inliers among squared residuals, or ``least`` if that is more."""
    if not len(squares):
        return least
    by_median = float(np.partition(squares, len(squares) // 2)[len(squares) // 2]) / _MEDIAN_SQUARE
    variance = max(least, by_median)
    for _ in range(round(_STEPS * gamma) if 0 < variance < math.inf else 0):
        weights, moments = scale_terms(squares / variance, gamma)
        variance = max(least, variance * float(_step(weights.sum(), moments.sum(), gamma)))
    return variance


def sampling_variance(weights: Array, moments: Array, gamma: float) -> float:
    """Return the variance of a group's estimated log variance, times its sum of weights."""
    influence = (1 + gamma) * (moments - weights)
    return float(np.vdot(influence, influence) / max(weights.sum(), 1e-300))


def moderated(
    old: Array, weights: Array, moments: Array, sampling: float, least: float, gamma: float = GAMMA
) -> Array:
    """Return each group's variance factor, shrunk towards 1 by empirical Bayes.

    The groups' sums of the terms were taken under the ``old`` factors, and no group's own estimate
    is taken to be below ``least``. Its logarithm has the variance ``sampling / weights`` by chance.
    The variance ``tau^2`` of the true logarithms is what the estimates show beyond that. The prior
    then counts as ``sampling / tau^2`` cells. All factors are 1 if the groups do not differ.
    """
    shares = np.minimum(weights, _WELL_KNOWN)
    if np.count_nonzero(shares) < 2:
        return np.ones(old.shape)
    shares = shares / shares.sum()
    logs = np.log(np.maximum(old * _step(weights, moments, gamma), least))
    # The typical variance takes up their mean, unless it is held at its own least value.
    centred = least < 1
    logs -= centred * np.sum(shares * logs)
    by_chance = np.sum(shares * sampling / np.maximum(weights, 1.0))
    standard_error = by_chance * math.sqrt(2 * np.sum(shares**2))
    between = np.sum(shares * logs**2) - by_chance - 3 * standard_error - _NEGLIGIBLE
    if not (between > 0 and sampling > 0):
        return np.ones(old.shape)
    prior_cells = sampling / between
    factors = (prior_cells + weights * np.exp(logs)) / (prior_cells + weights)
    return factors / np.exp(centred * np.sum(shares * np.log(factors)))


def shared_sums(places: Array, values: Array | float, count: int) -> Array:
    """Share each value between the two bins beside its place, so that the sums are continuous."""
    lower = places.astype(np.intp)
    upper = values * (places - lower)
    sums = np.bincount(lower, values - upper, count + 1) + np.bincount(lower + 1, upper, count + 1)
    return sums[:count]
