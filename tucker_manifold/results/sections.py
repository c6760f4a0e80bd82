"""What is shown to a reader, as sections, laid out for a terminal, a notebook or a page."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Literal, TypeAlias

Columns: TypeAlias = Mapping[str, Sequence[str]]

_WIDTH = 100


@dataclass(frozen=True)
class Section:
    """A heading and what stands under it, in this order. All is plain text, and any may be empty.

    Attributes
    ----------
    lead, aside : str
        With a lead, such as a number, the paragraphs run on from it, and the aside follows them.
    facts : mapping
        From a name to its value.
    table, unfolded
        Columns by name, and the number of their rows that a page shows at first.
    items : sequence of str
        A list.
    pictures : sequence
        They are for a page alone, and so is a section of the style ``"figure"``.
    style : str
        A ``"minor"`` section belongs to the one before it. A ``"list"`` has a table of sentences.
    """

    heading: str = ""
    paragraphs: Sequence[str] = ()
    lead: str = ""
    aside: str = ""
    facts: Mapping[str, str] = field(default_factory=dict)
    table: Columns = field(default_factory=dict)
    unfolded: int = 10
    items: Sequence[str] = ()
    pictures: Sequence[Any] = ()
    style: Literal["", "minor", "warning", "event", "figure", "list"] = ""

    @property
    def rows(self) -> list[tuple[str, ...]]:
        """Those of the table."""
        return list(zip(*self.table.values(), strict=True))


def printable(text: str) -> str:
    """Return text on one line, with nothing that a terminal would act on."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _wrapped(text: str, indent: int) -> list[str]:
    spaces = " " * indent
    return textwrap.wrap(printable(text), _WIDTH, subsequent_indent=spaces, break_on_hyphens=False)


def _lines(section: Section) -> Iterator[str]:
    if section.heading:
        yield section.heading
    if section.lead:
        indent = len(section.lead) + 1
        yield from _wrapped(" ".join([section.lead, *section.paragraphs]), indent)
        yield " " * indent + section.aside
    else:
        yield from section.paragraphs
    width = max(map(len, section.facts), default=0)
    for name, text in section.facts.items():
        yield from _wrapped(f"  {name:{width}}  {text}", width + 4)
    padded = []
    for j, (name, cells) in enumerate(section.table.items()):
        width = max(map(len, [name, *cells]))
        pad = str.ljust if j == 0 or section.style == "list" else str.rjust
        padded.append([pad(cell, width) for cell in (name, *cells)])
    for row in zip(*padded, strict=True):
        yield "  " + "  ".join(row).rstrip()
    for item in section.items:
        yield f"  {item}"


def for_terminal(sections: Iterable[Section]) -> str:
    """Lay sections out as plain text, with an empty line between them."""
    blocks = ["\n".join(map(printable, _lines(section))) for section in sections]
    return "\n\n".join(filter(None, blocks))


@cache
def _templates() -> Any:
    import jinja2  # Here, so that importing the package does not wait for it.

    return jinja2.Environment(
        loader=jinja2.PackageLoader("tucker_manifold"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def for_notebook(sections: Iterable[Section]) -> str:
    """Lay the headings, facts and tables of some sections out as a piece of HTML."""
    return _templates().get_template("notebook.html").render(sections=sections)


def for_page(title: str, sections: Iterable[Section]) -> str:
    """Lay sections out as a whole page of HTML."""
    return _templates().get_template("page.html").render(title=title, sections=sections)
