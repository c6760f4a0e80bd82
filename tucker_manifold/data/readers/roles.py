"""Give each column its role: a mode, a value, or left out. Guess only what is plain."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..names import fold_name
from ..time.modes import named_part
from . import keys
from .numbers import amount_share
from .options import TableOptions, find_column, listed, matches, split_part
from .proposals import roles_doubt
from .sheet import Column, Sheet, coded_column
from .wide import wide_columns, wide_name

_VALUE_NAMES = ("value", "count", "obs value")
_DENSE = 0.5  # Columns whose combinations are this full are the grid that the table was made on.


@dataclass(frozen=True)
class Mode:
    """A mode's name, the column that it comes from, and the part of it if it is a timestamp."""

    name: str
    column: Column
    part: str | None = None


@dataclass
class Roles:
    """The modes and value columns of a table, and the reason why each other one is left out.

    With no values, rows are counted. ``across`` has a row for each value column, with its
    heading, where these make a mode. ``wide`` says that they are all one measure.
    """

    modes: list[Mode] = field(default_factory=list)
    values: list[Column] = field(default_factory=list)
    across: Column | None = None
    wide: bool = False
    reasons: dict[Column, str] = field(default_factory=dict)


def certain_values(header: Sequence[str], options: TableOptions) -> list[int]:
    """Return the columns that, if they hold numbers, are no mode whatever the rows say."""
    if options.value is not None:
        return [i for name in options.values(header) for i in matches(header, name)]
    if (wide := wide_columns(header, options)) or options.modes is not None:
        return wide
    named = [i for i, name in enumerate(header) if name and options.repeats != "count"]
    usual = [i for i in named if fold_name(header[i]) in _VALUE_NAMES]
    return usual[:1] or [i for i in named[-1:] if not keys.is_label_name(header[i])]


def _without_descriptions(columns: list[Column], roles: Roles, least: int) -> list[Column]:
    """Leave out the columns that describe another. Of two alike, the fuller and first stays."""
    kept = list(columns)
    last_first = columns[::-1]
    for column in sorted(last_first, key=lambda c: (not c.has_blanks, not c.fractional)):
        others = [c for c in kept if not c.fractional]
        if len(kept) > least and (mode := keys.described(column, others, roles.wide)):
            kept.remove(column)
            roles.reasons[column] = f"it only describes {mode.name!r}"
    return kept


def _guess_values(columns: list[Column], roles: Roles, options: TableOptions) -> list[Column]:
    """Return the numeric columns that are left when the others tell the rows apart."""
    if usual := [
        c for c in columns if fold_name(c.name) in _VALUE_NAMES and amount_share(c.sample)
    ]:
        return usual[:1]
    amounts = [c for c in columns if c.numeric and not keys.is_label_name(c.name)]
    if all(keys.has_classes(c) for c in amounts) and not any(c.fractional for c in columns):
        others = [c for c in columns if c not in amounts]
        if amounts and not keys.identify(others):  # A list of events, by such classes.
            return []
    if amounts == columns[-1:] or not any(c.numeric for c in columns):
        return amounts
    *others, last = columns
    measured = last in amounts or (not named_part(last.name) and keys.identify(others))
    mixed = [c for c in others if c.numeric]  # Labels such as the ages 0, 1, ..., 110+.
    needed = not mixed or not keys.identify([c for c in others if not c.numeric])
    if last.numeric and measured and needed and not any(c.all_numbers for c in mixed):
        return [last]
    if not amounts and not any(c.fractional for c in columns):
        return []
    for k in range(len(amounts)):
        values, labels = amounts[k:], [c for c in columns if c not in amounts[k:]]
        if k and (amounts[k - 1].fractional or not keys.repeats_labels(amounts[k - 1])):
            break
        if keys.identify(labels) and (
            (not k and values == columns[-len(values) :])
            or keys.fill_grid(_without_descriptions(labels, Roles(), 1)) >= _DENSE
        ):
            rest = [c for c in values if not keys.described(c, labels, False)] or values
            roles.reasons |= {c: "it only describes a mode" for c in values if c not in rest}
            return rest
    raise roles_doubt("It is not plain which column holds the values.", columns, options)


