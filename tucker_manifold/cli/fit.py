"""``tucker-manifold fit``: from a file to labelled findings."""

from __future__ import annotations

import argparse
import json
import math
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..estimation.decompose import decompose
from ..families.registry import as_family
from ..pruning.sparse import SparseComponent
from ..results.decomposition import Decomposition
from ..results.views import facts, top_outliers
from ..storage.inputs import as_store
from ..storage.labelled import Labelled
from .outputs import earlier_results, write_results
from .reading import read_table, source_name

NOT_CONVERGED = 3


def printable(text: str) -> str:
    """Return text on one line, with nothing that a terminal would act on."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _log1p(table: Labelled) -> Labelled:
    store = as_store(table).support
    if store.summary.count and store.extremes[0] <= -1:
        raise ValueError(f"--log1p needs values above -1, but the least is {store.extremes[0]:g}.")
    return np.log1p(table)  # type: ignore[return-value]


def _print_summary(fit: Decomposition, folder: Path) -> None:
    for name, value in facts(fit).items():
        print(f"{name + ':':<20}{printable(value)}")
    if len(fit.flagged):
        print("\nMost surprising cells:")
        columns = [
            [printable(c)[:30] for c in (name, *cells)]
            for name, cells in top_outliers(fit, 5).items()
        ]
        for row in zip(
            *([c.ljust(max(map(len, cells))) for c in cells] for cells in columns), strict=True
        ):
            print("  " + "  ".join(row).rstrip())
    print(f"\nResults are in {folder}. Open {folder / 'report.html'} first.")


def _as_json(fit: Decomposition, files: list[Path], notes: list[str], roles: list[str]) -> str:
    summary: dict[str, Any] = {
        "modes": list(fit.names),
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
    folder, family, sparse = (
        arguments.out,
        as_family(arguments.family),
        SparseComponent(arguments.sparsity),
    )
    earlier = earlier_results(folder)
    for file in arguments.files:
        if file.resolve() in [path.resolve() for path in earlier]:
            raise ValueError(f"The results would replace {file} itself. Give another --out.")
    if earlier and not arguments.force:
        raise ValueError(
            f"{folder} holds earlier results. Give another --out, or --force to overwrite them."
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        table = read_table(arguments)
        roles = list(table.notes)
        table = _log1p(table) if arguments.log1p else table
        fit = decompose(table, arguments.rank, family=family, sparsity=sparse)
    notes = list(dict.fromkeys(str(warning.message) for warning in caught))
    title = source_name(arguments) + (", as log(1 + value)" if arguments.log1p else "")
    files = write_results(folder, fit, table, title, notes)
    for note in notes:
        print(f"warning: {printable(note)}", file=sys.stderr)
    if arguments.json:
        print(_as_json(fit, files, notes, roles))
    else:
        print(*map(printable, roles), sep="\n", end="\n\n" if roles else "")
        _print_summary(fit, folder)
    return 0 if fit.converged else NOT_CONVERGED
