"""``tucker-manifold events``: from a file to what happened in it."""

from __future__ import annotations

import argparse
import textwrap

from ..families.registry import as_family
from .folder import EVENT_FILES, reserved
from .outputs import write_events
from .reading import source_name
from .search import Search, search
from .sentences import account, event_rows, headline, time_text
from .terminal import conclude, gathered_warnings, printable
from .times import modes_named, read_in_time

_PRINTED, _WIDTH = 5, 96


def print_events(result: Search) -> None:
    """Print the strongest events, a sentence each."""
    print(headline(result, _PRINTED))
    for place, finding in enumerate(result.findings[:_PRINTED], 1):
        span = finding.found.event(finding.number).span or ()
        dates = " to ".join(dict.fromkeys(time_text(finding.found, time) for time in span))
        text = printable(f"{place}. {account(finding)}")
        print("\n" + textwrap.fill(text, _WIDTH, subsequent_indent="   ", break_on_hyphens=False))
        print(printable(f"   Score {finding.score:+.1f}" + f", {dates}" * bool(dates)))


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
        files = write_events(arguments.out, result, f"Events in {source_name(arguments)}", warned)
    first = result.results[0]
    summary = {
        "modes": list(first.names),
        "shape": first.data.shape,
        "time": first.time,
        "along": first.along,
        "events": event_rows(result)[1],
    }
    if not arguments.json:
        print_events(result)
    conclude(arguments, summary, [], result.notes, warned, files)
    return 0
