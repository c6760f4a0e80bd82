"""Search each measure of a table apart, and rank all their events together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..data.labelled import Labelled, as_text
from ..data.readers.options import listed
from ..plot.measure import adds_up
from ..series.events.find import find_events
from ..series.events.result import Events
from .cumulative import increments
from .measures import MEASURES, apart, stacked, together, total_among

_NO_TIME = "No time was found. If there is one, name its column or mode with --time."


@dataclass(frozen=True)
class Finding:
    """Event ``number`` of ``found``. It is told in totals if ``additive``, else in averages."""

    found: Events
    number: int
    additive: bool

    @property
    def measures(self) -> list[str]:
        """The names of the values that it involves."""
        if self.found.measure is None and MEASURES in (members := self.found.members(self.number)):
            return as_text(members[MEASURES])
        return [self.found.measure or "value"]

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


def search(
    table: Labelled,
    time: Sequence[str],
    *,
    along: str | None = None,
    family: str = "auto",
    cumulative: str = "auto",
    since: str | None = None,
    keep_totals: bool = False,
) -> Search:
    """Find the events of a table. A measure that cannot be searched is noted, if others can."""
    if cumulative == "yes" and not time:
        raise ValueError("--cumulative yes needs a time. Name it with --time.")
    parts, results, errors = apart(table, [*time, along]), [], []
    names, notes = (
        [part.measure for part in parts],
        [*table.notes, *([] if time or along else [_NO_TIME])],
    )
    if time and cumulative != "no":
        steps = [increments(part, time, certain=cumulative == "yes") for part in parts]
        parts = [part if own is None else own for part, own in zip(parts, steps, strict=True)]
    groups, said = together(parts, time), dict[str, list[str | None]]()
    for group in groups:
        if not keep_totals and (total := total_among(group)) is not None:
            group[:] = [part for part in group if part is not total]
            notes.append(f"Left out: {total.measure!r}, as the sum of other measures.")
        data, members = stacked(group), [part.measure for part in group]
        if len(group) > 1:
            notes.append(f"{listed(members)} move together, so they were searched together.")
        try:
            results.append(
                find_events(data, time=list(time) or None, along=along, family=family, since=since)
            )
            own = [*data.notes, *results[-1].notes]
        except ValueError as error:
            errors.append(error)
            own = [f"Not searched. {error}"]
        for note in own:
            said.setdefault(note, []).extend(members)
    if not results:
        raise errors[0]
    if len(groups) > 1:
        notes.append(
            f"The {len(names)} measures were searched in {len(groups)} parts, in their own units."
        )
    if since is not None:
        notes.append(
            f"The usual was learnt from the times before {since}. Those from then on were judged."
        )
    for note, members in said.items():
        notes.append(
            note if len(members) == sum(map(len, groups)) else f"For {listed(members, 3)}: {note}"
        )
    findings = [
        Finding(found, number, additive)
        for found, additive in zip(results, map(adds_up, results), strict=True)
        for number in range(len(found))
    ]
    return Search(sorted(findings, key=lambda finding: -abs(finding.score)), results, notes)
