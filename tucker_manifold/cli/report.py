"""What every command shows: its page, its summary in the terminal, and its warnings."""

from __future__ import annotations

import argparse
import base64
import contextlib
import io
import json
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ..data.labelled import Labelled, as_text
from ..extras import require
from ..manifold.multilinear import Array
from ..plot.series import with_predictions
from ..results.sections import Section, for_page, for_terminal, printable

CHARTED_SERIES = 8
_NO_PICTURES = Section(paragraphs=["Install the extra tucker-manifold[plot] to get pictures here."])


@dataclass(frozen=True)
class Picture:
    """A plot, with its size in inches. It is drawn again for a phone, so that it stays legible."""

    title: str
    draw: Callable[..., Any]
    size: tuple[float, float] = (9.5, 2.7)
    phone: tuple[float, float] | None = (4.3, 2.7)

    def drawn(self, size: tuple[float, float]) -> str:
        """Return the picture as an address that holds it whole."""
        figure = require("matplotlib.figure", "The report").Figure(size, layout="constrained")
        image = io.BytesIO()
        # Text stays text in the SVG, so the browser supplies letters that matplotlib lacks.
        with (
            warnings.catch_warnings(),
            require("matplotlib", "The report").rc_context({"svg.fonttype": "none"}),
        ):
            warnings.filterwarnings("ignore", "Glyph")
            self.draw(ax=figure.subplots())
            figure.savefig(image, format="svg")
        return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def can_plot() -> bool:
    """Tell whether the plotting extra is installed."""
    return find_spec("matplotlib") is not None


def series_chart(
    data: Labelled, time: Sequence[str], number: int, times: Array, curves: Array, name: str
) -> Section:
    """Chart the series that has a ``number`` in C order over the modes other than time.

    The ``curves`` are its values, then the mean, low and high of the prediction with this ``name``.
    """
    others = {mode: own for mode, own in data.labels.items() if mode not in time and len(own) > 1}
    places = np.unravel_index(number, [len(own) for own in others.values()] or [1])
    pairs = zip(others.items(), places, strict=False)
    labels = ", ".join(f"{mode} {as_text(own[[at]])[0]}" for (mode, own), at in pairs)
    measure = data.measure or "value"
    title = f"{measure}: {labels}" if labels else measure
    draw = partial(with_predictions, times, curves[0], list(curves[1:]), name, measure)
    return Section(lead=title, pictures=[Picture(title, draw)], style="figure")


def assumptions(notes: Sequence[str]) -> Section:
    """Return the section on what was assumed."""
    return Section("What was assumed", items=notes) if notes else Section()


def write_page(folder: Path, title: str, sections: Iterable[Section]) -> None:
    """Write ``report.html``. If nothing can be drawn, a hint stands for the first picture."""
    shown = list(sections)
    pictured = [k for k, section in enumerate(shown) if section.pictures]
    if pictured and not can_plot():
        shown.insert(pictured[0], _NO_PICTURES)
        shown = [replace(section, pictures=()) for section in shown if section.style != "figure"]
    (folder / "report.html").write_text(for_page(title, shown), encoding="utf-8")


@contextlib.contextmanager
def gathered_warnings() -> Iterator[list[str]]:
    """Give a list that holds, once the block has ended, each warning meant for the user."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        yield messages
    messages += dict.fromkeys(str(warning.message) for warning in caught)


def conclude(
    arguments: argparse.Namespace,
    summary: dict[str, Any],
    sections: Iterable[Section],
    warned: Sequence[str],
    files: Sequence[Path],
) -> None:
    """End a command: print its warnings, and then its summary as JSON or else its sections."""
    for message in warned:
        print(f"warning: {printable(message)}", file=sys.stderr)
    if arguments.json:
        whole = summary | {"warnings": warned, "files": list(map(str, files))}
        # JSON has no NaN, so such a number is read back as null first.
        print(json.dumps(json.loads(json.dumps(whole), parse_constant=lambda _: None), indent=2))
    else:
        where = f"Results are in {arguments.out}. Open {arguments.out / 'report.html'} first."
        print(for_terminal([*sections, Section(paragraphs=[where])]))
