"""Tables in files whose cells have types: Excel and Parquet."""

from __future__ import annotations

from pathlib import Path

from ..extras import require
from .frames import frame_sheet
from .header import HEAD_ROWS, check_header, find_header
from .options import TableOptions
from .sheet import Sheet, as_sheet


def read_excel(path: Path, options: TableOptions, sheet: str | None) -> Sheet:
    """Read the one sheet that holds the table, or the sheet named."""
    pandas = require("pandas", "Reading a table")
    require("xlrd" if path.suffix.lower() == ".xls" else "openpyxl", "Reading an Excel file")
    sheets = pandas.read_excel(path, sheet_name=None, header=None, dtype=object, na_filter=False)
    found = {
        name: find_header(frame.head(HEAD_ROWS).to_numpy().tolist(), options)
        for name, frame in sheets.items()
    }
    best = max(header.certainty for header in found.values())
    fitting = [name for name, header in found.items() if header.certainty == best]
    if sheet not in sheets and (sheet is not None or (len(fitting) > 1 and best >= 0)):
        raise ValueError(f"Choose one of the sheets {list(sheets)} with variable= (--variable).")
    name = sheet or fitting[0]
    # With no NA filter, only a spreadsheet error such as #DIV/0! comes as NaN.
    frame, top = sheets[name].where(sheets[name].notna(), "#ERROR"), found[name].row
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


def read_parquet(path: Path) -> Sheet:
    """Read a Parquet file or folder."""
    arrow, keys = require("pyarrow", "Reading a Parquet file"), {}
    if path.is_dir():  # Left to itself, Arrow would take the folder code=007 for 7.
        folders = sorted(
            inner.relative_to(path).parts for inner in path.rglob("*=*") if inner.is_dir()
        )
        names = dict.fromkeys(
            part.split("=")[0] for parts in folders for part in parts if "=" in part
        )
        schema = arrow.schema([(name, arrow.string()) for name in names])
        dataset = require("pyarrow.dataset", "Reading a Parquet folder")
        keys = {"partitioning": dataset.partitioning(schema, flavor="hive")} if names else {}
    table = require("pyarrow.parquet", "Reading a Parquet file").read_table(path, **keys)
    require("pandas", "Reading a table")
    return frame_sheet(table.to_pandas())
