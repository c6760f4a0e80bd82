"""Carry a fit on past its last clear direction, as the spectra of real data need.

The rank doubles under shrinkage for as long as held-out cells gain. Then the
shrinkage is tuned, and the directions that it has left with nothing are dropped.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..geometry.approximation import truncate
from ..geometry.point import TuckerPoint, spread
from ..geometry.ranks import dimension
from ..losses.shrinkage import Shrinkage
from ..solvers.surprise import Influence
from .fitting import Fitting
from .growth import Whitened, best_rank, double, strict_penalty
from .influence import choose_influence, in_doubt
from .validation import CLEARLY, Validation

_SLIGHT = 0.005  # A share of the held-out cost that is not worth a larger rank.
_MISSES = 3
_MIDDLING = 12  # A rank that is still cheap, but whose residuals already look like the last.


def _shrinkage(validation: Validation, point: TuckerPoint) -> Shrinkage:
    """Return the shrinkage that takes the held-out error for the noise.

    That error rises as a fit overfits, where the fit's own residuals would fall.
    """
    fitting = validation.fitting
    fitting.calibrate(point, validation.held)
    curvature, noise = validation.noise(point)
    rounding = curvature * (1e-13 * spread(point)) ** 2 / fitting.loss._store.size
    noise = max(noise, fitting.loss.family.loss_scale or 0.0, rounding)
    return Shrinkage(noise, noise / curvature / 2)


def _current(fitting: Fitting) -> Shrinkage:
    assert fitting.shrinkage is not None
    return fitting.shrinkage


def _plain_rival(
    validation: Validation, shrunk: TuckerPoint, *, likely: bool = False
) -> TuckerPoint | None:
    """Return the plain fit of the directions that stand clear, if it is just as good.

    Where a gap is ``likely``, it need only be not clearly worse.
    """
    here, plain = Whitened.at(validation.fitting, shrunk), validation.fitting.unshrunk()
    clear = here.truncated(here.rank(strict_penalty(len(shrunk.shape))))
    result = validation.compare(clear, shrunk)
    # No plain refit catches up with weak directions that matter, or with a much shrunk core.
    behind = result.score > 2 * CLEARLY and result.gain > 0.05
    spent = validation.fitting.loss._parameters(shrunk) / dimension(clear.shape, clear.rank)
    if likely or not (behind or spent < 0.7):
        clear = plain.refit(clear)
        result = validation.compare(clear, shrunk)
    return None if result.score > (0 if result.gain > 0.02 and not likely else CLEARLY) else clear


def _climb(validation: Validation, point: TuckerPoint, *, sure: bool) -> TuckerPoint:
    """Double the rank until it is too large, or the new directions shrink to nothing.

    Unless ``sure`` that there is no gap, the first gain must be clear. Later dips are
    crossed: factors overfit most at middling ranks, where they are freest.
    """
    fitting, best, misses = validation.fitting, point, 0
    while misses < _MISSES and (grown := double(fitting, point)) is not None:
        # The first run learns its prior from an unshrunk core, so it takes two.
        before, point = point.rank, fitting.refine(fitting.refine(grown))
        point = truncate(point, best_rank(point, 1e-3 * _current(fitting).floor))
        result = validation.compare(best, point)
        if result.score > (0 if sure else CLEARLY) and result.gain > _SLIGHT:
            if max(best.rank) <= _MIDDLING < max(point.rank) and in_doubt(fitting, point):
                point = choose_influence(validation, point)
            best, sure, misses = point, True, 0
            last, fitting.shrinkage = _current(fitting), _shrinkage(validation, point)
            steep = _current(fitting).strength < last.strength / 10  # A sign of a gap after all.
            if steep and (rival := _plain_rival(validation, point, likely=True)) is not None:
                fitting.shrinkage = None
                return rival
        else:
            misses += 1 if sure or result.score > 1 else _MISSES
        if all(new < 1.5 * old for new, old in zip(point.rank, before, strict=True)):
            break
    return best


def _scaled(fitting: Fitting, factor: float) -> Shrinkage:
    return replace(_current(fitting), strength=factor * _current(fitting).strength)


def _tune(validation: Validation, point: TuckerPoint) -> TuckerPoint:
    """Double or halve the strength while held-out cells gain, then interpolate."""
    fitting, rises = validation.fitting, dict[float, float]()
    point = fitting.refine(point)
    for factor in (2.0, 2.0, 2.0, 2.0, 0.5):  # Too little does more harm than too much.
        if factor in rises:  # That neighbour is known to be worse.
            continue
        trial = fitting.varied()
        trial.shrinkage = _scaled(fitting, factor)
        reached = trial.refine(point)
        result = validation.compare(point, reached)
        if result.score > 0 and (factor > 1 or (result.score > 1 and result.gain > 2 * _SLIGHT)):
            fitting.adopt(trial)
            point, rises[1 / factor] = reached, result.gain
        else:
            rises[factor] = max(-result.gain, 0.0)
    if len(rises) == 2 and (total := sum(rises.values())) > 2 * _SLIGHT:
        fitting.shrinkage = _scaled(fitting, 2 ** ((rises[0.5] - rises[2.0]) / total / 2))
    return point


def _trim(validation: Validation, point: TuckerPoint) -> TuckerPoint:
    """Return the smallest truncation that predicts about as well."""
    here = Whitened.at(validation.fitting, point)
    for price in _current(validation.fitting).strength * 0.3 ** np.arange(6):
        smaller = here.truncated(best_rank(here.point, price))
        if validation.compare(smaller, point).gain < _SLIGHT:
            break
    return smaller


def beyond_the_gap(validation: Validation, clear: TuckerPoint) -> TuckerPoint:
    """Return the point that predicts best, and set the fitting's shrinkage if it needs one."""
    fitting = validation.fitting
    fitting.settle(clear)
    fitting.objective.adapt(clear)
    shrinkage = _shrinkage(validation, clear)
    if shrinkage.floor * fitting.loss._store.size <= (1e-5 * spread(clear)) ** 2:
        return clear  # The fit is exact.
    fitting.shrinkage = shrinkage
    first = fitting.refine(fitting.refine(clear))
    sure = fitting.influence is not Influence.CUT or max(clear.rank) > 5
    point = _climb(validation, first, sure=sure)
    if point is first and not sure:
        fitting.shrinkage, point = None, clear
    if fitting.shrinkage is None:
        return point
    point = _trim(validation, _tune(validation, point))
    point = choose_influence(validation, point) if in_doubt(fitting, point) else point
    if (rival := _plain_rival(validation, point)) is not None:
        fitting.shrinkage, point = None, rival
    return point
