"""The chart of one event: what was observed, against what was expected."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..data.labelled import as_text
from ..data.names import is_additive
from ..manifold.multilinear import Array
from ..series.events.result import Course, Events
from .series import EVENT, EXPECTED, OBSERVED, frame, key
from .text import PLAIN, axes, date_ticks, short

_CONTEXT = 2  # Lengths of the event, on either side of it,
_LEAST_CONTEXT = 20  # and at least so many times, or two cycles of the finest time mode.
_OF_A_SHIFT = 30  # Times.
_MOST_DOTS = 80
_GAP = 1.75  # A step so many times the usual one skips a time.


def adds_up(found: Events) -> bool:
    """Tell whether sums of the measure mean something: by its name, or else if it is counts.

    In doubt the answer is no, since an average is never misleading.
    """
    names = [found.measure] if found.measure else map(str, found.names.get("variable", ()))
    by_name = set(map(is_additive, names)) - {None}
    if by_name:
        return all(by_name)
    values = found.data[~np.isnan(found.data)]
    return bool(np.all((values >= 0) & (values == np.round(values))))


def _window(found: Events, span: tuple[int, int], times: Array) -> Array:
    """Return the times to draw, without those that the calendar lacks."""
    cycle = len(found.names[found.time[-1]]) if len(found.time) > 1 else 0
    side = max(_CONTEXT * (span[1] - span[0] + 1), _LEAST_CONTEXT, 2 * cycle)
    shown = np.arange(max(span[0] - side, 0), min(span[1] + side + 1, len(times)))
    return shown[~np.isnan(times[shown])]


def _with_gaps(course: Course) -> Course:
    """Put a blank wherever the times skip, so that no line is drawn across."""
    steps = np.abs(np.diff(course.times).astype(float))
    skips = np.flatnonzero(steps > _GAP * np.median(steps)) + 1
    return Course(
        np.insert(course.times, skips, course.times[skips - 1]),
        *(
            np.insert(a, skips, np.nan)
            for a in (course.observed, course.expected, course.deviation)
        ),
    )


def _draw(ax: Any, found: Events, course: Course, measure: str) -> dict[str, Any]:
    """Draw the curves and the band, and return them by name."""
    x, expected, margin = course.times, course.expected, 2 * course.deviation
    floor = 0.0 if np.nanmin(found.data) >= 0 else -np.inf
    low, high = np.maximum(expected - margin, floor), expected + margin
    band = ax.fill_between(x, low, high, color=EXPECTED, alpha=0.2, lw=0)
    usual = ax.plot(x, expected, color=EXPECTED, lw=1.2, ls="--", label="expected")[0]
    seen = np.pad(~np.isnan(course.observed), 1)
    dotted = seen[1:-1] & ((len(x) <= _MOST_DOTS) | ~(seen[:-2] | seen[2:]))
    style = {"color": OBSERVED, "lw": 1.2, "marker": ".", "ms": 4, "markevery": dotted.tolist()}
    observed = ax.plot(x, course.observed, label="observed", **style)[0]
    frame(ax, measure)
    return {"observed": observed, "expected": usual, "2 deviations": band}


def _name_places(axis: Any, names: list[str], first: int = 0, most: int = 5) -> None:
    places = range(0, len(names), -(-len(names) // most))
    axis.set_ticks([first + i for i in places], [short(names[i], 14) for i in places], **PLAIN)


def _over_time(ax: Any, found: Events, number: int, span: tuple[int, int], measure: str) -> None:
    whole = found.course(number)
    ones = replace(
        found,
        data=found.data * 0 + 1,
        usual=np.ones(found.data.shape),
        judged=np.ones(found.data.shape),
    )
    counts = ones.course(number).observed  # Of the event's series that were seen at each time.
    if not adds_up(found) and np.nanmax(counts) > 1:
        measure = f"mean {measure}"
        sums = whole.observed, whole.expected, whole.deviation
        whole = Course(whole.times, *(total / counts for total in sums))
    dated = whole.times.dtype.kind == "M"
    times = whole.times.astype("M8[ms]") if dated else whole.times
    # A shift lasts to the end of the record, so it is drawn round its start.
    lasting = found.event(number).kind == "shift"
    shown = _window(
        found, (span[0], min(span[1], span[0] + _OF_A_SHIFT)) if lasting else span, times
    )
    part = Course(
        times[shown], whole.observed[shown], whole.expected[shown], whole.deviation[shown]
    )
    drawn = _draw(ax, found, _with_gaps(part), measure)
    half = np.median(np.diff(part.times)) / 2
    inside = times[shown[(span[0] <= shown) & (shown <= span[1])]]
    drawn["event"] = ax.axvspan(inside[0] - half, inside[-1] + half, color=EVENT, alpha=0.2, lw=0)
    fewer = counts[shown] < np.nanmax(counts[shown])
    if fewer.any():
        open_circles = {"color": OBSERVED, "mfc": "white", "ms": 4, "label": "incomplete"}
        drawn["some series missing"] = ax.plot(
            part.times[fewer], part.observed[fewer], "o", **open_circles
        )[0]
    key(ax, drawn)
    if dated:
        date_ticks(ax)
        return
    ax.set_xlabel(short(", ".join(found.time), 40), **PLAIN)
    if len(found.time) > 1:
        _name_places(ax.xaxis, [" ".join(map(str, found.when(t))) for t in shown], shown[0])
    elif found.names[found.time[0]].dtype.kind not in "iuf":
        _name_places(ax.xaxis, as_text(found.names[found.time[0]][shown]), shown[0])


def _along_fibre(ax: Any, found: Events, number: int, along: str, measure: str) -> None:
    """Draw the mean of the event's fibres."""
    k, cells = found.names.number(along), found.cells(number)
    side = found.data.shape[k]
    counts = np.bincount(cells[k], minlength=side).astype(float)
    counts[counts == 0] = np.nan
    means = (
        np.bincount(cells[k], a[cells], side) / counts
        for a in (found.data, found.usual, found.deviations)
    )
    key(ax, _draw(ax, found, Course(np.arange(side), *means), measure))
    _name_places(ax.xaxis, as_text(found.names[k]))
    ax.set_xlabel(short(along), **PLAIN)


