"""What a loss that sums over observations tells the estimator of them."""

from __future__ import annotations

import abc
from typing import Any, Self

from ..manifold.multilinear import Shape
from .base import Loss

FEWEST_HELD_OUT = 20  # With fewer observations, a standard error means little.


class ObservedLoss(Loss):
    """A sum of one term for each *observation*: a cell, a fibre, or a sample of a regression.

    An observation is held out, scored and pruned as a whole. The estimator knows a loss through
    these members, and never asks which kind it is.
    """

    shape: Shape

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
