"""Families whose free parameter must be estimated jointly with the predictors.

A Gaussian's variance is orthogonal to its mean, so an error in one says nothing of the other. That
is not so for the scale of censored data: a wider law with a lower centre fits almost as well.
"""

from __future__ import annotations

import abc
from typing import ClassVar, NamedTuple

import numpy as np

from .base import Family
from .inputs import Array
from .tracing import is_from_library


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

    @classmethod
    def of_one(
        cls, weights: Array, predictor: Array, across: Array, parameter: Array
    ) -> JointInformation:
        """Return it for a single parameter, from the three terms of each response."""
        total = (weights * parameter).sum().reshape(1, 1)
        return cls(weights * predictor, (weights * across)[:, None], total)

    def by_response(self, kept: Array) -> Array:
        """Return the predictors' terms in the places that a mask has ``kept``, and 0 elsewhere."""
        table = np.full(kept.shape, 1e-300)
        table[kept] += self.predictors
        return table


class JointFamily(Family):
    """A likelihood that gives the information on its predictors and its parameter together.

    Attributes
    ----------
    parameter : str
        The field that holds the parameter, which may be a sequence.
    """

    parameter: ClassVar[str]

    @abc.abstractmethod
    def joint_information(self, y: Array, eta: Array, weights: Array) -> JointInformation:
        """Return the observed information, or else the expected one. Inputs come by name."""


def as_joint(family: Family) -> JointFamily | None:
    """Return a family if it is such a one. A user's subclass may have another likelihood."""
    return family if isinstance(family, JointFamily) and is_from_library(type(family)) else None
