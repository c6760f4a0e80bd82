"""Numbers, labels, dates and events, as a person would write them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..data.labelled import as_text
from ..manifold.multilinear import Array
from ..series.events.result import Events
from .search import MEASURES, Finding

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


def _joined(words: Sequence[str]) -> str:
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
    return _joined(words + [f"{rest:,} more"] * bool(rest))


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


def time_text(found: Events, time: int) -> str:
    """Write a time for a table: in ISO form, or as its labels."""
    label = found.when(time)
    if isinstance(label, np.datetime64):
        if len(found.time) > 1 and not np.isnat(label) and _step(found) in ("hour", "time"):
            return str(label.astype("M8[s]")).removesuffix(":00")
        return as_text(np.array([label]))[0]
    return " ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _step(found: Events) -> str | None:
    axis = found.axis
    if axis is None:
        return None
    return "half year" if axis.step == "quarter" and round(axis.days or 0) == 183 else axis.step


def _when(found: Events, span: tuple[int, int]) -> str:
    if found.moments is not None:
        start, end = found.moments[list(span)]
        if not (np.isnat(start) or np.isnat(end)):
            return period(start, end, str(_step(found)))
    sides = [len(found.names[name]) for name in found.time]
    first, last = (
        ", ".join(
            f"{name} {as_text(found.names[name][[i]])[0]}"
            for name, i in zip(found.time, np.unravel_index(time, sides), strict=True)
        )
        for time in span
    )
    return f"At {first}" if first == last else f"From {first} to {last}"


def _where(finding: Finding) -> str:
    """Name the labels involved, and first those that depart most."""
    found, cells = finding.found, finding.found.cells(finding.number)
    departures = np.sign(finding.score) * (
        found.data[cells] - found.reference(finding.number)[cells]
    )
    places = []
    for (name, labels), index in zip(found.names.items(), cells, strict=True):
        if name in (*found.time, found.along, MEASURES * (not found.measure)) or len(labels) == 1:
            continue
        chosen = np.unique(index)
        chosen = chosen[np.argsort(-np.bincount(index, departures)[chosen], kind="stable")]
        text = some_labels(labels, chosen)
        if len(chosen) < len(labels):
            places.append(f"{name} {text}")
        else:
            places.append(f"every {name}" + f" (most of all {text})" * text.endswith(" more"))
    return "; ".join(places)


def _change(observed: float, expected: float, additive: bool) -> str:
    side, gap = "above" if observed > expected else "below", abs(observed - expected)
    if not additive or expected <= 0 or observed < 0 or observed > 1000 * expected:
        return f"{amount(gap)} {side}"
    if observed >= 2 * expected:
        return f"{amount(round(observed / expected, 1))} times as much"
    share = 100 * gap / expected
    return f"{round(share) if 10 <= share < 99 else amount(float(f'{share:.2g}'))}% {side}"


def account(finding: Finding) -> str:
    """Say what happened, where, when and how much, against what was expected."""
    found, event = finding.found, finding.found.event(finding.number)
    count = len(event.cells[0])
    divisor, verb = (1, "totalled") if finding.additive else (count, "averaged")
    observed, expected = (total / divisor for total in finding.sums)
    change, names = _change(observed, expected, finding.additive), finding.measures
    if found.along is not None:  # A fibre may differ in its shape alone.
        gaps = (found.data - found.usual)[event.cells]
        change += f"; along {found.along} it is typically {amount(np.abs(gaps).mean())} off"
    measure = _joined(names if len(names) <= 4 else [*names[:3], f"{len(names) - 3} more measures"])
    if measure == "value" or measure.startswith("increase"):
        measure = f"the {measure}"
    where = _where(finding)
    if event.span is None:
        setting = f"For {where or 'all cells'}"
    else:
        setting = _when(found, event.span) + (f", for {where}" if where else "")
    text = (
        f"{setting}: {measure} {'was' if count == 1 else verb} {amount(observed, expected)}, "
        f"against {amount(expected, observed)} expected ({change})."
    )
    return f"{text} The change has lasted." if event.kind == "shift" else text
