"""A table in its own layout, with its missing values filled in and marked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...manifold.multilinear import Array
from ..labelled import Labels, as_text
from ..time.axis import TimeAxis
from ..time.zones import ZONE
from .axes import Axes
from .numbers import proven_mark, tidy
from .roles import Roles
from .sheet import Column, Sheet

MARK = "filled"


def _texts(column: Column) -> list[str]:
    cells = column.cells.astype(object)
    return [str(cell) for cell in cells.where(cells.notna(), "")]


@dataclass(frozen=True)
class Origin:
    """Where the cells of a tensor stood in its table.

    Attributes
    ----------
    source, sheet : Sheet
        The table as it was read, and its rows and columns of data.
    indices : list of ndarray
        For each mode, the index of each value, in the order of the rows.
    """

    source: Sheet
    sheet: Sheet
    roles: Roles
    axes: Axes
    indices: list[Array]

    @property
    def delimiter(self) -> str:
        """That of the table's file."""
        return self.source.delimiters[0]

    def fillable(self, values: Array) -> Array:
        """Tell which cells are missing, though they lie within the record."""
        return np.isnan(values) & (True if self.axes.void is None else ~self.axes.void)

    def _number(self, value: float, mark: str) -> str:
        digits = max(0, 5 - int(np.log10(abs(value) + 1e-300) // 1))
        return np.format_float_positional(value, min(digits, 15), trim="-").replace(".", mark)

    def _new_row(self, cell: tuple[int, ...], examples: list[dict[int, int]]) -> dict[str, str]:
        """Return the labels of a cell that had no row, spelt as in other rows where it can be."""
        row, labels = {}, Labels(self.axes.labels)
        for mode, at, example in zip(self.roles.modes, cell, examples, strict=True):
            if mode.column is self.roles.across or mode.column.name in row:
                continue
            parts = [own.name for own in self.roles.modes if own.column is mode.column and own.part]
            axis = TimeAxis.of(labels, parts)
            if axis is None or axis.moments is None:
                row[mode.column.name] = str(mode.column.cells.iloc[example[at]])
            else:
                time = np.ravel_multi_index([cell[k] for k in axis.numbers], axis.sides)
                row[mode.column.name] = as_text(axis.moments[[time]])[0].replace("T", " ")
                dated, date = examples[axis.numbers[0]], cell[axis.numbers[0]]
                nearest = dated[min(dated, key=lambda at: abs(at - date))]
                zone = ZONE.search(str(mode.column.cells.iloc[nearest]))
                if zone:
                    stamp = str(axis.moments[time].astype("M8[s]")).replace("T", " ")
                    row[mode.column.name] = stamp + zone[2]
        return row

    def filled(self, values: Array, wanted: Array) -> tuple[list[str], list[list[str]]]:
        """Return the header and the rows, with the ``wanted`` cells taken from some values.

        A cell that had no row gets one at the end. A last column marks what was filled.
        """
        header, width = self.source.header, len(self.roles.values)
        rows = [list(row) for row in zip(*map(_texts, self.source.columns), strict=True)]
        places = [header.index(column.name) for column in self.roles.values]
        mark = proven_mark([tidy(text) for own in self.roles.values for text in own.sample]) or "."
        numbers, marks = self.sheet.row_numbers, [list[str]() for _ in rows]
        cells, first = np.unique(np.ravel_multi_index(self.indices, wanted.shape), True)
        known = dict(zip(cells.tolist(), first.tolist(), strict=True))
        examples = [
            dict(zip(index.tolist(), (np.arange(len(index)) // width).tolist(), strict=True))
            for index in self.indices
        ]
        across = [mode.column is self.roles.across for mode in self.roles.modes]
        added: dict[Any, int] = {}
        for number in np.flatnonzero(wanted).tolist():
            if number in known:
                row, k = numbers[known[number] // width], known[number] % width
            elif any(
                m.column.name not in header and not own
                for m, own in zip(self.roles.modes, across, strict=True)
            ):
                continue  # Its labels were joined from several columns, and cannot be written back.
            else:
                cell = tuple(map(int, np.unravel_index(number, wanted.shape)))
                key = tuple(at for at, own in zip(cell, across, strict=True) if not own)
                if key not in added:
                    added[key], labels = len(rows), self._new_row(cell, examples)
                    rows.append([labels.get(name, "") for name in header])
                    marks.append([])
                row = added[key]
                k = 0
                if any(across):
                    j = across.index(True)
                    k = int(np.argmax(self.indices[j][:width] == cell[j]))
            rows[row][places[k]] = self._number(values.flat[number], mark)
            marks[row].append(header[places[k]])
        for cells_of_row, names in zip(rows, marks, strict=True):
            cells_of_row.append("; ".join(names) if width > 1 else str(bool(names)))
        header = [*header, MARK + "_" * (MARK in header)]
        count = self.source.declared
        if count:  # Eurostat's first column holds several modes.
            header = [f"{','.join(header[:count])}\\{self.source.across}", *header[count:]]
            rows = [[",".join(row[:count]), *row[count:]] for row in rows]
        return header, rows
