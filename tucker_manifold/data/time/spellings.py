"""Dates, timestamps and periods as people write them."""

from __future__ import annotations

import datetime
import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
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
_ORDERS = ("dmy", "mdy")
_SHORT_YEAR = re.compile(r"^(\d\d?/\d\d?/|\d\d?\.\d\d?\.|\d\d?-[A-Za-z]{3}-)(?=\d\d\b)")
_HOUR_AND_MINUTE = re.compile(r"(?<= )\d\d?:\d\d?")
_DAY_AND_MONTH = re.compile(r"%[dm]([-/.])%[dm]")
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


def _day_formats(text: str, order: str) -> list[str]:
    """Return the format that pandas finds in a date, if any, with day and month in some order."""
    if re.match(r"\d{4}-\d\d-\d\d", text):
        return ["ISO8601"]
    # pandas needs a year of four digits, names with one capital, and an hour of the morning.
    model, short_year = _SHORT_YEAR.subn(r"\g<1>20", text.title())
    model = re.sub(r" [AP]m$", " AM", _HOUR_AND_MINUTE.sub("11:58", model))
    with warnings.catch_warnings(action="ignore"):  # It warns of the order, which is set below.
        form = require("pandas.tseries.api", "Reading dates").guess_datetime_format(model)
    if form is None or not (_DAY_AND_MONTH.search(form) or ("%d" in form and "%b" in form.lower())):
        return []
    month_first = form.startswith("%Y") or (order == "mdy" and ".%Y" not in form)
    form = _DAY_AND_MONTH.sub(r"%m\1%d" if month_first else r"%d\1%m", form)
    return [form.replace("%Y", "%y") if short_year else form]


def _by_formats(texts: Sequence[str], formats: Callable[[str], Sequence[str]]) -> Array | None:
    """Return the moments of texts, or None unless each fits one of the ``formats`` of some text."""
    pandas = require("pandas", "Reading dates")
    source, moments = np.array(texts), np.full(len(texts), np.datetime64("NaT", "us"))
    short_years = np.zeros(len(texts), dtype=bool)
    while np.isnat(moments).any():
        left = np.flatnonzero(np.isnat(moments))
        first = str(source[left[0]])
        for form in formats(first):
            if pandas.notna(pandas.to_datetime(first, format=form, errors="coerce")):
                if form == "ISO8601":  # It would take a bare year or month for its first day.
                    left = left[np.char.str_len(source[left]) >= 10]
                found = pandas.to_datetime(source[left], format=form, errors="coerce", utc=True)
                moments[left] = found.tz_localize(None).to_numpy("M8[us]")
                short_years[left] = "%y" in form
                break
        if np.isnat(moments[left[0]]):
            return None
    moments[short_years] = _in_one_run(moments[short_years])
    return moments


def _split_years(texts: Sequence[str]) -> Array | None:
    """Return the first years of labels such as ``2019/20``. Alone, ``2011/12`` is a month."""
    found = [match for match in map(_SPLIT_YEAR.fullmatch, texts) if match]
    if len(found) < len(texts) or any((int(m[2]) - int(m[1])) % 100 != 1 for m in found):
        return None
    month = len(set(texts)) == 1 and 1 <= int(found[0][2]) <= 12
    return None if month else np.array([match[1] for match in found], "M8[Y]")


def _likelier_order(readings: Sequence[Array]) -> str:
    """Return the order of day and month under which the dates have the shorter longest gap."""
    gaps = [np.diff(np.unique(own)).astype(np.int64).max(initial=0) for own in readings]
    return _ORDERS[int(np.argmin(gaps))]


def parse_dates(texts: Sequence[str], order: str | None, name: str) -> Array | None:
    """Return the moments that texts spell, in UTC if they have zones, or None for other text."""
    if order == "text" or not all(_DATE_LIKE.fullmatch(text) for text in texts):
        return None
    moments = _plain_iso(texts)
    if moments is not None:
        return moments
    ends = [bool(_END_OF_DAY.search(text)) for text in texts]
    if any(ends):  # 24:00 is the next midnight.
        moments = parse_dates([_END_OF_DAY.sub(r"00\1", text) for text in texts], order, name)
        return None if moments is None else moments + np.array(ends) * DAY
    texts = [text.removesuffix(" UTC").removesuffix(" DST") for text in texts]
    years = _split_years(texts)
    if years is not None:
        return years
    months = _by_formats(texts, lambda _: _WHOLE_MONTHS)
    if months is not None:
        return months.astype("M8[M]")
    orders = [order] if order else _ORDERS
    tried = [_by_formats(texts, partial(_day_formats, order=own)) for own in orders]
    readings = [reading for reading in tried if reading is not None]
    if len(readings) == 2 and (readings[0] != readings[1]).any():
        differ = readings[0] != readings[1]
        raise DoubtError(
            f"In column {name!r}, the date {texts[differ.argmax()]!r} is ambiguous: day first or "
            "month first? Say so with dates='dmy' or 'mdy', or keep it as 'text'.",
            {"dates": _likelier_order(readings)},
        )
    return readings[0] if readings else None


def is_date(text: str) -> bool:
    """Tell whether text is a date, under either order of day and month."""
    return any(parse_dates([text], order, "") is not None for order in _ORDERS)


def period_kind(text: str) -> str | None:
    """Return the kind of period that text such as ``2019``, ``2020W14`` or ``2020Q1`` names."""
    found = _PERIOD.fullmatch(_QUARTER_FIRST.sub(r"\2\1", text))
    if found:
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
        months = _by_formats(texts, lambda _: ["%b-%y"])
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
    if isinstance(values[0], str):
        found = None if order == "text" else _plain_iso(values)
    else:
        found = as_moments(values)
    if found is not None:
        return found.astype("M8[us]", copy=False)
    return parse_dates([ZONE.sub(r"\1", clean(value)) for value in values], order, name)
