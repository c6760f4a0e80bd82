"""Starting points of a given rank."""

from __future__ import annotations

import numpy as np

from ..families.gaussian import Gaussian
from ..geometry.approximation import truncate
from ..geometry.multilinear import Array, Shape, fold, left_singular, multiply, unfold
from ..geometry.point import TuckerPoint, rotate
from ..geometry.tangent import core_of, factor_gradient, riemannian_gradient, tucker_form
from ..losses.entrywise import EntrywiseLoss
from ..solvers.sparse import SparseComponent
from ..storage.blocks import Block
from ..storage.mapped import MappedStore
from ..storage.spectral import blocked_hosvd, contract_store, guess_bases, improve_bases, no_bases
from ..storage.store import CellFunction
from .fitting import OPEN_ITERATIONS, Fitting
from .growth import Whitened, grow, strict_penalty

_PLENTY = 50_000  # Observed cells, from which a first step seldom overshoots the true rank.


def _working_response(loss: EntrywiseLoss) -> CellFunction:
    family = loss.family

    def response(block: Block) -> Array:
        values = block.y if family.quadratic else family.initial(block.y)
        values = values if block.offset is None else values - block.offset
        return values if block.weights is None else values * (block.weights > 0)

    return response


def hosvd_start(loss: EntrywiseLoss, rank: Shape) -> TuckerPoint:
    """Return the HOSVD of the data on the link scale.

    Missing cells count as zeros, and the result is scaled up to make good their share.
    """
    store = loss._store
    point = blocked_hosvd(
        store.support if loss._least_squares else store, _working_response(loss), rank
    )
    share = 1.0 if store.plain else store.summary.count / store.size
    return TuckerPoint(point.core / share, point.factors)


def _has_gap(part: Array, rank: int) -> bool:
    if rank >= min(part.shape):
        return True
    values = left_singular(part, rank + 1)[1]
    return bool(values[-2] > 2 * values[-1])


def least_squares_start(fitting: Fitting, rank: Shape) -> TuckerPoint:
    """Return a few steps of orthogonal iteration on a complete tensor.

    A random guess is enough when the spectrum shows a gap at the rank. Otherwise
    the slower Gram matrices give the guess.
    """
    store, response = fitting.loss._store.support, _working_response(fitting.loss)
    empty, widths = (
        no_bases(store.shape),
        [min(d, r + 1) for d, r in zip(store.shape, rank, strict=True)],
    )
    for grams in (False, True):
        bases = guess_bases(store, response, empty, widths, grams=grams, seed=fitting.seed)
        parts = contract_store(store, response, bases)
        for _ in range(1 if grams else 3):
            bases = improve_bases(empty, bases, parts)
            parts = contract_store(store, response, bases)
            if all(map(_has_gap, parts, rank)):
                return _sketched(bases, parts, rank)
    return _sketched(bases, parts, rank)


def _sketched(bases: list[Array], parts: list[Array], rank: Shape) -> TuckerPoint:
    """Truncate the projection on the bases, then take the gradient step that it holds."""
    core = core_of(bases, parts)
    turns = [left_singular(unfold(core, k), r)[0] for k, r in enumerate(rank)]
    point = rotate(TuckerPoint(core, bases), turns)
    narrow = []
    for k, part in enumerate(parts):
        tensor = fold(part, k, (*core.shape[:k], len(part), *core.shape[k + 1 :]))
        narrow.append(unfold(multiply(tensor, [q.T for q in turns], skip=k), k))
    step = riemannian_gradient(point, factor_gradient(point, narrow)).factors
    return truncate(tucker_form(point, [0 * point.core, *step], plus=True), rank)


def with_rank(fitting: Fitting, point: TuckerPoint, rank: Shape) -> TuckerPoint:
    """Move a point to another rank, by truncation or along its gradient."""
    if point.rank == rank:
        return point
    here = Whitened.at(fitting, point)
    if all(old >= new for old, new in zip(point.rank, rank, strict=True)):
        return here.truncated(rank)
    if fitting.least_squares:
        return least_squares_start(fitting, rank)
    widths = list(map(max, point.rank, rank))
    return here.widened(fitting, point, widths, grams=True).descended(fitting, rank)


def _spans_decades(loss: EntrywiseLoss) -> bool:
    """Tell whether some cells weigh hundreds of times more than the typical one."""
    family, store = loss.family, loss._store
    if family.quadratic:
        return False
    typical = np.quantile(store.sample.y, 0.5, method="lower")
    y = np.array([typical, *store.extremes])
    with np.errstate(all="ignore"):
        eta = family.initial(y)
        curvatures = np.append(family.curvature(y, eta), family.curvature(y, eta[0] + 0 * y))
    return bool(curvatures.max() > 300 * curvatures[0] > 0 and np.isfinite(family.target(y)[0]))


def first_directions(fitting: Fitting, cap: Shape, *, leap: bool) -> TuckerPoint:
    """Return a first point: one step from a robust constant.

    Without ``leap`` it has rank one, the safe choice when the true rank is unknown.
    Where curvatures span many decades, as for very uneven counts, a few cells would rule
    that step. The strong directions are then found by least squares on the link scale.
    """
    penalty, linear = strict_penalty(len(cap)), _spans_decades(fitting.loss)
    if linear:
        store = MappedStore(fitting.loss._store, fitting.loss.family.initial)
        fitting = fitting.varied(store=store, family=Gaussian(), sparse=SparseComponent())
    point = grow(fitting, fitting.intercept(), penalty, cap if leap else [1] * len(cap), first=True)
    assert point is not None
    if not linear:
        return point
    point = fitting.refit(point)
    for _ in range(5):
        if (grown := grow(fitting, point, 10 * penalty, cap)) is None:
            break
        point = fitting.refit(grown)
    return point


def _by_detour(fitting: Fitting, point: TuckerPoint) -> TuckerPoint:
    """Return a point reached through a higher rank, if that is clearly better.

    With few cells, a start can settle where some rows have the wrong sign. Directions
    to spare let them turn round.
    """
    rank, trial = point.rank, fitting.varied()
    other = direct = trial.refine(point)
    for _ in range(2):
        if (grown := grow(trial, other, strict_penalty(len(rank)), point.shape)) is None:
            break
        other = trial.refit(grown)
    if any(new < old for new, old in zip(other.rank, rank, strict=True)) or other.rank == rank:
        return point
    other = trial.refit(with_rank(trial, other, rank))
    if trial.objective.evaluate(other).cost < 0.9 * trial.objective.evaluate(direct).cost:
        fitting.adopt(trial)
        return other
    return point


def robust_start(fitting: Fitting, rank: Shape) -> TuckerPoint:
    """Grow from a robust constant, taking clear directions first.

    Each stage removes what hides the next: a baseline hides the signal, strong
    directions hide weak ones, and the signal hides small outliers.
    """
    if fitting.least_squares:
        return least_squares_start(fitting, rank)
    plenty, tried = fitting.loss._store.summary.count > _PLENTY, set[Shape]()
    point = first_directions(fitting, rank, leap=plenty)
    while point.rank != rank:
        tried.add(point.rank)
        point = fitting.refit(point)
        grown = grow(fitting, point, strict_penalty(len(rank)), rank)
        point = with_rank(fitting, point, rank) if grown is None or grown.rank in tried else grown
    point = fitting.open_up(point, 4 * OPEN_ITERATIONS)
    return point if plenty or not fitting.by_surprise else _by_detour(fitting, point)
