"""Sections, as a terminal, a notebook and a page show them."""

from html.parser import HTMLParser

from tucker_manifold.cli.report import Picture, write_page
from tucker_manifold.results.sections import Section, for_notebook, for_page, for_terminal

ODD = '"><script>{{ 1 }}&amp;'


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.texts += [value for name, value in attributes if name == "alt"]

    def handle_data(self, data):
        self.texts.append(data.strip())


def test_all_text_is_escaped():
    picture = Picture(ODD, lambda ax: None, (1, 1), None)
    whole = Section(ODD, [ODD], facts={ODD: ODD}, table={ODD: [ODD]}, items=[ODD])
    led = Section(paragraphs=[ODD], lead=ODD, aside=ODD, pictures=[picture])
    for html, count in ((for_page(ODD, [whole, led]), 13), (for_notebook([whole]), 5)):
        parsed = Parsed(html)
        assert "script" not in parsed.tags and parsed.texts.count(ODD) == count


def test_a_page_folds_a_long_table_and_loses_no_row():
    rows = [f"row {k}" for k in range(7)]
    parsed = Parsed(for_page("", [Section(table={"name": rows}, unfolded=3)]))
    shown = [text for text in parsed.texts if text.startswith(("row", "The next"))]
    assert shown == [*rows[:3], "The next 4", *rows[3:]]


def test_a_terminal_gets_aligned_text_and_no_control_character():
    sections = [
        Section("Facts", facts={"a": "1", "long": "2\x1b[0m"}),
        Section(),
        Section(table={"name": ["x", "y\nz"], "n": ["1", "100"]}),
        Section(lead="1.", paragraphs=["It rose."], aside="Score +5.0"),
    ]
    assert for_terminal(sections).split("\n\n") == [
        "Facts\n  a     1\n  long  2 [0m",
        "  name    n\n  x       1\n  y z   100",
        "1. It rose.\n   Score +5.0",
    ]


def test_without_the_extra_one_hint_stands_for_the_pictures(tmp_path, monkeypatch):
    monkeypatch.setattr("tucker_manifold.cli.report.can_plot", lambda: False)
    pictures = [Picture("A chart", lambda ax: None)]
    sections = [
        Section("Map", pictures=pictures, style="figure"),
        Section("Event", pictures=pictures),
    ]
    write_page(tmp_path, "Title", sections)
    page = (tmp_path / "report.html").read_text()
    assert (
        page.count("[plot]") == 1 and "Event" in page and "Map" not in page and "<img" not in page
    )
