"""Read a table's value columns as numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...extras import require
from ...manifold.multilinear import Array
from .numbers import MISSING, parse_numbers, proven_mark, tidy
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


def _plain_numbers(column: Column, options: TableOptions, alone: bool) -> Array | None:
    """Return numbers that need no care, or None. Text is tried if it is read ``alone``."""
    if column.cells.dtype.kind in "biuf":
        return column.cells.to_numpy(float, na_value=np.nan)
    if not alone or column.cells.dtype != "category" or column.distinct.inferred_type != "string":
        return None
    arrow = require("pyarrow", "Reading a table")
    point = (options.decimal or proven_mark([tidy(text) for text in column.sample])) == "."
    texts = arrow.array(column.distinct.where(~column.distinct.isin(MISSING)), from_pandas=True)
    if column.distinct.str.contains("[xX]").any():  # Arrow would read 0x1F as 31.
        return None
    try:
        numbers = texts.cast(arrow.float64() if point else arrow.int64())
    except arrow.ArrowInvalid:
        return None
    return np.append(numbers.to_numpy(zero_copy_only=False), np.nan)[column.codes]


def read_values(
    sheet: Sheet, columns: Sequence[Column], wide: bool, options: TableOptions, notes: list[str]
) -> Array:
    """Return the values, with one column a column. A wide table's are read as one measure."""
    one_file = len(sheet.delimiters) == 1
    plain = [_plain_numbers(column, options, one_file and not wide) for column in columns]
    if len(plain) == 1 and plain[0] is not None:
        return plain[0][:, None]
    values = np.empty((len(sheet), len(columns)))
    text = [k for k, numbers in enumerate(plain) if numbers is None]
    for k in set(range(len(columns))).difference(text):
        values[:, k] = plain[k]
    if not text:
        return values
    cells = np.column_stack([columns[k].cells.to_numpy(object) for k in text])
    starts = list(sheet.delimiters)
    for start, stop in zip(starts, [*starts[1:], len(sheet)], strict=True):
        rows = slice(start, min(stop, start + _FIRST_ROWS))
        others = columns if len(columns) > 1 and not wide else []
        first = [cell for column in others for cell in column.cells.iloc[rows]]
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
