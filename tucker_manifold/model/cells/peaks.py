"""The rival account under which some outliers are a peak of the signal.

A narrow peak is far from the first fits. It is pruned, loses its weight, and is never learnt. The
list of outliers then shows it: they gather in a few slices, and form a pattern of low rank.

True outliers cannot be predicted. If they are a random minority of each slice, then by the
Cauchy-Schwarz inequality no fit can halve their deviance. So a rival that does that has won.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ...data.observations import cell_numbers
from ...engine.stores.blocks import Block, CellBlock
from ...engine.stores.mapped import CellSet
from ...engine.stores.store import Store
from ...engine.stores.tables import Totals
from ...losses.cells import Cells
from ...manifold.multilinear import Array, Shape, multiply
from ...manifold.point import TuckerPoint
from ...results.model import Model
from ...solvers.pruning.rule import Flagged
from ..loop import Fit, Plan, fit
from ..noise.accounts import Account
from ..noise.factors import FEWEST_CELLS
from ..noise.model import Weighting
from ..path import lower_ranks, significant_ranks
from .noise import CellEstimate, CellNoise, Mixture
from .starts import hosvd
from .stretches import SMALL_RANK, plain_rank

_MOST_LIKELY = 0.05  # The highest level of the test for a crowded slice.
_HELD_OUT = 4  # One in so many of a peak's cells.
_EXTREME = 0.02  # The share of a fit's values that count as its highest, or as its lowest.
_FAR_PAST = 100.0  # Times the deviance of the largest misfit: where outliers begin.
_STRAY = 4.0  # Times the size that a pattern gives a cell: where it is no part of the pattern.
_SPOILED = 0.25  # A share of scattered outliers, from which they may hide a peak.
_MOST_SIFTINGS = 3  # Each at least halves the size of the outliers that are searched.
_ENOUGH = 2**16  # Outliers, to tell their typical size by.
_SLOPES = 0.3  # Cells on the slopes of a peak, for each at its top. A bell has 0.5 or more.


@dataclass(frozen=True)
class Misfit(Mixture):
    """Residuals that are no noise. All cells weigh alike, or the peak would be given up again."""

    def heteroscedastic(self, estimate: CellEstimate, *, misfit: bool) -> CellEstimate:
        weighting = replace(self.weighting, heteroscedastic=True, misfit=misfit)
        return replace(estimate, noise=replace(self, weighting=weighting))


def _crowded_modes(indices: Sequence[Array], store: Store) -> Array:
    """Count for each outlier its slices that hold more outliers than chance would give them.

    The test is the stricter, the more outliers there are. A few must be able to gather, and a
    false alarm costs little then.
    """
    count = len(indices[0])
    rate, modes = count / store.summary.count, np.zeros(count, dtype=np.int8)
    level = min(1 / (2 * count + 1), _MOST_LIKELY)
    for index, counts in zip(indices, store.summary.slice_counts, strict=True):
        found = np.bincount(index, minlength=len(counts))
        crowded = (found > 1) & (special.bdtrc(found - 1, counts, rate) < level)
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


def _crowns_the_fit(estimate: CellEstimate, cells: Flagged) -> bool:
    """Tell whether most of some outliers lie where the fit is extreme, and go on beyond it."""
    fitted = estimate.loss.store.small_sample.rebuild(estimate.point)
    low, high = np.quantile(fitted, [_EXTREME, 1 - _EXTREME])
    under = estimate.point.entries(cells.indices)
    return bool(np.mean(np.where(cells.shift > 0, under > high, under < low)) > 0.5)


def _outweighs_the_noise(estimate: CellEstimate, cells: Flagged) -> bool:
    """Tell whether some outliers hold more deviance than all the noise.

    If they do not, no rival could halve the total.
    """
    noise = estimate.noise.measured(estimate).variance * estimate.loss.count
    return bool(len(cells) and _deviances(estimate, cells).sum() >= noise)


def _is_pattern(estimate: CellEstimate, cells: Flagged) -> bool:
    """Tell whether some gathered outliers are worth a trial.

    Much of their deviance must be of low rank, which that of a moving object is not. That pattern
    must also fall off gradually, or rise from a peak of the fit, where a box stands apart.
    """
    if len(cells) < _HELD_OUT or not _outweighs_the_noise(estimate, cells):
        return False
    sizes = np.abs(_pattern(cells, estimate.loss.shape, 3).entries(cells.indices))
    if 3 * np.sum(sizes**2) <= np.sum(cells.shift**2):
        return False
    at_top, above_foot = (np.count_nonzero(sizes > _top(sizes) / part) for part in (3, 16))
    return bool(above_foot - at_top >= _SLOPES * at_top) or _crowns_the_fit(estimate, cells)


def _strays(cells: Flagged, modes: Array, shape: Shape) -> Array:
    """Tell which outliers are far larger than the pattern of the gathered ones explains.

    The pattern is fitted to cube roots, so that no single outlier makes one. It misses the peak's
    fringe. So unless many outliers are scattered, small ones in a crowded slice do not count.
    """
    roots = replace(cells, shift=np.cbrt(cells.shift)).take(modes > 1)
    sizes = np.abs(_pattern(roots, shape, 2).entries(cells.indices)) ** 3
    fringe = (modes > 0) & (np.mean(modes == 0) < _SPOILED)
    return np.abs(cells.shift) > _STRAY * sizes + fringe * _top(sizes) / 8


def _fills_a_fibre(cells: Flagged, store: Store) -> bool:
    """Tell whether some outliers are the majority of a fibre that is not short."""
    for mode, side in enumerate(store.shape):
        others = [k for k in range(len(store.shape)) if k != mode]
        fibres = cell_numbers([cells.indices[k] for k in others], [store.shape[k] for k in others])
        most = np.unique(fibres, return_counts=True)[1].max(initial=0)
        if side >= FEWEST_CELLS and 2 * most > side:
            return True
    return False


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


@dataclass(frozen=True)
class _Challenge:
    """A fit that may have pruned a peak, and the cells on which a rival is judged.

    Attributes
    ----------
    peak, held_out : Flagged
        The outliers that follow the pattern, and those of them that a rival must predict.
    rest : Store
        All cells but the stray outliers.
    counted : Store
        As a rule those and the strays that gather, as the remainder of a moving object does.
    """

    estimate: CellEstimate
    peak: Flagged
    held_out: Flagged
    rest: Store
    counted: Store

    def winner(self, plan: Plan, cap: Shape) -> CellEstimate | None:
        """Fit the rest unpruned, up to a rank. Return that fit if it wins."""
        held_out = CellSet(self.held_out.indices, self.rest.shape)
        blank = replace(plan.blank, noise=CellNoise()).on(held_out.hidden_in(self.rest))
        trial = Plan(blank, plan.start, plan.judge, (partial(significant_ranks, cap=cap),))
        rival = fit(trial).estimate
        # These few cells are summed by their roots, so that no single one decides.
        unseen = held_out.alone_in(self.rest)
        if len(self.held_out) and not _halves(rival, self.estimate, unseen, np.sqrt):
            return None
        rival = rival.on(self.rest).annealed()
        room = tuple(map(max, cap, self.estimate.rank))
        if room != cap and len(self.held_out) and not self._wins(rival):
            # It has predicted the peak, so it may now be as rich as the fit that it meets.
            stretches = (partial(significant_ranks, cap=room),)
            rival = fit(Plan(rival, lambda same: same, plan.judge, stretches)).estimate
        return rival if self._wins(rival) else None

    def _wins(self, rival: CellEstimate) -> bool:
        return _halves(rival, self.estimate, self.counted, np.positive)

    def misfit_rival(self, rival: CellEstimate, plan: Plan, found: Fit, _: Model) -> Plan | None:
        """If the mixture gives the peak up again, only cells far past the misfit may be pruned."""
        peak, first = self.peak, self.estimate
        top = CellSet(peak.indices, self.rest.shape).alone_in(self.rest)
        if not all(_halves(rival, found.estimate, own, np.positive) for own in (top, self.counted)):
            return None
        moves = rival.point.entries(peak.indices) - first.point.entries(peak.indices)
        misfit = _deviances(first, peak) * (1 - moves / peak.shift) ** 2
        account = Account(reach=_FAR_PAST * float(misfit.max()))
        # The few cells of a peak are seldom held out, so those cannot judge its component.
        stretches = tuple(own for own in plan.stretches if own is not lower_ranks)
        plan = replace(plan, stretches=stretches)
        return plan.under(Misfit(Weighting(heteroscedastic=False, account=account)), rival)


def _gathered(
    estimate: CellEstimate, cells: Flagged, sifted: Array, modes: Array
) -> _Challenge | None:
    """Return the challenge to outliers that gather in a pattern, or None if they show none.

    Only the ``sifted`` ones may be part of it, and ``modes`` counts their crowded slices.
    """
    store = estimate.loss.store
    if not _outweighs_the_noise(estimate, cells.take(modes > 1)):
        return None
    is_stray = ~sifted
    is_stray[sifted] = _strays(cells.take(sifted), modes[sifted], store.shape)
    is_scattered = is_stray.copy()
    is_scattered[is_stray] = _crowded_modes(cells.take(is_stray).indices, store) < 2
    # Gross outliers that fall within a peak by chance are no part of its pattern.
    if not _is_pattern(estimate, cells.take((modes > 1) & ~is_scattered)):
        return None
    peak = cells.take((modes > 1) & ~is_stray)
    # The held-out cells are spread evenly by size, so that even a small peak has some of each.
    held_out = peak.take(np.argsort(-np.abs(peak.shift), kind="stable")[1::_HELD_OUT])
    rest, counted = (
        CellSet(cells.take(hidden).indices, store.shape).hidden_in(store)
        for hidden in (is_stray, is_scattered)
    )
    if _fills_a_fibre(peak, store):  # It cannot be outliers, whatever else the fit has pruned.
        counted = rest
    return _Challenge(estimate, peak, held_out, rest, counted)


def _summit(estimate: CellEstimate, cells: Flagged) -> _Challenge | None:
    """Return the challenge to a peak whose top is one cell, or None if there is none.

    No cell of such a peak can be held out, but its place was predicted: the largest outlier lies
    where the fit's highest slices cross. An outlier would hit that one cell only by a rare chance.
    """
    point, store = estimate.point, estimate.loss.store
    top = cells.take(np.abs(cells.shift).argmax(axis=0, keepdims=True))
    means = [factor.mean(axis=0, keepdims=True) for factor in point.factors]
    for mode, (factor, index) in enumerate(zip(point.factors, top.indices, strict=True)):
        levels = factor @ multiply(point.core, means, skip=mode).ravel()
        if np.argmax(np.sign(top.shift) * levels) != index.item():
            return None
    height = point.entries(top.indices).item() - levels.mean()
    if abs(top.shift.item()) > _STRAY * abs(height) or not _outweighs_the_noise(estimate, cells):
        return None
    return _Challenge(estimate, cells, cells.take(np.arange(0)), store, store)


def _challenges(estimate: CellEstimate, cells: Flagged) -> Iterator[_Challenge | None]:
    """Look for a peak among all outliers, and then among ever smaller ones.

    Gross outliers hide a peak from the test for crowded slices, and one that passes for a part of
    it ruins the rival. The scattered ones show their size, so whatever is as large is set aside.
    """
    sizes, sifted = np.abs(cells.shift), np.ones(len(cells), dtype=bool)
    indices = list(cells.indices)
    for _ in range(1 + _MOST_SIFTINGS):
        modes = np.zeros(len(cells), dtype=np.int8)
        modes[sifted] = _crowded_modes(indices, estimate.loss.store)
        if modes.max() > 1:
            yield _gathered(estimate, cells, sifted, modes)
        some = slice(None, None, len(cells) // _ENOUGH + 1)
        scattered = sizes[some][sifted[some] & (modes[some] == 0)]
        if not len(scattered) or np.mean(modes[some] == 0) < _SPOILED:
            break
        sifted = sizes < np.median(scattered) / 2
        places = np.flatnonzero(sifted)
        if not len(places):
            break
        indices = [index[places] for index in cells.indices]
    yield _summit(estimate, cells)


def peak_rival(plan: Plan, found: Fit, model: Model, *, rank: Shape | None) -> Plan | None:
    """Fit a seeming peak unpruned. If that wins, return the plan that starts the mixture there."""
    estimate, flagged = found.estimate, model.flagged
    if not len(flagged):
        return None
    units = estimate.task.units
    cells = replace(flagged, shift=flagged.shift / units.at(flagged.indices)) if units else flagged
    # An automatic rank has room for the peak. A small one comes first, since it extrapolates less.
    own = plain_rank(estimate)
    caps = [tuple(min(r, most) + 1 for r in own) for most in (SMALL_RANK, max(own))]
    challenges = filter(None, _challenges(estimate, cells))
    for challenge, cap in itertools.product(challenges, [rank] if rank else dict.fromkeys(caps)):
        rival = challenge.winner(plan, cap)
        if rival is not None:
            again = partial(challenge.misfit_rival, rival)
            return replace(plan.under(plan.blank.noise, rival), rivals=(again,))
    return None
