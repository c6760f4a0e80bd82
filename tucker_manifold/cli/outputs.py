"""Write a command's files, all or none."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..data.labelled import as_text
from ..data.readers.numbers import MISSING, is_number
from ..manifold.multilinear import Array
from ..results.decomposition import Decomposition
from ..results.views import factor_columns
from .events_report import render_events
from .folder import EVENT_FILES, FIT_FILES, drafted, earlier_results, factor_file
from .outliers import Units, own_outliers
from .report import render
from .search import Search
from .sentences import event_rows


def _inert(text: str) -> str:
    """Keep a spreadsheet from running text as a formula, by its own apostrophe mark."""
    risky = text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] in ("\t", "\r")
    return "'" + text if risky and not re.fullmatch(r"-\d+([.,]\d+)?", text) else text


def write_csv(path: Path, columns: Mapping[str, Array]) -> None:
    """Write columns of numbers or labels."""
    cells = [
        c.tolist() if c.dtype.kind in "iuf" else map(_inert, as_text(c)) for c in columns.values()
    ]
    _write_rows(path, columns, zip(*cells, strict=True))


def _write_rows(path: Path, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, header))
        writer.writerows(rows)


def write_table(path: Path, header: list[str], rows: list[list[str]], delimiter: str) -> None:
    """Write a user's own table back. Numbers and marks for missing ones stay as they are."""
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(
            [text if is_number(text) or text in MISSING else _inert(text) for text in row]
            for row in (header, *rows)
        )


def write_results(
    folder: Path, fit: Decomposition, data: Any, title: str, warned: Sequence[str], units: Units
) -> list[Path]:
    """Write the files of a fit, and return them."""
    with drafted(folder, FIT_FILES) as draft:
        fit.save(draft / "model.npz")
        write_csv(draft / "outliers.csv", own_outliers(fit, units))
        for k, (mode, labels) in enumerate(fit.names.items()):
            columns = factor_columns(fit, k)
            key = f"{mode}_label" if mode in columns else mode
            write_csv(draft / factor_file(k, mode), {key: labels, **columns})
        page = render(fit, data, title, warned, units)
        (draft / "report.html").write_text(page, encoding="utf-8")
    return earlier_results(folder, FIT_FILES)


def _event_cell(value: Any) -> Any:
    if isinstance(value, list):  # Each label, since a spreadsheet may split the cell at semicolons.
        return "; ".join(map(_inert, value))
    return _inert(value) if isinstance(value, str) else value


def write_events(folder: Path, search: Search, title: str, warned: Sequence[str]) -> list[Path]:
    """Write the files of a search for events, and return them."""
    header, rows = event_rows(search)
    with drafted(folder, EVENT_FILES) as draft:
        _write_rows(draft / "events.csv", header, (map(_event_cell, r.values()) for r in rows))
        (draft / "report.html").write_text(render_events(search, title, warned), encoding="utf-8")
    return earlier_results(folder, EVENT_FILES)
