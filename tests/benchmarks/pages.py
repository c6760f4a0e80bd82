"""Which tables the suites declare, and where each stands in the docs.

A page holds a table between the lines ``<!-- table: SUITE.FUNCTION -->`` and ``<!-- end -->``.
"""

import importlib
import re
from pathlib import Path

from .report import Table

DOCS = Path(__file__).resolve().parents[2] / "docs"
PAGES = {
    "speed": "benchmarks.md",
    "scale": "benchmarks.md",
    "toolkit": "benchmarks.md",
    "densities": "benchmarks.md",
    "any_loss": "benchmarks.md",
    "backends": "benchmarks.md",
    "networks": "benchmarks.md",
    "accuracy": "benchmarks.md",
    "breakdown": "benchmarks.md",
    "ordinary": "benchmarks.md",
    "held_out": "benchmarks.md",
    "published": "benchmarks.md",
    "steadiness": "benchmarks.md",
    "inference": "benchmarks.md",
    "events": "benchmarks.md",
    "series": "benchmarks.md",
    "paper": "paper.md",
}
SUITES = [*PAGES, "release"]
# Only a table's own lines may stand between its markers, so that no prose can be overwritten.
MARKED = re.compile(r"<!-- table: (?P<name>\S+) -->\n(?P<table>(?:\|.*\n|\n)*)<!-- end -->")


def tables(name):
    """Return the tables of a suite, or the one table of that name."""
    suite = name.partition(".")[0]
    if suite not in SUITES:
        raise ValueError(f"unknown suite {suite!r}: choose from {SUITES}")
    members = vars(importlib.import_module(f"{__package__}.{suite}")).values()
    declared = [member for member in members if isinstance(member, Table)]
    chosen = [own for own in declared if name in (own.suite, own.name)]
    if not chosen:
        raise ValueError(f"unknown table {name!r}: choose from {[own.name for own in declared]}")
    return chosen


def check(table):
    """Raise a ``ValueError`` unless the docs have one place for a table."""
    if table.suite not in PAGES:
        raise ValueError(f"no page shows the suite {table.suite!r}: run it without --write")
    page = DOCS / PAGES[table.suite]
    names = [match["name"] for match in MARKED.finditer(page.read_text("utf-8"))]
    if names.count(table.name) != 1:
        raise ValueError(f"{page} needs one pair of markers for {table.name}")


def write(table, text):
    """Put a table's Markdown between its markers, and leave the rest of the page as it is."""

    def renewed(match):
        if match["name"] != table.name:
            return match[0]
        return f"<!-- table: {table.name} -->\n\n{text}\n\n<!-- end -->"

    check(table)
    page = DOCS / PAGES[table.suite]
    page.write_text(MARKED.sub(renewed, page.read_text("utf-8")), "utf-8")
