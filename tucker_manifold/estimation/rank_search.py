"""Choose a rank for each mode by one warm-started climb.

1. Add directions while they stand clear of the noise and held-out cells agree.
   Where the spectrum has a gap, this finds the rank.
2. Real spectra have none. So go on into weaker directions, with a penalty that
   shrinks them, for as long as held-out cells are predicted better: see ``gapless``.
3. If that gained nothing, drop the penalty, and any direction not worth its price.
"""

from __future__ import annotations

from collections.abc import Iterator

from ..geometry.multilinear import Shape
from ..geometry.point import TuckerPoint, distance, spread
from ..geometry.ranks import dimension, feasible_rank
from ..solvers.surprise import Influence
from .fitting import Fitting
from .gapless import beyond_the_gap
from .growth import Whitened, grow, strict_penalty
from .influence import choose_influence, in_doubt
from .starts import first_directions, least_squares_start
from .validation import CLEARLY, Validation

_LARGEST_CORE = 250_000
_LARGEST_SPARSE_CORE = 5000
_ROUNDS = 3  # Shrinkage can find clear directions that the first climb missed.
_LARGEST_SHARE = 0.6  # Parameters for each observed cell.


def _next(fitting: Fitting, point: TuckerPoint) -> TuckerPoint | None:
    """Grow a point, unless the result would be too large for the data or for time."""
    grown = grow(fitting, point, strict_penalty(len(point.shape)), point.shape)
    if grown is None or grown.core.size > _LARGEST_CORE:
        return None
    most = _LARGEST_SHARE * fitting.loss._store.summary.count
    return grown if dimension(grown.shape, grown.rank) <= most else None


def _climb_clear(validation: Validation, point: TuckerPoint, *, shrink: bool) -> TuckerPoint:
    """Add clear directions. With ``shrink``, leave off at the first sign of no gap."""
    fitting, rising, tried = validation.fitting, True, set[Shape]()
    while rising:
        grown, rising = _next(fitting, point), False
        if grown is not None and grown.rank not in tried:
            tried.add(grown.rank)
            grown = fitting.refit(grown)
            rising = validation.compare(point, grown).score > (-1 if max(grown.rank) <= 4 else 1)
            point = grown if rising else point
        due = validation.usable and (not rising or max(point.rank) > 4)
        if due and fitting.influence is Influence.CUT and in_doubt(fitting, point):
            point = choose_influence(validation, point)
            if fitting.influence is not Influence.CUT:
                rising = not shrink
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
    rounding = (1e-6 * spread(here.point)) ** 2
    for rank in _lower_ranks(here, penalty):
        price = penalty * here.noise * (size - dimension(point.shape, rank)) / 2
        price = max(price, rounding)
        smaller, trial = here.truncated(rank), fitting.varied()
        needed = fitting.objective.evaluate(smaller).cost - here.cost > 10 * price
        if needed and distance(smaller, point) > 0.2 * spread(point):
            continue
        smaller = trial.refit(smaller)
        rise = trial.objective.evaluate(smaller).cost - trial.objective.evaluate(point).cost
        result = validation.compare(smaller, point, trial.objective.prune)
        exact = max(abs(rise), result.first) < rounding and validation.usable
        if exact or result.score < (CLEARLY if rise < price else -1):
            fitting.adopt(trial)
            return _descend(validation, smaller)
    return point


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


def search_rank(whole: Fitting, *, shrink: bool) -> tuple[Fitting, TuckerPoint]:
    """Return the fitting of all cells to finish with, and a point of the chosen rank.

    Without ``shrink``, the search ends at the last clear direction.
    """
    store = whole.loss._store
    if whole.least_squares and store.support is not store and store.size > 2**22:
        return whole, _search_sparse(whole)
    validation = Validation(whole)
    first = first_directions(validation.fitting, whole.loss.shape, leap=False)
    fitting, point = validation.fitting, validation.fitting.refit(first)
    for _ in range(_ROUNDS):
        point = clear = _climb_clear(validation, point, shrink=shrink)
        if shrink and validation.usable:
            point = beyond_the_gap(validation, clear)
        if fitting.shrinkage is not None:
            return fitting.varied(store=store), point
        if point.core.size <= clear.core.size:
            break
    point = _descend(validation, point)
    return fitting.varied(store=store), point
