"""From the columns that are modes to each mode's labels, and each row's index among them."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...engine.memory import require_memory
from ...manifold.multilinear import Array
from ..names import clean
from ..time.coverage import Unwatched, of_columns, of_parts
from ..time.modes import moments as calendar_moments
from ..time.modes import named_part, time_modes
from ..time.parts import check_dates, split_moments
from ..time.spellings import clock_times, is_date, parse_dates, parse_periods, period_kind
from ..time.units import PARTS, spacing
from ..time.zones import changed, clock_changes, has_one_clock, utc_offsets
from .labels import sort_labels
from .options import TableOptions
from .roles import Mode, Roles
from .sheet import FAILED_FORMULA, Column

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
        middle = (low + high) // 2
        head = texts[: middle + 1]
        readings = [parse_periods(head), *(clock_times(head, order, name) for order in orders)]
        low, high = (low, middle) if all(r is None for r in readings) else (middle + 1, high)
    return low


def _refuse_mixed_dates(column: Column, options: TableOptions, where: Callable[[int], str]) -> None:
    """Refuse dates that no one reading fits, which as text would be out of order."""
    texts = [clean(cell) for cell in column.distinct[column.used]]
    if not all(map(is_date, texts[:: len(texts) // _PROBES + 1])):
        return
    bad = _first_misfit(texts, options, column.name)
    if not is_date(texts[bad]):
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


def _century_notes(column: Column, labels: Array) -> list[str]:
    """Say which years were meant, where they were written with two digits."""
    first = column.sample[:1]
    if labels.dtype.kind != "M" or len(labels) < 2 or not first or re.search(r"\d{4}", first[0]):
        return []
    years = labels[[0, -1]].astype("M8[Y]")
    return [f"The years of {column.name!r} are read as {years[0]} to {years[1]}."]


def _clock_notes(column: Column, labels: Array, options: TableOptions) -> list[str]:
    """Say on which clock whole labels with a zone are told, where it matters."""
    cells = column.distinct[column.used]
    offsets = utc_offsets(cells) if labels.dtype.kind == "M" else None
    if offsets is None:
        return []
    local = clock_times(cells, options.dates, column.name)
    if local is not None and not has_one_clock(local, offsets):
        return [f"The times of {column.name!r} are of several clocks, so they are told in UTC."]
    twice = labels[1:][labels[1:] <= labels[:-1]]
    return [
        f"The times of {column.name!r} are on the file's own clock, which was set back on {day}. "
        "So an hour of that day comes twice."
        for day in twice[:1].astype("M8[D]")
    ]


def _whole_axis(
    mode: Mode, roles: Roles, options: TableOptions, where: Callable[[int], str]
) -> Axis:
    column = mode.column
    cells = list(column.distinct[column.used])
    across = column is roles.across
    if column.distinct.dtype.kind == "O" and FAILED_FORMULA in column.distinct:
        row = int((column.codes == column.distinct.get_loc(FAILED_FORMULA)).argmax())
        raise ValueError(
            f"{'The header' if across else where(row)} has a spreadsheet error as a label of "
            f"{column.name!r}. Correct the formula, or remove it."
        )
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


@dataclass
class Axes:
    """The modes of a table.

    Attributes
    ----------
    labels : dict
        From each mode's name to its labels.
    indices : list of ndarray
        For each mode, the index of each row of its column.
    void : ndarray or None
        It broadcasts to the tensor, and marks the cells that no row can speak for.
    uneven : dict
        For a mode of time, the periods that are sums over a clock change.
    second_pass : ndarray or None
        The rows in the second pass of an hour that the clock showed twice.
    """

    labels: dict[str, Array] = field(default_factory=dict)
    indices: list[Array] = field(default_factory=list)
    void: Array | None = None
    uneven: dict[str, Sequence[str]] = field(default_factory=dict)
    second_pass: Array | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the tensor."""
        return tuple(map(len, self.labels.values()))

    def add(self, found: Unwatched, modes: Sequence[str]) -> None:
        """Take in what was found of the time that some modes span."""
        self.notes += found.notes
        if found.uneven:
            self.uneven[modes[0]] = found.uneven
        if found.void.any():
            numbers = [list(self.labels).index(name) for name in modes]
            void = found.void.reshape(found.void.shape + (1,) * (len(self.labels) - len(modes)))
            void = np.moveaxis(void, range(len(numbers)), numbers)
            self.void = void if self.void is None else self.void | void


