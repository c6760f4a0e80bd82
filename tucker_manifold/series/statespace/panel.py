"""Series with their family, and their values on the scale of its link."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...families.base import Family
from ...families.derived import information
from ...manifold.multilinear import Array

_LONGEST_STEP = 2.0  # On the link scale. Newton's step from a mean near zero overshoots by far.
_FEWEST_STEPS = 3  # A spike on a constant series makes two equal steps, and is no rounding.


@dataclass(frozen=True)
class Panel:
    """The data, with zero weight and some valid response at each hidden cell.

    Attributes
    ----------
    least_variance : float
        That of the family's own law, such as Poisson's, or else 0.
    linked : bool
        Whether the predictor is on a scale that has no units, such as the logarithm.
    inputs : mapping
        The family's own inputs, shaped as ``y``.
    """

    y: Array
    weights: Array
    offset: Array
    family: Family
    least_variance: float = 0.0
    linked: bool = False
    inputs: Mapping[str, Array] = field(default_factory=dict)

    def map(self, function: Callable[[Array], Array]) -> Panel:
        """Return the panel with its arrays laid out anew."""
        y, weights, offset = map(function, (self.y, self.weights, self.offset))
        inputs = {name: function(values) for name, values in self.inputs.items()}
        return replace(self, y=y, weights=weights, offset=offset, inputs=inputs)

    def without(self, hidden: Array) -> Panel:
        """Return the panel with some more cells hidden."""
        return replace(self, weights=np.where(hidden, 0.0, self.weights))

    @property
    def seen(self) -> Array:
        """Which cells are observed."""
        return self.weights > 0

    @cached_property
    def initial(self) -> Array:
        """The predictor that fits each cell, less its offset."""
        return self.family.initial(self.y, **self.inputs) - self.offset

    @cached_property
    def sampled(self) -> bool:
        """Whether responses are random draws around the link's values, as counts are."""
        if not self.linked:
            return False
        return bool(
            self.least_variance or np.isinf(self.family.target(self.y, **self.inputs)).any()
        )

    def mean(self, eta: Array) -> Array:
        """Return the mean of each cell, given its predictor less its offset."""
        return self.family.mean(self.family.inside(eta + self.offset, **self.inputs), **self.inputs)

    def information(self, eta: Array) -> Array:
        """Return the expected curvature of each cell's loss."""
        inputs = {name: values.ravel() for name, values in self.inputs.items()}
        found = information(self.family, (eta + self.offset).ravel(), inputs)
        return found.reshape(eta.shape).clip(1e-12)

    def gradient(self, eta: Array) -> Array:
        """Return the slope of each cell's loss."""
        return np.nan_to_num(self.family.gradient(self.y, eta + self.offset, **self.inputs))

    def working(self, eta: Array) -> tuple[Array, Array]:
        """Return the working response of a generalised linear model, and its sampling variance."""
        if not self.sampled:
            return self.initial, np.zeros(eta.shape)
        variance = 1 / self.information(eta)
        return eta - self.gradient(eta) * variance, variance

    def moved(self, eta: Array, goal: Array) -> Array:
        """Return the predictors at which to linearise next, on the way to a goal."""
        reach = np.maximum(np.abs(self.initial - eta), _LONGEST_STEP)
        return goal.clip(eta - reach, eta + reach)

    def rounding(self) -> Array:
        """Return the variance that rounding gives each series' predictor. Rows are series."""
        if self.sampled:
            return np.zeros((len(self.y), 1))
        steps, pairs = np.abs(np.diff(self.y, axis=1)), self.seen[:, 1:] & self.seen[:, :-1]
        steps = np.where(pairs & (steps > 0), steps, np.inf)
        least = np.isfinite(steps) & (
            steps < 1.01 * steps.min(axis=1, keepdims=True, initial=np.inf)
        )
        linked = np.abs(np.diff(self.initial + self.offset, axis=1))
        counts = least.sum(axis=1, keepdims=True)
        step = np.sum(linked, axis=1, where=least, keepdims=True) / counts.clip(1)
        return np.where(counts >= _FEWEST_STEPS, step**2 / 12, 0.0)
