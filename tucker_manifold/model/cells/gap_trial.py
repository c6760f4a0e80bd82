"""Measure how far a fit errs inside gaps, by fitting again with more gaps of the same shapes.

A fit of high rank predicts a cell from its neighbours in each fibre, so scattered held-out cells
say little of a series that is missing whole. Nor does the posterior, whose priors were learnt
from the same few slices. Only a fit that never saw such cells shows its error there.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from ...engine.stores.gaps import DEPTHS, Gaps
from ...engine.stores.mapped import MappedStore
from ...engine.stores.store import Store
from ...losses.cells import Cells
from ...manifold.approximation import truncate
from ...manifold.multilinear import Array
from ...manifold.point import orthonormalize
from ...manifold.ranks import feasible_rank
from ...results.uncertainty import Uncertainty
from ..estimate import ROUGH
from ..growth import with_room
from .noise import CellEstimate
from .priors import Shrinkage, learnt_rows

_HIDDEN = 0.1  # Of the observed cells.
_LEVEL = 0.9  # That of the intervals which are matched.
_HIGHEST_LEVEL = 0.98  # Beyond it, single outliers would decide.
_FEWEST = 20  # Cells. A depth with fewer takes the variance of all depths.
_KEPT_RANK = 2  # So few components hold next to nothing of any one gap.
_STRIDE = 4.0  # Shrinkage begins so many times above the noise, and falls by at most as much.


def _only(store: Store, cells: Array) -> Store:
    return MappedStore(store, lambda block: block.only(block.lookup(cells)))


def _with_new_rows(estimate: CellEstimate) -> CellEstimate:
    """Solve each row anew, since descent is slowest in just what a gap leaves open of it."""
    return estimate.at(orthonormalize(learnt_rows(estimate, careful=True).posterior_point()))


def forgetting(estimate: CellEstimate) -> CellEstimate:
    """Go on from a point that has seen cells which are now hidden, until it has forgotten them."""
    return _with_new_rows(estimate).with_noise().run(ROUGH, last=True)[0]


def regrown(estimate: CellEstimate) -> CellEstimate:
    """Go back to the strongest components of a rich fit, whose others would never forget a cell.

    From there it retraces the path to its own rank and strength in long strides, with no search.
    Gaps are filled while the shrinkage is still strong, so it cannot jump to the end.
    """
    shape, prior = estimate.loss.shape, estimate.prior
    plain = prior.plain if isinstance(prior, Shrinkage) else prior
    kept = feasible_rank(shape, np.minimum(estimate.rank, _KEPT_RANK).tolist())
    trial = replace(estimate.at(truncate(estimate.point, kept)), prior=plain)
    trial = _with_new_rows(trial.with_noise())

    last = prior.shrinkage or estimate.noise.measured(estimate).variance
    first = _STRIDE * max(trial.noise.measured(trial).variance, last)
    strengths = np.geomspace(first, last, 1 + math.ceil(math.log(first / last, _STRIDE)))
    halfway = feasible_rank(shape, np.sqrt(np.multiply(kept, estimate.rank)).astype(int).tolist())
    for strength in strengths:
        shrunk = Shrinkage(shrinkage=strength, plain=plain, last_freedom=trial.freedom)
        trial = replace(trial, prior=shrunk)
        rank = halfway if strength == first else estimate.rank
        if rank != trial.rank:
            trial = with_room(trial, rank, math.inf)
        trial = trial.with_prior().run(shrunk.solver(trial.task.budget))[0]
    trial = replace(trial, noise=estimate.noise)  # That of the first components was far larger.
    return trial if prior.shrinkage else forgetting(replace(trial, prior=prior).with_prior())


def _needed(cells: Cells, known: Uncertainty) -> Array:
    """Return the further variance of its predictor at which each cell would just be covered."""
    block, family, square = cells.block, cells.family, special.ndtri((1 + _LEVEL) / 2) ** 2
    noise, error = known.as_deviances(block, family, cells.eta)
    short = 1 - square * (noise + error) / cells.deviance()
    residuals = family.initial(block.y, **block.inputs) - cells.eta
    return np.fmax(short * residuals**2 / square, 0.0)


def _covering(needed: Array, slices: Array) -> float:
    """Return the variance that covers new cells at the level, given what some cells needed.

    A quantile of ``n`` values covers ``n / (n + 1)`` times its level of new ones. The cells of one
    slice err together, so ``n`` is their effective number.
    """
    covered = needed <= np.quantile(needed, _LEVEL)
    excess = np.bincount(slices, covered - covered.mean())
    one_in_n = float(excess @ excess) / len(needed) ** 2 / (_LEVEL * (1 - _LEVEL))
    return float(np.quantile(needed, min(_LEVEL * (1 + one_in_n), _HIGHEST_LEVEL)))


def gap_variances(
    gaps: Gaps,
    estimate: CellEstimate,
    known: Uncertainty,
    refit: Callable[[CellEstimate], CellEstimate],
) -> Array:
    """Return, for each depth of gap, the further variance of the predictor that covers its cells.

    ``refit`` takes the estimate on fewer cells, and makes it forget the others.
    """
    loss, moved = estimate.loss, gaps.moved(_HIDDEN, estimate.task.seed)
    if np.count_nonzero(moved) < _FEWEST:
        return np.zeros(len(DEPTHS))
    trial = refit(estimate.on(_only(loss.store, moved == 0)))
    known = replace(known, noise=trial.noise.model or known.noise)  # That one has seen the cells.
    sample = _only(loss.store, moved > 0).sample
    cells = loss.sampled(trial.point, sample)
    with np.errstate(all="ignore"):
        needed = _needed(cells, known)
    slices = sample.indices[gaps.across]
    groups = [sample.lookup(moved) == depth + 1 for depth in range(len(DEPTHS))]
    groups = [own | (own.sum() < _FEWEST) for own in groups]
    return np.array([_covering(needed[own], slices[own]) for own in groups])
