"""The observed fibres along one mode, as the rows of a matrix."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...data.labelled import Labels, as_text
from ...data.observations import cell_numbers
from ...manifold.multilinear import Array, Shape
from ..memory import require_memory
from .blocks import Block, as_input
from .mirrors import sorted_indices
from .store import Store
from .tables import Totals, table_at


def whole_fibres(indices: Sequence[Array], shape: Shape, along: int) -> list[Array]:
    """Return the indices of all cells in the fibres through some cells, one row a fibre."""
    columns = [np.arange(shape[k]) if k == along else i[:, None] for k, i in enumerate(indices)]
    return list(np.broadcast_arrays(*columns))


def tables_at(tables: Mapping[str, Any], cells: Sequence[Array]) -> dict[str, Array]:
    """Return some tables at the cells of whole fibres."""
    flat = [index.ravel() for index in cells]
    return {k: as_input(table_at(t, flat)).reshape(cells[0].shape) for k, t in tables.items()}


def _dense(store: Store, copies: int) -> Totals:
    """Return the dense tables ``y`` and ``weights``, if a fit can hold so many copies."""
    mend = "Such a family holds the whole tensor in memory, so fit a part of it."
    require_memory(store.shape, "The dense tensor", mend, itemsize=128 * copies)

    def visit(block: Block, totals: Totals) -> None:
        weights = np.ones(block.y.shape) if block.weights is None else block.weights
        block.add_into(totals.table("y", store.shape), block.y * block.seen())
        block.add_into(totals.table("weights", store.shape), weights)

    return store.map_reduce(visit)


@dataclass(frozen=True)
class Fibres:
    """Each array has one row a fibre, and is in Fortran order so that sums over rows vectorise.

    Attributes
    ----------
    cells : tuple of ndarray
        The indices in the tensor, one array a mode, each shaped as ``y``.
    weights : ndarray
        One a fibre.
    """

    shape: Shape
    along: int
    cells: tuple[Array, ...]
    y: Array
    weights: Array
    offset: Array
    inputs: Mapping[str, Array]

    def __post_init__(self) -> None:
        for name in ("y", "offset"):
            object.__setattr__(self, name, np.asfortranarray(getattr(self, name)))

    @cached_property
    def _places(self) -> Array:
        """The cells' flat places in the tensor, with one column a fibre."""
        return np.ascontiguousarray(np.ravel_multi_index(self.cells, self.shape).T)

    @classmethod
    def of_cells(cls, store: Store, length: int) -> Fibres:
        """Repeat each observed cell along a further mode. Only its first place has the offset."""
        dense, layout, order = _dense(store, length), store.layout, len(store.shape)
        seen, shape = np.nonzero(dense["weights"]), (*store.shape, length)
        cells = tuple(whole_fibres([*seen, seen[0]], shape, order))
        offset = 0.0 if layout.offset is None else table_at(layout.offset, seen)[:, None]
        offset = np.broadcast_to(offset * np.eye(length)[0], cells[0].shape)
        y, inputs = dense["y"][cells[:-1]], tables_at(layout.inputs, cells[:-1])
        return cls(shape, order, cells, y, dense["weights"][seen], offset, inputs)

    @classmethod
    def of(cls, store: Store, along: int) -> Fibres:
        """List the fibres of some data. Each must be observed whole or not at all."""
        dense = _dense(store, 1)
        firsts = np.nonzero(dense["weights"].max(axis=along, keepdims=True))
        cells = tuple(whole_fibres(firsts, store.shape, along))
        weights, layout = dense["weights"][cells], store.layout
        offset = np.zeros(()) if layout.offset is None else layout.offset
        offset = tables_at({"": np.broadcast_to(offset, store.shape)}, cells)[""]
        inputs = tables_at(layout.inputs, cells)
        fibres = cls(store.shape, along, cells, dense["y"][cells], weights[:, 0], offset, inputs)
        uneven = np.flatnonzero(np.ptp(weights, axis=1))
        if len(uneven):
            raise ValueError(
                f"The fibre {fibres.name(uneven[0], layout.names(store.shape))} is partly missing, "
                "or has unequal weights. A family over fibres takes each fibre whole: fill in its "
                "cells, with 0 for a count that is absent, or mask all of them."
            )
        return fibres

    def __len__(self) -> int:
        return len(self.y)

    def name(self, row: int, labels: Labels) -> str:
        """Name a fibre by the labels of its other modes."""
        pairs = enumerate(zip(labels.items(), self.cells, strict=True))
        others = (
            f"{m} {as_text(own[i[row, :1]])[0]}" for k, ((m, own), i) in pairs if k != self.along
        )
        return f"({', '.join(others)})"

    def take(self, rows: Any) -> Fibres:
        """Return some of the fibres."""
        return replace(
            self,
            cells=tuple(index[rows] for index in self.cells),
            y=self.y[rows],
            weights=self.weights[rows],
            offset=self.offset[rows],
            inputs={name: values[rows] for name, values in self.inputs.items()},
        )

    def counted_once(self, groups: Sequence[Shape]) -> Fibres:
        """Keep one of each fibre's mirrors, under the symmetry in some groups of modes."""
        numbers = cell_numbers(sorted_indices([i[:, 0] for i in self.cells], groups), self.shape)
        return self.take(np.unique(numbers, return_index=True)[1])

    def picked(self, array: Array) -> Array:
        """Return the fibres of a dense tensor."""
        return array.take(self._places).T

    def spread(self, values: Array, elsewhere: Array | float = 0.0) -> Array:
        """Return the dense tensor with some values in the fibres' cells."""
        array = np.full(self.shape, elsewhere, dtype=float)
        array.reshape(-1)[self._places] = np.broadcast_to(values, self.y.shape).T
        return array
