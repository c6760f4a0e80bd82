"""Starting points for a loss of cells."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from ...data.labelled import unlabel
from ...data.observations import Observations
from ...engine.stores.blocks import Block
from ...engine.stores.spectral import blocked_hooi, blocked_hosvd
from ...engine.stores.store import CellFunction
from ...engine.threads import CORES
from ...losses.entrywise import EntrywiseLoss
from ...manifold import approximation
from ...manifold.multilinear import Array, Shape
from ...manifold.point import TuckerPoint, canonical, constant, with_whole_modes
from ...manifold.ranks import Rank, feasible_rank, validate_rank, whole_modes
from ..estimate import Task
from ..growth import NewtonStep, with_rank
from ..path import first_component
from .baseline import intercept
from .levels import slice_levels
from .noise import CellEstimate

_LARGEST_CORE = 5000  # Of a rank that significance alone chooses.


def is_least_squares(task: Task, loss: EntrywiseLoss) -> bool:
    """Tell whether a task is plain Tucker approximation of a complete tensor."""
    plain = loss.working.quadratic and loss.store.plain
    return plain and task.sparse.level == 0 and not task.penalties


def _working_response(loss: EntrywiseLoss) -> CellFunction:
    """Return the function that gives a block's responses on the link scale, or 0 where hidden."""
    family = loss.working

    def response(block: Block) -> Array:
        values = block.y if family.quadratic else family.initial(block.y, **block.inputs)
        if block.offset is not None:
            values = values - block.offset
        return values if block.weights is None else values * (block.weights > 0)

    return response


def hosvd_start(loss: EntrywiseLoss, rank: Shape) -> TuckerPoint:
    """Return the HOSVD of the data on the link scale.

    Missing cells count as zeros, and the result is scaled up to make good their share.
    """
    store = loss.store
    listed = store.support if loss.least_squares else store
    point = blocked_hosvd(listed, _working_response(loss), rank)
    share = 1.0 if store.plain else store.summary.count / store.size
    return TuckerPoint(point.core / share, point.factors)


def from_one_level(blank: CellEstimate) -> CellEstimate:
    """Return one component, grown from the constant that fits best."""
    return first_component(blank, constant(blank.loss.shape, intercept(blank.loss)))


def from_robust_constant(blank: CellEstimate) -> CellEstimate:
    """Return the default start: one component, from the constant that fits best.

    Where variables have levels of their own, it sets out from those.
    """
    levels = slice_levels(blank.loss)
    return from_one_level(blank) if levels is None else first_component(blank, levels)


def from_hosvd(blank: CellEstimate, *, rank: Shape) -> CellEstimate:
    """Move an estimate to the HOSVD of its data, and let the automatic rule settle there."""
    estimate, sparse = blank.at(hosvd_start(blank.loss, rank)), blank.task.sparse
    automatic = sparse.level != 0 and sparse.as_searched
    return estimate.annealed() if automatic and not estimate.prior.holds_noise else estimate


def from_point(blank: CellEstimate, *, point: TuckerPoint, rank: Shape) -> CellEstimate:
    """Start at a point in the data's own units, brought to a rank."""
    estimate = blank.at(blank.task.units.divide(point))
    if estimate.rank == rank:
        return estimate
    return with_rank(estimate.with_noise(), rank)


def by_least_squares(blank: CellEstimate, *, rank: Shape) -> CellEstimate:
    """Return a few sweeps of orthogonal iteration on a complete tensor."""
    store, response = blank.loss.store.support, _working_response(blank.loss)
    return blank.at(blocked_hooi(store, response, rank, blank.task.seed))


def by_significance(blank: CellEstimate) -> CellEstimate:
    """Choose a rank for least squares on a sparse array, whose zeros cannot be held out."""
    shape, width = blank.loss.shape, 4
    while True:
        wide = by_least_squares(blank, rank=feasible_rank(shape, [width] * len(shape)))
        step = NewtonStep.at(wide.alternated())
        rank = step.significant_rank()
        if max(rank) < width or (2 * width) ** len(shape) > _LARGEST_CORE:
            return step.estimate.at(step.truncated(rank))
        width *= 2


# The HOSVD of an array, of a sparse array, or of listed cells.


def hosvd(array: Any, rank: Rank) -> TuckerPoint:
    """Approximate a tensor by the truncated higher-order SVD.

    With ``U_k`` the leading left singular vectors of the mode-``k`` unfolding, the
    result is ``X x_k U_k U_k'``. Its error is within ``sqrt(m)`` of the best.

    Parameters
    ----------
    array : array_like, sparse array, Observations or TuckerPoint
        A real tensor of order 2 or more. Where cells are NaN, masked or absent from
        ``Observations``, ``X`` holds each observed value over the share of cells observed, and 0
        elsewhere: the usual start for completion. Nothing is made dense.
    rank : int or sequence of int
        The Tucker rank. None leaves a mode whole.

    Returns
    -------
    TuckerPoint
    """
    if isinstance(array, TuckerPoint):
        return approximation.hosvd(array, rank)
    values = unlabel(array)[0]
    listed = isinstance(values, Observations) or scipy.sparse.issparse(values)
    if not listed and not np.ma.is_masked(values):
        values = np.asarray(values)
        if values.dtype.kind != "f" or not np.isnan(values).any():
            return approximation.hosvd(values, rank)
    with CORES.reserved():
        loss = EntrywiseLoss(values)
        point = hosvd_start(loss, validate_rank(loss.shape, rank))
    return with_whole_modes(canonical(point), whole_modes(loss.shape, rank))
