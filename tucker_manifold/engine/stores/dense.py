"""Data that can be cut into boxes: arrays, memory maps and chunked arrays on disk."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...manifold.multilinear import Array, Shape, unfold
from ...manifold.subspace import gram_vectors
from ..threads import share_out
from .blocks import Block, DenseBlock, as_input
from .layout import Layout
from .store import CellFunction, Moments, Split, Store, Visitor
from .tables import Box, Totals, cut, merge

# Smaller blocks make threads queue for the interpreter; larger ones leave the cache.
BLOCK_CELLS = 400_000
LONGEST_GRAM = 2000
_KEPT_CELLS = 2**22 + 2**20  # Up to here, blocks are prepared once and kept.
_LONGEST_RUN = 1024
_WORTH_SHARING = 2**17  # Cells.


def block_shape(
    shape: Shape, cells: int, *, whole: int | None = None, fortran: bool = False
) -> Shape:
    """Choose a box of about ``cells`` cells that is quick to read and to contract."""
    sides = [1] * len(shape)
    if fortran:
        sides[0] = min(shape[0], 32)
    if whole is not None:
        sides[whole] = shape[whole]
    # A long mode is first cut short, so that each row of its factor serves many cells.
    for longest in (_LONGEST_RUN, cells):
        for k in reversed(range(len(shape))):
            room = cells * sides[k] // math.prod(sides)
            sides[k] = max(sides[k], min(shape[k], longest, room))
    return tuple(-(-d // -(-d // side)) for d, side in zip(shape, sides, strict=True))


def tile(shape: Shape, sides: Sequence[int]) -> list[Box]:
    """Cover a shape with boxes, in C order."""
    cuts = [
        [slice(start, min(start + side, d)) for start in range(0, d, side)]
        for d, side in zip(shape, sides, strict=True)
    ]
    return list(itertools.product(*cuts))


@dataclass(frozen=True)
class Fields:
    """The responses and the tables that go with them."""

    data: Any
    mask: Any = None
    weights: Any = None
    offset: Any = None
    inputs: Mapping[str, Any] = field(default_factory=dict)

    def map(self, function: Callable[[Any], Any]) -> Fields:
        """Return the fields with a function applied to each array, in a fixed order."""
        own = (self.data, self.mask, self.weights, self.offset)
        data, mask, weights, offset = (None if a is None else function(a) for a in own)
        inputs = {name: function(table) for name, table in self.inputs.items()}
        return Fields(data, mask, weights, offset, inputs)

    def arrays(self) -> list[Any]:
        """Return the arrays that are present."""
        found: list[Any] = []
        self.map(found.append)
        return found

    def filled(self, arrays: Iterable[Any]) -> Fields:
        """Invert :meth:`arrays`: return fields like these, with other arrays."""
        remaining = iter(arrays)
        return self.map(lambda _: next(remaining))

    def cut(self, box: Box) -> Fields:
        """Return the fields of a box."""
        return self.map(lambda table: cut(table, box))

    def read(self) -> Fields:
        """Return the fields as arrays in memory."""
        mask, data = self.mask, np.asanyarray(self.data)
        if np.ma.is_masked(data):
            mask = ~data.mask if mask is None else ~data.mask & (np.asarray(mask) != 0)
        return replace(self, data=data, mask=mask).map(np.asarray)


@dataclass(frozen=True)
class Cutter:
    """Turns boxes of fields into blocks. It is small, so it can travel to a worker."""

    shape: Shape
    side: Split | None = None
    may_hold_nan: bool = True

    def blocks(self, fields: Fields, origin: Box, cells: int, whole: int | None) -> Iterator[Block]:
        """Read the fields of the box ``origin``, and yield their blocks."""
        fields = fields.read()
        data = fields.data
        fortran = abs(data.strides[0]) < abs(data.strides[-1])
        if data.size <= cells:
            yield self._block(fields, origin)
            return
        for box in tile(data.shape, block_shape(data.shape, cells, whole=whole, fortran=fortran)):
            pairs = zip(origin, box, strict=True)
            place = tuple(slice(o.start + s.start, o.start + s.stop) for o, s in pairs)
            yield self._block(fields.cut(box), place)

    def _block(self, fields: Fields, box: Box) -> Block:
        y = np.ascontiguousarray(fields.data, dtype=float)
        block = DenseBlock(self.shape, box, y, None, fields.offset)
        block.inputs = {name: as_input(table) for name, table in fields.inputs.items()}
        conditions = [table != 0 for table in (fields.mask, fields.weights) if table is not None]
        if self.may_hold_nan and fields.data.dtype.kind == "f" and np.isnan(np.vdot(y, y)):
            conditions.append(~np.isnan(y))
        if self.side is not None:
            conditions.append(self.side.picks(block))
        if conditions:
            seen = np.ones(y.shape, dtype=bool)
            for condition in conditions:
                seen &= condition
            block.weights = seen.astype(float)
            if fields.weights is not None:
                np.copyto(block.weights, fields.weights, where=seen)
            if not seen.all():
                block.y = np.where(seen, y, y.flat[seen.argmax()] if seen.any() else np.nan)
                first = np.array([seen.argmax()])
                block.inputs = {
                    name: np.where(seen, block.inputs[name], stand_in[0])
                    for name, stand_in in block.inputs_at(first).items()
                }
                offset = block.offset
                if offset is not None and not np.isfinite(offset).all():
                    block.offset = np.where(seen, offset, block.at(offset, first)[0])
        return block


def fold(visit: Visitor, blocks: Iterator[Block]) -> Totals:
    """Visit the blocks that have an observed cell."""
    totals = Totals()
    with np.errstate(all="ignore"):
        for block in blocks:
            if block.weights is None or not np.isnan(block.y.flat[0]):
                visit(block, totals)
    return totals


def _responses(block: Block) -> Array:
    return block.y


class DenseStore(Store):
    """An array that is read a box at a time, on threads.

    Parameters
    ----------
    fields : Fields
        The data may be anything that has ``shape`` and takes a tuple of slices.
        If it has ``chunks``, each chunk is read once a pass.
    """

    def __init__(
        self, fields: Fields, layout: Layout | None = None, cutter: Cutter | None = None
    ) -> None:
        self.fields, self.layout = fields, layout or Layout()
        self.shape = tuple(int(side) for side in fields.data.shape)
        self.weighted = fields.weights is not None
        self._cutter = cutter or Cutter(self.shape)
        self._kept: dict[tuple[int, int | None], list[Block]] = {}

    @cached_property
    def summary(self) -> Moments:
        summary = super().summary
        if summary.count == self.size:
            self._cutter = replace(self._cutter, may_hold_nan=False)
        return summary

    @property
    def cheap_grams(self) -> bool:
        return self.size <= 2**19

    @property
    def as_given(self) -> bool:
        return self._cutter.side is None

    def split(self, side: Split) -> Store:
        return type(self)(self.fields, self.layout, replace(self._cutter, side=side))

    def map_reduce(self, visit: Visitor, *, core_size: int = 1) -> Totals:
        # Small data gets small blocks, to be shared out and to keep temporaries small.
        cells = min(BLOCK_CELLS, max(self.size // 64, BLOCK_CELLS // 3))
        # Powers of four, so that a growing rank seldom cuts the data anew.
        growth = 4 ** max(0, math.ceil(math.log(core_size * 8 / cells, 4)))
        cells *= min(growth, 16)
        if self.size >= _WORTH_SHARING:  # Two blocks at least, however many threads there are.
            cells = min(cells, -(-self.shape[0] // 2) * self.size // self.shape[0])
        return self._run(visit, cells, None)

    def _run(self, visit: Visitor, cells: int, whole: int | None) -> Totals:
        def blocks(boxes: Iterator[Box]) -> Iterator[Block]:
            for box in boxes:
                yield from self._cutter.blocks(self.fields.cut(box), box, cells, whole)

        # Blocks of anything but a float64 array are copies, so only few are kept.
        data = self.fields.data
        most = _KEPT_CELLS // (1 if isinstance(data, np.ndarray) and data.dtype == float else 8)
        if self.size > most or whole is not None:
            boxes = self._boxes(cells, whole)
            return merge(*share_out(lambda run: fold(visit, blocks(run)), boxes))
        if (cells, whole) not in self._kept:
            self._kept = {(cells, whole): list(blocks(iter(self._boxes(cells, whole))))}
        return merge(*share_out(lambda run: fold(visit, run), self._kept[cells, whole]))

    def _boxes(self, cells: int, whole: int | None) -> list[Box]:
        data = self.fields.data
        if getattr(data, "chunks", None):
            return tile(self.shape, self._chunk_shape(whole))
        fortran = isinstance(data, np.ndarray) and abs(data.strides[0]) < abs(data.strides[-1])
        return tile(self.shape, block_shape(self.shape, cells, whole=whole, fortran=fortran))

    def _chunk_shape(self, whole: int | None) -> list[int]:
        chunks = [int(np.max(sides)) for sides in self.fields.data.chunks]
        return [self.shape[k] if k == whole else side for k, side in enumerate(chunks)]

    def _affords_fibres(self, mode: int) -> bool:
        if not getattr(self.fields.data, "chunks", None):
            return True
        joined = math.prod(self._chunk_shape(mode))
        return joined <= max(2**23, math.prod(self._chunk_shape(None)))

    def leading_vectors(
        self,
        function: CellFunction,
        mode: int,
        count: int,
        *,
        against: Array,
        diagonal_deleted: bool,
    ) -> Array | None:
        side = self.shape[mode]
        long = side > LONGEST_GRAM or (side > 200 and side > 4 * (self.size // side))
        if long or not self._affords_fibres(mode):
            return None
        # Kept blocks remember their values, which blocks of whole fibres would compute anew.
        store, values = (self._holding(function), _responses) if self._kept else (self, function)

        def visit(block: Block, totals: Totals) -> None:
            matrix = unfold(values(block), mode)
            totals.table("gram", (side, side))[...] += matrix @ matrix.T

        gram = store._run(visit, max(BLOCK_CELLS // 2, 256 * side), mode)["gram"]
        return gram_vectors(gram, count, against, diagonal_deleted)

    def _holding(self, function: CellFunction) -> DenseStore:
        """Return a store of the values that a function has on the kept blocks."""
        array, (blocks,) = np.zeros(self.shape), self._kept.values()

        def visit(block: Block, totals: Totals) -> None:
            block.lookup(array)[...] = function(block)

        share_out(lambda run: fold(visit, run), blocks)
        return DenseStore(Fields(array), cutter=Cutter(self.shape, may_hold_nan=False))
