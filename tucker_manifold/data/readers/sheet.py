"""A table's columns before they have roles, whatever file or frame they came from.

A column is a pandas Series. Its rows are coded once, so that all work on text is done on
the distinct cells alone.
"""

from __future__ import annotations

import bisect
import numbers
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from ...extras import require
from ...manifold.multilinear import Array
from ..names import clean, fold_name
from ..time.spellings import is_date, period_kind
from .numbers import amount_share, is_number
from .options import listed

# Eurostat heads its first column with the modes that it holds, then the mode across the top.
COMBINED = re.compile(r"(\w+(?:,\w+)*)\\(\w+)")
PROSE = re.compile(r"[#*\xa9(].*|(?i:sources?|notes?)\b.*|.*\w: .*|(\S+ +){4}.*", re.DOTALL)
FAILED_FORMULA = "#ERROR"  # It stands for a cell of a spreadsheet such as #REF!.
STRIDE = 101  # Every so many rows settle most questions. A prime falls in step with no mode.
_SAMPLE, _FOOTER_ROWS = 200, 100
_BLANKS = " \t\n\r\f\v\xa0\u200b\u2009\u202f\u3000"


@dataclass(eq=False)
class Column:
    """A named column of cells."""

    name: str
    cells: Any

    @cached_property
    def _coded(self) -> tuple[Array, Any]:
        if self.cells.dtype == "category":
            codes, distinct = self.cells.array.codes, self.cells.array.categories
        else:
            codes, distinct = self.cells.factorize()
        if distinct.inferred_type == "string":
            blank = np.asarray(distinct.str.strip(_BLANKS) == "")
        elif distinct.dtype == object:
            blank = np.array([isinstance(v, str) and not v.strip(_BLANKS) for v in distinct], bool)
        else:
            return codes, distinct
        if blank.any():
            codes = np.where(np.append(blank, True)[codes], -1, codes)
        return codes, distinct

    @property
    def codes(self) -> Array:
        """Each row's place in :attr:`distinct`, or -1 where it is empty."""
        return self._coded[0]

    @property
    def distinct(self) -> Any:
        """The different cells, as a pandas Index. Some may be in no row."""
        return self._coded[1]

    @cached_property
    def used(self) -> Array:
        """The codes that some row has."""
        occurs = np.zeros(len(self.distinct) + 1, dtype=bool)
        occurs[self.codes[::STRIDE]] = True
        if not occurs[:-1].all():
            occurs[self.codes] = True
        return np.flatnonzero(occurs[:-1])

    @cached_property
    def has_blanks(self) -> bool:
        """Whether some row is empty."""
        return bool(self.codes.min(initial=0) < 0)

    @cached_property
    def sample(self) -> list[str]:
        """Some filled cells as text, from all along the column."""
        cells = self.cells.iloc[:: max(1, len(self.cells) // _SAMPLE)]
        texts = [text for text in map(clean, cells.dropna()) if text]
        return texts or [clean(cell) for cell in self.distinct[self.used[:_SAMPLE]]]

    @cached_property
    def numeric(self) -> bool:
        """Whether it holds amounts, bad cells apart."""
        return amount_share(self.sample) >= 0.5

    @cached_property
    def all_numbers(self) -> bool:
        """Whether it holds amounts, and no other text is in sight."""
        return amount_share(self.sample) == 1

    @property
    def fractional(self) -> bool:
        """Whether it holds amounts that are not whole numbers."""
        return self.all_numbers and any(re.search(r"\d[.,]\d", text) for text in self.sample)

    def take(self, rows: Any) -> Column:
        """Return some rows of the column."""
        return type(self)(self.name, self.cells.iloc[rows])


class Timestamps(Column):
    """Timestamps to be cut into parts. Few repeat, so each row is its own code."""

    @cached_property
    def _coded(self) -> tuple[Array, Any]:
        moments = require("pandas", "Reading a table").DatetimeIndex(self.cells)
        return np.where(moments.isna(), -1, np.arange(len(moments))), moments


def coded_column(name: str, codes: Any, distinct: Any) -> Column:
    """Return the column whose rows are ``distinct[codes]``, where cells may repeat."""
    pandas = require("pandas", "Reading a table")
    places, cells = pandas.Index(distinct).factorize()
    return Column(
        name, pandas.Series(pandas.Categorical.from_codes(np.append(places, -1)[codes], cells))
    )


def is_real(cell: Any) -> bool:
    """Tell whether a cell is a number already, and needs no reading."""
    return isinstance(cell, numbers.Real | Decimal)


@dataclass(frozen=True)
class Sheet:
    """Columns of one length, and what their source says about them.

    Attributes
    ----------
    where : callable
        Names a row in the source, for errors.
    delimiters : mapping
        From the first row of each stretch of rows to its file's delimiter, which is
        evidence of its decimal mark.
    declared, across
        The modes that a combined first column holds, and the mode across the top.
    taken : ndarray or None
        The numbers that the rows had, before some were left out.
    """

    columns: list[Column]
    where: Callable[[int], str]
    delimiters: dict[int, str] = field(default_factory=lambda: {0: "\t"})
    notes: tuple[str, ...] = ()
    declared: int = 0
    across: str | None = None
    taken: Array | None = None

    @property
    def header(self) -> list[str]:
        """The names of the columns."""
        return [column.name for column in self.columns]

    @property
    def row_numbers(self) -> Array:
        """The numbers that the rows had, before some were left out."""
        return np.arange(len(self)) if self.taken is None else self.taken

    def __len__(self) -> int:
        return len(self.columns[0].cells) if self.columns else 0

    def take(self, rows: Array) -> Sheet:
        """Return some rows, in order, which keep their places in the source."""
        return replace(
            self,
            columns=[column.take(rows) for column in self.columns],
            where=lambda i: self.where(int(rows[i])),
            taken=self.row_numbers[rows],
            delimiters={int(np.searchsorted(rows, i)): d for i, d in self.delimiters.items()},
        )

    def noting(self, note: str) -> Sheet:
        """Return the sheet with one more note."""
        return replace(self, notes=(*self.notes, note))


def as_sheet(
    frame: Any, header: Sequence[Any], where: Callable[[int], str], delimiter: str = "\t"
) -> Sheet:
    """Return a frame's rows of data: no empty rows, no footer, and a column to each mode."""
    columns = [
        Column(clean(name), cells) for name, (_, cells) in zip(header, frame.items(), strict=True)
    ]
    sheet = _without_footer(Sheet(columns, where, {0: delimiter}), frame)
    empty = np.ones(len(sheet), dtype=bool)
    for column in sheet.columns:
        empty &= (
            column.cells.isna().to_numpy() if column.cells.dtype.kind in "fM" else column.codes < 0
        )
        if not empty.any():
            break
    if empty.all():
        raise ValueError("The table is empty: it has no rows of data.")
    return _split_first_column(sheet.take(np.flatnonzero(~empty)) if empty.any() else sheet)


def _without_footer(sheet: Sheet, frame: Any) -> Sheet:
    """Drop the last rows if they are text that fills no row, set apart or in sentences."""
    tail = frame.iloc[-_FOOTER_ROWS:]
    cells, known = tail.to_numpy(object), tail.notna().to_numpy()
    stop, first, prose, set_apart = len(sheet), None, True, False
    for back, (row, held) in enumerate(zip(cells[::-1], known[::-1], strict=True), 1):
        texts = [text for text in map(clean, row[held]) if text]
        if texts:
            short = len(texts) < len(row) and clean(row[0]) == texts[0]
            sentence = bool(PROSE.fullmatch(texts[0])) and len(texts) <= 2
            if not short or not (sentence or len(texts) == 1) or _is_data(texts[0], sheet):
                break
            prose, first = prose and sentence, texts[0]
        if first and (prose or not texts) and back < len(sheet):
            stop, set_apart = len(sheet) - back, True
            note = f"Left out: the footer, from {listed([first])}."
    return sheet.take(np.arange(stop)).noting(note) if set_apart else sheet


def _is_data(text: str, sheet: Sheet) -> bool:
    first = sheet.columns[0]
    if is_number(text) or period_kind(text) or is_date(text):
        return True
    return bool(np.isin(first.codes, np.flatnonzero(first.distinct == text)).sum() > 1)


def _split_first_column(sheet: Sheet) -> Sheet:
    first = sheet.columns[0]
    found = COMBINED.fullmatch(first.name)
    if not found:
        return sheet
    names, cells = found[1].split(","), [clean(cell).split(",") for cell in first.distinct]
    for code in first.used:
        if len(cells[code]) != len(names):
            raise ValueError(
                f"{sheet.where(int((first.codes == code).argmax()))} starts with "
                f"{first.distinct[code]!r}, but needs one label for each of {names}."
            )
    columns = [
        coded_column(name, first.codes, [(cell + [""] * k)[k] for cell in cells])
        for k, name in enumerate(names)
    ]
    return replace(sheet, columns=columns + sheet.columns[1:], declared=len(names), across=found[2])


def stack(sheets: Sequence[Sheet], names: Sequence[str]) -> Sheet:
    """Return the rows of several files, whose columns are matched by name."""
    pandas, tables = require("pandas", "Reading a table"), []
    for sheet, name in zip(sheets, names, strict=True):
        named = [column for column in sheet.columns if column.name]
        table = {fold_name(column.name): column for column in named}
        tables.append(table)
        if len(table) < len(named):
            raise ValueError(f"{name} has two columns of one name. Rename one.")
        differ = sorted(table.keys() ^ tables[0].keys())
        if differ:
            raise ValueError(
                f"The files must have the same columns, but {names[0]} and {name} differ in "
                f"{listed(differ)}."
            )
    starts = np.cumsum([0, *map(len, sheets[:-1])]).tolist()

    def where(row: int) -> str:
        k = bisect.bisect_right(starts, row) - 1
        return f"{sheets[k].where(row - starts[k])} of {names[k]}"

    def joined(key: str) -> Any:
        pieces = [table[key].cells for table in tables]
        alike = all(piece.dtype == pieces[0].dtype for piece in pieces)
        return pandas.concat(pieces if alike else [piece.astype(object) for piece in pieces])

    marks = {start: sheet.delimiters[0] for start, sheet in zip(starts, sheets, strict=True)}
    return replace(
        sheets[0],
        columns=[Column(column.name, joined(key)) for key, column in tables[0].items()],
        where=where,
        delimiters=marks if len(set(marks.values())) > 1 else sheets[0].delimiters,
        notes=tuple(note for sheet in sheets for note in sheet.notes),
    )
