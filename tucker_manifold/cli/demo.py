"""The demo: a year of flights, and what happened in it."""

from __future__ import annotations

import argparse

import numpy as np

from ..datasets import load_flights
from ..model.decompose import decompose
from ..results.sections import for_terminal
from .events import told, write_events
from .folder import EVENT_FILES, earlier_results, reserved
from .report import can_plot
from .search import Finding, search

_TITLE = "Departures from New York in 2013"
_RANK = (3, 2, 3)
_BLIZZARD = np.array(["2013-02-08", "2013-02-09"], dtype="M8[D]")


def _is_the_blizzard(finding: Finding) -> bool:
    names = finding.found.names
    days = names["day"][finding.found.cells(finding.number)[names.number("day")]]
    return finding.score < 0 and np.array_equal(np.unique(days), _BLIZZARD)


def run_demo(arguments: argparse.Namespace) -> int:
    """Find the events in the flight counts, tell the strongest, and decompose the counts."""
    flights = load_flights()
    result = search(flights, ["day", "hour"])
    sides = " x ".join(f"{len(labels)} {name}s" for name, labels in flights.labels.items())
    print(f"{_TITLE}: {sides}.")
    print(for_terminal(told(result)))
    if result.findings and _is_the_blizzard(result.findings[0]):
        print("\nThe first is the blizzard of 8 and 9 February 2013, found from the counts alone.")
    folder = arguments.out
    if not can_plot():
        print('For a report with pictures, install the plot extra: pip install ".[plot]"')
    elif earlier_results(folder, EVENT_FILES) and not arguments.force:
        print(f"The earlier results in {folder} were kept. Pass --force to overwrite them.")
    else:
        with reserved(folder, EVENT_FILES, [], force=arguments.force):
            write_events(folder, result, _TITLE, [])
        print(f"The report is in {folder / 'report.html'}.")
    print("\nThe same counts as a low-rank part and single outliers, by tm.decompose:")
    print(decompose(flights, _RANK, family="poisson", progress=False))
    print("\nFor a file of your own: tucker-manifold events FILE, or tucker-manifold fit FILE")
    return 0
