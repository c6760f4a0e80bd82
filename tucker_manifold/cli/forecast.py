"""``tucker-manifold forecast``: from a file to its future times."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence

import numpy as np

from ..data.labelled import Labelled, as_text
from ..data.time.axis import TimeAxis
from ..data.time.foreign import as_moments
from ..manifold.multilinear import Array
from ..results.sections import Section
from ..series.forecast import forecast
from ..series.result import MODEL, Forecast
from .folder import FORECAST_FILES, drafted, earlier_results, reserved, write_csv
from .reading import read_in_time, source_name
from .report import (
    CHARTED_SERIES,
    assumptions,
    conclude,
    gathered_warnings,
    series_chart,
    write_page,
)
from .search import apart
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


def _charts(part: Labelled, time: Sequence[str], ahead: Forecast, count: int) -> Iterator[Section]:
    """Chart the largest series of one measure."""
    data = np.asarray(part, dtype=float)
    axis = TimeAxis.of(part.labels, time, ~np.isnan(data))
    future = TimeAxis.of_mode(ahead.mean.labels, ahead.time)
    assert axis is not None
    values = axis.by_series(data)
    end = np.flatnonzero(~np.isnan(values).all(axis=1))[-1] + 1
    length = max(_LEAST_PAST, _PAST * len(future))
    shown = np.flatnonzero(~axis.irregular[:end])[-length:]
    later = future.moments
    if later is None:
        later = as_moments(ahead.mean.labels.own(ahead.time))
    if axis.moments is None or later is None:
        times = np.append(shown, end + np.arange(len(future)))
    else:
        times = np.append(axis.moments[shown], later)
    predicted = np.array(
        [future.by_series(own.data) for own in (ahead.mean, ahead.low, ahead.high)]
    )
    sizes = np.abs(predicted[0]).mean(axis=0)
    for j in np.argsort(-sizes)[: min(count, np.count_nonzero(~np.isnan(sizes)))]:
        curves = np.full((4, len(times)), np.nan)
        curves[0, : len(shown)] = values[shown, j]
        curves[1:, len(shown) :] = predicted[:, :, j]
        yield series_chart(part, time, j, times, curves, "forecast")


def _backtests(results: Sequence[Forecast]) -> Section:
    rows = []
    for ahead in results:
        measure = ahead.mean.measure or "value"
        for method, (error, scaled) in ahead.trial.errors.items():
            coverage = ahead.trial.coverage if method == MODEL else np.nan
            covered = "" if np.isnan(coverage) else f"{coverage:.0%}"
            rows.append([measure, method, amount(error), amount(scaled), covered])
    names = ("measure", "method", "error", "scaled error", "covered")
    text = (
        f"The last {results[0].trial.times:,} times were forecast from those before them. The "
        "error is the mean absolute one. The scaled error is that over each series' usual step."
    )
    columns = dict(zip(names, zip(*rows, strict=True), strict=True))
    return Section("The backtest", [text], table=columns, unfolded=15)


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
        count = sum(int(np.count_nonzero(~np.isnan(own.mean))) for own in results)
        count //= arguments.steps
        headline = f"The forecast of {count:,} series is for {' to '.join(ends)}"
        headline += f", with {arguments.level:.0%} intervals."
        notes = [*data.notes, *dict.fromkeys(note for own in results for note in own.notes)]
        charts, each = list[Section](), max(1, CHARTED_SERIES // len(parts))
        for part, ahead in zip(parts[:CHARTED_SERIES], results, strict=False):
            charts += _charts(part, time, ahead, each)
        opening = headline
        if len(charts) < count:
            opening += f" The charts show {len(charts)} of them, and forecast.csv has all."
        page = [Section(paragraphs=[opening]), Section(paragraphs=warned, style="warning")]
        page += [*charts, _backtests(results), assumptions(notes)]
        with drafted(arguments.out, FORECAST_FILES) as draft:
            write_csv(draft / "forecast.csv", _columns(results))
            write_page(draft, f"Forecast of {source_name(arguments)}", page)
    trials = {own.mean.measure or "value": own.trial for own in results}
    backtests = {
        name: {
            "scaled_errors": {method: scaled for method, (_, scaled) in trial.errors.items()},
            "coverage": trial.coverage,
        }
        for name, trial in trials.items()
    }
    summary = {"series": count, "times": list(ends), "backtest": backtests, "notes": notes}
    lines = [headline, *(f"{name}: {trial}" for name, trial in trials.items())]
    sections = [Section(paragraphs=lines), assumptions(notes)]
    conclude(arguments, summary, sections, warned, earlier_results(arguments.out, FORECAST_FILES))
    return 0
