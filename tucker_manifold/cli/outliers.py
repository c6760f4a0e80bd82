"""A fit's outliers in the file's own units, grouped so that one happening is one row."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..data.labelled import as_text
from ..data.time.modes import time_modes
from ..manifold.multilinear import Array
from ..results.decomposition import Decomposition
from ..results.views import as_cells, outlier_columns
from .wording import some_labels

_FULL = 1 / 3  # A label joins a group if so many of the cells that it adds are outliers.
_PAUSE = 3  # Outliers so many times apart may still be one happening.
_DIGITS = 14  # Those that survive a logarithm and its inverse.


@dataclass(frozen=True)
class FileMeasure:
    """The name of what a file measures, and whether its ``log(1 + value)`` was fitted."""

    name: str | None = None
    log1p: bool = False

    def restore(self, values: Array) -> Array:
        """Return fitted values in the file's units."""
        if not self.log1p:
            return values
        return np.array([float(f"{value:.{_DIGITS}g}") for value in np.expm1(values)])

    def __str__(self) -> str:
        fitted = ", fitted as log(1 + value) and shown in its own units"
        return (self.name or "value") + fitted * self.log1p


def own_outliers(fit: Decomposition, measure: FileMeasure) -> dict[str, Array]:
    """Return every outlier, most surprising first, in the file's units."""
    columns = outlier_columns(fit)
    return columns | {name: measure.restore(columns[name]) for name in ("observed", "expected")}


def _joining(places: Array, held: Array, others: int, timed: bool) -> Array:
    """Return the labels of one mode that a box can hold, given the outliers in line with it."""
    labels, counts = np.unique(places, return_counts=True)
    labels = np.union1d(labels[counts >= _FULL * others], held)
    if timed:
        runs = np.cumsum(np.diff(labels, prepend=labels[0]) > _PAUSE)
        labels = labels[np.isin(runs, runs[np.isin(labels, held)])]
    return labels


def _grown(places: list[Array], timed: bool) -> Array:
    """Return which cells lie in a box grown round the first. If ``timed``, mode 0 is time."""
    box = [index[:1] for index in places]
    inside = np.array([index == index[0] for index in places])
    while True:
        options, misses = [], np.sum(~inside, axis=0)
        for k, index in enumerate(places):
            in_line = index[misses == ~inside[k]]
            others = math.prod(map(len, box)) // len(box[k])
            labels = _joining(in_line, box[k], others, timed and k == 0)
            options.append((np.isin(in_line, labels).sum(), k, labels))
        size, k, labels = max(options, key=lambda option: option[0])
        if size == np.sum(misses == 0):
            return np.asarray(misses == 0)
        box[k], inside[k] = labels, np.isin(places[k], labels)


def _groups(fit: Decomposition, count: int) -> Iterator[tuple[int, list[Array]]]:
    """Yield each group's first row among the ranked outliers, and all its cells."""
    flagged = fit.flagged.take(np.lexsort((*fit.flagged.indices[::-1], -fit.flagged.score)))
    time = [fit.names.number(name) for name in time_modes(fit.names)]
    places = [index for k, index in enumerate(flagged.indices) if k not in time]
    if time:
        sides = [fit.shape[k] for k in time]
        places.insert(
            0, np.asarray(np.ravel_multi_index([flagged.indices[k] for k in time], sides))
        )
    layouts = [places]
    if len(time) > 1:  # A happening may also be the same hour of several days.
        layouts.append([flagged.indices[k] for k in dict.fromkeys([*time, *range(len(fit.shape))])])
    left, above = np.ones(len(flagged), dtype=bool), flagged.shift > 0
    for _ in range(count):
        if not left.any():
            return
        rows = np.flatnonzero(left & (above == above[left.argmax()]))
        boxes = [_grown([index[rows] for index in layout], bool(time)) for layout in layouts]
        rows = rows[max(boxes, key=np.count_nonzero)]
        left[rows] = False
        yield int(rows[0]), [index[rows] for index in flagged.indices]


def _extent(fit: Decomposition, cells: list[Array]) -> str:
    spans = []
    for (name, labels), index in zip(fit.names.items(), cells, strict=True):
        chosen = index[np.sort(np.unique(index, return_index=True)[1])]
        if len(chosen) > 2 and name in time_modes(fit.names)[:1]:
            spans.append(f"{name} {' to '.join(as_text(labels[[chosen.min(), chosen.max()]]))}")
        elif len(chosen) > 1:
            spans.append(f"{name} {some_labels(labels, chosen)}")
    return f"{len(cells[0]):,} cells: {'; '.join(spans)}" if spans else ""


def top_groups(fit: Decomposition, measure: FileMeasure, count: int) -> dict[str, list[str]]:
    """Return the most surprising cell of each group, and the group's extent, as columns of text."""
    groups, order = list(_groups(fit, count)), len(fit.shape)
    rows = [row for row, _ in groups]
    columns = {
        name: (as_text if i < order else as_cells)(column[rows])
        for i, (name, column) in enumerate(own_outliers(fit, measure).items())
    }
    extents = [_extent(fit, cells) for _, cells in groups]
    return columns | ({"its group of outliers": extents} if any(extents) else {})
