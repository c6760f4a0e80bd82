"""Starting points of a given rank."""

from __future__ import annotations

import math

import numpy as np

from ..geometry.approximation import truncate
from ..geometry.multilinear import Array, Shape, fold, left_singular, multiply, unfold
from ..geometry.point import TuckerPoint, rotate
from ..geometry.tangent import core_of, factor_gradient, riemannian_gradient, tucker_form
from ..losses.entrywise import EntrywiseLoss
from ..storage.blocks import Block
from ..storage.spectral import blocked_hosvd, contract_store, guess_bases, improve_bases, no_bases
from ..storage.store import CellFunction
from .fitting import Fitting
from .growth import Whitened, grow, strict_penalty

STAGE_ITERATIONS = 25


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
    point = blocked_hosvd(store, _working_response(loss), rank)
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
    store, response = fitting.loss._store, _working_response(fitting.loss)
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


def _holds_constant(point: TuckerPoint) -> bool:
    return all(np.linalg.norm(u.sum(axis=0)) > 0.9 * math.sqrt(len(u)) for u in point.factors)


def with_rank(fitting: Fitting, point: TuckerPoint, rank: Shape) -> TuckerPoint:
    """Move a point to another rank, by truncation or along its gradient."""
    if point.rank == rank:
        return point
    here = Whitened.at(fitting, point)
    if all(old >= new for old, new in zip(point.rank, rank, strict=True)):
        return here.truncated(rank)
    widths = list(map(max, point.rank, rank))
    return here.widened(fitting, point, widths, grams=True).descended(fitting, rank)


def robust_start(fitting: Fitting, rank: Shape) -> TuckerPoint:
    """Grow from a robust constant, taking clear directions first.

    Each stage removes what hides the next: a baseline hides the signal, strong
    directions hide weak ones, and the signal hides small outliers.
    """
    if fitting.least_squares:
        return least_squares_start(fitting, rank)
    shape, point = fitting.loss.shape, fitting.intercept()
    # One spare direction holds the constant, which the truth may not need.
    cap = tuple(min(d, r + 1) for d, r in zip(shape, rank, strict=True))
    for _ in range(2 * max(rank) + 2):
        grown = grow(fitting, point, strict_penalty(len(shape)), cap)
        if grown is None:  # Finish first, or idle directions would fit what is left.
            point = fitting.refine(point, STAGE_ITERATIONS, 1e-7)
            break
        enough = all(have >= want for have, want in zip(grown.rank, rank, strict=True))
        if grown.rank == rank and not _holds_constant(grown):
            return grown
        point = fitting.refine(grown, STAGE_ITERATIONS)
        if point.rank == cap or (enough and not _holds_constant(point)):
            break
    return with_rank(fitting, point, rank)
