"""Measure a finished fit's uncertainty, while its data is still at hand."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from ..engine.stores.blocks import Block
from ..engine.stores.sampling import sample_of_fibres
from ..engine.stores.store import SAMPLE_CELLS, Store
from ..engine.stores.tables import Totals
from ..engine.stores.units import Units
from ..families.base import Family
from ..families.densities import RESOLVED
from ..families.derived import has_derived_law, information
from ..families.inputs import Inputs
from ..families.working import source_family
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss
from ..losses.observed import SATURATED
from ..manifold.multilinear import Array, pseudo_inverse, unfold
from ..manifold.point import TuckerPoint, orthonormalize
from ..model.noise.leverage import DegreesOfFreedom
from ..model.noise.model import NoiseModel, Weighting
from ..model.noise.residuals import leave_one_out, noise_masses
from ..model.noise.tail import Tail, highest_threshold, tail_end
from ..model.noise.update import settled_noise
from ..model.priors.core import CorePrior
from ..model.priors.learnt import LearntRows
from ..model.priors.prior import LearntPrior
from .autocorrelation import Autocorrelation, autocorrelations
from .null_law import score_counts
from .uncertainty import SCORES, ModePosterior, Uncertainty, empirical_quantiles

_SEED = 2**31 - 1
_PLAIN_AND_LARGE = 100_000
_CLEAR = 10.0  # The deviance of a zero count at a mean of 5: the usual rule for normality.
_VAGUE = 0.1  # Of the variance between rows. A product of smaller errors is negligible.
_THIN = 0.25  # A fibre with this share of the usual cells, or less, is partly unknown.


def _modes(learnt: LearntRows, shrunk: bool, has_gaps: bool) -> Iterator[tuple[int, ModePosterior]]:
    for prior in learnt.priors:
        k, variances = prior.rows.mode, prior.uncertainty
        normaliser = pseudo_inverse(unfold(learnt.point.core, k) @ prior.rows.basis.T, 1e-13)
        if has_gaps:  # What a gap leaves open of a row is no error of the row's other cells.
            given_others = 1 / (prior.rows.diagonals / prior.noise + 1 / prior.variance)
            variances = np.where(prior.seen[:, None], given_others, variances)
        # Leave-one-out residuals already hold the error of a typical row.
        variances = (variances - np.median(variances[prior.seen], axis=0)).clip(0.0)
        ridges = (1.0 if shrunk else prior.share) * prior.noise / prior.scatter
        if shrunk:  # The core's prior acts too. The loss's gradient balances both.
            residuals = (prior.rows.values - prior.centre)[prior.seen]
            forces = -np.sum(prior.rows.gradients[prior.seen] * residuals, axis=0)
            ridges = np.maximum(ridges, forces / (len(residuals) * prior.scatter))
        vague = variances.sum(axis=1) > _VAGUE * prior.scatter.sum()
        yield (
            k,
            ModePosterior(
                normaliser, variances, prior.centre, ridges, vague if vague.any() else None
            ),
        )


def _unseen_fibres(store: Store, core: CorePrior) -> Iterator[Array]:
    """Yield, for each mode whose fibres may be thin, the variance that they add.

    A core of high rank fits each fibre largely from its own cells. What it would miss with
    none of them is the prior's leave-one-out variance.
    """
    shape, order = store.shape, len(store.shape)
    shapes = {k: (*shape[:k], 1, *shape[k + 1 :]) for k in range(order)}
    shapes = {k: sides for k, sides in shapes.items() if math.prod(sides) <= store.largest_table}
    if store.summary.count == store.size or order < 3:
        return

    def visit(block: Block, totals: Totals) -> None:
        seen = block.seen()
        for k, sides in shapes.items():
            block.add_into(totals.table(k, sides), seen)

    totals = store.map_reduce(visit)
    for k, sides in shapes.items():
        seen = totals[k] * math.prod(sides) / store.summary.count
        if ((seen <= _THIN) & (store.summary.count > math.prod(sides) / _THIN)).any():
            leverage = unfold(core.shrinkage_factors, k).sum(axis=1) / math.prod(sides)
            shares, places = np.unique(np.where(seen <= _THIN, seen, 1.0), return_inverse=True)
            added = leverage / (1 - leverage + shares[:, None] * leverage + 1e-3) - leverage
            yield (added.sum(axis=1).clip(0.0) / shape[k])[places].reshape(sides)


def _clear_of_extremes(loss: EntrywiseLoss, cells: Cells) -> Array:
    """Tell which cells could hardly hold the least or the largest response, such as a zero count.

    Only their residuals are near normal.
    """
    ones, inputs = np.ones(len(cells.eta)), cells.block.inputs
    ends = (cells.family.deviance(y * ones, cells.eta, **inputs) for y in loss.store.extremes)
    return np.fmin(*ends) > _CLEAR * (cells.family.loss_scale or 1.0)


def _are_continuous(loss: EntrywiseLoss, cells: Cells) -> Array:
    """Tell which cells have scores that no point mass, and no small count, makes lumpy."""
    continuous = ~np.isin(cells.block.y, noise_masses(loss))
    return continuous & _clear_of_extremes(loss, cells) if loss.saturated_share else continuous


def _scores(known: Uncertainty, cells: Cells, deviances: Array) -> Array:
    """Return deviance residuals over their total deviations, positive above expectation."""
    squares = deviances / sum(known.as_deviances(cells.block, cells.family, cells.eta))
    return np.copysign(np.sqrt(squares), -cells.gradient)


def _autocorrelations(
    loss: EntrywiseLoss, point: TuckerPoint, known: Uncertainty, ordered: Collection[int]
) -> dict[int, Autocorrelation]:
    """Measure those of the inliers' Pearson residuals, along each mode where they last."""
    # The usual sample of large data has few pairs of neighbours.
    store = sample_of_fibres(loss.store, ordered, SAMPLE_CELLS) if ordered else loss.store
    cells = loss.sampled(point, store.sample)
    block, noise = cells.block, known.noise
    factors = noise.factors(block, cells.eta)
    weights = 1.0 if block.weights is None else block.weights
    variances = information(cells.family, cells.eta, block.inputs) * weights * factors
    inliers = cells.deviance() < noise.variance * factors * noise.tail.threshold**2
    residuals = np.nan_to_num(inliers * cells.gradient / np.sqrt(variances), posinf=0, neginf=0)
    return autocorrelations(store, residuals)


