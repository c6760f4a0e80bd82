"""Notice a running total, and take its increments."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..data.labelled import Labelled
from ..data.time.axis import TimeAxis
from ..manifold.multilinear import Array

_FEWEST_RISES = 8
_CORRECTIONS = 0.1  # The share of a running total's changes, by number and by size, that may fall.
_FROM_NOTHING = 0.1  # It starts below this share of its end, unlike a level that merely grows;
_LONG_RISE, _RARE_FALLS = 100, 0.01  # or else, like a meter, it rises so often and hardly falls.


def _is_running_total(values: Array) -> bool:
    """Judge an array of times by series. Series that never change have no say."""
    steps = np.nan_to_num(np.diff(values, axis=0))
    moving = (steps != 0).any(axis=0)
    values, rises, falls = values[:, moving], steps[steps > 0], -steps[steps < 0]
    if len(rises) < _FEWEST_RISES or np.nanmin(values) < 0:
        return False
    if len(falls) > _CORRECTIONS * len(rises) or falls.sum() > _CORRECTIONS * rises.sum():
        return False
    first = values[np.isnan(values).argmin(axis=0), np.arange(values.shape[1])]
    if np.median(first / np.nanmax(values, axis=0)) <= _FROM_NOTHING:
        return True
    return len(rises) >= _LONG_RISE * moving.sum() and len(falls) <= _RARE_FALLS * len(rises)


def increments(table: Labelled, time: Sequence[str], *, certain: bool = False) -> Labelled | None:
    """Return the increments of a running total, with a note; or None for any other series.

    A fall is a correction, and is hidden. So is the first value after a gap.
    """
    data = np.asarray(table, dtype=float)
    axis = TimeAxis.of(table.labels, time, ~np.isnan(data))
    assert axis is not None
    values = (moved := axis.by_time(data)).reshape(len(axis), -1)
    real = np.flatnonzero(~np.isnan(axis.positions))
    if not (certain or _is_running_total(values[real])):
        return None
    steps = np.full(values.shape, np.nan)
    steps[real[1:]] = np.diff(values[real], axis=0)
    falls = np.count_nonzero(steps < 0)
    steps[steps < 0] = np.nan
    name = "The series" if table.measure is None else repr(table.measure)
    note = f"{name} is cumulative, so its increments were searched."
    if falls:
        note += f" Negative increments are taken for corrections, and hidden: {falls:,} in all."
    return Labelled(
        axis.as_tensor(steps.reshape(moved.shape)),
        table.labels,
        notes=[note + ("" if certain else " To search it as it is, give --cumulative no.")],
        measure=f"increase in {table.measure}" if table.measure else "increase",
    )
