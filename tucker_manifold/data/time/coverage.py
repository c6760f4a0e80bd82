"""Whether a record covers its first and its last period in full.

A log says nothing of when it was switched on. The evidence is the neighbouring periods: if they
hold records in the stretch that lies before the first record, that stretch was not watched.
"""

from __future__ import annotations

import numpy as np

from ...manifold.multilinear import Array
from .units import PERIODS, period_end, period_start

_NEIGHBOURS = 8  # Periods.
_UNLIKELY = 7  # Where so many records are expected, chance gives none once in a thousand times.
_FEWEST_REGULAR = 8  # Moments, from which even spacing shows a schedule.


def _on_schedule(moments: Array) -> bool:
    """Tell whether most of some distinct, sorted moments follow one another at one step."""
    if len(moments) < _FEWEST_REGULAR:
        return False
    gaps = np.diff(moments).astype(np.int64)
    return bool(np.median(gaps) < 1.15 * gaps.min())  # Months differ by a ninth.


def _is_partial(moments: Array, part: str, *, last: bool) -> bool:
    unit, length = PERIODS[part]
    ends = np.array([moments.min(), moments.max()])
    first, final = period_start(ends, part)
    count = min(_NEIGHBOURS, int((final - first).astype(np.int64)) // length)
    if count == 0:
        return False
    steps = np.arange(count + 1) * length
    starts = (final - steps if last else first + steps).astype(unit)
    starts, stops = (own.astype("M8[us]") for own in (starts, period_end(starts, part)))
    near = np.unique(moments[moments >= starts[-1]] if last else moments[moments < stops[-1]])
    near = near.astype("M8[us]")
    if last:
        edges = np.searchsorted(near, stops[1:] - (stops[0] - ends[1]), side="right")
        counts = np.searchsorted(near, stops[1:]) - edges
    else:
        edges = np.searchsorted(near, starts[1:] + (ends[0] - starts[0]))
        counts = edges - np.searchsorted(near, starts[1:])
    if count > 1 and count * length == int((final - first).astype(np.int64)):
        counts = counts[:-1]  # The period at the other end may be incomplete too.
    return bool(counts.mean() >= _UNLIKELY or (counts.min() > 0 and _on_schedule(near)))


def partial_ends(moments: Array, part: str) -> tuple[bool, bool]:
    """Tell whether the record starts after its first period does, and ends before its last does."""
    return _is_partial(moments, part, last=False), _is_partial(moments, part, last=True)
