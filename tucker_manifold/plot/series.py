"""Whole records for the reports: with their events, their forecast or their filled cells."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..manifold.multilinear import Array
from ..series.events.result import Events
from .text import PLAIN, date_ticks, legend, short

OBSERVED, EXPECTED, EVENT = "#1a1a1a", "#2b6cb0", "#e8590c"
_MOST_POINTS = 600


def key(ax: Any, drawn: dict[str, Any]) -> None:
    """Put a legend above the axes."""
    spacing = {"columnspacing": 0.9, "handlelength": 1.3, "handletextpad": 0.4, "borderpad": 0}
    columns = len(drawn) if len(drawn) < 5 else 3
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": columns}
    legend(ax, list(drawn.values()), list(drawn), **place, **spacing)


def frame(ax: Any, measure: str) -> None:
    """Label the vertical axis, and take away what is not needed."""
    ax.set_ylabel(textwrap.fill(short(measure, 70), 26), **PLAIN)
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    ax.spines[["top", "right"]].set_visible(False)
    ax.margins(x=0.01)


def _drawable(times: Array) -> Array:
    return times.astype("M8[ms]") if times.dtype.kind == "M" else times


def _finish(ax: Any, times: Array, measure: str, drawn: dict[str, Any]) -> None:
    frame(ax, measure)
    key(ax, drawn)
    if times.dtype.kind == "M":
        date_ticks(ax)


def record(
    found: Events, marks: Sequence[tuple[int, int]], measure: str, *, total: bool, ax: Any
) -> None:
    """Draw all series together over the whole record. ``marks`` pairs events with their labels."""
    axis = found.axis
    assert axis is not None
    exists = np.flatnonzero(~np.isnan(axis.positions))
    times = _drawable(np.arange(len(axis)) if axis.moments is None else axis.moments)
    seen = axis.by_series(~np.isnan(found.data))
    # Long records are averaged over whole periods, so that no cycle is drawn as a beat.
    periods = [round(p) for p in axis.periods if p % 1 == 0 and 20 * p <= len(exists)]
    width = -(-len(exists) // _MOST_POINTS)
    cycle = next(
        (p for p in periods if p >= width > 1), max(periods, default=1) if width > 1 else 1
    )
    starts = np.arange(0, len(exists), -(-width // cycle) * cycle)
    counts = np.add.reduceat(seen.sum(axis=1)[exists], starts)
    drawn = {}
    for name, values, style in (
        ("expected", found.usual, {"color": EXPECTED, "ls": "--"}),
        ("observed", found.data, {"color": OBSERVED}),
    ):
        sums = np.sum(axis.by_time(values).reshape(seen.shape), axis=1, where=seen)[exists]
        means = np.add.reduceat(sums, starts) / np.where(counts > 0, counts, np.nan)
        drawn[name] = ax.plot(
            times[exists][starts], means * (seen.shape[1] if total else 1), lw=0.9, **style
        )[0]
    placed: list[int] = []
    for number, shown in marks:
        event = found.event(number)
        assert event.span is not None
        first, last = times[list(event.span)]
        if event.kind == "shift":
            drawn["shift"] = ax.axvline(first, color=EVENT, lw=1.2, ls=":")
        else:
            drawn["event"] = ax.axvspan(first, last, color=EVENT, alpha=0.3, lw=1.2)
        near = sum(abs(event.span[0] - other) < len(axis) / 30 for other in placed)
        placed.append(event.span[0])
        ax.text(
            first,
            0.98 - 0.09 * near,
            f" {shown}",
            transform=ax.get_xaxis_transform(),
            color=EVENT,
            va="top",
            weight="bold",
        )
    averaged = (
        f", mean over {axis.describe(starts[1])}" if len(starts) > 1 and starts[1] > 1 else ""
    )
    _finish(ax, times, measure + averaged, drawn)


def with_predictions(
    times: Array, values: Array, predicted: Sequence[Array], name: str, measure: str, *, ax: Any
) -> None:
    """Draw one series, and the mean, low and high of its predicted times. Others hold NaN there."""
    times, (mean, low, high) = _drawable(times), predicted
    edges = np.pad(~np.isnan(values), 1)
    lone = (edges[1:-1] & ~edges[:-2] & ~edges[2:]).tolist()
    observed = ax.plot(times, values, color=OBSERVED, lw=1.0, marker=".", ms=3, markevery=lone)[0]
    band = ax.fill_between(times, low, high, color=EXPECTED, alpha=0.2, lw=0)
    edges = np.pad(~np.isnan(mean), 1)
    lone = edges[1:-1] & ~edges[:-2] & ~edges[2:]
    ax.vlines(times[lone], low[lone], high[lone], color=EXPECTED, alpha=0.3, lw=3)
    line = ax.plot(times, mean, color=EXPECTED, lw=1.2, marker=".", ms=4 * (np.sum(edges) <= 100))[
        0
    ]
    _finish(ax, times, measure, {"observed": observed, name: line, "interval": band})
