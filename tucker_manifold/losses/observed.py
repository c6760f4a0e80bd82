"""What a loss that sums over observations tells the estimator of them."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..engine.stores.inputs import as_store
from ..engine.stores.store import Store
from ..families.base import Family
from ..manifold.multilinear import Array, Shape, outer
from ..manifold.point import TuckerPoint
from .base import Loss

FEWEST_HELD_OUT = 20  # With fewer observations, a standard error means little.
SATURATED = 0.8  # Parameters for each value, from which too few are left to tell an outlier by.


class ObservedLoss(Loss):
    """A sum of one term for each *observation*: a cell, a fibre, a sample or a reading.

    An observation is held out, scored and pruned as a whole. The estimator knows a loss through
    these members, and never asks which kind it is.
    """

    shape: Shape
    family: Family

    @property
    @abc.abstractmethod
    def observations(self) -> Any:
        """The data, in the form that :meth:`on` takes."""

    @property
    @abc.abstractmethod
    def count(self) -> int:
        """The number of observed values, which a fit's parameters are weighed against."""

    @abc.abstractmethod
    def on(self, observations: Any) -> Self:
        """Return the loss of other observations, with the same family and ridge."""

    @abc.abstractmethod
    def folds(self, share: float, seed: int) -> list[tuple[Any, Any]]:
        """Return pairs of training and held-out observations, or none if they are too few.

        About a ``share`` is held out. A loss for which that would be too little to tell by returns
        several pairs, so that each observation is held out once.
        """


class ListedLoss(ObservedLoss):
    """An observed loss that is held in memory, with a robustness weight for each observation.

    Attributes
    ----------
    degrees : int
        The degrees of freedom of one deviance.
    robustness : ndarray
        The share of its weight that pruning leaves each observation.
    """

    degrees: int
    robustness: Array
    ridge: float

    @property
    @abc.abstractmethod
    def least_variance(self) -> float:
        """The least dispersion that the noise can have."""

    @property
    @abc.abstractmethod
    def known_scale(self) -> float | None:
        """The dispersion of a discrete likelihood, whose predictors may run off to infinity."""

    @abc.abstractmethod
    def leverages(self, point: TuckerPoint, parameters: float) -> Array | float:
        """Return the share of its own noise that a fit repeats in each observation."""

    @abc.abstractmethod
    def calibrated(self, family: Family, point: TuckerPoint, leverages: Array | float) -> Self:
        """Return the loss with a family's free parameters estimated from the inliers."""

    @abc.abstractmethod
    def noise_deviances(self, point: TuckerPoint, leverages: Array | float) -> Array:
        """Return the deviances, made good for the leverage. An observation of no weight has NaN."""

    @abc.abstractmethod
    def reweighted(self, robustness: Array, dispersion: float) -> Self:
        """Return the loss under new robustness weights, which were set at some dispersion."""

    def at(self, point: TuckerPoint) -> Self:
        """Return the loss with any parameters of its own fitted at a point."""
        return self

    def direction(self, array: Array) -> Array:
        """Return the dense direction in which to look for new components."""
        return -self.euclidean_gradient(array)

    def descent(self, point: TuckerPoint, scales: Sequence[Array]) -> Store:
        """Return that direction as data, with each slice multiplied by its scale."""
        direction = self.direction(point.to_dense()) * outer(scales)
        return as_store(np.nan_to_num(direction, posinf=0.0, neginf=0.0))
