"""Dates, timestamps and periods as people write them."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...doubts import DoubtError
from ...extras import require
from ...manifold.multilinear import Array
from ..names import clean
from .foreign import as_moments
from .units import DAY, NAT, numbered_week
from .zones import ZONE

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
_YEAR = re.compile(r"(?:[XYF]|YR|FY ?)?([12]\d{3})(?: \[YR\d{4}\]|\.0)?")
_PERIOD = re.compile(r"(?:FY ?)?([12]\d{3})[- ]?([ASHTQMWD])(\d{1,3})", re.IGNORECASE)
_QUARTER_FIRST = re.compile(r"(Q[1-4]|[SH][12])[- /]([12]\d{3})", re.IGNORECASE)
_SPLIT_YEAR = re.compile(r"([12]\d{3})[-/](\d\d|\d{4})")
_SHORT_MONTH = re.compile(r"[A-Za-z]{3}-\d\d")
# SDMX's reporting periods: each letter's kind, and the digits that its number may have.
_KINDS = {
    "A": ("year", (1,)),
    "S": ("half year", (1, 2)),
    "H": ("half year", (1, 2)),
    "T": ("trimester", (1,)),
    "Q": ("quarter", (1, 2)),
    "M": ("month", (1, 2)),
    "W": ("week", (1, 2)),
    "D": ("day", (3,)),
}
_MONTHS_IN = {"year": 12, "half year": 6, "trimester": 4, "quarter": 3, "month": 1}
_END_OF_DAY = re.compile(r"(?<=[ T])24(:00(:00)?)$")
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
MONTH_NUMBERS, WEEKDAY_NUMBERS = (
    {name[:size]: i + 1 for i, name in enumerate(names.split()) for size in (3, None)}
    for names in (_MONTHS, _WEEKDAYS)
)
_YEARS_AHEAD = 5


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
    texts = [ZONE.sub(r"\1", text) for text in texts] if "%z" in form else list(texts)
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


def _split_years(texts: Sequence[str]) -> Array | None:
    """Return the first years of labels such as ``2019/20``. Alone, ``2011/12`` is a month."""
    found = [match for text in texts if (match := _SPLIT_YEAR.fullmatch(text))]
    if len(found) < len(texts) or any((int(m[2]) - int(m[1])) % 100 != 1 for m in found):
        return None
    month = len(set(texts)) == 1 and 1 <= int(found[0][2]) <= 12
    return None if month else np.array([match[1] for match in found], "M8[Y]")


def _likelier_order(readings: Sequence[Array]) -> str:
    """Return the order of day and month under which the dates have the shorter longest gap."""
    gaps = [np.diff(np.unique(own)).astype(np.int64).max(initial=0) for own in readings]
    return list(_ORDERED_DATES)[int(np.argmin(gaps))]


def parse_dates(texts: Sequence[str], order: str | None, name: str) -> Array | None:
    """Return the moments that texts spell, in UTC if they have zones, or None for other text."""
    if order == "text" or not all(_DATE_LIKE.fullmatch(text) for text in texts):
        return None
    if (moments := _plain_iso(texts)) is not None:
        return moments
    ends = [bool(_END_OF_DAY.search(text)) for text in texts]
    if any(ends):  # 24:00 is the next midnight.
        moments = parse_dates([_END_OF_DAY.sub(r"00\1", text) for text in texts], order, name)
        return None if moments is None else moments + np.array(ends) * DAY
    texts = [text.removesuffix(" UTC").removesuffix(" DST") for text in texts]
    if (years := _split_years(texts)) is not None:
        return years
    if (months := _by_formats(texts, _WHOLE_MONTHS)) is not None:
        return months.astype("M8[M]")
    readings = []
    for key in [order] if order else _ORDERED_DATES:
        formats = [day + clock for day in _PLAIN_DATES + _ORDERED_DATES[key] for clock in _CLOCKS]
        if (moments := _by_formats(texts, ["ISO8601", *formats])) is not None:
            readings.append(moments)
    if len(readings) == 2 and (differ := readings[0] != readings[1]).any():
        raise DoubtError(
            f"In column {name!r}, the date {texts[differ.argmax()]!r} is ambiguous: day first or "
            "month first? Say so with dates='dmy' or 'mdy', or keep it as 'text'.",
            {"dates": _likelier_order(readings)},
        )
    return readings[0] if readings else None


def is_date(text: str) -> bool:
    """Tell whether text is a date, under either order of day and month."""
    return any(parse_dates([text], order, "") is not None for order in _ORDERED_DATES)


def period_kind(text: str) -> str | None:
    """Return the kind of period that text such as ``2019``, ``2020W14`` or ``2020Q1`` names."""
    if found := _PERIOD.fullmatch(_QUARTER_FIRST.sub(r"\2\1", text)):
        kind, digits = _KINDS[found[2].upper()]
        return kind if len(found[3]) in digits else None
    if _SHORT_MONTH.fullmatch(text) and text[:3].lower() in MONTH_NUMBERS:
        return "month"
    return "year" if _YEAR.fullmatch(text) else None


def parse_periods(texts: Sequence[str]) -> Array | None:
    """Return the starts of periods of one kind, with NaT for such as week 99; else None."""
    kinds = set(map(period_kind, texts))
    if len(kinds) != 1 or None in kinds:
        return None
    if all(map(_YEAR.fullmatch, texts)):
        return np.array([_YEAR.sub(r"\1", text) for text in texts], "M8[Y]")
    found = [_PERIOD.fullmatch(_QUARTER_FIRST.sub(r"\2\1", text)) for text in texts]
    if not all(found):
        months = _by_formats(texts, ["%b-%y"])
        return None if months is None else months.astype("M8[M]")
    years = np.array([match[1] for match in found if match], "M8[Y]")
    counts = np.array([int(match[3]) for match in found if match])
    if kinds == {"week"}:
        return numbered_week(years, counts)
    step = DAY if kinds == {"day"} else np.timedelta64(_MONTHS_IN[str(kinds.pop())], "M")
    starts = years + (counts - 1) * step
    return np.where(starts.astype("M8[Y]") == years, starts, NAT)


def clock_times(values: Any, order: str | None, name: str) -> Array | None:
    """Return dates, or text that spells them, as their own clocks show them; else None."""
    if getattr(values, "dtype", np.dtype(object)).kind == "M":
        pandas = require("pandas", "Reading dates")
        return pandas.DatetimeIndex(values).tz_localize(None).to_numpy("M8[us]")
    if not isinstance(values[0], str) and (found := as_moments(values)) is not None:
        return found.astype("M8[us]")
    if order != "text" and isinstance(values[0], str) and (iso := _plain_iso(values)) is not None:
        return iso
    return parse_dates([ZONE.sub(r"\1", clean(value)) for value in values], order, name)
