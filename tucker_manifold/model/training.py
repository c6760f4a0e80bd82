"""A first estimate of the final rank, made without some cells so that they can judge it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from ..engine.stores.blocks import Block
from ..engine.stores.mapped import MappedStore
from ..engine.stores.store import Store
from ..losses.cells import Cells
from ..manifold.multilinear import Shape
from ..manifold.point import TuckerPoint
from ..manifold.ranks import feasible_rank
from ..results.validation import Validation
from ..solvers.descent import PrunedGradientDescent
from ..solvers.stages import Pruning
from .copies import Copies
from .estimate import Estimate
from .final import under_row_prior, with_weights
from .growth import higher_rank
from .holdout import Holdout
from .orthogonal_iteration import least_squares_rank, least_squares_start
from .path import SMALL_RANK, search
from .pilot import on_all_cells, pilot_sample
from .starts import robust_start, significant_start
from .validation import validate

SHARE_TO_CHOOSE = 0.1
_SHARE_TO_CHECK = 0.05  # A given rank needs fewer held-out cells, and may have none to spare.
_ENOUGH_TO_CHECK = 100
_MOST_ZEROS = 2**22  # The cells of a sparse array from which they are too many to visit.
_PLENTY = 20  # Cells a parameter, from which a fit from a given start cannot overfit.


@dataclass(frozen=True)
class Trained:
    """An estimate to be finished on all cells, and what held-out cells said of it.

    Attributes
    ----------
    held_out : tuple or None
        Those cells and the point that did not see them, if it has so many parameters that its own
        cells say too little of its errors.
    """

    estimate: Estimate
    validation: Validation | None = None
    held_out: tuple[Block, TuckerPoint] | None = None


def _to_check(store: Store) -> Holdout:
    """Hold out cells to check a given rank: a twentieth, but of a small table up to a tenth."""
    share = min(SHARE_TO_CHOOSE, _ENOUGH_TO_CHECK / store.summary.count)
    return Holdout(store, max(share, _SHARE_TO_CHECK), 0)


def _judged(estimate: Estimate, holdout: Holdout) -> Trained:
    """Validate an estimate. Before it is said to fail, the prior on rows is given its chance."""
    if estimate.weighting.misfit or not estimate.weighting.heteroscedastic:
        estimate = with_weights(estimate)
    validation = validate(estimate, holdout)
    if validation is None:
        return Trained(estimate)
    if validation.failed and not estimate.shrinkage:
        helped = under_row_prior(estimate)
        if helped.row_prior:
            estimate, validation = estimate.at(helped.point), validate(helped, holdout)
    rich = estimate.shrinkage or estimate.freedom.total > estimate.loss.store.summary.count / 10
    return Trained(estimate, validation, (holdout.cells, estimate.point) if rich else None)


def at_given_rank(blank: Estimate, rank: Shape) -> Trained:
    """Make the default start. The same cells are held out whatever the seed."""
    if blank.least_squares:  # That is a projection of the data, and cannot fail.
        return Trained(least_squares_start(blank, rank))
    store, pilot = blank.loss.store, None
    if (sample := pilot_sample(blank, rank)) is not None:
        holdout = _to_check(sample)
        found = _judged(significant_start(blank.on(holdout.training), rank), holdout)
        if found.validation and not found.validation.failed:
            pilot = on_all_cells(found.estimate, store)
            if pilot.rank == rank:
                return Trained(pilot, found.validation)
    holdout = _to_check(store)
    start = pilot and pilot.on(holdout.training)
    trained = _judged(robust_start(blank.on(holdout.training), rank, start), holdout)
    return replace(trained, estimate=trained.estimate.on(store))


def from_given_start(blank: Estimate, begin: Callable[[Estimate], Estimate]) -> Trained:
    """Take the start that ``begin`` makes. If cells are few, check it by a fit on the side."""
    start, store, validation = begin(blank), blank.loss.store, None
    if not start.least_squares and store.summary.count <= _PLENTY * start.freedom.total:
        holdout = _to_check(store)
        # A slow fit must not be taken for a failed one, so it gets the steps of a last run.
        side = begin(blank.on(holdout.training)).refined().run(PrunedGradientDescent())[0]
        validation = _judged(side, holdout).validation
    return Trained(with_weights(start) if blank.task.sparse.as_searched else start, validation)


def _searched(blank: Estimate) -> Trained:
    store, seed, pilot = blank.loss.store, blank.task.seed, None
    usual = feasible_rank(store.shape, [SMALL_RANK] * len(store.shape))
    if (sample := pilot_sample(blank, usual)) is not None:
        holdout = Holdout(sample, SHARE_TO_CHOOSE, seed)
        found = _judged(search(blank, holdout, None, shrink=False), holdout)
        usable = found.validation and not found.validation.failed
        if usable and found.estimate.weighting.misfit:  # Even the sample shows further components.
            pilot = found.estimate
        elif usable:
            pilot = on_all_cells(found.estimate, store)
            # All cells may show components that the sample could not.
            if higher_rank(pilot, likely=False) is None:
                return Trained(pilot, found.validation)
    holdout = Holdout(store, SHARE_TO_CHOOSE, seed)
    shrink = blank.task.specification.core_prior
    return _judged(search(blank, holdout, pilot, shrink=shrink), holdout)


def _without_named_cells(blank: Estimate, found: Estimate) -> Estimate | None:
    """Hide the cells that a user's rule names at a fit, which may have learnt them."""
    loss, point = found.loss, found.point
    stage = Pruning(point, blank.task.sparse, loss, (), found.noise_model(), found.freedom)
    rule, family = stage.rule, loss.working
    rest = MappedStore(blank.loss.store, lambda b: b.only(rule.inliers(Cells(b, family, point))))
    return blank.on(rest) if 0 < rest.summary.count < blank.loss.store.summary.count else None


def at_automatic_rank(blank: Estimate) -> Trained:
    """Follow the path of candidates, with any copies of slices hidden."""
    store = blank.loss.store
    if blank.least_squares and store.support is not store and store.size > _MOST_ZEROS:
        return Trained(least_squares_rank(blank))
    copies = Copies(store)
    blank = blank.on(copies.hidden())
    trained = _searched(blank)
    if blank.task.sparse.names_cells:
        rest = _without_named_cells(blank, trained.estimate.on(blank.loss.store))
        trained = trained if rest is None else _searched(rest)
    estimate = trained.estimate
    return replace(trained, estimate=estimate.on(store).at(copies.filled(estimate.point)))
