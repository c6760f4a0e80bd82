"""Carry a fit on past its last clear direction, as the spectra of real data need.

The rank doubles under shrinkage for as long as held-out cells gain. Then the
shrinkage is tuned, and the directions that it has left with nothing are dropped.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..geometry.approximation import truncate
from ..geometry.point import spread
from ..losses.shrinkage import Shrinkage
from ..pruning.surprise import Influence
from .estimate import Estimate
from .growth import Whitened, best_rank, double, strict_penalty
from .influence import choose_influence, influence_is_open
from .validation import CLEARLY, SLIGHT, Validation

_PATIENCE = (
    3  # Doublings with no gain. Factors overfit most at middling ranks, so dips are crossed.
)
_MIDDLING = 12  # A rank that is still cheap, but whose residuals already look like the last.
_IDLE = 1e-3  # Of the noise: a direction with less energy a parameter has been shrunk away.
_TUNING_STEPS = 8
_TAME_RANK = 3
_EXACT = 1e-5  # A held-out error of this share of the signal is rounding.
_HOPELESS = 0.05  # A refit does not win back this share of the held-out cost.


def _shrunk(validation: Validation, estimate: Estimate) -> Estimate:
    """Return the estimate under the shrinkage that takes the held-out error for the noise.

    That error rises as a fit overfits, where the fit's own residuals would fall.
    """
    estimate = estimate.calibrated(validation.held)
    curvature, noise = validation.noise(estimate)
    rounding = curvature * (1e-13 * spread(estimate.point)) ** 2 / estimate.loss.store.size
    noise = max(noise, estimate.loss.working.loss_scale or 0.0, rounding)
    return estimate.shrunk(Shrinkage(noise, noise / curvature / 2))


def _current(estimate: Estimate) -> Shrinkage:
    assert estimate.shrinkage is not None
    return estimate.shrinkage


def _climb(validation: Validation, first: Estimate, patience: int) -> Estimate:
    """Double the rank while held-out cells gain, and the new directions do not shrink away."""
    best, last, misses = first, first, 0
    while misses < patience and (grown := double(last)) is not None:
        # The first run learns its prior from an unshrunk core, so it takes two.
        before, last = last.rank, last.at(grown).refined().refined()
        last = last.at(truncate(last.point, best_rank(last.point, _IDLE * _current(last).floor)))
        result = validation.compare(last, best.point, last.point)
        if result.worthwhile or (result.score > 0 and best is not first):
            passing = max(best.rank) <= _MIDDLING < max(last.rank)
            if passing and last.influence is Influence.CUT and influence_is_open(last):
                last = choose_influence(validation, last)
            best = last = _shrunk(validation, last)
            misses, patience = 0, _PATIENCE
        else:
            misses += 1
        if all(new < 1.5 * old for new, old in zip(last.rank, before, strict=True)):
            break
    return best


def _tune(validation: Validation, estimate: Estimate) -> Estimate:
    """Strengthen the shrinkage while held-out cells gain at all, or weaken it while that pays."""
    best = first = estimate.refined()
    for factor in (2.0, 0.5):
        for _ in range(_TUNING_STEPS):
            shrinkage = replace(_current(best), strength=factor * _current(best).strength)
            trial = best.shrunk(shrinkage).refined()
            result = validation.compare(best, best.point, trial.point)
            if factor < 1 and result.worthwhile:  # The further steps alone may have gained that.
                best = best.refined()
                result = validation.compare(best, best.point, trial.point)
            if not (result.score > 0 if factor > 1 else result.worthwhile):
                break
            best = trial
        if best is not first:
            break
    return best


def _trim(validation: Validation, estimate: Estimate) -> Estimate:
    """Return the smallest truncation that predicts about as well."""
    here = Whitened.at(estimate)
    for price in _current(estimate).strength * 0.3 ** np.arange(1, 6):
        smaller = here.truncated(best_rank(here.point, price))
        if validation.compare(here.estimate, smaller, estimate.point).gain < SLIGHT:
            break
    return here.estimate.at(smaller)


def _weighed(validation: Validation, estimate: Estimate) -> Estimate:
    """Drop the cells' weights if that pays on held-out cells."""
    if not (estimate.rule.surprise and estimate.rule.surprise.levels):
        return estimate
    even = replace(estimate, power=0.0).refined()
    return even if validation.compare(estimate, estimate.point, even.point).worthwhile else estimate


def _or_plain(validation: Validation, shrunk: Estimate) -> Estimate:
    """Return the plain fit of the directions that stand clear, unless the shrinkage pays."""
    here = Whitened.at(shrunk)
    rank = here.rank(strict_penalty(len(shrunk.rank)))
    plain = here.estimate.shrunk(None).at(here.truncated(rank))
    result = validation.compare(here.estimate, plain.point, shrunk.point)
    if result.gain < _HOPELESS or result.score < 2 * CLEARLY:
        plain = plain.refitted()
        result = validation.compare(here.estimate, plain.point, shrunk.point)
    return shrunk if result.worthwhile else plain


def beyond_the_gap(validation: Validation, clear: Estimate) -> Estimate:
    """Return the estimate that predicts best, under shrinkage if that pays."""
    first = _shrunk(validation, clear.surveyed())
    if _current(first).floor * clear.loss.store.size <= (_EXACT * spread(clear.point)) ** 2:
        return clear
    store, heavy = clear.loss.store, clear.influence is not Influence.CUT
    if heavy and 2 * store.summary.count < store.size:
        # Where most cells are missing, unshrunk runs on misfit wander, and no prior leads back
        # quickly. With every cell pulling there is no lock-out to fear, so the path starts lower.
        first = first.at(truncate(first.point, [min(r, _TAME_RANK) for r in first.rank]))
    first = first.refined().refined()
    best = _climb(validation, first, _PATIENCE if heavy else 1)
    if best is first and not validation.compare(first, clear.point, first.point).worthwhile:
        return clear
    best = _weighed(validation, _trim(validation, _tune(validation, best)))
    best = choose_influence(validation, best) if influence_is_open(best) else best
    return _or_plain(validation, best)
