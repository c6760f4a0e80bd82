"""The periods of the calendar, and the step of a sequence of moments."""

from __future__ import annotations

import numpy as np

from ...manifold.multilinear import Array

DAY = np.timedelta64(1, "D")
NAT = np.datetime64("NaT")
PARTS = ("year", "quarter", "month", "week", "date", "weekday", "hour", "time")  # Coarse to fine.
MONTHLY = ("year", "quarter", "month")  # The steps that are whole months.
PERIODS = {  # The unit of a period's label, and its length in that unit.
    "year": ("M8[Y]", 1),
    "quarter": ("M8[M]", 3),
    "month": ("M8[M]", 1),
    "week": ("M8[D]", 7),
    "date": ("M8[D]", 1),
    "weekday": ("M8[D]", 1),
    "hour": ("M8[h]", 1),
}


def weekdays(moments: Array) -> Array:
    """Return each moment's day of the week, from 0 for Monday."""
    return (moments.astype("M8[D]").astype(np.int64) + 3) % 7  # Day 0 was a Thursday.


def monday(moments: Array) -> Array:
    """Return the Monday that starts each moment's week."""
    return moments.astype("M8[D]") - weekdays(moments) * DAY


def numbered_week(years: Array, weeks: Array, *, from_sunday: bool = False) -> Array:
    """Return the first day of each numbered week, or NaT where the year has no such week.

    Week 1 holds 4 January. Weeks start on Monday in ISO 8601, and on Sunday in the epidemiological
    calendar of the United States.
    """
    early = int(from_sunday) * DAY
    firsts = monday(years.astype("M8[D]") + 3 * DAY + early) - early + (weeks - 1) * 7 * DAY
    return np.where((firsts + 3 * DAY).astype("M8[Y]") == years, firsts, NAT)


def period_start(moments: Array, part: str) -> Array:
    """Return the start of the period, such as the week, in which each moment lies."""
    unit, length = PERIODS[part]
    if part == "week":
        return monday(moments)
    return (moments.astype(unit).astype(np.int64) // length * length).astype(unit)


def period_end(starts: Array, part: str) -> Array:
    """Return the start of the next period."""
    unit, length = PERIODS[part]
    return starts.astype(unit) + length


def coarsest_unit(moments: Array) -> Array:
    """Return moments in days or seconds, if that loses nothing."""
    if moments.dtype not in ("M8[Y]", "M8[M]"):
        for unit in ("M8[D]", "M8[s]"):
            if np.array_equal(moments, moments.astype(unit), equal_nan=True):
                return moments.astype(unit)
    return moments


def spacing(moments: Array) -> str:
    """Return the longest period, from ``year`` to ``time``, that some moments step by."""
    moments = np.unique(moments)
    days = moments.astype("M8[D]")
    if (moments != days).any():
        return "hour" if (moments == moments.astype("M8[h]")).all() else "time"
    if len(days) == 1:
        return {"Y": "year", "M": "month"}.get(np.datetime_data(moments.dtype)[0], "date")
    months = days.astype("M8[M]")
    if len(np.unique(days - months)) == 1 or ((days + DAY).astype("M8[M]") > months).all():
        step = np.gcd.reduce(np.diff(months).astype(np.int64))
        if step % 12 == 0:
            return "year"
        return "quarter" if step % 3 == 0 else "month"
    return "date" if np.gcd.reduce(np.diff(days).astype(np.int64)) % 7 else "week"
