"""A block: a cache-sized share of the cells, as a dense box or as a list.

Code that visits blocks sees only :class:`Block`, so one function serves every
kind of storage. ``tables`` says what a table is.
"""

from __future__ import annotations

import abc
import copy
import functools
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from ...manifold.cell_lists import by_slice, contract_entries, entries, fibre_rows
from ...manifold.jacobian import row_grams
from ...manifold.multilinear import Array, Shape, contract, multiply, unfold
from ...manifold.point import TuckerPoint
from .tables import Box, Totals, cut, places_in, slice_table, summed_to, table_at


def as_input(values: Any) -> Array:
    """Return a family's input in 64 bits, so that arithmetic on it cannot wrap round."""
    array = np.asarray(values)
    return array.astype(float if array.dtype.kind == "f" else np.int64, copy=False)


def compact_indices(indices: Sequence[Array], shape: Shape) -> list[Array]:
    """Return indices in the smallest signed type that holds every side."""
    kind = np.min_scalar_type(-max(shape))
    return [index.astype(kind) for index in indices]


class Block(abc.ABC):
    """Some cells of the data.

    Attributes
    ----------
    shape : tuple of int
        The shape of the whole tensor.
    y : ndarray
        The responses as float64. A hidden cell holds some observed value.
    weights : ndarray or None
        Shaped as ``y``, and zero at hidden cells. None stands for ones.
    offset : ndarray or None
        Broadcasts to ``y``, and is finite at hidden cells too.
    inputs : mapping
        The family's own inputs, which broadcast to ``y``. A hidden cell holds those of
        the cell whose response it holds.
    rows : list
        For each mode, the slices that the block touches.
    """

    shape: Shape
    y: Array
    weights: Array | None
    offset: Array | None
    inputs: Mapping[str, Array]
    rows: Sequence[Any]
    _memo: dict[Hashable, tuple[Any, Any]]

    @abc.abstractmethod
    def rebuild(self, point: TuckerPoint) -> Array:
        """Return a new array with the point's values at the block's cells."""

    @abc.abstractmethod
    def locate(self, positions: Array) -> list[Array]:
        """Return the indices in the whole tensor of flat positions in ``y``."""

    @property
    @abc.abstractmethod
    def grid(self) -> tuple[Array, ...]:
        """One index array a mode, all of which broadcast to ``y``."""

    @abc.abstractmethod
    def lookup(self, table: Array) -> Array:
        """Return a table's values at the cells, as an array that broadcasts to ``y``."""

    @abc.abstractmethod
    def add_into(self, table: Array, values: Array) -> None:
        """Add each cell's value to its entry of a table."""

    @abc.abstractmethod
    def _contract(self, values: Array, factors: Sequence[Array]) -> list[Array]: ...

    @abc.abstractmethod
    def _row_design(self, values: Array, point: TuckerPoint, mode: int) -> tuple[Any, Array]:
        """Return ``values`` with one row a slice, and one vector for each of their columns."""

    def seen(self) -> Array:
        """Return 1 at each observed cell, and 0 at each hidden one."""
        return np.ones(self.y.shape) if self.weights is None else np.sign(self.weights)

    def only(self, kept: Array | int) -> Block:
        """Return the block with its cells hidden wherever ``kept``, which broadcasts, is 0."""
        weights = np.ones(self.y.shape) if self.weights is None else self.weights
        return self.varied(weights=weights * kept)

    def add_row_grams(self, values: Array, point: TuckerPoint, mode: int, totals: Totals) -> None:
        """Add ``sum values z z'`` over each slice to ``totals["grams", mode]``.

        ``z`` is the vector that the slice's row of the factor is multiplied by to give a cell.
        """
        grams, rank = row_grams(*self._row_design(values, point, mode)), point.rank[mode]
        totals.table(("grams", mode), (self.shape[mode], rank, rank))[self.rows[mode]] += grams

    def predictor(self, point: TuckerPoint) -> Array:
        """Return the point's values plus the offset."""
        eta = self.rebuild(point)
        if self.offset is not None:
            eta += self.offset
        return eta

    def contract(
        self, values: Array, factors: Sequence[Array], totals: Totals, name: str = "contraction"
    ) -> None:
        """Add the block's share of each mode's contraction to ``totals[name, mode]``."""
        for k, part in enumerate(self._contract(values, self.restrict(factors))):
            totals.table((name, k), (self.shape[k], part.shape[1]))[self.rows[k]] += part

    def add_slice_sums(self, values: Array, totals: Totals, name: str) -> None:
        """Add the sum of ``values`` over each slice to ``totals[name, mode]``."""
        for k, side in enumerate(self.shape):
            self.add_into(slice_table(totals.table((name, k), (side,)), k, len(self.shape)), values)

    def add_into_each(self, tables: Sequence[Array], values: Array | None) -> None:
        """Do :meth:`add_into` for several tables. None stands for 1 at every cell."""
        for table in tables:
            self.add_into(table, np.ones(self.y.shape) if values is None else values)

    def subsample(self, fraction: float, seed: int) -> Array:
        """Pick about ``fraction`` of the cells, by their indices alone.

        The pick does not depend on storage, blocking or the order of the modes,
        and it takes the mirror cells of a symmetric tensor together.
        """
        return self.codes(seed) <= np.uint32(fraction * (2**32 - 1))

    def codes(self, seed: int, skip: int | None = None) -> Array:
        """Return a random 32-bit number for each cell, which does not depend on mode ``skip``."""
        parts = [self._slice_codes(k, seed) for k in range(len(self.shape)) if k != skip]
        return functools.reduce(np.add, parts)

    def _slice_codes(self, mode: int, seed: int) -> Array:
        """Return a random 32-bit number for each cell's slice, as what broadcasts to ``y``."""
        return scramble(self.grid[mode], seed)

    def unrelated_codes(self, seed: int) -> Array:
        """Return codes that are independent in pairs, as a spectral start needs.

        Those of :meth:`codes` are sums, so a small pick joins each slice to only a few others.
        """
        *others, last = (self._slice_codes(k, seed + k) for k in range(len(self.shape)))
        return (scramble(np.asarray(sum(others)), seed) | np.uint32(1)) * last

    def at(self, values: Array, positions: Array) -> Array:
        """Return an array that broadcasts to ``y`` at flat positions."""
        if np.shape(values) == self.y.shape:
            return values.take(positions)
        return np.broadcast_to(values, self.y.shape)[np.unravel_index(positions, self.y.shape)]

    def inputs_at(self, positions: Array) -> dict[str, Array]:
        """Return the family's inputs at flat positions."""
        return {name: self.at(values, positions) for name, values in self.inputs.items()}

    def columns(self, positions: Array) -> tuple[Array, ...]:
        """Return the indices, responses, weights, offsets and inputs at flat positions."""
        ones = np.ones(len(positions))
        weights = ones if self.weights is None else self.weights.take(positions)
        offset = 0 * ones if self.offset is None else self.at(self.offset, positions)
        inputs = self.inputs_at(positions).values()
        return (*self.locate(positions), self.y.take(positions), weights, offset, *inputs)

    def part(self, positions: Array) -> CellBlock:
        """Return the cells at flat positions as a list."""
        weights = None if self.weights is None else self.weights.take(positions)
        offset = None if self.offset is None else self.at(self.offset, positions)
        y, inputs = self.y.take(positions), self.inputs_at(positions)
        return CellBlock(self.shape, self.locate(positions), y, weights, offset, inputs)

    def varied(self, **changes: Any) -> Self:
        """Return the same cells with other responses, weights or inputs."""
        twin = copy.copy(self)
        vars(twin).update(changes, _memo={})
        return twin

    def remember(self, name: Hashable, owner: Any, compute: Callable[[], Any]) -> Any:
        """Return ``compute()``, reusing it while the block and ``owner`` stay the same."""
        kept = self._memo.get(name)
        if kept is None or kept[0] is not owner:
            kept = self._memo[name] = (owner, compute())
        return kept[1]

    def restrict(self, factors: Sequence[Array]) -> list[Array]:
        """Return the rows of each factor that the block touches."""
        return [factor[rows] for factor, rows in zip(factors, self.rows, strict=True)]


