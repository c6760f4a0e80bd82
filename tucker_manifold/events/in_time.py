"""Events in data that has time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..geometry.multilinear import Array
from .boxes import Box, find_boxes
from .cell_scores import cell_scores, informativeness
from .found import Found, shift_weights
from .residuals import Panel, Residuals
from .result import Event
from .scan import Scan
from .timeline import Timeline
from .usual import usual_pattern


def by_time(values: Array, modes: Sequence[int]) -> Array:
    """Return an array with one row a time and one column a series."""
    moved = np.moveaxis(values, modes, range(len(modes)))
    return moved.reshape(math.prod(moved.shape[: len(modes)]), -1)


def _spread_out(panel: Panel, line: Timeline) -> Panel:
    """Return a panel on the even axis, hidden at the times that the data lacks."""
    rows = np.zeros(line.count, dtype=int)
    rows[line.places] = np.arange(len(line.places))
    present = np.isin(np.arange(line.count), line.places)[:, None]
    spread = panel.map(lambda values: values[rows])
    return replace(spread, weights=spread.weights * present)


def find_in_time(
    whole: Panel, modes: Sequence[int], line: Timeline, tick: Callable[[], object]
) -> Found:
    """Fit the usual pattern, and scan for boxes. ``whole`` has the data's own shape."""
    front, shape = list(range(len(modes))), whole.y.shape
    times, sides = [shape[k] for k in modes], [d for k, d in enumerate(shape) if k not in modes]
    flat = whole.map(lambda a: by_time(a, modes))
    line.fold(_spread_out(flat, line))
    panel, boxes = _spread_out(flat, line), list[Box]()

    def in_events(residuals: Residuals) -> Array:
        parts = (residuals.scores, shift_weights(panel, residuals))
        boxes[:], taken = find_boxes(Scan(*(a.reshape(line.count, *sides) for a in parts)))
        tick()
        return taken.reshape(line.count, -1)

    def restored(values: Array) -> Array:
        return np.moveaxis(values[line.places].reshape(*times, *sides), front, modes)

    eta, residuals = usual_pattern(panel, line.cycles(), in_events)
    seen = (panel.weights > 0).reshape(line.count, *sides)
    evidence = residuals.scores * (informativeness(residuals.deviations) if panel.linked else 1.0)
    scores = cell_scores(evidence.reshape(seen.shape), seen)
    origin = np.full(line.count, -1)
    origin[line.places] = np.arange(len(line.places))
    events = []
    for box in boxes:
        at, *members = (
            own.ravel()[i] for own, i in zip(box.index, seen[box.index].nonzero(), strict=True)
        )
        cells = dict(zip(modes, np.unravel_index(origin[at], times), strict=True))
        ordered = tuple(cells[k] if k in cells else members.pop(0) for k in range(len(shape)))
        events.append(Event(ordered, float(box.score), (int(origin[at[0]]), int(origin[at[-1]]))))
    return Found(events, restored(eta), restored(residuals.deviations), restored(scores))
