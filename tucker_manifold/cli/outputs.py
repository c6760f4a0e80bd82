"""Write a fit's files, all or none."""

from __future__ import annotations

import csv
import os
import re
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..geometry.multilinear import Array
from ..results.decomposition import Decomposition
from ..results.views import factor_columns, outlier_columns
from ..storage.labelled import as_text
from .report import render

_OURS = re.compile(r"model\.npz|outliers\.csv|report\.html|factors_\d+_[\w-]*\.csv")


def earlier_results(folder: Path) -> list[Path]:
    """Return the files in a folder that a fit would replace."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Give a folder as --out.")
    return sorted(path for path in folder.glob("*") if _OURS.fullmatch(path.name))


def _inert(text: str) -> str:
    """Keep a spreadsheet from running text as a formula, by its own apostrophe mark."""
    risky = text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] in ("\t", "\r")
    return "'" + text if risky and not re.fullmatch(r"-\d+([.,]\d+)?", text) else text


def _write_csv(path: Path, columns: Mapping[str, Array]) -> None:
    cells = [
        c.tolist() if c.dtype.kind in "iuf" else map(_inert, as_text(c)) for c in columns.values()
    ]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, columns))
        writer.writerows(zip(*cells, strict=True))


def write_results(
    folder: Path, fit: Decomposition, data: Any, title: str, notes: Sequence[str]
) -> list[Path]:
    """Make every file in a draft folder, and only then replace the earlier results."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=folder) as name:
        draft = Path(name)
        fit.save(draft / "model.npz")
        _write_csv(draft / "outliers.csv", outlier_columns(fit))
        for k, (mode, labels) in enumerate(fit.names.items()):
            columns = factor_columns(fit, k)
            key = f"{mode}_label" if mode in columns else mode
            safe = re.sub(r"[^\w-]+", "_", mode)[:40]
            _write_csv(draft / f"factors_{k}_{safe}.csv", {key: labels, **columns})
        (draft / "report.html").write_text(render(fit, data, title, notes), encoding="utf-8")
        names = sorted(path.name for path in draft.iterdir())
        if blocked := [name for name in names if (folder / name).is_dir()]:
            raise ValueError(f"{folder / blocked[0]} is a folder. Move it, or give another --out.")
        for name in names:
            os.replace(draft / name, folder / name)
    for path in earlier_results(folder):
        if path.name not in names:
            path.unlink()
    return [folder / name for name in names]
