"""A fit in the making, as starts and rank searches need it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from ..families.base import Family
from ..geometry.multilinear import Shape
from ..geometry.point import TuckerPoint, constant
from ..geometry.ranks import dimension
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss
from ..solvers.descent import PrunedGradientDescent, Run
from ..solvers.objective import Objective, Unpruned
from ..solvers.sparse import SparseComponent
from ..solvers.surprise_rule import SurpriseRule
from ..storage.store import Store

_PRIOR_SIZE = 0.2  # The predictor's prior deviation, as a share of the family's bound.
_CALIBRATIONS = 8


def _alike(a: Family, b: Family) -> bool:
    """Tell whether two calibrations of a family agree to a few percent."""
    pairs = [(value, vars(b).get(name)) for name, value in vars(a).items()]
    return a is not b and all(
        math.isclose(x, y, rel_tol=0.03) if isinstance(x, float) and y else x is y or np.all(x == y)
        for x, y in pairs
    )


def has_unreachable(loss: EntrywiseLoss) -> bool:
    """Tell whether some response is fitted only by an infinite predictor."""
    summary = loss._store.summary
    return bool(np.isinf(loss.family.target(np.array([summary.low, summary.high]))).any())


def automatic_ridge(loss: EntrywiseLoss, rank: Shape) -> float:
    """Return 0 where an optimum surely exists, else the ridge of a wide normal prior.

    The prior gives each of the manifold's dimensions the variance that makes a
    typical predictor a fifth of the family's bound: 4 on the logit or log scale.
    """
    if not has_unreachable(loss):
        return 0.0
    store, family = loss._store, loss.family
    unit = (family.loss_scale or 1.0) * store.summary.weight / store.summary.count
    return unit * dimension(loss.shape, rank) / store.size / (_PRIOR_SIZE * family.bound) ** 2


class Fitting:
    """A loss with its pruning rule, whose free parameters follow the current point.

    Attributes
    ----------
    loss : EntrywiseLoss
        The loss with the ridge and the family's parameters as last set.
    objective : Objective
        That loss after pruning.
    """

    def __init__(
        self,
        loss: EntrywiseLoss,
        sparse: SparseComponent,
        *,
        ridge: float | Literal["auto"],
        seed: int,
        tick: Callable[[Shape], object] = lambda rank: None,
    ) -> None:
        self.given, self.sparse, self.ridge, self.seed, self.tick = loss, sparse, ridge, seed, tick
        self.loss = loss
        self.objective: Objective = sparse._objective(loss)

    def varied(
        self, *, store: Store | None = None, sparse: SparseComponent | None = None
    ) -> Fitting:
        """Return a fitting of other cells or with another rule, keeping what is known."""
        loss = self.given if store is None else self.given._with(_store=store)
        other = Fitting(
            loss, sparse or self.sparse, ridge=self.ridge, seed=self.seed, tick=self.tick
        )
        if isinstance(other.objective, SurpriseRule) and isinstance(self.objective, SurpriseRule):
            other.objective.inherit(self.objective)
        return other

    def intercept(self) -> TuckerPoint:
        """Return the constant tensor that fits best, whatever the outliers."""
        sample, family = self.loss._store.sample, self.loss.family
        offset = 0.0 if sample.offset is None else sample.offset
        value = float(np.median(family.initial(sample.y) - offset))
        if np.isinf(family.target(sample.y)).mean() > 0.1:
            # A median says little of discrete data: take the likelihood, with the top capped.
            y = np.minimum(sample.y, np.quantile(np.unique(sample.y), 0.5, method="higher"))
            grid = value + family.bound * np.linspace(-0.6, 0.6, 49)
            with np.errstate(all="ignore"):
                costs = [np.sum(family.loss(y, trial + offset + 0 * y)) for trial in grid]
            value = float(grid[np.nanargmin(costs)])
        return constant(self.loss.shape, value)

    def settle(self, point: TuckerPoint) -> None:
        """Set the ridge, the family's parameters and the rule's for a point."""
        family, sample = self.loss.family, self.loss._store.sample
        if self.given.family.calibrates:
            cells = Cells(sample, family, point)
            with np.errstate(all="ignore"):
                kept = self.objective.inliers(cells)
                family = self.given.family.calibrate(sample.y[kept], cells.eta[kept])
        loss = self.loss._with(family=family)
        ridge = automatic_ridge(loss, point.rank) if self.ridge == "auto" else self.ridge
        self.loss = loss._with(ridge=ridge)
        self.objective.rebind(self.loss)

    def refine(self, point: TuckerPoint, iterations: int, tolerance: float = 1e-3) -> TuckerPoint:
        """Improve a point by a short run."""
        solver = PrunedGradientDescent(max_iterations=iterations, tolerance=tolerance)
        return self._run(point, solver, final=False)[0]

    def finish(self, point: TuckerPoint, solver: PrunedGradientDescent) -> Run:
        """Make the final run, once the family's parameters have come to rest."""
        for _ in range(_CALIBRATIONS if self.given.family.calibrates else 0):
            before = self.loss.family
            point = self.refine(point, 15)
            if _alike(before, self.loss.family):
                break
        return self._run(point, solver, final=True)

    def _run(self, point: TuckerPoint, solver: PrunedGradientDescent, *, final: bool) -> Run:
        self.settle(point)
        self.objective.final = final
        return solver._minimize(self.objective, point, lambda: self.tick(point.rank))

    @property
    def least_squares(self) -> bool:
        """Whether this is plain Tucker approximation of a complete tensor."""
        loss = self.loss
        return isinstance(self.objective, Unpruned) and loss.family.quadratic and loss._store.plain
