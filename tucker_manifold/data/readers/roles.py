"""Give each column its role: a mode, a value, or left out.

What the user has not named is guessed by two tables of rules, one for the values and one for the
modes. They guess only what is plain. For any other table, the error proposes options.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...doubts import DoubtError
from ..names import fold_name, is_additive
from ..observations import cell_numbers
from ..time.modes import named_part
from . import keys
from .header import wide_columns, wide_name
from .numbers import amount_share
from .options import TableOptions, find_column, listed, matches, split_part
from .sheet import Column, Sheet, coded_column

_VALUE_NAMES = ("value", "count", "obs value")
_DENSE = 0.5  # Columns whose combinations are this full are the grid that the table was made on.
_FULL = 0.75  # Of the combinations of the modes' labels.
_MOST_BESIDE_TIME = 2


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
    wide = wide_columns(header, options)
    if wide or options.modes is not None:
        return wide
    named = [i for i, name in enumerate(header) if name and options.repeats != "count"]
    usual = [i for i in named if fold_name(header[i]) in _VALUE_NAMES]
    return usual[:1] or [i for i in named[-1:] if not keys.is_label_name(header[i])]


def _amounts(columns: Sequence[Column]) -> list[Column]:
    return [c for c in columns if c.numeric and not keys.is_label_name(c.name)]


def _undescribed(columns: list[Column], roles: Roles, least: int) -> list[Column]:
    """Leave out the columns that describe another. Of two alike, the fuller and first stays."""
    kept, last_first = list(columns), columns[::-1]
    for column in sorted(last_first, key=lambda c: (not c.has_blanks, not c.fractional)):
        if len(kept) <= least:
            break
        mode = keys.described(column, [c for c in kept if not c.fractional], roles.wide)
        if mode is not None:
            kept.remove(column)
            roles.reasons[column] = f"it only describes {mode.name!r}"
    return kept


def _named_as_value(columns: list[Column], roles: Roles) -> list[Column] | None:
    """A column with a name such as ``value`` holds the values."""
    usual = [c for c in columns if fold_name(c.name) in _VALUE_NAMES and amount_share(c.sample)]
    return usual[:1] or None


def _events_by_class(columns: list[Column], roles: Roles) -> list[Column] | None:
    """Rows are events if their only numbers are classes such as ``5+``, and the rest repeats."""
    amounts = _amounts(columns)
    if not amounts or not all(map(keys.has_classes, amounts)) or any(c.fractional for c in columns):
        return None
    return None if keys.identify([c for c in columns if c not in amounts]) else []


def _no_choice(columns: list[Column], roles: Roles) -> list[Column] | None:
    """The last column is the only one of amounts, or no column holds numbers."""
    amounts = _amounts(columns)
    return amounts if amounts == columns[-1:] or not any(c.numeric for c in columns) else None


def _last_column(columns: list[Column], roles: Roles) -> list[Column] | None:
    """The last column is measured, and other numbers are labels, as the ages 0, 1 and 110+ are."""
    *others, last = columns
    mixed = [c for c in others if c.numeric]
    if not last.numeric or any(c.all_numbers for c in mixed):
        return None
    measured = last in _amounts(columns) or (not named_part(last.name) and keys.identify(others))
    needed = not mixed or not keys.identify([c for c in others if not c.numeric])
    return [last] if measured and needed else None


def _labels_alone(columns: list[Column], roles: Roles) -> list[Column] | None:
    """Rows are events if all their numbers are whole, and have names such as ``year``."""
    return None if _amounts(columns) or any(c.fractional for c in columns) else []


def _amounts_beside_a_key(columns: list[Column], roles: Roles) -> list[Column] | None:
    """The values are the last amounts, as many as leave the rest to tell the rows apart."""
    amounts = _amounts(columns)
    for k, first in enumerate(amounts):
        values = amounts[k:]
        labels = [c for c in columns if c not in values]
        all_at_the_end = k == 0 and values == columns[-len(values) :]
        if keys.identify(labels) and (
            all_at_the_end or keys.fill_grid(_undescribed(labels, Roles(), 1)) >= _DENSE
        ):
            rest = [c for c in values if not keys.described(c, labels, False)] or values
            roles.reasons |= {c: "it only describes a mode" for c in values if c not in rest}
            return rest
        if first.fractional or not keys.repeats_labels(first):  # It cannot be a label.
            return None
    return None


# The first rule that does not return None decides. An empty list means that rows are counted.
_VALUE_RULES = (
    _named_as_value,
    _events_by_class,
    _no_choice,
    _last_column,
    _labels_alone,
    _amounts_beside_a_key,
)


def _guess_values(columns: list[Column], roles: Roles, options: TableOptions) -> list[Column]:
    for rule in _VALUE_RULES:
        values = rule(columns, roles)
        if values is not None:
            return values
    raise roles_doubt("It is not plain which column holds the values.", columns, options)


def _without_empty(columns: list[Column], roles: Roles, options: TableOptions) -> list[Column]:
    """Leave out the empty columns, and those that a rule for the values has left out."""
    roles.reasons |= {column: "it is empty" for column in columns if not len(column.used)}
    return [column for column in columns if column not in roles.reasons]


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


def _as_one_series(columns: list[Column], roles: Roles, options: TableOptions) -> list[Column]:
    """Leave out what only describes each time, where the rows are one even series."""
    if not roles.values or options.absent is not None or len(columns) < 2:
        return columns
    for date in (c for c in columns if keys.is_one_series(c, options.dates)):
        rest = [c for c in columns if c is not date and len(c.used) > 1]
        if rest and all(keys.determines(date, column) for column in rest):
            roles.reasons |= dict.fromkeys(rest, f"it has one value for each {date.name!r}")
            return [column for column in columns if column not in rest]
    return columns


def _without_descriptions(
    columns: list[Column], roles: Roles, options: TableOptions
) -> list[Column]:
    """Leave out descriptions, as long as two modes remain."""
    return _undescribed(columns, roles, 1 if roles.across else 2)


def _without_spares(columns: list[Column], roles: Roles, options: TableOptions) -> list[Column]:
    """Leave out other measurements and remarks, if the rest tell the rows apart."""
    if not roles.values:
        return columns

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


def _with_subdivisions(columns: list[Column], roles: Roles, options: TableOptions) -> list[Column]:
    """In a wide table, join a column that only some rows fill to the one that it subdivides."""
    kept = columns
    for inner in [c for c in columns if c.has_blanks and roles.wide]:
        outers = [c for c in kept if c is not inner and keys.subdivides(inner, c)]
        if outers:
            outer = max(outers, key=lambda column: len(column.used))
            kept = [keys.joined(c, inner) if c is outer else c for c in kept if c is not inner]
            roles.reasons |= dict.fromkeys((inner, outer), "")
    return kept


class _ModeRule(NamedTuple):
    """A way to narrow the columns that may be modes. No rule follows a final one that has."""

    narrowed: Callable[[list[Column], Roles, TableOptions], list[Column]]
    final: bool = False


# Each rule gets the columns that the one above it has kept.
_MODE_RULES = (
    _ModeRule(_without_empty),
    _ModeRule(_with_one_date),
    _ModeRule(_as_one_series, final=True),
    _ModeRule(_without_descriptions),
    _ModeRule(_without_spares),
    _ModeRule(_with_subdivisions),
)


def _guess_modes(sheet: Sheet, roles: Roles, options: TableOptions) -> list[Column]:
    values = set(roles.values)
    columns = [column for column in sheet.columns if column.name and column not in values]
    if roles.wide and not columns and not sheet.header[0]:
        columns = [Column("row", sheet.columns[0].cells)]
    if roles.wide and sheet.across:  # The file has declared its modes.
        return columns
    for rule in _MODE_RULES:
        kept = rule.narrowed(columns, roles, options)
        if rule.final and kept != columns:
            return kept
        columns = kept
    return columns


def _named_modes(sheet: Sheet, roles: Roles, options: TableOptions) -> list[Mode]:
    columns = [c for c in sheet.columns if not (roles.wide and c in roles.values)]
    if roles.across is not None and not matches([c.name for c in columns], roles.across.name):
        columns.append(roles.across)
    modes = []
    for name in options.mode_names:
        header = [c.name for c in columns]
        stem, part = split_part(header, name)
        if fold_name(stem) == "date" and not matches(header, stem):
            three = keys.date_columns(columns)
            date = keys.as_date(three) if three else None
            if date is not None:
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


def _wide_values(sheet: Sheet, options: TableOptions) -> list[Column]:
    """Return the columns that are one measure, headed by the labels of a mode, if any are."""
    if sheet.across and options.value is None:
        return [column for column in sheet.columns[sheet.declared :] if column.name]
    header = sheet.header
    wide = [sheet.columns[i] for i in wide_columns(header, options)]
    if wide or not options.wide:
        return wide
    taken = options.mode_columns(header)
    wide = [c for i, c in enumerate(sheet.columns) if c.name and i not in taken and c.numeric]
    if not wide:
        raise ValueError(
            f"wide= needs columns of numbers, but the columns are {listed(header, 30)}."
        )
    return wide


def _across(sheet: Sheet, roles: Roles, options: TableOptions) -> Column | None:
    """Return the headings of the values as a column, if they make a mode."""
    headings = [column.name for column in roles.values]
    several = len(headings) > 1 or isinstance(options.value, list)
    if roles.wide:
        name = options.wide or sheet.across or wide_name(headings)
    elif several and options.repeats != "count":
        name, headings = "variable", list(map(str, options.values(sheet.header))) or headings
    else:
        return None
    if len(set(headings)) < len(headings) and not (roles.wide and options.repeats):
        twice = Counter(headings).most_common(1)[0][0]
        raise ValueError(f"More than one column of values is named {twice!r}. Rename one.")
    return coded_column(name, range(len(headings)), headings)


def _check(roles: Roles, options: TableOptions) -> None:
    sources = [(mode.column, mode.part) for mode in roles.modes]
    if len(set(sources)) < len(sources) or any(column in roles.values for column, _ in sources):
        raise ValueError("modes must name two or more different columns, other than the value.")
    if roles.wide and options.repeats == "count":
        raise ValueError("A wide table has no rows to count. Give repeats='sum' or 'mean'.")


def choose_roles(sheet: Sheet, options: TableOptions) -> Roles:
    """Return the roles that the user named, and those that are plain from the table."""
    header, columns = sheet.header, [column for column in sheet.columns if column.name]
    wide = _wide_values(sheet, options)
    given = wide or [sheet.columns[find_column(header, name)] for name in options.values(header)]
    roles, counted = Roles(values=given, wide=bool(wide)), options.repeats == "count"
    if options.modes is None:
        if not (given or counted):
            roles.values = _guess_values(columns, roles, options)
        roles.across = _across(sheet, roles, options)
        roles.modes = [Mode(c.name, c) for c in _guess_modes(sheet, roles, options)]
    else:
        roles.across = _across(sheet, roles, options)
        roles.modes = _named_modes(sheet, roles, options)
        if not (given or counted):
            roles.values = _value_beside(roles.modes, columns, options)
    if roles.across is not None and all(mode.column is not roles.across for mode in roles.modes):
        roles.modes.append(Mode(roles.across.name, roles.across))
    _check(roles, options)
    if counted:
        roles.values = []
    return roles


def _share_filled(columns: Sequence[Column]) -> float:
    sides = [len(column.distinct) + 1 for column in columns]
    rows = len(np.unique(cell_numbers([c.codes.astype(np.int64) + 1 for c in columns], sides)))
    return rows * keys.fill_grid(columns) / len(columns[0].codes)


def _proposed_modes(labels: list[Column]) -> list[Column]:
    """Return time, and the most detailed other labels that leave the tensor nearly full."""
    chosen = [column for column in labels if keys.is_time(column)][:3]
    most = len(chosen) + _MOST_BESIDE_TIME if chosen else 3
    for column in sorted(labels, key=lambda column: -len(column.used)):
        implied = any(
            keys.determines(mode, column) or keys.determines(column, mode) for mode in chosen
        )
        full = not chosen or _share_filled([*chosen, column]) >= _FULL * _share_filled(chosen)
        if len(chosen) < most and not implied and full:
            chosen.append(column)
    return [column for column in labels if column in chosen]


def proposals(columns: Sequence[Column], options: TableOptions) -> list[dict[str, str]]:
    """Return options that may give the columns their roles, the likeliest first."""
    amounts = [column for column in _amounts(columns) if not keys.is_time(column)]
    labels = [c for c in columns if c not in amounts and not c.has_blanks and len(c.used) > 1]
    value = {}
    if options.value is None and options.wide is None and options.repeats != "count":
        # Beside a rate, the other numbers tend to be its numerator and its denominator.
        rates = [column for column in amounts if is_additive(column.name) is False]
        value = {"value": (rates or amounts[::-1])[0].name} if amounts else {"repeats": "count"}
    spare = [
        c for c in columns if c not in labels and c.name not in (options.value, *value.values())
    ]
    choices = [_proposed_modes(labels), labels[:3], (labels + spare)[:2]]
    named = [value] if options.modes is not None and value else []
    return named + [{"modes": ",".join(c.name for c in own)} | value for own in choices if own]


def roles_doubt(cause: str, columns: Sequence[Column], options: TableOptions) -> DoubtError:
    """Return the error of a table whose roles the user has to name."""
    return DoubtError(
        f"{cause} The columns are {listed([c.name for c in columns], 30)}. Name their roles with "
        "modes= and value=, or count the rows with repeats='count'.",
        *proposals(columns, options),
    )
