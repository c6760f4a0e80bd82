"""Warnings about what a finished fit cannot be trusted for."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Collection, Iterator

import numpy as np
from scipy import special

from ..data.labelled import Labels, as_text
from ..doubts import FitWarning
from ..engine.stores.blocks import Block
from ..engine.stores.store import Store
from ..engine.stores.tables import Totals
from ..families.calibration import unidentified
from ..losses.entrywise import EntrywiseLoss
from ..manifold.multilinear import Array
from ..manifold.point import singular_values
from ..solvers.progress import Status
from .extrapolation import wild_cells
from .minimum import Minimum
from .model import Model

_MENDS = {
    Status.MAX_ITERATIONS: "Raise max_iterations in solver=, or pass this fit as start= to go on.",
    Status.STALLED: "The loss may not be smooth: run check_family, or try another start.",
    Status.DIVERGED: "Lower step, or leave it at 'auto'.",
}
_MENDS_OF_A_LOSS = _MENDS | {
    Status.STALLED: "The gradient may be wrong, or the loss have a kink: run check_gradient.",
    Status.DIVERGED: "The loss may have no minimum. Add a penalty, or leave step at 'auto'.",
}
_TOO_FEW_TO_CHECK = 400  # Cells. Of more, only a fit from a given start is left unchecked.
_CHANCE = 1e-3  # How often scattered outliers may be taken for a bad slice, in any slice of a fit.
_MOST_SCATTERED = 1 / 3  # A larger share of all cells is more than scattered outliers.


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
        direction = np.sign(target) * np.isinf(target)
        direction = direction if block.weights is None else direction * (block.weights > 0)
        block.add_slice_sums(direction, totals, "direction")
        margin = direction * block.predictor(point)
        totals.add("separated", np.count_nonzero(margin > 0))
        totals.add("runaway", np.count_nonzero(margin > 2 * family.bounds(**block.inputs)))

    totals = loss.store.map_reduce(visit, core_size=point.core.size)
    held = "The ridge keeps the fit finite." if fit.ridge else "Set ridge to 'auto' or above 0."
    counts = summary.slice_counts
    uniform = [(np.abs(totals["direction", k]) == n) & (n > 0) for k, n in enumerate(counts)]
    names = _name_slices(uniform, fit.labels)
    if names:
        yield f"No finite optimum exists for slices of one extreme value: {names}. {held}"
    elif totals["separated"] == summary.count or (totals["runaway"] and not fit.ridge):
        yield f"The data is separable, so the likelihood has no finite optimum. {held}"


def _mostly_flagged(counts: list[Array], fit: Model) -> Iterator[str]:
    """Name slices with most cells flagged, and more than the overall rate gives by chance."""
    if not len(fit.flagged):
        return
    # Cells just past the threshold keep much of their weight.
    kept = np.flatnonzero(fit.flagged.score < 3 * (fit.threshold or 0.0))
    rate, which = min(len(fit.flagged) / counts[0].sum(), _MOST_SCATTERED), []
    for index, count in zip(fit.flagged.indices, counts, strict=True):
        flagged = np.bincount(index, minlength=len(count))
        flagged -= np.bincount(index[kept], minlength=len(count))
        most = 2 * flagged > count
        tail = special.betainc(flagged[most], count[most] - flagged[most] + 1, rate)
        most[most] = tail < _CHANCE / sum(fit.shape)
        which.append(most)
    names = _name_slices(which, fit.labels)
    if names:
        yield (
            f"Most cells of some slices were flagged as outliers, so their expected values rest "
            f"on little or nothing: {names}. If they hold a code for missing values, such as "
            "-9999, set it to NaN. If they are real, raise the rank or give them a family of their "
            "own with Mixed."
        )


def _wild(loss: EntrywiseLoss, fit: Model) -> Iterator[str]:
    """Name the least observed slice of each cell whose prediction is wild."""
    if loss.least_squares and not len(fit.flagged):
        return  # Each slice is a projection of its own data, so it is no larger.
    if loss.open_above:  # Censored responses do not show how large a slice's values are.
        return
    indices, means, shown = wild_cells(loss.store, loss.working, fit)
    loops = [indices[j] == indices[k] for g in fit.tied for j, k in itertools.combinations(g, 2)]
    if not len(means) or (loops and np.any(loops, axis=0).all()):
        return
    pairs = zip(loss.store.summary.slice_counts, indices, strict=True)
    thinnest = np.argmin([count[index] * len(count) for count, index in pairs], axis=0)
    which = [np.isin(np.arange(d), indices[k][thinnest == k]) for k, d in enumerate(fit.shape)]
    cell = ", ".join(as_text(fit.names[k][index[:1]])[0] for k, index in enumerate(indices))
    yield (
        "Some predictions are far outside anything that their slices have shown: "
        f"{_name_slices(which, fit.labels)}. Cell ({cell}) is predicted as {means[0]:.3g}, against "
        f"about {shown[0, 0]:.3g} to {shown[1, 0]:.3g}. Lower the rank, leave rank and ridge at "
        "'auto', or leave out slices with few observed cells."
    )


def _held_out(fit: Model) -> Iterator[str]:
    """Say what held-out cells have shown to be wrong."""
    validation = fit.validation
    if validation is None:
        return
    skill = f"its skill is {validation.skill:.2f}"
    if validation.overfits:
        yield (
            f"The fit predicts held-out cells far worse than its own cells, and {skill}. It has "
            "overfitted, or found a false minimum. Lower the rank or leave it at 'auto', or "
            "observe more cells."
        )
    elif validation.unstable:
        yield (
            "The observed cells are too few to determine the fit, which may be in a false minimum "
            "or lack components. Try another rank, or observe more cells."
        )
    elif validation.loses:
        yield (
            "The fit predicts held-out cells no better than the baseline of one additive effect a "
            f"slice, and in fact clearly worse: {skill} on {validation.cells} cells. It has "
            "failed. Try another rank or family, or observe more cells."
        )
    elif not validation.has_signal:
        yield (
            "The fit predicts held-out cells no better than the baseline, nor than a constant, "
            f"beyond chance: {skill} on {validation.cells} cells. The data may be noise, or the "
            "cells too few to show more. Do not interpret the components."
        )


def _one_triangle(store: Store, fit: Model) -> Iterator[str]:
    """Notice an undirected network that lists each edge once, and so has zeros for its mirrors."""
    for first, second, *_ in set(fit.tied) - set(fit.specification.tied.symmetric):
        cells = store.support.sample
        sides = np.sign(cells.indices[first] - cells.indices[second])[cells.y != 0]
        if np.count_nonzero(sides) >= 20 and not sides.min() < 0 < sides.max():
            yield (
                f"One triangle of the tied modes {first} and {second} is all zeros, so the "
                "data was fitted as directed. If it is undirected, add the mirrors, "
                "or mask that triangle."
            )


def _of_any_fit(
    store: Store, fit: Model, foreseen: Collection[int], penalized: bool
) -> Iterator[str]:
    if fit.status in _MENDS:
        yield (
            f"The fit did not converge: it {fit.status.value} after {fit.iterations} "
            f"iterations. {_MENDS[fit.status]}"
        )
    yield from _one_triangle(store, fit)
    yield from _held_out(fit)
    summary = store.summary
    tied, counts = fit.specification.tied, list(summary.slice_counts)
    for group in tied.groups:  # A row of a shared factor is seen through any of its modes.
        for k in group:
            counts[k] = np.sum([summary.slice_counts[j] for j in group], axis=0)
    empty = [(count == 0) & (k not in foreseen) for k, count in enumerate(counts)]
    names = _name_slices(empty, fit.labels)
    if names:
        yield (
            "Some slices have no observed cell, so their predictions rest on no data of their "
            f"own: {names}. Leave them out, or say what is known of their mode with structure=."
        )
    if not fit.shrinkage:
        yield from _of_unshrunk_rank(store, fit, penalized)


def _of_unshrunk_rank(store: Store, fit: Model, penalized: bool) -> Iterator[str]:
    """Doubt a rank that is too high for the data. Under shrinkage, spare directions do no harm."""
    tied, point = fit.specification.tied, fit.compressed
    parameters = tied.dimension(point.shape, point.rank)
    observed = fit.observed or store.summary.count
    if parameters > observed and not (fit.ridge or penalized):
        yield (
            f"Rank {fit.rank} has {parameters} parameters, more than the {observed} observed "
            "cells, so the missing cells are not determined. Lower the rank, or use 'auto'."
        )
    elif fit.validation is None and observed < min(
        2 * parameters, store.size / 2, _TOO_FEW_TO_CHECK
    ):
        yield (
            f"Rank {fit.rank} has {parameters} parameters for {observed} observed cells, and none "
            "were held out to check it. Its predictions of the other cells may be worthless. Lower "
            "the rank."
        )
    yield from doubts_of_spare_rank(fit)


def doubts_of_spare_rank(fit: Model) -> Iterator[str]:
    """Say so if some directions of a fit are zero."""
    tied, point = fit.specification.tied, fit.compressed
    if fit.uncertainty and fit.uncertainty.units:  # A small variable is no spare direction.
        point = fit.uncertainty.point
    effective = tied.levelled([int((s > 1e-11 * s[0]).sum()) for s in singular_values(point)])
    if effective != point.rank and max(fit.rank) > 1:
        yield (
            f"The effective rank is {effective}, below the rank {fit.rank} asked for. "
            "The further columns of the factors are arbitrary."
        )


def _of_family(fit: Model) -> Iterator[str]:
    yield from unidentified(fit.family)
    if fit.refusal:
        yield f"{fit.refusal} Until then, predict and the intervals refuse, but low_rank holds."


def doubts_of_cells(
    loss: EntrywiseLoss,
    fit: Model,
    *,
    penalized: bool,
    by_groups: bool = False,
    foreseen: Collection[int] = (),
) -> Iterator[str]:
    """Yield each reason to distrust a fit.

    Parameters
    ----------
    loss, fit
        The data and the family, and their fit, in the same units.
    penalized : bool
        Whether a penalty may determine what the cells do not.
    by_groups : bool
        Whether the pruning rule removes whole fibres or slices on purpose.
    foreseen : collection of int
        The modes whose empty slices are meant to be predicted.
    """
    yield from _of_any_fit(loss.store, fit, foreseen, penalized)
    yield from _of_family(fit)
    if loss.unbounded:
        yield from _unbounded(loss, fit)
    if not by_groups:
        yield from _mostly_flagged(loss.store.summary.slice_counts, fit)
    yield from _wild(loss, fit)


def warn_of_fibres(store: Store, fit: Model, *, penalized: bool) -> None:
    """Issue those of the warnings that hold for a family over fibres, or of several predictors."""
    for message in [*_of_any_fit(store, fit, (), penalized), *_of_family(fit)]:
        warnings.warn(message, FitWarning, stacklevel=3)


def doubts_of_minimum(found: Minimum) -> Iterator[str]:
    """Yield each reason to distrust the minimum of a loss that is not one of cells."""
    if found.status in _MENDS_OF_A_LOSS:
        yield (
            f"The fit did not converge: it {found.status.value} after "
            f"{found.history[-1].iteration} iterations. {_MENDS_OF_A_LOSS[found.status]}"
        )
    validation = found.validation
    if validation is not None and validation.unstable:
        yield (
            "The readings are too few to determine the fit, which moved far when the held-out ones "
            "were added. Lower the rank, add a penalty, or take more readings."
        )
    elif validation is not None and validation.failed:
        than = "far worse than its own" if validation.overfits else "no better than a constant does"
        yield (
            f"The fit predicts held-out readings {than}: its skill is {validation.skill:.2f}. The "
            "readings may be too few for the rank, or hold no tensor of low rank. Lower the rank, "
            "take more readings, or check that the operator takes the cells in C order."
        )
