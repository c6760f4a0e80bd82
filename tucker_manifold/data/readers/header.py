"""Find the header among a table's first rows, below any titles."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ..names import clean
from ..time.spellings import is_date
from .numbers import is_number
from .options import TableOptions
from .sheet import COMBINED
from .wide import wide_columns

HEAD_ROWS = 300


class Header(NamedTuple):
    """A header's row, after the marks by which the better of two readings compares greater."""

    certainty: int  # 1 if it has the columns named, 0 if it is only full enough, -1 for none.
    agreeing: int  # How many rows have the usual width.
    width: int
    row: int


def _filled(row: Sequence[Any]) -> int:
    return sum(bool(str(cell).strip()) for cell in row)


def find_header(
    rows: Sequence[Sequence[Any]], options: TableOptions, spaced: bool = False
) -> Header:
    """Return the first row with the columns that the user named, or else the first full one.

    Titles above it are shorter. Where columns are ``spaced``, a title's words look like
    columns, so the header must be exactly as full as the row below it.
    """
    filled = [_filled(row) for row in rows]
    counts = Counter(count for count in filled if count > 1)
    width, agreeing = max(counts.items(), key=lambda item: item[::-1], default=(2, 0))
    below = [*filled[1:], width]
    usable = [i for i, n in enumerate(filled) if n > 1 and (not spaced or n == below[i] == width)]
    for i in usable:
        if COMBINED.fullmatch(clean(rows[i][0])) or options.named_in(rows[i]):
            return Header(1, agreeing, width, i)
    for i in usable:
        unnamed_index = len(rows[i]) > 2 and not str(rows[i][0]).strip()
        if filled[i] + unnamed_index >= width and not str(rows[i][0]).startswith("# "):
            return Header(0, agreeing, width, i)
    if len(rows) > 1 and filled[:2] == [1, 1] and is_date(clean(rows[1][0])):
        return Header(-1 if is_date(clean(rows[0][0])) else 0, len(rows), 1, 0)  # Timestamps alone.
    return Header(-1, 0, 0, 0)


def check_header(names: Sequence[Any], found: Header, options: TableOptions) -> None:
    """Refuse a table that has no header."""
    if found.certainty < 0:
        raise ValueError(
            "The file is empty, or has no columns split by comma, semicolon, tab, | or spaces."
        )
    header = [clean(name) for name in names]
    wide = set(wide_columns(header, replace(options, value=None)))
    numeric = [name for i, name in enumerate(header) if is_number(name) and i not in wide]
    if numeric and not found.certainty:
        raise ValueError(
            f"The first row, with {numeric[0]!r}, is not a header of the columns asked for. Add "
            "a row of column names, or if these numbers label a mode, name it with wide= (--wide)."
        )
