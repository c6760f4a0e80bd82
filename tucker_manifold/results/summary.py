"""A few titled tables, which print in a terminal and in a notebook."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..data.labelled import Labels, as_text
from ..families.base import Family
from ..families.parameters import settings
from ..manifold.multilinear import Array, contract, unfold
from ..manifold.point import TuckerPoint
from . import views
from .model import Model
from .sections import Columns, Section, for_notebook, for_terminal

_MOST_COMPONENTS, _MOST_ENTRIES, _MOST_PARAMETERS = 6, 8, 40


@dataclass(frozen=True, repr=False)
class Summary:
    """A model in a few tables. Print it, or show it in a notebook.

    Attributes
    ----------
    title : str
    facts : mapping
        From a name to its value, as text.
    tables : mapping
        From each table's title to its columns of text, which ``pandas.DataFrame`` takes.
    """

    title: str
    facts: Mapping[str, str]
    tables: Mapping[str, Columns]

    def _sections(self) -> list[Section]:
        tables = [Section(title, table=columns) for title, columns in self.tables.items()]
        return [Section(self.title, facts=self.facts), *tables]

    def __repr__(self) -> str:
        return for_terminal(self._sections())

    def _repr_html_(self) -> str:
        return for_notebook(self._sections())


def _percentages(shares: Sequence[float] | Array) -> list[str]:
    return [f"{round(100 * share, 1) + 0.0:.1f}%" for share in shares]


def _component_shares(point: TuckerPoint, mode: int) -> tuple[Array, Array]:
    """Return each component's share of the tensor's sum of squares, and of that about its mean."""
    squares = np.sum(unfold(point.core, mode) ** 2, axis=1)
    sums = [factor.sum(axis=0)[:, None] for factor in point.factors]
    totals = (contract(point.core, sums)[mode] * sums[mode])[:, 0]
    centred = squares - totals * totals.sum() / np.prod(point.shape, dtype=float)
    centred = centred if centred.sum() > 1e-12 * squares.sum() else squares
    return squares / (squares.sum() or 1.0), centred / (centred.sum() or 1.0)


def components(point: TuckerPoint, names: Sequence[str], explained: float | None) -> Columns:
    """Return a row for each mode's first components, and one for the rest of a high rank."""
    rows = []
    for k, name in enumerate(names):
        shares, centred = _component_shares(point, k)
        shown = min(len(shares), _MOST_COMPONENTS - (len(shares) > _MOST_COMPONENTS))
        rows += [(name, str(j + 1), shares[j], centred[j]) for j in range(shown)]
        if shown < len(shares):
            rest = f"{shown + 1} to {len(shares)}"
            rows.append((name, rest, shares[shown:].sum(), centred[shown:].sum()))
    modes, numbers, of_squares, of_variation = zip(*rows, strict=True)
    columns = {"mode": modes, "component": numbers, "share of the fit": _percentages(of_squares)}
    if explained is not None:
        columns["deviance explained"] = _percentages(explained * np.array(of_variation))
    return columns


def core_entries(point: TuckerPoint, names: Sequence[str]) -> Columns:
    """Return a row for each of the largest entries of the core."""
    values = point.core.ravel()
    places = np.argsort(-np.abs(values), kind="stable")[:_MOST_ENTRIES]
    indices = zip(names, np.unravel_index(places, point.rank), strict=True)
    return {
        **{f"{name} ": [str(j + 1) for j in index] for name, index in indices},
        "entry": views.as_cells(
            values[places] * (np.abs(values[places]) > 1e-12 * np.abs(values).max()) + 0.0
        ),
        "share of the fit": _percentages(values[places] ** 2 / (values @ values or 1.0)),
    }


def parameter_tables(family: Family, labels: Labels) -> dict[str, Columns]:
    """Return the table of a family's estimated parameters, if it has any."""
    rows = []
    for name, own in settings(family).items():
        if own.error is None:
            continue
        slices = [""] if own.per is None else [f" [{s}]" for s in as_text(labels[own.per])]
        cells = zip(slices, views.as_cells(np.ravel(own.value)), np.ravel(own.error), strict=True)
        rows += [(name + which, value, _as_error(error)) for which, value, error in cells]
    title = "Parameters of the family"
    if len(rows) > _MOST_PARAMETERS:
        title += f": the first {_MOST_PARAMETERS} of {len(rows)}"
    columns = zip(*rows[:_MOST_PARAMETERS], strict=True)
    return (
        {title: dict(zip(("parameter", "estimate", "standard error"), columns, strict=True))}
        if rows
        else {}
    )


def _as_error(error: float) -> str:
    if np.isfinite(error):
        return f"{error:.3g}"
    return "not identified" if error > 0 else "at an end of its domain"


def summarised(fit: Model) -> Summary:
    """Return the summary of a decomposition."""
    names, facts = [str(name) for name in fit.tensor_names], views.facts(fit)
    if fit.shrinkage:
        facts["rank"] += ", shrunk: to interpret the components, give a small rank"
    elif fit.uncertainty is not None and fit.uncertainty.lacks_component:
        facts["caution"] = "A further component would be significant."
    if fit.validation is None:
        facts["held-out skill"] = "not checked"
    explained = fit.explained_deviance if fit.overall_explained is None else fit.overall_explained
    tables = {
        **parameter_tables(fit.family, fit.names),
        "Components": components(fit.low_rank, names, explained),
        "Largest entries of the core": core_entries(fit.low_rank, names),
    }
    return Summary("Low-rank plus sparse Tucker model", facts, tables)
