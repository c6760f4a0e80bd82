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
from .validation import CLEARLY, Validation

_SLIGHT = 0.005  # A share of the held-out cost that is not worth a larger rank.
_MISSES = 3
_MIDDLING = 12  # A rank that is still cheap, but whose residuals already look like the last.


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


def _plain_rival(
    validation: Validation, shrunk: Estimate, *, likely: bool = False
) -> Estimate | None:
    """Return the plain fit of the directions that stand clear, if it is just as good.

    Where a gap is ``likely``, it need only be not clearly worse.
    """
    here = Whitened.at(shrunk)
    shrunk, rank = here.estimate, here.rank(strict_penalty(len(shrunk.rank)))
    clear = shrunk.shrunk(None).at(here.truncated(rank))
    result = validation.compare(shrunk, clear.point, shrunk.point)
    # No plain refit catches up with weak directions that matter, or with a much shrunk core.
    behind = result.score > 2 * CLEARLY and result.gain > 0.05
    if likely or not (behind or shrunk.parameters < 0.7 * clear.parameters):
        clear = clear.refitted()
        result = validation.compare(shrunk, clear.point, shrunk.point)
    return None if result.score > (0 if result.gain > 0.02 and not likely else CLEARLY) else clear


def _climb(validation: Validation, first: Estimate, *, sure: bool) -> Estimate:
    """Double the rank until it is too large, or the new directions shrink to nothing.

    Unless ``sure`` that there is no gap, the first gain must be clear. Later dips are
    crossed: factors overfit most at middling ranks, where they are freest.
    """
    best, last, misses = first, first, 0
    while misses < _MISSES and (grown := double(last)) is not None:
        # The first run learns its prior from an unshrunk core, so it takes two.
        before, last = last.rank, last.at(grown).refined().refined()
        last = last.at(truncate(last.point, best_rank(last.point, 1e-3 * _current(last).floor)))
        result = validation.compare(last, best.point, last.point)
        if result.score > (0 if sure else CLEARLY) and result.gain > _SLIGHT:
            if max(best.rank) <= _MIDDLING < max(last.rank) and influence_is_open(last):
                last = choose_influence(validation, last)
            best, sure, misses = _shrunk(validation, last), True, 0
            steep = _current(best).strength < _current(last).strength / 10  # A gap after all?
            if steep and (rival := _plain_rival(validation, best, likely=True)) is not None:
                return rival
            last = best
        else:
            misses += 1 if sure or result.score > 1 else _MISSES
        if all(new < 1.5 * old for new, old in zip(last.rank, before, strict=True)):
            break
    return best


def _scaled(estimate: Estimate, factor: float) -> Estimate:
    shrinkage = _current(estimate)
    return estimate.shrunk(replace(shrinkage, strength=factor * shrinkage.strength))


def _tune(validation: Validation, estimate: Estimate) -> Estimate:
    """Double or halve the strength while held-out cells gain, then interpolate."""
    best, rises = estimate.refined(), dict[float, float]()
    for factor in (2.0, 2.0, 2.0, 2.0, 0.5):  # Too little does more harm than too much.
        if factor in rises:  # That neighbour is known to be worse.
            continue
        trial = _scaled(best, factor).refined()
        result = validation.compare(best, best.point, trial.point)
        if result.score > 0 and (factor > 1 or (result.score > 1 and result.gain > 2 * _SLIGHT)):
            best, rises[1 / factor] = trial, result.gain
        else:
            rises[factor] = max(-result.gain, 0.0)
    if len(rises) == 2 and (total := sum(rises.values())) > 2 * _SLIGHT:
        return _scaled(best, 2 ** ((rises[0.5] - rises[2.0]) / total / 2))
    return best


def _trim(validation: Validation, estimate: Estimate) -> Estimate:
    """Return the smallest truncation that predicts about as well."""
    here = Whitened.at(estimate)
    for price in _current(estimate).strength * 0.3 ** np.arange(6):
        smaller = here.truncated(best_rank(here.point, price))
        if validation.compare(here.estimate, smaller, estimate.point).gain < _SLIGHT:
            break
    return here.estimate.at(smaller)


def beyond_the_gap(validation: Validation, clear: Estimate) -> Estimate:
    """Return the estimate that predicts best, under shrinkage if it needs any."""
    first = _shrunk(validation, clear.surveyed())
    if _current(first).floor * clear.loss.store.size <= (1e-5 * spread(clear.point)) ** 2:
        return clear  # The fit is exact.
    first = first.refined().refined()
    sure = clear.influence is not Influence.CUT or max(clear.rank) > 5
    best = _climb(validation, first, sure=sure)
    if best is first and not sure:
        return clear
    if best.shrinkage is None:
        return best
    best = _trim(validation, _tune(validation, best))
    best = choose_influence(validation, best) if influence_is_open(best) else best
    return _plain_rival(validation, best) or best
