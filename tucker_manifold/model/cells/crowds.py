"""The rival account under which a crowd of outliers has passed for noise.

Many outliers inflate the mixture's scale, and if they lie on one side they draw the fit towards
them. The sound cells are still the majority, so they are the densest half of the residuals. The
rival concentrates on that half, as the least median of squares does. It wins if a minority then
stands apart from its noise, and it predicts the other cells not clearly worse.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ...engine.stores.blocks import Block
from ...engine.stores.mapped import MappedStore
from ...families.base import Family
from ...families.overdispersed import OverdispersedPoisson
from ...families.poisson import Poisson
from ...families.working import source_family
from ...losses.cells import Cells
from ...manifold.approximation import truncate
from ...manifold.multilinear import Array, Shape
from ...manifold.point import TuckerPoint, constant, orthonormalize
from ...results.model import Model
from ..growth import NewtonStep, grow
from ..holdout import Holdout, choose
from ..loop import Fit, Plan, fit
from ..noise.accounts import CROWD
from ..noise.bulk import densest_half
from ..noise.model import Weighting
from ..noise.residuals import known_scale, least_variance, noise_sample
from ..noise.tail import tail_end
from ..path import significant_ranks
from .lost_slices import with_slices_regained
from .noise import CellEstimate, FirmMixture
from .pilots import on_a_sample
from .stretches import SMALL_RANK, plain_rank

_SHIFTS = np.linspace(0.05, 0.95, 19)  # The quantiles of the residuals that may be their centre.
_MOST_ROUNDS = 6
_SHOULDER = 2.0  # The octave from this score on holds the end of the noise, and few outliers.
_FEWEST = 0.05  # A smaller share of outliers cannot have misled the mixture.


def _sampled(estimate: CellEstimate) -> Cells:
    return estimate.loss.sampled(estimate.point, noise_sample(estimate.loss, small=True))


def _scores(estimate: CellEstimate) -> Array:
    with np.errstate(all="ignore"):
        return estimate.noise.measured(estimate).scores(_sampled(estimate))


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
    # A fit repeats a share of each response, which draws its own scores towards 0.
    centre, width = densest_half(scores / (1 - estimate.freedom.total / loss.count))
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


def _within(deviance: float, family: Family, point: TuckerPoint, block: Block) -> Block:
    return block.only(Cells(block, family, point).deviance() <= deviance)


def _trimmed(estimate: CellEstimate, room: Shape) -> CellEstimate:
    """Refit the nearest half of the cells again and again, as least trimmed squares does."""
    estimate, before = _recentred(_significant(estimate, room)), math.inf
    for _ in range(_MOST_ROUNDS):
        with np.errstate(all="ignore"):
            median = float(np.median(_sampled(estimate).deviance()))
        if not median < 0.9 * before:
            break
        nearest = partial(_within, median, estimate.loss.working, estimate.point)
        half = estimate.on(MappedStore(estimate.loss.store, nearest)).with_noise()
        half = (grow(half, room) or half).annealed()
        estimate, before = estimate.at(half.point), median
    return replace(estimate, noise=replace(estimate.noise, model=None)).with_noise()


def _concentrated(blank: CellEstimate, point: TuckerPoint, cap: Shape) -> CellEstimate:
    """Move a point towards the densest half of its residuals, until their scale stops falling.

    The crowd's level may have taken the place of a true component, so one more has room.
    """
    room = tuple(min(rank + 1, side) for rank, side in zip(cap, blank.loss.shape, strict=True))
    estimate = _trimmed(blank.at(orthonormalize(point)).with_noise(), room)
    for _ in range(_MOST_ROUNDS):
        before = estimate.noise.measured(estimate).variance
        estimate = (grow(estimate, room) or estimate).annealed()
        estimate = _significant(_recentred(estimate).with_noise(), room).annealed()
        if estimate.noise.measured(estimate).variance > 0.9 * before:
            break
    return estimate


def _regrown(rival: CellEstimate, plan: Plan, cap: Shape) -> CellEstimate:
    """Grow a point afresh, with a rival's outliers hidden.

    Some of the crowd may have drawn a spare component of the rival to its side. No descent leads
    back from there. But they are now few, so a new fit does not follow them.
    """
    rule, family, point = rival.objective.terms[1], rival.loss.working, with_slices_regained(rival)

    def sound(block: Block) -> Block:
        return block.only(rule.inliers(Cells(block, family, point)))

    blank = plan.blank.on(MappedStore(rival.loss.store, sound))
    trial = Plan(blank, plan.start, plan.judge, (partial(significant_ranks, cap=cap),))
    regrown = rival.at(fit(trial).estimate.point).annealed()
    # A component that was missing before may have kept a slice from being won back.
    return regrown.at(orthonormalize(with_slices_regained(regrown)))


def _sets_a_crowd_apart(rival: CellEstimate) -> bool:
    squares = _scores(rival) ** 2
    return bool(np.mean(squares > tail_end(squares, _SHOULDER) ** 2) >= _FEWEST)


def _wins(rival: CellEstimate, estimate: CellEstimate, held_out: Block) -> bool:
    """Tell whether a rival keeps most held-out cells, and predicts them not clearly worse."""
    noise = rival.noise.measured(rival)
    with np.errstate(all="ignore"):
        old, new = (rival.loss.sampled(own.point, held_out) for own in (estimate, rival))
        kept = noise.squares(new) <= noise.tail.threshold**2
        scores = [-own.deviance()[kept] for own in (new, old)]
        return bool(kept.mean() > 0.5 and choose(scores) == 0)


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
    noise = FirmMixture(Weighting(heteroscedastic=False, account=CROWD))
    plan = replace(plan, blank=replace(_without_overdispersion(plan.blank), noise=noise))
    blank = (on_a_sample(plan, cap) or plan).blank
    holdout = Holdout(blank, plan.start, plan.judge, plan.division)
    if not holdout.usable:
        return None
    rival = _concentrated(blank.on(holdout.training), truncate(found.trained.point, cap), cap)
    if not _sets_a_crowd_apart(rival):
        return None
    # The crowd may have hidden components from the search for a rank.
    rival = _regrown(rival, plan, rank or tuple(max(own, SMALL_RANK) for own in cap))
    if not _wins(rival, found.trained, holdout.held_out.sample):
        return None
    return plan.under(noise, rival)
