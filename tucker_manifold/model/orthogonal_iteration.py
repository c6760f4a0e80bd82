"""The start of a least squares fit to a complete tensor: a few steps of orthogonal iteration."""

from __future__ import annotations

from ..engine.stores.blocks import Block
from ..engine.stores.spectral import blocked_hooi
from ..engine.stores.store import CellFunction
from ..losses.entrywise import EntrywiseLoss
from ..manifold.multilinear import Array, Shape
from ..manifold.ranks import feasible_rank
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


def least_squares_start(blank: Estimate, rank: Shape) -> Estimate:
    """Return a few steps of orthogonal iteration on a complete tensor."""
    store, response = blank.loss.store.support, working_response(blank.loss)
    return blank.at(blocked_hooi(store, response, rank, blank.task.seed))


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
