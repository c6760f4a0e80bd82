"""The whole fit of a family over fibres, such as the multinomial."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from ..engine.stores.blocks import CellBlock
from ..engine.stores.fibres import Fibres
from ..engine.stores.layout import Layout
from ..engine.stores.mirrors import all_mirrors
from ..engine.stores.observed import ObservedCells
from ..engine.stores.store import Store
from ..engine.stores.tables import slice_table
from ..engine.stores.units import Units
from ..losses.fibres import FibreLoss
from ..manifold.multilinear import Array, Shape
from ..manifold.point import TuckerPoint, constant, with_whole_modes
from ..manifold.ranks import feasible_rank
from ..results.design import Design
from ..results.discoveries import Suspects
from ..results.model import Model
from ..results.uncertainty import SCORES, Uncertainty
from ..results.validation import Validation
from ..solvers.descent import PrunedGradientDescent, Run
from ..solvers.pruning.flagged import Flagged
from ..solvers.pruning.sparse import SparseComponent
from .estimate import Task
from .fibre_estimate import FibreEstimate
from .holdout import FEWEST_HELD_OUT, choose
from .noise.joint import JointNoise
from .noise.model import NoiseModel
from .noise.tail import CERTAIN, suspect_score
from .training import SHARE_TO_CHOOSE

_FAR_WORSE = 2.0  # Times the deviance that the fit's own fibres lead one to expect.


def _checked(task: Task, store: Store) -> tuple[FibreLoss, Layout]:
    """Return the loss of the observed fibres, and the layout with each fibre's total."""
    family, layout, name = task.family, store.layout, type(task.family).__name__
    labels = layout.names(store.shape)
    along, tied, sparse = labels.number(family.along), task.specification.tied, task.sparse
    if store.summary.count == 0:
        raise ValueError("The data is empty: every cell is missing, masked or of weight 0.")
    if any(along in group for group in tied.groups):
        raise ValueError(f"{name} takes whole fibres along mode {along}. Tie only other modes.")
    if sparse != SparseComponent(sparse.level, threshold=sparse.threshold):
        raise ValueError(f"{name} prunes whole fibres. Give sparsity only a level or a threshold.")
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
    loss = FibreLoss.of(fibres.counted_once(tied.symmetric), family)
    # A fibre that no predictor affects, such as one with no trials, says nothing of the noise.
    zero = np.zeros(store.shape)
    informative = loss.curvatures(loss.predictors(zero)) + np.abs(loss.deviances(zero)) > 0
    if not informative.any():
        raise ValueError(f"No fibre says anything under {name}: check that the data is not all 0.")
    return loss.take(informative), replace(layout, inputs={**layout.inputs, "trials": trials})


def _additive(loss: FibreLoss, modes: Sequence[int]) -> Array:
    """Return the dense tensor that fits best with one additive effect a slice of some modes."""
    shape, zero = loss.fibres.shape, np.zeros(loss.fibres.shape)
    sides = [shape[k] for k in modes]
    unit = math.sqrt(loss.curvatures(loss.predictors(zero)).sum()) or 1.0

    def tensor(effects: Array) -> Array:
        parts = zip(modes, np.split(effects / unit, np.cumsum(sides)[:-1]), strict=True)
        return sum((slice_table(own, k, len(shape)) for k, own in parts), zero)

    def cost(effects: Array) -> tuple[float, Array]:
        gradient = loss.euclidean_gradient(array := tensor(effects))
        sums = [np.moveaxis(gradient, k, 0).reshape(shape[k], -1).sum(axis=1) for k in modes]
        return loss.value(array), np.concatenate(sums) / unit

    with np.errstate(all="ignore"):
        return tensor(
            scipy.optimize.minimize(cost, np.zeros(sum(sides)), jac=True, method="L-BFGS-B").x
        )


def _path(blank: FibreEstimate, cap: Shape) -> Iterator[FibreEstimate]:
    """Yield estimates of ever higher rank, while new components are significant."""
    estimate, tried = blank.grown((1,) * len(cap), first=True), set[Shape]()
    while estimate is not None and estimate.point.rank not in tried:
        tried.add(estimate.point.rank)
        yield estimate
        estimate = estimate.grown(cap)


def _chosen(blank: FibreEstimate, held: FibreLoss) -> FibreEstimate:
    """Follow the path until two steps gain nothing, and let the rule of choice decide."""
    path, deviances = [], []
    for estimate in _path(blank, blank.point.shape):
        path.append(estimate)
        deviances.append(held.deviances(estimate.point.to_dense()))
        if len(path) - np.argmin([np.median(own) for own in deviances]) > 3:
            break
    noise = JointNoise.fitted(
        min(deviances, key=np.median), held.degrees, held.known_scale or 1e-200
    )
    order = np.argsort([own.parameters for own in path], kind="stable")
    return path[order[choose([-noise.bounded(deviances[j]) / 2 for j in order])]]


