"""A function of the dense tensor, with automatic derivatives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import autograd
import numpy as np

from ..manifold.multilinear import Array
from .base import Loss


class AutogradLoss(Loss):
    """Any scalar function of the dense tensor, differentiated by autograd.

    Parameters
    ----------
    function : callable
        Takes an array and returns ``L(T)``, using ``autograd.numpy``.
    """

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    def value(self, array: Array) -> float:
        return float(self._checked(array))

    def _checked(self, array: Any) -> Any:
        value = self.function(array)
        size = getattr(value, "size", 1)
        if size != 1:
            raise ValueError(f"The loss must be one number, but has {size}. Add them with anp.sum.")
        return value

    def euclidean_gradient(self, array: Array) -> Array:
        return autograd.grad(self._checked)(np.asarray(array, dtype=float))

    def euclidean_hessian(self, array: Array, direction: Array) -> Array:
        return autograd.hessian_vector_product(self.function)(array, direction)
