"""``tucker-manifold events``: from a file to what happened in it."""

from __future__ import annotations

import argparse
import json
import textwrap
from pathlib import Path

from ..families.registry import as_family
from .folder import EVENT_FILES, reserved
from .outputs import write_events
from .reading import source_name
from .search import Search, search
from .sentences import account, event_rows, headline, time_text
from .terminal import gathered_warnings, print_warnings, printable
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


def _as_json(result: Search, files: list[Path], warned: list[str]) -> str:
    first = result.results[0]
    summary = {
        "modes": list(first.names),
        "shape": first.data.shape,
        "time": first.time,
        "along": first.along,
        "events": event_rows(result)[1],
        "notes": result.notes,
        "warnings": warned,
        "files": list(map(str, files)),
    }
    return json.dumps(summary, indent=2)


def run_events(arguments: argparse.Namespace) -> int:
    """Read, search and write. Return the exit status."""
    if arguments.family != "auto":
        as_family(arguments.family)
    with reserved(arguments.out, EVENT_FILES, arguments.files, force=arguments.force):
        with gathered_warnings() as warned:
            table, time = read_in_time(arguments)
            along = arguments.along and modes_named(table, arguments.along, "--along")[0]
            result = search(
                table, time, along=along, family=arguments.family, cumulative=arguments.cumulative
            )
        files = write_events(arguments.out, result, f"Events in {source_name(arguments)}", warned)
    print_warnings(warned)
    if arguments.json:
        print(_as_json(result, files, warned))
        return 0
    print_events(result)
    print("\nWhat was assumed:", *(f"  {printable(note)}" for note in result.notes), sep="\n")
    print(f"\nResults are in {arguments.out}. Open {arguments.out / 'report.html'} first.")
    return 0
