"""Search each measure of a table apart, and rank all their events together."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..events.find import find_events
from ..events.result import Events
from ..io.options import listed
from ..plot.measure import adds_up
from ..storage.labelled import Labelled, as_text
from .cumulative import increments
from .times import counts_rows

MEASURES = "variable"  # The mode that the reader makes of several columns of values.
_NO_TIME = "No time was found. If there is one, name its column or mode with --time."


@dataclass(frozen=True)
class Finding:
    """Event ``number`` of ``found``. It is told in totals if ``additive``, else in averages."""

    found: Events
    number: int
    additive: bool

    @property
    def score(self) -> float:
        """The event's score."""
        return self.found.event(self.number).score


@dataclass(frozen=True)
class Search:
    """The events of all measures, strongest first, and what was assumed."""

    findings: list[Finding]
    results: list[Events]
    notes: list[str]


def _measures(table: Labelled, used: Sequence[str | None]) -> Iterator[Labelled]:
    if MEASURES not in table.labels or MEASURES in used:
        measure = table.measure or ("rows" if counts_rows(table) else None)
        yield Labelled(table.data, table.labels, measure=measure)
        return
    values, k = np.asarray(table), table.labels.number(MEASURES)
    labels = {name: own for name, own in table.labels.items() if name != MEASURES}
    for i, name in enumerate(as_text(table.labels[k])):
        yield Labelled(values.take(i, axis=k), labels, measure=name)


def search(
    table: Labelled,
    time: Sequence[str],
    *,
    along: str | None = None,
    family: str = "auto",
    cumulative: str = "auto",
) -> Search:
    """Find the events of a table. A measure that cannot be searched is noted, if others can."""
    if cumulative == "yes" and not time:
        raise ValueError("--cumulative yes needs a time. Name it with --time.")
    parts, results, errors = list(_measures(table, [*time, along])), [], []
    said: dict[str, list[str | None]] = {}
    for part in parts:
        steps = None
        if time and cumulative != "no":
            steps = increments(part, time, certain=cumulative == "yes")
        data = part if steps is None else steps
        try:
            results.append(find_events(data, time=list(time) or None, along=along, family=family))
            own = [*data.notes, *results[-1].notes]
        except ValueError as error:
            errors.append(error)
            own = [f"Not searched. {error}"]
        for note in own:
            said.setdefault(note, []).append(part.measure)
    if not results:
        raise errors[0]
    notes = [*table.notes, *([] if time or along else [_NO_TIME])]
    if len(parts) > 1:
        notes.append(f"Each of the {len(parts)} measures was searched apart, in its own units.")
    for note, names in said.items():
        notes.append(note if len(names) == len(parts) else f"For {listed(names, 3)}: {note}")
    findings = [
        Finding(found, number, additive)
        for found, additive in zip(results, map(adds_up, results), strict=True)
        for number in range(len(found))
    ]
    return Search(sorted(findings, key=lambda finding: -abs(finding.score)), results, notes)