def _validation(estimate: FibreEstimate, held: FibreLoss) -> Validation:
    arrays = (estimate.point.to_dense(), _additive(estimate.loss, range(len(held.fibres.shape))))
    ours, null = (held.deviances(array) for array in arrays)
    own, plain = (
        JointNoise.fitted(d, held.degrees, held.known_scale or 1e-200) for d in (ours, null)
    )

    def score(deviances: Array, noise: JointNoise) -> float:
        widening = held.degrees * math.log(noise.dispersion)
        return float(np.mean(-held.least - (noise.bounded(deviances) + widening) / 2))

    counted = (own.squares(ours) <= own.tail.threshold**2) | (
        plain.squares(null) <= plain.tail.threshold**2
    )
    bounded = [plain.bounded(deviances) * counted for deviances in (null, ours)]
    assert estimate.noise is not None
    expected = estimate.noise.dispersion / (1 - estimate.leverage)
    return Validation(
        score=score(ours, own),
        baseline=score(null, plain),
        skill=float(1 - bounded[1].sum() / max(bounded[0].sum(), 1e-300)),
        cells=held.fibres.y.size,
        beats_baseline=choose([-own for own in bounded]) == 1,
        overfits=bool(own.dispersion > _FAR_WORSE * expected + 1e-4 * plain.dispersion),
    )


def _trained(task: Task, loss: FibreLoss, rank: Shape | None) -> tuple[FibreEstimate, Any]:
    """Reach the final rank without some fibres, and let those judge it."""
    shape = loss.fibres.shape
    firsts = CellBlock(shape, [index[:, 0] for index in loss.fibres.cells], loss.least)
    held = firsts.subsample(SHARE_TO_CHOOSE, 0 if rank else task.seed)
    held &= held.sum() >= FEWEST_HELD_OUT
    blank = FibreEstimate(task, loss.take(~held), constant(shape, 0.0)).with_noise()
    if rank is None and held.any():
        estimate = _chosen(blank, loss.take(held))
    else:
        *_, estimate = _path(blank, rank or shape)
        estimate = estimate.at_rank(rank or estimate.point.rank)
    return estimate, _validation(estimate, loss.take(held)) if held.any() else None


def _listed(loss: FibreLoss, array: Array, scores: Array, which: Array) -> Flagged:
    """Return all cells of some fibres, each with its fibre's score."""
    some = loss.take(which)
    shift = some.targets - some.predictors(array)
    columns = (some.fibres.y, shift, np.broadcast_to(scores[which, None], shift.shape))
    return Flagged(tuple(i.ravel() for i in some.fibres.cells), *(c.ravel() for c in columns))


def _measured(estimate: FibreEstimate, run: Run[Any], layout: Layout) -> Model:
    loss, noise, task, array = estimate.loss, estimate.noise, estimate.task, run.point.to_dense()
    assert noise is not None
    scores, tied = np.sqrt(noise.squares(estimate.deviances)), task.specification.tied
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
        null = loss.deviances(level)[kept].sum()
        return float(1 - deviances[kept].sum() / null) if null > 0 else 1.0

    inside, known = deviances[~outlying].sum(), loss.known_scale
    misfit = inside + 2 * loss.fibres.weights @ loss.least
    misfit = misfit / known if known else cells * math.log(max(inside, 1e-300))
    rows = sum(run.point.factors[group[0]].size for group in tied.partition(array.ndim))
    predictive = NoiseModel(noise.dispersion / (1 - estimate.leverage), noise.tail)
    return Model(
        low_rank=with_whole_modes(tied.canonical(run.point), task.specification.whole),
        family=task.family,
        status=run.status,
        history=(*run.history[:-1], replace(run.history[-1], outliers=len(flagged))),
        bic=float((len(flagged) + rows) * math.log(cells) + misfit),
        explained_deviance=explained(~outlying),
        overall_explained=explained(np.ones(len(scores), dtype=bool)),
        observed=cells,
        threshold=noise.tail.threshold if automatic else None,
        ridge=loss.ridge,
        flagged=replace(flagged.take(origins), indices=tuple(indices)),
        specification=task.specification,
        uncertainty=Uncertainty(run.point, Units(), {}, predictive, 1.0, (), SCORES, False),
        layout=layout.detached(),
        design=Design(ObservedCells(np.zeros(0, np.uint8), firsts), 1.0, noise.dispersion),
        suspects=suspects if automatic else None,
    )


def fit_fibres(
    task: Task,
    store: Store,
    rank: Shape | None,
    start: TuckerPoint | None,
    solver: PrunedGradientDescent,
) -> Model:
    """Fit a family over fibres, from a given start or along the path."""
    loss, layout = _checked(task, store)
    if start is None:
        trained, validation = _trained(task, loss, rank)
        start, noise = trained.point, trained.noise
    else:
        start, noise, validation = task.specification.tied.nearest(start), None, None
    estimate = FibreEstimate(task, loss, start, noise).refined()
    estimate, run = estimate.at_rank(feasible_rank(start.shape, rank or start.rank)).run(solver)
    return replace(_measured(estimate, run, layout), validation=validation)
