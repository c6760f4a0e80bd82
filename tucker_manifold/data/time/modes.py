"""Which modes of a tensor are time, and the moment that their labels name together."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np

from ...manifold.multilinear import Array
from ..labelled import Labels
from ..names import fold_name
from .foreign import as_moments
from .spellings import MONTH_NUMBERS, WEEKDAY_NUMBERS, parse_periods
from .units import DAY, NAT, PARTS, numbered_week, spacing

_ORDER = (*PARTS, "minute")
_NAMES = {
    **{part: part for part in _ORDER},
    **dict.fromkeys(("yr", "iso year", "calendar year"), "year"),
    **dict.fromkeys(("fiscal year", "financial year", "fy"), "year"),
    **dict.fromkeys(("fiscal quarter", "qtr"), "quarter"),
    **dict.fromkeys(("day", "day of month", "date of month", "day of year"), "date"),
    **dict.fromkeys(("day of week", "dayofweek", "dow", "wday"), "weekday"),
    **dict.fromkeys(("iso week", "week of year", "week number"), "week"),
    **dict.fromkeys(("hr", "hour of day"), "hour"),
    **dict.fromkeys(("time of day", "half hour"), "time"),
}
_TIMELY = re.compile(r"\b(time|period|date|day|week|month|year ?(month|week)|yyyymm(dd)?)\b")
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?")
_UNITS = {"year": "M8[Y]", "quarter": "M8[M]", "month": "M8[M]"}


def named_part(name: str) -> str | None:
    """Return the part of the calendar that a name such as ``start:hour`` or ``Year`` states."""
    return _NAMES.get(fold_name(name.rpartition(":")[2]))


def is_marked_as_time(labels: Mapping[str, Array], name: str) -> bool:
    """Tell whether a mode's coordinate is time by its attributes, as the CF conventions say."""
    coordinate = labels.coordinates.get(name) if isinstance(labels, Labels) else None
    attrs = coordinate.attrs if coordinate else {}
    marks = (str(attrs.get("axis")), str(attrs.get("standard_name")), str(attrs.get("units")))
    return marks[0] == "T" or marks[1] == "time" or " since " in marks[2]


def _with_dates(labels: Mapping[str, Array]) -> dict[str, Array]:
    """Return the labels, with every kind of date as NumPy's."""
    found = {}
    for name in labels:
        plain = np.asarray(labels[name])
        dates = as_moments(labels.own(name) if isinstance(labels, Labels) else plain)
        found[name] = plain if dates is None else dates
    return found


def _of_numbers(name: str, numbers: Array) -> Array | None:
    """Return the moments of years, or of numbers such as 202004, under a name of time."""
    timely = bool(_TIMELY.search(fold_name(name)))
    if (timely or named_part(name) == "year") and 1000 <= numbers.min() <= numbers.max() < 1e4:
        plausible = named_part(name) == "year" or 1800 <= numbers.min() <= numbers.max() <= 2200
        return (numbers - 1970).astype("M8[Y]") if plausible else None
    if not timely:
        return None
    if 180000 < numbers.min() <= numbers.max() < 220000:
        kind = "W" if "week" in fold_name(name) else "M"
        found = parse_periods([f"{number // 100}{kind}{number % 100}" for number in numbers])
    elif 18000000 < numbers.min() <= numbers.max() < 22000000:
        found = as_moments([f"{n // 10**4}-{n // 100 % 100:02}-{n % 100:02}" for n in numbers])
    else:
        return None
    return None if found is None or np.isnat(found).any() else found


def _starts(name: str, labels: Array) -> Array | None:
    """Return the moments of labels that name periods by themselves."""
    if labels.dtype.kind == "M":
        return labels
    if labels.dtype.kind in "iu":
        return _of_numbers(name, labels.astype(np.int64))
    return parse_periods(labels.tolist()) if labels.dtype.kind == "U" else None


def _part(name: str, labels: Array) -> str | None:
    starts = _starts(name, labels)
    if starts is not None and not np.isnat(starts).all():
        return (":" in name and named_part(name)) or spacing(starts[~np.isnat(starts)])
    if labels.dtype.kind == "U":
        texts = [text.lower() for text in labels.tolist()]
        for part, known in (("month", MONTH_NUMBERS), ("weekday", WEEKDAY_NUMBERS)):
            if all(text in known for text in texts):
                return part
        if all(map(_CLOCK.fullmatch, texts)):
            return "time"
    return named_part(name)


