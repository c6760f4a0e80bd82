"""Find predictions far outside anything that their slices have shown.

A cell's *range* runs from the least to the largest response in any slice through it. The distance
past it is counted in the geometric mean of those slices' own widths, so that one large slice does
not excuse a spike in a small one. Ranges are kept on the link scale and less the offset, so a cell
with a large exposure or many trials may have a large prediction. Distances are then measured on
the scale of the response.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..engine.stores.blocks import Block
from ..engine.stores.store import Store
from ..engine.stores.tables import Totals, table_at
from ..families.base import Family
from ..manifold.cell_lists import entries
from ..manifold.multilinear import Array, unfold
from ..manifold.point import TuckerPoint
from .model import Model
from .observations import response_mean

_FAR = 10.0  # Widths of the range. The hidden peak of skewed data can lie a few widths out.
_SEARCHED = 32  # Slices of each mode. A runaway slice has a large norm, so it is among the first.
_REACHED = 1024  # Slices of each mode that the search may move to, which bounds its cost.
_WHOLE = 2**20  # Cells, up to which a tensor is also searched in full.
_SWEEPS = 2  # The search only has to come near a slice's extreme.


def _fibres(core: Array, rows: Sequence[Array], mode: int) -> Array:
    """Contract the core with each cell's row of every factor but one."""
    first, *others = (row for k, row in enumerate(rows) if k != mode)
    values = first @ np.moveaxis(core, mode, -1).reshape(first.shape[1], -1)
    for row in others:
        values = np.einsum("nr,nrs->ns", row, values.reshape(*row.shape, -1))
    return values


def _extreme_cells(point: TuckerPoint) -> list[Array]:
    """Return the least and largest cells of the largest slices, by coordinate ascent."""
    core, slices = point.core, []
    for k, factor in enumerate(point.factors):
        matrix = unfold(core, k)
        squares = np.sum(factor @ (matrix @ matrix.T) * factor, axis=1)
        slices.append(np.argsort(-squares, kind="stable")[:_REACHED])
    factors = [factor[chosen] for factor, chosen in zip(point.factors, slices, strict=True)]
    starts = [
        (k, place, sign)
        for k, chosen in enumerate(slices)
        for place in range(min(len(chosen), _SEARCHED))
        for sign in (-1, 1)
    ]
    fixed, places, signs = np.transpose(starts)
    cells = [np.where(fixed == k, places, 0) for k in range(core.ndim)]
    for k in list(range(core.ndim)) * _SWEEPS:
        rows = [factor[index] for factor, index in zip(factors, cells, strict=True)]
        heights = signs[:, None] * _fibres(core, rows, k) @ factors[k].T
        cells[k] = np.where(fixed == k, places, heights.argmax(axis=1))
    return [chosen[index] for chosen, index in zip(slices, cells, strict=True)]


def _suspects(fit: Model) -> list[Array]:
    """Return the extreme cells, and those where a lone spike could hide from that search."""
    point, flagged = fit.low_rank, fit.flagged
    found = [_extreme_cells(point), flagged.take(_ends(flagged.shift)).indices]
    if math.prod(point.shape) <= _WHOLE:
        found.append(np.unravel_index(_ends(point.to_dense().ravel()), point.shape))
    return [np.concatenate(parts) for parts in zip(*found, strict=True)]


def _ends(values: Array) -> Array:
    """Return the places of the least and of the largest value, if there are any."""
    return np.array([values.argmin(), values.argmax()] if len(values) else [], dtype=int)


def _ranges(block: Block, family: Family, indices: Sequence[Array]) -> Array:
    """Return minus the lower end, and the upper, for each mode and cell, and then the block."""
    own = family.initial(block.y, **block.inputs) - (0.0 if block.offset is None else block.offset)
    seen = np.ones(own.shape, dtype=bool) if block.weights is None else block.weights > 0
    ends = np.empty((2, len(indices), len(indices[0]) + 1))
    for k, (grid, index) in enumerate(zip(block.grid, indices, strict=True)):
        wanted, back = np.unique(index, return_inverse=True)
        hit = seen & np.isin(grid, wanted)
        places = np.broadcast_to(np.searchsorted(wanted, grid), hit.shape)[hit]
        for end, values in zip(ends, (-own, own), strict=True):
            largest = np.full(len(wanted), -np.inf)
            np.maximum.at(largest, places, values[hit])
            end[k] = np.append(largest[back], values[seen].max())
    return ends


def _beyond(
    fit: Model, indices: list[Array], ranges: Array, counts: Sequence[Array]
) -> tuple[list[Array], Array, Array]:
    """Do :func:`wild_cells` for some cells, given their slices' ranges and all slices' counts."""
    offset = 0.0 if fit.layout.offset is None else table_at(fit.layout.offset, indices)
    inputs = fit.inputs_at(indices)

    def mean(eta: Array) -> Array:
        return response_mean(fit.family, eta + offset, inputs)

    # Slices of one value, or of none, have no width of their own.
    ends = ranges.max(axis=1) * [[-1], [1]]
    ends = np.where(ends[1, :-1] > ends[0, :-1], ends[:, :-1], ends[:, -1:])
    means = mean(entries(fit.low_rank.core, fit.low_rank.factors, indices))
    low, high = shown = np.sort([mean(end) for end in ends], axis=0)
    width = np.where(high > low, high - low, np.maximum(np.abs(high), 1.0))
    shares = []
    for below, above, count, index in zip(*ranges[..., :-1], counts, indices, strict=True):
        own = np.abs(mean(above) - mean(-below)) / width
        # Few cells understate a width, so each slice has one cell's share of the whole.
        shares.append(np.where(above > -below, np.fmin(own + 1 / count[index], 1.0), 1.0))
    widths_out = np.maximum(means - high, low - means) / width / np.exp(np.log(shares).mean(axis=0))
    wild = np.argsort(-widths_out)[: np.count_nonzero(widths_out > _FAR)]
    return [index[wild] for index in indices], means[wild], shown[:, wild]


def wild_cells(store: Store, family: Family, fit: Model) -> tuple[list[Array], Array, Array]:
    """Return cells, observed or not, that are predicted over ten widths outside their range.

    The suspects are the extreme cells of the largest slices, and the extreme outliers. The
    store's sample clears those of a sane fit, so that only a doubtful fit costs a pass.

    Returns
    -------
    indices : list of ndarray
        One array a mode, with the wildest cell first.
    means : ndarray
        Their predictions.
    shown : ndarray
        The ends of their ranges, in two rows.
    """
    indices = _suspects(fit)
    unknown = [~np.isfinite(values) for values in fit.inputs_at(indices).values()]
    if unknown:
        indices = [index[~np.any(unknown, axis=0)] for index in indices]  # These have no mean.

    def visit(block: Block, totals: Totals) -> None:
        totals.collect("ranges", _ranges(block, family, indices))

    counts = store.summary.slice_counts
    with np.errstate(all="ignore"):
        if len(store.sample.y) < store.summary.count:
            found = _beyond(fit, indices, _ranges(store.sample, family, indices), counts)
            if not len(found[1]):
                return found
        return _beyond(fit, indices, np.max(store.map_reduce(visit)["ranges"], axis=0), counts)
