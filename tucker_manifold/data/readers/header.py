"""The header of a table: its row, below any titles, and the headings that label a mode."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ..names import clean
from ..time.spellings import MONTH_NUMBERS, is_date, period_kind
from .numbers import is_number
from .options import TableOptions, matches
from .sheet import COMBINED

HEAD_ROWS = 300


def _dated(header: Sequence[str]) -> list[int]:
    """Return the headings that are periods or dates. One of each spelling is tried."""
    spellings: dict[str, bool] = {}
    found = []
    for i, name in enumerate(header):
        spelling = re.sub(r"\d", "0", name)
        if not period_kind(name) and spelling not in spellings:
            spellings[spelling] = "0" in spelling and is_date(name)
        if period_kind(name) or spellings[spelling]:
            found.append(i)
    return found


def wide_columns(header: Sequence[str], options: TableOptions) -> list[int]:
    """Return the columns headed by time; if the user asked for a wide table, by numbers too."""
    if options.value is not None or (options.repeats == "count" and not options.wide):
        return []
    taken = {i for name in options.mode_names for i in matches(header, name)}
    found = [i for i in _dated(header) if i not in taken]
    months = [i for i, n in enumerate(header) if n.lower() in MONTH_NUMBERS and i not in taken]
    if options.wide:
        numbers = [i for i, name in enumerate(header) if is_number(name) and i not in taken]
        return sorted({*found, *numbers}) or months
    years = [int(header[i]) for i in found if header[i].isdecimal()]
    if years not in (sorted(years), sorted(years, reverse=True)):  # A row of data, not a header.
        return []
    return next((columns for columns in (found, months) if len(columns) > 1), [])


def wide_name(headings: Sequence[str]) -> str:
    """Return a name for the mode across the top."""
    if headings[0].lower() in MONTH_NUMBERS:
        return "month"
    kinds = {period_kind(heading) or "date" for heading in headings}
    return kinds.pop() if len(kinds) == 1 else "period"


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