def _on_map(ax: Any, found: Events, number: int) -> None:
    """Draw the scores over the two longest modes, within the event's labels of the others."""
    cells, names = found.cells(number), list(found.names)
    rows, columns = sorted(np.argsort(found.data.shape, kind="stable")[-2:].tolist())
    sides = enumerate(found.data.shape)
    box = np.ix_(*(np.arange(d) if k in (rows, columns) else np.unique(cells[k]) for k, d in sides))
    scores = np.moveaxis(found.cell_scores[box], (rows, columns), (0, 1))
    scores = scores.reshape(*scores.shape[:2], -1)
    largest = np.nan_to_num(np.abs(scores), nan=-1).argmax(axis=2)
    plane = np.take_along_axis(scores, largest[..., None], axis=2)[..., 0]
    limit = np.nanmax(np.abs(plane)) or 1.0
    colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    image = ax.imshow(plane, aspect="auto", interpolation="nearest", **colours)
    ax.figure.colorbar(image, ax=ax, label="score")
    y, x = np.unique([cells[rows], cells[columns]], axis=1)
    ax.scatter(x, y, s=30, facecolors="none", edgecolors=OBSERVED, lw=0.8, label="event")
    for axis, k, most in ((ax.yaxis, rows, 10), (ax.xaxis, columns, 5)):
        _name_places(axis, as_text(found.names[k]), most=most)
        axis.set_label_text(short(names[k]), **PLAIN)


def event(found: Events, number: int = 0, *, ax: Any = None) -> Any:
    """Plot what was observed round an event, against what was expected.

    Over time, the curves are sums over the event's series for counts and amounts, and means for
    other measurements. The band is two deviations either side of the expected, and the event is
    shaded. An open circle marks a time at which some of the series are missing from both curves.
    Events found with ``along`` show the mean of their fibres. Others with no time are ringed on a
    map of the scores.

    Parameters
    ----------
    found : Events
        A result of ``find_events``.
    number : int
        The event, counted from 0.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(found, Events):
        raise ValueError(f"A {type(found).__name__} has no events. Pass a result of find_events.")
    span, measure = found.event(number).span, found.measure or "value"
    ax = axes(ax, (8.0, 3.4))
    if span is not None:
        _over_time(ax, found, number, span, measure)
    elif found.along is not None:
        _along_fibre(ax, found, number, found.along, measure)
    else:
        _on_map(ax, found, number)
    return ax
