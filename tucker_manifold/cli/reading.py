"""The flags that say how to read a file, and a reading that has its time in modes."""

from __future__ import annotations

import argparse
import contextlib
import warnings
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from ..data.labelled import Labelled
from ..data.names import fold_name, is_additive
from ..data.readers.assemble import CHOICES
from ..data.readers.options import TableOptions
from ..data.readers.origins import Origin
from ..data.readers.reading import origin_of, read
from ..data.time.modes import time_modes
from ..data.time.parts import natural_parts
from ..data.time.units import spacing
from .report import gathered_warnings

_READING = {
    "absent": "what a cell with no row means",
    "repeats": "how the rows of one cell combine",
    "totals": "also drop labels such as All and World, or keep even Total",
    "decimal": "the decimal mark, where the file does not show it",
    "dates": "how to read 01/02/2024, where the file does not show it",
    "index_base": "the first index of a .tns file",
    "matrix_order": "how a Tensor Toolbox matrix file lists its values",
}
_NAMED = {
    "modes": ("A,B,C", "the columns that become modes; start:hour is a part of a timestamp"),
    "wide": ("NAME", "a name for the mode of the columns headed by dates or numbers"),
    "missing": ("X,n/a", "further marks for a missing value"),
    "date_format": ("FORMAT", "how the dates are written, such as %%d.%%m.%%y"),
    "variable": ("NAME", "the array or sheet, where there are several"),
    "encoding": ("NAME", "such as cp1250, for text that is not UTF-8"),
}
_ARRAYS = (".npy", ".npz", ".mat", ".nc", ".nc4", ".cdf", ".zarr", ".tns")


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Add the files to read, as ``files``, and a flag for each option of :func:`read`."""
    parser.add_argument(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="CSV, Excel, Parquet, .npy, .npz, .mat, NetCDF, Zarr or .tns; or several tables",
    )
    reading = parser.add_argument_group("reading the file")
    for name, (shown, text) in _NAMED.items():
        reading.add_argument("--" + name.replace("_", "-"), metavar=shown, help=text)
    reading.add_argument(
        "--value",
        metavar="V[,W]",
        help="the column or columns of values; with --modes and no value, rows are counted",
    )
    for name, text in _READING.items():
        choices: Any = CHOICES[name]
        flag, shown = "--" + name.replace("_", "-"), "|".join(map(str, choices))
        reading.add_argument(flag, choices=choices, type=type(choices[0]), metavar=shown, help=text)


def read_table(arguments: argparse.Namespace) -> Labelled:
    """Read the files as the flags say."""
    options = {name: getattr(arguments, name) for name in ("value", *_NAMED, *_READING)}
    return read(arguments.files, **options)


def read_origin(arguments: argparse.Namespace) -> Origin:
    """Return where the cells of one table of values stood in its file."""
    if len(arguments.files) > 1:
        raise ValueError("A table is written back in its own layout, so give one file at a time.")
    options = TableOptions(
        **{own.name: getattr(arguments, own.name) for own in fields(TableOptions)}
    )
    origin = origin_of(
        arguments.files[0].expanduser(), options, arguments.variable, arguments.encoding
    )
    if not origin.roles.values:
        raise ValueError(
            "The rows were counted, so there is no value to fill. Name one with --value."
        )
    return origin


def source_name(arguments: argparse.Namespace) -> str:
    """Name the files, for a report's title."""
    first, *others = arguments.files
    return first.name + (f" and {len(others)} more" if others else "")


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
        if self.flags["value"]:
            return self.read(modes=[name], value=self.flags["value"].split(","))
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
        lone = modes or names
        if len(lone) == 1:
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
    found = _from_column(modes, name)
    if found:
        return found
    if name.isdecimal() and int(name) < len(modes):
        return [modes[int(name)]]
    raise ValueError(f"{flag} must be one of the modes {modes}, or its number, not {name!r}.")
