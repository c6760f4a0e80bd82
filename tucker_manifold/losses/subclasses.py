"""A user's subclass of a loss, taken apart into that loss and what the subclass adds to it."""

from __future__ import annotations

import numpy as np

from ..manifold.multilinear import Array, Shape
from .base import Loss


def has_own_formulas(loss: Loss, base: type[Loss]) -> bool:
    """Tell whether a loss overrides any of a class's functions of the dense tensor."""
    dense = ("value", "euclidean_gradient", "euclidean_hessian")
    return any(getattr(type(loss), name) is not getattr(base, name) for name in dense)


class Addition(Loss):
    """What a subclass adds to the ``plain`` loss that its base class has on the same data."""

    def __init__(self, whole: Loss, base: type[Loss]) -> None:
        self.whole, self.plain = whole, object.__new__(base)
        vars(self.plain).update(vars(whole))

    def value(self, array: Array) -> float:
        return self.whole.value(array) - self.plain.value(array)

    def euclidean_gradient(self, array: Array) -> Array:
        return self.whole.euclidean_gradient(array) - self.plain.euclidean_gradient(array)

    def require_same(self, on_other_cells: Addition, shape: Shape) -> None:
        """Refuse an addition that depends on which cells are observed, as no penalty does."""
        probe = np.random.default_rng(0).uniform(0.5, 1.0, shape)
        change = self.euclidean_gradient(probe) - on_other_cells.euclidean_gradient(probe)
        if np.abs(change).max() > 1e-9 * np.abs(self.whole.euclidean_gradient(probe)).max():
            raise ValueError(
                f"{type(self.whole).__name__} changes the loss of each cell, so pruning cannot "
                "tell what a cell costs. Write that loss as a Family, or leave out sparse."
            )
