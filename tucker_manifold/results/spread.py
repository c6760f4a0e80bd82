"""Where residuals are larger or smaller than a fit's noise model says.

A fit repeats much of the noise of the cells that weigh most, so its own residuals understate
just those that it predicts worst. The variance of a new cell is thus the noise model's times a
factor for each of its slices, and one for the size of its predictor. The factors are gamma random
effects of mean 1, with a variance for each mode. So they are 1 where the model is right.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..geometry.multilinear import Array, Shape

_KNOTS = special.ndtr(np.linspace(-2.5, 2.5, 11))  # Quantiles of the predictor.
_LARGEST = 12.0  # A squared score counts as at most this many mean ones, as in Huber's scale.
_SWEEPS, _AT_REST = 8, 0.03


@dataclass(frozen=True)
class Spread:
    """Factors of the noise variance.

    Attributes
    ----------
    knots : ndarray
        Predictors, between which the logarithm of their factor is linear.
    factors : tuple of ndarray
        One at each knot; then, for each mode, one for each slice.
    """

    knots: Array
    factors: tuple[Array, ...]

    def at(self, indices: Sequence[Array], eta: Array) -> Array:
        """Return the factor of some cells."""
        by_size, *by_slice = self.factors
        own = np.exp(np.interp(eta, self.knots, np.log(by_size)))
        return math.prod((f[index] for f, index in zip(by_slice, indices, strict=True)), start=own)


def _clipped_mean(squares: Array) -> float:
    """Return about the mean, with no square counted as over ``_LARGEST`` times it."""
    mean = float(squares.mean())
    for _ in range(4):
        mean = float(np.minimum(squares, _LARGEST * mean).mean())
    return mean


def _effects(squares: Array, groups: Array, old: Array) -> tuple[Array, Array] | None:
    """Return each group's posterior mean, and each cell's share of it were that cell left out.

    ``squares`` are squared scores under the ``old`` factors. Returns None if no group differs.
    """
    squares = squares / squares.mean()
    within, counts = squares.var(), np.bincount(groups, minlength=len(old))
    values = squares * old[groups]
    sums = np.bincount(groups, values, len(old))
    # Their variance is the mean product of two cells of one group, less its standard error.
    products = np.sum((sums - counts) ** 2) - np.sum((values - 1) ** 2)
    pairs = max(float(counts @ (counts - 1.0)), 1.0)
    between = products / pairs / values.mean() ** 2 - within * math.sqrt(2 / pairs)
    if not (between > 0 and within > 0):
        return None if (old == 1).all() else (np.ones(len(old)), np.ones(len(groups)))
    sums, counts = sums + within / between, counts + within / between
    factors = sums / counts
    return factors, (sums[groups] - values) / (counts[groups] - 1) / factors[groups]


def fit_spread(
    shape: Shape, indices: Sequence[Array], eta: Array, squares: Callable[[Array], Array]
) -> tuple[Spread, Array]:
    """Fit the factors to some cells, each kind in turn.

    ``squares`` gives the cells' squared scores, were their noise multiplied by some factors.
    Returns the factors, and those that each cell would have had without its own residual.
    """
    knots = np.unique(np.quantile(eta, _KNOTS))
    groups = [np.rint(np.interp(eta, knots, np.arange(len(knots)))).astype(int), *indices]
    factors, product = [np.ones(size) for size in (len(knots), *shape)], np.ones(len(eta))
    left_out, level = [product] * len(groups), 1.0
    for _ in range(_SWEEPS):
        before = product
        if not (mean := _clipped_mean(squares(product))) > 0:
            break
        level, scores = level * mean, squares(product := product * mean)
        for j, group in enumerate(groups):
            if found := _effects(scores.clip(0.0, _LARGEST), group, factors[j]):
                new, left_out[j] = found
                product, factors[j] = product * (new / factors[j])[group], new
                scores = squares(product)
        if np.abs(product / before - 1).mean() < _AT_REST:
            break
    spread = Spread(knots, (level * factors[0], *factors[1:]))
    return spread, math.prod(left_out, start=spread.at(indices, eta))
