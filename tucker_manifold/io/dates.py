"""Dates, timestamps and periods as people write them."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..extras import require
from ..geometry.multilinear import Array
from .text import clean

_DATE_LIKE = re.compile(r"(?=.*\d\d)(\d{1,4}|[^\W\d]{3,9})[-/., ]+\w.*")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_PLAIN_DATES = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y"),
    *("%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y", "%A, %B %d, %Y", "%A, %d %B %Y"),
)
_ORDERED_DATES = {
    "dmy": ("%d/%m/%Y", "%d-%m-%Y", "%d.%m.%Y", "%d/%m/%y", "%d.%m.%y"),
    "mdy": ("%m/%d/%Y", "%m-%d-%Y", "%d.%m.%Y", "%m/%d/%y", "%d.%m.%y"),
}
_WHOLE_MONTHS = ("%Y-%m", "%Y/%m", "%m/%Y", "%b %Y", "%B %Y", "%b-%Y")
_ZONE = re.compile(r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?)$")
_YEAR = re.compile(r"(?:[XYF]|YR)?([12]\d{3})(?: \[YR\d{4}\]|\.0)?")
_PERIOD = re.compile(r"([12]\d{3})[- ]?([WMQSH])(\d\d?)", re.IGNORECASE)
_QUARTER_FIRST = re.compile(r"(Q[1-4]|[SH][12])[- /]([12]\d{3})", re.IGNORECASE)
_SHORT_MONTH = re.compile(r"[A-Za-z]{3}-\d\d")
_MONTHS_IN = {"half year": 6, "quarter": 3, "month": 1}
_KINDS = {"W": "week", "M": "month", "Q": "quarter", "S": "half year", "H": "half year"}
_END_OF_DAY = re.compile(r"(?<=[ T])24(:00(:00)?)$")
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
MONTH_NUMBERS, WEEKDAY_NUMBERS = (
    {name[:size]: i + 1 for i, name in enumerate(names.split()) for size in (3, None)}
    for names in (_MONTHS, _WEEKDAYS)
)
_YEARS_AHEAD = 5
DAY = np.timedelta64(1, "D")


def _plain_iso(texts: Any) -> Array | None:
    """Read ISO timestamps with no zone, quickly and in any year."""
    if not re.match(r"\d{4}-\d\d-\d\d", texts[0]):
        return None
    try:
        import pyarrow as arrow

        return arrow.array(texts).cast(arrow.timestamp("us")).to_numpy(zero_copy_only=False)
    except (ImportError, ValueError, TypeError, NotImplementedError):
        return None


def _in_one_run(moments: Array) -> Array:
    """Give two-digit years the centuries that make them one unbroken run, up to the present.

    It may reach a few years into the future, as a plan or a forecast does.
    """
    known = ~np.isnat(moments)
    if not known.any():
        return moments
    months = moments.astype("M8[M]")
    years = moments[known].astype("M8[Y]").astype(np.int64) + 1970
    distinct, now = np.unique(years % 100), datetime.date.today().year
    gaps = np.diff(distinct, prepend=distinct[-1] - 100)
    since = (years - distinct[gaps.argmax()]) % 100
    last = now + _YEARS_AHEAD - (now + _YEARS_AHEAD - distinct[gaps.argmax()] - since.max()) % 100
    moved = months.copy()
    moved[known] += ((last - since.max() + since - years) * 12).astype("m8[M]")
    return moved.astype(moments.dtype) + (moments - months)


def by_format(texts: Sequence[str], form: str) -> Array:
    """Return the moments of texts on their own clocks, with NaT where they do not fit a format."""
    pandas = require("pandas", "Reading dates")
    texts = [_ZONE.sub(r"\1", text) for text in texts] if "%z" in form else list(texts)
    found = pandas.to_datetime(texts, format=form.replace("%z", "").rstrip(), errors="coerce")
    return _in_one_run(found.to_numpy("M8[us]")) if "%y" in form else found.to_numpy("M8[us]")


def _by_formats(texts: Sequence[str], formats: Sequence[str]) -> Array | None:
    """Return the moments that texts stand for, or None unless all fit some format."""
    pandas = require("pandas", "Reading dates")
    source, moments = np.array(texts), np.full(len(texts), np.datetime64("NaT", "us"))
    while (left := np.isnat(moments)).any():
        first = source[left][0]
        full = re.match(r"\d{4}-\d\d-\d\d", first) and "ISO8601" in formats
        usable = ["ISO8601"] if full else (f for f in formats if f != "ISO8601")
        for form in usable:
            if pandas.notna(pandas.to_datetime(str(first), format=form, errors="coerce")):
                found = pandas.to_datetime(source[left], format=form, errors="coerce", utc=True)
                found = found.tz_localize(None).to_numpy("M8[us]")
                found = _in_one_run(found) if "%y" in form else found
                whole = np.char.str_len(source[left]) >= (10 if full else 0)
                moments[left] = np.where(whole, found, moments[left])
                break
        if np.isnat(moments[left][0]):
            return None
    return moments


def parse_dates(texts: Sequence[str], order: str | None, name: str) -> Array | None:
    """Return the moments that texts spell, in UTC if they have zones, or None for other text."""
    if order == "text" or not all(_DATE_LIKE.fullmatch(text) for text in texts):
        return None
    if (moments := _plain_iso(texts)) is not None:
        return moments
    if any(
        ends := [bool(_END_OF_DAY.search(text)) for text in texts]
    ):  # 24:00 is the next midnight.
        moments = parse_dates([_END_OF_DAY.sub(r"00\1", text) for text in texts], order, name)
        return None if moments is None else moments + np.array(ends) * DAY
    texts = [text.removesuffix(" UTC") for text in texts]
    if (months := _by_formats(texts, _WHOLE_MONTHS)) is not None:
        return months.astype("M8[M]")
    readings = []
    for key in [order] if order else _ORDERED_DATES:
        formats = [day + clock for day in _PLAIN_DATES + _ORDERED_DATES[key] for clock in _CLOCKS]
        if (moments := _by_formats(texts, ["ISO8601", *formats])) is not None:
            readings.append(moments)
    if len(readings) == 2 and (differ := readings[0] != readings[1]).any():
        raise ValueError(
            f"In column {name!r}, the date {texts[differ.argmax()]!r} is ambiguous: day first or "
            "month first? Say so with dates='dmy' or 'mdy' (--dates), or keep it as 'text'."
        )
    return readings[0] if readings else None


def is_date(text: str) -> bool:
    """Tell whether text is a date, under either order of day and month."""
    return any(parse_dates([text], order, "") is not None for order in _ORDERED_DATES)


def monday(moments: Array) -> Array:
    """Return the Monday that starts each moment's week."""
    days = moments.astype("M8[D]")
    return days - (days.astype(np.int64) + 3) % 7 * DAY  # Day 0 was a Thursday.


