"""Common units for features or responses whose own are far apart, and each response's noise.

The information of two features differs by the square of their ratio of units. So the smaller would
be lost to rounding, to a search for the strongest direction, and above all to a ridge.
"""

from __future__ import annotations

import math

import numpy as np

from ...manifold.approximation import hosvd
from ...manifold.multilinear import Array, Shape, unfold
from ...manifold.point import TuckerPoint, canonical
from ..noise.scale import GAMMA, moderated, robust_variance, sampling_variance, scale_terms
from .plan import Regressed

_STEP = 100.0  # Units are its powers, so that features of about one size are left as they are.
_QUIETEST = 1e-6  # Of the largest variance among the cells of a response, in common units.
_ROUNDING = 1e-12  # Of a feature's level, or of the typical range: a smaller range is none.


def feature_units(x: Array, *, separable: bool) -> Array:
    """Return a unit for each entry of the stacked tensors ``x``.

    An entry's size is its range, which a pixel that is rarely lit shares with the others.
    ``separable`` units are a product of one for each slice, which keeps the coefficient's rank.
    """
    return _units(x.min(axis=0), x.max(axis=0), separable)


def response_units(y: Array, *, separable: bool) -> Array:
    """Return the same for the cells of a response, by their quartiles, since some are outliers."""
    low, high = np.quantile(y, [0.25, 0.75], axis=0)
    return _units(low, high, separable)


def _units(low: Array, high: Array, separable: bool) -> Array:
    ranges = high - low
    varying = ranges > _ROUNDING * np.maximum(np.abs(high), np.median(ranges))
    if not varying.any() or ranges.max() ** 2 < _STEP * ranges[varying].min() ** 2:
        return np.ones(ranges.shape)
    sizes = np.ma.log(np.ma.masked_array(ranges, ~varying)) / math.log(_STEP)
    sizes -= np.ma.median(sizes)
    return _STEP ** (_by_slice(sizes, ranges.shape) if separable else sizes.filled(0.0).round())


def in_given_units(point: TuckerPoint, units: Array) -> TuckerPoint:
    """Return the coefficient of the features as they were given. It has the same rank."""
    return canonical(hosvd(point.to_dense() / units, point.rank))


def _by_slice(sizes: np.ma.MaskedArray, shape: Shape) -> Array:
    """Return a sum of whole numbers, one for each slice, by a sweep of Tukey's median polish."""
    powers = np.zeros(shape)
    for mode in range(len(shape)):
        medians = np.ma.median(unfold(sizes - powers, mode), axis=1).filled(0.0)
        others = [k for k in range(len(shape)) if k != mode]
        powers += np.expand_dims((medians - np.median(medians)).round(), others)
    return powers


def noise_factors(found: Regressed) -> Array | None:
    """Return how many times the typical variance each cell of the response has, if they differ.

    Under one variance for all, a response in larger units would be pruned as a whole, and the
    others would get its standard errors. A family with a scale of its own has no such factors.
    """
    loss, point = found.loss, found.point
    varying = loss.samples.varying
    has_scale = loss.family.loss_scale or loss.responses.unbounded or found.task.family.calibrates
    if has_scale or varying.sum() < 2:
        return None
    squares = loss.noise_deviances(point, loss.leverages(point, found.freedom.total))[:, varying]
    seen = ~np.isnan(squares)
    pairs = zip(squares.T, seen.T, strict=True)
    variances = np.array([robust_variance(own[kept], loss.least_variance) for own, kept in pairs])
    # A response with no noise must not take all the weight.
    weight = loss.samples.weights.mean(axis=0)[varying] + 1e-300
    variances = np.maximum(variances, _QUIETEST * weight * np.max(variances / weight))
    weights, moments = (seen * own for own in scale_terms(np.nan_to_num(squares) / variances))
    sampling, typical = sampling_variance(weights, moments, GAMMA), np.median(variances)
    factors = np.ones(len(varying))
    factors[varying] = moderated(
        variances / typical,
        weights.sum(axis=0),
        moments.sum(axis=0),
        sampling,
        loss.least_variance / typical,
    )
    return None if (factors == 1).all() else factors
