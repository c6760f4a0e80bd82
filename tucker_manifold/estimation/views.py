"""A fit in words, as plain text or as HTML."""

from __future__ import annotations

import html
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..geometry.multilinear import Array
from ..storage.labelled import as_text

if TYPE_CHECKING:
    from .result import Decomposition


def facts(fit: Decomposition) -> dict[str, str]:
    """Return the few things worth knowing first."""
    sides = zip(fit._names, fit.shape, strict=True)
    outliers = f"{len(fit._flagged.shift):,}"
    status = fit.status.value if fit.converged else f"NOT CONVERGED, {fit.status.value}"
    return {
        "shape": " x ".join(f"{side} {name}" if fit.labels else str(side) for name, side in sides),
        "rank": str(fit.rank),
        "family": repr(fit.family),
        "outliers": outliers
        + (f" with a score above {fit.threshold:.1f}" if fit.threshold else ""),
        "explained deviance": f"{fit.explained_deviance:.1%}",
        "status": f"{status} after {fit.iterations} iterations",
    }


def as_cells(column: Array) -> list[str]:
    """Write a column for reading: labels in full, and measures to four digits."""
    if column.dtype.kind != "f":
        return as_text(column)
    return [f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}" for value in column]


def html_table(columns: Mapping[str, Sequence[Any]], *, header: bool = True) -> str:
    """Return a table in which all text is escaped."""
    rows = [("th", list(columns))] if header else []
    rows += [("td", list(row)) for row in zip(*columns.values(), strict=True)]
    cells = ("".join(f"<{tag}>{html.escape(str(c))}</{tag}>" for c in row) for tag, row in rows)
    # The classes keep a notebook from typesetting labels that hold dollar signs.
    body = "".join(f"<tr>{row}</tr>\n" for row in cells)
    return f'<table class="tex2jax_ignore mathjax_ignore">\n{body}</table>'


def facts_html(fit: Decomposition) -> str:
    """Return the facts as a table."""
    known = facts(fit)
    return html_table({"name": list(known), "value": list(known.values())}, header=False)


def top_outliers(fit: Decomposition, count: int) -> dict[str, list[str]]:
    """Return the most surprising cells as columns of text."""
    columns = list(fit._outlier_columns(count).items())
    order = len(fit.shape)
    return {name: (as_text if i < order else as_cells)(c) for i, (name, c) in enumerate(columns)}
