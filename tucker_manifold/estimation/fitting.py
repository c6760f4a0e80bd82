"""A fit in the making, as starts and rank searches need it."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from ..families.base import Family
from ..geometry.multilinear import Shape
from ..geometry.point import TuckerPoint, constant
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss
from ..losses.shrinkage import Penalty, Shrinkage
from ..solvers.descent import PrunedGradientDescent, Run
from ..solvers.objective import Objective, Unpruned
from ..solvers.progress import Status
from ..solvers.sparse import SparseComponent
from ..solvers.surprise import Influence
from ..solvers.surprise_rule import SurpriseRule
from ..storage.store import Store

_PRIOR_SIZE = 0.25  # The predictor's prior deviation, as a share of the family's bound.
_CALIBRATIONS = 8
OPEN_ITERATIONS = 10
_STAGE_ITERATIONS = 25
_SHRUNK_ITERATIONS = 6


def _alike(a: Family, b: Family) -> bool:
    """Tell whether two calibrations of a family agree to a few percent."""
    pairs = [(value, vars(b).get(name)) for name, value in vars(a).items()]
    return all(
        math.isclose(x, y, rel_tol=0.03) if isinstance(x, float) and y else np.all(x == y)
        for x, y in pairs
    )


def automatic_ridge(loss: EntrywiseLoss, point: TuckerPoint) -> float:
    """Return 0 where an optimum surely exists, else the ridge of a wide normal prior.

    The prior gives each of the manifold's dimensions the variance that makes a
    typical predictor a quarter of the family's bound: 5 on the logit or log scale.
    """
    if not loss._unreachable().any():
        return 0.0
    store, family = loss._store, loss.family
    unit = (family.loss_scale or 1.0) * store.summary.weight / store.summary.count
    if loss._shrinkage is not None:  # That penalty does most of the holding.
        unit /= 8
    return unit * loss._parameters(point) / store.size / (_PRIOR_SIZE * family.bound) ** 2


class Fitting:
    """A loss with its pruning rule, whose free parameters follow the current point.

    Attributes
    ----------
    loss : EntrywiseLoss
        The loss with the penalties and the family's parameters as last set.
    objective : Objective
        That loss after pruning.
    influence : Influence
        What the automatic rule lets a surprising cell do.
    shrinkage : Shrinkage or None
        The penalty on weak directions, if validation has called for one.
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
        self.loss, self.sparse, self.ridge, self.seed, self.tick = loss, sparse, ridge, seed, tick
        self.family = loss.family  # As given, with its free parameters still free.
        self.influence = Influence.CUT
        self.shrinkage: Shrinkage | None = None
        self.objective: Objective = sparse._objective(loss)

    def varied(
        self,
        *,
        store: Store | None = None,
        sparse: SparseComponent | None = None,
        family: Family | None = None,
    ) -> Fitting:
        """Return a fitting of other cells, or by another rule or family."""
        other = copy.copy(self)
        other.sparse, other.family = sparse or self.sparse, family or self.family
        other.loss = self.loss._with(
            _store=store or self.loss._store, family=family or self.loss.family
        )
        other.objective = other.sparse._objective(other.loss)
        if isinstance(other.objective, SurpriseRule) and family is None:
            other.objective.inherit(self.objective)
        return other

    def unshrunk(self) -> Fitting:
        """Return a variation with no shrinkage."""
        other = self.varied()
        other.shrinkage = None
        return other

    def adopt(self, other: Fitting) -> None:
        """Become a variation of this fitting that did better."""
        vars(self).update(vars(other))

    @property
    def by_surprise(self) -> bool:
        """Whether the automatic rule is in use."""
        return isinstance(self.objective, SurpriseRule)

    @property
    def least_squares(self) -> bool:
        """Whether this is plain Tucker approximation of a complete tensor."""
        loss = self.loss
        return isinstance(self.objective, Unpruned) and loss.family.quadratic and loss._store.plain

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

    def calibrate(self, point: TuckerPoint, store: Store) -> None:
        """Estimate the family's free parameters from the inliers of a store."""
        if self.family.calibrates:
            with np.errstate(all="ignore"):
                cells = Cells(store.sample, self.loss.family, point)
                kept = self.objective.inliers(cells)
                family = self.family.calibrate(store.sample.y[kept], cells.eta[kept])
            self.loss = self.loss._with(family=family)

    def settle(self, point: TuckerPoint, influence: Influence | None = None) -> None:
        """Set the penalties and the family's parameters for a point.

        A shrunk fit's own residuals are too small, so its family stays as last calibrated.
        """
        if self.shrinkage is None:
            self.calibrate(point, self.loss._store)
        loss = self.loss._with(_shrinkage=None)
        if isinstance(self.objective, SurpriseRule):
            self.objective.weigh_slices(point if self.shrinkage else None)
        if self.shrinkage is not None:
            curvature = loss._evaluate(point, self.objective.prune, curvature=True).curvature
            loss = loss._with(_shrinkage=Penalty(self.shrinkage, point, curvature))
        ridge = automatic_ridge(loss, point) if self.ridge == "auto" else self.ridge
        self.loss = loss._with(ridge=ridge)
        self.objective.rebind(self.loss)
        if isinstance(self.objective, SurpriseRule):
            self.objective.influence = influence or self.influence

    def refine(self, point: TuckerPoint) -> TuckerPoint:
        """Improve a point by a short run, and by more while it heads for an exact fit."""
        if self.shrinkage is not None:  # The prior is learnt anew for each run, so keep it brief.
            brief = PrunedGradientDescent(max_iterations=_SHRUNK_ITERATIONS, tolerance=1e-4)
            return self._run(point, brief)[0]
        solver = PrunedGradientDescent(max_iterations=_STAGE_ITERATIONS, tolerance=1e-4)
        for _ in range(8):
            point, status, history = self._run(point, solver)
            falling = 0 < history[-1].cost < history[len(history) // 2].cost / 2
            if status is Status.CONVERGED or not falling:
                break
        return point

    def open_up(self, point: TuckerPoint, iterations: int = OPEN_ITERATIONS) -> TuckerPoint:
        """Take a few steps in which every cell still pulls.

        Cells that a poor point misses look like outliers. This keeps them from
        being locked out for good.
        """
        rule = self.objective
        if (
            not isinstance(rule, SurpriseRule)
            or self.influence is not Influence.CUT
            or rule.is_faint(point)
        ):
            return point
        solver = PrunedGradientDescent(max_iterations=iterations, tolerance=1e-4)
        return self._run(point, solver, Influence.OPEN)[0]

    def refit(self, point: TuckerPoint) -> TuckerPoint:
        """Refine a point whose rank has just changed."""
        return self.refine(self.open_up(point))

    def finish(self, point: TuckerPoint, solver: PrunedGradientDescent) -> Run:
        """Make the final run, once the family's parameters have come to rest."""
        for attempt in range(_CALIBRATIONS if self.family.calibrates and not self.shrinkage else 0):
            before = self.loss.family
            point = self.refine(point)
            if attempt and _alike(before, self.loss.family):
                break
        return self._run(point, solver, final=True)

    def _run(
        self,
        point: TuckerPoint,
        solver: PrunedGradientDescent,
        influence: Influence | None = None,
        *,
        final: bool = False,
    ) -> Run:
        self.settle(point, influence)
        self.objective.final = final
        return solver._minimize(self.objective, point, lambda: self.tick(point.rank))
