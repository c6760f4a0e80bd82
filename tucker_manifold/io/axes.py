"""From the columns that are modes to each mode's labels, and each row's index among them."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

from ..geometry.memory import require_memory
from ..geometry.multilinear import Array
from .calendar import moments as calendar_moments
from .dates import clock_times, is_date, parse_dates, parse_periods, period_kind
from .labels import sort_labels
from .options import PARTS, TableOptions
from .parts import check_dates, split_moments
from .roles import Mode, Roles
from .sheet import Column
from .text import clean

_PROBES = 10
Axis = tuple[Array, Array]  # A mode's labels, and the index of each of its column's used codes.


def column_moments(column: Column, options: TableOptions, where: Callable[[int], str]) -> Array:
    """Return the moment of each used code. ``where`` names a row of the column."""
    cells = column.distinct[column.used]
    found = clock_times(cells, options.dates, column.name)
    if found is not None:
        return found
    texts = [clean(cell) for cell in cells]
    found = parse_periods(texts)
    if all(len(text) == 8 and text.isdecimal() for text in texts):  # As in 20240131.
        found = parse_dates([f"{t[:4]}-{t[4:6]}-{t[6:]}" for t in texts], None, column.name)
    if found is not None and not np.isnat(found).any():
        return found
    if found is not None:
        bad = int(np.isnat(found).argmax())
    else:
        bad = _first_misfit(texts, options, column.name)
    raise ValueError(
        f"{where(int((column.codes == column.used[bad]).argmax()))}: {texts[bad]!r:.60} in "
        f"{column.name!r} is not a date like the others, so it has no parts. Correct or remove it."
    )


def _first_misfit(texts: Sequence[str], options: TableOptions, name: str) -> int:
    """Find by bisection the first text that cannot be read with those before it."""
    orders = [options.dates] if options.dates else ["dmy", "mdy"]
    low, high = 0, len(texts) - 1
    while low < high and (is_date(texts[0]) or period_kind(texts[0])):
        head = texts[: (middle := (low + high) // 2) + 1]
        readings = [parse_periods(head), *(clock_times(head, order, name) for order in orders)]
        low, high = (low, middle) if all(r is None for r in readings) else (middle + 1, high)
    return low


def _refuse_mixed_dates(column: Column, options: TableOptions, where: Callable[[int], str]) -> None:
    """Refuse dates that no one reading fits, which as text would be out of order."""
    texts = [clean(cell) for cell in column.distinct[column.used]]
    if not all(map(is_date, texts[:: len(texts) // _PROBES + 1])):
        return
    if not is_date(texts[bad := _first_misfit(texts, options, column.name)]):
        return
    pairs = ([text, texts[bad]] for text in texts[: min(bad, _PROBES)])
    other = next((j for j, pair in enumerate(pairs) if _disagree(pair, options)), 0)
    first, second = (where(int((column.codes == column.used[j]).argmax())) for j in (other, bad))
    raise ValueError(
        f"{first} has the date {texts[other]!r} in {column.name!r}, and {second[0].lower()}"
        f"{second[1:]} has {texts[bad]!r}: no one reading fits all its dates. Spell them alike, or "
        "keep them as text with dates='text' (--dates)."
    )


def _disagree(pair: list[str], options: TableOptions) -> bool:
    """Tell whether two dates need different readings."""
    orders = [options.dates] if options.dates else ["dmy", "mdy"]
    return all(clock_times(pair, order, "") is None for order in orders)


def century_notes(roles: Roles, labels: dict[str, Array]) -> list[str]:
    """Say which years were meant, wherever they were written with two digits."""
    notes = []
    for mode in roles.modes:
        own, first = labels[mode.name], mode.column.sample[:1]
        if own.dtype.kind == "M" and first and not re.search(r"\d{4}", first[0]):
            years = own[[0, -1]].astype("M8[Y]")
            notes.append(f"The years of {mode.column.name!r} are read as {years[0]} to {years[1]}.")
    return notes


def _whole_axis(
    mode: Mode, roles: Roles, options: TableOptions, where: Callable[[int], str]
) -> Axis:
    column = mode.column
    cells = list(column.distinct[column.used])
    across = column is roles.across
    if getattr(column.cells.dtype, "ordered", False) or (across and not roles.wide):
        return np.array(cells), np.arange(len(cells))
    starts = parse_periods(cells) if across and options.dates != "text" else None
    if starts is None:
        axis = sort_labels(cells, mode.name, options.dates)
        if axis[0].dtype.kind == "U" and options.dates != "text" and not across:
            _refuse_mixed_dates(column, options, where)
    else:
        years = starts.dtype == "M8[Y]"
        axis = np.unique(starts.astype(int) + 1970 if years else starts, return_inverse=True)
    check_dates(axis[0], mode.name)
    return axis


def build_axes(
    roles: Roles, options: TableOptions, where: Callable[[int], str], whole_days: bool
) -> tuple[dict[str, Array], list[Array], Array | None]:
    """Return the labels, an index array for each mode's column, and the cells off the calendar.

    A cell is off the calendar if its moment does not exist, or lies before the table's first
    or after its last. With ``whole_days``, the first and last day count in full.
    """
    axes: dict[str, Axis] = {}
    names, void = [mode.name for mode in roles.modes], None
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"More than one column is named {name!r}. Rename one.")
    for mode in roles.modes:
        if mode.part is None:
            axes[mode.name] = _whole_axis(mode, roles, options, where)
        elif mode.name not in axes:
            column = mode.column
            row = (lambda i: "The header") if column is roles.across else where
            parts = {m.part: m.name for m in roles.modes if m.column is column and m.part}
            parts = {part: parts[part] for part in PARTS if part in parts}
            found = column_moments(column, options, row)

            def place(i: int, column: Column = column, row: Callable[[int], str] = row) -> str:
                return row(int((column.codes == column.used[i]).argmax()))

            split = split_moments(found, list(parts), column.name, place)
            axes |= {parts[part]: axis for part, axis in split.items()}
            if (off := _off_calendar(split, whole_days)) is not None:
                numbers = [names.index(name) for name in parts.values()]
                off = off.reshape(off.shape + (1,) * (len(names) - off.ndim))
                off = np.moveaxis(off, range(len(numbers)), numbers)
                void = off if void is None else void | off
    indices = []
    for mode in roles.modes:
        places = np.zeros(len(mode.column.distinct), dtype=np.int32)
        places[mode.column.used] = axes[mode.name][1]
        in_order = np.array_equal(places, np.arange(len(places)))
        indices.append(mode.column.codes if in_order else places[mode.column.codes])
    return {name: axes[name][0] for name in names}, indices, void


def _off_calendar(split: dict[str, Axis], whole_days: bool) -> Array | None:
    labels = {f":{part}": axis[0] for part, axis in split.items()}
    mend = "Use coarser parts of the timestamp."
    require_memory([len(own) for own in labels.values()], "The calendar", mend, itemsize=40)
    grid = calendar_moments(labels, list(labels))
    if grid is None:
        return None
    if whole_days and grid.ndim > 1:
        grid = grid.astype("M8[D]")
    held = grid[tuple(axis[1] for axis in split.values())]
    off = ~((held.min() <= grid) & (grid <= held.max()))
    return off if off.any() else None