def iso_week(years: Array, weeks: Array) -> Array:
    """Return the Monday of each numbered week, or NaT where the year has no such week."""
    mondays = monday(years.astype("M8[D]") + 3 * DAY) + (weeks - 1) * 7 * DAY
    return np.where((mondays + 3 * DAY).astype("M8[Y]") == years, mondays, np.datetime64("NaT"))


def period_kind(text: str) -> str | None:
    """Return the kind of period that text such as ``2019``, ``2020W14`` or ``2020Q1`` names."""
    if found := _PERIOD.fullmatch(_QUARTER_FIRST.sub(r"\2\1", text)):
        return _KINDS[found[2].upper()]
    if _SHORT_MONTH.fullmatch(text) and text[:3].lower() in MONTH_NUMBERS:
        return "month"
    return "year" if _YEAR.fullmatch(text) else None


def parse_periods(texts: Sequence[str]) -> Array | None:
    """Return the starts of periods of one kind, with NaT for such as week 99; else None."""
    kinds = set(map(period_kind, texts))
    if len(kinds) != 1 or None in kinds:
        return None
    if kinds == {"year"}:
        return np.array([_YEAR.sub(r"\1", text) for text in texts], "M8[Y]")
    found = [_PERIOD.fullmatch(_QUARTER_FIRST.sub(r"\2\1", text)) for text in texts]
    if not all(found):
        months = _by_formats(texts, ["%b-%y"])
        return None if months is None else months.astype("M8[M]")
    years = np.array([match[1] for match in found if match], "M8[Y]")
    counts = np.array([int(match[3]) for match in found if match])
    if kinds == {"week"}:
        return iso_week(years, counts)
    step = np.timedelta64(_MONTHS_IN[str(kinds.pop())], "M")
    months = years.astype("M8[M]") + (counts - 1) * step
    return np.where(months.astype("M8[Y]") == years, months, np.datetime64("NaT"))


def clock_times(values: Any, order: str | None, name: str) -> Array | None:
    """Return dates, or text that spells them, as their own clocks show them; else None."""
    if getattr(values, "dtype", np.dtype(object)).kind == "M":
        pandas = require("pandas", "Reading dates")
        return pandas.DatetimeIndex(values).tz_localize(None).to_numpy("M8[us]")
    if all(isinstance(value, datetime.date | np.datetime64) for value in values):
        naive = [v.replace(tzinfo=None) if getattr(v, "tzinfo", None) else v for v in values]
        return np.array(naive, "M8[us]")
    if order != "text" and isinstance(values[0], str) and (iso := _plain_iso(values)) is not None:
        return iso
    return parse_dates([_ZONE.sub(r"\1", clean(value)) for value in values], order, name)


def distinct_moments(values: Sequence[Any], order: str | None, name: str) -> Array | None:
    """Do :func:`clock_times`, but in UTC where zones would merge or reorder the moments."""
    local = clock_times(values, order, name)
    if local is None:
        return None
    if any(getattr(value, "tzinfo", None) for value in values):
        pandas = require("pandas", "Reading dates")
        utc = pandas.to_datetime(list(values), utc=True).tz_localize(None).to_numpy("M8[us]")
    elif any(isinstance(value, str) and _ZONE.search(value.strip()) for value in values):
        utc = parse_dates([clean(value) for value in values], order, name)
    else:
        return local
    if utc is None:
        return None
    places = [np.unique(moments, return_inverse=True)[1] for moments in (local, utc)]
    return local if np.array_equal(places[0], places[1]) else utc


def coarsest_unit(moments: Array) -> Array:
    """Return moments in days or seconds, if that loses nothing."""
    if moments.dtype not in ("M8[Y]", "M8[M]"):
        for unit in ("M8[D]", "M8[s]"):
            if (moments == moments.astype(unit)).all():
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
        return "year" if step % 12 == 0 else "quarter" if step % 3 == 0 else "month"
    return "date" if np.gcd.reduce(np.diff(days).astype(np.int64)) % 7 else "week"
