"""What a sample of the data shows of its responses under a family."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from ..engine.stores.store import Store
from ..families.base import Family
from ..families.formula import FamilyFormula
from ..families.working import source_family, working_family
from ..manifold.multilinear import Array
from .fused import compiled_family
from .responses import rounding_variance

_COARSE = 0.25  # As for counts with a mean below about 1.5.
_RARE = 0.05  # A share of ones, or of zeros, that a sample would all but miss.


class Traits:
    """Each trait is worked out when it is first asked for, and is then kept."""

    def __init__(self, store: Store, family: Family) -> None:
        self.store, self.family = store, family

    def on(self, store: Store) -> Traits:
        """Return the traits of other cells of the same data. Those that are known carry over."""
        other = copy.copy(self)
        other.store = store
        return other

    @cached_property
    def working(self) -> Family:
        """The family as solvers evaluate it: finite everywhere, and scaled to the data."""
        if self.family.quadratic and np.isinf(self.family.domain).all():
            return self.family  # No sample need be drawn.
        sample = self.store.sample
        return working_family(self.family, sample.y, sample.inputs, sample.weights)

    @cached_property
    def formula(self) -> FamilyFormula | None:
        """That family in the compiled pass, if it can be. Asking for it loads the compiler."""
        return compiled_family(self.working, self.store)

    @cached_property
    def _targets(self) -> Array:
        if self.working.quadratic:
            return np.zeros(1)
        family, probes = source_family(self.working), (self.store.sample, self.store.extreme_cells)
        return np.concatenate([family.target(b.y, **b.inputs) for b in probes])

    @property
    def unbounded(self) -> bool:
        """Whether only an infinite predictor fits some response, as for a zero count."""
        return bool(np.isinf(self._targets).any())

    @property
    def open_above(self) -> bool:
        """Whether some response is only a lower bound, as a censored time is."""
        return bool(np.isposinf(self._targets).any()) and not self.binary

    @cached_property
    def saturated_share(self) -> float:
        """The share of responses that pull their predictor to an end of the domain."""
        low, high = self.family.domain
        return float(np.mean((self._targets <= low) | (self._targets >= high)))

    @property
    def coarse(self) -> bool:
        """Whether so many responses are point masses or extremes that a median says little."""
        return self.store.mostly_at_masses or self.saturated_share > _COARSE

    @property
    def binary(self) -> bool:
        """Whether every response pulls its predictor to one end or the other."""
        return self.saturated_share == 1

    @property
    def mostly_one_value(self) -> bool:
        """Whether a small sample would hold little but tied responses."""
        if not self.binary:
            return self.store.mostly_at_masses
        y = self.store.sample.y
        return not _RARE < np.mean(y == y[0]) < 1 - _RARE

    @cached_property
    def least_variance(self) -> float:
        """The least variance that the noise can have, as a weighted deviance."""
        store, family = self.store, self.working
        weight = store.summary.weight / store.summary.count
        # A response that no finite predictor fits shows a discrete likelihood, of known scale.
        known = family.loss_scale or float(self.unbounded or self.binary)
        if known:
            # Weights above 1 count trials. But whole numbers are no averages of several trials, so
            # their weights only stress some of them.
            stressed = weight > 1 and (self.binary or not np.any(store.sample.y % 1))
            return known * (weight if stressed else min(1.0, weight))
        return max(rounding_variance(store, family) * weight, 1e-200)
