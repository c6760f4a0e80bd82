"""The plan and the result for a loss that has no observations: only a value and a gradient."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse

from ...engine.stores.inputs import as_store
from ...families.gaussian import Gaussian
from ...losses.base import Loss, Sum
from ...losses.by_hand import require_own_gradients
from ...losses.observed import ObservedLoss
from ...manifold.manifold import TuckerManifold
from ...manifold.multilinear import Array, Shape, outer
from ...manifold.point import TuckerPoint, constant
from ...solvers.descent import Run
from ...solvers.stages import Fixed
from ..estimate import Estimate, Noise
from ..growth import Field
from ..path import Path
from .directions import along_gradient

_LEVELS = (1.0, 0.5, -1.0)  # Constants inside the usual domains: positive, a share, and negative.


class WholeLoss(Sum, ObservedLoss):
    """A sum of losses that is one observation, so that nothing of it can be held out."""

    family = Gaussian()  # It has no free parameter to estimate.

    def __init__(self, terms: Sequence[Loss], shape: Shape) -> None:
        super().__init__(*terms)
        self.shape = shape

    @property
    def observations(self) -> None:
        return None

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def on(self, observations: None) -> Self:
        return self

    def folds(self, share: float, seed: int) -> list[tuple[Any, Any]]:
        return []


@dataclass(frozen=True)
class UnknownNoise(Noise):
    """Nothing is estimated of the residuals. The objective prunes cells only at a given level."""

    objective: Any

    def updated(self, estimate: Estimate) -> Estimate:
        return estimate

    def stage(self, estimate: Estimate, penalties: Sequence[Loss], *, last: bool) -> Fixed:
        return Fixed(self.objective, estimate.point, estimate.tied)

    def after(self, estimate: Estimate, run: Run[Any], *, last: bool) -> Estimate:
        return replace(estimate, point=run.point)

    def descent(self, estimate: Estimate, scales: Sequence[Array]) -> Field:
        """Return that of the terms whose gradient may be dense."""
        slopes = self.objective.dense_gradient(estimate.point)
        assert slopes is not None
        return Field(as_store(-slopes * outer(scales)), lambda block: block.y)


def _origins(shape: Shape, seed: int) -> Iterator[TuckerPoint]:
    yield constant(shape, 0.0)
    for level in _LEVELS:
        yield constant(shape, level)
    yield TuckerManifold(shape, 1, random_state=seed).random_point()


def from_gradient(blank: Estimate) -> Estimate:
    """Return one step of rank one from zero, along the leading direction of the gradient.

    A loss may be undefined at zero, as a ratio is, or level there, as one of squared readings is.
    The step is then from a constant, or from a random tensor.
    """
    finite = None
    for origin in _origins(blank.loss.shape, blank.task.seed):
        with np.errstate(all="ignore"):
            estimate = blank.at(origin).with_noise()
            if math.isinf(estimate.objective.evaluate(estimate.point).cost):
                continue
            first = along_gradient(estimate, estimate.rank)
        if first is not None:
            return first
        finite = finite or estimate
    if finite is None:
        raise ValueError(
            "The loss or its gradient is not finite at any start that was tried: zero, a few "
            "constants and a random tensor. If its data holds NaN, mask that before any "
            "arithmetic. Otherwise give start=, a TuckerPoint at which the loss is finite."
        )
    return finite


def checked_gradients(path: Path) -> None:
    """Refuse a wrong gradient at the first point, before a long run fails on it."""
    require_own_gradients(path.choice.loss, path.choice.point)


def pruned_cells(estimate: Estimate) -> tuple[scipy.sparse.coo_array, float]:
    """Return the sparse part ``S`` at the point, and the loss at ``T + S``."""
    objective = estimate.noise.objective
    return objective.sparse_at(estimate.point), objective.evaluate(estimate.point).cost
