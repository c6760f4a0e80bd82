"""The measures of a table: its columns of values, apart or in groups that move together."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy
from scipy import sparse

from ..data.labelled import Labelled, as_text
from ..data.names import is_additive
from ..data.time.axis import TimeAxis
from ..manifold.multilinear import Array
from .times import counts_rows

MEASURES = "variable"  # The mode that the reader makes of several columns of values.
_TOGETHER = 0.5  # The rank correlation of two measures' steps.
_MOST_STEPS = 20_000


def apart(table: Labelled, used: Sequence[str | None]) -> list[Labelled]:
    """Return a tensor for each measure, unless their mode is among those ``used`` otherwise."""
    if MEASURES not in table.labels or MEASURES in used:
        measure = table.measure or ("rows" if counts_rows(table) else None)
        return [Labelled(table.data, table.labels, measure=measure)]
    values, k = np.asarray(table), table.labels.number(MEASURES)
    labels = table.labels.without(MEASURES)
    names = enumerate(as_text(table.labels[k]))
    return [Labelled(values.take(i, axis=k), labels, measure=name) for i, name in names]


def _kind(part: Labelled) -> tuple[bool, bool, bool]:
    """Return what measures must have in common for their sum or their mean to make sense."""
    known = np.asarray(part)[~np.isnan(part)]
    return is_additive(part.measure) is False, bool((known % 1).any()), bool((known < 0).any())


def _steps(part: Labelled, time: Sequence[str]) -> Array:
    axis = TimeAxis.of(part.labels, time)
    assert axis is not None
    steps = np.diff(axis.by_time(np.asarray(part, dtype=float)).reshape(len(axis), -1), axis=0)
    ranks = scipy.stats.rankdata(steps, axis=0, nan_policy="omit")
    ranks = np.nan_to_num((ranks - 0.5) / np.sum(~np.isnan(steps), axis=0).clip(1) - 0.5).ravel()
    ranks = ranks[:: len(ranks) // _MOST_STEPS + 1]
    return ranks / (np.linalg.norm(ranks) or 1.0)


def together(parts: list[Labelled], time: Sequence[str]) -> list[list[Labelled]]:
    """Group the measures that are of one kind, and whose steps in time are correlated."""
    if len(parts) < 2 or not time:
        return [[part] for part in parts]
    steps, kinds = np.array([_steps(part, time) for part in parts]), list(map(_kind, parts))
    alike = np.array([[a == b for a in kinds] for b in kinds])
    groups = sparse.csgraph.connected_components(alike & (steps @ steps.T > _TOGETHER))[1]
    return [[parts[i] for i in np.flatnonzero(groups == group)] for group in np.unique(groups)]


def total_among(group: list[Labelled]) -> Labelled | None:
    """Return the measure that is the sum of two or more others, if there is one."""
    whole = sum(map(np.asarray, group))
    for part in group if len(group) > 2 else ():
        close = np.isclose(2 * np.asarray(part), whole, rtol=1e-4) | np.isnan(whole)
        if close.mean() > 0.99 and not np.isnan(whole).all():
            return part
    return None


def stacked(group: list[Labelled]) -> Labelled:
    """Return the measures of a group as one tensor, with a last mode for them."""
    if len(group) == 1:
        return group[0]
    labels = group[0].labels.including(MEASURES, [part.measure for part in group])
    notes = [note for part in group for note in part.notes]
    return Labelled(np.stack(list(map(np.asarray, group)), axis=-1), labels, notes=notes)
