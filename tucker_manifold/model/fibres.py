"""The plan and the result of a fit whose observations are fibres, as for the multinomial."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from ..engine.stores.fibres import Fibres
from ..engine.stores.layout import Layout
from ..engine.stores.mirrors import all_mirrors
from ..engine.stores.observed import ObservedCells
from ..engine.stores.store import Store
from ..engine.stores.tables import slice_table
from ..engine.stores.units import Units
from ..families.base import Family
from ..families.calibration import with_standard_errors
from ..families.parameters import by_slice, for_slices
from ..families.recognition import refusal_of_fibres
from ..losses.fibres import FibreLoss
from ..manifold.multilinear import Array, unfold
from ..manifold.point import with_whole_modes
from ..manifold.ranks import feasible_rank
from ..results.design import Design
from ..results.discoveries import Suspects
from ..results.model import Model, Specification
from ..results.uncertainty import SCORES, Uncertainty
from ..solvers.descent import PrunedGradientDescent
from ..solvers.pruning.rule import Flagged
from ..solvers.pruning.sparse import SparseComponent
from .arguments import Arguments
from .estimate import Estimate, Prior, Task
from .fibre_rivals import FibreEstimate, with_best_account
from .growth import with_rank
from .holdout import SHARE_TO_CHOOSE, Division, Judge, Prediction
from .loop import Fit, Plan, fit
from .noise.model import NoiseModel
from .noise.tail import CERTAIN, suspect_score
from .path import first_component, higher_ranks, lower_ranks, stretches_to
from .reweighting import JointNoise, Reweighting, Trimming, WidePrior


def fit_fibres(
    given: Arguments, store: Store, family: Family, solver: PrunedGradientDescent
) -> Model:
    """Fit a family over fibres. A fibre is held out, scored and pruned as a whole."""
    task = fibre_task(given, for_slices(family, store.layout.names(store.shape)))
    loss, layout = _checked(task, store)
    if given.ridge == "auto":
        prior: Prior = WidePrior()
    else:
        loss, prior = replace(loss, ridge=given.ridge), Prior()
    plan = _plan(given, task, loss, prior)
    if given.sparse.has_rivals:
        plan = replace(plan, pilots=(with_best_account,))
    found = fit(plan, solver)
    model, loss = measured(found, layout), found.estimate.loss
    inliers = loss.take(loss.robustness > 0.5)
    y, inputs = inliers.fibres.y, inliers.fibres.inputs
    eta = inliers.predictors(found.estimate.point.to_dense())
    family = with_standard_errors(task.family, model.family, y, eta, inputs, ())
    return replace(model, family=family, refusal=refusal_of_fibres(family, y, eta, inputs))


def fibre_task(given: Arguments, family: Family) -> Task:
    """Return the task of a fit to fibres, or refuse the arguments that it cannot take."""
    name, sparse = type(family).__name__, given.sparse
    if given.structure:
        raise ValueError(f"{name} takes no structure. Over fibres, use penalty=Roughness.")
    if sparse != SparseComponent(sparse.level, threshold=sparse.threshold):
        raise ValueError(f"{name} prunes whole fibres. Give sparsity only a level or a threshold.")
    specification = Specification(
        sparse=sparse.as_values(), ridge=given.ridge, tied=given.tied, whole=given.whole
    )
    return Task(specification, family, sparse, given.penalties, seed=given.seed, tick=given.tick)


def _plan(given: Arguments, task: Task, loss: FibreLoss, prior: Prior) -> Plan:
    """Return the plan for each way in which a rank and a start are given."""
    level, rank, start = given.sparse.level, given.rank, given.point
    noise = Reweighting() if level == "auto" else Trimming(share=level)
    blank = Estimate.blank(task, loss, noise, prior)
    if start is not None:

        def from_start(blank: FibreEstimate) -> FibreEstimate:
            estimate = blank.at(start).with_noise().annealed()
            return with_rank(estimate, feasible_rank(start.shape, rank or start.rank))

        return Plan(blank, from_start, FibreJudge)
    if rank is None:
        division = Division(SHARE_TO_CHOOSE, task.seed)
        return Plan(blank, first_component, FibreJudge, (higher_ranks, lower_ranks), division)
    return Plan(blank, first_component, FibreJudge, stretches_to(rank), Division(SHARE_TO_CHOOSE))


class FibreJudge(Judge):
    """Scores whole fibres. The baselines have one effect for each slice, and each category."""

    def __init__(self, first: FibreEstimate, held_out: Sequence[FibreLoss]) -> None:
        (self._held,) = held_out
        self.values, self.least_variance = self._held.fibres.y.size, first.loss.least_variance

    def _factors(self, held: FibreLoss) -> Array | float:
        """Return what brings the deviances of different fits to one unit."""
        return 1.0

    def _at(self, loss: FibreLoss, array: Array) -> Prediction:
        held = loss.on(self._held).profiled(array)
        deviances, factors = FibreLoss.deviances(held, array), self._factors(held)
        law = JointNoise.fitted(deviances, held.degrees, self.least_variance)
        return Prediction(
            log_densities=law.log_densities(deviances) - held.least,
            deviances=deviances * factors,
            variance=law.dispersion,
            factors=held.degrees * factors,
            limits=law.limit * factors,
        )

    def predict(self, fits: Sequence[FibreEstimate]) -> Prediction:
        return self._at(fits[0].loss, fits[0].point.to_dense())

    def baselines(self, fits: Sequence[FibreEstimate]) -> list[Prediction]:
        loss = fits[0].loss
        with_effects = range(len(loss.shape)), [loss.fibres.along]
        return [self._at(loss, _additive(loss, modes)) for modes in with_effects]

    def own_deviances(self, estimate: FibreEstimate) -> Array:
        return estimate.loss.deviances(estimate.point.to_dense()) / estimate.loss.degrees


def _checked(task: Task, store: Store) -> tuple[FibreLoss, Layout]:
    """Return the loss of the observed fibres, and the layout with each fibre's total."""
    family, layout, name = task.family, store.layout, type(task.family).__name__
    labels = layout.names(store.shape)
    along, tied = labels.number(family.along), task.specification.tied
    if store.summary.count == 0:
        raise ValueError("The data is empty: every cell is missing, masked or of weight 0.")
    if any(along in group for group in tied.groups):
        raise ValueError(f"{name} takes whole fibres along mode {along}. Tie only other modes.")
    for key, own in by_slice(family).items():
        if labels.number(own.per) == along:
            raise ValueError(
                f"{name} takes whole fibres along mode {along}. Let {key} be per another."
            )
    fibres = Fibres.of(store, along)
    totals = np.broadcast_to(fibres.y.sum(axis=1, keepdims=True), fibres.y.shape)
    elsewhere = np.nan_to_num(layout.inputs.get("trials", np.nan), nan=np.median(totals))
    trials = fibres.spread(totals, elsewhere).take([0], axis=along)
    fibres = replace(fibres, inputs={**fibres.inputs, "trials": totals})
    valid = np.broadcast_to(family.valid(fibres.y, **fibres.inputs), fibres.y.shape).all(axis=1)
    if not valid.all():
        raise ValueError(
            f"The {name} family takes {family.support}, but the fibre "
            f"{fibres.name(int(valid.argmin()), labels)} holds others. Correct or mask it."
        )
    first_guess = family.guess_parameters(fibres.y, **fibres.inputs)
    loss = FibreLoss.of(fibres.counted_once(tied.symmetric), first_guess)
    # A fibre that no predictor affects, such as one with no trials, says nothing of the noise.
    zero = np.zeros(store.shape)
    informative = loss.curvatures(loss.predictors(zero)) + np.abs(loss.deviances(zero)) > 0
    if not informative.any():
        raise ValueError(f"No fibre says anything under {name}: check that the data is not all 0.")
    return loss.take(informative), replace(layout, inputs={**layout.inputs, "trials": trials})


