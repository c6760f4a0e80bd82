"""The rival account under which some outliers are a peak of the signal.

A narrow peak is far from the first fits. It is pruned, loses its weight, and is never learnt. The
list of outliers then shows it: they gather in a few slices, and form a pattern of low rank.

True outliers cannot be predicted. If they are a random minority of each slice, then by the
Cauchy-Schwarz inequality no fit can halve their deviance. So a rival that does that has won.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ...engine.stores.blocks import Block, CellBlock
from ...engine.stores.mapped import CellSet
from ...engine.stores.store import Store
from ...engine.stores.tables import Totals
from ...losses.cells import Cells
from ...manifold.multilinear import Array, Shape
from ...manifold.point import TuckerPoint
from ...results.model import Model
from ...solvers.pruning.rule import Flagged
from ..loop import Fit, Plan, fit
from ..noise.accounts import Account
from ..noise.model import Weighting
from ..path import significant_ranks
from .noise import CellEstimate, CellNoise, Mixture
from .starts import hosvd
from .stretches import plain_rank

_FALSE_ALARM = 1e-3  # The chance that scattered outliers make any slice seem crowded.
_HELD_OUT = 4  # One in so many of a peak's cells.
_SLOPES = 0.3  # Cells on the slopes of a peak, for each at its top. A bell has 0.5 or more.


@dataclass(frozen=True)
class Misfit(Mixture):
    """Residuals that are no noise. All cells weigh alike, or the peak would be given up again."""

    def heteroscedastic(self, estimate: CellEstimate, *, misfit: bool) -> CellEstimate:
        weighting = replace(self.weighting, heteroscedastic=True, misfit=misfit)
        return replace(estimate, noise=replace(self, weighting=weighting))


def _crowded_modes(cells: Flagged, store: Store) -> Array:
    """Count for each outlier its slices that hold more outliers than chance would give them."""
    rate, modes = len(cells) / store.summary.count, np.zeros(len(cells), dtype=np.int8)
    for index, counts in zip(cells.indices, store.summary.slice_counts, strict=True):
        found = np.bincount(index, minlength=len(counts))
        crowded = special.bdtrc(found - 1, counts, rate) < _FALSE_ALARM / sum(store.shape)
        if crowded.any():
            modes += crowded[index]
    return modes


def _deviances(estimate: CellEstimate, cells: Flagged) -> Array:
    """Return those of some outliers, from their scores."""
    noise = estimate.noise.measured(estimate)
    block = CellBlock(estimate.loss.shape, cells.indices, cells.observed)
    factors = noise.factors(block, estimate.point.entries(cells.indices))
    return cells.score.astype(float) ** 2 * factors * noise.variance


def _pattern(cells: Flagged, shape: Shape, rank: int) -> TuckerPoint:
    return hosvd(cells.as_array(shape), [min(rank, side) for side in shape])


def _top(sizes: Array) -> float:
    """Return the size at which most of the sum of squares lies."""
    return math.sqrt(np.sum(sizes**4) / np.sum(sizes**2))


def _is_pattern(estimate: CellEstimate, cells: Flagged) -> bool:
    """Tell whether some gathered outliers are worth a trial.

    They must hold more deviance than all the noise, or no rival could halve the total. And much of
    it must be of low rank, which that of a moving object is not. That pattern must also
    fall off gradually, where a box of outliers stands apart.
    """
    loss, variance = estimate.loss, estimate.noise.measured(estimate).variance
    if len(cells) < _HELD_OUT or _deviances(estimate, cells).sum() < variance * loss.count:
        return False
    sizes = np.abs(_pattern(cells, loss.shape, 3).entries(cells.indices))
    if 3 * np.sum(sizes**2) <= np.sum(cells.shift**2):
        return False
    at_top, above_foot = (np.count_nonzero(sizes > _top(sizes) / part) for part in (3, 16))
    return bool(above_foot - at_top >= _SLOPES * at_top)


def _strays(cells: Flagged, modes: Array, shape: Shape) -> Array:
    """Tell which outliers are far larger than the pattern of the gathered ones explains.

    The pattern is fitted to cube roots, so that no single outlier makes one. It misses the peak's
    fringe. So unless many outliers are scattered, small ones in a crowded slice do not count.
    """
    roots = replace(cells, shift=np.cbrt(cells.shift)).take(modes > 1)
    sizes = np.abs(_pattern(roots, shape, 2).entries(cells.indices)) ** 3
    fringe = (modes > 0) & (np.mean(modes == 0) < 0.25)
    return np.abs(cells.shift) > 4 * sizes + fringe * _top(sizes) / 8


def _halves(
    rival: CellEstimate, estimate: CellEstimate, store: Store, size: Callable[[Array], Array]
) -> bool:
    """Tell whether a rival halves the deviances of some cells, when each is summed by a size."""
    family, points = estimate.loss.working, (rival.point, estimate.point)

    def visit(block: Block, totals: Totals) -> None:
        with np.errstate(all="ignore"):
            new, old = (np.fmin(Cells(block, family, own).deviance(), 1e200) for own in points)
        totals.add("gain", float(np.sum(size(old) - size(2 * new))))

    return bool(store.map_reduce(visit, core_size=estimate.point.core.size)["gain"] > 0)


def peak_rival(plan: Plan, found: Fit, model: Model, *, rank: Shape | None) -> Plan | None:
    """Fit a seeming peak unpruned. If that wins, return the plan that starts the mixture there."""
    estimate, store = found.estimate, found.estimate.loss.store
    modes = _crowded_modes(model.flagged, store)
    if not (modes > 1).any():
        return None
    units = estimate.task.units.at(model.flagged.indices)
    cells = replace(model.flagged, shift=model.flagged.shift / units)
    if not _is_pattern(estimate, cells.take(modes > 1)):
        return None
    is_stray = _strays(cells, modes, store.shape)
    peak, strays = cells.take((modes > 1) & ~is_stray), cells.take(is_stray)
    rest = CellSet(strays.indices, store.shape).hidden_in(store)

    # The held-out cells are spread evenly by size, so that even a small peak has some of each.
    by_size = np.argsort(-np.abs(peak.shift), kind="stable")
    held_out = CellSet(peak.take(by_size[1::_HELD_OUT]).indices, store.shape)
    cap = rank or tuple(own + 1 for own in plain_rank(estimate))
    blank = replace(plan.blank, noise=CellNoise()).on(held_out.hidden_in(rest))
    trial = Plan(blank, plan.start, plan.judge, (partial(significant_ranks, cap=cap),))
    rival = fit(trial).estimate
    # These few cells are summed by their roots, so that no single one decides.
    if not _halves(rival, estimate, held_out.alone_in(store), np.sqrt):
        return None

    # Strays that gather, as the rest of a moving object does, count towards the total.
    rival = rival.on(rest).annealed()
    scattered = CellSet(strays.take(_crowded_modes(strays, store) < 2).indices, store.shape)
    counted = scattered.hidden_in(store)
    if not _halves(rival, estimate, counted, np.positive):
        return None

    def misfit_rival(plan: Plan, found: Fit, model: Model) -> Plan | None:
        """If the mixture gives the peak up again, only cells that stand apart may be pruned."""
        top = CellSet(peak.indices, store.shape).alone_in(store)
        if not all(_halves(rival, found.estimate, own, np.positive) for own in (top, counted)):
            return None
        moves = rival.point.entries(peak.indices) - estimate.point.entries(peak.indices)
        left = _deviances(estimate, peak) * (1 - moves / peak.shift) ** 2
        account = Account(reach=100 * float(left.max()))
        return plan.under(Misfit(Weighting(heteroscedastic=False, account=account)), rival)

    return replace(plan.under(plan.blank.noise, rival), rivals=(misfit_rival,))
