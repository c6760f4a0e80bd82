"""A self-contained HTML report of a fit."""

from __future__ import annotations

import base64
import html
import io
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from .. import plot
from ..estimation.decompose import decompose
from ..extras import require
from ..geometry.multilinear import Array
from ..geometry.ranks import feasible_rank
from ..results.decomposition import Decomposition
from ..results.diagnostics import FitWarning
from ..results.views import as_cells, facts_html, html_table, top_outliers
from ..storage.labelled import as_text
from ..storage.observations import cell_numbers

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1000px; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; margin: 1em 0 } img { max-width: 100% }
td, th { padding: 2px 12px; text-align: left; border-bottom: 1px solid #ddd }
td { overflow-wrap: anywhere }
.warning { background: #fff3cd; padding: .5em 1em } summary { cursor: pointer }
"""
_SHOWN, _LISTED = 10, 100
_SIMPLE_RANK = 3
_LARGEST_PICTURE = 4_000_000


def can_plot() -> bool:
    """Tell whether the plotting extra is installed."""
    return find_spec("matplotlib") is not None


def _picture(title: str, size: tuple[float, float], *draws: Callable[..., Any]) -> str:
    figure = require("matplotlib.figure", "The report").Figure(size, layout="constrained")
    image = io.BytesIO()
    # Text stays text in the SVG, so the browser supplies letters that matplotlib lacks.
    with (
        warnings.catch_warnings(),
        require("matplotlib", "The report").rc_context({"svg.fonttype": "none"}),
    ):
        warnings.filterwarnings("ignore", "Glyph")
        for draw, ax in zip(draws, figure.subplots(1, len(draws), squeeze=False)[0], strict=True):
            draw(ax=ax)
        figure.savefig(image, format="svg")
    source = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{html.escape(title)}" src="data:image/svg+xml;base64,{source}">'


def _long_table(columns: dict[str, list[str]]) -> str:
    page = html_table({name: cells[:_SHOWN] for name, cells in columns.items()})
    rest = {name: cells[_SHOWN:] for name, cells in columns.items()}
    if count := len(next(iter(rest.values()))):
        page += f"<details><summary>The next {count}</summary>{html_table(rest)}</details>"
    return page


def _totals(
    fit: Decomposition, modes: Sequence[int], sizes: Array
) -> tuple[list[Array], Array, Array]:
    """Add up ``sizes`` over the outliers that share their labels in ``modes``, largest first."""
    indices = [fit.flagged.indices[k][sizes > 0] for k in modes]
    numbers = cell_numbers(indices, [fit.shape[k] for k in modes])
    _, first, groups, counts = np.unique(
        numbers, return_index=True, return_inverse=True, return_counts=True
    )
    totals = np.bincount(groups, sizes[sizes > 0], len(counts))
    order = np.argsort(-totals, kind="stable")[:_LISTED]
    return [index[first[order]] for index in indices], counts[order], totals[order]


def _concentrations(fit: Decomposition) -> Iterator[str]:
    names, order = list(fit.names), len(fit.shape)
    for modes in itertools.islice(itertools.combinations(range(order), min(2, order - 1)), 6):
        for side, sign in (("above", 1), ("below", -1)):
            indices, counts, totals = _totals(fit, modes, sign * fit.flagged.shift)
            if counts.max(initial=0) > 1:
                columns = {
                    names[k]: as_text(fit.names[k][i]) for k, i in zip(modes, indices, strict=True)
                }
                yield f"<h3>{html.escape(' and '.join(columns))}: {side} expectation</h3>"
                yield _long_table(
                    columns | {"outlying cells": as_text(counts), "total size": as_cells(totals)}
                )


def _simple_view(fit: Decomposition, data: Any) -> Iterator[str]:
    """List what a low rank misses. A high one absorbs lasting specialities as patterns."""
    rank = feasible_rank(fit.shape, [min(r, _SIMPLE_RANK) for r in fit.rank])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        simple = decompose(data, rank, family=fit.family)
    if simple.converged and len(simple.flagged):
        yield f"<h2>Departures from the main patterns</h2><p>A fit of rank {fit.rank} learns"
        yield f"lasting specialities. These stand out against a second fit of rank {rank}.</p>"
        yield from _concentrations(simple)


def _pictures(fit: Decomposition, data: Any) -> Iterator[str]:
    yield "<h2>Which are alike</h2><p>Labels that lie close have similar fitted slices.</p>"
    for k, name in enumerate(fit.names):
        if fit.rank[k] > 1 and 2 < fit.shape[k] <= 20_000:
            yield _picture(
                f"Map of {name}", (10, 7), partial(plot.embedding, fit, k, weighted=fit.rank[k] > 5)
            )
    # Draw the first two modes, unless one is so short that another pair shows more.
    free = (0, 1) if min(fit.shape[:2]) > 5 else tuple(sorted(np.argsort(fit.shape)[-2:]))
    fixed = [k for k in range(len(fit.shape)) if k not in free]
    if len(fit.flagged) and fit.shape[free[0]] * fit.shape[free[1]] <= _LARGEST_PICTURE:
        indices = _totals(fit, fixed, np.abs(fit.flagged.shift))[0] if fixed else []
        at = {k: as_text(fit.names[k])[index[0]] for k, index in zip(fixed, indices, strict=True)}
        yield "<h2>The slice with the most unexplained</h2>"
        for part in ("data", "low_rank", "sparse"):
            yield _picture(part, (10, 8), partial(plot.heatmap, fit, at, part=part, data=data))
    yield "<h2>The fit</h2>"
    yield _picture("The fit", (10, 3.6), partial(plot.scree, fit), partial(plot.convergence, fit))


def _sections(fit: Decomposition, data: Any, notes: Sequence[str]) -> Iterator[str]:
    yield from (f'<p class="warning">{html.escape(note)}</p>' for note in notes)
    yield facts_html(fit)
    yield "<h2>Most surprising cells</h2>"
    if len(fit.flagged):
        yield "<p>The score is the residual in units of the noise. All are in outliers.csv.</p>"
        yield _long_table(top_outliers(fit, 50))
        yield "<h2>Where outliers gather</h2><p>Outliers that share labels, added up by the size"
        yield "of their sparse part. One odd cell may be a slip; many together are a pattern.</p>"
        yield from _concentrations(fit)
    else:
        yield "<p>No cell was flagged.</p>"
    if max(fit.rank) > _SIMPLE_RANK + 2 and math.prod(fit.shape) <= _LARGEST_PICTURE:
        yield from _simple_view(fit, data)
    if can_plot():
        yield from _pictures(fit, data)
    else:
        yield "<p>Install the extra tucker-manifold[plot] to get pictures here.</p>"


def render(fit: Decomposition, data: Any, title: str, notes: Sequence[str]) -> str:
    """Return the page. It has no script, and loads nothing."""
    title = html.escape(title)
    head = f'<meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style>'
    body = "\n".join(_sections(fit, data, notes))
    page = f"<head>{head}</head><body><h1>{title}</h1>\n{body}\n</body>"
    return f'<!DOCTYPE html>\n<html lang="en">{page}</html>\n'
