"""Quantiles of counts, and the inverse of a residual that has no closed form."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from .inputs import Array, flatten

_LARGEST_WHOLE = 2.0**52  # Past this, floats cannot tell neighbouring counts apart.
_NO_EXCESS = 1e-9  # A variance ratio this near 1 is Poisson's, and its own formula is unstable.
_KNOTS = 2**14  # Linear interpolation between so many is right to about six digits.
_NEAREST = 1e-4  # A residual is straight within this, and its formula would cancel.


def variance_ratio(dispersion: Array | float) -> Array:
    """Return ``max(dispersion, 1)``: an exact likelihood is never narrowed."""
    return np.maximum(dispersion, 1.0)


def least_count(cdf: Callable[..., Array], chance: Any, guess: Array, *given: Array) -> Array:
    """Return the least whole ``k >= 0`` with ``cdf(k, *given) >= chance``, on flat arrays.

    It walks from a guess in doubling steps until the answer is enclosed, then halves.
    """
    counts, chance = np.maximum(np.round(guess), 0.0), np.broadcast_to(chance, guess.shape)
    cells = np.flatnonzero(counts < _LARGEST_WHOLE)
    trial, step = counts[cells], 1.0
    low, high = np.full(len(cells), -1.0), np.full(len(cells), _LARGEST_WHOLE)
    while len(cells):
        short = cdf(trial, *(values[cells] for values in given)) < chance[cells]
        low, high = np.where(short, trial, low), np.where(short, high, trial)
        counts[cells], left = high, high - low > 1
        cells, low, high, short = cells[left], low[left], high[left], short[left]
        move = np.minimum(step, (high - low) // 2)
        trial, step = np.where(short, low + move, high - move), 2 * step
    return counts


def count_cdf(k: Array, mean: Array, ratio: Array) -> Array:
    """Return ``P(y <= k)`` for counts with the variance ``ratio * mean``, in Katz's family.

    That is negative binomial above a ratio of 1, and below it binomial, of at least one trial.
    """
    k, mean, ratio = np.broadcast_arrays(k, mean, np.maximum(ratio, 1 - mean))
    over, under = (ratio > 1 + _NO_EXCESS) & (mean > 0), ratio < 1 - _NO_EXCESS
    chances, exact = np.empty(k.shape), ~(over | under)
    chances[exact] = special.pdtr(k[exact], mean[exact])
    chances[over] = special.betainc(mean[over] / (ratio[over] - 1), k[over] + 1, 1 / ratio[over])
    spare = mean[under] / (1 - ratio[under]) - k[under]  # Trials beyond the count.
    chances[under] = np.where(spare > 0, special.betainc(spare, k[under] + 1, ratio[under]), 1.0)
    return chances


def count_quantile(score: Any, mean: Array, ratio: Array) -> Array:
    """Invert :func:`count_cdf` at ``Phi(score)``, from Wilson and Hilferty's approximation."""
    shape, _, (score, mean, ratio) = flatten({}, score, mean, ratio)
    with np.errstate(all="ignore"):
        size = mean / ratio  # Of the gamma law with the same mean and variance.
        root = np.fmax(1 - 1 / (9 * size) + score / (3 * np.sqrt(size)), 0.0)
        guess = mean * root**3 - (score**2 - 1) / 6  # Counts are less skewed than that law.
    guess = np.where(mean == np.inf, np.inf, guess)
    return least_count(count_cdf, special.ndtr(score), guess, mean, ratio).reshape(shape)


def invert_residual(deviance: Callable[[Array], Array], residual: Array, farthest: float) -> Array:
    """Return the ``x`` within ``+-farthest`` at which ``sign(x) sqrt(deviance(x)) = residual``."""
    sizes = np.geomspace(_NEAREST, farthest, _KNOTS)
    x = np.concatenate([-sizes[::-1], sizes])
    return np.interp(residual, np.maximum.accumulate(np.sign(x) * np.sqrt(deviance(x))), x)
