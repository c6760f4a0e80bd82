"""The flags that say how to read a file, for every command that reads one."""

from __future__ import annotations

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..data.labelled import Labelled
from ..data.readers.assemble import CHOICES
from ..data.readers.options import TableOptions
from ..data.readers.origins import Origin
from ..data.readers.reading import origin_of, read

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
