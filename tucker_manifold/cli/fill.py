"""``tucker-manifold fill``: a table in its own layout, with its gaps filled and marked."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..data.labelled import Labelled
from ..data.readers.numbers import MISSING, is_number
from ..data.readers.origins import Origin
from ..data.time.axis import TimeAxis
from ..doubts import FitWarning
from ..manifold.multilinear import Array
from ..model.decompose import decompose
from ..model.priors.structure import Ordered
from ..results.sections import Section
from .folder import FILL_FILES, drafted, earlier_results, inert, reserved, write_csv, write_rows
from .reading import read_in_time, read_origin, source_name
from .report import (
    CHARTED_SERIES,
    assumptions,
    conclude,
    gathered_warnings,
    series_chart,
    write_page,
)

_NO_TIME = "No time was found, so neighbouring values were not used: name it with --time. "
_OWN = ("filled", "low", "high")
_TYPED = (".xlsx", ".xlsm", ".xls", ".parquet", ".pq")  # Files with no delimiter of their own.
_SHOWN = 300  # Times in a chart.


def _wanted(data: Labelled, axis: TimeAxis | None, origin: Origin) -> Array:
    """Tell which cells to fill: those missing within the record, at times that are not closed."""
    wanted = origin.fillable(data.data)
    if axis is None:
        return wanted
    held = ~np.isnan(axis.by_series(data.data)).all(axis=1)
    by_time = axis.by_time(wanted).copy()
    by_time[axis.closed(np.asarray(held))] = False
    return axis.as_tensor(by_time)


def _predicted(
    data: Labelled, time: Sequence[str], wanted: Array, arguments: argparse.Namespace
) -> tuple[Array, list[str]]:
    """Return the mean, the low and the high of the wanted cells, with NaN elsewhere; and notes."""
    found = np.full((3, *data.shape), np.nan)
    if not wanted.any():
        return found, []
    with gathered_warnings() as doubts:
        fit = decompose(data, family=arguments.family, structure=dict.fromkeys(time[:1], Ordered()))
    notes = [f"The family is {type(fit.family).__name__}. Name another with --family."]
    from_neighbours = fit.time is not None and fit.validation and not fit.validation.beats_baseline
    if from_neighbours:
        notes.append("The low-rank part adds little, so gaps are filled mostly from neighbours.")
    for doubt in doubts:
        is_noted = from_neighbours and "no better than the baseline" in doubt
        if not is_noted and "with structure=" not in doubt:  # A closed day has no cells to fill.
            warnings.warn(doubt, FitWarning, stacklevel=2)
    found[0, wanted] = np.asarray(fit.impute(data))[wanted]
    found[1:, wanted] = fit.interval(np.nonzero(wanted), arguments.level)
    return found.clip(0.0 if np.nanmin(data.data) >= 0 else -np.inf), notes


def _charts(data: Labelled, axis: TimeAxis, predicted: Array) -> Iterator[Section]:
    """Chart the series with the most filled cells, of those that have some values of their own."""
    curves = np.array([axis.by_series(own) for own in (data.data, *predicted)])
    observed, filled = ~np.isnan(curves[:2])
    times = np.arange(len(axis)) if axis.moments is None else axis.moments
    counts = filled.sum(axis=0) * observed.any(axis=0)
    for j in np.argsort(-counts, kind="stable")[: min(CHARTED_SERIES, np.count_nonzero(counts))]:
        start = max(0, min(int(filled[:, j].argmax()) - _SHOWN // 4, len(axis) - _SHOWN))
        shown = start + np.flatnonzero(~axis.irregular[start : start + _SHOWN])
        yield series_chart(data, axis.modes, j, times[shown], curves[:, shown, j], "filled")


def _gaps(
    data: Labelled, axis: TimeAxis | None, wanted: Array, predicted: Array
) -> dict[str, Array]:
    """Return a row for each filled cell. Several modes of time become one column."""
    cells = np.nonzero(wanted)
    pairs = zip(data.labels.items(), cells, strict=True)
    gaps = {f"{name}_label" if name in _OWN else name: own[at] for (name, own), at in pairs}
    if axis and axis.moments is not None and len(axis.modes) > 1:
        times = np.ravel_multi_index([cells[k] for k in axis.numbers], axis.sides)
        others = {name: column for name, column in gaps.items() if name not in axis.modes}
        gaps = {"time": axis.moments[times]} | others
    return gaps | dict(zip(_OWN, predicted[:, wanted], strict=True))


def _write_filled(path: Path, rows: list[list[str]], delimiter: str) -> None:
    """Write a user's own table back. Numbers and marks for missing ones stay as they are."""
    safe = ([t if is_number(t) or t in MISSING else inert(t) for t in row] for row in rows)
    write_rows(path, safe, delimiter)


def run_fill(arguments: argparse.Namespace) -> int:
    """Read, fill and write. Return the exit status."""
    if not 0 < arguments.level < 1:
        raise ValueError(f"--level must lie between 0 and 1, such as 0.9, not {arguments.level}.")
    with reserved(arguments.out, FILL_FILES, arguments.files, force=arguments.force):
        with gathered_warnings() as warned:
            read, time = read_in_time(arguments)
            origin = read_origin(arguments)
            data = Labelled(np.asarray(read, dtype=float), read.labels, measure=read.measure)
            axis = TimeAxis.of(data.labels, time, ~np.isnan(data.data))
            wanted = _wanted(data, axis, origin)
            predicted, of_the_fit = _predicted(data, time, wanted, arguments)
        notes = [*read.notes, *of_the_fit]
        count, size = int(wanted.sum()), int(np.sum(wanted | ~np.isnan(data.data)))
        headline = f"{count:,} of {size:,} cells were filled." if count else "No value is missing."
        headline = headline if time else _NO_TIME + headline
        contents = (
            "filled.csv is the table, with a last column that marks what was filled. "
            f"gaps.csv has each filled cell with its {arguments.level:.0%} interval."
        )
        page = [
            Section(paragraphs=[headline, contents]),
            Section(paragraphs=warned, style="warning"),
            *(_charts(data, axis, predicted) if axis else ()),
            assumptions(notes),
        ]
        header, rows = origin.filled(predicted[0], wanted)
        delimiter = "," if arguments.files[0].suffix.lower() in _TYPED else origin.delimiter
        with drafted(arguments.out, FILL_FILES) as draft:
            _write_filled(draft / "filled.csv", [header, *rows], delimiter)
            write_csv(draft / "gaps.csv", _gaps(data, axis, wanted, predicted))
            write_page(draft, f"Gaps in {source_name(arguments)}", page)
    summary = {"filled": count, "cells": size, "notes": notes}
    sections = [Section(paragraphs=[headline]), assumptions(notes)]
    conclude(arguments, summary, sections, warned, earlier_results(arguments.out, FILL_FILES))
    return 0
