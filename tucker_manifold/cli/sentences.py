"""An event as a plain sentence, and as a row of a table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.labelled import as_text
from ..series.events.result import Events
from .measures import MEASURES
from .search import Finding, Search
from .wording import amount, joined, period, some_labels

_NO_TIME = "No time was found, so changes over time were not sought: name it with --time. "
QUIET = "No events were found: nothing departs from the usual pattern by more than its noise."
_COLUMNS = ("start", "end", "measure", "observed", "expected", "score", "cells")
_COLUMNS_ADDED = ("observed_mean", "expected_mean", "description", "kind")


@dataclass(frozen=True)
class Account:
    """An event in words. ``observed`` and ``expected`` are totals or averages, as ``verb`` says."""

    when: str
    where: str
    measure: str
    verb: str
    observed: str
    expected: str
    change: str
    lasting: bool = False

    def __str__(self) -> str:
        setting = ", ".join(filter(None, [self.when, self.where and f"for {self.where}"]))
        text = f"{setting}: {self.measure} {self.verb} {self.observed}, against {self.expected}"
        return (
            f"{text[0].upper()}{text[1:]} expected ({self.change})."
            + " The change has lasted." * self.lasting
        )


def time_text(found: Events, time: int) -> str:
    """Write a time for a table: in ISO form, or as its labels."""
    label = found.when(time)
    if isinstance(label, np.datetime64):
        if len(found.time) > 1 and not np.isnat(label) and _step(found) in ("hour", "time"):
            return str(label.astype("M8[s]")).removesuffix(":00")
        return as_text(np.array([label]))[0]
    return " ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _step(found: Events) -> str | None:
    if (axis := found.axis) is None:
        return None
    return "half year" if axis.step == "quarter" and round(axis.days or 0) == 183 else axis.step


def _when(found: Events, span: tuple[int, int]) -> str:
    if found.moments is not None and not np.isnat(ends := found.moments[list(span)]).any():
        return period(ends[0], ends[1], str(_step(found)))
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


def account(finding: Finding) -> Account:
    """Say what happened, where, when and how much, against what was expected."""
    found, event = finding.found, finding.found.event(finding.number)
    count = len(event.cells[0])
    observed, expected = (
        float(a[event.cells].sum()) / (1 if finding.additive else count)
        for a in (found.data, found.reference(finding.number))
    )
    change, names = _change(observed, expected, finding.additive), finding.measures
    measure = joined(names if len(names) <= 4 else [*names[:3], f"{len(names) - 3} more measures"])
    if found.along is not None:  # A fibre may differ in its shape alone.
        gaps = (found.data - found.usual)[event.cells]
        change += f"; along {found.along} it is typically {amount(np.abs(gaps).mean())} off"
    return Account(
        "" if event.span is None else _when(found, event.span),
        _where(finding) or ("all cells" if event.span is None else ""),
        f"the {measure}" if measure == "value" or measure.startswith("increase") else measure,
        "was" if count == 1 else "totalled" if finding.additive else "averaged",
        amount(observed, expected),
        amount(expected, observed),
        change,
        event.kind == "shift",
    )


def event_rows(search: Search) -> tuple[list[str], list[dict[str, Any]]]:
    """Return the names of the table's columns, and a row an event. Labels come as lists."""
    first, own = search.results[0], _COLUMNS + _COLUMNS_ADDED
    keys = {
        n: f"{n}_label" if n in own else n for n in first.names if n not in (*first.time, MEASURES)
    }
    header, rows = [*own[:2], *keys.values(), *own[2:]], []
    for finding in search.findings:
        found, event = finding.found, finding.found.event(finding.number)
        ends = [None, None] if event.span is None else [time_text(found, t) for t in event.span]
        labels = [as_text(found.members(finding.number)[name]) for name in keys]
        sums = [float(a[event.cells].sum()) for a in (found.data, found.reference(finding.number))]
        count = len(event.cells[0])
        cells = [*ends, *labels, "; ".join(finding.measures), *sums, float(event.score), count]
        cells += [sums[0] / count, sums[1] / count, str(account(finding)), event.kind]
        rows.append(dict(zip(header, cells, strict=True)))
    return header, rows


def headline(search: Search, shown: int) -> str:
    """Say how many events there are, before the strongest ``shown``. A lack of time comes first."""
    count, first = len(search.findings), search.results[0]
    doubt = "" if first.time or first.along else _NO_TIME
    if count < 2:
        return doubt + ("One event was found." if count else QUIET)
    order = f"These are the {shown} strongest." if count > shown else "The strongest is first."
    return f"{doubt}{count:,} events were found. {order}"
