"""Tables in files whose cells have types: Excel and Parquet."""

from __future__ import annotations

import re
import zipfile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from ...extras import require
from .frames import frame_sheet
from .header import HEAD_ROWS, check_header, find_header
from .options import TableOptions
from .sheet import FAILED_FORMULA, Sheet, as_sheet, stack

# A formula that was never calculated. One whose result is empty text is marked t="str".
_NO_RESULT = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^<]*(?:</f>|/>)(?:<v ?/>|<v></v>)?</c>')
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


def _check_formulas(path: Path, name: str, frame: Any) -> None:
    """Refuse a sheet with a formula whose result is not in the file, which would pass for empty."""
    with zipfile.ZipFile(path) as archive:
        parts = [part for part in archive.namelist() if part.startswith("xl/worksheets/")]
        if not any(_NO_RESULT.search(archive.read(part)) for part in parts):
            return
    book = require("openpyxl", "Reading an Excel file").load_workbook(path)
    for cell in (cell for row in book[name].iter_rows() for cell in row if cell.data_type == "f"):
        stored = frame.iloc[cell.row - 1 : cell.row, cell.column - 1 : cell.column].to_numpy()
        if (stored == "").all():
            raise ValueError(
                f"Cell {cell.coordinate} has a formula with no stored value. Open the file in a "
                "spreadsheet and save it, so that its formulas are calculated."
            )


def read_excel(path: Path, options: TableOptions, sheet: str | None) -> Sheet:
    """Read the one sheet that holds the table, or the sheet named."""
    pandas = require("pandas", "Reading a table")
    # The engine is named, since others, which pandas may be set to use, read an error as empty.
    engine = "openpyxl" if zipfile.is_zipfile(path) else "xlrd"
    require(engine, "Reading an Excel file")
    reading = {"sheet_name": None, "header": None, "dtype": object, "na_filter": False}
    sheets = pandas.read_excel(path, engine=engine, **reading)
    found = {
        name: find_header(frame.head(HEAD_ROWS).to_numpy().tolist(), options)
        for name, frame in sheets.items()
    }
    best = max(header.certainty for header in found.values())
    fitting = [name for name, header in found.items() if header.certainty == best]
    if sheet not in sheets and (sheet is not None or (len(fitting) > 1 and best >= 0)):
        raise ValueError(f"Choose one of the sheets {list(sheets)} with variable= (--variable).")
    name = sheet or fitting[0]
    if engine == "openpyxl":
        _check_formulas(path, name, sheets[name])
    # With no NA filter, only a spreadsheet error such as #DIV/0! comes as NaN.
    frame, top = sheets[name].where(sheets[name].notna(), FAILED_FORMULA), found[name].row
    header = list(frame.iloc[top]) if len(frame) else []
    check_header(header, found[name], options)
    return as_sheet(frame.iloc[top + 1 :], header, lambda row: f"Row {top + row + 2}")


def is_parquet_folder(path: Path) -> bool:
    """Tell whether a folder holds Parquet files, as they are or in folders named ``key=value``."""
    if not path.is_dir():
        return False
    return any(
        inner.suffix in (".parquet", ".pq") or ("=" in inner.name and is_parquet_folder(inner))
        for inner in path.iterdir()
    )


def _with_keys(table: Any, folders: tuple[str, ...]) -> Any:
    """Add a column for each folder named ``key=value``. Its values are text, so 007 stays 007."""
    arrow = require("pyarrow", "Reading a Parquet file")
    for key, sign, value in (unquote(folder).partition("=") for folder in folders):
        if sign and key not in table.column_names:
            text = arrow.scalar(None if value == _NO_KEY else value, arrow.string())
            table = table.append_column(key, arrow.repeat(text, len(table)))
    return table


def read_parquet(path: Path) -> Sheet:
    """Read a Parquet file, or the files of a folder as if they had been given as a list."""
    arrow = require("pyarrow", "Reading a Parquet file")
    parquet = require("pyarrow.parquet", "Reading a Parquet file")
    require("pandas", "Reading a table")
    if not path.is_dir():
        return frame_sheet(parquet.read_table(path, partitioning=None).to_pandas())
    tables = {}
    for file in sorted(inner for inner in path.rglob("*") if inner.is_file()):
        place = file.relative_to(path)
        *folders, name = place.parts
        if not any(part.startswith((".", "_")) for part in (*folders, name)):
            table = parquet.read_table(file, partitioning=None)
            tables[str(place)] = _with_keys(table, tuple(folders))
    first = next(iter(tables.values()))
    if all(table.schema.equals(first.schema) for table in tables.values()):
        return frame_sheet(arrow.concat_tables(tables.values()).to_pandas())
    tables = {name: table for name, table in tables.items() if len(table)}
    return stack([frame_sheet(table.to_pandas()) for table in tables.values()], list(tables))
