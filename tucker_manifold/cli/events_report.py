"""The report of a search for events."""

from __future__ import annotations

import html
from collections.abc import Iterator, Sequence
from functools import partial

from .. import plot
from ..plot.measure import adds_up
from ..plot.series import record
from .page import NO_PICTURES, assumptions, can_plot, page, picture, table, warning_boxes
from .search import Finding, Search
from .sentences import account, headline, time_text

_CHARTED, _SHOWN, _LISTED = 6, 15, 200
_SCORES = """<h2>What a score means</h2>
<p>An event is a box of cells: a span of time, for one series or several. Its score is its departure
from the expected, in robust deviations of boxes of the same length and breadth. It is negative
below the expected. About 5 is the least that is listed. It is not a p-value, and it does not say
why something happened.</p>"""
_EXPECTED = """<p>The expected value is each series' level, trend and seasons, learnt with the
events left out. A holiday is therefore an event too, unless it recurs with a season. After a change
that has lasted, later events are judged against the new level.</p>"""


def _charted(place: int, finding: Finding) -> Iterator[str]:
    found, span = finding.found, finding.found.event(finding.number).span
    dates = " to ".join(dict.fromkeys(time_text(found, time) for time in span or ()))
    yield f'<section class="event" title="{html.escape(dates)}"><p><b>{place}.</b>'
    yield f"{html.escape(str(account(finding)))} <small>Score {finding.score:+.1f}</small></p>"
    if can_plot():
        draw = partial(plot.event, found, finding.number)
        yield picture(f"Event {place}, observed and expected", draw, (9.5, 2.7), (4.3, 2.7))
    yield "</section>"


def _whole_record(search: Search) -> str:
    """Chart the measure of the strongest event, with the strongest events numbered."""
    found = search.findings[0].found if search.findings else search.results[0]
    places = enumerate(search.findings[:_CHARTED], 1)
    marks = [(finding.number, place) for place, finding in places if finding.found is found]
    total, name = adds_up(found), found.measure or "value"
    if found.axis is not None and found.data.size > len(found.axis):
        name = f"{'total' if total else 'mean'} {name}"
    draw = partial(record, found, marks, name, total=total)
    return picture("The whole record, with the events marked", draw, (9.5, 3.0), (4.3, 3.0))


def _others(findings: Sequence[Finding]) -> Iterator[str]:
    listed = findings[_CHARTED:_LISTED]
    columns = {
        "#": [str(place) for place in range(_CHARTED + 1, _CHARTED + len(listed) + 1)],
        "what happened": [str(account(finding)) for finding in listed],
        "score": [f"{finding.score:+.1f}" for finding in listed],
    }
    yield f'<h2>Weaker events</h2><div class="list">{table(columns, _SHOWN)}</div>'
    yield f"<p>All {len(findings):,} are in events.csv, with every label.</p>"


def _sections(search: Search, warned: Sequence[str]) -> Iterator[str]:
    yield f"<p>{headline(search, _CHARTED)}</p>"
    if search.results[0].time and can_plot():
        yield _whole_record(search)
    for place, finding in enumerate(search.findings[:_CHARTED], 1):
        yield from _charted(place, finding)
    if search.findings and not can_plot():
        yield NO_PICTURES
    if len(search.findings) > _CHARTED:
        yield from _others(search.findings)
    yield assumptions(search.notes)
    yield from warning_boxes(warned)
    yield _SCORES + _EXPECTED * bool(search.results[0].time)


def render_events(search: Search, title: str, warned: Sequence[str]) -> str:
    """Return the page."""
    return page(title, _sections(search, warned))
