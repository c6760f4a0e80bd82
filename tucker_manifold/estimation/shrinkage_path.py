"""Carry a fit on past its last clear direction, as the spectra of real data need.

The shrinkage starts strong and is halved, with room for three times the rank at each step,
for as long as held-out cells gain. Then the directions that it has left idle are dropped.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..geometry.point import spread
from ..losses.shrinkage import Shrinkage
from ..pruning.surprise import Influence
from .estimate import Estimate
from .growth import Whitened, best_rank, strict_penalty, wider
from .influence import choose_influence, influence_is_open
from .validation import CLEARLY, PATIENCE, SLIGHT, Validation

_STRONGEST = 4.0  # The first shrinkage, over the noise that held-out cells show.
_EXACT = 1e-5  # A held-out error of this share of the signal is rounding.


def _first(validation: Validation, clear: Estimate) -> Estimate | None:
    """Return the estimate under the first shrinkage, or None if it predicts exactly."""
    estimate = clear.surveyed().calibrated(validation.held)
    curvature, noise = validation.noise(estimate)
    noise = max(noise, estimate.loss.working.loss_scale or 0.0)
    floor = noise / curvature / 2
    if floor * clear.loss.store.size <= (_EXACT * spread(clear.point)) ** 2:
        return None
    shrunk = estimate.shrunk(Shrinkage(_STRONGEST * noise, floor))
    return replace(shrunk, freedom=clear.parameters)


def _shrinkage(estimate: Estimate) -> Shrinkage:
    assert estimate.shrinkage is not None
    return estimate.shrinkage


def _steps(validation: Validation, first: Estimate) -> Iterator[Estimate]:
    """Yield fits under ever weaker shrinkage, each with its prior learnt anew."""
    last = first
    while True:
        last = last.at(wider(last, last.live_rank)).refined()
        if last.influence is Influence.CUT and influence_is_open(last):
            last = replace(last, influence=Influence.CAP).refined()  # The tail may be misfit.
        yield last
        weaker = last.calibrated(validation.held).shrunk(_shrinkage(last).scaled(0.5))
        last = replace(weaker, prior=last.prior)


def _best(validation: Validation, first: Estimate) -> Estimate:
    """Return the step that held-out cells like best, at the best strength near its own.

    If they still gain when no cells are left to spare, the residuals were never noise. Levels
    that follow such texture give least weight where there is most to learn, so the steps are
    taken again with equal weights.
    """
    steps = _steps(validation, first)
    best, before, misses = next(steps), 0.0, list[float]()
    for trial in steps:
        result = validation.compare(trial, best.point, trial.point)
        # A fit that repeats its own cells may predict others well, but says nothing of outliers.
        if result.worthwhile and not trial.overgrown:
            best, before, misses = trial, 0.0 if misses else result.gain, []
            continue
        misses.append(result.gain)
        # Under more shrinkage than the noise calls for, one poor step is no sign of overfitting.
        rule = trial.rule.surprise
        worse = result.harmful and (not rule or _shrinkage(trial).strength < rule.variance)
        if worse or len(misses) == PATIENCE or trial.overgrown:
            break
    # The least of the parabola through three costs, in halvings from the best.
    after = misses[0]
    halvings = min((before + after) / (before - after) / 2, 0.5) if before > max(after, 0) else 0
    best = replace(best, shrinkage=_shrinkage(best).scaled(0.5**halvings))
    if result.worthwhile and best.power and (rule := best.rule.surprise) and rule.levels:
        even = _best(validation, first.shrunk(replace(_shrinkage(first), weighted=False)))
        return even if validation.compare(best, best.point, even.point).worthwhile else best
    return best


def _trim(validation: Validation, estimate: Estimate) -> Estimate:
    """Return the smallest truncation that predicts as well."""
    here = Whitened.at(estimate)
    for price in _shrinkage(estimate).strength * 0.3 ** np.arange(1, 7):
        smaller = here.truncated(best_rank(here.point, price))
        if validation.compare(here.estimate, smaller, estimate.point).gain < SLIGHT / 5:
            break
    return here.estimate.at(smaller)


def _or_plain(validation: Validation, shrunk: Estimate, *, narrow: bool) -> Estimate:
    """Return the plain fit of the directions that stand clear, unless the shrinkage pays."""
    here = Whitened.at(shrunk)
    rank = here.rank(strict_penalty(len(shrunk.rank)))
    plain = here.estimate.shrunk(None).at(here.truncated(rank))
    if plain.overgrown:
        return shrunk
    if narrow:
        return plain.refitted()
    if validation.compare(here.estimate, shrunk.point, plain.point).far_worse:
        return shrunk  # No refit would win that back.
    plain = plain.refitted()
    return shrunk if validation.compare(here.estimate, shrunk.point, plain.point).harmful else plain


def beyond_the_gap(validation: Validation, clear: Estimate) -> Estimate:
    """Return the estimate that predicts best, under shrinkage if that pays."""
    if (first := _first(validation, clear)) is None:
        return clear
    best = _best(validation, first)
    result = validation.compare(best, clear.point, best.point)
    if not result.worthwhile:
        return clear
    best = _trim(validation, best)
    best = choose_influence(validation, best) if influence_is_open(best) else best
    # The best of many steps had many chances. A narrow win only shows where to look for directions.
    best = _or_plain(validation, best, narrow=result.score < CLEARLY)
    return replace(best, held_out=(validation.held.sample, best.point)) if best.shrinkage else best
