"""A self-contained HTML report of a fit."""

from __future__ import annotations

import html
import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from .. import plot
from ..data.labelled import as_text
from ..data.observations import cell_numbers
from ..doubts import FitWarning
from ..manifold.multilinear import Array
from ..manifold.ranks import feasible_rank
from ..model.decompose import decompose
from ..results.decomposition import Decomposition
from ..results.views import as_cells, facts, html_table
from .outliers import Units, top_groups
from .page import NO_PICTURES, assumptions, can_plot, page, picture, table, warning_boxes
from .search import MEASURES

_SHOWN, _LISTED = 10, 100
_SIMPLE_RANK = 3
_LARGEST_PICTURE = 4_000_000


def _gatherings(
    fit: Decomposition, modes: Sequence[int], sizes: Array, *measures: Array
) -> tuple[list[Array], Array, list[Array]]:
    """Gather the outliers that share their labels in ``modes``, largest total size first.

    Return the labels' indices, the numbers of cells, and the mean of each of ``measures``.
    """
    indices = [fit.flagged.indices[k][sizes > 0] for k in modes]
    numbers = cell_numbers(indices, [fit.shape[k] for k in modes])
    _, first, groups, counts = np.unique(
        numbers, return_index=True, return_inverse=True, return_counts=True
    )
    totals, *sums = (np.bincount(groups, a[sizes > 0], len(counts)) for a in (sizes, *measures))
    order = np.argsort(-totals, kind="stable")[:_LISTED]
    means = [(total / counts)[order] for total in sums]
    return [index[first[order]] for index in indices], counts[order], means


def _concentrations(fit: Decomposition, units: Units) -> Iterator[str]:
    names, order, flagged = list(fit.names), len(fit.shape), fit.flagged
    measures = units.restore(flagged.observed), units.restore(fit.means_at(flagged.indices))
    pairs = list(itertools.combinations(range(order), min(2, order - 1)))
    if MEASURES in names:  # A mean must not mix their units.
        pairs = [modes for modes in pairs if names.index(MEASURES) in modes]
    for modes in pairs[:6]:
        for side, sign in (("above", 1), ("below", -1)):
            indices, counts, means = _gatherings(fit, modes, sign * flagged.shift, *measures)
            if counts.max(initial=0) > 1:
                columns = {
                    names[k]: as_text(fit.names[k][i]) for k, i in zip(modes, indices, strict=True)
                }
                yield f"<h3>{html.escape(' and '.join(columns))}: {side} expectation</h3>"
                columns["outlying cells"] = as_text(counts)
                columns["mean observed"], columns["mean expected"] = map(as_cells, means)
                yield table(columns, _SHOWN)


def _simple_view(fit: Decomposition, data: Any, units: Units) -> Iterator[str]:
    """List what a low rank misses. A high one absorbs lasting specialities as patterns."""
    rank = feasible_rank(fit.shape, [min(r, _SIMPLE_RANK) for r in fit.rank])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        simple = decompose(data, rank, family=fit.family)
    if simple.converged and len(simple.flagged):
        yield f"<h2>Departures from the main patterns</h2><p>A fit of rank {fit.rank} learns"
        yield f"lasting specialities. These stand out against a second fit of rank {rank}.</p>"
        yield from _concentrations(simple, units)


def _pictures(fit: Decomposition, data: Any, units: Units) -> Iterator[str]:
    yield "<h2>Which are alike</h2><p>Labels that lie close have similar fitted slices.</p>"
    for k, name in enumerate(fit.names):
        if fit.rank[k] > 1 and 2 < fit.shape[k] <= 20_000:
            draw = partial(plot.embedding, fit, k, weighted=fit.rank[k] > 5)
            yield picture(f"Map of {name}", draw, (10, 7), (4.3, 4.3))
    # Draw the first two modes, unless one is so short that another pair shows more.
    free = (0, 1) if min(fit.shape[:2]) > 5 else tuple(sorted(np.argsort(fit.shape)[-2:]))
    fixed = [k for k in range(len(fit.shape)) if k not in free]
    if len(fit.flagged) and fit.shape[free[0]] * fit.shape[free[1]] <= _LARGEST_PICTURE:
        indices = _gatherings(fit, fixed, np.abs(fit.flagged.shift))[0] if fixed else []
        at = {k: as_text(fit.names[k])[index[0]] for k, index in zip(fixed, indices, strict=True)}
        yield "<h2>The slice with the most unexplained</h2>"
        if units.log1p:
            yield "<p>The colours show log(1 + value), as it was fitted.</p>"
        for part in ("data", "low_rank", "sparse"):
            draw = partial(plot.heatmap, fit, at, part=part, data=data)
            yield picture(part, draw, (10, 8), (4.3, 4.6))


def _sections(fit: Decomposition, data: Any, warned: Sequence[str], units: Units) -> Iterator[str]:
    yield from warning_boxes(warned)
    known = {"measure": str(units)} | facts(fit)
    yield html_table({"name": list(known), "value": list(known.values())}, header=False)
    yield "<h2>Most surprising cells</h2>"
    if len(fit.flagged):
        yield "<p>Outliers that lie together make a group, shown by its most surprising cell."
        yield "The score is the residual in units of the noise. All are in outliers.csv.</p>"
        yield table(top_groups(fit, units, 50), _SHOWN)
        yield "<h2>Where outliers gather</h2><p>Outliers that share labels, in order of their"
        yield "total departure. One odd cell may be a slip; many together are a pattern.</p>"
        yield from _concentrations(fit, units)
    else:
        yield "<p>No cell was flagged.</p>"
    if max(fit.rank) > _SIMPLE_RANK + 2 and math.prod(fit.shape) <= _LARGEST_PICTURE:
        yield from _simple_view(fit, data, units)
    yield from _pictures(fit, data, units) if can_plot() else [NO_PICTURES]
    yield "<h2>The fit</h2>"
    for title, columns in fit.summary().tables.items():
        yield f"<h3>{title}</h3>{table(columns, _LISTED)}"
    if can_plot():
        yield picture("Singular values", partial(plot.scree, fit), (4.6, 3.4))
        yield picture("Convergence", partial(plot.convergence, fit), (4.6, 3.4))
    yield assumptions(getattr(data, "notes", ()))


def render(fit: Decomposition, data: Any, title: str, warned: Sequence[str], units: Units) -> str:
    """Return the page."""
    return page(title, _sections(fit, data, warned, units))
