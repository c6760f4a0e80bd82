"""Read a file so that its time is in modes, and say which they are."""

from __future__ import annotations

import argparse
import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.labelled import Labelled
from ..data.names import fold_name, is_additive
from ..data.time.modes import time_modes
from ..data.time.parts import natural_parts
from ..data.time.units import spacing
from .reading import read_table
from .terminal import gathered_warnings

_ARRAYS = (".npy", ".npz", ".mat", ".nc", ".nc4", ".cdf", ".zarr", ".tns")


def counts_rows(table: Labelled) -> bool:
    """Tell whether the reader counted rows, having no column of values."""
    return any(note.startswith("Value: the number of rows") for note in table.notes)


def _from_column(modes: Sequence[str], name: str) -> list[str]:
    """Return the modes that are a column, or parts of it."""
    whole = [mode for mode in modes if fold_name(mode) == fold_name(name)]
    return whole or [m for m in modes if fold_name(m.rpartition(":")[0]) == fold_name(name)]


class _Reader:
    """Reads with some flags changed, and keeps the warnings of the last reading alone."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.flags, self.warned = vars(arguments), list[str]()

    def read(self, **changes: Any) -> Labelled:
        with gathered_warnings() as warned:
            table = read_table(argparse.Namespace(**self.flags | changes))
        self.flags, self.warned = self.flags | changes, warned
        return table

    def again(self, table: Labelled, modes: list[str], **changes: Any) -> Labelled:
        """Read the same values with other modes."""
        value = self.flags["value"] or (None if counts_rows(table) else table.measure)
        if value is None and "variable" in table.labels:
            value = table.labels["variable"].tolist()
        return self.read(modes=modes, value=value, **changes)

    def series(self, name: str) -> Labelled:
        """Read a table whose only mode is a column: its measures make a second one."""
        if value := self.flags["value"]:
            return self.read(modes=[name], value=value.split(",") if "," in value else [value])
        return self.read(modes=[name], wide="variable")


def _first_reading(reader: _Reader, names: list[str], tabular: bool) -> Labelled:
    given = reader.flags["modes"]
    modes = [name.strip() for name in given.split(",")] if given else []
    if modes and tabular:
        modes += [name for name in names if not _from_column(modes, name)]
    try:
        return reader.read(modes=modes or None)
    except ValueError as error:
        if "two or more different columns" not in str(error):
            if tabular and len(names) == 1 and not modes:  # The name may settle the other roles.
                with contextlib.suppress(ValueError):
                    return reader.series(names[0])
            raise
        if len(lone := modes or names) == 1:
            return reader.series(lone[0])
        if not lone:
            with contextlib.suppress(ValueError):
                return reader.series("year")
            raise ValueError(
                "No time was found in this single series. Name its column with --time COLUMN."
            ) from None
        raise


def _on_a_calendar(reader: _Reader, table: Labelled, name: str) -> Labelled:
    """Cut uneven timestamps into parts, and give counted rows their empty periods."""
    stamps = table.labels[name]
    if stamps.dtype.kind != "M" or ":" in name or len(np.unique(np.diff(np.unique(stamps)))) < 2:
        return table
    step, zeros = spacing(stamps), counts_rows(table) or reader.flags["absent"] == "zero"
    parts = natural_parts(stamps) if step in ("hour", "time") else (step,)
    if not zeros and not (step == "time" and "hour" in parts):
        return table
    cut = [f"{name}:{part}" for part in parts]
    modes = [new for mode in table.labels for new in (cut if mode == name else [mode])]
    if zeros or reader.flags["repeats"]:
        return reader.again(table, modes, absent="zero" if zeros else "missing")
    sums = bool(is_additive(table.measure))
    table = reader.again(table, modes, absent="missing", repeats="sum" if sums else "mean")
    note = (
        f"{name!r} has uneven times, so each hour's values are {'added' if sums else 'averaged'}."
    )
    return Labelled(table.data, table.labels, notes=(*table.notes, note), measure=table.measure)


def read_in_time(arguments: argparse.Namespace) -> tuple[Labelled, list[str]]:
    """Return the tensor, and its time modes from coarse to fine: those named, or those found.

    The arguments are changed to those that read it.
    """
    names = [name.strip() for name in arguments.time.split(",")] if arguments.time else []
    reader, tabular = _Reader(arguments), arguments.files[0].suffix.lower() not in _ARRAYS
    table = _first_reading(reader, names, tabular)
    if getattr(arguments, "along", None) is not None:
        time = []
    elif not names:
        time = time_modes(table.labels)
    else:
        modes = list(table.labels)
        if tabular and not all(_from_column(modes, name) for name in names):
            others = [mode for mode in modes if mode not in time_modes(table.labels)]
            others = [m for m in others if not any(_from_column([m], name) for name in names)]
            table = reader.again(table, others + names, absent=arguments.absent or "missing")
        time = [mode for name in names for mode in modes_named(table, name, "--time")]
    if tabular and len(time) == 1:
        table = _on_a_calendar(reader, table, time[0])
        time = _from_column(list(table.labels), time[0])
    vars(arguments).update(reader.flags)
    for message in reader.warned:
        warnings.warn(message, stacklevel=2)
    return table, time


def modes_named(table: Labelled, name: str, flag: str) -> list[str]:
    """Return the modes that a flag names, by name, column or number."""
    modes = list(table.labels)
    if found := _from_column(modes, name):
        return found
    if name.isdecimal() and int(name) < len(modes):
        return [modes[int(name)]]
    raise ValueError(f"{flag} must be one of the modes {modes}, or its number, not {name!r}.")
