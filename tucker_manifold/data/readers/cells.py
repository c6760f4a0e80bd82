"""From a table's columns to a labelled tensor, with an account of what was assumed."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...doubts import DoubtError
from ...manifold.multilinear import Array
from ..coordinates import Coordinate
from ..labelled import Labelled
from ..names import clean, is_additive
from ..observations import cell_numbers
from ..time.parts import natural_parts
from ..time.spellings import parse_periods, period_kind
from ..time.units import spacing
from ..time.zones import UNEVEN
from . import keys
from .assemble import assemble
from .axes import build_axes, column_moments
from .declared import as_declared
from .options import TableOptions, listed, matches, split_part
from .origins import Origin
from .proposals import proposals, roles_doubt
from .roles import Mode, Roles, certain_values, choose_roles
from .rules import absent_rule, repeat_by_the_clock
from .sheet import Column, Sheet, Timestamps
from .totals import without_total_columns, without_total_rows
from .values import read_values
from .wide import wide_columns

TOO_FEW_MODES = (
    "modes must name two or more different columns, other than the value, or two parts of a "
    "timestamp such as 'start:date' and 'start:hour'."
)
_RAGGED = 0.75  # Series that fill less of their common grid were read at times of their own.
_NEARLY_EMPTY = 0.01
_SAMPLE = 1000  # Rows.


def _rows_and_columns_of_data(sheet: Sheet, options: TableOptions) -> Sheet:
    """Leave out totals, rows that say nothing, and headings that are on no calendar."""
    header = sheet.header
    named = [] if options.modes is None else [split_part(header, n)[0] for n in options.modes]
    values = certain_values(header, options)
    labels = [i for name in named for i in matches(header, name)]
    if options.modes is None:
        labels = sorted(set(range(len(header))).difference(values))
    sheet = without_total_rows(sheet, options, [sheet.columns[i] for i in labels])
    wide = wide_columns(header, options) if options.dates != "text" else []
    starts = parse_periods([header[i] for i in wide])
    if starts is not None and np.isnat(starts).any():
        off = [wide[k] for k in np.flatnonzero(np.isnat(starts))]
        sheet = replace(sheet, columns=[c for i, c in enumerate(sheet.columns) if i not in off])
        sheet = sheet.noting(
            f"Left out: the columns {listed([header[i] for i in off], 3)}, which name no period "
            "of the calendar. To keep them, give dates='text' (--dates)."
        )
    if options.dates != "text":
        sheet = _without_rows_off_the_calendar(
            sheet, [sheet.columns[i] for i in labels if not wide]
        )
    return without_total_columns(sheet, options, named)


def _without_rows_off_the_calendar(sheet: Sheet, columns: list[Column]) -> Sheet:
    """Leave out the rows of periods such as week 99, as a wide table's columns are."""
    for column in (own for own in columns if own.sample and period_kind(own.sample[0])):
        texts = [clean(cell) for cell in column.distinct[column.used]]
        starts = parse_periods(texts)
        if starts is not None and (off := np.isnat(starts)).any() and not off.all():
            sheet = sheet.noting(
                f"Left out: {listed(np.array(texts)[off].tolist(), 3)} in {column.name!r}, as on "
                "no calendar. To keep such rows, give dates='text' (--dates)."
            )
            return sheet.take(np.flatnonzero(~np.isin(column.codes, column.used[off])))
    return sheet


def _idle_rows(sheet: Sheet, roles: Roles, values: Array) -> Array | None:
    """Return the rows with no label and no value, and refuse those that lack only some."""
    columns = [mode.column for mode in roles.modes if mode.column is not roles.across]
    if not any(column.has_blanks for column in columns):
        return None
    gaps = np.array([column.codes < 0 for column in columns])
    idle = gaps.all(axis=0) & (np.isnan(values).all(axis=1) | (not roles.values))
    if (partial := gaps.any(axis=0) & ~idle).any():
        row = int(partial.argmax())
        raise ValueError(
            f"{sheet.where(row)} has no {columns[gaps[:, row].argmax()].name!r}. Fill it in, or "
            "remove it if it is a note or total."
        )
    if idle.all():
        raise ValueError("The table is empty: it has no rows of data.")
    return np.asarray(idle)


