"""Warnings about what a finished fit cannot be trusted for."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np

from ..geometry.multilinear import Array
from ..geometry.point import singular_values
from ..geometry.ranks import dimension
from ..losses.entrywise import EntrywiseLoss
from ..solvers.progress import Status
from ..storage.blocks import Block
from ..storage.labelled import Labels, as_text
from ..storage.totals import Totals
from .model import Model

_MENDS = {
    Status.MAX_ITERATIONS: "Raise max_iterations in solver=, or pass this fit as start= to go on.",
    Status.STALLED: "The loss may not be smooth: run check_family, or try another start.",
    Status.DIVERGED: "Lower step, or leave it at 'auto'.",
}


class FitWarning(UserWarning):
    """A fit was returned, but some part of it should not be trusted."""


def _name_slices(which: list[Array], labels: Labels | None) -> str:
    names = []
    for mode, chosen in enumerate(which):
        found = np.flatnonzero(chosen)
        if len(found):
            shown = found[:5] if labels is None else labels[mode][found[:5]]
            more = f" and {len(found) - 5} more" if len(found) > 5 else ""
            name = "" if labels is None else f" ({list(labels)[mode]})"
            names.append(f"mode {mode}{name}, slice {', '.join(as_text(shown))}{more}")
    return "; ".join(names)


def _unbounded(loss: EntrywiseLoss, fit: Model) -> Iterator[str]:
    family, point, summary = loss.working, fit.low_rank, loss.store.summary

    def visit(block: Block, totals: Totals) -> None:
        target = family.target(block.y, **block.inputs)
        pull = np.sign(target) * np.isinf(target)
        pull = pull if block.weights is None else pull * (block.weights > 0)
        block.add_slice_sums(pull, totals, "pull")
        margin = pull * block.predictor(point)
        totals.add("separated", np.count_nonzero(margin > 0))
        totals.add("runaway", np.count_nonzero(margin > 2 * family.bounds(**block.inputs)))

    totals = loss.store.map_reduce(visit, core_size=point.core.size)
    held = "The ridge keeps the fit finite." if loss.ridge else "Set ridge to 'auto' or above 0."
    counts = summary.slice_counts
    uniform = [(np.abs(totals["pull", k]) == n) & (n > 0) for k, n in enumerate(counts)]
    if names := _name_slices(uniform, fit.labels):
        yield f"No finite optimum exists for slices of one extreme value: {names}. {held}"
    elif totals["separated"] == summary.count or (totals["runaway"] and not loss.ridge):
        yield f"The data is separable, so the likelihood has no finite optimum. {held}"


def _doubts(loss: EntrywiseLoss, fit: Model, penalized: bool) -> Iterator[str]:
    if fit.status in _MENDS:
        yield (
            f"The fit did not converge: it {fit.status.value} after {fit.iterations} "
            f"iterations. {_MENDS[fit.status]}"
        )
    summary = loss.store.summary
    if names := _name_slices([count == 0 for count in summary.slice_counts], fit.labels):
        yield f"Some slices have no observed cell, so their values are not estimates: {names}."
    parameters = dimension(fit.shape, fit.rank)
    if parameters > summary.count and not (fit.shrinkage or fit.ridge or penalized):
        yield (
            f"Rank {fit.rank} has {parameters} parameters, more than the {summary.count} observed "
            "cells, so the missing cells are not determined. Lower the rank, or use 'auto'."
        )
    effective = tuple(int((s > 1e-11 * s[0]).sum()) for s in singular_values(fit.low_rank))
    if effective != fit.rank and max(fit.rank) > 1:
        yield (
            f"The effective rank is {effective}, below the rank {fit.rank} asked for. "
            "The further columns of the factors are arbitrary."
        )
    if loss.unbounded:
        yield from _unbounded(loss, fit)


def warn_of_doubts(loss: EntrywiseLoss, fit: Model, *, penalized: bool) -> None:
    """Issue a :class:`FitWarning` for each reason to distrust a fit."""
    for message in _doubts(loss, fit, penalized):
        warnings.warn(message, FitWarning, stacklevel=3)
