"""The noise of single cells: none to speak of, a mixture with outliers, or flipped labels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

from ...engine.stores.blocks import Block, lookup_all
from ...engine.stores.tables import slice_table
from ...families.overdispersed import widened
from ...losses.base import Loss
from ...losses.entrywise import EntrywiseLoss
from ...losses.ridge import Ridge, automatic_ridge
from ...manifold.multilinear import Array
from ...manifold.ranks import dimension
from ...solvers.descent import Run
from ...solvers.pruning.mixture_rule import MixtureRule
from ...solvers.pruning.sparse import SparseComponent
from ...solvers.stages import Pruning
from ..estimate import Estimate, Noise
from ..growth import Field, higher_rank
from ..noise.accounts import Account
from ..noise.model import NoiseModel, Weighting
from ..noise.residuals import calibrated
from ..noise.update import fenced_noise, fit_noise, misfit_variance, settled_noise
from .reinitialisation import reinitialised
from .skew import has_lost_its_tail

if TYPE_CHECKING:
    from .priors import CellPrior

CellEstimate: TypeAlias = "Estimate[EntrywiseLoss, CellNoise, CellPrior]"

_HOMOSCEDASTIC = Weighting(heteroscedastic=False)
_MOST_LOOSENED = 30.0  # Times the last variance, when the rank changes.


@dataclass(frozen=True)
class CellNoise(Noise):
    """The noise of a fit that prunes nothing, and the base of those that do.

    Attributes
    ----------
    model : NoiseModel or None
        None at first, and throughout a fit that prunes nothing.
    """

    weighting: Weighting = _HOMOSCEDASTIC
    model: NoiseModel | None = None

    def updated(self, estimate: CellEstimate) -> CellEstimate:
        return self.with_family(estimate)

    def with_family(self, estimate: CellEstimate) -> CellEstimate:
        """Update the family's free parameters and the ridge at the point."""
        loss, task, freedom = estimate.loss, estimate.task, estimate.freedom
        if task.family.calibrates:
            noise = self.sifting(estimate)
            family, point = calibrated(
                task.family, loss, estimate.point, noise, freedom, moves=True
            )
            estimate, loss = replace(estimate, point=point), loss.varied(family=family)
        if task.specification.ridge == "auto":
            ridge = automatic_ridge(loss, estimate.prior.left_to_ridge * freedom.total)
        else:
            ridge = Ridge(task.specification.ridge)
        return replace(estimate, loss=loss.varied(ridge=ridge))

    def sifting(self, estimate: CellEstimate) -> NoiseModel | None:
        """Return the model whose inliers give the family's parameters. With None, all cells do."""
        return self.model

    def stage(self, estimate: CellEstimate, penalties: Sequence[Loss], *, last: bool) -> Pruning:
        """Return a stage under the automatic rule. The last has the rule that was asked for."""
        prior, sparse, model = estimate.prior, estimate.task.sparse, self.model
        if last and model and not sparse.as_searched:
            model = replace(model, weighting=Weighting())
        else:
            sparse = sparse.for_search()
        return Pruning(
            estimate.point,
            sparse,
            estimate.loss,
            (*prior.adapted(estimate.task.penalties), *penalties),
            model,
            estimate.freedom,
            roughness=prior.last_roughness if last else _roughness(estimate),
            holds_noise=prior.holds_noise,
            tied=estimate.tied,
        )

    def after(self, estimate: CellEstimate, run: Run[Any], *, last: bool) -> CellEstimate:
        if last and not estimate.task.sparse.as_searched:
            return replace(estimate, point=run.point)
        return replace(estimate, point=run.point, noise=replace(self, model=run.stage.noise))

    def descent(self, estimate: CellEstimate, scales: Sequence[Array]) -> Field:
        loss = estimate.loss
        tables = [slice_table(own, k, len(scales)) for k, own in enumerate(scales)]
        derivatives = loss.derivatives(estimate.point, self.rule(estimate), "gradient")

        def values(block: Block) -> Array:
            def compute() -> Array:
                (gradient,) = derivatives(block)
                gradient *= lookup_all(block, tables, -1.0)
                return gradient

            return block.remember("residual", tables, compute)

        # The curvature of least squares is exact, or a bound after pruning.
        return Field(loss.store, values, loss.contraction, exact=loss.least_squares)

    def rule(self, estimate: CellEstimate) -> MixtureRule | None:
        """Return the automatic rule under the present model, or None if nothing is pruned."""
        rule = estimate.objective.terms[1]
        return rule if isinstance(rule, MixtureRule) else None

    def measured(self, estimate: CellEstimate) -> NoiseModel:
        """Return the model. A fit that prunes nothing has not needed one so far."""
        if self.model is not None:
            return self.model
        weighting = replace(self.weighting, power=0.0)
        return settled_noise(estimate.loss, estimate.point, estimate.freedom, weighting)

    def homoscedastic(self, estimate: CellEstimate) -> CellEstimate:
        """Update the noise under one variance for all cells."""
        weighting = replace(_HOMOSCEDASTIC, account=self.weighting.account)
        return replace(estimate, noise=replace(self, weighting=weighting)).with_noise()

    def heteroscedastic(self, estimate: CellEstimate, *, misfit: bool) -> CellEstimate:
        """Let the variance differ between cells from the next update on, and weigh them by it."""
        # Under efficient weights, a fit of high leverage would fit its quietest slices exactly.
        leverage = min(estimate.freedom.total / estimate.loss.count, 1.0)
        power = 0.5 if misfit else (1 - leverage) ** 2
        if not estimate.task.specification.weighted:
            power = 0.0
        weighting = replace(self.weighting, heteroscedastic=True, power=power, misfit=misfit)
        return replace(estimate, noise=replace(self, weighting=weighting))

    def weighed(
        self, estimate: CellEstimate, *, checked: bool = False, misfit: bool = False
    ) -> CellEstimate:
        """Let the noise weigh the cells, and decide whether the residuals hold misfit.

        They do wherever a further component would be significant, and if the caller expects
        ``misfit``. Slices that are rejected whole are reinitialised, unless that has been
        ``checked``.
        """
        return self.heteroscedastic(estimate, misfit=False)


