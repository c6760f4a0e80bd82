"""A candidate fit, as a frozen value. A search makes two, compares them, and keeps one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np

from ..families.base import Family
from ..geometry.manifold import Seed
from ..geometry.multilinear import Shape
from ..geometry.point import TuckerPoint, constant
from ..geometry.ranks import dimension
from ..losses.base import Loss
from ..losses.entrywise import EntrywiseLoss
from ..losses.penalties import OnAnyFactors
from ..losses.ridge import Ridge
from ..losses.shrinkage import Shrinkage
from ..losses.working_residuals import with_bounded_residuals
from ..priors.core import CorePrior
from ..priors.learnt import LearntRows
from ..priors.penalties import RowPenalty
from ..priors.shrunk import Covariances, ShrunkPenalty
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
SATURATED = 0.8  # Parameters for each cell, from which too few are left to tell an outlier by.
_LARGEST_PLAIN = 0.6  # The same for a search with no shrinkage, whose factors turn into spikes.

# Part of a residual may be misfit, so a weight falls more slowly than the variance rises.
MISFIT_POWER = 0.5
STAGE = PrunedGradientDescent(max_iterations=25, tolerance=1e-4)
_UNDER_PRIORS = PrunedGradientDescent(max_iterations=6, tolerance=1e-4)
_ANNEALING = PrunedGradientDescent(max_iterations=10, tolerance=1e-4)
_LAST_ANNEALING = PrunedGradientDescent(max_iterations=40, tolerance=1e-5)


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
    core: CorePrior | None
    penalty: Loss

    @property
    def parameters(self) -> float:
        """How many parameters the fit has in effect."""
        core = float(self.core.determined.sum()) if self.core else self.rows.point.core.size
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
    freedom : float
        The effective number of parameters under the last shrinkage.
    covariances : sequence of ndarray
        The core's prior as last learnt. Runs keep it until the shrinkage is set anew.
    power : float
        A cell's weight is its relative noise variance to the power ``-power``. It is 0 while
        the rank climbs, since misfit would hide the very cells that call for a higher rank.
    holds_rows, structured : bool
        Whether the rows have a prior even with no shrinkage, and whether that uses the
        modes' structures.
    held_out : tuple or None
        A sample of cells, and the point of the search, which did not see them.
    """

    point: TuckerPoint
    loss: EntrywiseLoss
    rule: Rule
    settings: Settings
    influence: Influence = Influence.CUT
    shrinkage: Shrinkage | None = None
    prior: Prior | None = None
    freedom: float = 0.0
    covariances: Covariances = ()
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
    def live_rank(self) -> Shape:
        """The rank, less any directions that the core's prior has shrunk away."""
        return self.prior.core.rank if self.prior and self.prior.core else self.rank

    @property
    def objective(self) -> Pruned:
        """The cost that a run from here minimises."""
        given = self.settings.penalties
        given = tuple(map(OnAnyFactors, given)) if self.shrinkage else given
        learnt = (self.prior.penalty,) if self.prior else ()
        # A shrunk fit's priors are learnt for one noise model, so that stays through a run.
        return Pruned(self.loss, self.rule, given + learnt, adapts=self.shrinkage is None)

    @property
    def parameters(self) -> float:
        """How many parameters the fit has in effect: fewer under shrinkage."""
        if self.shrinkage and self.freedom:
            return self.freedom
        return self.prior.parameters if self.prior else dimension(self.loss.shape, self.rank)

    @property
    def overgrown(self) -> bool:
        """Whether too few cells are left beside the parameters to tell the noise by."""
        share = SATURATED if self.shrinkage else _LARGEST_PLAIN
        return self.parameters > share * self.loss.store.summary.count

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
        # A penalty's strength is given for cells of equal weight.
        weighted = shrinkage and shrinkage.weighted and not self.settings.penalties
        return replace(
            self,
            shrinkage=shrinkage,
            prior=None,
            covariances=(),
            holds_rows=False,
            power=MISFIT_POWER if weighted else 0.0,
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
        """Set the ridge, the family's parameters and any prior on rows at this point.

        A shrunk fit's own residuals are too small, so its family stays as last calibrated.
        """
        ready = (self if self.shrinkage else self.calibrated()).at(self.point)
        if self.holds_rows and not self.shrinkage:
            rows = ready.learnt_rows()
            ready = replace(ready, prior=Prior(rows, None, RowPenalty(rows)))
        parameters, given = ready.parameters, self.settings.ridge
        held = parameters / 8 if self.shrinkage else parameters  # The core's prior does the rest.
        ridge = automatic_ridge(ready.loss, held) if given == "auto" else Ridge(given)
        rule = self.rule.restarted(
            influence or self.influence, parameters=parameters, final=final, power=self.power
        )
        return replace(ready, loss=ready.loss.varied(ridge=ridge), rule=rule)

    def surveyed(self, influence: Influence | None = None, *, final: bool = False) -> Estimate:
        """Prepare, and let the rule measure the noise at this point."""
        ready = self.prepared(influence, final=final)
        return replace(ready, rule=ready.rule.adapted(ready.loss, ready.point)[0])

    def ready(self, influence: Influence | None = None, *, final: bool = False) -> Estimate:
        """Prepare for a run. Under shrinkage, learn both priors and move into their chart."""
        if self.shrinkage is None:
            return self.prepared(influence, final=final)
        ready = self.surveyed(influence, final=final)
        state = ready.objective.evaluate(ready.point, curvature=True)
        penalty = ShrunkPenalty(
            with_bounded_residuals(state, ready.loss, ready.rule.surprise),
            partial(ready.objective.evaluate, curvature=True),
            self.shrinkage.strength,
            self.loss.store,
            self.settings.structure if self.structured else {},
            self.covariances,
        )
        prior = Prior(penalty.rows, penalty.core, penalty)
        return replace(
            ready,
            point=penalty.chart.origin,
            prior=prior,
            freedom=prior.parameters,
            covariances=penalty.covariances,
        )

    def run(
        self, solver: PrunedGradientDescent, influence: Influence | None = None
    ) -> tuple[Estimate, Run[Pruned]]:
        """Make one run. Return where it led, and its account."""
        ready = self.ready(influence)
        run = solver.minimize(ready.objective, ready.point, lambda: self.settings.tick(self.rank))
        return replace(ready, point=run.point, rule=run.objective.rule), run

    def refined(self) -> Estimate:
        """Improve the point by a short run, and by more while it heads for an exact fit."""
        if self.shrinkage is not None:  # The prior is learnt anew for each run, so keep it brief.
            return self.run(_UNDER_PRIORS)[0]
        estimate = self
        for _ in range(8):
            estimate, run = estimate.run(_UNDER_PRIORS if self.holds_rows else STAGE)
            falling = 0 < run.history[-1].cost < run.history[len(run.history) // 2].cost / 2
            if run.status is Status.CONVERGED or not falling:
                break
        return estimate

    def annealed(self, *, last: bool = False) -> Estimate:
        """Take a few steps in which every cell still pulls, or more at the ``last`` rank.

        Cells that a poor point misses look like outliers. This keeps them from
        being locked out for good.
        """
        if self.influence is Influence.CUT and self.rule.can_lock_out(self.loss, self.point):
            return self.run(_LAST_ANNEALING if last else _ANNEALING, Influence.OPEN)[0]
        return self

    def refitted(self) -> Estimate:
        """Refine a point whose rank has just changed."""
        return self.annealed().refined().readmitted()

    def readmitted(self) -> Estimate:
        """Refit the rows of any slices that are locked out whole."""
        point = readmitted(self.loss, self.rule, self.point)
        return self if point is None else self.at(point).annealed().refined()
