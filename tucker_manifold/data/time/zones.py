"""Times with a zone. They are told on their own clock, which may skip or repeat an hour."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...extras import require
from ...manifold.multilinear import Array

ZONE = re.compile(r"(:\d\d(?:\.\d+)?) ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$")
UNEVEN = "uneven_periods"  # The attribute of a coordinate that lists sums over a clock change.
_HOUR = np.timedelta64(1, "h")
_USUAL_CHANGE = 2 * _HOUR  # The time of night at which most clocks change.
_LARGEST_CHANGE = 2 * _HOUR
_LEAST_INTERVAL = np.timedelta64(14, "D")  # Offsets that change more often are of several zones.


def _offset(value: Any) -> int | None:
    """Return the seconds by which the clock of a timestamp, or of its text, is ahead of UTC."""
    if isinstance(value, datetime.datetime):
        offset = value.utcoffset()
        return None if offset is None else int(offset.total_seconds())
    found = ZONE.search(value.strip()) if isinstance(value, str) else None
    if found is None:
        return None
    zone = found[2]
    digits = zone[1:].replace(":", "").ljust(4, "0") if zone[0] in "+-" else "0000"
    return (3600 * int(digits[:2]) + 60 * int(digits[2:])) * (-1 if zone[0] == "-" else 1)


def utc_offsets(values: Any) -> Array | None:
    """Return how far each value's clock is ahead of UTC, or None unless all have a zone."""
    if getattr(values, "dtype", np.dtype(object)).kind == "M":
        if getattr(values.dtype, "tz", getattr(values, "tz", None)) is None:
            return None
        index = require("pandas", "Reading dates").DatetimeIndex(values)
        return (index.tz_localize(None) - index.tz_convert(None)).to_numpy("m8[us]")
    offsets = []
    for offset in map(_offset, values):
        if offset is None:
            return None
        offsets.append(offset)
    return np.array(offsets, "m8[s]")


@dataclass(frozen=True)
class ClockChange:
    """The clock showed ``before``, and was set to ``after``."""

    before: np.datetime64
    after: np.datetime64

    @property
    def skips(self) -> bool:
        """Whether it was set forward."""
        return bool(self.after > self.before)

    @property
    def ends(self) -> tuple[np.datetime64, np.datetime64]:
        """The start and the end of the times that were skipped or repeated."""
        return min(self.before, self.after), max(self.before, self.after)


def clock_changes(local: Array, offsets: Array | None) -> list[ClockChange] | None:
    """Return the changes of a clock, or None if the offsets are those of several zones.

    A change lies between two neighbouring moments, and is put at the half hour nearest to 02:00.
    One that no moment within a day can place is left out.
    """
    if offsets is None or (offsets == offsets[0]).all():
        return []
    utc = (local - offsets).astype("M8[us]")
    order = np.argsort(utc, kind="stable")
    utc, offsets = utc[order], offsets[order]
    lasts, changes = np.flatnonzero(np.diff(offsets)), []
    if (np.abs(np.diff(offsets)) > _LARGEST_CHANGE).any():
        return None
    if (utc[lasts[1:] + 1] - utc[lasts[:-1]] < _LEAST_INTERVAL).any():
        return None
    for last in lasts:
        low, high = (utc[last : last + 2] + offsets[last]).astype("M8[30m]")
        if low < high <= low + 24 * _HOUR:
            times = np.arange(low + 1, high + 1).astype("M8[s]")
            before = times[np.abs(times - times.astype("M8[D]") - _USUAL_CHANGE).argmin()]
            after = before + offsets[last + 1] - offsets[last]
            changes.append(ClockChange(before, after.astype("M8[s]")))
    return changes


def has_one_clock(local: Array, offsets: Array) -> bool:
    """Tell whether moments can be told as their clocks show them, and not only in UTC."""
    instants, readings = (
        np.unique(own, return_inverse=True)[1] for own in (local - offsets, local)
    )
    if np.array_equal(instants, readings):
        return True
    return (
        2 * (readings.max() + 1) > instants.max() + 1 and clock_changes(local, offsets) is not None
    )


def skipped(starts: Array, ends: Array, changes: Sequence[ClockChange]) -> Array:
    """Tell which periods the clock never showed."""
    found = np.zeros(starts.shape, dtype=bool)
    for change in changes:
        found |= (change.before <= starts) & (ends <= change.after)
    return found


def changed(starts: Array, ends: Array, changes: Sequence[ClockChange]) -> Array:
    """Tell which periods were longer or shorter than the clock says."""
    found = np.zeros(starts.shape, dtype=bool)
    for change in changes:
        found |= (change.ends[0] < ends) & (starts < change.ends[1])
    return found
