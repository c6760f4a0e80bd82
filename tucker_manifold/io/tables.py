"""Tables in files: delimited text, Excel and Parquet."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..extras import require
from .frames import frame_sheet
from .header import HEAD_ROWS, Header, check_header, find_header
from .numbers import MISSING, proven_mark, tidy
from .options import TableOptions
from .roles import certain_values
from .sheet import Sheet, as_sheet
from .text import clean, read_utf8

_DELIMITERS = (",", ";", "\t", "|")
_GAPS = (r"[ \t]+", r"[ \t]{2,}|\t")  # The second lets a label hold single spaces.
_HEAD_BYTES, _LEAST_LINES = 2**18, 10
_QUICK_FROM = 2**18  # Bytes.


def _split(text: str, delimiter: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [row for row, _ in zip(reader, range(HEAD_ROWS), strict=False)]
    except csv.Error:
        return []


def _head(raw: bytes) -> str:
    """Return the start of the text: whole lines, and several however long they are."""
    end = 0
    for _ in range(_LEAST_LINES):
        end = raw.find(b"\n", end) + 1 or len(raw)
    return raw[: raw.find(b"\n", max(end, _HEAD_BYTES)) + 1 or len(raw)].decode()


def _tabbed(text: str, gap: str) -> str:
    """Put a tab for each ``gap`` between columns, outside quotes."""
    pieces = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).split('"')
    pieces[::2] = [re.sub(gap, "\t", piece) for piece in pieces[::2]]
    return '"'.join(pieces)


def _layout(head: str, options: TableOptions) -> tuple[str, str | None, Header]:
    """Return the delimiter, the gap that stands for it if columns are spaced, and the header."""
    splits = {mark: _split(head, mark) for mark in _DELIMITERS}
    marked = {mark: find_header(rows, options) for mark, rows in splits.items()}
    delimiter = max(marked, key=lambda mark: marked[mark][:3])
    best = marked[delimiter]
    split = [len(row) > 1 for row in splits[delimiter] if row]
    if best.certainty < 1 and (2 * sum(split) <= len(split)):
        spaced = {
            gap: find_header(_split(_tabbed(head, gap), "\t"), options, True) for gap in _GAPS
        }
        gap = max(spaced, key=lambda gap: spaced[gap][:3])
        if spaced[gap].agreeing > best.agreeing and spaced[gap][:2] > best[:2]:
            return "\t", gap, spaced[gap]
    return delimiter, None, best


def read_delimited(path: Path, options: TableOptions, encoding: str | None) -> Sheet:
    """Read CSV or the like, finding its delimiter, header and decimal mark."""
    pandas, raw = require("pandas", "Reading a table"), read_utf8(path, encoding)
    delimiter, gap, found = _layout(head := _head(raw), options)
    if gap:
        head = _head(raw := _tabbed(raw.decode(), gap).encode())
    rows, top = _split(head, delimiter), found.row
    check_header(rows[top] if rows else [], found, options)
    width = max(len(row) for row in rows[top:])
    header, *body = (row + [""] * (width - len(row)) for row in rows[top:])
    reader = csv.reader(stream := io.StringIO(head), delimiter=delimiter, skipinitialspace=True)
    for _ in range(top + 1):
        next(reader)
    start, first_line = len(head[: stream.tell()].encode()), reader.line_num + 1
    values = certain_values([clean(name) for name in header], options)

    def parse() -> Any:  # As text: pandas would take 007 for 7, even in a categorical column.
        source = io.BytesIO(raw)
        source.seek(start)
        with warnings.catch_warnings():
            warnings.simplefilter("error", pandas.errors.ParserWarning)
            return pandas.read_csv(
                source,
                sep=delimiter,
                names=range(width),
                dtype=object,
                index_col=False,
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )

    frame = None
    try:
        if len(raw) > _QUICK_FROM:
            mark = options.decimal or _evident_mark(body, values, delimiter, raw)
            if mark and values:
                frame = _regular_table(raw, start, delimiter, width, set(values), mark)
            if frame is None:
                frame = _regular_table(raw, start, delimiter, width, set(), ".")
        frame = parse() if frame is None else frame
    except pandas.errors.ParserError as error:
        raise ValueError(_parser_message(str(error), first_line)) from None

    def where(row: int) -> str:
        return f"Line {first_line + row}"

    named = max(i for i, name in enumerate(header) if name.strip())
    for i in range(named + 1, width):
        if (extra := (frame[i].astype(object).fillna("").str.strip() != "").to_numpy()).any():
            raise ValueError(f"{where(extra.argmax())} {_TOO_MANY}")
    sheet = as_sheet(frame, header, where, delimiter)
    last = sheet.columns[named - len(header)]
    if gap and (short := last.codes < 0).any():
        raise ValueError(
            f"{sheet.where(int(short.argmax()))} has fewer fields than the header, and spaces do "
            "not show which is missing. Write NA in its place."
        )
    return sheet


_TOO_MANY = "has more fields than the header. Put quotes around text that holds the delimiter."


def _regular_table(
    raw: bytes, start: int, delimiter: str, width: int, values: set[int], mark: str
) -> Any:
    """Parse quickly with Arrow. Return None for ragged rows or grouped numbers."""
    arrow, formats = (
        require("pyarrow", "Reading a table"),
        require("pyarrow.csv", "Reading a table"),
    )
    quoted = b'"' in raw
    if quoted and (f'{delimiter} "'.encode() in raw or b'\n "' in raw or raw.count(b'"') % 2):
        return None
    text = arrow.dictionary(arrow.int32(), arrow.string())
    types = {str(i): arrow.float64() if i in values else text for i in range(width)}
    try:
        table = formats.read_csv(
            arrow.BufferReader(memoryview(raw)[start:]),
            formats.ReadOptions(column_names=list(types)),
            formats.ParseOptions(
                delimiter=delimiter, newlines_in_values=quoted, ignore_empty_lines=False
            ),
            formats.ConvertOptions(
                column_types=types, null_values=list(MISSING), decimal_point=mark, check_utf8=False
            ),
        )
    except arrow.ArrowInvalid:
        return None
    return table.to_pandas().set_axis(range(width), axis=1)


def _evident_mark(
    body: Sequence[Sequence[str]], values: Sequence[int], delimiter: str, raw: bytes
) -> str | None:
    """Return the decimal mark if the first rows settle it, or nothing later can unsettle it."""
    if mark := proven_mark([tidy(row[i]) for row in body for i in values]):
        return mark
    return "." if not values or delimiter == "," or not re.search(rb"\.\d{3}\b", raw) else None


def _parser_message(text: str, first_line: int) -> str:
    if found := re.search(r"in line (\d+), saw", text):
        return f"Line {first_line + int(found[1]) - 1} {_TOO_MANY}"
    if found := re.search(r"string starting at row (\d+)", text):
        return f"Line {first_line + int(found[1])} opens a quote that is never closed. Close it."
    return f"The table cannot be parsed: {text.strip()}"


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
