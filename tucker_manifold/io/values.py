"""Read a table's value columns as numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..extras import require
from ..geometry.multilinear import Array
from .numbers import parse_numbers, proven_mark, tidy
from .options import TableOptions
from .sheet import Column, Sheet, is_real

_FIRST_ROWS = 1000  # In these, one column may show the decimal mark of another.


def _numbers(cells: Array, parse: Callable[..., Array], where: Callable[[int], str]) -> Array:
    codes, distinct = require("pandas", "Reading a table").factorize(cells)
    values = np.full(len(distinct) + 1, np.nan)
    real = np.array([not isinstance(cell, str) and is_real(cell) for cell in distinct], bool)
    written = np.flatnonzero(~real)
    values[np.flatnonzero(real)] = distinct[real].astype(float)
    values[written] = parse(
        [str(cell) for cell in distinct[written]],
        lambda i: where(int((codes == written[i]).argmax())),
    )
    return values[codes]


def read_values(
    sheet: Sheet, columns: Sequence[Column], wide: bool, options: TableOptions, notes: list[str]
) -> Array:
    """Return the values, with one column a column. A wide table's are read as one measure."""
    values = np.empty((len(sheet), len(columns)))
    text = [k for k, column in enumerate(columns) if column.cells.dtype.kind not in "biuf"]
    for k in set(range(len(columns))).difference(text):
        values[:, k] = columns[k].cells.to_numpy(float, na_value=np.nan)
    if not text:
        return values
    cells = np.column_stack([columns[k].cells.to_numpy(object) for k in text])
    starts = list(sheet.delimiters)
    for start, stop in zip(starts, [*starts[1:], len(sheet)], strict=True):
        first = cells[start:stop][: 0 if wide or len(text) == 1 else _FIRST_ROWS].ravel()
        likely = proven_mark([tidy(cell) for cell in first if isinstance(cell, str)])
        for group in [range(len(text))] if wide else [range(j, j + 1) for j in range(len(text))]:
            names = [columns[text[j]].name for j in group] if len(columns) > 1 else []

            def where(i: int, start: int = start, names: list[str] = names) -> str:
                row, k = divmod(i, max(1, len(names)))
                return sheet.where(start + row) + (f", column {names[k]!r}" if names else "")

            def parse(
                texts: list[str], place: Any, start: int = start, likely: Any = likely
            ) -> Array:
                mark, official = sheet.delimiters[start], sheet.across is not None
                return parse_numbers(
                    texts, options.decimal, mark, place, notes, official=official, likely=likely
                )

            block = cells[start:stop, group.start : group.stop]
            values[start:stop, text[group.start : group.stop]] = _numbers(
                block.ravel(), parse, where
            ).reshape(block.shape)
    return values
