"""The information on the predictors and on a family's parameters together.

A Gaussian's variance is orthogonal to its mean, so an error in one says nothing of the other. That
is not so for the scale of censored data: a wider law with a lower centre fits almost as well.
"""

from __future__ import annotations

import abc
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .base import Family
from .inputs import Array, Inputs
from .likelihood import Likelihood, with_errors
from .parameters import free_names, settings

_FURTHEST = 0.3  # On the real line: the most that a parameter is moved beyond its calibration.
_KINKED = 0.1  # Of the squared gradients. A smaller total curvature has missed the loss's kinks.


class JointInformation(NamedTuple):
    """The information of some weighted responses on their predictors and on ``q`` parameters.

    Attributes
    ----------
    predictors : ndarray
        That of each response on its own predictor.
    across : ndarray
        The terms between each predictor and the parameters, with a column for each of those.
    parameters : ndarray
        The ``q x q`` matrix of all responses together.
    """

    predictors: Array
    across: Array
    parameters: Array

    def by_response(self, kept: Array) -> Array:
        """Return the predictors' terms in the places that a mask has ``kept``, and 0 elsewhere."""
        table = np.full(kept.shape, 1e-300)
        table[kept] += self.predictors
        return table


class Joint(abc.ABC):
    """A likelihood, with the parameters that are estimated beside its predictors as one vector."""

    @abc.abstractmethod
    def information(self, y: Array, eta: Array, weights: Array, inputs: Inputs) -> JointInformation:
        """Return the observed information."""

    @abc.abstractmethod
    def values(self, family: Family) -> Array:
        """Return the vector of this family, or of another calibration of it."""

    @abc.abstractmethod
    def beyond(self, family: Family, step: Array) -> Family:
        """Return a calibration that is carried on by a step, as far as that is safe."""

    def with_covariance(self, family: Family, covariance: Array) -> Family:
        """Return a calibration that knows its standard errors."""
        return family


@dataclass(frozen=True)
class OfParameters(Joint):
    """That of a log density. The vector holds some of its parameters, each on the real line."""

    family: Family
    names: list[str]

    @classmethod
    def of(cls, family: Family, given: Family) -> OfParameters:
        """Take those that are free as ``given``. A value for each slice counts as known."""
        return cls(
            family, [name for name in free_names(given) if settings(given)[name].per is None]
        )

    def information(self, y: Array, eta: Array, weights: Array, inputs: Inputs) -> JointInformation:
        likelihood = Likelihood(self.family, self.names, y, eta, inputs, weights=weights)
        slopes, bends = (
            own(y, eta, **inputs) for own in (self.family.gradient, self.family.curvature)
        )
        scores, own, across = np.zeros((0, len(y))), np.zeros((0, 0)), []
        if self.names:
            _, scores, own = likelihood.derivatives()
        if weights @ bends < _KINKED * weights @ slopes**2:  # The scores' products serve instead.
            across = list(-scores * slopes)
            return JointInformation(
                weights * slopes**2, _columns(across, y), scores / weights @ scores.T
            )
        for move in np.diag(likelihood.steps()):
            ends = (likelihood.moved(s * move).family.gradient(y, eta, **inputs) for s in (1, -1))
            across.append(weights * np.subtract(*ends) / (2 * move.max()))
        return JointInformation(weights * bends, _columns(across, y), own)

    def values(self, family: Family) -> Array:
        return np.array([settings(family)[name].link for name in self.names])

    def beyond(self, family: Family, step: Array) -> Family:
        nothing = np.zeros(0)
        likelihood = Likelihood(family, self.names, nothing, nothing, {})
        step = step / max(1.0, np.abs(step).max() / _FURTHEST)
        return likelihood.moved(step).family

    def with_covariance(self, family: Family, covariance: Array) -> Family:
        return with_errors(family, dict(zip(self.names, covariance.diagonal(), strict=True)))


def _columns(columns: list[Array], y: Array) -> Array:
    return np.reshape(columns, (len(columns), len(y))).T
