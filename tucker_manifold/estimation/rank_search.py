"""Choose a rank for each mode by one warm-started climb.

1. Add directions while they stand clear of the noise and held-out cells agree.
   Where the spectrum has a gap, this finds the rank.
2. Real spectra have none. So go on into weaker directions, with a penalty that
   shrinks them, for as long as held-out cells are predicted better: see ``shrinkage_path``.
3. If that gained nothing, drop the penalty, and any direction not worth its price.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from ..geometry.multilinear import Shape
from ..geometry.point import distance, spread
from ..geometry.ranks import feasible_rank
from ..losses.cells import Cells
from ..pruning.calibration import at_rest
from ..pruning.sparse import SparseComponent
from ..pruning.surprise import Influence
from ..storage.blocks import Block
from ..storage.mapped import MappedStore
from .copies import Copies
from .estimate import Estimate
from .final import weighted
from .growth import Whitened, grow, strict_penalty
from .influence import choose_influence, influence_is_open
from .orthogonal_iteration import least_squares_start
from .overdispersion import as_poisson
from .pilot import from_sample
from .shrinkage_path import beyond_the_gap
from .starts import first_directions
from .validation import PATIENCE, Validation

_LARGEST_CORE = 250_000
_LARGEST_SPARSE_CORE = 5000
# Beyond this rank a clear direction must be worthwhile to held-out cells, and not just harmless.
# On real data, pruning lets the noise fall with every direction, so that ever more look clear.
_SMALL_RANK = 4


def _next(estimate: Estimate, *, likely: bool = True) -> Estimate | None:
    """Grow an estimate, unless the result would be too large for the data or for time."""
    shape = estimate.loss.shape
    grown = grow(estimate, strict_penalty(len(shape)), shape, likely=likely)
    large = grown and (grown.overgrown or grown.point.core.size > _LARGEST_CORE)
    return None if large else grown


def _grown(validation: Validation, best: Estimate, tried: set[Shape]) -> Estimate | None:
    """Return the next estimate of an untried rank that held-out cells accept, if there is one.

    A direction that serves a few large series can harm all others until the next is added too.
    """
    last = best
    for _ in range(PATIENCE):
        if (grown := _next(last)) is None or grown.rank in tried:
            break
        tried.add(grown.rank)
        last = grown.refitted()
        result = validation.compare(last, best.point, last.point)
        if result.worthwhile or not (result.harmful or max(last.rank) > _SMALL_RANK):
            return last
    return None


def _climb_clear(validation: Validation, best: Estimate, *, shrink: bool) -> Estimate:
    """Add clear directions. With ``shrink``, leave off at the first sign of no gap."""
    rising, tried = True, set[Shape]()
    while rising:
        grown = _grown(validation, best, tried)
        rising, best = grown is not None, grown or best
        due = validation.usable and (not rising or max(best.rank) > _SMALL_RANK)
        if due and best.influence is Influence.CUT and influence_is_open(best):
            best = choose_influence(validation, best)
            if best.influence is not Influence.CUT:
                rising = not shrink
    return best


def _lower_ranks(here: Whitened, penalty: float) -> Iterator[Shape]:
    rank = here.point.rank
    trials = [here.rank(penalty), [r - 1 for r in rank]]
    trials += [[r - (j == k) for j, r in enumerate(rank)] for k in range(len(rank))]
    lower = dict.fromkeys(feasible_rank(here.point.shape, trial) for trial in trials)
    return (trial for trial in lower if trial != rank)


def _descend(validation: Validation, estimate: Estimate) -> Estimate:
    """Drop the directions that are not worth their price, unless held-out cells are harmed."""
    here, point = Whitened.at(estimate), estimate.point
    estimate, penalty = here.estimate, strict_penalty(len(point.shape))
    rounding = (1e-6 * spread(here.point)) ** 2
    for rank in _lower_ranks(here, penalty):
        trial = estimate.at(here.truncated(rank))
        price = max(penalty * here.noise * (estimate.parameters - trial.parameters) / 2, rounding)
        needed = estimate.cost(trial.point) - here.cost > 10 * price
        if needed and distance(trial.point, point) > 0.2 * spread(point):
            continue
        trial = trial.refitted() if needed else trial.refined()  # Annealing can spoil an exact fit.
        rise = trial.cost(trial.point) - trial.cost(point)
        result = validation.compare(trial, point, trial.point)
        exact = max(abs(rise), result.second) < rounding and validation.usable
        if exact or (rise < price and not result.harmful):
            return _descend(validation, trial)
    return estimate


def _search_sparse(estimate: Estimate) -> Estimate:
    """Choose by the price of each direction alone, since held-out zeros cannot be skipped."""
    shape, width = estimate.loss.shape, 4
    while True:
        wide = least_squares_start(estimate, feasible_rank(shape, [width] * len(shape)))
        here = Whitened.at(wide.refined())
        rank = here.rank(strict_penalty(len(shape)))
        if max(rank) < width or (2 * width) ** len(shape) > _LARGEST_SPARSE_CORE:
            return here.estimate.at(here.truncated(rank))
        width *= 2


def search_rank(blank: Estimate, *, shrink: bool) -> Estimate:
    """Return an estimate of the chosen rank, to be finished on all cells.

    Without ``shrink``, the search ends at the last clear direction.
    """
    store = blank.loss.store
    if blank.least_squares and store.support is not store and store.size > 2**22:
        return _search_sparse(blank)
    copies = Copies(store)
    cells, usual = copies.hidden(), feasible_rank(store.shape, [_SMALL_RANK] * len(store.shape))
    found = from_sample(blank.on(cells), usual, partial(_search, shrink=False))
    # All cells may show directions that a sample could not.
    if found is None or found.influence is not Influence.CUT or _next(found, likely=False):
        found = _search(blank, Validation(cells, blank.settings.seed), found, shrink=shrink)
    else:
        found = weighted(found)
    return found.on(store).at(copies.filled(found.point))


def _search(
    blank: Estimate, validation: Validation, pilot: Estimate | None = None, *, shrink: bool
) -> Estimate:
    if pilot is None:
        best = first_directions(blank.on(validation.kept), blank.loss.shape, leap=False).refitted()
    else:
        best = pilot.on(validation.kept).refined()
    best = _climb_clear(validation, best, shrink=shrink)
    if plain := as_poisson(blank, best):
        best = _climb_clear(validation, plain.refitted(), shrink=shrink)
    if shrink and validation.usable:
        clear, best = best, beyond_the_gap(validation, best)
        if best.shrinkage:
            return best
        if best is not clear:  # Shrinkage can show directions that the climb missed.
            best = _climb_clear(validation, best, shrink=False)
    best = _descend(validation, weighted(best))
    # A fit that repeats a tenth of its own noise is better judged by the held-out tenth.
    if validation.usable and best.parameters > validation.held.summary.count:
        return replace(best, held_out=(validation.held.sample, best.point))
    return best


def search_without_active(
    blank: Estimate, found: Estimate, sparse: SparseComponent, *, shrink: bool
) -> Estimate:
    """Search again, hiding the cells that a rule names at ``found``, which may have learnt them."""
    store, family = found.loss.store, found.loss.working
    rule, point = at_rest(sparse.rule(found.loss, found.rule), found.loss, found.point), found.point

    def hidden(block: Block) -> Block:
        return block.only(rule.inliers(Cells(block, family, point)))

    rest = MappedStore(store, hidden)
    if rest.summary.count in (0, store.summary.count):
        return found
    return search_rank(blank.on(rest), shrink=shrink).on(store)
