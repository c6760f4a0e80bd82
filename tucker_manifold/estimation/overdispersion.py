"""Counts whose noise is mostly relative, which Poisson's loss cannot fit.

That loss trusts a count of a million to a part in a thousand. Where the real noise is far larger,
a few cells rule the fit, or are cut off and leave their predictors free. So the search for a rank
begins with the variance ``m + alpha m^2``, and keeps it if the largest counts call for it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..families.base import Family
from ..families.overdispersed import OverdispersedPoisson
from ..families.poisson import Poisson
from ..losses.entrywise import EntrywiseLoss
from .estimate import Estimate

_OVERRATED = 1000.0  # Times the weight that a count deserves. The noise levels make up for less.


def with_overdispersion(loss: EntrywiseLoss) -> Family:
    """Return the family in which to begin a search."""
    family = loss.family
    if type(family) is not Poisson or loss.store.extremes[1] < _OVERRATED:
        return family
    return OverdispersedPoisson(intensity=family.intensity)


def as_poisson(blank: Estimate, found: Estimate) -> Estimate | None:
    """Return a point under Poisson's own loss, if its overdispersion is too mild to matter."""
    free = found.settings.family
    if not (isinstance(free, OverdispersedPoisson) and free.calibrates):
        return None
    loss = found.calibrated().loss
    assert isinstance(loss.family, OverdispersedPoisson) and loss.family.dispersion
    cells = loss.sampled(found.point)
    with np.errstate(over="ignore"):  # Neither an outlier nor a wild prediction is a large mean.
        largest = np.minimum(free.mean(cells.eta), cells.block.y).max()
    if loss.family.dispersion * largest > _OVERRATED:
        return None
    settings = replace(blank.settings, family=Poisson(intensity=free.intensity))
    plain = replace(blank, loss=loss.varied(family=settings.family), settings=settings)
    return plain.at(found.point)
