"""The times of a table that its rows cannot speak for. Their cells are missing, and not zeros.

Such a time does not exist, lies outside the record, or is a period that the record covers in part.
A log says nothing of when it was switched on. The evidence is the neighbouring periods: if they
hold records in the stretch that lies before the first record, that stretch was not watched.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...manifold.multilinear import Array
from ..labelled import as_text
from .units import PERIODS, period_end, period_start
from .zones import ClockChange, changed, skipped

_NEIGHBOURS = 8  # Periods.
_UNLIKELY = 7  # Where so many records are expected, chance gives none once in a thousand times.
_FEWEST_REGULAR = 8  # Moments, from which even spacing shows a schedule.
_OUTSIDE = "Cells before the first date, after the last or on no date are missing."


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


def _partial_ends(moments: Array, part: str) -> tuple[bool, bool]:
    """Tell whether the record starts after its first period does, and ends before its last does."""
    return _is_partial(moments, part, last=False), _is_partial(moments, part, last=True)


@dataclass(frozen=True)
class Unwatched:
    """``void`` has one axis a time mode. ``uneven`` holds the periods that span a clock change."""

    void: Array
    notes: list[str]
    uneven: Sequence[str] = ()


def _ends(grid: Array, part: str) -> Array:
    if part in PERIODS:
        return period_end(grid, part)
    times = grid.reshape(-1, grid.shape[-1])[~np.isnat(grid[..., 0]).ravel()][0]
    return grid + (times[1] - times[0] if len(times) > 1 else np.timedelta64(1, "D"))


def of_parts(
    grid: Array,
    part: str,
    moments: Array,
    changes: Sequence[ClockChange],
    *,
    zeros: bool,
    sums: bool,
) -> Unwatched:
    """Judge the periods that timestamps were cut into.

    Parameters
    ----------
    grid, part
        The start of each period, and its kind.
    moments : ndarray
        Those of the rows.
    zeros, sums : bool
        Whether a cell with no row is zero, and whether the rows of a cell are added up.
    """
    first, last, ends = moments.min(), moments.max(), _ends(grid, part)
    before, after = ends <= first, grid > last
    if zeros and part in ("hour", "time") and grid.ndim > 1:
        # A shop's first and last day count in full, though it is shut at night.
        starts_late, ends_early = _partial_ends(moments, "date")
        before &= starts_late | (grid < first.astype("M8[D]"))
        after &= ends_early | (grid.astype("M8[D]") > last)
    void = np.isnat(grid) | before | after
    notes = [_OUTSIDE] * bool(void.any())
    if sums and part in PERIODS:
        for partial, moment in zip(_partial_ends(moments, part), (first, last), strict=True):
            if partial:
                cell = (grid <= moment) & (moment < ends)
                void = void | cell
                notes.append(
                    f"The {'day' if part in ('date', 'weekday') else part} from "
                    f"{as_text(grid[cell])[0]} is incomplete, so it is missing."
                )
    if not changes or part not in ("date", "weekday", "hour", "time"):
        return Unwatched(void, notes)
    uneven = changed(grid, ends, changes) & (sums or zeros)
    notes.append(
        f"Times are on the file's own clock, which changes on {changes[0].before.astype('M8[D]')}. "
        "A skipped hour is missing, and a repeated one "
        + ("holds the rows of both passes." if sums else "is the mean of both passes.")
    )
    void = void | skipped(grid, ends, changes)
    return Unwatched(void, notes, grid[uneven].astype("M8[s]").astype(str).tolist())


def of_columns(grid: Array, held: Array, outer: str) -> Unwatched:
    """Judge the times that columns such as year and week name. ``held`` marks those with rows.

    ``outer`` is the kind of period of the coarsest column.
    """
    void, moments = np.isnat(grid) & ~held, grid[held & ~np.isnat(grid)]
    if len(moments) and outer in PERIODS:
        starts_late, ends_early = _partial_ends(moments, outer)
        void |= (starts_late & (grid < moments.min())) | (ends_early & (grid > moments.max()))
    return Unwatched(void, [_OUTSIDE] * bool(void.any()))
