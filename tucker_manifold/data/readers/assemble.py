"""From listed cells to a labelled tensor, by the user's rules for gaps and repeats."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ...doubts import DoubtError
from ...engine.memory import require_memory
from ...manifold.multilinear import Array
from ..labelled import LONGEST_SIDE, Labelled, as_text
from ..observations import Observations, cell_numbers

_DENSE_CELLS = 2**24
CHOICES = {
    "absent": ("zero", "missing"),
    "repeats": ("sum", "mean", "count"),
    "totals": ("drop", "keep"),
    "decimal": (".", ","),
    "dates": ("dmy", "mdy", "text"),
    "index_base": (0, 1),
    "matrix_order": ("rows", "columns"),
}


def check_choices(**given: Any) -> None:
    """Refuse an option that is neither None nor one of its choices."""
    for name, value in given.items():
        if value is not None and value not in CHOICES[name]:
            raise ValueError(f"{name} must be one of {CHOICES[name]}, not {value!r}.")


def check_sides(shape: Sequence[int]) -> None:
    """Refuse the shape of a tensor that no machine could label or fit."""
    if not 2 <= len(shape) <= 32:
        raise ValueError(f"A tensor needs 2 to 32 modes, but this one has {len(shape)}.")
    if not 1 <= min(shape) <= max(shape) <= LONGEST_SIDE:
        raise ValueError(
            f"The file implies a tensor of shape {tuple(shape)}, but a side must be from 1 to "
            f"{LONGEST_SIDE:,}: it is too large or empty. Check the indices, or renumber them."
        )


def _repeats_doubt(
    labels: Mapping[str, Array],
    indices: Sequence[Array],
    values: Array,
    numbers: Array,
    where: Callable[[int], str],
    additive: bool,
) -> DoubtError:
    """Return the error of cells that have several rows, which may be mere copies."""
    _, first, cells, counts = np.unique(numbers, True, True, True)
    a, b = np.flatnonzero(cells == cells[(counts[cells] > 1).argmax()])[:2]
    cell = [
        as_text(own[index[[a]]])[0] for own, index in zip(labels.values(), indices, strict=True)
    ]
    cause = f"{where(b)} repeats the cell {cell} of {where(a)[0].lower()}{where(a)[1:]}."
    if np.array_equal(values, values[first[cells]], equal_nan=True):
        return DoubtError(
            f"{cause} Every repeat is an exact copy, so repeats='mean' counts it once, where "
            "repeats='sum' would count it again.",
            {"repeats": "mean"},
        )
    return DoubtError(
        f"{cause} Say how repeats combine, with repeats='sum' or 'mean', or add a mode that parts "
        "them.",
        {"repeats": "sum" if additive else "mean"},
    )


def assemble(
    labels: Mapping[str, Array],
    indices: Sequence[Array],
    values: Array,
    *,
    absent: str | None,
    repeats: str | None,
    where: Callable[[int], str],
    void: Array | None = None,
    additive: bool = True,
) -> Labelled:
    """Return the tensor of some cells: dense while that is small, else as a list.

    ``where`` names the place of a cell in the source, for errors. ``void`` broadcasts to the
    tensor, and marks cells that no row can speak for, such as 31 April. They are missing.
    Whether the values are ``additive`` decides only what an error advises.
    """
    shape = tuple(len(slices) for slices in labels.values())
    check_sides(shape)
    if np.isinf(values).any():
        raise ValueError(
            f"{where(int(np.isinf(values).argmax()))}: the value is infinite. Empty it."
        )
    size, numbers = math.prod(shape), cell_numbers(indices, shape)
    dense = size <= max(_DENSE_CELLS, 5 * len(values))
    if size == len(values) and void is None:  # The usual table lists each cell once.
        seen, totals = np.zeros(size, dtype=bool), np.empty(size)
        seen[numbers], totals[numbers] = True, values
        if seen.all():
            return Labelled(totals.reshape(shape), labels)
    if not dense:
        _, first, numbers = np.unique(numbers, return_index=True, return_inverse=True)
    counts = np.bincount(numbers, minlength=size if dense else 0)
    if repeats is None and counts.max(initial=0) > 1:
        raise _repeats_doubt(labels, indices, values, numbers, where, additive)
    cells = () if dense else tuple(index[first] for index in indices)
    voids, spoken = 0, np.ones(0 if dense else len(counts), dtype=bool)
    if void is not None:
        voids = int(void.sum()) * (size // void.size)
        spoken = ~np.broadcast_to(void, shape)[cells].ravel()
    if absent is None:
        filled = np.count_nonzero(counts if void is None else counts[spoken])
        gaps = size - voids - int(filled)
        if gaps:
            # A table that leaves its zeros out lists none, but has values that come near them.
            least = np.min(values, initial=np.inf)
            zeros = additive and (repeats == "sum" or 0 < least <= max(2, np.median(values) / 5))
            raise DoubtError(
                f"{gaps:,} of the {size:,} cells are absent. Say whether they are zeros or "
                "unknown, with absent='zero' or absent='missing'.",
                {"absent": "zero" if zeros else "missing"},
            )
    held, unknown = counts, np.isnan(values)
    if unknown.any():
        values, held = np.where(unknown, 0.0, values), np.bincount(numbers, ~unknown, len(counts))
    totals = np.bincount(numbers, values, len(counts)).astype(float, copy=False)
    totals = totals / np.maximum(held, 1) if repeats == "mean" else totals
    totals[(held == 0) & ((counts > 0) | (absent == "missing"))] = np.nan
    if dense:
        if void is not None:
            np.copyto(totals.reshape(shape), np.nan, where=void)
        return Labelled(totals.reshape(shape), labels)
    cells, totals = tuple(index[spoken] for index in cells), totals[spoken]
    if absent == "missing":
        return Labelled(Observations(cells, totals, shape), labels)
    if void is not None and voids:
        mend = "Use fewer modes, or absent='missing'."
        require_memory((voids, len(shape) + 1), "The list of cells off the calendar", mend)
        cells = tuple(map(np.append, cells, _marked_cells(void, shape)))
        totals = np.append(totals, np.full(voids, np.nan))
    return Labelled(scipy.sparse.coo_array((totals, cells), shape=shape), labels)


def _marked_cells(marks: Array, shape: Sequence[int]) -> list[Array]:
    """Return the indices of the cells that ``marks`` broadcasts to, with nothing dense."""
    spread = [side if own == 1 else 1 for own, side in zip(marks.shape, shape, strict=True)]
    steps = np.indices(spread).reshape(len(shape), -1)
    return [np.add.outer(a, b).ravel() for a, b in zip(np.nonzero(marks), steps, strict=True)]
