"""Starting points of a given rank."""

from __future__ import annotations

from typing import Literal

import numpy as np

from ..engine.stores.mapped import MappedStore
from ..engine.stores.spectral import blocked_hosvd
from ..engine.threads import CORES
from ..families.gaussian import Gaussian
from ..losses.base import Loss
from ..losses.entrywise import EntrywiseLoss
from ..manifold.manifold import Seed
from ..manifold.multilinear import Shape
from ..manifold.point import TuckerPoint, constant
from ..manifold.ranks import Rank, validate_rank
from ..results.specification import Specification
from ..solvers.pruning.sparse import SparseComponent, as_sparse
from .baseline import intercept
from .estimate import Estimate, Task, as_seed
from .growth import SPARSE, NewtonStep, grow
from .orthogonal_iteration import least_squares_start, working_response
from .pilot import pilot_sample

_PLENTY = 50_000  # Observed cells, from which a start seldom settles with wrong signs.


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


def at_hosvd(estimate: Estimate, rank: Shape) -> Estimate:
    """Move an estimate to the HOSVD of its data, and let the automatic rule settle there."""
    estimate = estimate.at(hosvd_start(estimate.loss, rank))
    automatic = estimate.prunes and estimate.task.sparse.as_searched
    return estimate.annealed() if automatic and not estimate.shrinkage else estimate


def with_rank(estimate: Estimate, rank: Shape) -> Estimate:
    """Move an estimate to another rank, by truncation or along its gradient."""
    if estimate.rank == rank:
        return estimate
    here = NewtonStep.at(estimate)
    if all(old >= new for old, new in zip(estimate.rank, rank, strict=True)):
        return here.estimate.at(here.truncated(rank))
    if estimate.least_squares:
        return least_squares_start(estimate, rank)
    widths = list(map(max, estimate.rank, rank))
    return here.estimate.at(here.widened(widths, grams=True, sweeps=2).descended(rank))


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


def _on_link_scale(estimate: Estimate) -> Estimate:
    """Return the robust least squares problem of the predictors that fit each response."""
    family, gaussian = estimate.loss.working, Gaussian()
    store = MappedStore(estimate.loss.store, lambda b: b.varied(y=family.initial(b.y, **b.inputs)))
    loss = estimate.loss.varied(store=store, family=gaussian)
    return Estimate.blank(Task(Specification(), gaussian, seed=estimate.task.seed), loss)


def first_components(blank: Estimate, cap: Shape | None) -> Estimate:
    """Return a first estimate: one step of rank one from a robust constant.

    The peaks of the signal have no gradient there, since they look like outliers. A second
    direction would keep that hole in the fit, and nothing would ever remove it.

    Where curvatures span many decades, as for very uneven counts, a few cells would rule
    the step. The strong directions, up to a ``cap``, are then found by least squares on the link
    scale.
    """
    linear, cap = _spans_decades(blank.loss), cap or blank.loss.shape
    estimate = _on_link_scale(blank) if linear else blank
    estimate = estimate.at(constant(blank.loss.shape, intercept(estimate.loss))).with_noise()
    first = grow(estimate, [1] * len(cap), first=True)
    assert first is not None
    if not linear:
        return first
    estimate = first.annealed()
    for _ in range(5):
        if (grown := grow(estimate, cap, strictness=10)) is None:
            break
        estimate = grown.annealed()
    return blank.at(estimate.point)


def _by_detour(start: Estimate) -> Estimate:
    """Return an estimate reached through a higher rank, if that is clearly better.

    With few cells, a start can settle where some rows have the wrong sign. Directions
    to spare let them change it.
    """
    rank, other = start.rank, start
    for _ in range(2):
        if (grown := grow(other, start.loss.shape)) is None:
            break
        other = grown.annealed()
    if any(new < old for new, old in zip(other.rank, rank, strict=True)) or other.rank == rank:
        return start
    other = with_rank(other, rank).annealed()
    cost = other.objective.evaluate
    return other if cost(other.point).cost < 0.9 * cost(start.point).cost else start


def significant_start(blank: Estimate, cap: Shape, start: Estimate | None = None) -> Estimate:
    """Grow from a robust constant or a ``start`` while components are significant, up to a rank.

    Each step removes what hides the next: a large level hides the signal, strong
    components hide weak ones, and the signal hides small outliers.
    """
    estimate, tried = (start or first_components(blank, cap)).annealed(), set[Shape]()
    while estimate.rank != cap:
        tried.add(estimate.rank)
        if (grown := grow(estimate, cap)) is None or grown.rank in tried:
            break
        estimate = grown.annealed()
    return estimate


def robust_start(blank: Estimate, rank: Shape, pilot: Estimate | None = None) -> Estimate:
    """Take the significant components first, and then any that the rank has room for."""
    if blank.least_squares:
        return least_squares_start(blank, rank)
    estimate = significant_start(blank, rank, pilot)
    if estimate.rank != rank:
        estimate = with_rank(estimate, rank).annealed()
    count, size = blank.loss.store.summary.count, blank.loss.store.size
    few = count <= _PLENTY if estimate.prunes else count < SPARSE * size
    return _by_detour(estimate) if few and not estimate.saturated else estimate


def robust(
    loss: Loss,
    rank: Rank,
    *,
    sparsity: float | Literal["auto"] | SparseComponent = "auto",
    random_state: Seed = 0,
) -> TuckerPoint:
    """Return the default start of ``decompose``, which outliers and missing cells do not mislead.

    From the best constant, it adds the leading directions of the pruned gradient a few at
    a time, and refits briefly after each.

    Parameters
    ----------
    loss : Loss
        An ``EntrywiseLoss``, alone or plus penalties.
    rank : int or sequence of int
        The Tucker rank.
    sparsity : "auto", float or SparseComponent
        As in ``decompose``. Unless it is 0, the start uses the automatic rule.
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
    sparse, specification = as_sparse(sparsity), Specification(ridge=data.ridge or "auto")
    task = Task(specification, data.family, sparse, penalties, seed=as_seed(random_state))
    with CORES.reserved():
        blank, rank = Estimate.blank(task, data), validate_rank(data.shape, rank)
        sample = None if blank.least_squares else pilot_sample(blank, rank)
        pilot = significant_start(blank.on(sample), rank).on(data.store) if sample else None
        return robust_start(blank, rank, pilot).point
