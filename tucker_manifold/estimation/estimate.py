"""A candidate fit, as a frozen value. A search makes two, compares them, and keeps one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ..families.base import Family
from ..geometry.manifold import Seed
from ..geometry.multilinear import Shape
from ..geometry.point import TuckerPoint, constant
from ..geometry.ranks import dimension
from ..losses.base import Loss
from ..losses.core_prior import CorePrior
from ..losses.entrywise import EntrywiseLoss
from ..losses.ridge import Ridge
from ..losses.shrinkage import Shrinkage
from ..priors.learnt import LearntRows
from ..priors.penalties import CorePenalty, RowPenalty
from ..priors.structure import Structure
from ..pruning.calibration import calibrated
from ..pruning.rule import Rule
from ..pruning.sparse import SparseComponent
from ..pruning.surprise import Influence
from ..solvers.descent import PrunedGradientDescent, Run
from ..solvers.objective import Pruned
from ..solvers.progress import Status
from ..storage.blocks import Block
from ..storage.store import Store
from .readmission import readmitted

_PRIOR_SIZE = 0.25  # The predictor's prior deviation, as a share of the family's bound.

# Part of a residual may be misfit, so a weight falls more slowly than the variance rises.
MISFIT_POWER = 0.5
ANNEALING_ITERATIONS = 10
_STAGE_ITERATIONS = 25
_SHRUNK_ITERATIONS = 6
_STAGE_TOLERANCE = 1e-4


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
    strength = loss.least_variance * parameters / store.size / (_PRIOR_SIZE * bounds.min()) ** 2
    if not bounds.ndim:
        return Ridge(float(strength))
    return Ridge(float(strength), next(iter(own.values()))[0], (bounds.min() / bounds) ** 2)


def as_seed(random_state: Seed) -> int:
    """Return the one integer from which a fit draws all that is random."""
    return int(np.random.default_rng(random_state).integers(2**31))


@dataclass(frozen=True)
class Settings:
    """What the caller asked for, and no stage of a fit changes.

    Attributes
    ----------
    family : Family
        As given, with its free parameters still free.
    tick : callable
        Told the rank after each step, to show progress.
    """

    family: Family
    ridge: float | Literal["auto"] = "auto"
    penalties: tuple[Loss, ...] = ()
    seed: int = 0
    structure: Mapping[int, Sequence[Structure]] = field(default_factory=dict)
    tick: Callable[[Shape], object] = lambda rank: None


@dataclass(frozen=True)
class Prior:
    """The priors of one run: on each mode's rows, and under shrinkage on the core."""

    rows: LearntRows
    core: CorePenalty | None

    @property
    def penalties(self) -> tuple[Loss, ...]:
        """The priors as terms of the cost."""
        rows = RowPenalty(self.rows)
        return (rows,) if self.core is None else (rows, self.core)

    @property
    def parameters(self) -> float:
        """How many parameters the fit has in effect."""
        core = self.core.prior.parameters if self.core else self.rows.point.core.size
        return core + sum(prior.parameters for prior in self.rows.priors)