def _without_spares(columns: list[Column], roles: Roles, options: TableOptions) -> list[Column]:
    """Leave out other measurements and remarks, if the rest tell the rows apart."""

    def spare(column: Column) -> bool:
        if column.has_blanks or (column.fractional and (roles.wide or len(column.used) > 1)):
            return True
        measured = column.numeric and len(column.used) > 1 and not named_part(column.name)
        return measured and (options.absent is None or not keys.repeats_labels(column))

    kept = list(columns)
    for column in filter(spare, columns[::-1]):
        rest = [c for c in kept if c is not column]
        sure = [c for c in rest if not spare(c)]
        grid = sure if keys.identify(sure) else rest
        enough = len(rest) + (roles.across is not None) >= 2 or any(map(keys.is_dated, rest))
        if enough and keys.identify(grid) and (roles.wide or keys.fill_grid(grid) >= _DENSE):
            kept, roles.reasons[column] = rest, "the modes tell the rows apart without it"
    return kept


def _with_one_date(columns: list[Column], roles: Roles, options: TableOptions) -> list[Column]:
    """Make one date of a year, a month and a day, unless they can stand as three modes."""
    three = keys.date_columns(columns)
    date = keys.as_date(three) if three else None
    whole = date or next(filter(keys.is_dated, columns), None)
    if whole is None:
        return columns
    rest = [c for c in columns if c is not whole and (date is None or c not in three)]
    parts = [
        c for c in rest if named_part(c.name) and len(c.used) > 1 and keys.determines(whole, c)
    ]
    parts = [
        c
        for c in parts
        if len(c.used) < len(whole.used) and named_part(c.name) not in keys.CLOCK_PARTS
    ]
    settled = options.absent or not roles.values or keys.fill_grid(columns) >= 1
    if not parts and (date is None or settled):
        return columns
    roles.reasons |= dict.fromkeys(parts, "it only describes the date")
    if date is not None:
        roles.reasons |= dict.fromkeys(three, "it is part of the mode's date")
    swapped = [date if date and c is three[0] else c for c in columns]
    return [c for c in swapped if c not in roles.reasons]


def _guess_modes(columns: list[Column], roles: Roles, options: TableOptions) -> list[Column]:
    for column in columns:
        if not len(column.used):
            roles.reasons[column] = "it is empty"
    kept = _with_one_date([c for c in columns if c not in roles.reasons], roles, options)
    if roles.values and options.absent is None and len(kept) > 1:
        for date in (c for c in kept if keys.is_one_series(c, options.dates)):
            rest = [c for c in kept if c is not date and len(c.used) > 1]
            if rest and all(keys.determines(date, column) for column in rest):
                roles.reasons |= dict.fromkeys(rest, f"it has one value for each {date.name!r}")
                return [column for column in kept if column not in rest]
    kept = _without_descriptions(kept, roles, 1 if roles.across else 2)
    kept = _without_spares(kept, roles, options) if roles.values else kept
    for inner in [c for c in kept if c.has_blanks and roles.wide]:
        outers = [c for c in kept if c is not inner and keys.subdivides(inner, c)]
        if outers:
            outer = max(outers, key=lambda column: len(column.used))
            kept = [keys.joined(c, inner) if c is outer else c for c in kept if c is not inner]
            roles.reasons |= dict.fromkeys((inner, outer), "")
    return kept


