"""From a table's columns to a labelled tensor, with an account of what was assumed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...doubts import DoubtError
from ...manifold.multilinear import Array
from ..coordinates import Coordinate
from ..labelled import Labelled, Labels
from ..names import is_additive
from ..observations import cell_numbers
from ..time.axis import TimeAxis
from ..time.parts import natural_parts
from ..time.units import spacing
from ..time.zones import UNEVEN
from . import keys
from .assemble import assemble
from .axes import Axes, build_axes, column_moments
from .cleaning import as_declared, only_data
from .options import TableOptions, listed, matches, split_part
from .origins import Origin
from .roles import Mode, Roles, choose_roles, proposals, roles_doubt
from .sheet import Sheet, Timestamps
from .values import read_values

_FEWEST_TIMES = 4
_MOST_CELLS = 2**24
_TOO_FEW_MODES = (
    "modes must name two or more different columns, other than the value, or two parts of a "
    "timestamp such as 'start:date' and 'start:hour'."
)
_RAGGED = 0.75  # Series that fill less of their common grid were read at times of their own.
_NEARLY_EMPTY = 0.01
_SAMPLE = 1000  # Rows.


def _only_start_late(axes: Axes, indices: Sequence[Array]) -> bool:
    """Tell whether every series has a row at each time from its first to its last."""
    axis = TimeAxis.of(Labels(axes.labels))
    if axis is None or len(axis) < _FEWEST_TIMES or math.prod(axes.shape) > _MOST_CELLS:
        return False
    held = np.zeros(axes.shape, dtype=bool)
    held[tuple(indices)] = True
    held = axis.by_series(held)
    held = held[held.any(axis=1)]
    runs = held[0] + np.sum(held[1:] & ~held[:-1], axis=0)
    return bool((runs == 1).all() and held.mean() >= 0.5)


def _absent_rule(
    roles: Roles, axes: Axes, indices: Sequence[Array], notes: list[str], *, series: bool
) -> str | None:
    """Return ``"missing"`` where an absent cell cannot be a zero, and otherwise None.

    That holds in a wide table, in a lone ``series``, for a rate, and for series that start late.
    """
    size = math.prod(axes.shape)
    voids = 0 if axes.void is None else int(axes.void.sum()) * (size // axes.void.size)
    lacking = size - voids > len(indices[0])
    levels = all(is_additive(column.name) is False for column in roles.values)
    if not (roles.wide or series or levels or (lacking and _only_start_late(axes, indices))):
        return None
    if lacking:
        notes.append("Cells with no row are missing. For zeros, give absent='zero' (--absent).")
    return "missing"


def _repeat_by_the_clock(axes: Axes, indices: Sequence[Array], width: int) -> bool:
    """Tell whether cells repeat only in an hour that the clock showed twice."""
    if axes.second_pass is None:
        return False
    once = ~np.repeat(axes.second_pass, width)
    numbers = cell_numbers([index[once] for index in indices], axes.shape)
    return len(np.unique(numbers)) == len(numbers)


def _idle_rows(sheet: Sheet, roles: Roles, values: Array) -> Array | None:
    """Return the rows with no label and no value, and refuse those that lack only some."""
    columns = [mode.column for mode in roles.modes if mode.column is not roles.across]
    if not any(column.has_blanks for column in columns):
        return None
    gaps = np.array([column.codes < 0 for column in columns])
    idle = gaps.all(axis=0) & (np.isnan(values).all(axis=1) | (not roles.values))
    partial = gaps.any(axis=0) & ~idle
    if partial.any():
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
    joined = reasons.pop("", None)
    if joined:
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
    source = replace(source, taken=None)
    sheet = as_declared(source, options)
    header = sheet.header
    named = [split_part(header, name) for name in options.mode_names]
    cut = {i for stem, part in named if part for i in matches(header, stem)}
    cut -= {i for stem, part in named if not part for i in matches(header, stem)}
    columns = [
        Timestamps(c.name, c.cells) if i in cut and c.cells.dtype.kind == "M" else c
        for i, c in enumerate(sheet.columns)
    ]
    sheet = replace(sheet, columns=columns)
    return _tensor(source, only_data(sheet, options), options)


def _tensor(source: Sheet, sheet: Sheet, options: TableOptions) -> tuple[Labelled, Origin]:
    roles, notes = choose_roles(sheet, options), list(sheet.notes)
    if roles.values:
        values = read_values(sheet, roles.values, roles.wide, options, notes)
    else:
        values = np.ones((len(sheet), 1))
    idle = _idle_rows(sheet, roles, values)
    if idle is not None:
        return _tensor(source, sheet.take(np.flatnonzero(~idle)), options)
    series = len({mode.column for mode in roles.modes}) == 1
    named = [column for column in sheet.columns if column.name]
    absent, repeats = options.absent, options.repeats
    if _cut_time(sheet, roles, options, notes) and repeats is None:
        series, repeats = True, "mean"
        notes.append("The readings of each hour are averaged. To add them, give repeats='sum'.")
    if len(roles.modes) < 2:
        raise roles_doubt(_TOO_FEW_MODES, named, options)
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
    absent = absent or _absent_rule(roles, axes, indices, notes, series=series)
    repeats = repeats or ("mean" if _repeat_by_the_clock(axes, indices, width) else None)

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
