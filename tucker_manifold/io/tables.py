"""Long tables in files: delimited text, Excel and Parquet."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..extras import require
from ..storage.labelled import Labelled
from .frames import TableOptions, choose_columns, fold_name, from_frame, table_to_tensor
from .numbers import MISSING, is_number, proven_mark, tidy
from .text import read_utf8

_DELIMITERS = (",", ";", "\t", "|")
_HEAD_ROWS = 300
_QUICK_FROM = 2**18  # Bytes.


def _filled(row: Sequence[Any]) -> int:
    return sum(bool(str(cell).strip()) for cell in row)


def _header_row(
    rows: Sequence[Sequence[Any]], options: TableOptions
) -> tuple[tuple[int, ...], int]:
    """Return how well the rows read as a table, and which of them is its header.

    The header is the first row with the columns that the user named, or else the
    first as full as the rows of data. Titles above it are shorter.
    """
    wanted = set(map(fold_name, options.names))
    counts = Counter(_filled(row) for row in rows if _filled(row) > 1)
    width, agreeing = max(counts.items(), key=lambda item: item[::-1], default=(2, 0))
    for i, row in enumerate(rows):
        if wanted and _filled(row) > 1 and wanted <= set(map(fold_name, row)):
            return (1, agreeing, width), i
    for i, row in enumerate(rows):
        unnamed_index = len(row) > 2 and not str(row[0]).strip()
        if _filled(row) + unnamed_index >= width and not str(row[0]).startswith("# "):
            return (0, agreeing, width), i
    return (-1, 0, 0), 0


def _check_header(header: Sequence[Any], quality: tuple[int, ...]) -> None:
    if quality[0] < 0:
        raise ValueError(
            "The file is empty, or has no columns split by comma, semicolon, tab or |."
        )
    numeric = [str(name) for name in header if is_number(str(name))]
    if numeric and not quality[0]:
        raise ValueError(
            f"The first row, with {numeric[0]!r}, is not a header of the columns asked for. "
            "The table must be long, with one row a cell, under a row of column names."
        )


def _split(text: str, delimiter: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [row for row, _ in zip(reader, range(_HEAD_ROWS), strict=False)]
    except csv.Error:
        return []


def read_delimited(path: Path, options: TableOptions, encoding: str | None) -> Labelled:
    """Read CSV or the like, finding its delimiter, header and decimal mark."""
    pandas, raw = require("pandas", "Reading a table"), read_utf8(path, encoding)
    head = raw[: 2**18].decode(errors="ignore")
    splits = {delimiter: _split(head, delimiter) for delimiter in _DELIMITERS}
    delimiter = max(splits, key=lambda d: _header_row(splits[d], options)[0])
    rows = splits[delimiter]
    quality, top = _header_row(rows, options)
    _check_header(rows[top] if rows else [], quality)
    width = max(len(row) for row in rows[top:])
    header, *body = (row + [""] * (width - len(row)) for row in rows[top:])
    reader = csv.reader(stream := io.StringIO(head), delimiter=delimiter, skipinitialspace=True)
    for _ in range(top + 1):
        next(reader)
    start, first_line = len(head[: stream.tell()].encode()), reader.line_num + 1
    value = choose_columns(pandas.DataFrame(body, columns=range(width)), header, options)[1]

    def parse() -> Any:
        types = {i: "object" if i == value else "category" for i in range(width)}
        source = io.BytesIO(raw)
        source.seek(start)
        with warnings.catch_warnings():
            warnings.simplefilter("error", pandas.errors.ParserWarning)
            return pandas.read_csv(
                source,
                sep=delimiter,
                names=range(width),
                dtype=types,
                index_col=False,
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )

    frame = None
    try:
        mark = options.decimal or _evident_mark(body, value, delimiter, raw)
        if mark and len(raw) > _QUICK_FROM:
            frame = _regular_table(raw, start, delimiter, width, value, mark)
        frame = parse() if frame is None else frame
    except pandas.errors.ParserError as error:
        raise ValueError(_parser_message(str(error), first_line)) from None

    def where(row: int) -> str:
        return f"Line {first_line + row}"

    named = max(i for i, name in enumerate(header) if name.strip())
    for i in range(named + 1, width):
        if (extra := (frame[i].astype(object).fillna("").str.strip() != "").to_numpy()).any():
            raise ValueError(f"{where(extra.argmax())} {_TOO_MANY}")
    return table_to_tensor(frame, header, options, where, delimiter)


_TOO_MANY = "has more fields than the header. Put quotes around text that holds the delimiter."


def _regular_table(
    raw: bytes, start: int, delimiter: str, width: int, value: int | None, mark: str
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
    types = {str(i): arrow.float64() if i == value else text for i in range(width)}
    try:
        table = formats.read_csv(
            arrow.BufferReader(memoryview(raw)[start:]),
            formats.ReadOptions(column_names=list(types)),
            formats.ParseOptions(
                delimiter=delimiter, newlines_in_values=quoted, ignore_empty_lines=False
            ),
            formats.ConvertOptions(
                column_types=types, null_values=list(MISSING), decimal_point=mark
            ),
        )
    except arrow.ArrowInvalid:
        return None
    return table.to_pandas().set_axis(range(width), axis=1)


def _evident_mark(
    body: Sequence[Sequence[str]], value: int | None, delimiter: str, raw: bytes
) -> str | None:
    """Return the decimal mark if the first rows settle it, or nothing later can unsettle it."""
    if value is not None and (mark := proven_mark([tidy(row[value]) for row in body])):
        return mark
    return "." if value is None or delimiter == "," or not re.search(rb"\.\d{3}\b", raw) else None


def _parser_message(text: str, first_line: int) -> str:
    if found := re.search(r"in line (\d+), saw", text):
        return f"Line {first_line + int(found[1]) - 1} {_TOO_MANY}"
    if found := re.search(r"string starting at row (\d+)", text):
        return f"Line {first_line + int(found[1])} opens a quote that is never closed. Close it."
    return f"The table cannot be parsed: {text.strip()}"


def read_excel(path: Path, options: TableOptions, sheet: str | None) -> Labelled:
    """Read the one sheet that holds the table, or the sheet named."""
    pandas = require("pandas", "Reading a table")
    require("xlrd" if path.suffix.lower() == ".xls" else "openpyxl", "Reading an Excel file")
    sheets = pandas.read_excel(path, sheet_name=None, header=None, dtype=object, na_filter=False)
    found = {
        name: _header_row(frame.head(_HEAD_ROWS).to_numpy().tolist(), options)
        for name, frame in sheets.items()
    }
    best = max(quality[0] for quality, _ in found.values())
    fitting = [name for name, (quality, _) in found.items() if quality[0] == best]
    if sheet not in sheets and (sheet is not None or (len(fitting) > 1 and best >= 0)):
        raise ValueError(f"Choose one of the sheets {list(sheets)} with variable= (--variable).")
    name = sheet or fitting[0]
    # With no NA filter, only a spreadsheet error such as #DIV/0! comes as NaN.
    frame, (quality, top) = sheets[name].fillna("#ERROR"), found[name]
    header = list(frame.iloc[top]) if len(frame) else []
    _check_header(header, quality)
    return table_to_tensor(
        frame.iloc[top + 1 :], header, options, lambda row: f"Row {top + row + 2}"
    )


def read_parquet(path: Path, options: TableOptions) -> Labelled:
    """Read a Parquet file or folder."""
    require("pyarrow", "Reading a Parquet file")
    return from_frame(require("pandas", "Reading a table").read_parquet(path), **vars(options))