class DenseBlock(Block):
    """A box of the tensor, with ``y`` in C order."""

    def __init__(
        self, shape: Shape, box: Box, y: Array, weights: Array | None, offset: Array | None
    ) -> None:
        self.shape, self.rows, self.y, self.weights, self.offset = shape, box, y, weights, offset
        self.inputs, self._memo = {}, {}

    def rebuild(self, point: TuckerPoint) -> Array:
        return multiply(point.core, self.restrict(point.factors))

    def locate(self, positions: Array) -> list[Array]:
        indices, rest = [], positions.astype(np.int32)
        for side, rows in zip(self.y.shape[::-1], self.rows[::-1], strict=True):
            quotient = rest // side
            indices.append(rest - quotient * side + rows.start)
            rest = quotient
        return indices[::-1]

    def _slice_codes(self, mode: int, seed: int) -> Array:
        rows = self.rows[mode]
        return slice_table(scrambled_range(rows.start, rows.stop, seed), mode, len(self.shape))

    def lookup(self, table: Array) -> Array:
        return cut(table, tuple(self.rows))

    def add_into(self, table: Array, values: Array) -> None:
        self.lookup(table)[...] += summed_to(values, table.shape)

    def add_into_each(self, tables: Sequence[Array], values: Array | None) -> None:
        summed: list[Array] = []  # A finer table's sums give a coarser one's.
        for part in sorted(map(self.lookup, tables), key=np.size, reverse=True):
            if values is None:
                part += self.y.size // part.size
                continue
            finer = [a for a in summed if all(map(operator.ge, a.shape, part.shape))]
            summed.append(summed_to(finer[-1] if finer else values, part.shape))
            part += summed[-1]

    def add_slice_sums(self, values: Array, totals: Totals, name: str) -> None:
        for k, sums in enumerate(contract(values, [np.ones((side, 1)) for side in values.shape])):
            totals.table((name, k), (self.shape[k],))[self.rows[k]] += sums[:, 0]

    def _contract(self, values: Array, factors: Sequence[Array]) -> list[Array]:
        return contract(values, factors)

    def _row_design(self, values: Array, point: TuckerPoint, mode: int) -> tuple[Any, Array]:
        slices = multiply(point.core, self.restrict(point.factors), skip=mode)
        return unfold(values, mode), unfold(slices, mode).T

    @property
    def grid(self) -> tuple[Array, ...]:
        return np.ix_(*(np.arange(rows.start, rows.stop) for rows in self.rows))


