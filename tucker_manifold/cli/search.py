"""The measures of a table: which are running totals, which move together, and their events."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from scipy import sparse

from ..data.labelled import Labelled, as_text
from ..data.names import is_additive
from ..data.readers.options import listed
from ..data.time.axis import TimeAxis
from ..manifold.multilinear import Array
from ..plot.events import adds_up
from ..series.events.find import find_events
from ..series.events.result import Events
from .reading import counts_rows

MEASURES = "variable"  # The mode that the reader makes of several columns of values.
_TOGETHER = 0.5  # The rank correlation of two measures' steps.
_MOST_STEPS = 20_000
_FEWEST_RISES = 8
_CORRECTIONS = 0.1  # The share of a running total's changes, by number and by size, that may fall.
_FROM_NOTHING = 0.1  # It starts below this share of its end, unlike a level that merely grows;
_LONG_RISE, _RARE_FALLS = 100, 0.01  # or else, like a meter, it rises so often and hardly falls.
_NO_TIME = "No time was found. If there is one, name its column or mode with --time."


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
    steps = np.diff(axis.by_series(np.asarray(part, dtype=float)), axis=0)
    ranks = scipy.stats.rankdata(steps, axis=0, nan_policy="omit")
    ranks = np.nan_to_num((ranks - 0.5) / np.sum(~np.isnan(steps), axis=0).clip(1) - 0.5).ravel()
    ranks = ranks[:: len(ranks) // _MOST_STEPS + 1]
    return ranks / (np.linalg.norm(ranks) or 1.0)


def _together(parts: list[Labelled], time: Sequence[str]) -> list[list[Labelled]]:
    """Group the measures that are of one kind, and whose steps in time are correlated."""
    if len(parts) < 2 or not time:
        return [[part] for part in parts]
    steps, kinds = np.array([_steps(part, time) for part in parts]), list(map(_kind, parts))
    alike = np.array([[a == b for a in kinds] for b in kinds])
    groups = sparse.csgraph.connected_components(alike & (steps @ steps.T > _TOGETHER))[1]
    return [[parts[i] for i in np.flatnonzero(groups == group)] for group in np.unique(groups)]


def _total_among(group: list[Labelled]) -> Labelled | None:
    """Return the measure that is the sum of two or more others, if there is one."""
    whole = sum(map(np.asarray, group))
    for part in group if len(group) > 2 else ():
        close = np.isclose(2 * np.asarray(part), whole, rtol=1e-4) | np.isnan(whole)
        if close.mean() > 0.99 and not np.isnan(whole).all():
            return part
    return None


def _stacked(group: list[Labelled]) -> Labelled:
    """Return the measures of a group as one tensor, with a last mode for them."""
    if len(group) == 1:
        return group[0]
    labels = group[0].labels.including(MEASURES, [part.measure for part in group])
    notes = [note for part in group for note in part.notes]
    return Labelled(np.stack(list(map(np.asarray, group)), axis=-1), labels, notes=notes)


def _is_running_total(values: Array) -> bool:
    """Judge an array of times by series. Series that never change have no say."""
    steps = np.nan_to_num(np.diff(values, axis=0))
    moving = (steps != 0).any(axis=0)
    values, rises, falls = values[:, moving], steps[steps > 0], -steps[steps < 0]
    if len(rises) < _FEWEST_RISES or np.nanmin(values) < 0:
        return False
    if len(falls) > _CORRECTIONS * len(rises) or falls.sum() > _CORRECTIONS * rises.sum():
        return False
    first = values[np.isnan(values).argmin(axis=0), np.arange(values.shape[1])]
    if np.median(first / np.nanmax(values, axis=0)) <= _FROM_NOTHING:
        return True
    return len(rises) >= _LONG_RISE * moving.sum() and len(falls) <= _RARE_FALLS * len(rises)


def increments(table: Labelled, time: Sequence[str], *, certain: bool = False) -> Labelled | None:
    """Return the increments of a running total, with a note; or None for any other series.

    A fall is a correction, and is hidden. So is the first value after a gap.
    """
    data = np.asarray(table, dtype=float)
    axis = TimeAxis.of(table.labels, time, ~np.isnan(data))
    assert axis is not None
    values = axis.by_series(data)
    real = np.flatnonzero(~np.isnan(axis.positions))
    if not (certain or _is_running_total(values[real])):
        return None
    steps = np.full(values.shape, np.nan)
    steps[real[1:]] = np.diff(values[real], axis=0)
    falls = np.count_nonzero(steps < 0)
    steps[steps < 0] = np.nan
    name = "The series" if table.measure is None else repr(table.measure)
    note = f"{name} is cumulative, so its increments were searched."
    if falls:
        note += f" Negative increments are taken for corrections, and hidden: {falls:,} in all."
    return Labelled(
        axis.as_tensor(steps.reshape(axis.by_time(data).shape)),
        table.labels,
        notes=[note + ("" if certain else " To search it as it is, give --cumulative no.")],
        measure=f"increase in {table.measure}" if table.measure else "increase",
    )


@dataclass(frozen=True)
class Finding:
    """Event ``number`` of ``found``. It is told in totals if ``additive``, else in averages."""

    found: Events
    number: int
    additive: bool

    @property
    def measures(self) -> list[str]:
        """The names of the values that it involves."""
        members = self.found.members(self.number)
        if self.found.measure is None and MEASURES in members:
            return as_text(members[MEASURES])
        return [self.found.measure or "value"]

    @property
    def score(self) -> float:
        """The event's score."""
        return self.found.event(self.number).score

    @property
    def sums(self) -> tuple[float, float]:
        """What was observed in its cells, and what was expected."""
        cells, expected = self.found.cells(self.number), self.found.reference(self.number)
        return float(self.found.data[cells].sum()), float(expected[cells].sum())


