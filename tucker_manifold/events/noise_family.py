"""Choose the family of the noise, from the data's support and from how its jitter grows."""

from __future__ import annotations

import numpy as np
from scipy import stats

from ..estimation.family_choice import guess_family
from ..families.base import Family
from ..families.gamma import Gamma
from ..families.gaussian import Gaussian
from ..families.poisson import Poisson
from ..families.tweedie import Tweedie
from ..geometry.multilinear import Array
from ..storage.store import Store

_SERIES = 200  # That are looked at.
_FAINT = 0.1  # A rank correlation below which either scale serves.


def by_support(store: Store, scene: bool) -> Family:
    """Return Poisson for counts or with an exposure, Bernoulli for 0 and 1, or else Gaussian."""
    if store.summary.count == 0 or (scene and store.layout.offset is None):
        return Gaussian()
    if store.layout.offset is not None and store.extremes[0] >= 0:
        return Poisson()  # An offset beside amounts is the log of an exposure.
    guess = guess_family(store)
    return Gaussian() if guess.calibrates else guess


def for_measurements(values: Array) -> Family:
    """Return a family with a log link for amounts whose steps grow with their size.

    ``values`` has one row a time and one column a series, and NaN at hidden cells.
    """
    if (least := np.nanmin(values)) < 0:
        return Gaussian()
    some = values[:, :: -(-values.shape[1] // _SERIES)]
    pairs = np.abs(some[1:] - some[:-1]), some[1:] + some[:-1]
    steps, sizes = (stats.rankdata(a, axis=0, nan_policy="omit") for a in pairs)
    counts = np.maximum(np.isfinite(steps).sum(axis=0), 1)
    products = 12 * ((steps - 0.5) / counts - 0.5) * ((sizes - 0.5) / counts - 0.5)
    if not np.nansum(products) > max(_FAINT * counts.sum(), 3 * np.sqrt(counts.sum())):
        return Gaussian()
    return Gamma() if least > 0 else Tweedie()
