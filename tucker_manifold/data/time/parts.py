"""Cut timestamps into parts, on a calendar with no gaps.

A column's coarsest part is labelled with the starts of its periods, from the first to the
last. Each finer part has every label that it can take within the part above it.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from ...manifold.multilinear import Array
from ..labelled import LONGEST_SIDE
from .modes import named_part
from .units import DAY, MONTHLY, PARTS, PERIODS, monday, period_start, spacing, weekdays

_WEEKDAYS = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
_MOST = {  # How many of a part there can be in the part above it.
    "quarter": {"year": 4},
    "month": {"year": 12, "quarter": 3},
    "date": {"year": 366, "quarter": 92, "month": 31, "week": 7},
}
_CLASHES = (("quarter", "week"), ("month", "week"), ("date", "weekday"), ("hour", "time"))
_DAY_IN_US = 86_400 * 10**6
# A date is a stray when one gap of decades makes up nearly all of a long calendar.
_STRAY_GAP, _STRAY_SHARE, _STRAY_PERIODS = 50 * 365 * DAY, 0.9, 1000
_SERIALS = (20_000, 60_000)  # How a spreadsheet counts the days of about 1955 to 2065.
_LEAST_FILL = 0.25  # Timestamps that fill less of their own grid are not readings on a grid.


def _periods(moments: Array, part: str, where: Callable[[int], str]) -> tuple[Array, Array]:
    unit, length = PERIODS[part]
    starts = period_start(moments, part).astype(np.int64)
    first, count = starts.min(), int(np.ptp(starts)) // length + 1
    if count > _STRAY_PERIODS:
        ordered = np.sort(moments).astype("M8[s]")
        gaps = np.diff(ordered)
        k = int(gaps.argmax())
        stray = gaps[k] > max(_STRAY_GAP, _STRAY_SHARE * (ordered[-1] - ordered[0]))
        if stray or count > LONGEST_SIDE:
            i = int(moments.argmax() if 2 * (k + 1) >= len(moments) else moments.argmin())
            raise ValueError(
                f"{where(i)}: the date {moments[i].astype('M8[D]')} stretches the calendar to "
                f"{count:,} {part}s. Correct or remove it, or use a coarser part."
            )
    return (first + length * np.arange(count)).astype(unit), (starts - first) // length


def _clock(moments: Array) -> tuple[Array, int]:
    """Return the microseconds since midnight, and the longest step that they all lie on."""
    since = (moments - moments.astype("M8[D]")).astype("m8[us]").astype(np.int64)
    return since, int(np.gcd.reduce(np.append(since - since[0], _DAY_IN_US)))


def _times_of_day(moments: Array, where: Callable[[int], str]) -> tuple[Array, Array]:
    since, step = _clock(moments)
    fractions = since % 10**6 != 0
    if fractions.any():
        raise ValueError(
            f"{where(int(fractions.argmax()))} has a fraction of a second, too fine for the part "
            "'time'. Use the part 'hour', or round the timestamps."
        )
    grid = np.arange(since[0] % step, _DAY_IN_US, step)
    texts = np.datetime_as_string(grid.astype("M8[us]"), "s" if (grid % 6e7).any() else "m")
    return np.array([text[11:] for text in texts]), since // step


def _counted(moments: Array, part: str, outer: str) -> tuple[Array, Array]:
    """Return the labels 1, 2, ... of a part within the part above it, and each moment's index."""
    if part == "week":
        thursdays = monday(moments) + 3 * DAY
        return np.arange(1, 54), (thursdays - thursdays.astype("M8[Y]")) // (7 * DAY)
    unit, length = PERIODS[part]
    since = moments.astype(unit) - period_start(moments, outer).astype(unit)
    return np.arange(1, _MOST[part][outer] + 1), since.astype(np.int64) // length


def split_moments(
    moments: Array, parts: Sequence[str], name: str, where: Callable[[int], str]
) -> dict[str, tuple[Array, Array]]:
    """Return each part's labels, and each moment's index among them.

    ``where`` names the place of a moment in the source, for errors.
    """
    for pair in _CLASHES:
        if set(pair) <= set(parts):
            raise ValueError(
                f"The parts {pair[0]!r} and {pair[1]!r} of {name!r} overlap. Use one of them."
            )
    found, outer, days = {}, None, moments.astype("M8[D]")
    for part in sorted(parts, key=PARTS.index):
        if part == "weekday":
            found[part] = _WEEKDAYS, weekdays(days)
        elif part == "time":
            found[part] = _times_of_day(moments, where)
        elif outer is None:  # A week belongs to the year of its Thursday.
            weekly = part == "year" and "week" in parts
            found[part] = _periods(monday(days) + 3 * DAY if weekly else moments, part, where)
        elif part == "hour":
            found[part] = np.arange(24), (moments - days) // np.timedelta64(1, "h")
        else:
            found[part] = _counted(moments, part, outer)
        outer = part
    return found


def natural_parts(moments: Array) -> tuple[str, ...]:
    """Return the two parts that lay a series out as cycles, or none for yearly data."""
    step = spacing(moments)
    if step == "time" or (step == "hour" and _clock(moments)[1] > _DAY_IN_US // 24):
        grid = len(np.unique(moments.astype("M8[D]"))) * (_DAY_IN_US // _clock(moments)[1])
        return "date", "time" if len(moments) >= _LEAST_FILL * grid else "hour"
    cycles = {"hour": ("date", "hour"), "date": ("week", "weekday"), "year": ()}
    return cycles.get(step, ("year", step))


def check_dates(labels: Array, name: str) -> None:
    """Warn if a mode's dates are a spreadsheet's numbers, or are not evenly spaced."""
    if labels.dtype.kind == "i" and named_part(name) in ("date", "time"):
        if _SERIALS[0] < labels.min() <= labels.max() < _SERIALS[1]:
            warnings.warn(
                f"The labels of {name!r}, such as {labels[0]}, look like a spreadsheet's numbers "
                "for dates, and stay numbers. Format them as dates, and save the file again.",
                stacklevel=5,
            )
    elif labels.dtype.kind == "M" and len(labels) > 2:
        _warn_of_gaps(labels, name)


def _warn_of_gaps(labels: Array, name: str) -> None:
    step, labels = spacing(labels), np.unique(labels)
    gaps = np.diff(labels.astype("M8[M]") if step in MONTHLY else labels)
    if (gaps != gaps[:1]).any():
        parts = natural_parts(labels) if step in ("hour", "time") else (step,)
        warnings.warn(
            f"The dates of {name!r} have gaps, the longest after {labels[gaps.argmax()]}: only "
            "those in the table are labels. For a calendar with no gaps, use "
            f"{' and '.join(repr(f'{name}:{part}') for part in parts)} in modes= (--modes).",
            stacklevel=5,
        )
