"""The docs' tables of figures are those that the benchmarks declare. No benchmark is run."""

import re
import sys

import pytest

from .benchmarks import pages
from .benchmarks.__main__ import main
from .benchmarks.report import Table, line

# The tables that hold no measured figure, by their first row.
TYPED = {"benchmarks.md": [], "paper.md": ["| The paper's claim | Here |"]}
PAGE = """Before.

<!-- table: speed.first -->

| Old |
|---|

<!-- end -->

Between.

<!-- table: speed.second -->
| Kept |
<!-- end -->
"""


@pytest.mark.parametrize("page", sorted(set(pages.PAGES.values())))
def test_a_page_has_the_tables_that_its_suites_declare(page):
    text = (pages.DOCS / page).read_text("utf-8")
    marked = [(name, table.strip().splitlines()[0]) for name, table in pages.MARKED.findall(text)]
    suites = [suite for suite, own in pages.PAGES.items() if own == page]
    declared = [(own.name, line(own.header)) for suite in suites for own in pages.tables(suite)]
    assert sorted(marked) == sorted(declared)
    rest = pages.MARKED.sub("", text)
    assert "<!--" not in rest
    assert re.findall(r"^(\|.*)\n\|---", rest, re.MULTILINE) == TYPED[page]


def test_an_interrupted_run_keeps_the_tables_that_it_finished(tmp_path, monkeypatch):
    def first(quick):
        yield quick, 0.12345

    def second(quick):
        yield ("Half",)
        raise KeyboardInterrupt

    first.__module__ = second.__module__ = "tests.benchmarks.speed"
    tables = [Table(("Quick", "Error"), first), Table(("Kept",), second)]
    (tmp_path / "benchmarks.md").write_text(PAGE)
    monkeypatch.setattr(pages, "DOCS", tmp_path)
    monkeypatch.setattr(pages, "tables", lambda name: tables)
    monkeypatch.setattr(sys, "argv", ["benchmarks", "--write", "speed"])
    with pytest.raises(KeyboardInterrupt):
        main()
    new = "| Quick | Error |\n|---|---|\n| False | 0.123 |"
    assert (tmp_path / "benchmarks.md").read_text() == PAGE.replace("| Old |\n|---|", new)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--write --quick speed", "not allowed with"),
        ("--write release", "no page shows"),
        ("--write sped", "unknown suite"),
        ("--write speed.plain", "speed.plain_fits"),
    ],
)
def test_a_wrong_command_is_refused_before_any_work(arguments, message, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["benchmarks", *arguments.split()])
    with pytest.raises(SystemExit):
        main()
    assert message in capsys.readouterr().err