def _cut_time(sheet: Sheet, roles: Roles, options: TableOptions, notes: list[str]) -> bool:
    """Cut time into cycles where it is the only mode, or where readings come at uneven times.

    Return whether that puts several readings into one cell.
    """
    dated = [mode for mode in roles.modes if not mode.part and keys.is_dated(mode.column)]
    lone, readings = len(roles.modes) == 1, bool(roles.values) and not _is_additive(roles, None)
    ragged = False
    if dated and not lone and readings and options.absent is None and options.modes is None:
        ragged = keys.fill_grid([mode.column for mode in roles.modes]) < _RAGGED and not roles.wide
    if not dated or not (lone or ragged):
        return False
    mode = dated[0]
    moments = column_moments(mode.column, options, sheet.where)
    parts = natural_parts(moments)
    if not parts:  # Years have no cycles.
        return False
    uneven = "hour" in parts and spacing(moments) == "time"
    if lone or uneven:
        at = roles.modes.index(mode)
        roles.modes[at : at + 1] = [
            Mode(f"{mode.name}:{part}", mode.column, part) for part in parts
        ]
        reason = "is the only mode" if lone else "has uneven times"
        notes.append(f"{mode.name!r} {reason}, so it is cut into {' and '.join(parts)}.")
    return uneven and readings