def _additive(loss: FibreLoss, modes: Sequence[int]) -> Array:
    """Return the dense tensor that fits best with one additive effect a slice of some modes."""
    shape, origin = loss.fibres.shape, loss.origin.to_dense()
    sides = [shape[k] for k in modes]
    unit = math.sqrt(loss.curvatures(loss.predictors(origin)).sum()) or 1.0
    reach = {k: 1.0 if k == loss.fibres.along else loss.with_effects for k in modes}

    def tensor(effects: Array) -> Array:
        parts = zip(modes, np.split(effects / unit, np.cumsum(sides)[:-1]), strict=True)
        return sum((slice_table(own, k, len(shape)) * reach[k] for k, own in parts), origin)

    def cost(effects: Array) -> tuple[float, Array]:
        array = tensor(effects)
        gradient = loss.euclidean_gradient(array)
        sums = [unfold(gradient * reach[k], k).sum(axis=1) for k in modes]
        return loss.value(array), np.concatenate(sums) / unit

    with np.errstate(all="ignore"):
        return tensor(
            scipy.optimize.minimize(cost, np.zeros(sum(sides)), jac=True, method="L-BFGS-B").x
        )


def _listed(loss: FibreLoss, array: Array, scores: Array, which: Array) -> Flagged:
    """Return all cells of some fibres, each with its fibre's score."""
    some = loss.take(which)
    shift = some.targets - some.predictors(array)
    columns = (some.fibres.y, shift, np.broadcast_to(scores[which, None], shift.shape))
    return Flagged(tuple(i.ravel() for i in some.fibres.cells), *(c.ravel() for c in columns))


