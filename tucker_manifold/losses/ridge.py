"""The ridge ``strength |T|^2 / 2``, which may bear on some slices more than on others."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..engine.stores.tables import slice_table
from ..manifold.multilinear import Array, multiply
from ..manifold.point import TuckerPoint

if TYPE_CHECKING:
    from .entrywise import EntrywiseLoss


def require_ridge(ridge: Any) -> float:
    """Return a checked ridge strength."""
    if not isinstance(ridge, int | float | np.number) or not 0 <= ridge < math.inf:
        raise ValueError(f"ridge must be a finite number of at least 0, not {ridge!r}.")
    return float(ridge)


@dataclass(frozen=True)
class Ridge:
    """The cost ``(strength / 2) sum share T^2``.

    Attributes
    ----------
    strength : float
    mode : int
    shares : ndarray or None
        One number from 0 to 1 for each slice of ``mode``. None stands for ones.
    """

    strength: float = 0.0
    mode: int = 0
    shares: Array | None = None

    def table(self, order: int) -> Array | float:
        """Return each cell's strength, as a table."""
        if self.shares is None:
            return self.strength
        return self.strength * slice_table(self.shares, self.mode, order)

    def slice_means(self, mode: int) -> Array | float:
        """Return the mean strength in each slice of a mode."""
        if self.shares is None:
            return self.strength
        return self.strength * (self.shares if mode == self.mode else float(self.shares.mean()))

    def gradient(self, tensor: TuckerPoint) -> TuckerPoint:
        """Return the gradient at a tensor, in Tucker form."""
        factors = list(tensor.factors)
        if self.shares is not None:
            factors[self.mode] = factors[self.mode] * self.shares[:, None]
        return TuckerPoint(self.strength * tensor.core, factors)

    def cost(self, point: TuckerPoint) -> float:
        """Return the cost at a point."""
        if not self.strength:
            return 0.0
        slope = self.gradient(point)
        overlaps = [u.T @ v for u, v in zip(point.factors, slope.factors, strict=True)]
        return float(np.vdot(point.core, multiply(slope.core, overlaps))) / 2


def automatic_ridge(loss: EntrywiseLoss, parameters: float) -> Ridge:
    """Return none where an optimum surely exists, else the ridge of a wide normal prior.

    The prior gives each of the parameters the variance that makes a typical predictor
    a quarter of the family's bound: 5 on the logit or log scale.
    """
    if not loss.unbounded:
        return Ridge()
    store, family = loss.store, loss.working
    own = loss.family.slice_inputs(store.layout.names(loss.shape))
    bounds = np.asarray(family.bounds(**{name: values for name, (_, values) in own.items()}))
    strength = loss.least_variance * parameters / store.size / (bounds.min() / 4) ** 2
    if not bounds.ndim:
        return Ridge(float(strength))
    return Ridge(float(strength), next(iter(own.values()))[0], (bounds.min() / bounds) ** 2)