def _is_additive(roles: Roles, values: Array | None) -> bool:
    """Tell whether the values add up: by their names, or else if they are counts."""
    by_name = {is_additive(column.name) for column in roles.values}
    if by_name != {None} or values is None:
        return False not in by_name and True in by_name
    some = values[:: len(values) // _SAMPLE + 1]
    return not np.any((some < 0) | (some > np.floor(some)))


def _account(sheet: Sheet, roles: Roles) -> list[str]:
    """Say what each column became."""
    names = [column.name for column in roles.values]
    value = f"Value: {listed(names)}." if names else "Value: the number of rows in each cell."
    if roles.across is not None:
        span = roles.wide and len(names) > 1
        which = f"{names[0]!r} to {names[-1]!r}" if span else listed(names, 3)
        value = f"Values: the columns {which}, as the mode {roles.across.name!r}."
    used = {*roles.values, *(mode.column for mode in roles.modes)}
    reasons: dict[str, list[str]] = {}
    for column in sheet.columns:
        if column.name and column not in used:
            reason = roles.reasons.get(column, "it is not named as a mode or a value")
            reasons.setdefault(reason, []).append(column.name)
    notes = [f"Modes: {listed([mode.name for mode in roles.modes], 32)}.", value]
    if joined := reasons.pop("", None):
        notes.append(f"The columns {listed(joined)} are read together, as one.")
    for reason, left in reasons.items():
        reason = (
            reason.replace("it", "each", 1) if len(left) > 1 and reason.startswith("it") else reason
        )
        notes.append(f"Left out: {listed(left)}, as {reason}.")
    return notes


def _check_events(sheet: Sheet, roles: Roles, numbers: Array) -> None:
    """Refuse to count rows that look like cells with a value that the user forgot to name."""
    modes = [mode.column for mode in roles.modes]
    spare = [c for c in sheet.columns if c.name and c not in modes and c not in roles.reasons]
    spare = [column for column in spare if column.numeric]
    if spare and len(np.unique(numbers)) == len(numbers):
        raise DoubtError(
            "No cell repeats, so this does not look like a list of events. Name one of "
            f"{[column.name for column in spare]} with value=, or count the rows anyway with "
            "repeats='count'.",
            {"value": spare[-1].name},
            {"repeats": "count"},
        )


def sheet_to_tensor(sheet: Sheet, options: TableOptions) -> Labelled:
    """Do :func:`from_frame` for the columns of any source."""
    return with_origin(sheet, options)[0]


def with_origin(source: Sheet, options: TableOptions) -> tuple[Labelled, Origin]:
    """Return the tensor of a table, and where its cells stood."""
    sheet = as_declared(source := replace(source, taken=None), options)
    header, modes = sheet.header, [] if options.modes is None else options.modes
    named = [split_part(header, name) for name in modes]
    cut = {i for stem, part in named if part for i in matches(header, stem)}
    cut -= {i for stem, part in named if not part for i in matches(header, stem)}
    columns = [
        Timestamps(c.name, c.cells) if i in cut and c.cells.dtype.kind == "M" else c
        for i, c in enumerate(sheet.columns)
    ]
    sheet = replace(sheet, columns=columns)
    return _tensor(source, _rows_and_columns_of_data(sheet, options), options)


def _tensor(source: Sheet, sheet: Sheet, options: TableOptions) -> tuple[Labelled, Origin]:
    roles, notes = choose_roles(sheet, options), list(sheet.notes)
    if roles.values:
        values = read_values(sheet, roles.values, roles.wide, options, notes)
    else:
        values = np.ones((len(sheet), 1))
    if (idle := _idle_rows(sheet, roles, values)) is not None:
        return _tensor(source, sheet.take(np.flatnonzero(~idle)), options)
    series = len({mode.column for mode in roles.modes}) == 1
    named = [column for column in sheet.columns if column.name]
    absent, repeats = options.absent, options.repeats
    if _cut_time(sheet, roles, options, notes) and repeats is None:
        series, repeats = True, "mean"
        notes.append("The readings of each hour are averaged. To add them, give repeats='sum'.")
    if len(roles.modes) < 2:
        raise roles_doubt(TOO_FEW_MODES, named, options)
    if not roles.values:
        absent, repeats = absent or "zero", "sum"
    axes = build_axes(roles, options, sheet.where, zeros=absent == "zero", sums=repeats == "sum")
    indices = axes.indices
    rows, width = values.shape
    if roles.across is not None:
        indices = [
            np.tile(index, rows) if mode.column is roles.across else np.repeat(index, width)
            for mode, index in zip(roles.modes, indices, strict=True)
        ]
    account = _account(sheet, roles)
    if not roles.values and options.repeats != "count":
        _check_events(sheet, roles, cell_numbers(indices, axes.shape))
    absent = absent or absent_rule(roles, axes, indices, notes, series=series)
    repeats = repeats or ("mean" if repeat_by_the_clock(axes, indices, width) else None)

    def where(i: int) -> str:
        heading = f", column {roles.values[i % width].name!r}" if width > 1 else ""
        return sheet.where(i // width) + heading

    rules: Any = {"absent": absent, "repeats": repeats, "additive": _is_additive(roles, values)}
    try:
        tensor = assemble(
            axes.labels, indices, values.ravel(), where=where, void=axes.void, **rules
        )
    except ValueError as error:
        if options.modes is not None:
            raise
        guessed = f"The roles were guessed; modes= and value= set them. {' '.join(account[:2])}"
        remedies = list(getattr(error, "remedies", ()))
        if remedies and not roles.wide:
            # A guess that leaves the tensor nearly empty has taken some measure for a mode.
            empty = values.size < _NEARLY_EMPTY * math.prod(axes.shape)
            others = proposals(named, options)
            remedies = others + remedies if empty else remedies + others
        raise DoubtError(f"{error} {guessed}", *remedies) from None
    for name, periods in axes.uneven.items():
        dims, own, _ = tensor.labels.coordinates[name]
        tensor.labels.coordinates[name] = Coordinate(dims, own, {UNEVEN: " ".join(periods)})
    measure = roles.values[0].name if roles.values and roles.across is None else None
    notes = list(dict.fromkeys(account + notes + axes.notes))
    tensor = Labelled(tensor.data, tensor.labels, notes=tuple(notes), measure=measure)
    return tensor, Origin(source, sheet, roles, axes, indices)
