"""The interface of stored data: a map-reduce over blocks."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from ...data.observations import cell_numbers
from ...manifold.multilinear import Array, Shape
from ...manifold.point import TuckerPoint
from ..memory import total_memory
from .blocks import Block, CellBlock
from .checksums import add_checksum
from .layout import Layout
from .statistics import are_spikes, off_masses, point_masses, robust_spreads, rounding_step
from .tables import Totals

Visitor: TypeAlias = Callable[[Block, Totals], None]
CellFunction: TypeAlias = Callable[[Block], Array]

SAMPLE_CELLS = 2**15
_MOST_LISTED = 2**22
_SAMPLE_SEED = 2**31


@dataclass(frozen=True)
class Split:
    """One side of a random division of the cells into held-out and kept."""

    fraction: float
    seed: int
    held_out: bool

    def picks(self, block: Block) -> Array:
        """Tell which cells of a block are on this side."""
        return block.subsample(self.fraction, self.seed) == self.held_out


@dataclass(frozen=True)
class Moments:
    """What one pass learns of the observed cells."""

    count: int
    weight: float
    slice_counts: list[Array]
    total: float  # Of the responses, and of their squares. Right only if none is hidden.
    squares: float


class Sample(CellBlock):
    """A few cells that are read again and again, so it keeps the last point's values."""

    def rebuild(self, point: TuckerPoint) -> Array:
        return self.remember("values", point, partial(super().rebuild, point)).copy()


def first_cell(block: Block, bad: Array, totals: Totals, name: str) -> None:
    """Collect the first observed cell of a block at which ``bad`` holds, with its value."""
    if block.weights is not None:
        bad = bad & (block.weights > 0)
    if bad.any():
        position = np.array([bad.argmax()])
        cell = tuple(int(index[0]) for index in block.locate(position))
        totals.collect(name, (cell, float(block.y.take(position)[0])))


