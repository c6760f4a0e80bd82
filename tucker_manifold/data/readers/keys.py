"""Which columns tell a table's rows apart, and which only describe another column."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..labelled import Labels
from ..names import clean, fold_name
from ..observations import cell_numbers
from ..time.axis import TimeAxis
from ..time.modes import moments, named_part, time_modes
from ..time.spellings import MONTH_NUMBERS, clock_times, is_date, period_kind
from .numbers import is_number
from .sheet import STRIDE, Column, coded_column

_CLASS = re.compile(r"\d+(\+|-\d+|[A-Za-z])")
_LABEL_NAMES = re.compile(r"age|(.* )?(id|code|zip|fips)|lat|latitude|lon|long|lng|longitude")
_FEWEST_TIMES = 8
CLOCK_PARTS = ("hour", "time", "minute")


def is_label_name(name: str) -> bool:
    """Tell whether a name such as ``year`` or ``zip`` says that its numbers are no amounts."""
    return bool(named_part(name) or _LABEL_NAMES.fullmatch(fold_name(name)))


def identify(columns: Sequence[Column]) -> bool:
    """Tell whether no two rows agree in all the columns."""
    if not columns:
        return False
    sides = [len(column.distinct) + 1 for column in columns]
    if math.prod(sides) < len(columns[0].codes):
        return False
    numbers = np.sort(
        cell_numbers([column.codes.astype(np.int64) + 1 for column in columns], sides)
    )
    return bool((numbers[1:] != numbers[:-1]).all())


def fill_grid(columns: Sequence[Column]) -> float:
    """Return the number of rows over the number of combinations of the columns' labels."""
    return len(columns[0].codes) / max(1, math.prod(len(column.used) for column in columns))


def determines(mode: Column, other: Column) -> bool:
    """Tell whether rows that agree in ``mode`` always agree in ``other``."""
    for rows in (slice(None, None, STRIDE), slice(None)):
        codes, given = mode.codes[rows], other.codes[rows]
        seen = np.zeros(len(mode.distinct) + 1, dtype=given.dtype)
        seen[codes] = given
        if not np.array_equal(seen[codes], given):
            return False
    return True


def repeats_labels(column: Column) -> bool:
    """Tell whether a label has two rows on average, so that a pattern in them is evidence."""
    return 2 * len(column.used) <= len(column.codes)


def has_classes(column: Column) -> bool:
    """Tell whether numbers stand beside classes such as ``5+`` or ``1-4``, which recur."""
    others = Counter(text for text in column.sample if not is_number(text))
    classes = all(count > 1 and _CLASS.fullmatch(text) for text, count in others.items())
    return bool(others) and classes and repeats_labels(column)


def described(column: Column, others: Sequence[Column], wide: bool) -> Column | None:
    """Return the column that ``column`` only describes, such as the country of a code.

    A column of one label describes nothing, except its like in a wide table. There each
    row is a series, so a label needs no second row.
    """
    for other in others:
        if other is column or not determines(other, column):
            continue
        if len(column.used) <= 1 and not column.has_blanks:
            if wide and len(other.used) == 1 and not other.has_blanks:
                return other
        elif repeats_labels(other) or (wide and not other.has_blanks):
            return other
    return None


def joined(outer: Column, inner: Column) -> Column:
    """Return one column for two, such as a country and the province that some rows add."""
    width = len(inner.distinct) + 1
    pairs, codes = np.unique(
        outer.codes.astype(np.int64) * width + inner.codes + 1, return_inverse=True
    )
    texts = [
        clean(outer.distinct[a]) + (f" / {clean(inner.distinct[b - 1])}" if b else "")
        for a, b in zip(*np.divmod(pairs, width), strict=True)
    ]
    return coded_column(f"{outer.name} / {inner.name}", codes, texts)


def subdivides(inner: Column, outer: Column) -> bool:
    """Tell whether each label of ``inner`` lies within one label of ``outer``."""
    rows = np.flatnonzero(inner.codes >= 0)
    return not outer.has_blanks and determines(inner.take(rows), outer.take(rows))


def date_columns(columns: Sequence[Column]) -> list[Column]:
    """Return the columns of year, month and day of the month, if there are all three."""
    found = [
        [c for c in columns if named_part(c.name) == part and "of year" not in fold_name(c.name)]
        for part in ("year", "month", "date")
    ]
    if any(len(candidates) != 1 for candidates in found):
        return []
    three = [candidates[0] for candidates in found]
    texts = {text.lower() for column in three for text in column.sample}
    return three if all(text.isdecimal() or text in MONTH_NUMBERS for text in texts) else []


def as_date(three: Sequence[Column]) -> Column | None:
    """Return the column ``date`` for a year, a month and a day, unless some row is no date."""
    labels, indices = {}, []
    for name, column in zip(("year", "month", "day"), three, strict=True):
        texts = [clean(cell).lower() for cell in column.distinct[column.used]]
        counts = [int(t) if t.isdecimal() and len(t) < 5 else MONTH_NUMBERS.get(t) for t in texts]
        if column.has_blanks or None in counts:
            return None
        labels[name], places = np.unique(np.array(counts), return_inverse=True)
        indices.append(places[np.searchsorted(column.used, column.codes)])
    if len(labels["month"]) > 12 or len(labels["day"]) > 31:
        return None
    calendar = moments(labels, list(labels))
    if calendar is None:
        return None
    days, codes = np.unique(calendar[tuple(indices)], return_inverse=True)
    return None if np.isnat(days).any() else coded_column("date", codes, days.astype("M8[s]"))


def is_dated(column: Column) -> bool:
    """Tell whether a column holds dates, or periods shorter than a year."""
    first = column.sample[:1]
    return any(is_date(text) or period_kind(text) not in (None, "year") for text in first)


def is_time(column: Column) -> bool:
    """Tell whether a column is time or a part of it, by its name and its cells."""
    whole = all(text.isdecimal() and len(text) < 19 for text in column.sample)
    cells = np.array(column.sample, dtype=np.int64 if whole else str)
    return is_dated(column) or (len(cells) > 0 and bool(time_modes({column.name: cells})))


def is_one_series(column: Column, order: str | None) -> bool:
    """Tell whether a column has about one row for each time of an even calendar."""
    if not is_dated(column) or repeats_labels(column) or len(column.used) < _FEWEST_TIMES:
        return False
    found = clock_times(column.distinct[column.used], order, column.name)
    if found is None:
        return False
    positions = TimeAxis.of_mode(Labels({"time": found}), 0).positions
    return bool(positions.max() < 2 * len(found) and not (positions % 1).any())
