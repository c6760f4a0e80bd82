"""Choose a rank for each mode by one warm-started climb.

1. Add directions while they stand clear of the noise and held-out cells agree.
   Where the spectrum has a gap, this finds the rank.
2. Real spectra have none. So go on into weaker directions, with a penalty that
   shrinks them, for as long as held-out cells are predicted better.
3. If that gained nothing, drop the penalty, and any direction not worth its price.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..geometry.multilinear import Shape
from ..geometry.point import TuckerPoint, distance, spread
from ..geometry.ranks import dimension, feasible_rank
from ..losses.shrinkage import Shrinkage
from ..solvers.surprise import Influence
from .fitting import Fitting
from .growth import Whitened, grow, strict_penalty
from .starts import first_directions, least_squares_start
from .validation import Validation, choose_influence, has_ragged_tail

_LARGEST_CORE = 250_000
_LARGEST_SPARSE_CORE = 5000
_LARGEST_SHARE = 0.6  # Parameters for each observed cell.
_CLEARLY = 2.5  # Standard errors.


def _next(fitting: Fitting, point: TuckerPoint, *, eager: bool) -> TuckerPoint | None:
    """Grow a point, unless the result would be too large for the data or for time."""
    penalty = 1.0 if eager else strict_penalty(len(point.shape))
    grown = grow(fitting, point, penalty, point.shape, eager=eager)
    if grown is None or grown.core.size > _LARGEST_CORE:
        return None
    most = _LARGEST_SHARE * fitting.loss._store.summary.count
    return grown if dimension(grown.shape, grown.rank) <= most else None


def _climb_clear(validation: Validation, point: TuckerPoint) -> TuckerPoint:
    fitting, rising, tried = validation.fitting, True, set[Shape]()
    while rising:
        grown, rising = _next(fitting, point, eager=False), False
        if grown is not None and grown.rank not in tried:
            tried.add(grown.rank)
            grown = fitting.refit(grown)
            rising = validation.compare(point, grown).score > (-1 if max(grown.rank) <= 4 else 1)
            point = grown if rising else point
        if (
            validation.usable
            and (not rising or max(point.rank) > 4)
            and has_ragged_tail(fitting, point)
        ):
            point = choose_influence(validation, point)
            rising = rising or fitting.influence is Influence.CAP
    return point


def _climb_shrunk(validation: Validation, point: TuckerPoint, *, patient: bool) -> TuckerPoint:
    """Climb while held-out cells gain. A ``patient`` climb also crosses dips."""
    fitting, best, misses = validation.fitting, point, 0
    while misses < 3 and (grown := _next(fitting, point, eager=True)) is not None:
        point = fitting.refine(grown)
        result = validation.compare(best, point)
        if result.score > (0 if patient else _CLEARLY) and result.second < 0.998 * result.first:
            best, misses, patient = point, 0, True
        elif patient and result.score > -_CLEARLY:
            misses += 1
        elif not patient and result.score > 1:
            misses += 2
        else:
            break
    return best


def _tune_shrinkage(validation: Validation, point: TuckerPoint) -> TuckerPoint:
    fitting = validation.fitting
    for factor in (2.0, 0.5):
        first = point
        for _ in range(3):
            kept = fitting.shrinkage
            assert kept is not None
            fitting.shrinkage = replace(kept, strength=factor * kept.strength)
            trial = fitting.refine(point)
            if validation.compare(point, trial).score <= (0 if factor > 1 else 1):
                fitting.shrinkage = kept
                break
            point = trial
        if point is not first:
            break
    return point


def _lower_ranks(here: Whitened, penalty: float) -> Iterator[Shape]:
    rank = here.point.rank
    trials = [here.rank(penalty), [r - 1 for r in rank]]
    trials += [[r - (j == k) for j, r in enumerate(rank)] for k in range(len(rank))]
    lower = dict.fromkeys(feasible_rank(here.point.shape, trial) for trial in trials)
    return (trial for trial in lower if trial != rank)


def _descend(validation: Validation, point: TuckerPoint) -> TuckerPoint:
    fitting, penalty = validation.fitting, strict_penalty(len(point.shape))
    here, size = Whitened.at(fitting, point), dimension(point.shape, point.rank)
    for rank in _lower_ranks(here, penalty):
        price = penalty * here.noise * (size - dimension(point.shape, rank)) / 2
        price = max(price, (1e-7 * spread(here.point)) ** 2)
        smaller, trial = here.truncated(rank), fitting.varied()
        needed = fitting.objective.evaluate(smaller).cost - here.cost > 10 * price
        if needed and distance(smaller, point) > 0.2 * spread(point):
            continue
        smaller = trial.refit(smaller)
        rise = trial.objective.evaluate(smaller).cost - trial.objective.evaluate(point).cost
        judge = trial.objective.prune
        if validation.compare(smaller, point, judge).score < (_CLEARLY if rise < price else -1):
            validation.fitting = trial
            return _descend(validation, smaller)
    return point


def _beyond_the_gap(validation: Validation, clear: TuckerPoint) -> TuckerPoint | None:
    """Return the best point under shrinkage, or None where that shows no promise."""
    fitting = validation.fitting
    here = Whitened.at(fitting, clear)
    noise = max(here.noise, fitting.loss.family.loss_scale or 0.0)
    floor = noise / math.prod(float(np.mean(root**2)) for root in here.roots)
    exact = floor * fitting.loss._store.size <= (1e-5 * spread(clear)) ** 2
    if exact or not validation.usable:
        return None
    fitting.shrinkage = Shrinkage(noise, floor / 2)
    shrunk = fitting.refine(clear)
    gapless = fitting.influence is Influence.CAP or max(clear.rank) > 5
    first = point = _climb_shrunk(validation, shrunk, patient=gapless)
    if point is shrunk and not gapless:
        return None
    if has_ragged_tail(fitting, point):
        point = choose_influence(validation, point)
    point = _tune_shrinkage(validation, point)
    return point if point is first else _climb_shrunk(validation, point, patient=True)


def _search_sparse(fitting: Fitting) -> TuckerPoint:
    """Choose by the price of each direction alone, since held-out zeros cannot be skipped."""
    shape, width = fitting.loss.shape, 4
    while True:
        wide = fitting.refine(
            least_squares_start(fitting, feasible_rank(shape, [width] * len(shape)))
        )
        here = Whitened.at(fitting, wide)
        rank = here.rank(strict_penalty(len(shape)))
        if max(rank) < width or (2 * width) ** len(shape) > _LARGEST_SPARSE_CORE:
            return here.truncated(rank)
        width *= 2


def search_rank(whole: Fitting) -> tuple[Fitting, TuckerPoint]:
    """Return the fitting of all cells to finish with, and a point of the chosen rank."""
    store = whole.loss._store
    if whole.least_squares and store.support is not store and store.size > 2**22:
        return whole, _search_sparse(whole)
    validation = Validation(whole)
    first = first_directions(validation.fitting, whole.loss.shape, leap=False)
    clear = _climb_clear(validation, validation.fitting.refit(first))
    shrunk = _beyond_the_gap(validation, clear)
    if shrunk is not None:
        # The plain fit of the directions that still stand clear may be just as good.
        here, plain = Whitened.at(validation.fitting, shrunk), validation.fitting.varied()
        plain.shrinkage = None
        clear = plain.refit(here.truncated(here.rank(strict_penalty(len(clear.shape)))))
        result = validation.compare(clear, shrunk)
        if result.score > _CLEARLY or (result.score > 0 and result.second < 0.98 * result.first):
            return validation.fitting.varied(store=store), shrunk
    validation.fitting.shrinkage = None
    point = _descend(validation, clear)
    return validation.fitting.varied(store=store), point
