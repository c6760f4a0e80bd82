"""``tucker-manifold fit``: from a file to labelled findings."""

from __future__ import annotations

import argparse
import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from .. import plot
from ..data.labelled import Labelled, as_text
from ..data.observations import cell_numbers
from ..doubts import FitWarning
from ..engine.stores.inputs import as_store
from ..families.registry import as_family
from ..manifold.multilinear import Array
from ..manifold.ranks import feasible_rank
from ..model.decompose import decompose
from ..results.decomposition import Decomposition
from ..results.sections import Section
from ..results.views import as_cells, factor_columns, facts
from ..solvers.pruning.sparse import SparseComponent
from .folder import FIT_FILES, drafted, earlier_results, factor_file, reserved, write_csv
from .outliers import FileMeasure, own_outliers, top_groups
from .reading import read_table, source_name
from .report import Picture, assumptions, conclude, gathered_warnings, write_page
from .search import MEASURES

NOT_CONVERGED = 3
_LISTED = 100
_SIMPLE_RANK = 3
_LARGEST_PICTURE = 4_000_000
_GROUPS = (
    "Outliers that lie together make a group, shown by its most surprising cell. The score is the "
    "residual in units of the noise. All are in outliers.csv."
)
_GATHERINGS = (
    "Outliers that share labels, in order of their total departure. One odd cell may be a slip; "
    "many together are a pattern."
)


def _log1p(table: Labelled) -> Labelled:
    store = as_store(table).support
    if store.summary.count and store.extremes[0] <= -1:
        raise ValueError(f"--log1p needs values above -1, but the least is {store.extremes[0]:g}.")
    return np.log1p(table)  # type: ignore[return-value]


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


def _concentrations(fit: Decomposition, measure: FileMeasure) -> Iterator[Section]:
    names, order, flagged = list(fit.names), len(fit.shape), fit.flagged
    values = measure.restore(flagged.observed), measure.restore(fit.means_at(flagged.indices))
    pairs = list(itertools.combinations(range(order), min(2, order - 1)))
    if MEASURES in names:  # A mean must not mix their units.
        pairs = [modes for modes in pairs if names.index(MEASURES) in modes]
    for modes in pairs[:6]:
        for side, sign in (("above", 1), ("below", -1)):
            indices, counts, means = _gatherings(fit, modes, sign * flagged.shift, *values)
            if counts.max(initial=0) > 1:
                columns = {
                    names[k]: as_text(fit.names[k][i]) for k, i in zip(modes, indices, strict=True)
                }
                heading = f"{' and '.join(columns)}: {side} expectation"
                columns["outlying cells"] = as_text(counts)
                columns["mean observed"], columns["mean expected"] = map(as_cells, means)
                yield Section(heading, table=columns, style="minor")


def _simple_view(fit: Decomposition, data: Labelled, measure: FileMeasure) -> Iterator[Section]:
    """List what a low rank misses. A high one absorbs lasting specialities as patterns."""
    rank = feasible_rank(fit.shape, [min(r, _SIMPLE_RANK) for r in fit.rank])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        simple = decompose(data, rank, family=fit.family)
    if simple.converged and len(simple.flagged):
        text = (
            f"A fit of rank {fit.rank} learns lasting specialities. These stand out against a "
            f"second fit of rank {rank}."
        )
        yield Section("Departures from the main patterns", [text])
        yield from _concentrations(simple, measure)


def _maps(fit: Decomposition, data: Labelled, measure: FileMeasure) -> Iterator[Section]:
    maps = []
    for k, name in enumerate(fit.names):
        if fit.rank[k] > 1 and 2 < fit.shape[k] <= 20_000:
            draw = partial(plot.embedding, fit, k, weighted=fit.rank[k] > 5)
            maps.append(Picture(f"Map of {name}", draw, (10, 7), (4.3, 4.3)))
    text = ["Labels that lie close have similar fitted slices."]
    yield Section("Which are alike", text, pictures=maps, style="figure")
    # Draw the first two modes, unless one is so short that another pair shows more.
    free = (0, 1) if min(fit.shape[:2]) > 5 else tuple(sorted(np.argsort(fit.shape)[-2:]))
    fixed = [k for k in range(len(fit.shape)) if k not in free]
    if len(fit.flagged) and fit.shape[free[0]] * fit.shape[free[1]] <= _LARGEST_PICTURE:
        indices = _gatherings(fit, fixed, np.abs(fit.flagged.shift))[0] if fixed else []
        at = {k: as_text(fit.names[k])[index[0]] for k, index in zip(fixed, indices, strict=True)}
        maps = [
            Picture(part, partial(plot.heatmap, fit, at, part=part, data=data), (10, 8), (4.3, 4.6))
            for part in ("data", "low_rank", "sparse")
        ]
        text = ["The colours show log(1 + value), as it was fitted."] if measure.log1p else []
        yield Section("The slice with the most unexplained", text, pictures=maps, style="figure")