def _by_row(column: Column, by_code: Array) -> Array:
    """Return for each row of a column what is known of its code."""
    places = np.zeros(len(column.distinct), dtype=np.int32)
    places[column.used] = by_code
    return column.codes if np.array_equal(places, np.arange(len(places))) else places[column.codes]


def _calendar(labels: dict[str, Array], modes: Sequence[str]) -> Array | None:
    mend = "Use coarser parts of the timestamp."
    require_memory([len(labels[name]) for name in modes], "The calendar", mend, itemsize=40)
    return calendar_moments(labels, modes)


def _judge_parts(
    axes: Axes, column: Column, parts: dict[str, str], moments: Array, rules: dict[str, bool]
) -> None:
    """Find what a column of timestamps leaves unwatched, once it is cut into ``parts``."""
    labels = {f":{part}": axes.labels[name] for part, name in parts.items()}
    grid = _calendar(labels, list(labels))
    if grid is None:
        return
    offsets = utc_offsets(column.distinct[column.used])
    changes = clock_changes(moments, offsets) or []
    axes.add(of_parts(grid, list(parts)[-1], moments, changes, **rules), list(parts.values()))
    if offsets is not None and not all(change.skips for change in changes):
        twice = changed(moments, moments + 1, [own for own in changes if not own.skips])
        if twice.any():
            axes.second_pass = _by_row(column, twice & (offsets < offsets.max())) > 0


def _judge_columns(axes: Axes, roles: Roles) -> None:
    """Find what columns such as year and week leave unwatched."""
    whole = {m.name: axes.labels[m.name] for m in roles.modes if m.column is not roles.across}
    time = time_modes(whole) if sum(map(bool, map(named_part, whole))) else []
    if len(time) < 2 or any(mode.part for mode in roles.modes):
        return
    grid = _calendar(whole, time)
    if grid is not None:
        held = np.zeros(grid.shape, dtype=bool)
        held[tuple(axes.indices[list(axes.labels).index(name)] for name in time)] = True
        firsts = calendar_moments(whole, time[:1])
        assert firsts is not None
        axes.add(of_columns(grid, held, spacing(firsts)), time)


def build_axes(
    roles: Roles, options: TableOptions, where: Callable[[int], str], **rules: bool
) -> Axes:
    """Return the modes of a table. The ``rules`` are those of :func:`..time.coverage.of_parts`."""
    found: dict[str, Axis] = {}
    names, axes, stamped = [mode.name for mode in roles.modes], Axes(), []
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"More than one column is named {name!r}. Rename one.")
    for mode in roles.modes:
        column = mode.column
        if mode.part is None:
            found[mode.name] = _whole_axis(mode, roles, options, where)
            axes.notes += _clock_notes(column, found[mode.name][0], options)
        elif mode.name not in found:
            row = (lambda i: "The header") if column is roles.across else where
            parts = {m.part: m.name for m in roles.modes if m.column is column and m.part}
            parts = {part: parts[part] for part in PARTS if part in parts}
            moments = column_moments(column, options, row)

            def place(i: int, column: Column = column, row: Callable[[int], str] = row) -> str:
                return row(int((column.codes == column.used[i]).argmax()))

            split = split_moments(moments, list(parts), column.name, place)
            found |= {parts[part]: axis for part, axis in split.items()}
            stamped.append((column, parts, moments))
        axes.labels[mode.name] = found[mode.name][0]
        axes.indices.append(_by_row(column, found[mode.name][1]))
        axes.notes += _century_notes(column, found[mode.name][0])
    for column, parts, moments in stamped:
        _judge_parts(axes, column, parts, moments, rules)
    _judge_columns(axes, roles)
    return axes
