"""A fit as columns and words."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.labelled import as_text
from ..manifold.multilinear import Array
from ..solvers.progress import Status
from .model import Model, Validation
from .null_law import NullLaw


def _share(value: float) -> str:
    """Write a share as a percentage, which is 100 only if it is 1."""
    return f"{min(value, 0.999) if value < 1 - 1e-9 else value:.1%}"


def _skill(validation: Validation) -> str:
    side = "less" if validation.skill >= 0 else "more"
    skill = f"{_share(abs(validation.skill))} {side} deviance than the additive baseline"
    if validation.loses or not validation.has_signal:
        return f"{_share(validation.skill)}, NO BETTER than the additive baseline, beyond chance"
    if validation.overfits:
        return f"{skill}, but OVERFITTED"
    return f"{skill}, but UNSTABLE" if validation.unstable else skill


def _tied(fit: Model) -> str:
    names, symmetric = list(fit.names), fit.specification.tied.symmetric
    groups = [
        " = ".join(str(names[k]) for k in g) + ", symmetric" * (g in symmetric) for g in fit.tied
    ]
    return "; ".join(groups)


def facts(fit: Model) -> dict[str, str]:
    """Return the few things worth knowing first."""
    sides = zip(fit.names, fit.shape, strict=True)
    outliers = f"{len(fit.distinct_flagged):,}"
    if fit.threshold:
        outliers += f" with a score above {fit.threshold:.1f}"
    if fit.observed and len(fit.flagged):
        outliers += f", {100 * len(fit.distinct_flagged) / fit.observed:.2g}% of the cells"
    explained = _share(fit.explained_deviance)
    if len(fit.flagged):
        explained += " without the outliers"
        if fit.overall_explained is not None:
            explained = f"{_share(fit.overall_explained)} of all cells, {explained}"
    status = f"{fit.status.value} after {fit.iterations} iteration{'s' * (fit.iterations != 1)}"
    if not fit.converged:
        status = fit.status.value if fit.status is Status.GIVEN else f"NOT CONVERGED, {status}"
    return {
        "shape": " x ".join(f"{side} {name}" if fit.labels else str(side) for name, side in sides),
        "rank": str(fit.rank),
        **({"tied modes": _tied(fit)} if fit.tied else {}),
        "family": repr(fit.family) + ", chosen from the data" * fit.picked,
        "outliers": outliers,
        "explained deviance": explained,
        **({"held-out skill": _skill(fit.validation)} if fit.validation else {}),
        "status": status,
    }


def as_cells(column: Array) -> list[str]:
    """Write a column for reading: labels in full, and measures to four digits."""
    if column.dtype.kind != "f":
        return as_text(column)
    return [f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}" for value in column]


def _null_law(fit: Model) -> NullLaw:
    return fit.uncertainty.null_law if fit.uncertainty else NullLaw()


def without_ordinary_cells(fit: Model) -> Model:
    """Return a fit that holds the value of no cell but those which it can list as outliers."""
    if fit.suspects is None:
        return fit
    suspects = fit.suspects.without_ordinary_cells(fit.distinct_flagged, _null_law(fit))
    return replace(fit, suspects=suspects)


def outlier_columns(
    fit: Model, count: int | None = None, *, own: bool = False, fdr: float | None = None
) -> dict[str, Array]:
    """Return the cells of highest score: one column of labels a mode, then their measures.

    With ``own``, the labels are as the caller gave them, and not plain arrays.
    """
    names = {name: fit.names.own(name) if own else labels for name, labels in fit.names.items()}
    flagged, suspects = fit.distinct_flagged, fit.suspects
    if fdr is not None:
        if suspects is None:
            raise ValueError(
                "fdr needs the scores of the automatic rule, which this fit or its file lacks. Fit "
                "again with sparsity='auto'."
            )
        flagged, p_values = suspects.discovered(flagged, fdr, _null_law(fit))
    order = np.lexsort((*flagged.indices[::-1], -flagged.score))[:count]
    flagged = flagged.take(order)
    expected, score = fit.means_at(flagged.indices), flagged.score.astype(float)
    measures = {"observed": flagged.observed, "expected": expected, "score": score}
    if fdr is not None:
        measures["p_value"] = p_values[order]
    return {
        f"{name}_label" if name in measures else name: labels[index]
        for (name, labels), index in zip(names.items(), flagged.indices, strict=True)
    } | measures


def factor_columns(fit: Model, mode: int) -> dict[str, Array]:
    """Return the columns of a factor, by name."""
    return {f"factor_{j}": u for j, u in enumerate(fit.low_rank.factors[mode].T, 1)}


def top_outliers(fit: Model, count: int) -> dict[str, list[str]]:
    """Return the cells of highest score as columns of text."""
    columns = list(outlier_columns(fit, count).items())
    order = len(fit.shape)
    return {name: (as_text if i < order else as_cells)(c) for i, (name, c) in enumerate(columns)}