def _touched(index: Array) -> tuple[Any, Array]:
    """Return some slices that include those of an index, and each cell's place among them."""
    first, last = (int(index.min()), int(index.max())) if len(index) else (0, 0)
    if last - first < len(index):
        places = index - first if first else index
        return slice(first, last + 1), places.astype(np.int32, copy=False)
    rows, places = np.unique(index, return_inverse=True)
    return rows, places.astype(np.int32)


class CellBlock(Block):
    """A list of cells. Its work is in proportion to their number, not to the sides."""

    def __init__(
        self,
        shape: Shape,
        indices: Sequence[Array],
        y: Array,
        weights: Array | None = None,
        offset: Array | None = None,
        inputs: Mapping[str, Array] | None = None,
    ) -> None:
        self.shape, self.y, self.weights, self.offset = shape, y, weights, offset
        self.inputs, self._memo = inputs or {}, {}
        self.indices = list(indices)

    @functools.cached_property
    def _layout(self) -> list[tuple[Any, Array]]:
        return list(map(_touched, self.indices))

    @property
    def rows(self) -> list[Any]:  # type: ignore[override]
        """For each mode, the slices that the block touches."""
        return [rows for rows, _ in self._layout]

    @property
    def local(self) -> list[Array]:
        """For each mode, each cell's place in ``rows``."""
        return [places for _, places in self._layout]

    @functools.cached_property
    def slice_counts(self) -> list[Array]:
        """For each mode, the number of cells in each slice."""
        pairs = zip(self.indices, self.shape, strict=True)
        return [np.bincount(index, minlength=side) for index, side in pairs]

    @functools.cached_property
    def runs(self) -> Array:
        """Where each run of cells in one slice of the first mode begins, and the last ends."""
        changes = np.flatnonzero(self.local[0][1:] != self.local[0][:-1]) + 1
        return np.concatenate([[0], changes, [len(self.y)]]).astype(np.int64)

    def compact(self) -> CellBlock:
        """Return the same cells with the smallest type of index, so that fewer bytes are sent."""
        indices = compact_indices(self.indices, self.shape)
        return CellBlock(self.shape, indices, self.y, self.weights, self.offset, self.inputs)

    @classmethod
    def from_columns(
        cls, shape: Shape, columns: Sequence[Array], names: Iterable[str], *, weighted: bool = True
    ) -> Self:
        """Invert :meth:`Block.columns`, given the ``names`` of the inputs."""
        y, weights, offset, *inputs = columns[len(shape) :]
        named = dict(zip(names, inputs, strict=True))
        return cls(shape, columns[: len(shape)], y, weights if weighted else None, offset, named)

    def rebuild(self, point: TuckerPoint) -> Array:
        return entries(point.core, self.restrict(point.factors), self.local)

    def locate(self, positions: Array) -> list[Array]:
        return [index.take(positions) for index in self.indices]

    def lookup(self, table: Array) -> Array:
        return table_at(table, self.indices)

    def add_into(self, table: Array, values: Array) -> None:
        if table.size == max(table.shape) > 1:
            flat = self.indices[table.shape.index(table.size)]
        else:
            flat = np.ravel_multi_index(places_in(table, self.indices), table.shape)
        np.add.at(table.reshape(-1), np.broadcast_to(flat, values.shape), values)

    def add_slice_sums(self, values: Array, totals: Totals, name: str) -> None:
        for k, (rows, places) in enumerate(self._layout):
            totals.table((name, k), (self.shape[k],))[rows] += np.bincount(places, values)

    def _contract(self, values: Array, factors: Sequence[Array]) -> list[Array]:
        return contract_entries(values, factors, self.local)

    def _row_design(self, values: Array, point: TuckerPoint, mode: int) -> tuple[Any, Array]:
        factors = self.restrict(point.factors)
        weights = by_slice(values, self.local[mode], len(factors[mode]))
        return weights, fibre_rows(point.core, factors, self.local, mode)

    @property
    def grid(self) -> tuple[Array, ...]:
        return tuple(self.indices)


def lookup_all(block: Block, tables: Sequence[Array], factor: float = 1.0) -> Any:
    """Return ``factor`` times the product of some tables, at a block's cells."""
    return math.prod(sorted(map(block.lookup, tables), key=np.size), start=factor)  # type: ignore[arg-type]


# Random numbers that depend on an index and a seed alone, so that samples ignore the storage.


def scramble(indices: Array, seed: int) -> Array:
    """Return a random 32-bit number for each index."""
    bits = indices.astype(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for multiplier in (0xD1342543DE82EF95, 0xAF251AF3B0F025B5, 0xD1342543DE82EF95):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(multiplier)
    return (bits >> np.uint64(32)).astype(np.uint32)


@functools.lru_cache(maxsize=8)  # Most blocks of a pass have the same slices of most modes.
def scrambled_range(start: int, stop: int, seed: int) -> Array:
    """Return those of a range of indices."""
    codes = scramble(np.arange(start, stop), seed)
    codes.flags.writeable = False
    return codes
