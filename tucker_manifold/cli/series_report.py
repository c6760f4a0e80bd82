"""The charts of single series, for the reports of ``forecast`` and ``fill``."""

from __future__ import annotations

import html
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..data.labelled import Labels, as_text
from ..manifold.multilinear import Array
from ..plot.series import with_predictions
from .page import NO_PICTURES, can_plot, picture

CHARTED = 8


@dataclass(frozen=True)
class Chart:
    """One series: its times, its values, and the mean, low and high of what was predicted."""

    title: str
    measure: str
    times: Array
    values: Array
    predicted: Sequence[Array]


def series_title(labels: Labels, time: Sequence[str], number: int) -> str:
    """Name a series by its labels, given its number in C order over the other modes."""
    others = {name: own for name, own in labels.items() if name not in time}
    places = np.unravel_index(number, [len(own) for own in others.values()] or [1])
    pairs = zip(others.items(), places, strict=False)
    return ", ".join(f"{name} {as_text(own[[at]])[0]}" for (name, own), at in pairs if len(own) > 1)


def charts(shown: Sequence[Chart], name: str) -> Iterator[str]:
    """Yield a section for each chart."""
    if not can_plot():
        yield NO_PICTURES
        return
    for chart in shown:
        title = ": ".join(filter(None, [chart.measure, chart.title]))
        draw = partial(
            with_predictions, chart.times, chart.values, chart.predicted, name, chart.measure
        )
        yield f'<section class="event"><p><b>{html.escape(title)}</b></p>'
        yield picture(title, draw, (9.5, 2.7), (4.3, 2.7)) + "</section>"
