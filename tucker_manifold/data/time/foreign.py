"""The dates of other libraries as NumPy's: zoned times, periods, dates and cftime's calendars."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np

from ...manifold.multilinear import Array
from .units import DAY, coarsest_unit

_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_YEAR_DAYS = {"noleap": 365.0, "all_leap": 366.0, "360_day": 360.0}


def model_year(values: Any) -> float | None:
    """Return the days in a year if the values are of a cftime calendar, and otherwise None."""
    first: Any = next(iter(values), None)
    return _YEAR_DAYS.get(first.calendar, 365.25) if hasattr(first, "has_year_zero") else None


def _of_model_dates(values: Any) -> Array:
    """Return the nearest dates of our calendar. So 30 February becomes the last of February."""
    clock = np.array([(v.year, v.month, v.day, v.hour, v.minute, v.second) for v in values])
    months = (12 * (clock[:, 0] - 1970) + clock[:, 1] - 1).astype("M8[M]")
    days = np.minimum(months + (clock[:, 2] - 1) * DAY, months + 1 - DAY)
    return days + (clock[:, 3:] @ [3600, 60, 1]).astype("m8[s]")


def as_moments(values: Any) -> Array | None:
    """Return the start of each value on its own clock, or None if they are not all dates."""
    if isinstance(values, np.ndarray) and values.dtype.kind not in "OU":
        return values if values.dtype.kind == "M" else None
    if hasattr(values, "start_time"):  # A PeriodIndex.
        return coarsest_unit(np.asarray(values.start_time))
    if hasattr(values, "tz_localize"):  # A DatetimeIndex.
        return np.asarray(values.tz_localize(None))
    if not len(values) or getattr(values, "nlevels", 1) > 1:
        return None
    if all(hasattr(value, "start_time") for value in values):
        values = [value.start_time for value in values]
    if all(isinstance(value, datetime.date | np.datetime64) for value in values):
        naive = [v.replace(tzinfo=None) if getattr(v, "tzinfo", None) else v for v in values]
        return coarsest_unit(np.array(naive, "M8[us]"))
    if model_year(values):
        return coarsest_unit(_of_model_dates(values))
    try:
        texts = all(isinstance(value, str) and _ISO.fullmatch(value) for value in values)
        return coarsest_unit(np.array(values, "M8[us]")) if texts else None
    except ValueError:  # Such as month 13.
        return None