def uncertainty(
    loss: EntrywiseLoss,
    noise: NoiseModel | None,
    learnt: LearntRows,
    freedom: DegreesOfFreedom,
    *,
    prior: LearntPrior | None = None,
    units: Units | None = None,
    held_out: tuple[Block, TuckerPoint] | None = None,
    has_gaps: bool = False,
    ordered: Collection[int] = (),
) -> Uncertainty:
    """Collect the noise model and the posterior, and calibrate their quantiles.

    ``noise`` is None if the fit used none. ``held_out`` is a sample of cells with a point that did
    not see them; without it, leave-one-out residuals serve. With ``has_gaps``, the caller adds
    the variance inside gaps. The noise is expected to last along the ``ordered`` modes, if any.
    """
    store, core, point = loss.store, prior.core if prior else None, orthonormalize(learnt.point)
    # Drawing a sample would take longer than such a fit.
    quick = noise is None and loss.least_squares and store.size > _PLAIN_AND_LARGE and not core
    if quick:
        variance = learnt.noise * (1 + freedom.total / store.size)
        model = NoiseModel(variance, Tail.crossing_at(highest_threshold(store.size)))
    else:
        model = noise or settled_noise(loss, point, freedom, Weighting())
    known = Uncertainty(
        point=learnt.point,
        units=units or Units(),
        modes=dict(_modes(learnt, core is not None, has_gaps)),
        noise=replace(model, point=None, leverage=None),
        weight=store.summary.weight / store.summary.count,
        unseen=() if core is None else tuple(_unseen_fibres(store, core)),
        quantiles=SCORES,
        holds_rows=prior is not None,
        leverage=min(freedom.total / store.summary.count, SATURATED),
    )
    if quick and not ordered:
        return known
    with np.errstate(all="ignore"):
        if core is None:  # A shrunk fit has no standard errors.
            known = replace(known, autocorrelations=_autocorrelations(loss, point, known, ordered))
        if quick or loss.binary:
            return known
        residuals = leave_one_out(loss, point, noise, freedom, store.sample)
        cells = residuals.cells
        scores = _scores(known, cells, residuals.deviances)
        known = replace(known, score_counts=score_counts(scores[_are_continuous(loss, cells)]))
        if held_out:
            cells = loss.sampled(held_out[1], held_out[0])
            scores = _scores(known, cells, cells.deviance())
        # Outliers that stand apart are no observations of the pattern. A heavy tail is.
        # A law's own tail may be heavy, which draws the scores of gross outliers close to it.
        family = source_family(loss.working)
        parts = 4 if has_derived_law(family) else 1
        kept = np.abs(scores) < tail_end(scores**2, model.tail.threshold, parts=parts)
        if has_derived_law(family):
            block = cells.block.part(np.flatnonzero(kept))
            growth = 1.0 if held_out else residuals.growth[kept]
            scales = growth / known.spreads(block, 1.0 if block.weights is None else block.weights)
            eta = loss.working.inside(cells.eta[kept], **block.inputs)
            of_law = quantiles_of_law(family, block.y, eta, block.inputs, scales=scales)
            known = replace(known, law_quantiles=of_law)
        if loss.saturated_share > 0.5:
            kept &= _clear_of_extremes(loss, cells)
        return replace(known, quantiles=empirical_quantiles(scores[kept]))


def quantiles_of_law(
    family: Family,
    y: Array,
    eta: Array,
    inputs: Inputs,
    *,
    scales: Array | float = 1.0,
    threshold: float = math.inf,
) -> Array | None:
    """Return those of some quantile residuals, which calibrate the law's own intervals.

    Residuals past a ``threshold`` are outliers. If many others lie too far out for the law to tell
    their chance, it is of no use for intervals, and the answer is None.
    """
    scores = family.law(eta, **inputs).scores(y, np.random.default_rng(_SEED))
    kept = np.abs(scores) < threshold
    if np.mean(np.abs(scores[kept]) > RESOLVED) > 0.01:
        return None
    return empirical_quantiles((scores * scales)[kept])
