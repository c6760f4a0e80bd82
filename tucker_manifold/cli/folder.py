"""The folder of results, and its tables. It is reserved first, and its files come all or none."""

from __future__ import annotations

import contextlib
import csv
import itertools
import json
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..data.labelled import as_text
from ..manifold.multilinear import Array

if sys.platform != "win32":
    import fcntl

FIT_FILES = ("model.npz", "outliers.csv", "report.html")
EVENT_FILES = ("events.csv", "report.html")
FORECAST_FILES = ("forecast.csv", "report.html")
FILL_FILES = ("filled.csv", "gaps.csv", "report.html")
_DRAFT = ".draft-"
_OUR_DRAFT = re.compile(r"\.draft-[a-z0-9_]{8}")
_FACTORS = re.compile(r"factors_\d+_[\w-]*\.csv")


def factor_file(mode: int, name: str) -> str:
    """Return the name of the file that holds a mode's factor."""
    safe = re.sub(r"[^\w-]+", "_", name)[:40]
    return f"factors_{mode}_{safe}.csv"


def _factor_files(model: Path) -> list[str]:
    """Return those that were written beside a saved fit, which names its modes."""
    with contextlib.suppress(Exception), np.load(model, allow_pickle=False) as archive:
        modes = json.loads(archive["header"].item())["modes"]
        names = modes or [f"mode_{k}" for k in range(archive["core"].ndim)]
        return [factor_file(k, name) for k, name in enumerate(names)]
    return []


def earlier_results(folder: Path, ours: Sequence[str]) -> list[Path]:
    """Return the files in a folder that an earlier run of a command wrote."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Give a folder as --out.")
    names = [*ours, *(_factor_files(folder / "model.npz") if "model.npz" in ours else [])]
    return sorted(folder / name for name in names if os.path.lexists(folder / name))


def _check(folder: Path, ours: Sequence[str], inputs: Sequence[Path], force: bool) -> None:
    earlier = earlier_results(folder, ours)
    for file in inputs:
        # Some disks ignore case, so a name that differs only in that is the same name.
        name, place = file.resolve().name.casefold(), file.resolve().parent
        taken = name in ours or ("model.npz" in ours and _FACTORS.fullmatch(name))
        beside = place.is_dir() and folder.is_dir() and place.samefile(folder)
        if (taken and beside) or file.resolve() in [path.resolve() for path in earlier]:
            raise ValueError(f"The results would replace {file} itself. Give another --out.")
    if earlier and not force:
        raise ValueError(
            f"{folder} holds earlier results. Give another --out, or --force to overwrite them."
        )


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Hold a folder against other commands. The system lets go of it if this one is killed."""
    if sys.platform == "win32":
        yield
        return
    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(
                f"Another command is writing to {folder}. Give another --out."
            ) from None
        except OSError:  # Some network disks have no locks, so a draft there may be in use.
            pass
        else:
            for draft in folder.glob(f"{_DRAFT}*"):
                if _OUR_DRAFT.fullmatch(draft.name):
                    shutil.rmtree(draft, ignore_errors=True)
        yield
    finally:
        os.close(handle)


@contextlib.contextmanager
def _naming(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise OSError(
            f"The results cannot be written to {folder}: {cause}. Give another --out."
        ) from error


@contextlib.contextmanager
def reserved(
    folder: Path, ours: Sequence[str], inputs: Sequence[Path], *, force: bool
) -> Iterator[None]:
    """Refuse a folder that cannot take the results, and hold it until they are written."""
    _check(folder, ours, inputs, force)
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    with _naming(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        try:
            _check(folder, ours, inputs, force)  # Another command may have ended since.
            with _naming(folder):
                os.rmdir(tempfile.mkdtemp(prefix=_DRAFT, dir=folder))
            yield
        finally:
            for path in made:  # A run that has failed leaves no empty folder.
                with contextlib.suppress(OSError):
                    path.rmdir()


@contextlib.contextmanager
def drafted(folder: Path, ours: Sequence[str]) -> Iterator[Path]:
    """Give a draft folder, whose files replace the earlier results once all are whole."""
    earlier = earlier_results(folder, ours)
    with _naming(folder), tempfile.TemporaryDirectory(prefix=_DRAFT, dir=folder) as name:
        draft = Path(name)
        yield draft
        targets = sorted(folder / path.name for path in draft.iterdir())
        for path in targets:
            if path.is_dir() or (path.exists() and path not in earlier):
                kind = "a folder" if path.is_dir() else "no result of an earlier run"
                raise ValueError(f"{path} is {kind}. Move it, or give another --out.")
        for path in targets:
            os.replace(draft / path.name, path)
    for path in earlier:
        if path not in targets:
            path.unlink()


def inert(text: str) -> str:
    """Keep a spreadsheet from running text as a formula, by its own apostrophe mark."""
    risky = text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] in ("\t", "\r")
    return "'" + text if risky and not re.fullmatch(r"-\d+([.,]\d+)?", text) else text


def write_rows(path: Path, rows: Iterable[Iterable[Any]], delimiter: str = ",") -> None:
    """Write rows whose text is :func:`inert` already."""
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)


def write_csv(path: Path, columns: Mapping[str, Array]) -> None:
    """Write columns of numbers or labels."""
    cells = [
        c.tolist() if c.dtype.kind in "iuf" else map(inert, as_text(c)) for c in columns.values()
    ]
    write_rows(path, itertools.chain([map(inert, columns)], zip(*cells, strict=True)))