def _page(
    fit: Decomposition, data: Labelled, measure: FileMeasure, warned: Sequence[str]
) -> Iterator[Section]:
    yield Section(paragraphs=warned, style="warning")
    yield Section(facts={"measure": str(measure)} | facts(fit))
    if len(fit.flagged):
        yield Section("Most surprising cells", [_GROUPS], table=top_groups(fit, measure, 50))
        yield Section("Where outliers gather", [_GATHERINGS])
        yield from _concentrations(fit, measure)
    else:
        yield Section("Most surprising cells", ["No cell was flagged."])
    if max(fit.rank) > _SIMPLE_RANK + 2 and math.prod(fit.shape) <= _LARGEST_PICTURE:
        yield from _simple_view(fit, data, measure)
    yield from _maps(fit, data, measure)
    yield Section("The fit")
    for title, columns in fit.summary().tables.items():
        yield Section(title, table=columns, unfolded=_LISTED, style="minor")
    curves = [
        Picture("Singular values", partial(plot.scree, fit), (4.6, 3.4), None),
        Picture("Convergence", partial(plot.convergence, fit), (4.6, 3.4), None),
    ]
    yield Section(pictures=curves, style="figure")
    yield assumptions(data.notes)


def _told(fit: Decomposition, data: Labelled, measure: FileMeasure) -> Iterator[Section]:
    yield Section(paragraphs=data.notes)
    yield Section(facts={"measure": str(measure)} | facts(fit))
    if len(fit.flagged):
        columns = {
            name: [cell[:30] for cell in cells] if name in fit.names else cells
            for name, cells in top_groups(fit, measure, 5).items()
        }
        heading = "Most surprising cells, one for each group of outliers"
        yield Section(heading, table=columns, style="list")


def _write_tables(folder: Path, fit: Decomposition, measure: FileMeasure) -> None:
    write_csv(folder / "outliers.csv", own_outliers(fit, measure))
    for k, (mode, labels) in enumerate(fit.names.items()):
        columns = factor_columns(fit, k)
        key = f"{mode}_label" if mode in columns else mode
        write_csv(folder / factor_file(k, mode), {key: labels, **columns})


def run_fit(arguments: argparse.Namespace) -> int:
    """Read, fit and write. Return the exit status."""
    folder, sparse = arguments.out, SparseComponent(arguments.sparsity)
    family = "auto" if arguments.family == "auto" else as_family(arguments.family)
    with reserved(folder, FIT_FILES, arguments.files, force=arguments.force):
        with gathered_warnings() as warned:
            data = read_table(arguments)
            measure = FileMeasure(data.measure, arguments.log1p)
            data = _log1p(data) if arguments.log1p else data
            fit = decompose(data, arguments.rank, family=family, sparsity=sparse)
        with drafted(folder, FIT_FILES) as draft:
            fit.save(draft / "model.npz")
            _write_tables(draft, fit, measure)
            write_page(draft, source_name(arguments), _page(fit, data, measure, warned))
    summary = {
        "modes": list(fit.names),
        "measure": measure.name,
        "log1p": measure.log1p,
        "shape": fit.shape,
        "rank": fit.rank,
        "family": repr(fit.family),
        "converged": fit.converged,
        "status": fit.status.name.lower(),
        "iterations": fit.iterations,
        "outliers": len(fit.flagged),
        "threshold": fit.threshold,
        "explained_deviance": fit.explained_deviance,
        "bic": fit.bic,
        "reading": data.notes,
    }
    files = earlier_results(folder, FIT_FILES)
    conclude(arguments, summary, _told(fit, data, measure), warned, files)
    return 0 if fit.converged else NOT_CONVERGED
