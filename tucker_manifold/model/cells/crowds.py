"""The rival account under which a crowd of outliers has passed for noise.

Many outliers inflate the mixture's scale, and if they lie on one side they draw the fit towards
them. The sound cells are still the majority, so they are the densest half of the residuals. The
rival concentrates on that half, as the least median of squares does. It wins if a minority then
stands apart from its noise, and it predicts the other cells no worse.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...engine.stores.blocks import Block
from ...families.overdispersed import OverdispersedPoisson
from ...families.poisson import Poisson
from ...families.working import source_family
from ...losses.cells import Cells
from ...manifold.approximation import truncate
from ...manifold.cell_lists import fibre_rows
from ...manifold.multilinear import Array, Shape
from ...manifold.point import TuckerPoint, constant, orthonormalize
from ...results.model import Model
from ..growth import NewtonStep, grow
from ..holdout import Holdout
from ..loop import Fit, Plan
from ..noise.accounts import CROWD
from ..noise.model import Weighting
from ..noise.residuals import known_scale, least_variance, noise_sample
from ..noise.tail import tail_end
from .noise import CellEstimate, Mixture
from .pilots import on_a_sample
from .stretches import plain_rank

_NORMAL_HALF = 1.349  # The width of the densest half of a standard normal sample.
_SHIFTS = np.linspace(0.05, 0.95, 19)  # The quantiles of the residuals that may be their centre.
_MOST_ROUNDS = 6
_SHOULDER = 2.0  # The octave from this score on holds the end of the noise, and few outliers.
_FEWEST = 0.05  # A smaller share of outliers cannot have misled the mixture.
_SHORT = 200  # Cells. A slice with more does not side with a minority of them.
_SUBSETS = 40  # If half of a slice is sound, so is one subset of three cells in eight.
_ONE_SIDED = 0.8  # The least share of the outliers that lie on one side.


@dataclass(frozen=True)
class Crowded(Mixture):
    """The mixture beside a crowd of outliers, which a raised variance would let in again."""

    def loosened(self, estimate: CellEstimate) -> CellEstimate:
        return self.homoscedastic(estimate)

    def reinitialised(self, estimate: CellEstimate) -> CellEstimate:
        return estimate


def _sampled(estimate: CellEstimate) -> Cells:
    return estimate.loss.sampled(estimate.point, noise_sample(estimate.loss, small=True))


def _scores(estimate: CellEstimate) -> Array:
    with np.errstate(all="ignore"):
        return estimate.noise.measured(estimate).scores(_sampled(estimate))


def densest_half(values: Array) -> tuple[float, float]:
    """Return the median and the width of the shortest interval that holds half of some values."""
    values, half = np.sort(values), len(values) // 2
    widths = values[half : 2 * half] - values[:half]
    first = int(widths.argmin())
    return float(values[first + half // 2]), float(widths[first])


def _has_dense_core(estimate: CellEstimate) -> bool:
    """Tell whether the densest half of the unflagged scores is too narrow, or off centre.

    The margins for chance fall as the root and as the cube root of their number.
    """
    loss, noise = estimate.loss, estimate.noise.measured(estimate)
    if source_family(loss.working).keeps_tail:  # A quantile is meant to lie off the centre.
        return False
    if loss.store.mostly_at_masses and not known_scale(loss):
        return False
    # A crowd would have raised the variance, or else the family's own dispersion.
    if noise.variance < 2 * least_variance(loss) and not estimate.task.family.calibrates:
        return False
    scores = _scores(estimate)
    scores = scores[np.abs(scores) < noise.tail.threshold]
    if len(scores) < 2 or estimate.saturated:
        return False
    centre, width = densest_half(scores)
    width /= _NORMAL_HALF * (1 - estimate.freedom.total / loss.count)
    is_narrow = width < 0.9 - 2 / math.sqrt(len(scores))
    return is_narrow or abs(centre) > 0.1 + 2.5 / math.cbrt(len(scores))


def _plus(point: TuckerPoint, level: float) -> TuckerPoint:
    other = constant(point.shape, level)
    core = np.pad(point.core, (0, 1))
    core.flat[-1] = other.core.item()
    factors = [np.hstack(pair) for pair in zip(point.factors, other.factors, strict=True)]
    return orthonormalize(TuckerPoint(core, factors))


def _recentred(estimate: CellEstimate) -> CellEstimate:
    """Add the constant that gives the least median deviance."""
    cells = _sampled(estimate)
    block, family = cells.block, cells.family
    with np.errstate(all="ignore"):
        shifts = np.quantile(family.initial(block.y, **block.inputs) - cells.eta, _SHIFTS)
        moved = (Cells(block, family, estimate.point, eta=cells.eta + own) for own in shifts)
        medians = [np.median(own.deviance()) for own in moved]
    return estimate.at(_plus(estimate.point, shifts[np.argmin(medians)]))


def _significant(estimate: CellEstimate, cap: Shape) -> CellEstimate:
    step = NewtonStep.at(estimate)
    return estimate.at(step.truncated(tuple(map(min, step.significant_rank(), cap))))


def _from_the_sound_side(estimate: CellEstimate) -> CellEstimate:
    """If the crowd lies on one side, refit with no cell pruned on the other.

    A short slice may have sided with its outliers, and its sound cells then draw it back.
    """
    scores, task = _scores(estimate), estimate.task
    flagged = scores[np.abs(scores) > estimate.noise.measured(estimate).tail.threshold]
    above, below = np.count_nonzero(flagged > 0), np.count_nonzero(flagged < 0)
    if max(above, below) <= _ONE_SIDED * len(flagged):
        return estimate
    sparse = replace(task.sparse, side="above" if above > below else "below")
    return replace(replace(estimate, task=replace(task, sparse=sparse)).annealed(), task=task)


def _best_factor(estimate: CellEstimate, point: TuckerPoint, mode: int) -> Array:
    """Return a factor with each row replaced by an exact fit to a few cells, if one costs less."""
    block, noise = estimate.loss.store.sample, estimate.noise.measured(estimate)
    cells, index = estimate.loss.sampled(point), block.indices[mode]
    side, rank = point.factors[mode].shape
    slopes = fibre_rows(point.core, point.factors, block.indices, mode)
    residuals = cells.family.initial(block.y, **block.inputs) - cells.eta

    def costs(moves: Array) -> Array:
        eta = cells.eta + np.sum(slopes * moves[index], axis=1)
        densities = noise.tail.terms(noise.squares(Cells(block, cells.family, point, eta=eta)))[0]
        return np.bincount(index, -np.log(densities), side)

    rng, counts = np.random.default_rng(estimate.task.seed), np.bincount(index, minlength=side)
    by_slice, firsts = np.argsort(index, kind="stable"), counts.cumsum() - counts
    best = np.zeros((side, rank))
    lowest = costs(best)
    for _ in range(_SUBSETS):
        places = firsts[:, None] + (counts[:, None] * rng.random((side, rank))).astype(int)
        drawn = by_slice.take(places, mode="clip")  # An empty slice costs nothing, and stays.
        moves = (np.linalg.pinv(slopes[drawn]) @ residuals[drawn][..., None])[..., 0]
        own = costs(moves)
        better = own < lowest
        best[better], lowest[better] = moves[better], own[better]
    return point.factors[mode] + best


def _with_best_rows(estimate: CellEstimate) -> CellEstimate:
    """Free the short slices that have sided with their outliers, by random elemental subsets."""
    point, store = estimate.point, estimate.loss.store
    count = store.summary.count
    short = [k for k, side in enumerate(point.shape) if count < _SHORT * side]
    if not short or len(store.sample.y) < count or estimate.tied.groups:
        return estimate
    for mode in short:
        with np.errstate(all="ignore"):
            factor = _best_factor(estimate, point, mode)
        point = TuckerPoint(point.core, [*point.factors[:mode], factor, *point.factors[mode + 1 :]])
    return estimate.at(orthonormalize(point)).annealed()


def _concentrated(blank: CellEstimate, point: TuckerPoint, cap: Shape) -> CellEstimate:
    """Move a point towards the densest half of its residuals, until their scale stops falling.

    The crowd's level may have taken the place of a true component, so one more has room.
    """
    room = tuple(min(rank + 1, side) for rank, side in zip(cap, blank.loss.shape, strict=True))
    estimate = blank.at(orthonormalize(point)).with_noise()
    for _ in range(_MOST_ROUNDS):
        before = estimate.noise.measured(estimate).variance
        estimate = (grow(estimate, room) or estimate).annealed()
        estimate = _significant(_recentred(estimate).with_noise(), room).annealed()
        estimate = _with_best_rows(estimate)
        if estimate.noise.measured(estimate).variance > 0.9 * before:
            break
    return estimate


def _wins(rival: CellEstimate, estimate: CellEstimate, held_out: Block) -> bool:
    """Tell whether a rival sets a crowd apart, and predicts the other held-out cells no worse.

    Neither it nor the ``estimate`` may have been fitted to those cells.
    """
    squares, noise = _scores(rival) ** 2, rival.noise.measured(rival)
    if np.mean(squares > tail_end(squares, _SHOULDER) ** 2) < _FEWEST:
        return False
    with np.errstate(all="ignore"):
        old, new = (rival.loss.sampled(own.point, held_out) for own in (estimate, rival))
        kept = noise.squares(new) <= noise.tail.threshold**2
        return bool(kept.mean() > 0.5 and new.deviance()[kept].sum() <= old.deviance()[kept].sum())


def _without_overdispersion(blank: CellEstimate) -> CellEstimate:
    """Take back an overdispersion that a search has added, since the crowd would inflate it."""
    family = blank.task.family
    if not (isinstance(family, OverdispersedPoisson) and family.calibrates):
        return blank
    plain = Poisson(intensity=family.intensity)
    return replace(
        blank, task=replace(blank.task, family=plain), loss=blank.loss.varied(family=plain)
    )


def crowd_rival(plan: Plan, found: Fit, model: Model, *, rank: Shape | None) -> Plan | None:
    """Concentrate a fit whose noise may hide a crowd. If that wins, return the plan from there."""
    estimate = found.estimate
    if not _has_dense_core(estimate):
        return None
    cap = rank or plain_rank(estimate)
    noise = Crowded(Weighting(heteroscedastic=False, account=CROWD))
    plan = replace(plan, blank=replace(_without_overdispersion(plan.blank), noise=noise))
    blank = (on_a_sample(plan, cap) or plan).blank
    holdout = Holdout(blank, plan.start, plan.judge, plan.division)
    if not holdout.usable:
        return None
    rival = _concentrated(blank.on(holdout.training), truncate(found.trained.point, cap), cap)
    if not _wins(rival, found.trained, holdout.held_out.sample):
        return None
    rival = _significant(_from_the_sound_side(rival), cap).annealed()
    return plan.under(noise, _with_best_rows(_from_the_sound_side(rival)))
