"""Turn a column into labels in their natural order, and each row's index among them."""

from __future__ import annotations

import datetime
import numbers
import re
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from ...extras import require
from ...manifold.multilinear import Array
from ..names import clean
from ..time.spellings import MONTH_NUMBERS, WEEKDAY_NUMBERS, clock_times, parse_periods
from ..time.units import coarsest_unit
from ..time.zones import has_one_clock, utc_offsets

_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}", re.ASCII)
_DECIMAL = re.compile(r"-?(0|[1-9]\d*)([.,]\d+)?([eE][+-]\d{1,3})?", re.ASCII)
_TYPESET = str.maketrans("\u2018\u2019\u201c\u201d\u2010\u2013\u2014", "''\"\"---")


def natural_key(text: str) -> tuple[Any, ...]:
    """Sort text so that ``item 2`` comes before ``item 10``."""
    parts = re.split(r"([0-9]{1,30})", text.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], text


def _text_key(texts: Sequence[str]) -> Callable[[str], Any]:
    for places in (MONTH_NUMBERS, WEEKDAY_NUMBERS):
        if all(text.lower() in places for text in texts):
            return lambda text: (places[text.lower()], text)
    starts = parse_periods(texts)
    if starts is not None and not np.isnat(starts).any():
        moments = dict(zip(texts, starts.astype(np.int64).tolist(), strict=True))
        return lambda text: (moments[text], text)
    if all(_DECIMAL.fullmatch(text) for text in texts):
        return lambda text: (Decimal(text.replace(",", ".")), text)
    return natural_key


def _warn_of_twins(labels: Sequence[str], name: str) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", label).translate(_TYPESET).casefold().rstrip(".")
        twin = seen.setdefault(" ".join(plain.split()), label)
        if twin != label:
            message = f"In {name!r}, {twin!r} and {label!r} are kept as different labels."
            warnings.warn(f"{message} If they mean the same, spell them alike.", stacklevel=5)
            return


def _exact_numbers(values: Sequence[Any]) -> Array | None:
    """Return numbers in a type that holds each exactly, or None if there is none."""
    typed = np.array(values)
    if typed.dtype.kind in "biu":
        return typed
    if all(isinstance(value, numbers.Integral) for value in values):
        whole = [int(value) for value in values]
        return np.array(whole, np.uint64) if min(whole) >= 0 and max(whole) < 2**64 else None
    if typed.dtype.kind == "f" and (np.abs(typed) < 2**53).all() and not (typed % 1).any():
        return typed.astype(int)
    return typed


def _in_order_of_time(local: Array, offsets: Array | None) -> tuple[Array, Array]:
    """Return moments as labels on their own clock, which may show an hour twice, or else in UTC."""
    if offsets is None:
        return np.unique(coarsest_unit(local), return_inverse=True)
    utc, first, places = np.unique(local - offsets, return_index=True, return_inverse=True)
    return coarsest_unit(local[first] if has_one_clock(local, offsets) else utc), places


def sort_labels(values: Sequence[Any], name: str, dates: str | None) -> tuple[Array, Array]:
    """Return the distinct labels in natural order, and each value's index among them.

    Text becomes numbers or dates only when all of it does, and nothing is lost:
    ``007`` and ``NA`` stay text.
    """
    if all(isinstance(value, datetime.timedelta | np.timedelta64) for value in values):
        typed = require("pandas", "Reading durations").to_timedelta(list(values)).to_numpy()
        typed = typed.astype("m8[s]") if (typed == typed.astype("m8[s]")).all() else typed
    elif all(isinstance(value, numbers.Real) for value in values):
        typed = _exact_numbers(values)
    elif all(_INTEGER.fullmatch(clean(value)) for value in values):
        typed = np.array([int(clean(value)) for value in values])
    else:
        typed = clock_times(values, dates, name)
        if typed is not None:
            return _in_order_of_time(typed, utc_offsets(values))
    if typed is not None:
        return np.unique(typed, return_inverse=True)
    texts = [clean(value) for value in values]
    ordered = sorted(set(texts), key=_text_key(texts))
    _warn_of_twins(ordered, name)
    places = {text: i for i, text in enumerate(ordered)}
    return np.array(ordered), np.array([places[text] for text in texts])