@dataclass(frozen=True)
class Estimate:
    """A point, with the loss and the pruning rule as they were last estimated.

    Attributes
    ----------
    influence : Influence
        What the automatic rule lets a surprising cell do.
    shrinkage : Shrinkage or None
        How hard to shrink weak directions, if validation has called for it.
    prior : Prior or None
        The priors as learnt near this point.
    power : float
        A cell's weight is its relative noise variance to the power ``-power``. It is 0 while
        the rank climbs, since misfit would hide the very cells that call for a higher rank.
    holds_rows, structured : bool
        Whether the rows have a prior even with no shrinkage, and whether that uses the
        modes' structures.
    held_out : tuple or None
        A sample of cells, and the shrunk point of the search, which did not see them.
    """

    point: TuckerPoint
    loss: EntrywiseLoss
    rule: Rule
    settings: Settings
    influence: Influence = Influence.CUT
    shrinkage: Shrinkage | None = None
    prior: Prior | None = None
    power: float = 0.0
    holds_rows: bool = False
    structured: bool = False
    held_out: tuple[Block, TuckerPoint] | None = None

    @classmethod
    def blank(cls, loss: EntrywiseLoss, sparse: SparseComponent, settings: Settings) -> Estimate:
        """Return the estimate that knows nothing yet: zero, under the rule for searches."""
        return cls(constant(loss.shape, 0.0), loss, sparse.search_rule(), settings)

    @property
    def rank(self) -> Shape:
        """The rank of the point."""
        return self.point.rank

    @property
    def objective(self) -> Pruned:
        """The cost that a run from here minimises."""
        learnt = () if self.prior is None else self.prior.penalties
        return Pruned(self.loss, self.rule, self.settings.penalties + learnt)

    @property
    def parameters(self) -> float:
        """How many parameters the fit has in effect: fewer under shrinkage."""
        return self.prior.parameters if self.prior else dimension(self.loss.shape, self.rank)

    @property
    def least_squares(self) -> bool:
        """Whether this is plain Tucker approximation of a complete tensor."""
        plain = self.loss.working.quadratic and self.loss.store.plain
        return plain and not (self.rule.prunes or self.settings.penalties)

    def cost(self, point: TuckerPoint) -> float:
        """Return the objective's cost at any point."""
        return self.objective.evaluate(point).cost

    def at(self, point: TuckerPoint) -> Estimate:
        """Return the estimate moved to another point."""
        return replace(self, point=point, prior=None)

    def on(self, store: Store) -> Estimate:
        """Return the estimate for other cells of the same tensor."""
        return replace(self, loss=self.loss.varied(store=store))

    def shrunk(self, shrinkage: Shrinkage | None) -> Estimate:
        """Return the estimate under another shrinkage, or none."""
        return replace(
            self,
            shrinkage=shrinkage,
            prior=None,
            holds_rows=False,
            power=MISFIT_POWER if shrinkage else 0.0,
        )

    def calibrated(self, store: Store | None = None) -> Estimate:
        """Estimate the family's free parameters from the inliers of a store."""
        loss = calibrated(self.loss, self.settings.family, self.rule, self.point, store)
        return replace(self, loss=loss)

    def learnt_rows(
        self, modes: Sequence[int] | None = None, *, careful: bool = False
    ) -> LearntRows:
        """Learn the priors on the rows of some modes, or all, at this point."""
        structure = self.settings.structure if self.structured else {}
        noise = self.shrinkage.strength if self.shrinkage else None
        return LearntRows.at(
            self.loss,
            self.rule.surprise,
            self.point,
            structure,
            noise=noise,
            modes=modes,
            careful=careful,
        )

    def prepared(self, influence: Influence | None = None, *, final: bool = False) -> Estimate:
        """Set the penalties and the family's parameters for a run from this point.

        A shrunk fit's own residuals are too small, so its family stays as last calibrated.
        """
        ready, point = (self if self.shrinkage else self.calibrated()).at(self.point), self.point
        if self.shrinkage or self.holds_rows:
            core = None
            if self.shrinkage:
                curvature = self.rule.evaluate(self.loss, point, True).curvature
                core = CorePenalty(CorePrior(point, curvature, self.shrinkage.strength))
            ready = replace(ready, prior=Prior(ready.learnt_rows(), core))
        parameters, given = ready.parameters, self.settings.ridge
        held = parameters / 8 if self.shrinkage else parameters  # The core's prior does the rest.
        ridge = automatic_ridge(ready.loss, held) if given == "auto" else Ridge(given)
        rule = self.rule.restarted(
            influence or self.influence, parameters=parameters, final=final, power=self.power
        )
        return replace(ready, loss=ready.loss.varied(ridge=ridge), rule=rule)

    def surveyed(self, influence: Influence | None = None) -> Estimate:
        """Prepare, and let the rule measure the noise at this point."""
        ready = self.prepared(influence)
        return replace(ready, rule=ready.rule.adapted(ready.loss, ready.point)[0])

    def run(
        self,
        solver: PrunedGradientDescent,
        influence: Influence | None = None,
        *,
        final: bool = False,
    ) -> tuple[Estimate, Run[Pruned]]:
        """Prepare and make one run. Return where it led, and its account."""
        ready = self.prepared(influence, final=final)
        objective = ready.objective
        if self.shrinkage:  # Such runs are brief and many, so one survey of the noise serves each.
            objective = replace(objective.adapted(ready.point)[0], adapts=False)
        run = solver.minimize(objective, ready.point, lambda: self.settings.tick(self.rank))
        return replace(ready, point=run.point, rule=run.objective.rule), run

    def refined(self) -> Estimate:
        """Improve the point by a short run, and by more while it heads for an exact fit."""
        if self.shrinkage is not None:  # The prior is learnt anew for each run, so keep it brief.
            return self.run(_brief(_SHRUNK_ITERATIONS))[0]
        estimate = self
        for _ in range(8):
            estimate, run = estimate.run(
                _brief(_SHRUNK_ITERATIONS if self.holds_rows else _STAGE_ITERATIONS)
            )
            falling = 0 < run.history[-1].cost < run.history[len(run.history) // 2].cost / 2
            if run.status is Status.CONVERGED or not falling:
                break
        return estimate

    def annealed(self, iterations: int = ANNEALING_ITERATIONS) -> Estimate:
        """Take a few steps in which every cell still pulls.

        Cells that a poor point misses look like outliers. This keeps them from
        being locked out for good.
        """
        if self.influence is Influence.CUT and self.rule.can_lock_out(self.loss, self.point):
            return self.run(_brief(iterations), Influence.OPEN)[0]
        return self

    def refitted(self) -> Estimate:
        """Refine a point whose rank has just changed."""
        return self.annealed().refined().readmitted()

    def readmitted(self) -> Estimate:
        """Refit the rows of any slices that are locked out whole."""
        point = readmitted(self.loss, self.rule, self.point)
        return self if point is None else self.at(point).annealed().refined()


def _brief(iterations: int) -> PrunedGradientDescent:
    return PrunedGradientDescent(max_iterations=iterations, tolerance=_STAGE_TOLERANCE)