class Store(abc.ABC):
    """Responses with their mask, weights and offset, wherever they are kept."""

    shape: Shape
    weighted: bool
    layout: Layout = Layout()
    local = True  # Whether visitors run in this process.
    _checksum: int | None = None

    @abc.abstractmethod
    def map_reduce(self, visit: Visitor, *, core_size: int = 1) -> Totals:
        """Call ``visit`` on every block and merge the totals.

        ``core_size`` is that of the point in use: large cores get larger blocks.
        """

    @abc.abstractmethod
    def split(self, side: Split) -> Store:
        """Return the store with only the cells on one side of a division observed."""

    @abc.abstractmethod
    def leading_vectors(
        self,
        function: CellFunction,
        mode: int,
        count: int,
        *,
        against: Array,
        diagonal_deleted: bool,
    ) -> Array | None:
        """Return leading left singular vectors of an unfolding of ``function``'s values.

        They are sought orthogonally to the columns of ``against``. With ``diagonal_deleted``
        the Gram matrix loses its diagonal, which noise and missing cells inflate.
        Returns None where the store cannot afford this for the mode.
        """

    @property
    def size(self) -> int:
        """The number of cells, observed or not."""
        return math.prod(self.shape)

    @property
    def visited(self) -> int:
        """The number of cells that a pass works on, observed or not."""
        return self.size

    @property
    def support(self) -> Store:
        """A store that holds at least the cells that are not zero."""
        return self

    @property
    def largest_table(self) -> int:
        """The most entries that a table of sums over fibres may have."""
        return 2**20

    @property
    def largest_core(self) -> int:
        """The most entries that a core may have for a search to end in good time."""
        return 500_000

    @cached_property
    def memory(self) -> int:
        """The bytes that each process which visits blocks may use."""
        return total_memory()

    @property
    def cheap_grams(self) -> bool:
        """Whether :meth:`leading_vectors` costs no more than a few passes."""
        return True

    @property
    def as_given(self) -> bool:
        """Whether this is the caller's whole array, and not a part or a function of it."""
        return False

    @property
    def plain(self) -> bool:
        """Whether every cell is observed, with weight one."""
        return not self.weighted and self.summary.count == self.size

    @cached_property
    def summary(self) -> Moments:
        """Counts and sums of the observed cells. Refuses infinite and empty data."""
        return self._summarize(self.map_reduce(_survey))

    def _summarize(self, totals: Totals) -> Moments:
        if "infinite" in totals:
            cell, value = min(totals["infinite"])
            raise ValueError(
                f"The data is infinite ({value}) at cell {cell}. Mask it, or set it to NaN."
            )
        counts = [
            totals.get(("count", k), np.zeros(d)).astype(int) for k, d in enumerate(self.shape)
        ]
        total, squares = totals.get("moments", (0.0, 0.0))
        return Moments(int(counts[0].sum()), totals.get("weight", 0.0), counts, total, squares)

    @property
    def checksum(self) -> int:
        """A number that changes with any cell's response, weight, offset or input."""
        if self._checksum is None and self.as_given:
            _ = self.sample  # Its pass takes the checksum too, so the data is not read once more.
        if self._checksum is None:
            self._checksum = self.map_reduce(add_checksum).get("checksum", 0)
        return self._checksum

    @cached_property
    def extremes(self) -> Array:
        """The least and the largest observed response."""
        return self.extreme_cells.y

    @cached_property
    def extreme_cells(self) -> CellBlock:
        """A cell with the least observed response, and one with the largest."""

        def visit(block: Block, totals: Totals) -> None:
            totals.collect("cells", block.columns(np.array([block.y.argmin(), block.y.argmax()])))

        columns = self.map_reduce(visit).columns("cells")
        y = columns[len(self.shape)]
        ends = [column[[y.argmin(), y.argmax()]] for column in columns]
        return CellBlock.from_columns(self.shape, ends, self.layout.inputs, weighted=False)

    @cached_property
    def sample(self) -> CellBlock:
        """A fixed sample of the observed cells: all of them when they are few."""
        return self._draw(self.summary.count, np.zeros(0))

    @cached_property
    def small_sample(self) -> CellBlock:
        """A part of the sample, which is enough to estimate one variance for all cells."""
        sample = self.sample
        if len(sample.y) <= SAMPLE_CELLS // 4:
            return sample
        picked = sample.subsample(SAMPLE_CELLS / 4 / self.summary.count, _SAMPLE_SEED)
        columns = sample.columns(np.flatnonzero(picked))
        return Sample.from_columns(self.shape, columns, self.layout.inputs, weighted=self.weighted)

    @cached_property
    def listed(self) -> CellBlock:
        """The observed cells as one list, or a fixed sample of them if they are too many."""
        count = self.summary.count
        return (
            self.sample if count <= SAMPLE_CELLS else self._draw(count, np.zeros(0), _MOST_LISTED)
        )

    @cached_property
    def masses(self) -> Array:
        """The values that many cells share exactly."""
        return point_masses(self.sample.y)

    @cached_property
    def _off_masses(self) -> tuple[CellBlock, int]:
        sample, count, masses = self.sample, self.summary.count, self.masses
        free = np.flatnonzero(off_masses(sample.y, masses))
        if len(free) == len(sample.y):
            return sample, count
        if len(sample.y) == count or len(free) >= SAMPLE_CELLS // 4:
            columns, names = sample.columns(free), self.layout.inputs
            part = Sample.from_columns(self.shape, columns, names, weighted=self.weighted)
            return part, count * len(free) // len(sample.y)

        def visit(block: Block, totals: Totals) -> None:
            totals.add("count", np.count_nonzero(_observed(block, off_masses(block.y, masses))))

        count = self.map_reduce(visit)["count"]
        return self._draw(count, masses), count

    @property
    def continuous_sample(self) -> CellBlock:
        """A fixed sample of the observed cells that hold no point mass. It may be empty."""
        return self._off_masses[0]

    @property
    def mostly_at_masses(self) -> bool:
        """Whether the cells off the masses are a minority, and so no fair sample of the noise."""
        return 2 * self._off_masses[1] < self.summary.count

    @cached_property
    def noise_sample(self) -> CellBlock | None:
        """The continuous sample, unless it is only spikes on a constant, which has no noise."""
        sample, count = self._off_masses
        spikes = sample is not self.sample and are_spikes(sample, count, self.summary.slice_counts)
        return None if spikes else sample

    @cached_property
    def rounding_step(self) -> float:
        """The step to which the responses were rounded, or 0 if they show none."""
        others = self.noise_sample
        if others is None:
            return 0.0
        return rounding_step(
            others.y if others is self.sample else np.append(others.y, [self.masses] * 2)
        )

    @cached_property
    def spreads(self) -> list[Array]:
        """For each mode, the robust deviation of each slice's other responses, or else 0."""
        sample = self.continuous_sample
        y = sample.y if sample.offset is None else sample.y - sample.offset
        return [robust_spreads(y, i, d) for i, d in zip(sample.indices, self.shape, strict=True)]

    def _draw(self, available: int, masses: Array, most: int = SAMPLE_CELLS) -> CellBlock:
        fraction = min(1.0, most / max(available, 1))
        checks = self.as_given and self._checksum is None

        def visit(block: Block, totals: Totals) -> None:
            where = np.flatnonzero(block.subsample(fraction, _SAMPLE_SEED))
            where = where if block.weights is None else where[block.weights.take(where) > 0]
            where = where[off_masses(block.y.take(where), masses)] if len(masses) else where
            totals.collect("cells", block.columns(where))
            if checks:
                add_checksum(block, totals)

        totals = self.map_reduce(visit)
        self._checksum = totals.get("checksum", self._checksum)
        columns = totals.columns("cells")
        order = np.argsort(cell_numbers(columns[: len(self.shape)], self.shape), kind="stable")
        columns = [column[order] for column in columns]
        # NumPy would convert any other kind of index anew at each use.
        columns[: len(self.shape)] = [index.astype(np.intp) for index in columns[: len(self.shape)]]
        return Sample.from_columns(self.shape, columns, self.layout.inputs, weighted=self.weighted)


def _observed(block: Block, condition: Array) -> Array:
    return condition if block.weights is None else condition & (block.weights > 0)


def _survey(block: Block, totals: Totals) -> None:
    y, weights = block.y, block.weights
    if weights is None and not isinstance(block, CellBlock):
        for k, side in enumerate(block.shape):
            totals.table(("count", k), (side,))[block.rows[k]] += y.size // y.shape[k]
    else:
        seen = _observed(block, np.ones(y.shape, dtype=bool))
        if not seen.any():
            return
        block.add_slice_sums(seen.astype(float), totals, "count")
    totals.add("weight", float(y.size if weights is None else weights.sum()))
    moments = np.array([y.sum(), np.vdot(y, y)])
    totals.add("moments", moments)
    if not np.isfinite(moments).all():
        first_cell(block, np.isinf(y), totals, "infinite")
