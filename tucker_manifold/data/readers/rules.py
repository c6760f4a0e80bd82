"""What a cell with no row means, and how the rows of one cell combine, where the table shows it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...manifold.multilinear import Array
from ..labelled import Labels
from ..names import is_additive
from ..observations import cell_numbers
from ..time.axis import TimeAxis
from .axes import Axes
from .roles import Roles

_FEWEST_TIMES = 4
_MOST_CELLS = 2**24


def _only_start_late(axes: Axes, indices: Sequence[Array]) -> bool:
    """Tell whether every series has a row at each time from its first to its last."""
    axis = TimeAxis.of(Labels(axes.labels))
    if axis is None or len(axis) < _FEWEST_TIMES or math.prod(axes.shape) > _MOST_CELLS:
        return False
    held = np.zeros(axes.shape, dtype=bool)
    held[tuple(indices)] = True
    held = axis.by_series(held)
    held = held[held.any(axis=1)]
    runs = held[0] + np.sum(held[1:] & ~held[:-1], axis=0)
    return bool((runs == 1).all() and held.mean() >= 0.5)


def absent_rule(
    roles: Roles, axes: Axes, indices: Sequence[Array], notes: list[str], *, series: bool
) -> str | None:
    """Return ``"missing"`` where an absent cell cannot be a zero, and otherwise None.

    That holds in a wide table, in a lone ``series``, for a rate, and for series that start late.
    """
    size = math.prod(axes.shape)
    voids = 0 if axes.void is None else int(axes.void.sum()) * (size // axes.void.size)
    lacking = size - voids > len(indices[0])
    levels = all(is_additive(column.name) is False for column in roles.values)
    if not (roles.wide or series or levels or (lacking and _only_start_late(axes, indices))):
        return None
    if lacking:
        notes.append("Cells with no row are missing. For zeros, give absent='zero' (--absent).")
    return "missing"


def repeat_by_the_clock(axes: Axes, indices: Sequence[Array], width: int) -> bool:
    """Tell whether cells repeat only in an hour that the clock showed twice."""
    if axes.second_pass is None:
        return False
    once = ~np.repeat(axes.second_pass, width)
    numbers = cell_numbers([index[once] for index in indices], axes.shape)
    return len(np.unique(numbers)) == len(numbers)
