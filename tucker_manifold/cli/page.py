"""The frame of a report: a page with no script, which loads nothing."""

from __future__ import annotations

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.util import find_spec
from typing import Any

from ..extras import require
from ..results.views import html_table

NO_PICTURES = "<p>Install the extra tucker-manifold[plot] to get pictures here.</p>"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 960px; margin: 2em auto; padding: 0 1em;
  color: #1a1a1a; background: #fff; overflow-wrap: break-word }
h1 { font-size: 1.6em; line-height: 1.25 } h2 { font-size: 1.25em; margin-top: 1.8em }
table { border-collapse: collapse; margin: .5em 0; font-size: 14px } img { max-width: 100% }
td, th { padding: 4px 16px 4px 0; text-align: left; vertical-align: top;
  border-bottom: 1px solid #ddd; max-width: 24em }
.scroll { overflow-x: auto } .scroll table { width: max-content }
.warning { background: #fff3cd; padding: .5em 1em } summary { cursor: pointer }
.event { margin: 1.5em 0 2em; break-inside: avoid } .event p { margin: 0 0 .4em }
.event img { width: 100% } small { color: #555; white-space: nowrap }
.list .scroll table { width: 100% } .list td { max-width: none }
@media (max-width: 600px) { table { font-size: 13px } td, th { padding-right: 8px }
  th { max-width: 5.5em } .list th { max-width: none } }
@media (min-width: 900px) { .scroll table { width: auto } }
"""
_PHONE = "(max-width: 600px)"


def can_plot() -> bool:
    """Tell whether the plotting extra is installed."""
    return find_spec("matplotlib") is not None


def _source(size: tuple[float, float], draw: Callable[..., Any]) -> str:
    figure = require("matplotlib.figure", "The report").Figure(size, layout="constrained")
    image = io.BytesIO()
    # Text stays text in the SVG, so the browser supplies letters that matplotlib lacks.
    with (
        warnings.catch_warnings(),
        require("matplotlib", "The report").rc_context({"svg.fonttype": "none"}),
    ):
        warnings.filterwarnings("ignore", "Glyph")
        draw(ax=figure.subplots())
        figure.savefig(image, format="svg")
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def picture(
    title: str,
    draw: Callable[..., Any],
    size: tuple[float, float],
    phone: tuple[float, float] | None = None,
) -> str:
    """Return an image, drawn again at the size ``phone`` so that its text stays legible there."""
    image = f'<img alt="{html.escape(title)}" src="{_source(size, draw)}">'
    if phone is None:
        return image
    return f'<picture><source media="{_PHONE}" srcset="{_source(phone, draw)}">{image}</picture>'


def table(columns: Mapping[str, Sequence[Any]], shown: int) -> str:
    """Return a table that scrolls if it is too wide, with all but ``shown`` rows folded away."""
    first, rest = (
        f'<div class="scroll">{html_table({n: c[part] for n, c in columns.items()})}</div>'
        for part in (slice(shown), slice(shown, None))
    )
    count = len(next(iter(columns.values()))) - shown
    return first + f"<details><summary>The next {count}</summary>{rest}</details>" * (count > 0)


def warning_boxes(messages: Iterable[str]) -> list[str]:
    """Return a box for each warning."""
    return [f'<p class="warning">{html.escape(message)}</p>' for message in messages]


def assumptions(notes: Sequence[str]) -> str:
    """Return the section on what was assumed."""
    items = "".join(f"<li>{html.escape(note)}</li>\n" for note in notes)
    return f"<h2>What was assumed</h2><ul>{items}</ul>" if notes else ""


def page(title: str, sections: Iterable[str]) -> str:
    """Return the whole page."""
    title, body = html.escape(title), "\n".join(sections)
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style>"
    )
    whole = f"<head>{head}</head><body><h1>{title}</h1>\n{body}\n</body>"
    return f'<!DOCTYPE html>\n<html lang="en">{whole}</html>\n'
