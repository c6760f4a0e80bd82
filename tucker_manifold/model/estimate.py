"""A candidate fit as a frozen value, and the three steps that improve it in turn.

:meth:`Estimate.with_noise` and :meth:`Estimate.with_prior` estimate all but the point, and
:meth:`Estimate.run` then moves the point.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ..engine.stores.store import Store
from ..engine.stores.units import Units
from ..families.base import Family
from ..losses.base import Loss
from ..losses.entrywise import EntrywiseLoss
from ..losses.penalties import OnAnyFactors
from ..losses.ridge import Ridge, automatic_ridge
from ..losses.working_residuals import with_bounded_residuals
from ..manifold.manifold import Seed
from ..manifold.multilinear import Shape
from ..manifold.point import TuckerPoint, constant
from ..manifold.ranks import dimension
from ..manifold.tied import TiedModes
from ..results.specification import Specification
from ..solvers.descent import PrunedGradientDescent, Run
from ..solvers.objective import Pruned
from ..solvers.pruning.mixture_rule import MixtureRule
from ..solvers.pruning.sparse import SparseComponent
from ..solvers.stages import Pruning
from .noise.leverage import DegreesOfFreedom
from .noise.model import NoiseModel, Weighting
from .noise.residuals import calibrated
from .noise.update import fit_noise, misfit_variance, settled_noise
from .priors.learnt import LearntRows
from .priors.prior import Prior
from .priors.structure import Structure

SATURATED = 0.8  # Parameters for each cell, from which too few are left to tell an outlier by.
ROUGH = PrunedGradientDescent(max_iterations=60, tolerance=1e-4)
_UNDER_A_PRIOR = PrunedGradientDescent(max_iterations=6, tolerance=1e-4)
_UNDER_SHRINKAGE = 50.0  # The roughness of a last run whose prior is itself a rough estimate.
_ON_A_SAMPLE = 5.0  # Times rougher, since steps on all cells will follow.
_HOMOSCEDASTIC = Weighting(heteroscedastic=False)


def as_seed(random_state: Seed) -> int:
    """Return the one integer from which a fit draws all that is random."""
    return int(np.random.default_rng(random_state).integers(2**31))


@dataclass(frozen=True)
class Task:
    """A specification, with the caller's own objects, which a finished fit does not keep.

    Attributes
    ----------
    family : Family
        As given, with its free parameters still free.
    tick : callable
        Told the rank after each step, to show progress.
    """

    specification: Specification
    family: Family
    sparse: SparseComponent = field(default_factory=SparseComponent)
    penalties: tuple[Loss, ...] = ()
    structure: Mapping[int, Sequence[Structure]] = field(default_factory=dict)
    seed: int = 0
    tick: Callable[[Shape], object] = lambda rank: None
    pilot: bool = False  # Whether the fit only serves to choose a family.


@dataclass(frozen=True)
class Estimate:
    """A point, with all else that has been estimated. The loss and the point are in ``units``.

    Attributes
    ----------
    noise : NoiseModel or None
        None at first, and throughout a fit that prunes nothing.
    shrinkage : float
        The strength of the prior on the core and the rows, or 0 if the core has none.
    prior : Prior or None
        As last learnt, at or near this point.
    effective : DegreesOfFreedom or None
        Those under that prior.
    row_prior, structured : bool
        Whether the rows have a prior even with no shrinkage, and whether the prior uses the
        modes' structures.
    """

    task: Task
    loss: EntrywiseLoss
    point: TuckerPoint
    units: Units = field(default_factory=Units)
    noise: NoiseModel | None = None
    weighting: Weighting = _HOMOSCEDASTIC
    shrinkage: float = 0.0
    prior: Prior | None = None
    effective: DegreesOfFreedom | None = None
    row_prior: bool = False
    structured: bool = False

    @classmethod
    def blank(cls, task: Task, loss: EntrywiseLoss, units: Units | None = None) -> Estimate:
        """Return the estimate that knows nothing yet."""
        return cls(task, loss, constant(loss.shape, 0.0), units or Units())

    @property
    def rank(self) -> Shape:
        """The rank of the point."""
        return self.point.rank

    @property
    def tied(self) -> TiedModes:
        """The modes that share a factor."""
        return self.task.specification.tied

    @property
    def freedom(self) -> DegreesOfFreedom:
        """The effective degrees of freedom."""
        return self.effective or DegreesOfFreedom.unpenalised(self.point, self.tied)

    @property
    def saturated(self) -> bool:
        """Whether too few cells are left beside the parameters to tell the noise by."""
        return self.freedom.total > SATURATED * self.loss.store.summary.count

    @property
    def prunes(self) -> bool:
        """Whether any cell may be an outlier."""
        return self.task.sparse.level != 0

    @property
    def least_squares(self) -> bool:
        """Whether this is plain Tucker approximation of a complete tensor."""
        plain = self.loss.working.quadratic and self.loss.store.plain
        return plain and not (self.prunes or self.task.penalties)

    @cached_property
    def stage(self) -> Pruning:
        """The stage of a run from here under the automatic rule, without the prior."""
        penalties, noise = self.task.penalties, self.noise
        if self.shrinkage:
            penalties = tuple(map(OnAnyFactors, penalties))
        sparse = self.task.sparse.for_search()
        return Pruning(
            self.point, sparse, self.loss, penalties, noise, self.freedom, tied=self.tied
        )

    @property
    def objective(self) -> Pruned:
        """The cost at any point, less the prior's."""
        return self.stage.objective

    @property
    def rule(self) -> MixtureRule | None:
        """The automatic rule under the present noise model, or None if nothing is pruned."""
        return rule if isinstance(rule := self.stage.rule, MixtureRule) else None

    def at(self, point: TuckerPoint) -> Estimate:
        """Return the estimate moved to another point, or to the nearest with tied factors."""
        return replace(self, point=self.tied.nearest(point))

    def on(self, store: Store) -> Estimate:
        """Return the estimate for other cells of the same tensor."""
        return replace(self, loss=self.loss.varied(store=store))

    def shrunk(self, shrinkage: float) -> Estimate:
        """Return the estimate under another strength of the prior, which is then learnt anew."""
        if not shrinkage:
            return replace(self, shrinkage=0.0, prior=None, effective=None)
        prior = self.prior and replace(self.prior, covariances=())
        return replace(self, shrinkage=shrinkage, prior=prior, effective=self.freedom)

    def weighted(self, *, misfit: bool) -> Estimate:
        """Let the noise variance differ between cells from the next update on, and weigh them."""
        weighted = self.task.specification.weighted and not self.loss.coarse
        # Under efficient weights, a fit of high leverage would fit its quietest slices exactly.
        leverage = min(self.freedom.total / self.loss.store.summary.count, 1.0)
        power = 0.5 if misfit else (1 - leverage) ** 2
        return replace(self, weighting=Weighting(True, weighted * power, misfit))

    def noise_model(self) -> NoiseModel:
        """Return the noise model. A fit that prunes nothing has not needed one so far."""
        weighting = replace(self.weighting, power=0.0)
        return self.noise or settled_noise(self.loss, self.point, self.freedom, weighting)

    def with_family(self) -> Estimate:
        """Update the family's free parameters and the ridge at the point."""
        loss, free, given = self.loss, self.task.family, self.task.specification.ridge
        if free.calibrates:
            loss = loss.varied(family=calibrated(free, loss, self.point, self.noise, self.freedom))
        # Under shrinkage the prior on the core does most of the ridge's work.
        parameters = self.freedom.total / (8 if self.shrinkage else 1)
        ridge = automatic_ridge(loss, parameters) if given == "auto" else Ridge(given)
        return replace(self, loss=loss.varied(ridge=ridge))

    @property
    def noise_is_settled(self) -> bool:
        """Whether the last update was made at this point, and found one variance for all cells."""
        noise = self.noise
        if noise is None or not noise.homoscedastic or self.task.family.calibrates:
            return False
        return noise.point is self.point and noise.weighting == self.weighting

    def with_noise(self) -> Estimate:
        """Update the family's free parameters, the ridge and the noise model at the point."""
        estimate = self.with_family()
        if not self.prunes or self.noise_is_settled:
            return estimate
        noise = fit_noise(estimate.loss, self.point, self.noise, self.freedom, self.weighting)
        return replace(estimate, noise=noise)

    def learnt_rows(
        self, modes: Sequence[int] | None = None, *, careful: bool = False
    ) -> LearntRows:
        """Learn the priors on the rows of some modes, or all, at this point."""
        structure, strength = self.task.structure if self.structured else {}, self.shrinkage or None
        return LearntRows.at(
            self.loss,
            self.rule,
            self.point,
            structure,
            noise=strength,
            modes=modes,
            careful=careful,
        )

    def with_prior(self) -> Estimate:
        """Update the prior. Under shrinkage the point moves into the prior's own coordinates."""
        if self.shrinkage:
            evaluate = partial(self.objective.evaluate, curvature=True)
            state = with_bounded_residuals(evaluate(self.point), self.loss, self.rule)
            structure, store = self.task.structure if self.structured else {}, self.loss.store
            prior = Prior.on_all(state, evaluate, self.shrinkage, store, structure, self.prior)
        elif self.row_prior:
            prior = Prior.on_rows(self.learnt_rows())
        else:
            return self
        return replace(self, point=prior.rows.point, prior=prior, effective=prior.freedom)

    def run(
        self, solver: PrunedGradientDescent, *, final: bool = False
    ) -> tuple[Estimate, Run[Pruning]]:
        """Move the point, under the rule that was asked for if ``final``. Return the run too."""
        stage, sparse = self.stage, self.task.sparse
        penalties = (*stage.penalties, self.prior.penalty) if self.prior else stage.penalties
        # A shrunk fit's prior was learnt for one noise model, so that stays through the run.
        stage = replace(stage, penalties=penalties, holds_noise=bool(self.shrinkage))
        if not final:
            stage = replace(stage, roughness=self.roughness)
        elif self.shrinkage:
            stage = replace(stage, roughness=_UNDER_SHRINKAGE)
        if final and self.noise and not sparse.as_searched:
            unweighted = replace(self.noise, weighting=Weighting())
            stage = replace(stage, sparse=sparse, noise=unweighted)
        run = solver.minimize(stage, 5 if final else 3, lambda: self.task.tick(self.rank))
        own = not self.shrinkage and (sparse.as_searched or not final)
        return replace(self, point=run.point, noise=run.stage.noise if own else self.noise), run

    @property
    def roughness(self) -> float:
        """A run of a search only has to show the next component, sooner where cells are many."""
        fitted, store = self.freedom.total, self.loss.store
        enough = 3.3 * min(max(fitted, store.summary.count / 10), 50 * fitted)
        enough *= _ON_A_SAMPLE if store.is_sample else 1.0
        return enough / dimension(self.loss.shape, self.rank)

    def refined(self) -> Estimate:
        """Take the three steps once. Under a prior the run is brief, since that is learnt anew."""
        if self.shrinkage:
            return self.with_prior().run(_UNDER_A_PRIOR)[0].with_noise()
        return self.with_noise().with_prior().run(_UNDER_A_PRIOR if self.row_prior else ROUGH)[0]

    def annealed(self) -> Estimate:
        """Refine a point whose rank has just changed, by graduated non-convexity.

        Cells that a poor point misses look like outliers. So the noise variance begins at the size
        of the misfit, and falls from there.
        """
        estimate = replace(self, weighting=_HOMOSCEDASTIC).with_noise()
        if (noise := estimate.noise) and not self.loss.binary:
            before = (self.noise or noise).variance
            misfit = min(misfit_variance(estimate.loss, self.point), 30 * before)
            variance = max(noise.variance, misfit)
            estimate = replace(estimate, noise=replace(noise, variance=variance))
        return estimate.run(ROUGH)[0]
