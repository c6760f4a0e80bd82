"""A family evaluated on the cells of one block with NumPy.

The functions at the top take symbols too, so the compiled pass shares them.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..engine.stores.blocks import Block
from ..engine.tracer.symbols import Symbol
from ..families.base import Family
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint


def with_offset(low_rank: Any, offset: Any) -> Any:
    """Return the predictor."""
    return low_rank if offset is None else low_rank + offset


def weighted(values: Any, weights: Any) -> Any:
    """Multiply by weights, if there are any. A weight of 0 gives 0, even after an overflow."""
    if weights is None:
        return values
    product = values * weights
    if not isinstance(product, Symbol) and np.isfinite(product.sum()):
        return product
    return np.where(weights > 0, product, 0.0)


def deviance_of(loss: Any, least: Any) -> Any:
    """Return the deviance as a new array, given the loss and its least value."""
    excess = loss - least
    excess *= 2
    return np.abs(excess, out=excess)


def weigh(block: Block, values: Any) -> Array:
    """Multiply by the block's weights."""
    return weighted(values, block.weights)


def least_losses(block: Block, family: Family) -> Any:
    """Return the least loss of each of a block's responses."""
    return block.remember("least", family, lambda: family.saturated(block.y, **block.inputs))


class Cells:
    """The weighted loss and gradient of a block at a point.

    A pruning rule may change ``gradient`` in place, and set ``value`` and ``robustness``.
    A caller who has the predictor gives it as ``eta``.

    Attributes
    ----------
    gradient : ndarray
        Each cell's weighted derivative.
    robustness : ndarray or None
        The factor by which pruning multiplies each cell's weight.
    """

    def __init__(
        self, block: Block, family: Family, point: TuckerPoint, *, eta: Array | None = None
    ) -> None:
        self.block, self.family, self._point = block, family, point
        self.robustness: Array | None = None
        self.dropped: list[Array] = []
        self._replaced = False
        if eta is not None:
            self.eta = eta
        if family.quadratic:  # The residual replaces the predictor, and the loss is not stored.
            self._residual = block.predictor(point) if eta is None else eta.copy()
            self._residual -= block.y
            self.gradient = (
                self._residual if block.weights is None else self._residual * block.weights
            )
        else:
            loss, gradient = family.loss_and_gradient(block.y, self.eta, **block.inputs)
            self._loss, self.gradient = weigh(block, loss), weigh(block, gradient)

    @cached_property
    def eta(self) -> Array:
        """The linear predictor."""
        return self.block.predictor(self._point)

    @cached_property
    def value(self) -> float:
        """The block's total loss."""
        if self.family.quadratic:
            return 0.5 * float(np.vdot(self.gradient, self._residual))
        return float(self._loss.sum())

    def drop(self, positions: Array) -> None:
        """Take cells out of the value and the gradient."""
        self.dropped.append(positions)
        self.gradient.reshape(-1)[positions] = 0.0
        if not self.family.quadratic:
            self._loss.put(positions, 0.0)

    def replace(self, positions: Array, loss: Array, gradient: Array) -> None:
        """Give dropped cells another loss and gradient. Call it last."""
        self.value += float(loss.sum())
        self.gradient.put(positions, gradient)
        self._replaced = True

    def deviance(self) -> Array:
        """Return a new array with each cell's weighted deviance."""
        if self.family.quadratic:
            return self.gradient * self._residual
        block, family = self.block, self.family
        least = block.remember(
            "saturated", family, lambda: weigh(block, least_losses(block, family))
        )
        return deviance_of(self._loss, least)

    def curvature(self, *, exact: bool = False) -> Array:
        """Return each cell's weighted second derivative, after pruning.

        Unless ``exact``, a loss with none to offer, such as an absolute one, gets a secant.
        """
        block, family = self.block, self.family
        if family.quadratic:
            if self.robustness is not None:
                return weigh(block, self.robustness)
            return np.ones(block.y.shape) if block.weights is None else block.weights
        values = weigh(block, family.curvature(block.y, self.eta, **block.inputs))
        if not exact and not values.sum() > 0:
            deviance = self.deviance()
            typical = np.median(deviance[deviance > 0]) if deviance.any() else np.inf
            values = weigh(block, family.gradient(block.y, self.eta, **block.inputs)) ** 2 / typical
        return weighted(values, self.robustness)

    def total_deviance(self) -> float:
        """Return the deviance of the cells that are not dropped."""
        if self.family.quadratic and not self._replaced:
            return float(np.vdot(self.gradient, self._residual))
        deviance = self.deviance()
        for positions in self.dropped:
            deviance.put(positions, 0.0)
        return float(deviance.sum())

    def deviance_at(self, positions: Array) -> float:
        """Return the deviance of some cells, as it was before any were dropped."""
        block, eta = self.block, self.eta.take(positions)
        deviance = self.family.deviance(block.y.take(positions), eta, **block.inputs_at(positions))
        weights = 1.0 if block.weights is None else block.weights.take(positions)
        return float(np.sum(weights * deviance))
