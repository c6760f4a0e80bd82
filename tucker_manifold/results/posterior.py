"""Measure a finished fit's uncertainty, while its data is still at hand."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..geometry.multilinear import Array, pseudo_inverse, unfold
from ..geometry.point import TuckerPoint
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss
from ..priors.core import CorePrior
from ..priors.learnt import LearntRows
from ..pruning.noise import tail_end
from ..pruning.rule import Rule
from ..pruning.surprise import Surprise
from ..storage.blocks import Block
from ..storage.store import Store
from ..storage.totals import Totals
from ..storage.units import Units
from .spread import fit_spread
from .uncertainty import SCORES, ModePosterior, Uncertainty

_PLAIN_AND_LARGE = 100_000
_THIN = 0.25  # A fibre with this share of the usual cells, or less, is partly unknown.


def _modes(learnt: LearntRows, shrunk: bool, has_gaps: bool) -> Iterator[tuple[int, ModePosterior]]:
    for prior in learnt.priors:
        k, variances = prior.rows.mode, prior.uncertainty
        turn = pseudo_inverse(unfold(learnt.point.core, k) @ prior.rows.basis.T, 1e-13)
        if has_gaps:  # What a gap leaves open of a row is no error of the row's other cells.
            given_others = 1 / (prior.rows.diagonals / prior.noise + 1 / prior.variance)
            variances = np.where(prior.seen[:, None], given_others, variances)
        if shrunk:  # Held-out residuals already hold the error of a typical row.
            variances = (variances - np.median(variances[prior.seen], axis=0)).clip(0.0)
        ridges = (1.0 if shrunk else prior.share) * prior.noise / prior.scatter
        if shrunk:  # The core's prior pulls too. The loss's own pull tells how hard both do.
            misses = (prior.rows.values - prior.centre)[prior.seen]
            pulls = -np.sum(prior.rows.gradients[prior.seen] * misses, axis=0)
            ridges = np.maximum(ridges, pulls / (len(misses) * prior.scatter))
        yield k, ModePosterior(turn, variances, prior.centre, ridges)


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
            leverage = unfold(core.determined, k).sum(axis=1) / math.prod(sides)
            levels, places = np.unique(np.where(seen <= _THIN, seen, 1.0), return_inverse=True)
            added = leverage / (1 - leverage + levels[:, None] * leverage + 1e-3) - leverage
            yield (added.sum(axis=1).clip(0.0) / shape[k])[places].reshape(sides)


def uncertainty(
    loss: EntrywiseLoss,
    rule: Rule,
    learnt: LearntRows,
    *,
    holds_rows: bool = False,
    units: Units | None = None,
    core: CorePrior | None = None,
    held_out: tuple[Block, TuckerPoint] | None = None,
    has_gaps: bool = False,
) -> Uncertainty:
    """Collect the noise model and the posterior, and calibrate them.

    ``held_out`` is a sample of cells with a point that did not see them. Without it, the
    fit's own residuals serve, enlarged by their leverage. With ``has_gaps``, the caller adds the
    variance inside gaps.
    """
    store, noise = loss.store, rule.surprise or Surprise(learnt.noise, math.inf)
    function = noise.levels.function
    known = Uncertainty(
        point=learnt.point,
        units=units or Units(),
        modes=dict(_modes(learnt, core is not None, has_gaps)),
        variance=noise.variance,
        weight=store.summary.weight / store.summary.count,
        tables=noise.levels.tables,
        function=np.zeros(0) if function is None else function.parameters,
        unseen=() if core is None else tuple(_unseen_fibres(store, core)),
        quantiles=SCORES,
        holds_rows=holds_rows,
    )
    if loss.least_squares and not rule.prunes and store.size > _PLAIN_AND_LARGE:
        return known  # Drawing a sample would take longer than the fit.
    if loss.binary:  # The mean gives the whole law.
        return known
    sample, point = held_out or (store.sample, learnt.point)
    with np.errstate(all="ignore"):
        known, residuals = _with_spread(known, noise, loss.sampled(point, sample), not held_out)
    # Where most responses are extremes, residuals are far from normal. The family gives the tails.
    return known if loss.saturated_share > 0.5 else known.calibrated(residuals)


def _with_spread(
    known: Uncertainty, noise: Surprise, cells: Cells, seen: bool
) -> tuple[Uncertainty, Array]:
    """Fit the spread to some cells, which the fit may have ``seen``. Return their scores too."""
    sample, deviance = cells.block, cells.deviance()
    variance, error = known.as_deviances(sample, cells.family, cells.eta)
    # Outliers that stand apart are no observations of the pattern. A heavy tail is.
    scores = noise.squares(cells)
    kept = scores < tail_end(scores, noise.threshold) ** 2
    kept &= np.isfinite(deviance / variance + error)
    if not kept.any():
        return known, np.zeros(0)
    deviance, variance, error = deviance[kept], variance[kept], error[kept]

    def squares(factors: Array) -> Array:
        own = variance * factors
        return deviance / (np.maximum(own - error, own / 4) if seen else own + error)

    indices = [index[kept] for index in sample.grid]
    spread, left_out = fit_spread(known.point.shape, indices, cells.eta[kept], squares)
    residuals = np.copysign(np.sqrt(squares(left_out)), -cells.gradient[kept])
    return replace(known, spread=spread), residuals