@dataclass(frozen=True)
class Mixture(CellNoise):
    """Normal noise, whose variance may differ between cells, mixed with outliers."""

    def updated(self, estimate: CellEstimate) -> CellEstimate:
        estimate = self.with_family(estimate)
        if self._is_settled(estimate):
            return estimate
        model = fit_noise(
            estimate.loss, estimate.point, self.model, estimate.freedom, self.weighting
        )
        return replace(estimate, noise=replace(self, model=model))

    def sifting(self, estimate: CellEstimate) -> NoiseModel | None:
        """Leave gross outliers out from the start, or they would hide in the dispersion."""
        return self.model or fenced_noise(estimate.loss, estimate.point)

    def _is_settled(self, estimate: CellEstimate) -> bool:
        """Tell whether the last update was at this point, and found one variance for all cells."""
        model = self.model
        if model is None or not model.homoscedastic or estimate.task.family.calibrates:
            return False
        return model.point is estimate.point and model.weighting == self.weighting

    def loosened(self, estimate: CellEstimate) -> CellEstimate:
        """Raise the variance to the size of the misfit, as in graduated non-convexity.

        Cells that a poor point misses look like outliers. From there the variance falls again.
        """
        estimate = self.homoscedastic(estimate)
        model = estimate.noise.measured(estimate)
        most = _MOST_LOOSENED * (self.model or model).variance
        misfit = min(misfit_variance(estimate.loss, estimate.point), most)
        model = replace(model, variance=max(model.variance, misfit))
        return replace(estimate, noise=replace(estimate.noise, model=model))

    def weighed(
        self, estimate: CellEstimate, *, checked: bool = False, misfit: bool = False
    ) -> CellEstimate:
        if not self.weighting.heteroscedastic:
            estimate = self.heteroscedastic(estimate, misfit=True).with_noise()
            if not _is_plain(estimate.noise.measured(estimate)):
                estimate = estimate.alternated()
            if not checked:
                estimate = self.reinitialised(estimate)
        model = estimate.noise.measured(estimate)
        efficient = estimate.noise.heteroscedastic(estimate, misfit=False)
        if _is_plain(model):
            model = replace(model, weighting=efficient.noise.weighting)
            return replace(efficient, noise=replace(efficient.noise, model=model))
        if misfit:
            return estimate
        efficient = efficient.with_noise()
        has_misfit = higher_rank(efficient, likely=False) is not None
        return estimate if has_misfit else efficient.alternated()

    def reinitialised(self, estimate: CellEstimate) -> CellEstimate:
        """Give another chance to the slices and fibres that are rejected whole."""
        return reinitialised(estimate)

    def reconsidered(self, estimate: CellEstimate) -> CellEstimate:
        """Let the tail of skewed noise count in full, if the mixture has pruned it."""
        task, model = estimate.task, self.model
        if model is None or not task.sparse.has_rivals or self.weighting.account != Account():
            return estimate
        if not (model.sides or has_lost_its_tail(estimate, model)):
            return estimate
        wider = widened(task.family, lambda: math.inf)
        if wider is not task.family and task.specification.rescaled and not estimate.prior.learnt:
            # Under Poisson's loss a long tail would draw a few predictors up without bound.
            loss, task = estimate.loss.varied(family=wider), replace(task, family=wider)
            estimate = replace(estimate, task=task, loss=loss, noise=Mixture()).annealed()
            return estimate.noise.weighed(estimate, checked=True)
        # Among many zeros a variance follows the few large cells, and its weights lose the total.
        power = 0.0 if estimate.loss.coarse else self.weighting.power
        noise = replace(self, weighting=replace(self.weighting, power=power, skewed=True))
        estimate = replace(estimate, noise=noise).with_noise()
        # The tail adds to the variance, and the strength of a prior is in proportion to that.
        rise = estimate.noise.measured(estimate).variance / model.variance
        prior = replace(estimate.prior, shrinkage=rise * estimate.prior.shrinkage)
        return replace(estimate, prior=prior).alternated()


@dataclass(frozen=True)
class FirmMixture(Mixture):
    """A mixture that gives what it has pruned no second chance.

    It serves beside a crowd of outliers, which a raised variance would let in again. It also serves
    binary labels that are flipped at random, since their mean gives their variance.
    """

    def loosened(self, estimate: CellEstimate) -> CellEstimate:
        return self.homoscedastic(estimate)

    def reinitialised(self, estimate: CellEstimate) -> CellEstimate:
        return estimate

    def reconsidered(self, estimate: CellEstimate) -> CellEstimate:
        return estimate


def noise_for(loss: EntrywiseLoss, sparse: SparseComponent) -> CellNoise:
    """Choose the noise of some cells."""
    if sparse.level == 0:
        return CellNoise()
    return FirmMixture() if loss.binary else Mixture()


def _roughness(estimate: CellEstimate) -> float:
    """Return that of a run which only has to show the next component. Many cells show it sooner."""
    fitted = estimate.freedom.total
    enough = 3.3 * min(max(fitted, estimate.loss.count / 10), 50 * fitted)
    enough *= estimate.task.budget.roughness
    return enough / dimension(estimate.loss.shape, estimate.rank)


def _is_plain(model: NoiseModel) -> bool:
    """Tell whether the loss is the same with misfit and without, to a percent."""
    return model.homoscedastic and model.widening < 1.01
