"""From a table's columns to a labelled tensor, with an account of what was assumed."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..geometry.multilinear import Array
from ..storage.labelled import Labelled
from ..storage.observations import cell_numbers
from . import keys
from .assemble import assemble
from .axes import build_axes, century_notes, column_moments
from .dates import parse_periods, period_kind
from .declared import as_declared
from .options import TableOptions, listed, matches, split_part
from .parts import natural_parts
from .roles import Mode, Roles, advice, certain_values, choose_roles
from .sheet import Column, Sheet, Timestamps
from .text import clean
from .totals import without_total_columns, without_total_rows
from .values import read_values
from .wide import wide_columns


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


def _fold_series(sheet: Sheet, roles: Roles, options: TableOptions, notes: list[str]) -> None:
    """Give a table whose one mode is time two modes, by cutting it into cycles."""
    if len(roles.modes) == 1 and not roles.modes[0].part and keys.is_dated(roles.modes[0].column):
        name, column = roles.modes[0].name, roles.modes[0].column
        parts = natural_parts(column_moments(column, options, sheet.where))
        roles.modes = [Mode(f"{name}:{part}", column, part) for part in parts]
        notes.append(f"{name!r} is the only mode, so it is cut into {' and '.join(parts)}.")
    if len(roles.modes) < 2:
        raise ValueError(
            "modes must name two or more different columns, other than the value, or two parts "
            "of a timestamp such as 'start:date' and 'start:hour'. "
            + advice([column for column in sheet.columns if column.name])
        )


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
        raise ValueError(
            "No cell repeats, so this does not look like a list of events. Name one of "
            f"{[column.name for column in spare]} with value= (--value), or count the rows "
            "anyway with repeats='count' (--repeats)."
        )


def sheet_to_tensor(sheet: Sheet, options: TableOptions) -> Labelled:
    """Do :func:`from_frame` for the columns of any source."""
    sheet = as_declared(sheet, options)
    header, modes = sheet.header, [] if options.modes is None else options.modes
    named = [split_part(header, name) for name in modes]
    cut = {i for stem, part in named if part for i in matches(header, stem)}
    cut -= {i for stem, part in named if not part for i in matches(header, stem)}
    columns = [
        Timestamps(c.name, c.cells) if i in cut and c.cells.dtype.kind == "M" else c
        for i, c in enumerate(sheet.columns)
    ]
    sheet = replace(sheet, columns=columns)
    return _tensor(_rows_and_columns_of_data(sheet, options), options)


def _tensor(sheet: Sheet, options: TableOptions) -> Labelled:
    roles, notes = choose_roles(sheet, options), list(sheet.notes)
    if roles.values:
        values = read_values(sheet, roles.values, roles.wide, options, notes)
    else:
        values = np.ones((len(sheet), 1))
    if (idle := _idle_rows(sheet, roles, values)) is not None:
        return _tensor(sheet.take(np.flatnonzero(~idle)), options)
    lone_series = len({mode.column for mode in roles.modes}) == 1
    _fold_series(sheet, roles, options, notes)
    absent, repeats = options.absent, options.repeats
    if not roles.values:
        absent, repeats = absent or "zero", "sum"
    labels, indices, void = build_axes(roles, options, sheet.where, absent == "zero")
    rows, width = values.shape
    if roles.across is not None:
        indices = [
            np.tile(index, rows) if mode.column is roles.across else np.repeat(index, width)
            for mode, index in zip(roles.modes, indices, strict=True)
        ]
    shape, account = [len(own) for own in labels.values()], _account(sheet, roles)
    if not roles.values and options.repeats != "count":
        _check_events(sheet, roles, cell_numbers(indices, shape))
    if absent is None and (roles.wide or lone_series):
        absent = "missing"
        voids = 0 if void is None else int(void.sum()) * (math.prod(shape) // void.size)
        if math.prod(shape) - voids > values.size:
            notes.append("Cells with no row are missing. For zeros, give absent='zero' (--absent).")
    notes += century_notes(roles, labels)
    if void is not None:
        notes.append("Cells before the first date, after the last or on no date are missing.")

    def where(i: int) -> str:
        heading = f", column {roles.values[i % width].name!r}" if width > 1 else ""
        return sheet.where(i // width) + heading

    try:
        tensor = assemble(
            labels, indices, values.ravel(), absent=absent, repeats=repeats, where=where, void=void
        )
    except ValueError as error:
        if options.modes is not None:
            raise
        guessed = " ".join(account[:2])
        raise ValueError(
            f"{error} The roles were guessed; modes= and value= set them. {guessed}"
        ) from None
    measure = roles.values[0].name if roles.values and roles.across is None else None
    notes = list(dict.fromkeys(account + notes))
    return Labelled(tensor.data, tensor.labels, notes=tuple(notes), measure=measure)
