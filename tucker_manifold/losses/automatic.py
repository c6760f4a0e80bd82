"""A function of the dense tensor, with automatic derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..manifold.manifold import parts_gradient
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint, to_dense
from .backends import backend_named
from .base import Loss
from .evaluation import Evaluation


def _tensor(arrays: Sequence[Any]) -> Any:
    """Return the dense tensor, given itself or its core and factors."""
    if len(arrays) > 1:
        return to_dense(*arrays)
    # PyTorch lets a function change its argument in place, unless that is the variable itself.
    return arrays[0].clone() if hasattr(arrays[0], "clone") else arrays[0]


class AutogradLoss(Loss):
    """Any scalar function of the dense tensor, with automatic gradients and Hessian products.

    Parameters
    ----------
    function : callable
        Takes an array of the back end, and returns ``L(T)``.
    backend : {"autograd", "torch", "jax"}
        The library that the function is written with: ``autograd.numpy``, ``torch`` or
        ``jax.numpy``. It is given double precision, or single if it accepts no other.
    """

    def __init__(self, function: Callable[[Any], Any], *, backend: str = "autograd") -> None:
        if not callable(function):
            raise ValueError(f"AutogradLoss takes a function of the tensor, not {function!r:.60}.")
        self._backend = backend_named(backend)(function, _tensor, "the loss")

    @property
    def function(self) -> Callable[[Any], Any]:
        """The function that was given."""
        return self._backend.function

    def value(self, array: Array) -> float:
        return self._backend.value([np.asarray(array, dtype=float)])

    def value_and_gradient(self, array: Array) -> tuple[float, Array]:
        value, (gradient,) = self._backend.value_and_gradient([np.asarray(array, dtype=float)])
        return value, gradient

    def euclidean_gradient(self, array: Array) -> Array:
        return self._backend.value_and_gradient([np.asarray(array, dtype=float)])[1][0]

    def euclidean_hessian(self, array: Array, direction: Array) -> Array:
        array, direction = (np.asarray(own, dtype=float) for own in (array, direction))
        return self._backend.hessian_product([array], [direction])[0]

    def evaluate_at(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        if self._backend.own_arrays:  # The dense tensor stays with the library.
            value, parts = self._backend.value_and_gradient(point)
        else:
            value, gradient = self.value_and_gradient(point.to_dense())
            with np.errstate(over="ignore", invalid="ignore"):
                parts = parts_gradient(point, gradient)
        return Evaluation(point, value, parts, jump=self._backend.slack(value))
