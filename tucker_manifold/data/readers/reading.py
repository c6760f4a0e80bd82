"""Read a tensor from a file of any supported format."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from ...doubts import DoubtError
from ..labelled import Labelled
from .arrays import read_npy, read_npz
from .assemble import check_choices
from .cells import sheet_to_tensor, with_origin
from .gridded import read_dataset
from .matlab import read_matlab
from .options import TableOptions, settled
from .origins import Origin
from .sheet import Sheet, stack
from .tables import read_delimited
from .text import COMPRESSED, read_utf8
from .tns import has_keyword, read_tns
from .typed_tables import is_parquet_folder, read_excel, read_parquet

_TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat", "")
_ENDINGS = ".csv, .tsv, .txt, .xlsx, .xls, .parquet, .npy, .npz, .mat, .nc, .zarr or .tns"


def _ending(path: Path) -> str:
    ending = path.suffix.lower()
    return Path(path.stem).suffix.lower() if ending in COMPRESSED else ending


def _read_sheet(
    path: Path, options: TableOptions, variable: str | None, encoding: str | None
) -> Sheet | None:
    """Return the columns of a file, or None if it is no table."""
    ending = _ending(path)
    if ending in (".parquet", ".pq") or is_parquet_folder(path):
        return read_parquet(path)
    if ending in (".xlsx", ".xlsm", ".xls"):
        return read_excel(path, options, variable)
    if ending not in _TEXT or path.is_dir():
        return None
    raw = read_utf8(path, encoding)
    return None if has_keyword(raw) else read_delimited(raw, options)


def _read_array(
    path: Path,
    options: TableOptions,
    variable: str | None,
    encoding: str | None,
    base: int | None,
    matrix_order: str | None,
) -> Labelled:
    ending, absent, repeats = _ending(path), options.absent, options.repeats
    if options.wide or not isinstance(options.value, str | None):
        raise ValueError("wide, and a list of values, are for tables. This file holds arrays.")
    if options.marks or options.date_format:
        raise ValueError("missing and date_format are for tables. This file holds arrays.")
    variable = variable or options.value
    if path.is_dir() or ending in (".nc", ".nc4", ".cdf"):
        tensor = read_dataset(path, variable)
    elif ending == ".tns" or ending in _TEXT:
        tensor = read_tns(
            path,
            absent=absent,
            repeats=repeats,
            base=base,
            encoding=encoding,
            matrix_order=matrix_order,
        )
    elif ending == ".mat":
        tensor = read_matlab(path, variable, absent, repeats)
    elif ending in (".npy", ".npz"):
        tensor = read_npy(path) if ending == ".npy" else read_npz(path, variable)
    else:
        raise ValueError(f"The ending {ending!r} is not a supported format. Use {_ENDINGS}.")
    return tensor if options.modes is None else tensor.with_modes(options.modes)


def read(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    modes: Sequence[str] | None = None,
    value: str | Sequence[str] | None = None,
    wide: str | None = None,
    absent: str | None = None,
    repeats: str | None = None,
    totals: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    date_format: str | None = None,
    variable: str | None = None,
    encoding: str | None = None,
    index_base: int | None = None,
    matrix_order: str | None = None,
) -> Labelled:
    """Read a labelled tensor from a local file, in the format that its ending names.

    Parameters
    ----------
    path : path-like, or a list of them
        A table (CSV, TSV, Excel, Parquet), ``.npy``, ``.npz``, MATLAB ``.mat``,
        NetCDF, Zarr or ``.tns``. Text may be compressed by gzip, bzip2, xz or zip.
        Several files must be tables with the same columns.
    modes, value, wide, absent, repeats, totals, decimal, dates, missing, date_format
        As in :func:`from_frame`. For a file of arrays, ``modes`` names the modes. In
        ``.tns`` files and MATLAB's ``sptensor``, absent cells are zeros by default.
    variable : str, optional
        The array or sheet to read, where there are several.
    encoding : str, optional
        For text with no byte-order mark that is not UTF-8. Without it such text is read
        as Windows-1252, with a warning.
    index_base : {0, 1}, optional
        The first index of a ``.tns`` file. By default 0 if any index is 0, else 1;
        in a FROSTT file, mode by mode.
    matrix_order : {"rows", "columns"}, optional
        How a Tensor Toolbox ``matrix`` file lists its values: pyttb by rows, MATLAB by columns.

    Returns
    -------
    Labelled

    Raises
    ------
    ValueError
        If the file is damaged or ambiguous, with the line and the option that settles it.
    """
    options = TableOptions(
        modes=modes,
        value=value,
        wide=wide,
        absent=absent,
        repeats=repeats,
        totals=totals,
        decimal=decimal,
        dates=dates,
        missing=missing,
        date_format=date_format,
    )
    check_choices(index_base=index_base, matrix_order=matrix_order)
    given = [path] if isinstance(path, str | os.PathLike) else path
    paths = [Path(one).expanduser() for one in given]
    if not paths or len({one.resolve() for one in paths}) < len(paths):
        raise ValueError("path must name one file or more, and each only once.")
    for one in paths:
        if not one.exists():
            raise FileNotFoundError(f"{one} does not exist.")

    def one_file(options: TableOptions) -> Labelled:
        sheet = _read_sheet(paths[0], options, variable, encoding)
        if sheet is None:
            return _read_array(paths[0], options, variable, encoding, index_base, matrix_order)
        return sheet_to_tensor(sheet, options)

    def several_files(options: TableOptions) -> Labelled:
        sheets = []
        for one in paths:
            with _blaming(one):
                sheet = _read_sheet(one, options, variable, encoding)
                if sheet is None:
                    raise ValueError("Only tables can be read together. Read this file by itself.")
            sheets.append(sheet)
        distinct = len({one.name for one in paths}) == len(paths)
        names = [one.name if distinct else str(one) for one in paths]
        return sheet_to_tensor(stack(sheets, names), options)

    if len(paths) > 1:
        return settled(several_files, options)
    with _blaming(paths[0]):
        return settled(one_file, options)


def origin_of(
    path: Path, options: TableOptions, variable: str | None, encoding: str | None
) -> Origin:
    """Return where the cells of a table stood in its file."""
    sheet = _read_sheet(path, options, variable, encoding)
    if sheet is None:
        raise ValueError(
            f"{path.name} is no table. Fill an array in Python, with fit.impute(data)."
        )
    return with_origin(sheet, options)[1]


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Put the file's name before an error, and make one kind of all the libraries' errors."""
    try:
        yield
    except (ImportError, MemoryError, PermissionError, Warning):
        raise
    except Exception as error:  # Each format's library has its own errors for a damaged file.
        ours = type(error) in (ValueError, DoubtError) and _raised_here(error)
        cause = (
            str(error)
            if ours
            else f"It is damaged, or not in the format that its ending names ({error!s:.200})."
        )
        raise ValueError(f"{path.name}: {cause}") from error


def _raised_here(error: Exception) -> bool:
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    return trace is not None and trace.tb_frame.f_globals["__name__"].startswith("tucker_manifold")
