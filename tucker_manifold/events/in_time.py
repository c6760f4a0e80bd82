"""Events in data that has time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..estimation.series import Series
from ..geometry.multilinear import Array
from ..noise.serial.panel import Panel
from ..time.grid import Grid
from .boxes import Box, box_score, find_boxes
from .cell_scores import cell_scores, informativeness
from .found import Found
from .result import Event
from .scan import Scan
from .usual import (
    Usual,
    as_rows,
    beyond_doubt,
    effect_of_shifts,
    residuals_of,
    time_first,
    usual_pattern,
)

_CROWD = 24  # Spans of one series. That of a panel grows with the root of its number of series.


def _event(box: Box, kind: str, grid: Grid, seen: Array, order: int) -> Event | None:
    """Return a box as the observed cells of the data in it, if there are any."""
    axis, origin = grid.axis, np.full(grid.count, -1)
    origin[grid.places[grid.kept]] = grid.kept
    at, *members = (
        own.ravel()[i] for own, i in zip(box.index, seen[box.index].nonzero(), strict=True)
    )
    if not len(at):
        return None
    cells = dict(zip(axis.numbers, np.unravel_index(origin[at], axis.sides), strict=True))
    ordered = tuple(cells[k] if k in cells else members.pop(0) for k in range(order))
    return Event(ordered, float(box.score), (int(origin[at[0]]), int(origin[at[-1]])), kind)


def _after_shifts(shifts: list[Box], shape: tuple[int, ...]) -> Array:
    found = np.zeros(shape, dtype=bool)
    for box in shifts:
        found[replace(box, stop=shape[0]).index] = True
    return as_rows(found)


def find_in_time(series: Series, tick: Callable[[], object]) -> Found:
    """Return the spans and the shifts of some series."""
    assert series.axis is not None
    grid = Grid.of(series.axis)
    panel, sides = series.rows(grid), grid.sides or (1,)
    since = 0 if series.since is None else int(grid.places[series.since])

    def fitted(own: Panel) -> Usual:
        return usual_pattern(own, sides, *series.seasons(grid, own), tick)

    usual = whole = fitted(panel)
    shifts, seen = [shift.box for shift in whole.shifts], time_first(panel.seen, sides)
    judged, effect = whole.eta, effect_of_shifts(whole)
    if since:
        usual = fitted(panel.without(np.arange(grid.count) >= since))
        known = [shift.box for shift in usual.shifts]
        shifts = [
            replace(box, start=max(box.start, since), stop=max(box.stop, since + 1))
            for box in shifts
            if box.stop > since
            or not (any(box.touches(own) for own in known) or box.stop < since - whole.memory.slow)
        ]
        judged = np.where(_after_shifts(shifts, seen.shape), whole.eta, usual.eta)
        effect = judged - usual.eta
    periods = usual.memory.periods
    residuals, weights = residuals_of(panel, judged, periods, usual.memory.seen)
    scores = beyond_doubt(residuals, usual.memory, 2.0 * (effect == 0) if since else 1.0)
    scan = Scan(scores.reshape(seen.shape), weights.reshape(seen.shape), since)
    spans = find_boxes(scan)[0]
    moved = (scores + effect.T / residuals.deviations * panel.seen.T).reshape(seen.shape)
    events = []
    for box in shifts:
        spans, box = _with_transition(spans, box)
        earlier = effect[:, box.start - 1] / residuals.deviations[box.start - 1]
        signal = (moved - earlier.reshape(sides)) * weights.reshape(seen.shape)
        first = replace(box, stop=min(box.start + scan.lengths[-1], grid.count))
        score = np.sign(box.score) * max(
            abs(box.score), np.sign(box.score) * box_score(scan, first, signal)
        )
        events.append(
            _event(
                replace(box, stop=grid.count, score=score), "shift", grid, seen, series.panel.y.ndim
            )
        )
    listed, notes = _beyond_the_crowd(spans, len(panel.y)), [series.axis.sentence(periods)]
    events += [_event(box, "span", grid, seen, series.panel.y.ndim) for box in listed]
    if len(listed) < len(spans):
        notes.append(
            f"Departures with scores up to {abs(spans[len(listed)].score):.3g} are common in this "
            f"data, so {len(spans) - len(listed):,} of them are not listed."
        )
    evidence = residuals.scores * (informativeness(residuals.deviations) if panel.linked else 1.0)
    by_cell = as_rows(cell_scores(evidence.reshape(seen.shape), seen))

    def restored(rows: Array) -> Array:
        return grid.tensor(rows).reshape(series.panel.y.shape)

    offset = series.panel.offset
    return Found(
        sorted(filter(None, events), key=lambda event: -abs(event.score)),
        restored(judged - effect) + offset,
        restored(residuals.deviations.T),
        np.where(series.panel.seen, restored(by_cell), np.nan),
        restored(judged) + offset,
        restored(usual.trend - (0.0 if since else effect)),
        restored(usual.memory.excluded | (effect != 0)),
        notes,
    )


def _beyond_the_crowd(spans: list[Box], series: int) -> list[Box]:
    """Return the spans to list, given all of them strongest first.

    Where there are very many, spikes are part of what is usual, and only the strongest are news.
    """
    crowd = _CROWD * series**0.5
    return spans if len(spans) <= crowd else spans[: int(crowd / 2)]


def _with_transition(spans: list[Box], shift: Box) -> tuple[list[Box], Box]:
    """Take into a shift the spans that touch it, which are only its beginning and its end."""
    others, start = [], shift.start
    for span in spans:
        shared = all(
            np.isin(a, b).mean() > 0.5 for a, b in zip(span.members, shift.members, strict=True)
        )
        if not (shared and span.start <= shift.stop and shift.start <= span.stop):
            others.append(span)
        elif span.score * shift.score > 0:
            start = min(start, span.start)
    return others, replace(shift, start=max(start, 1))
