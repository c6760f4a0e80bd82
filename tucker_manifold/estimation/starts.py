"""Starting points of a given rank."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np

from ..families.gaussian import Gaussian
from ..families.working import best_constant
from ..geometry.manifold import Seed
from ..geometry.multilinear import Shape
from ..geometry.point import TuckerPoint, constant
from ..geometry.ranks import Rank, validate_rank
from ..losses.base import Loss
from ..losses.entrywise import EntrywiseLoss
from ..pruning.sparse import SparseComponent, as_sparse
from ..storage.mapped import MappedStore
from ..storage.spectral import blocked_hosvd
from ..storage.threads import CORES
from .estimate import Estimate, Settings, as_seed
from .growth import Whitened, grow, strict_penalty
from .orthogonal_iteration import least_squares_start, working_response
from .pilot import from_sample

_PLENTY = 50_000  # Observed cells, from which a first step seldom overshoots the true rank.


def hosvd_start(loss: EntrywiseLoss, rank: Shape) -> TuckerPoint:
    """Return the HOSVD of the data on the link scale.

    Missing cells count as zeros, and the result is scaled up to make good their share.
    """
    store = loss.store
    point = blocked_hosvd(
        store.support if loss.least_squares else store, working_response(loss), rank
    )
    share = 1.0 if store.plain else store.summary.count / store.size
    return TuckerPoint(point.core / share, point.factors)


def with_rank(estimate: Estimate, rank: Shape) -> Estimate:
    """Move an estimate to another rank, by truncation or along its gradient."""
    if estimate.rank == rank:
        return estimate
    here = Whitened.at(estimate)
    if all(old >= new for old, new in zip(estimate.rank, rank, strict=True)):
        return here.estimate.at(here.truncated(rank))
    if estimate.least_squares:
        return least_squares_start(estimate, rank)
    widths = list(map(max, estimate.rank, rank))
    return here.estimate.at(here.widened(widths, grams=True).descended(rank))


def _spans_decades(loss: EntrywiseLoss) -> bool:
    """Tell whether some cells weigh hundreds of times more than the typical one."""
    if loss.working.quadratic:
        return False
    family, sample, ends = loss.working, loss.store.sample, loss.store.extreme_cells
    middle = np.argsort(sample.y, kind="stable")[[(len(sample.y) - 1) // 2]]
    y = np.append(sample.y[middle], ends.y)
    inputs = {name: np.append(v, ends.inputs[name]) for name, v in sample.inputs_at(middle).items()}
    with np.errstate(all="ignore"):
        eta = family.initial(y, **inputs)
        curvatures = np.ravel([family.curvature(y, at, **inputs) for at in (eta, eta[0] + 0 * y)])
        reachable = np.isfinite(family.target(y, **inputs)[0])
    return bool(curvatures.max() > 300 * curvatures[0] > 0 and reachable)


def _intercept(loss: EntrywiseLoss) -> TuckerPoint:
    """Return the constant tensor that fits best, whatever the outliers."""
    sample, family = loss.store.sample, loss.working
    y, inputs, offset = sample.y, sample.inputs, 0.0 if sample.offset is None else sample.offset
    value = float(np.median(family.initial(y, **inputs) - offset))
    if loss.saturated_share > 0.1:
        # A median says little of discrete data: take the likelihood, with the top capped.
        if not inputs and np.ptp(y):
            y = np.minimum(y, np.quantile(y[y > y.min()], 0.9, method="higher"))
        best = best_constant(family, y, inputs, None, offset)
        value = float(np.clip(best, value - 0.6 * family.bound, value + 0.6 * family.bound))
    return constant(loss.shape, value)


def _on_link_scale(estimate: Estimate) -> Estimate:
    """Return the robust least squares problem of the predictors that fit each response."""
    family, gaussian = estimate.loss.working, Gaussian()
    store = MappedStore(estimate.loss.store, lambda b: b.varied(y=family.initial(b.y, **b.inputs)))
    loss = estimate.loss.varied(store=store, family=gaussian)
    settings = replace(estimate.settings, family=gaussian, penalties=())
    return Estimate(estimate.point, loss, SparseComponent().search_rule(), settings)


def first_directions(blank: Estimate, cap: Shape, *, leap: bool) -> Estimate:
    """Return a first estimate: one step from a robust constant.

    Without ``leap`` it has rank one, the safe choice when the true rank is unknown.
    Where curvatures span many decades, as for very uneven counts, a few cells would rule
    that step. The strong directions are then found by least squares on the link scale.
    """
    penalty, linear = strict_penalty(len(cap)), _spans_decades(blank.loss)
    estimate = _on_link_scale(blank) if linear else blank
    estimate = estimate.at(_intercept(estimate.loss))
    first = grow(estimate, penalty, cap if leap else [1] * len(cap), first=True)
    assert first is not None
    if not linear:
        return first
    estimate = first.refitted()
    for _ in range(5):
        if (grown := grow(estimate, 10 * penalty, cap)) is None:
            break
        estimate = grown.refitted()
    return blank.at(estimate.point)


def _by_detour(start: Estimate) -> Estimate:
    """Return an estimate reached through a higher rank, if that is clearly better.

    With few cells, a start can settle where some rows have the wrong sign. Directions
    to spare let them turn round.
    """
    rank = start.rank
    other = direct = start.refined()
    for _ in range(2):
        if (grown := grow(other, strict_penalty(len(rank)), start.loss.shape)) is None:
            break
        other = grown.refitted()
    if any(new < old for new, old in zip(other.rank, rank, strict=True)) or other.rank == rank:
        return start
    other = with_rank(other, rank).refitted()
    return other if other.cost(other.point) < 0.9 * other.cost(direct.point) else start


def _clear_directions(blank: Estimate, cap: Shape) -> Estimate:
    """Return a fit of the directions that stand clear of the noise, up to a rank."""
    estimate, tried = first_directions(blank, cap, leap=True).refitted(), set[Shape]()
    while estimate.rank != cap and estimate.rank not in tried:
        tried.add(estimate.rank)
        if (grown := grow(estimate, strict_penalty(len(cap)), cap)) is not None:
            estimate = grown.refitted()
    return estimate


def robust_start(blank: Estimate, rank: Shape) -> Estimate:
    """Grow from a robust constant, taking clear directions first.

    Each stage removes what hides the next: a baseline hides the signal, strong
    directions hide weak ones, and the signal hides small outliers.
    """
    if blank.least_squares:
        return least_squares_start(blank, rank)
    plenty, tried = blank.loss.store.summary.count > _PLENTY, set[Shape]()
    pilot = from_sample(blank, rank, lambda sample, _: _clear_directions(sample, rank))
    if pilot is not None and pilot.rank == rank:
        return pilot
    estimate = pilot or first_directions(blank, rank, leap=plenty)
    while estimate.rank != rank:
        tried.add(estimate.rank)
        estimate = estimate.refitted()
        grown = grow(estimate, strict_penalty(len(rank)), rank)
        estimate = with_rank(estimate, rank) if grown is None or grown.rank in tried else grown
    estimate = estimate.annealed(last=True).readmitted()
    spare = estimate.parameters < blank.loss.store.summary.count
    return _by_detour(estimate) if spare and estimate.rule.prunes and not plenty else estimate


def robust(
    loss: Loss,
    rank: Rank,
    *,
    sparsity: float | Literal["auto"] | SparseComponent = "auto",
    random_state: Seed = 0,
) -> TuckerPoint:
    """Return the default start of ``decompose``, which outliers and gaps do not mislead.

    From the best constant, it adds the leading directions of the pruned gradient a few at
    a time, and refits briefly after each.

    Parameters
    ----------
    loss : Loss
        An ``EntrywiseLoss``, alone or plus penalties.
    rank : int or sequence of int
        The Tucker rank.
    sparsity : "auto", float or SparseComponent
        As in ``decompose``. Unless it is 0, the start prunes by surprise.
    random_state : int, Generator or None
        Seeds the search for directions.

    Returns
    -------
    TuckerPoint
    """
    entrywise, others = loss.split_entrywise() if isinstance(loss, Loss) else ([], [])
    if not entrywise:
        raise ValueError("loss must be an EntrywiseLoss, alone or in a sum with other losses.")
    data, others = entrywise[0], [*entrywise[1:], *others]
    labels = data.store.layout.names(data.shape)
    penalties = tuple(term.for_tensor(data.shape, labels) for term in others)
    settings = Settings(data.family, data.ridge or "auto", penalties, as_seed(random_state))
    with CORES.reserved():
        blank = Estimate.blank(data, as_sparse(sparsity), settings)
        return robust_start(blank, validate_rank(data.shape, rank)).point
