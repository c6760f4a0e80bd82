"""The start of a least squares fit to a complete tensor: a few steps of orthogonal iteration."""

from __future__ import annotations

import numpy as np

from ..engine.stores.blocks import Block
from ..engine.stores.spectral import (
    can_project,
    contract_store,
    guess_bases,
    improve_bases,
    no_bases,
    project_store,
)
from ..engine.stores.store import CellFunction, Store
from ..losses.entrywise import EntrywiseLoss
from ..manifold.approximation import truncate
from ..manifold.multilinear import Array, Shape, fold, left_singular, multiply, unfold
from ..manifold.point import TuckerPoint, orthonormalize, rotate
from ..manifold.ranks import feasible_rank
from ..manifold.tangent import core_of, factor_gradient, riemannian_gradient, tucker_form
from .estimate import Estimate
from .growth import NewtonStep

_LARGEST_CORE = 5000


def working_response(loss: EntrywiseLoss) -> CellFunction:
    family = loss.working

    def response(block: Block) -> Array:
        values = block.y if family.quadratic else family.initial(block.y, **block.inputs)
        values = values if block.offset is None else values - block.offset
        return values if block.weights is None else values * (block.weights > 0)

    return response


def _has_gap(part: Array, rank: int) -> bool:
    if rank >= min(part.shape):
        return True
    values = left_singular(part, rank + 1)[1]
    return bool(values[-2] > 2 * values[-1])


def least_squares_start(blank: Estimate, rank: Shape) -> Estimate:
    """Return a few steps of orthogonal iteration on a complete tensor.

    A random guess is enough when the spectrum shows a gap at the rank. Otherwise
    the slower Gram matrices give the guess.
    """
    store, response = blank.loss.store.support, working_response(blank.loss)
    empty, widths = (
        no_bases(store.shape),
        [min(d, r + 1) for d, r in zip(store.shape, rank, strict=True)],
    )
    for grams in (False, True):
        bases = guess_bases(store, response, empty, widths, grams=grams, seed=blank.task.seed)
        if not grams and can_project(store, widths):
            if (point := _alternated(store, response, bases, rank)) is not None:
                return blank.at(point)
            continue
        parts = contract_store(store, response, bases)
        for _ in range(1 if grams else 3):
            bases = improve_bases(empty, bases, parts)
            parts = contract_store(store, response, bases)
            if all(map(_has_gap, parts, rank)):
                return blank.at(_sketched(bases, parts, rank))
    return blank.at(_sketched(bases, parts, rank))


def _alternated(
    store: Store, response: CellFunction, bases: list[Array], rank: Shape
) -> TuckerPoint | None:
    """Project on the last two modes' bases in turn. Return None if the spectrum shows no gap.

    A projection costs half a contraction, and is small enough to solve for all other modes.
    """
    order, gaps = len(rank), dict[int, bool]()
    for sweep, mode in enumerate([order - 2, order - 1] * 2):
        if sweep == 3:  # The spare column was to show the gap.
            if not all(gaps.values()):
                return None
            bases = [u[:, :r] for u, r in zip(bases, rank, strict=True)]
        small = project_store(store, response, bases[mode], mode)
        maps = [np.eye(u.shape[1]) if k == mode else u.T for k, u in enumerate(bases)]
        for k in [k for k in range(order) if k != mode] * (1 if sweep else 3):
            part = unfold(multiply(small, maps, skip=k), k)
            bases[k] = left_singular(part, len(maps[k]))[0]
            maps[k], gaps[k] = bases[k].T, _has_gap(part, rank[k])
    return orthonormalize(TuckerPoint(multiply(small, maps), bases))


def _sketched(bases: list[Array], parts: list[Array], rank: Shape) -> TuckerPoint:
    """Truncate the projection on the bases, then take the gradient step that it holds."""
    core = core_of(bases, parts)
    rotations = [left_singular(unfold(core, k), r)[0] for k, r in enumerate(rank)]
    point = rotate(TuckerPoint(core, bases), rotations)
    narrow = []
    for k, part in enumerate(parts):
        tensor = fold(part, k, (*core.shape[:k], len(part), *core.shape[k + 1 :]))
        narrow.append(unfold(multiply(tensor, [q.T for q in rotations], skip=k), k))
    step = riemannian_gradient(point, factor_gradient(point, narrow)).factors
    return truncate(tucker_form(point, [0 * point.core, *step], plus=True), rank)


def least_squares_rank(blank: Estimate) -> Estimate:
    """Choose a rank by significance alone, for a sparse array whose zeros cannot be held out."""
    shape, width = blank.loss.shape, 4
    while True:
        wide = least_squares_start(blank, feasible_rank(shape, [width] * len(shape)))
        step = NewtonStep.at(wide.refined())
        rank = step.significant_rank()
        if max(rank) < width or (2 * width) ** len(shape) > _LARGEST_CORE:
            return step.estimate.at(step.truncated(rank))
        width *= 2
