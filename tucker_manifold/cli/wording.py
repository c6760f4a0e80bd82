"""Numbers, labels and dates, as a person would write them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..data.labelled import as_text
from ..manifold.multilinear import Array

_MONTHS = (
    *("January", "February", "March", "April", "May", "June", "July"),
    *("August", "September", "October", "November", "December"),
)
_MOST_NAMED, _MOST_DIGITS = 4, 12


def amount(value: float, beside: float | None = None) -> str:
    """Write a number to three digits, or to as many as tell it from the one ``beside`` it."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    size = min(abs(value), 10 * abs(value - beside)) if beside not in (None, value) else abs(value)
    if not 1e-6 <= abs(value) < 1e15:
        return f"{value:.3g}"
    decimals = min(max(2 - math.floor(math.log10(size)), 0), _MOST_DIGITS)
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def joined(words: Sequence[str]) -> str:
    """Write ``a, b and c``."""
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def some_labels(labels: Array, chosen: Array) -> str:
    """Write the labels at the positions ``chosen``, of which the first matter most.

    Runs of neighbouring numbers become ranges. Only the first few are named.
    """
    ordered = np.sort(chosen)
    runs = [chosen[i : i + 1] for i in range(len(chosen))]
    if labels.dtype.kind in "iuf" and np.all(labels[1:] > labels[:-1]):
        spans = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
        runs = [run for s in spans for run in ([s] if len(s) > 2 else s[:, None])]
        if len(runs) > _MOST_NAMED:
            place = dict(zip(chosen.tolist(), range(len(chosen)), strict=True))
            runs.sort(key=lambda run: min(place[i] for i in run.tolist()))
            runs[:_MOST_NAMED] = sorted(runs[:_MOST_NAMED], key=lambda run: run[0])
    words = [" to ".join(as_text(labels[np.unique(run[[0, -1]])])) for run in runs[:_MOST_NAMED]]
    rest = sum(map(len, runs[_MOST_NAMED:]))
    return joined(words + [f"{rest:,} more"] * bool(rest))


def _date(moment: np.datetime64, step: str) -> str:
    year, month, day = map(int, str(moment.astype("M8[D]")).rsplit("-", 2))
    if step == "half year":
        return f"the {'first' if month < 7 else 'second'} half of {year}"
    if step in ("year", "quarter"):
        return str(year) if step == "year" else f"Q{(month + 2) // 3} {year}"
    name = f"{_MONTHS[month - 1]} {year}"
    return name if step == "month" else f"{'the week of ' * (step == 'week')}{day} {name}"


def period(first: np.datetime64, last: np.datetime64, step: str) -> str:
    """Write a span of the calendar whose times are a ``step`` apart, to open a sentence."""
    a, b = _date(first, step), _date(last, step)
    if step in ("hour", "time"):
        start, end = (str(t.astype("M8[s]"))[-8:].removesuffix(":00") for t in (first, last))
        if a != b:
            return f"From {start} on {a} to {end} on {b}"
        return f"On {a} at {start}" if first == last else f"On {a}, from {start} to {end}"
    if a == b:
        return f"{'On' if step == 'date' else 'In'} {a}"
    if first.astype("M8[Y]") == last.astype("M8[Y]") and step != "half year":
        a = a.rpartition(" ")[0]
    return f"From {a} to {b}"