def measured(found: Fit, layout: Layout) -> Model:
    """Return the model of a finished fit to fibres."""
    estimate, run = found.estimate.with_noise(), found.run
    assert run is not None
    task, array = estimate.task, run.point.to_dense()
    loss = estimate.loss.profiled(array)
    noise, scores, tied = estimate.noise.law, estimate.noise.scores, estimate.tied
    assert noise is not None
    automatic = task.sparse.level == "auto"
    outlying = scores > noise.tail.threshold if automatic else loss.robustness == 0
    flagged, cells = _listed(loss, array, scores, outlying), loss.fibres.y.size
    least = suspect_score(float(outlying.mean()), len(scores))
    near = _listed(loss, array, scores, (scores > least) & (scores < CERTAIN))
    suspects = Suspects(near, np.ones(len(near)), cells, "two-sided")
    firsts = np.array([index[:, 0] for index in loss.fibres.cells], dtype=np.int32)
    indices, origins = all_mirrors(flagged.indices, array.shape, tied.symmetric)
    deviances = loss.deviances(array)

    def explained(kept: Array) -> float:
        level = _additive(replace(loss, robustness=1.0 * kept, ridge=0.0), [loss.fibres.along])
        level = loss.with_effects * level + (1 - loss.with_effects) * array
        null = FibreLoss.deviances(loss, level)[kept].sum()
        return float(1 - deviances[kept].sum() / null) if null > 0 else 1.0

    of_inliers = explained(~outlying)
    overall = explained(np.ones(len(scores), dtype=bool)) if outlying.any() else of_inliers
    inside, known = deviances[~outlying].sum(), loss.known_scale
    misfit = inside + 2 * loss.fibres.weights @ loss.least
    misfit = misfit / known if known else cells * math.log(max(inside, 1e-300))
    rows = sum(run.point.factors[group[0]].size for group in tied.partition(array.ndim))
    leverage = loss.leverages(run.point, estimate.freedom.total)
    predictive = NoiseModel(noise.dispersion / (1 - leverage), noise.tail)
    return Model(
        low_rank=with_whole_modes(tied.canonical(run.point), task.specification.whole),
        family=loss.family,
        status=run.status,
        history=(*run.history[:-1], replace(run.history[-1], outliers=len(flagged))),
        bic=float((len(flagged) + rows) * math.log(cells) + misfit),
        explained_deviance=of_inliers,
        overall_explained=overall,
        observed=cells,
        threshold=noise.tail.threshold if automatic else None,
        ridge=loss.ridge,
        flagged=replace(flagged.take(origins), indices=tuple(indices)),
        specification=task.specification,
        uncertainty=Uncertainty(
            run.point, Units(), {}, predictive, 1.0, (), SCORES, False, leverage=leverage
        ),
        layout=layout.detached(),
        design=Design(ObservedCells(np.zeros(0, np.uint8), firsts), 1.0, noise.dispersion),
        suspects=suspects if automatic else None,
        validation=found.verdict.validation if found.verdict else None,
    )
