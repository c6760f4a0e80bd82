"""Axes, and labels on them that stay plain text and do not pile up."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..extras import require
from ..manifold.multilinear import Array
from ..results.sections import printable

PLAIN = {"parse_math": False, "usetex": False}
_SIZE = 8
_MOST_NAMES = 120


def axes(ax: Any, size: tuple[float, float] = (6.0, 3.8)) -> Any:
    """Return ``ax``, or new axes in a figure of their own."""
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "Plotting").subplots(figsize=size, layout="constrained")[1]


def short(text: str, most: int = 26) -> str:
    """Return a label on one line, cut to a legible length."""
    text = printable(str(text))
    return text if len(text) <= most else text[: most - 1] + "\N{HORIZONTAL ELLIPSIS}"


def legend(ax: Any, handles: Sequence[Any], names: Sequence[str], **options: Any) -> None:
    """Add a legend of plain text."""
    box = ax.legend(handles, [" "] * len(names), fontsize=_SIZE + 1, frameon=False, **options)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=short(name), **PLAIN)


def name_ticks(axis: Any, names: Sequence[str], inches: float, **options: Any) -> None:
    """Label as many evenly spaced ticks as fit in a length."""
    step = math.ceil(len(names) / max(1, inches * 72 / _SIZE))
    places = range(0, len(names), step)
    axis.set_ticks(
        places, [short(names[i], 22) for i in places], fontsize=_SIZE - 1, **PLAIN, **options
    )


def date_ticks(ax: Any) -> None:
    """Label the horizontal axis with dates. A year or a day is written below its first tick."""
    dates = require("matplotlib.dates", "Plotting")
    ticks = dates.AutoDateLocator(minticks=3, maxticks=7)
    low, high = ax.get_xlim()
    places = [x for x in ticks.tick_values(*dates.num2date([low, high])) if low <= x <= high]
    step, names, last = np.diff(places).min(initial=400), [], ""
    for moment in dates.num2date(places):
        day = f"{moment.day} {moment:%b}"
        name, below = f"{moment:%H:%M}", f"{day} {moment.year}"
        if step >= 1:
            name, below = (day if step < 28 else f"{moment:%b}"), str(moment.year)
        names.append(below if step >= 365 else name + f"\n{below}" * (below != last))
        last = below
    ax.set_xticks(places, names)


def name_points(ax: Any, points: Array, names: Sequence[str]) -> None:
    """Put each name in the nearest free spot, outermost first. One with no room is left out."""
    ax.figure.draw_without_rendering()
    pixels, frame, unit = ax.transData.transform(points), ax.get_window_extent(), ax.figure.dpi / 72
    order = np.argsort(-np.linalg.norm(pixels - np.median(pixels, axis=0), axis=1))[:_MOST_NAMES]
    taken = np.hstack([pixels[order] - 3 * unit, pixels[order] + 3 * unit])
    angles = np.pi / 6 * np.array([0, 6, 3, 9, 1, 5, 7, 11, 2, 4, 8, 10])
    ways = np.column_stack([np.cos(angles), np.sin(angles)])
    radii = np.repeat([5.0, 12, 22, 34, 48], len(ways))[:, None] * unit
    ways = np.tile(ways, (5, 1))
    for i in order:
        style = {"fontsize": _SIZE, "ha": "center", "va": "center", **PLAIN}
        probe = ax.text(0, 0, short(names[i]), **style)
        half = probe.get_window_extent().size / 2 + unit
        probe.remove()
        centres = pixels[i] + radii * ways + half * np.clip(2 * ways, -1, 1)
        low, high = centres - half, centres + half
        clash = (
            ((low[:, None] < taken[:, 2:]) & (high[:, None] > taken[:, :2])).all(axis=2).any(axis=1)
        )
        free = np.flatnonzero(
            ~clash & (low > frame.min).all(axis=1) & (high < frame.max).all(axis=1)
        )
        if len(free):
            spot = free[0]
            line = {"arrowstyle": "-", "lw": 0.4, "color": "0.55", "shrinkA": 0, "shrinkB": 2}
            ax.annotate(
                short(names[i]),
                points[i],
                (centres[spot] - pixels[i]) / unit,
                textcoords="offset points",
                arrowprops=line if radii[spot] > 5 * unit else None,
                **style,
            ).set_in_layout(False)
            taken = np.vstack([taken, [*low[spot], *high[spot]]])
