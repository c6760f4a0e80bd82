"""``tucker-manifold fit``: from a file to labelled findings."""

from __future__ import annotations

import argparse
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from ..data.labelled import Labelled
from ..engine.stores.inputs import as_store
from ..families.registry import as_family
from ..model.decompose import decompose
from ..results.decomposition import Decomposition
from ..results.views import facts
from ..solvers.pruning.sparse import SparseComponent
from .folder import FIT_FILES, reserved
from .outliers import Units, top_groups
from .outputs import write_results
from .reading import read_table, source_name
from .terminal import gathered_warnings, print_warnings, printable

NOT_CONVERGED = 3


def _log1p(table: Labelled) -> Labelled:
    store = as_store(table).support
    if store.summary.count and store.extremes[0] <= -1:
        raise ValueError(f"--log1p needs values above -1, but the least is {store.extremes[0]:g}.")
    return np.log1p(table)  # type: ignore[return-value]


def _print_summary(fit: Decomposition, folder: Path, units: Units) -> None:
    for name, value in ({"measure": str(units)} | facts(fit)).items():
        print(f"{name + ':':<20}{printable(value)}")
    if len(fit.flagged):
        print("\nMost surprising cells, one for each group of outliers:")
        columns = [
            [printable(c)[: 30 if name in fit.names else None] for c in (name, *cells)]
            for name, cells in top_groups(fit, units, 5).items()
        ]
        for row in zip(
            *([c.ljust(max(map(len, cells))) for c in cells] for cells in columns), strict=True
        ):
            print("  " + "  ".join(row).rstrip())
    print(f"\nResults are in {folder}. Open {folder / 'report.html'} first.")


def _as_json(
    fit: Decomposition, files: list[Path], notes: list[str], roles: list[str], units: Units
) -> str:
    summary: dict[str, Any] = {
        "modes": list(fit.names),
        "measure": units.measure,
        "log1p": units.log1p,
        "shape": fit.shape,
        "rank": fit.rank,
        "family": repr(fit.family),
        "converged": fit.converged,
        "status": fit.status.name.lower(),
        "iterations": fit.iterations,
        "outliers": len(fit.flagged),
        "reading": roles,
        "warnings": notes,
        "files": list(map(str, files)),
    }
    for name in ("threshold", "explained_deviance", "bic"):
        value = getattr(fit, name)
        summary[name] = value if value is not None and math.isfinite(value) else None
    return json.dumps(summary, indent=2)


def run_fit(arguments: argparse.Namespace) -> int:
    """Read, fit and write. Return the exit status."""
    folder, sparse = arguments.out, SparseComponent(arguments.sparsity)
    family = "auto" if arguments.family == "auto" else as_family(arguments.family)
    with reserved(folder, FIT_FILES, arguments.files, force=arguments.force):
        with gathered_warnings() as notes:
            table = read_table(arguments)
            roles, units = list(table.notes), Units(table.measure, arguments.log1p)
            table = _log1p(table) if arguments.log1p else table
            fit = decompose(table, arguments.rank, family=family, sparsity=sparse)
        files = write_results(folder, fit, table, source_name(arguments), notes, units)
    print_warnings(notes)
    if arguments.json:
        print(_as_json(fit, files, notes, roles, units))
    else:
        print(*map(printable, roles), sep="\n", end="\n\n" if roles else "")
        _print_summary(fit, folder, units)
    return 0 if fit.converged else NOT_CONVERGED