def time_modes(labels: Mapping[str, Array]) -> list[str]:
    """Find the modes that are time, from their names and labels alone.

    Parameters
    ----------
    labels : mapping
        From each mode's name to its labels.

    Returns
    -------
    list of str
        The modes, from coarse to fine. Of two calendars, such as the dates of order
        and of delivery, only the first is given.
    """
    marked = [name for name in labels if is_marked_as_time(labels, name)]
    labels = _with_dates(labels)
    parts = {name: _part(name, labels[name]) for name in labels}
    rank = {name: _ORDER.index(part) for name, part in parts.items() if part}
    dated = [name for name in rank if _starts(name, labels[name]) is not None]
    dated.sort(key=lambda name: len(labels[name]) < 2)  # One date is only a stamp on the table.
    if not rank or (marked and not dated):
        return marked[:1]
    first = dated[0] if dated else min(rank, key=rank.__getitem__)
    chosen = {rank[first]: first}
    for name in rank:
        same_column = name.rpartition(":")[0] in (first.rpartition(":")[0], "")
        if same_column and name not in dated and rank[name] > rank[first]:
            chosen.setdefault(rank[name], name)
    return [chosen[place] for place in sorted(chosen)]


def _counts(part: str, labels: Array) -> Array | None:
    """Return the numbers of a finer part's labels. Those of a time of day are microseconds."""
    if labels.dtype.kind == "m":
        return labels.astype("m8[us]").astype(np.int64) if part == "time" else None
    if labels.dtype.kind in "iu":
        from_zero = part == "weekday" and labels.min() == 0
        return None if part == "time" else labels.astype(np.int64) + from_zero
    texts = [str(label).lower() for label in labels]
    if part == "time":
        clocks = [clock.groups("0") for clock in map(_CLOCK.fullmatch, texts) if clock]
        whole = len(clocks) == len(texts)
        return np.rint(np.array(clocks, float) @ [36e8, 6e7, 1e6]).astype(int) if whole else None
    known = {"month": MONTH_NUMBERS, "weekday": WEEKDAY_NUMBERS}.get(part, {})
    numbers = [int(text) if text.isdecimal() else known.get(text) for text in texts]
    return None if None in numbers else np.array(numbers)


def _within(starts: Array, outer: str, part: str, counts: Array, from_sunday: bool) -> Array | None:
    """Return the start of the ``counts``-th ``part`` of periods of the kind ``outer``."""
    starts = starts.astype(_UNITS.get(outer, starts.dtype))
    months = {"year": 12, "quarter": 3, "month": 1}
    if (outer, part) == ("year", "week"):
        return numbered_week(starts, counts, from_sunday=from_sunday)
    if outer in months and part in ("quarter", "month", "date"):
        starts = starts.astype("M8[M]")
        end = starts + np.timedelta64(months[outer], "M")
        step = DAY if part == "date" else np.timedelta64(months[part], "M")
        if (outer, part) == ("quarter", "month") and counts.max() > 3:  # Months of the year.
            counts = counts - starts.astype(np.int64) % 12
        found = starts + (counts - 1) * step
    elif outer == "week" and part in ("date", "weekday"):
        found, end = starts + (counts - 1) * DAY, starts + 7 * DAY
    elif outer in ("date", "weekday") and part in ("hour", "time"):
        found = starts + counts * np.timedelta64(1, "h" if part == "hour" else "us")
        end = starts + DAY + np.timedelta64(int(part == "hour" and counts.min() > 0), "h")
    elif (outer, part) == ("hour", "minute"):
        found, end = starts + counts * np.timedelta64(1, "m"), starts + np.timedelta64(1, "h")
    else:
        return None
    return np.where((starts <= found) & (found < end), found, NAT)


def moments(
    labels: Mapping[str, Array], modes: Sequence[str], *, from_sunday: bool = False
) -> Array | None:
    """Return the moment at which each combination of some modes' labels starts.

    Parameters
    ----------
    labels : mapping
        From each mode's name to its labels.
    modes : sequence of str
        Modes from coarse to fine, as :func:`time_modes` gives them.
    from_sunday : bool
        Whether numbered weeks start on Sunday, and not on Monday as in ISO 8601.

    Returns
    -------
    ndarray of datetime64, or None
        One axis a mode, with NaT where no moment exists, such as 31 April. None if the
        modes are no calendar: the first names no period, or a part between two is lacking.
        Numbered weekdays count from Monday.
    """
    labels = _with_dates(labels)
    found = _starts(modes[0], labels[modes[0]]) if modes else None
    if found is None:
        return None
    outer = _part(modes[0], labels[modes[0]])
    for name in modes[1:]:
        part = _part(name, labels[name])
        counts = None if part is None else _counts(part, labels[name])
        if outer is None or part is None or counts is None:
            return None
        if part in ("hour", "time") and ":" not in modes[0] and found.dtype == "M8[D]":
            outer = "date" if found.ndim == 1 else outer  # Days that happen to be a week apart.
        found = _within(found[..., None], outer, part, counts, from_sunday)
        if found is None:
            return None
        outer = part
    seconds = found.astype("M8[s]")
    exact = found.dtype == "M8[us]" and np.array_equal(found, seconds, equal_nan=True)
    return seconds if exact else found
