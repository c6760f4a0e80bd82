"""Tables in text files, split by a delimiter or by spaces."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

from ...extras import require
from ..names import clean
from .header import HEAD_ROWS, Header, check_header, find_header
from .numbers import MISSING, is_number, proven_mark, tidy
from .options import TableOptions, matches, split_part
from .roles import certain_values
from .sheet import PROSE, Sheet, as_sheet

_DELIMITERS = (",", ";", "\t", "|")
_GAPS = (r"[ \t]+", r"[ \t]{2,}|\t")  # The second lets a label hold single spaces.
_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T][\d:.]+")
_HEAD_BYTES, _LEAST_LINES = 2**18, 10
_QUICK_FROM = 2**18  # Bytes.
_TOO_MANY = "has more fields than the header. Put quotes around text that holds the delimiter."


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


def read_delimited(raw: bytes, options: TableOptions) -> Sheet:
    """Read CSV or the like from UTF-8, finding its delimiter, header and decimal mark."""
    pandas, head = require("pandas", "Reading a table"), _head(raw)
    delimiter, gap, found = _layout(head, options)
    if gap:
        raw = _tabbed(raw.decode(), gap).encode()
        head = _head(raw)
    rows, top = _split(head, delimiter), found.row
    check_header(rows[top] if rows else [], found, options)
    width = max(len(row) for row in rows[top:])
    header, *body = (row + [""] * (width - len(row)) for row in rows[top:])
    stream = io.StringIO(head)
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    for _ in range(top + 1):
        next(reader)
    start, first_line = len(head[: stream.tell()].encode()), reader.line_num + 1
    values = certain_values([clean(name) for name in header], options)
    named = max(i for i, name in enumerate(header) if name.strip())
    raw = _with_footer_as_cells(raw, start, delimiter, named + 1)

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
            typed = dict.fromkeys(values if mark else (), "float64")
            typed |= dict.fromkeys(_timestamps(header, body, options), "timestamp[us]")
            if typed:
                frame = _regular_table(raw, start, delimiter, width, typed, mark or ".")
            if frame is None:
                frame = _regular_table(raw, start, delimiter, width, {}, ".")
        frame = parse() if frame is None else frame
    except pandas.errors.ParserError as error:
        raise ValueError(_parser_message(str(error), first_line)) from None

    def where(row: int) -> str:
        return f"Line {first_line + row}"

    for i in range(named + 1, width):
        extra = (frame[i].astype(object).fillna("").str.strip() != "").to_numpy()
        if extra.any():
            raise ValueError(f"{where(extra.argmax())} {_TOO_MANY}")
    sheet = as_sheet(frame, header, where, delimiter)
    last = sheet.columns[named - len(header)]
    if gap and last.has_blanks:
        raise ValueError(
            f"{sheet.where(int(last.codes.argmin()))} has fewer fields than the header, and "
            "spaces do not show which is missing. Write NA in its place."
        )
    return sheet


def _timestamps(
    header: Sequence[str], body: Sequence[Sequence[str]], options: TableOptions
) -> list[int]:
    """Return the columns to be cut into parts that start with plain ISO timestamps."""
    names = [] if options.dates == "text" else options.mode_names
    stems = [stem for stem, part in (split_part(header, name) for name in names) if part]
    columns = [i for stem in stems for i in matches(header, stem)]
    return [i for i in columns if all(_ISO.fullmatch(row[i]) for row in body)]


def _with_footer_as_cells(raw: bytes, start: int, delimiter: str, width: int) -> bytes:
    """Quote each closing sentence that would have more fields than the header."""
    end, lines = len(raw), list[str]()
    while end > start and len(lines) < HEAD_ROWS:
        begin = max(raw.rfind(b"\n", start, end - 1) + 1, start)
        line = raw[begin:end].decode()
        fields = line.strip().split(delimiter)
        if any(fields) and ('"' in line or not PROSE.fullmatch(fields[0])):
            break
        if len(fields) > width and is_number(fields[width - 1]):
            break  # A row of data, with a long label.
        lines.append(f'"{line.strip()}"\n' if any(fields[width:]) else line)
        end = begin
    footer = "".join(reversed(lines)).encode()
    return raw if footer == raw[end:] else raw[:end] + footer


def _regular_table(
    raw: bytes, start: int, delimiter: str, width: int, typed: dict[int, str], mark: str
) -> Any:
    """Parse quickly with Arrow. Return None for ragged rows, or a cell not as ``typed``."""
    arrow, formats = (
        require("pyarrow", "Reading a table"),
        require("pyarrow.csv", "Reading a table"),
    )
    quoted = b'"' in raw
    if quoted and (f'{delimiter} "'.encode() in raw or b'\n "' in raw or raw.count(b'"') % 2):
        return None
    text = arrow.dictionary(arrow.int32(), arrow.string())
    types = {str(i): arrow.type_for_alias(typed[i]) if i in typed else text for i in range(width)}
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
    mark = proven_mark([tidy(row[i]) for row in body for i in values if not row[i].isdigit()])
    if mark:
        return mark
    return "." if not values or delimiter == "," or not re.search(rb"\.\d{3}\b", raw) else None


def _parser_message(text: str, first_line: int) -> str:
    found = re.search(r"in line (\d+), saw", text)
    if found:
        return f"Line {first_line + int(found[1]) - 1} {_TOO_MANY}"
    found = re.search(r"string starting at row (\d+)", text)
    if found:
        return f"Line {first_line + int(found[1])} opens a quote that is never closed. Close it."
    return f"The table cannot be parsed: {text.strip()}"
