"""Find the columns of a wide table, whose headings are the labels of one more mode."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ..time.spellings import MONTH_NUMBERS, is_date, period_kind
from .numbers import is_number
from .options import TableOptions, matches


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
    modes = [] if options.modes is None else options.modes
    taken = {i for name in modes for i in matches(header, name)}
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
