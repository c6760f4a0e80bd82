"""``tucker-manifold fill``: a table in its own layout, with its gaps filled and marked."""

from __future__ import annotations

import argparse
import html
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from ..data.labelled import Labelled
from ..data.time.axis import TimeAxis
from ..doubts import FitWarning
from ..manifold.multilinear import Array
from ..model.decompose import decompose
from ..model.priors.structure import Ordered
from .folder import FILL_FILES, drafted, earlier_results, reserved
from .outputs import write_csv, write_table
from .page import assumptions, page, warning_boxes
from .reading import read_origin, source_name
from .series_report import CHARTED, Chart, charts, series_title
from .terminal import conclude, gathered_warnings
from .times import read_in_time

_NO_TIME = "No time was found, so neighbouring values were not used: name it with --time. "
_OWN = ("filled", "low", "high")
_SHOWN = 300  # Times in a chart.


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
    for doubt in doubts:
        if fit.time is not None and "no better than the baseline" in doubt:
            notes.append(
                "The low-rank part adds little, so gaps are filled mostly from neighbours."
            )
        elif "with structure=" not in doubt:  # A closed day has no cells to fill.
            warnings.warn(doubt, FitWarning, stacklevel=2)
    found[0, wanted] = np.asarray(fit.impute(data))[wanted]
    found[1:, wanted] = fit.interval(np.nonzero(wanted), arguments.level)
    return found.clip(0.0 if np.nanmin(data.data) >= 0 else -np.inf), notes


def _charts(data: Labelled, time: Sequence[str], predicted: Array) -> Iterator[Chart]:
    """Yield the series with the most filled cells, of those that have some values of their own."""
    if (axis := TimeAxis.of(data.labels, time, ~np.isnan(data.data))) is None:
        return
    values, *parts = (axis.by_time(own).reshape(len(axis), -1) for own in (data.data, *predicted))
    times = np.arange(len(axis)) if axis.moments is None else axis.moments
    counts = np.sum(~np.isnan(parts[0]), axis=0) * ~np.isnan(values).all(axis=0)
    for j in np.argsort(-counts, kind="stable")[: min(CHARTED, np.count_nonzero(counts))]:
        start = max(
            0, min(int(np.isnan(parts[0][:, j]).argmin()) - _SHOWN // 4, len(axis) - _SHOWN)
        )
        shown = start + np.flatnonzero(~axis.irregular[start : start + _SHOWN])
        title = series_title(data.labels, time, j)
        yield Chart(
            title,
            data.measure or "value",
            times[shown],
            values[shown, j],
            [own[shown, j] for own in parts],
        )


def run_fill(arguments: argparse.Namespace) -> int:
    """Read, fill and write. Return the exit status."""
    if not 0 < arguments.level < 1:
        raise ValueError(f"--level must lie between 0 and 1, such as 0.9, not {arguments.level}.")
    with reserved(arguments.out, FILL_FILES, arguments.files, force=arguments.force):
        with gathered_warnings() as warned:
            read, time = read_in_time(arguments)
            origin = read_origin(arguments)
            data = Labelled(np.asarray(read, dtype=float), read.labels, measure=read.measure)
            wanted = origin.fillable(data.data)
            if axis := TimeAxis.of(data.labels, time, ~np.isnan(data.data)):
                held = ~np.isnan(axis.by_time(data.data)).reshape(len(axis), -1).all(axis=1)
                by_time = axis.by_time(wanted).copy()
                by_time[axis.closed(np.asarray(held))] = False
                wanted = axis.as_tensor(by_time)
            predicted, of_the_fit = _predicted(data, time, wanted, arguments)
        notes = [*read.notes, *of_the_fit]
        count, size = int(wanted.sum()), int(np.sum(wanted | ~np.isnan(data.data)))
        headline = f"{count:,} of {size:,} cells were filled." if count else "No value is missing."
        headline = _NO_TIME * (not time) + headline
        cells = zip(data.labels.items(), np.nonzero(wanted), strict=True)
        gaps = {f"{name}_label" if name in _OWN else name: own[at] for (name, own), at in cells}
        if axis and axis.moments is not None and len(time) > 1:
            times = np.ravel_multi_index([np.nonzero(wanted)[k] for k in axis.numbers], axis.sides)
            gaps = {"time": axis.moments[times]} | {k: v for k, v in gaps.items() if k not in time}
        files = (
            "<p>filled.csv is the table, with a last column that marks what was filled. "
            f"gaps.csv has each filled cell with its {arguments.level:.0%} interval.</p>"
        )
        sections = [f"<p>{html.escape(headline)}</p>", files, *warning_boxes(warned)]
        sections += [
            *charts(list(_charts(data, time, predicted)), "filled"),
            assumptions(notes),
        ]
        with drafted(arguments.out, FILL_FILES) as draft:
            text = arguments.files[0].suffix.lower() not in (
                ".xlsx",
                ".xlsm",
                ".xls",
                ".parquet",
                ".pq",
            )
            write_table(
                draft / "filled.csv",
                *origin.filled(predicted[0], wanted),
                origin.delimiter if text else ",",
            )
            write_csv(draft / "gaps.csv", gaps | dict(zip(_OWN, predicted[:, wanted], strict=True)))
            report = page(f"Gaps in {source_name(arguments)}", sections)
            (draft / "report.html").write_text(report, encoding="utf-8")
    written = earlier_results(arguments.out, FILL_FILES)
    conclude(arguments, {"filled": count, "cells": size}, [headline], notes, warned, written)
    return 0
