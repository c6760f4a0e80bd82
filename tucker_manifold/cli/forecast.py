"""``tucker-manifold forecast``: from a file to its future times."""

from __future__ import annotations

import argparse
import html
from collections.abc import Iterator, Sequence

import numpy as np

from ..data.labelled import Labelled, as_text
from ..data.time.axis import TimeAxis
from ..data.time.foreign import as_moments
from ..manifold.multilinear import Array
from ..series.forecast import forecast
from ..series.result import Forecast
from .folder import FORECAST_FILES, drafted, earlier_results, reserved
from .measures import apart
from .outputs import write_csv
from .page import assumptions, page, table, warning_boxes
from .reading import source_name
from .series_report import CHARTED, Chart, charts, series_title
from .terminal import conclude, gathered_warnings
from .times import read_in_time
from .wording import amount

_OWN = ("measure", "mean", "low", "high")
_PAST = 6  # A chart shows so many times the horizon of the past,
_LEAST_PAST = 60  # and at least so many times.


def _columns(results: Sequence[Forecast]) -> dict[str, Array]:
    """Return one row for each future time of each series that has data."""
    labels = results[0].mean.labels
    indices = np.indices(results[0].mean.shape).reshape(len(labels), -1)
    columns = {
        f"{name}_label" if name in _OWN else name: np.tile(own[index], len(results))
        for (name, own), index in zip(labels.items(), indices, strict=True)
    }
    columns["measure"] = np.repeat(
        [own.mean.measure or "value" for own in results], indices.shape[1]
    )
    columns |= {name: np.ravel([getattr(own, name).data for own in results]) for name in _OWN[1:]}
    return {name: column[~np.isnan(columns["mean"])] for name, column in columns.items()}


def _charts(part: Labelled, time: Sequence[str], ahead: Forecast, count: int) -> Iterator[Chart]:
    """Yield the largest series of one measure."""
    axis, future = (
        TimeAxis.of(part.labels, time, ~np.isnan(part.data * 1.0)),
        TimeAxis.of_mode(ahead.mean.labels, ahead.time),
    )
    assert axis is not None
    values = axis.by_time(np.asarray(part, dtype=float)).reshape(len(axis), -1)
    held = np.flatnonzero(~np.isnan(values).all(axis=1))
    shown = np.flatnonzero(~axis.irregular[: held[-1] + 1])[
        -max(_LEAST_PAST, _PAST * len(future)) :
    ]
    later = (
        as_moments(ahead.mean.labels.own(ahead.time)) if future.moments is None else future.moments
    )
    if axis.moments is None or later is None:
        times = np.append(shown, held[-1] + 1 + np.arange(len(future)))
    else:
        times = np.append(axis.moments[shown], later)
    parts = [
        future.by_time(own.data).reshape(len(future), -1)
        for own in (ahead.mean, ahead.low, ahead.high)
    ]
    sizes = np.abs(parts[0]).mean(axis=0)
    for j in np.argsort(-sizes)[: min(count, np.count_nonzero(~np.isnan(sizes)))]:
        predicted = [np.append(np.full(len(shown), np.nan), own[:, j]) for own in parts]
        observed = np.append(values[shown, j], np.full(len(future), np.nan))
        yield Chart(
            series_title(part.labels, time, j), part.measure or "value", times, observed, predicted
        )


def _backtests(results: Sequence[Forecast]) -> str:
    columns: dict[str, list[str]] = {}
    for ahead in results:
        own = ahead.trial.columns()
        rows = {
            "measure": [ahead.mean.measure or "value"] * len(own["method"]),
            "method": own["method"],
        }
        rows |= {
            name.replace("_", " "): list(map(amount, own[name]))
            for name in ("error", "scaled_error")
        }
        rows["covered"] = ["" if np.isnan(share) else f"{share:.0%}" for share in own["coverage"]]
        for name, cells in rows.items():
            columns.setdefault(name, []).extend(cells)
    return (
        f"<h2>The backtest</h2><p>The last {results[0].trial.times:,} times were forecast from "
        "those before them. The error is the mean absolute one. The scaled error is that over each "
        f"series' usual step.</p>{table(columns, 15)}"
    )


def run_forecast(arguments: argparse.Namespace) -> int:
    """Read, forecast and write. Return the exit status."""
    with reserved(arguments.out, FORECAST_FILES, arguments.files, force=arguments.force):
        with gathered_warnings() as warned:
            data, time = read_in_time(arguments)
            if not time:
                raise ValueError("No time was found. Name its column or mode with --time.")
            parts = apart(data, time)
            parts = [part for part in parts if not np.isnan(part).all()] or parts
            options = {"time": time, "level": arguments.level, "family": arguments.family}
            results = [forecast(part, arguments.steps, **options) for part in parts]
        ends = dict.fromkeys(as_text(results[0].mean.labels[results[0].time][[0, -1]]))
        count = (
            int(sum(np.count_nonzero(~np.isnan(own.mean)) for own in results)) // arguments.steps
        )
        headline = f"The forecast of {count:,} series is for {' to '.join(ends)}"
        headline += f", with {arguments.level:.0%} intervals."
        notes = [*data.notes, *dict.fromkeys(note for own in results for note in own.notes)]
        each = max(1, CHARTED // len(parts))
        shown = [
            c
            for pair in zip(parts[:CHARTED], results, strict=False)
            for c in _charts(pair[0], time, pair[1], each)
        ]
        some = f" The charts show {len(shown)} of them, and forecast.csv has all." * (
            len(shown) < count
        )
        sections = [
            f"<p>{html.escape(headline + some)}</p>",
            *warning_boxes(warned),
            *charts(shown, "forecast"),
        ]
        sections += [_backtests(results), assumptions(notes)]
        with drafted(arguments.out, FORECAST_FILES) as draft:
            write_csv(draft / "forecast.csv", _columns(results))
            report = page(f"Forecast of {source_name(arguments)}", sections)
            (draft / "report.html").write_text(report, encoding="utf-8")
    trials = {own.mean.measure or "value": own.trial for own in results}
    summary = {
        "series": int(count),
        "times": list(ends),
        "backtest": {
            name: {
                "scaled_errors": {k: v[1] for k, v in own.errors.items()},
                "coverage": own.coverage,
            }
            for name, own in trials.items()
        },
    }
    lines = [headline, *(f"{name}: {own}" for name, own in trials.items())]
    conclude(
        arguments, summary, lines, notes, warned, earlier_results(arguments.out, FORECAST_FILES)
    )
    return 0
