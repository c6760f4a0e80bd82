"""Turn a column into labels in their natural order, and each row's index among them."""

from __future__ import annotations

import datetime
import numbers
import re
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..extras import require
from ..geometry.multilinear import Array

_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}", re.ASCII)
_DECIMAL = re.compile(r"-?(0|[1-9]\d{0,8})([.,]\d{1,6})?", re.ASCII)
_DATE_LIKE = re.compile(r"(?=.*\d\d)(\d{1,4}|[^\W\d]{3,9})[-/., ]+\w.*")
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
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


def natural_key(text: str) -> tuple[Any, ...]:
    """Sort text so that ``item 2`` comes before ``item 10``."""
    parts = re.split(r"([0-9]{1,30})", text.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], text


def _clean(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return unicodedata.normalize("NFC", str(value)).replace("\xa0", " ").strip().strip("\u200b")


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
                whole = np.char.str_len(source[left]) >= (10 if full else 0)
                moments[left] = np.where(
                    whole, found.tz_localize(None).to_numpy("M8[us]"), moments[left]
                )
                break
        if np.isnat(moments[left][0]):
            return None
    return moments


def _dates(texts: Sequence[str], order: str | None, name: str) -> Array | None:
    if order == "text" or not all(_DATE_LIKE.fullmatch(text) for text in texts):
        return None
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


def _coarsest(moments: Array) -> Array:
    if moments.dtype != "M8[M]":
        for unit in ("M8[D]", "M8[s]"):
            if (moments == moments.astype(unit)).all():
                return moments.astype(unit)
    return moments


def _text_key(texts: Sequence[str]) -> Callable[[str], Any]:
    for calendar in (_MONTHS, _WEEKDAYS):
        places = {n[:size]: i for i, n in enumerate(calendar.split()) for size in (3, None)}
        if all(text.lower() in places for text in texts):
            return lambda text: (places[text.lower()], text)
    if all(_DECIMAL.fullmatch(text) for text in texts):
        return lambda text: (float(text.replace(",", ".")), text)
    return natural_key


def _warn_of_twins(labels: Sequence[str], name: str) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        twin = seen.setdefault(" ".join(label.casefold().split()), label)
        if twin != label:
            message = f"In {name!r}, {twin!r} and {label!r} are kept as different labels."
            warnings.warn(f"{message} If they mean the same, spell them alike.", stacklevel=5)
            return


def sort_labels(values: Sequence[Any], name: str, dates: str | None) -> tuple[Array, Array]:
    """Return the distinct labels in natural order, and each value's index among them.

    Text becomes numbers or dates only when all of it does, and nothing is lost:
    ``007`` and ``NA`` stay text.
    """
    typed = None
    if all(isinstance(value, datetime.date | np.datetime64) for value in values):
        pandas = require("pandas", "Reading dates")
        typed = pandas.to_datetime(list(values), utc=True).tz_localize(None).to_numpy("M8[us]")
    elif all(isinstance(value, numbers.Real) for value in values):
        typed = np.array(values)
        whole = typed.dtype.kind == "f" and (np.abs(typed) < 2**53).all() and not (typed % 1).any()
        typed = typed.astype(int) if whole else typed
    else:
        texts = [_clean(value) for value in values]
        if all(_INTEGER.fullmatch(text) for text in texts):
            typed = np.array([int(text) for text in texts])
        elif (typed := _dates(texts, dates, name)) is None:
            ordered = sorted(set(texts), key=_text_key(texts))
            _warn_of_twins(ordered, name)
            places = {text: i for i, text in enumerate(ordered)}
            return np.array(ordered), np.array([places[text] for text in texts])
    return np.unique(_coarsest(typed) if typed.dtype.kind == "M" else typed, return_inverse=True)


def is_blank(value: Any) -> bool:
    """Tell whether a cell holds only spaces."""
    return isinstance(value, str) and not _clean(value)
