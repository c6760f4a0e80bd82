"""Events in data that has time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...data.time.grid import Grid
from ...manifold.multilinear import Array
from ..record import Series
from ..statespace.panel import Panel
from .boxes import Box, box_score, find_boxes
from .residuals import cell_scores, informativeness
from .result import Event, Found
from .scan import Scan
from .usual import Usual, as_rows, beyond_doubt, effect_of, residuals_of, time_first, usual_pattern

_CROWD = 20  # Spans of one series. That of a panel grows with the root of its number of series.


def _event(box: Box, grid: Grid, seen: Array, order: int) -> Event | None:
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
    return Event(ordered, float(box.score), (int(origin[at[0]]), int(origin[at[-1]])))


def _since(whole: Usual, past: Usual, since: int) -> list[Box]:
    """Return the shifts that the past had not shown. One under way starts at ``since``."""
    new = []
    for box in (shift.box for shift in whole.shifts):
        known = any(box.touches(shift.box) for shift in past.shifts)
        if box.stop > since or not (known or box.stop < since - whole.memory.slow):
            new.append(replace(box, start=max(box.start, since), stop=max(box.stop, since + 1)))
    return new


def _scored(shifts: list[Box], effects: list[Array], scan: Scan, weights: Array) -> list[Box]:
    """Score each shift as the box of its first times, against the course before it.

    ``weights`` turns an effect into the signal of the scan. A recovery never outranks its fall.
    """
    found = list[Box]()
    for box, effect in zip(shifts, effects, strict=True):
        first = replace(box, stop=min(box.start + scan.lengths[-1], len(weights)))
        signal = scan.signal + (effect.T * weights).reshape(scan.signal.shape)
        size = max(abs(box.score), np.sign(box.score) * box_score(scan, first, signal))
        undone = [
            abs(own.score) for own in found if own.score * box.score < 0 and box.share_in(own) > 0.5
        ]
        found.append(
            replace(box, stop=len(weights), score=np.sign(box.score) * min([size, *undone]))
        )
    return found


def find_in_time(series: Series, tick: Callable[[], object]) -> Found:
    """Return the spans and the shifts of some series."""
    assert series.axis is not None
    grid, order = Grid.of(series.axis), series.panel.y.ndim
    panel, sides = series.rows(grid), grid.sides or (1,)
    since = 0 if series.since is None else int(grid.places[series.since])

    def fitted(own: Panel) -> Usual:
        return usual_pattern(own, sides, *series.seasons(grid, own), tick)

    def restored(rows: Array) -> Array:
        return grid.tensor(rows).reshape(series.panel.y.shape)

    # The usual, with its shifts and without them. A series' first shift parts the two.
    whole = fitted(panel)
    usual = fitted(panel.without(np.arange(grid.count) >= since)) if since else whole
    shifts = _since(whole, usual, since) if since else [shift.box for shift in whole.shifts]
    effects, effect = [effect_of(box, whole) for box in shifts], np.zeros(panel.y.shape)
    for own in effects:
        if since:
            own[:] = np.where((own != 0) & (effect == 0), whole.eta - usual.eta, own)
        effect = np.where(effect == 0, own, effect)
    judged = usual.eta + effect if since else whole.eta

    # The spans are what that leaves.
    seen, periods = time_first(panel.seen, sides), usual.memory.periods
    residuals, weights = residuals_of(panel, judged, periods, usual.memory.seen)
    if since:  # A departure counts from the edge of the forecast's band.
        scores = beyond_doubt(residuals, usual.memory, 2.0 * (effect == 0))
    else:
        scores = beyond_doubt(residuals, usual.memory)
    scan = Scan(scores.reshape(seen.shape), weights.reshape(seen.shape), since)
    spans = [
        box for box in find_boxes(scan)[0] if not any(_is_transition(box, own) for own in shifts)
    ]
    listed, notes = _beyond_the_crowd(spans, len(panel.y)), [series.axis.sentence(periods)]
    if len(listed) < len(spans):
        notes.append(
            f"Departures with scores up to {abs(spans[len(listed)].score):.3g} are common in this "
            f"data, so {len(spans) - len(listed):,} of them are not listed."
        )

    events = []
    for box, own in zip(
        _scored(shifts, effects, scan, weights / residuals.deviations), effects, strict=True
    ):
        event = _event(box, grid, seen, order)
        if event:
            expected = restored(panel.mean(judged - own))[event.cells]
            events.append(replace(event, kind="shift", expected=expected))
    events += filter(None, (_event(box, grid, seen, order) for box in listed))
    evidence = residuals.scores * (informativeness(residuals.deviations) if panel.linked else 1.0)
    by_cell = restored(as_rows(cell_scores(evidence.reshape(seen.shape), seen)))
    return Found(
        sorted(events, key=lambda event: -abs(event.score)),
        restored(judged - effect) + series.panel.offset,
        restored(residuals.deviations.T),
        np.where(series.panel.seen, by_cell, np.nan),
        restored(judged) + series.panel.offset,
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


def _is_transition(span: Box, shift: Box) -> bool:
    """Tell whether a span is only the beginning or the end of a shift that it touches."""
    return span.share_in(shift) > 0.5 and span.start <= shift.stop and shift.start <= span.stop