def _named_modes(sheet: Sheet, roles: Roles, options: TableOptions) -> list[Mode]:
    columns = [c for c in sheet.columns if not (roles.wide and c in roles.values)]
    if roles.across is not None and not matches([c.name for c in columns], roles.across.name):
        columns.append(roles.across)
    modes = []
    for name in options.modes if options.modes is not None else ():
        stem, part = split_part(header := [c.name for c in columns], name)
        if fold_name(stem) == "date" and not matches(header, stem):
            three = keys.date_columns(columns)
            if three and (date := keys.as_date(three)):
                columns.append(date)
                roles.reasons |= dict.fromkeys(three, "it is part of the mode's date")
        modes.append(Mode(str(name), columns[find_column([c.name for c in columns], stem)], part))
    return modes


def _value_beside(
    modes: Sequence[Mode], columns: list[Column], options: TableOptions
) -> list[Column]:
    """Return the value that named modes leave no doubt of, or none if rows are to be counted."""
    spare = [c for c in columns if c.numeric and all(c is not mode.column for mode in modes)]
    usual = [c for c in spare if fold_name(c.name) in _VALUE_NAMES]
    if options.repeats == "mean" or (options.repeats == "sum" and spare):
        if len(usual or spare) != 1:
            raise roles_doubt(f"repeats={options.repeats!r} needs a value.", columns, options)
        return usual or spare
    return usual[:1] if any(mode.part for mode in modes) else []


def choose_roles(sheet: Sheet, options: TableOptions) -> Roles:
    """Return the roles that the user named, and those that are plain from the table."""
    header, roles = sheet.header, Roles()
    named = [column for column in sheet.columns if column.name]
    wide = [sheet.columns[i] for i in wide_columns(header, options)]
    if sheet.across and options.value is None:
        wide = [column for column in sheet.columns[sheet.declared :] if column.name]
    elif options.wide and not wide:
        modes = [] if options.modes is None else options.modes
        taken = {i for name in modes for i in matches(header, split_part(header, name)[0])}
        wide = [c for i, c in enumerate(sheet.columns) if c.name and i not in taken and c.numeric]
        if not wide:
            raise ValueError(
                f"wide= needs columns of numbers, but the columns are {listed(header, 30)}."
            )
    roles.wide = bool(wide)
    roles.values = wide or [sheet.columns[find_column(header, n)] for n in options.values(header)]
    guess = not roles.values and options.repeats != "count"
    if guess and options.modes is None:
        roles.values = _guess_values(named, roles, options)
    several = len(roles.values) > 1 or isinstance(options.value, list)
    if wide or (several and options.repeats != "count"):
        given = [] if wide else options.values(header)
        headings = list(map(str, given)) or [column.name for column in roles.values]
        if len(set(headings)) < len(headings) and not (wide and options.repeats):
            twice = Counter(headings).most_common(1)[0][0]
            raise ValueError(f"More than one column of values is named {twice!r}. Rename one.")
        name = (options.wide or sheet.across or wide_name(headings)) if wide else "variable"
        roles.across = coded_column(name, range(len(headings)), headings)
    values = set(roles.values)
    if options.modes is not None:
        roles.modes = _named_modes(sheet, roles, options)
        roles.values = _value_beside(roles.modes, named, options) if guess else roles.values
    else:
        rest = [column for column in named if column not in values]
        if wide and not rest and not header[0]:
            rest = [Column("row", sheet.columns[0].cells)]
        rest = rest if sheet.across and wide else _guess_modes(rest, roles, options)
        roles.modes = [Mode(column.name, column) for column in rest]
    if roles.across is not None and all(mode.column is not roles.across for mode in roles.modes):
        roles.modes.append(Mode(roles.across.name, roles.across))
    sources = [(mode.column, mode.part) for mode in roles.modes]
    if len(set(sources)) < len(sources) or any(column in values for column, _ in sources):
        raise ValueError("modes must name two or more different columns, other than the value.")
    if options.repeats == "count":
        if wide:
            raise ValueError("A wide table has no rows to count. Give repeats='sum' or 'mean'.")
        roles.values = []
    return roles
