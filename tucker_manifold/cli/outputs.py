"""Write a command's files, all or none."""

from __future__ import annotations

import argparse
import contextlib
import csv
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..geometry.multilinear import Array
from ..results.decomposition import Decomposition
from ..results.views import factor_columns
from ..storage.labelled import as_text
from .events_report import render_events
from .outliers import Units, own_outliers
from .report import render
from .search import Search
from .sentences import event_rows

FIT_FILES = re.compile(r"model\.npz|outliers\.csv|report\.html|factors_\d+_[\w-]*\.csv")
EVENT_FILES = re.compile(r"events\.csv|report\.html")


def earlier_results(folder: Path, ours: re.Pattern[str]) -> list[Path]:
    """Return the files in a folder that a command would replace."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Give a folder as --out.")
    return sorted(path for path in folder.glob("*") if ours.fullmatch(path.name))


def check_folder(arguments: argparse.Namespace, ours: re.Pattern[str]) -> None:
    """Refuse, before any work, to replace the input, or earlier results without ``--force``."""
    folder = arguments.out
    earlier = earlier_results(folder, ours)
    for file in arguments.files:
        if file.resolve() in [path.resolve() for path in earlier]:
            raise ValueError(f"The results would replace {file} itself. Give another --out.")
    if earlier and not arguments.force:
        raise ValueError(
            f"{folder} holds earlier results. Give another --out, or --force to overwrite them."
        )


def _inert(text: str) -> str:
    """Keep a spreadsheet from running text as a formula, by its own apostrophe mark."""
    risky = text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] in ("\t", "\r")
    return "'" + text if risky and not re.fullmatch(r"-\d+([.,]\d+)?", text) else text


def _write_csv(path: Path, columns: Mapping[str, Array]) -> None:
    cells = [
        c.tolist() if c.dtype.kind in "iuf" else map(_inert, as_text(c)) for c in columns.values()
    ]
    _write_rows(path, columns, zip(*cells, strict=True))


def _write_rows(path: Path, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, header))
        writer.writerows(rows)


@contextlib.contextmanager
def _drafted(folder: Path, ours: re.Pattern[str]) -> Iterator[Path]:
    """Give a draft folder, whose files replace the earlier results once all are whole."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=folder) as name:
        yield (draft := Path(name))
        names = sorted(path.name for path in draft.iterdir())
        if blocked := [name for name in names if (folder / name).is_dir()]:
            raise ValueError(f"{folder / blocked[0]} is a folder. Move it, or give another --out.")
        for name in names:
            os.replace(draft / name, folder / name)
    for path in earlier_results(folder, ours):
        if path.name not in names:
            path.unlink()


def write_results(
    folder: Path, fit: Decomposition, data: Any, title: str, warned: Sequence[str], units: Units
) -> list[Path]:
    """Write the files of a fit, and return them."""
    with _drafted(folder, FIT_FILES) as draft:
        fit.save(draft / "model.npz")
        _write_csv(draft / "outliers.csv", own_outliers(fit, units))
        for k, (mode, labels) in enumerate(fit.names.items()):
            columns = factor_columns(fit, k)
            key = f"{mode}_label" if mode in columns else mode
            safe = re.sub(r"[^\w-]+", "_", mode)[:40]
            _write_csv(draft / f"factors_{k}_{safe}.csv", {key: labels, **columns})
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
    with _drafted(folder, EVENT_FILES) as draft:
        _write_rows(draft / "events.csv", header, (map(_event_cell, r.values()) for r in rows))
        (draft / "report.html").write_text(render_events(search, title, warned), encoding="utf-8")
    return earlier_results(folder, EVENT_FILES)
