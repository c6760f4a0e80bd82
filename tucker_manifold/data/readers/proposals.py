"""Roles to propose for a table whose own roles are not plain. :mod:`.advice` tries them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...doubts import DoubtError
from ..names import is_additive
from ..observations import cell_numbers
from . import keys
from .options import TableOptions, listed
from .sheet import Column

_FULL = 0.75  # Of the combinations of the modes' labels.
_MOST_BESIDE_TIME = 2


def _share_filled(columns: Sequence[Column]) -> float:
    sides = [len(column.distinct) + 1 for column in columns]
    rows = len(np.unique(cell_numbers([c.codes.astype(np.int64) + 1 for c in columns], sides)))
    return rows * keys.fill_grid(columns) / len(columns[0].codes)


def _modes(labels: list[Column]) -> list[Column]:
    """Return time, and the most detailed other labels that leave the tensor nearly full."""
    chosen = [column for column in labels if keys.is_time(column)][:3]
    most = len(chosen) + _MOST_BESIDE_TIME if chosen else 3
    for column in sorted(labels, key=lambda column: -len(column.used)):
        implied = any(
            keys.determines(mode, column) or keys.determines(column, mode) for mode in chosen
        )
        full = not chosen or _share_filled([*chosen, column]) >= _FULL * _share_filled(chosen)
        if len(chosen) < most and not implied and full:
            chosen.append(column)
    return [column for column in labels if column in chosen]


def proposals(columns: Sequence[Column], options: TableOptions) -> list[dict[str, str]]:
    """Return options that may give the columns their roles, the likeliest first."""
    amounts = [
        c for c in columns if c.numeric and not (keys.is_label_name(c.name) or keys.is_time(c))
    ]
    labels = [c for c in columns if c not in amounts and not c.has_blanks and len(c.used) > 1]
    value = {}
    if options.value is None and options.wide is None and options.repeats != "count":
        # Beside a rate, the other numbers tend to be its numerator and its denominator.
        rates = [column for column in amounts if is_additive(column.name) is False]
        value = {"value": (rates or amounts[::-1])[0].name} if amounts else {"repeats": "count"}
    spare = [
        c for c in columns if c not in labels and c.name not in (options.value, *value.values())
    ]
    choices = [_modes(labels), labels[:3], (labels + spare)[:2]]
    named = [value] if options.modes is not None and value else []
    return named + [{"modes": ",".join(c.name for c in own)} | value for own in choices if own]


def roles_doubt(cause: str, columns: Sequence[Column], options: TableOptions) -> DoubtError:
    """Return the error of a table whose roles the user has to name."""
    return DoubtError(
        f"{cause} The columns are {listed([c.name for c in columns], 30)}. Name their roles with "
        "modes= and value=, or count the rows with repeats='count'.",
        *proposals(columns, options),
    )
