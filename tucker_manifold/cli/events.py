"""``tucker-manifold events``: from a file to what happened in it."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from .. import plot
from ..data.labelled import as_text
from ..families.registry import as_family
from ..plot.events import adds_up
from ..plot.series import record
from ..results.sections import Section
from .folder import EVENT_FILES, drafted, earlier_results, inert, reserved, write_rows
from .reading import modes_named, read_in_time, source_name
from .report import Picture, assumptions, conclude, gathered_warnings, write_page
from .search import MEASURES, Finding, Search, search
from .wording import account, time_text

_PRINTED, _CHARTED, _UNFOLDED, _LISTED = 5, 6, 15, 200
_COLUMNS = (
    *("start", "end", "measure", "observed", "expected", "score", "cells"),
    *("observed_mean", "expected_mean", "description", "kind"),
)
_NO_TIME = "No time was found, so changes over time were not sought: name it with --time. "
_QUIET = "No events were found: nothing departs from the usual pattern by more than its noise."
_SCORES = (
    "An event is a box of cells: a span of time, for one series or several. Its score is its "
    "departure from the expected, in robust deviations of boxes of the same length and breadth. It "
    "is negative below the expected. About 5 is the least that is listed. It is not a p-value, and "
    "it does not say why something happened."
)
_EXPECTED = (
    "The expected value is each series' level, trend and seasons, learnt with the events left out. "
    "A holiday is therefore an event too, unless it recurs with a season. After a change that has "
    "lasted, later events are judged against the new level."
)


def _headline(result: Search, shown: int) -> Section:
    """Say how many events there are, before the strongest ``shown``. A lack of time comes first."""
    count, first = len(result.findings), result.results[0]
    if count < 2:
        text = "One event was found." if count else _QUIET
    else:
        order = f"These are the {shown} strongest." if count > shown else "The strongest is first."
        text = f"{count:,} events were found. {order}"
    return Section(paragraphs=[text if first.time or first.along else _NO_TIME + text])


def _strongest(result: Search, count: int) -> Iterator[Section]:
    for place, finding in enumerate(result.findings[:count], 1):
        found, aside = finding.found, f"Score {finding.score:+.1f}"
        span = found.event(finding.number).span
        if span is not None:
            aside += ", " + " to ".join(dict.fromkeys(time_text(found, time) for time in span))
        draw = partial(plot.event, found, finding.number)
        yield Section(
            lead=f"{place}.",
            paragraphs=[account(finding)],
            aside=aside,
            pictures=[Picture(f"Event {place}, observed and expected", draw)],
            style="event",
        )


def _whole_record(result: Search) -> Section:
    """Chart the measure of the strongest event, with the strongest events numbered."""
    found = result.findings[0].found if result.findings else result.results[0]
    places = enumerate(result.findings[:_CHARTED], 1)
    marks = [(finding.number, place) for place, finding in places if finding.found is found]
    total, name = adds_up(found), found.measure or "value"
    if found.axis is not None and found.data.size > len(found.axis):
        name = f"{'total' if total else 'mean'} {name}"
    draw = partial(record, found, marks, name, total=total)
    picture = Picture("The whole record, with the events marked", draw, (9.5, 3.0), (4.3, 3.0))
    return Section(pictures=[picture], style="figure")


def _weaker(findings: Sequence[Finding]) -> Iterator[Section]:
    listed = findings[_CHARTED:_LISTED]
    columns = {
        "#": [str(place) for place in range(_CHARTED + 1, _CHARTED + len(listed) + 1)],
        "what happened": [account(finding) for finding in listed],
        "score": [f"{finding.score:+.1f}" for finding in listed],
    }
    yield Section("Weaker events", table=columns, unfolded=_UNFOLDED, style="list")
    yield Section(paragraphs=[f"All {len(findings):,} are in events.csv, with every label."])


def _page(result: Search, warned: Sequence[str]) -> Iterator[Section]:
    timed = bool(result.results[0].time)
    yield _headline(result, _CHARTED)
    if timed:
        yield _whole_record(result)
    yield from _strongest(result, _CHARTED)
    if len(result.findings) > _CHARTED:
        yield from _weaker(result.findings)
    yield assumptions(result.notes)
    yield Section(paragraphs=warned, style="warning")
    yield Section("What a score means", [_SCORES, _EXPECTED] if timed else [_SCORES])


def _rows(result: Search) -> tuple[list[str], list[list[Any]]]:
    """Return the names of the table's columns, and a row an event. Labels come as lists."""
    first = result.results[0]
    modes = [name for name in first.names if name not in (*first.time, MEASURES)]
    names = [f"{name}_label" if name in _COLUMNS else name for name in modes]
    rows = []
    for finding in result.findings:
        found, event = finding.found, finding.found.event(finding.number)
        ends = [None, None] if event.span is None else [time_text(found, t) for t in event.span]
        labels = [as_text(found.members(finding.number)[name]) for name in modes]
        (observed, expected), count = finding.sums, len(event.cells[0])
        row = [*ends, *labels, "; ".join(finding.measures), observed, expected, float(event.score)]
        rows.append([*row, count, observed / count, expected / count, account(finding), event.kind])
    return [*_COLUMNS[:2], *names, *_COLUMNS[2:]], rows


def _cell(value: Any) -> Any:
    if isinstance(value, list):  # Each label, since a spreadsheet may split the cell at semicolons.
        return "; ".join(map(inert, value))
    return inert(value) if isinstance(value, str) else value


def told(result: Search) -> list[Section]:
    """Return the strongest events for a terminal, a sentence each."""
    return [_headline(result, _PRINTED), *_strongest(result, _PRINTED)]


def write_events(folder: Path, result: Search, title: str, warned: Sequence[str]) -> None:
    """Write the files of a search for events."""
    header, rows = _rows(result)
    with drafted(folder, EVENT_FILES) as draft:
        write_rows(draft / "events.csv", (map(_cell, row) for row in (header, *rows)))
        write_page(draft, title, _page(result, warned))


def run_events(arguments: argparse.Namespace) -> int:
    """Read, search and write. Return the exit status."""
    if arguments.family != "auto":
        as_family(arguments.family)
    with reserved(arguments.out, EVENT_FILES, arguments.files, force=arguments.force):
        with gathered_warnings() as warned:
            table, time = read_in_time(arguments)
            along = arguments.along and modes_named(table, arguments.along, "--along")[0]
            options = {name: getattr(arguments, name) for name in ("family", "cumulative", "since")}
            result = search(
                table, time, along=along, keep_totals=arguments.totals == "keep", **options
            )
        write_events(arguments.out, result, f"Events in {source_name(arguments)}", warned)
    first, (header, rows) = result.results[0], _rows(result)
    summary = {
        "modes": list(first.names),
        "shape": first.data.shape,
        "time": first.time,
        "along": first.along,
        "events": [dict(zip(header, row, strict=True)) for row in rows],
        "notes": result.notes,
    }
    sections = [*told(result), assumptions(result.notes)]
    conclude(arguments, summary, sections, warned, earlier_results(arguments.out, EVENT_FILES))
    return 0