@dataclass(frozen=True)
class Search:
    """The events of all measures, strongest first, and what was assumed."""

    findings: list[Finding]
    results: list[Events]
    notes: list[str]


def search(
    table: Labelled,
    time: Sequence[str],
    *,
    along: str | None = None,
    family: str = "auto",
    cumulative: str = "auto",
    since: str | None = None,
    keep_totals: bool = False,
) -> Search:
    """Find the events of a table. A measure that cannot be searched is noted, if others can."""
    if cumulative == "yes" and not time:
        raise ValueError("--cumulative yes needs a time. Name it with --time.")
    parts, results, errors = apart(table, [*time, along]), [], []
    notes = list(table.notes) if time or along else [*table.notes, _NO_TIME]
    if time and cumulative != "no":
        steps = [increments(part, time, certain=cumulative == "yes") for part in parts]
        parts = [part if own is None else own for part, own in zip(parts, steps, strict=True)]
    groups, said = _together(parts, time), dict[str, list[str | None]]()
    for group in groups:
        total = None if keep_totals else _total_among(group)
        if total is not None:
            group[:] = [part for part in group if part is not total]
            notes.append(f"Left out: {total.measure!r}, as the sum of other measures.")
        data, members = _stacked(group), [part.measure for part in group]
        if len(group) > 1:
            notes.append(f"{listed(members)} move together, so they were searched together.")
        try:
            results.append(
                find_events(data, time=list(time) or None, along=along, family=family, since=since)
            )
            own = [*data.notes, *results[-1].notes]
        except ValueError as error:
            errors.append(error)
            own = [f"Not searched. {error}"]
        for note in own:
            said.setdefault(note, []).extend(members)
    if not results:
        raise errors[0]
    if len(groups) > 1:
        notes.append(
            f"The {len(parts)} measures were searched in {len(groups)} parts, in their own units."
        )
    if since is not None:
        notes.append(
            f"The usual was learnt from the times before {since}. Those from then on were judged."
        )
    for note, members in said.items():
        notes.append(
            note if len(members) == sum(map(len, groups)) else f"For {listed(members, 3)}: {note}"
        )
    findings = [
        Finding(found, number, additive)
        for found, additive in zip(results, map(adds_up, results), strict=True)
        for number in range(len(found))
    ]
    return Search(sorted(findings, key=lambda finding: -abs(finding.score)), results, notes)
