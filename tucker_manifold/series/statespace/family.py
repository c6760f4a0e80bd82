"""The family of some series, from how their steps grow with their size."""

from __future__ import annotations

import numpy as np
import scipy

from ...families.base import Family
from ...families.gamma import Gamma
from ...families.gaussian import Gaussian
from ...families.poisson import Poisson
from ...families.tweedie import Tweedie
from ...manifold.multilinear import Array

_SERIES = 200  # That are looked at.
_FAINT = 0.1  # A rank correlation below which either scale serves.
_MOVED = 2.0  # The ratio of the highest quarter of a record to its lowest.
_LEAST_DISPERSION = 0.5  # Whole numbers whose steps have less of Poisson's variance are no counts.


def _vary_as_counts(steps: Array, sums: Array) -> bool:
    """Tell whether steps are as large as Poisson's, whose variance is the sum of two means."""
    return bool(np.nansum(np.minimum(steps**2, 9 * sums)) >= _LEAST_DISPERSION * np.nansum(sums))


def _grow_with_size(steps: Array, sums: Array) -> bool:
    ranks, sizes = (scipy.stats.rankdata(own, axis=0, nan_policy="omit") for own in (steps, sums))
    counts = np.maximum(np.isfinite(ranks).sum(axis=0), 1)
    products = 12 * ((ranks - 0.5) / counts - 0.5) * ((sizes - 0.5) / counts - 0.5)
    return bool(np.nansum(products) > max(_FAINT * counts.sum(), 3 * np.sqrt(counts.sum())))


def _have_moved(values: Array) -> bool:
    """Tell whether the levels have changed enough to show whether the noise grows with them."""
    sums, counts = np.transpose(
        [(np.nansum(q, 0), np.sum(q == q, 0)) for q in np.array_split(values, 4)], (1, 0, 2)
    )
    means = np.ma.masked_invalid(sums / np.where(counts > 0, counts, np.nan))
    return bool(np.ma.median(means.max(axis=0) / means.min(axis=0)) > _MOVED)


def family_of_series(values: Array, simplest: Family, least: float, *, logs: bool) -> Family:
    """Return the family of values with one row a time, and NaN at hidden cells.

    ``simplest`` is the family that their support suggests, and ``least`` their least value. With
    ``logs``, positive measurements get a log link unless the record speaks against it.
    """
    if least < 0 or not (simplest.quadratic or isinstance(simplest, Poisson)):
        return simplest
    some = values[:, :: -(-values.shape[1] // _SERIES)]
    pairs = np.abs(some[1:] - some[:-1]), some[1:] + some[:-1]
    if not simplest.quadratic and _vary_as_counts(*pairs):
        return simplest
    if (logs and least > 0 and not _have_moved(some)) or _grow_with_size(*pairs):
        return Gamma() if least > 0 else Tweedie()
    return simplest if simplest.quadratic else Gaussian()
