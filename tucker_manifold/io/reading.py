"""Read a tensor from a file of any supported format."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from ..storage.labelled import Labelled
from .arrays import read_npy, read_npz
from .assemble import check_choices
from .frames import TableOptions
from .gridded import read_dataset
from .matlab import read_matlab
from .tables import read_delimited, read_excel, read_parquet
from .text import COMPRESSED, first_line
from .tns import KEYWORDS, read_tns

_TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat", "")
_ENDINGS = ".csv, .tsv, .txt, .xlsx, .xls, .parquet, .npy, .npz, .mat, .nc, .zarr or .tns"


def _read(
    path: Path,
    options: TableOptions,
    variable: str | None,
    encoding: str | None,
    base: int | None,
    matrix_order: str | None,
) -> Labelled:
    ending = path.suffix.lower()
    ending = Path(path.stem).suffix.lower() if ending in COMPRESSED else ending
    absent, repeats = options.absent, options.repeats
    if ending in (".parquet", ".pq"):
        return read_parquet(path, options)
    if ending in (".xlsx", ".xlsm", ".xls"):
        return read_excel(path, options, variable)
    variable = variable or options.value
    if path.is_dir() or ending in (".nc", ".nc4", ".cdf"):
        tensor = read_dataset(path, variable)
    elif ending == ".tns" or (ending in _TEXT and first_line(path) in KEYWORDS):
        tensor = read_tns(
            path,
            absent=absent,
            repeats=repeats,
            base=base,
            encoding=encoding,
            matrix_order=matrix_order,
        )
    elif ending in _TEXT:
        return read_delimited(path, options, encoding)
    elif ending == ".mat":
        tensor = read_matlab(path, variable, absent, repeats)
    elif ending in (".npy", ".npz"):
        tensor = read_npy(path) if ending == ".npy" else read_npz(path, variable)
    else:
        raise ValueError(f"The ending {ending!r} is not a supported format. Use {_ENDINGS}.")
    return tensor if options.modes is None else tensor.with_modes(options.modes)


def read(
    path: str | os.PathLike[str],
    *,
    modes: Sequence[str] | None = None,
    value: str | None = None,
    absent: str | None = None,
    repeats: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    variable: str | None = None,
    encoding: str | None = None,
    index_base: int | None = None,
    matrix_order: str | None = None,
) -> Labelled:
    """Read a labelled tensor from a local file, in the format that its ending names.

    Parameters
    ----------
    path : path-like
        A long table (CSV, TSV, Excel, Parquet), ``.npy``, ``.npz``, MATLAB ``.mat``,
        NetCDF, Zarr or ``.tns``. Text may be compressed by gzip, bzip2, xz or zip.
    modes, value, absent, repeats, decimal, dates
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
    options, path = (
        TableOptions(modes, value, absent, repeats, decimal, dates),
        Path(path).expanduser(),
    )
    check_choices(index_base=index_base, matrix_order=matrix_order)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    try:
        return _read(path, options, variable, encoding, index_base, matrix_order)
    except (ImportError, MemoryError, PermissionError, Warning):
        raise
    except Exception as error:  # Each format's library has its own errors for a damaged file.
        ours = type(error) is ValueError and _raised_here(error)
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
