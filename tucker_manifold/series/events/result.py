"""The result of ``find_events``, and what each way of finding events hands to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data.labelled import Labels, as_text
from ...data.time.axis import TimeAxis
from ...engine.stores.layout import Layout
from ...extras import require
from ...families.base import Family
from ...manifold.multilinear import Array
from .totals import Total, total_of

_MEASURES = ("start", "end", "observed", "expected", "score", "cells", "kind")


@dataclass(frozen=True, eq=False)
class Event:
    """One event.

    Attributes
    ----------
    cells : tuple of ndarray
        Its observed cells, one index array a mode.
    score : float
        Positive above the usual.
    span : tuple of int, or None
        Its first and last time, counted in C order over the time modes.
    kind : {"span", "shift"}
    expected : ndarray or None
        For a shift: what its cells would have held without it.
    """

    cells: tuple[Array, ...]
    score: float
    span: tuple[int, int] | None = None
    kind: str = "span"
    expected: Array | None = None


@dataclass(frozen=True)
class Found:
    """The events, and for each cell the usual predictor, its noise and the cell's score.

    In time, ``eta`` is the course without any shift, ``judged`` the course with them, and ``trend``
    the part of ``eta`` that is no season. All are on the scale of the link. ``left_out`` marks the
    cells that the usual was not learnt from.
    """

    events: list[Event]
    eta: Array
    deviations: Array
    scores: Array
    judged: Array | None = None
    trend: Array | None = None
    left_out: Array | None = None
    notes: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Course:
    """An event's series, summed at every time, with NaN where none was observed."""

    times: Array
    observed: Array
    expected: Array
    deviation: Array


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Events:
    """What ``find_events`` found, strongest first. ``len`` gives the number of events.

    Attributes
    ----------
    family : Family
        That of the noise.
    time : tuple of str
        The time modes, from coarse to fine; empty if there are none.
    notes : tuple of str
        What was assumed: the family, the time modes and their periods.
    """

    events: tuple[Event, ...]
    family: Family
    time: tuple[str, ...]
    along: str | None
    moments: Array | None  # Of each time, where the time modes make a calendar.
    notes: tuple[str, ...]
    measure: str | None
    layout: Layout
    data: Array
    usual: Array
    deviations: Array
    cell_scores: Array
    judged: Array  # The usual with its shifts, against which spans are judged.
    axis: TimeAxis | None
    since: int | None
    trend: Array | None  # On the scale of the link.
    left_out: Array | None  # The cells that the usual was not learnt from.
    slopes: Array  # Of the mean, by the predictor.

    def __len__(self) -> int:
        return len(self.events)

    def __repr__(self) -> str:
        lines = [f"{len(self)} event{'' if len(self) == 1 else 's'}"]
        columns = self.columns(5)
        for row in zip(*columns.values(), strict=True):
            lines.append(
                "  " + ", ".join(f"{n} {_brief(v)}" for n, v in zip(columns, row, strict=True))
            )
        return "\n".join(lines)

    @property
    def names(self) -> Labels:
        """The data's labels, or numbers in their place."""
        return self.layout.names(self.data.shape)

    def event(self, number: int) -> Event:
        """Return one event, counted from 0."""
        if not -len(self) <= number < len(self):
            raise IndexError(f"There is no event {number}: {len(self)} were found.")
        return self.events[number]

    def cells(self, number: int) -> tuple[Array, ...]:
        """Return the observed cells of an event, as one index array a mode."""
        return tuple(index.copy() for index in self.event(number).cells)

    def expected(self) -> Any:
        """Return the course without any listed event, in the data's units and labelled as it was.

        After a shift it goes on from the level before that shift.
        """
        return self.layout.like_data(self.usual.copy())

    def reference(self, number: int) -> Array:
        # An event is judged against the level that any earlier shift has left.
        event = self.event(number)
        if event.expected is None:
            return self.judged
        found = self.judged.copy()
        found[event.cells] = event.expected
        return found

    def total(
        self, start: Any = None, end: Any = None, *, where: Any = None, level: float = 0.9
    ) -> Total:
        """Return the observed and the expected sum over some times, with an interval.

        The interval is for the sum that would have been observed with no event. It allows for
        correlation in time and between series. Hidden cells are left out of both sums.

        Parameters
        ----------
        start, end : label, date or int, optional
            The first and the last time. By default, from ``since`` or the first time, to the last.
        where : mapping, optional
            From a mode to one of its labels, or a list of them. By default, every series.
        level : float
            The share of such sums that the interval should cover.

        Returns
        -------
        Total
        """
        return total_of(self, start, end, where, level)

    def scores(self) -> Any:
        """Return a signed score for each cell, and NaN for a hidden one.

        It pools the cell's standardised residual with those of its neighbours, and has a
        deviation of 1 to 2 in quiet data. With ``along``, a fibre's largest is its own score.
        """
        return self.layout.like_data(self.cell_scores.copy())

    def members(self, number: int) -> dict[str, Array]:
        """Return the labels that an event involves, for each mode that is not time."""
        pairs = zip(self.names.items(), self.event(number).cells, strict=True)
        return {name: own[np.unique(i)] for (name, own), i in pairs if name not in self.time}

    def when(self, time: int) -> Any:
        """Return a time's label. For several time modes: its moment, or else their labels."""
        if self.moments is not None and len(self.time) > 1:
            return self.moments[time]
        at = np.unravel_index(time, [len(self.names[name]) for name in self.time])
        labels = tuple(_plain(self.names[n][[i]])[0] for n, i in zip(self.time, at, strict=True))
        return labels if len(labels) > 1 else labels[0]

    def columns(self, count: int | None = None) -> dict[str, list[Any]]:
        """Return the columns of :meth:`table` as lists, for the first ``count`` events."""
        events, others = self.events[:count], [n for n in self.names if n not in self.time]
        members = [self.members(number) for number in range(len(events))]
        return {
            "start": [e.span and self.when(e.span[0]) for e in events],
            "end": [e.span and self.when(e.span[1]) for e in events],
            **{
                f"{name}_label" if name in _MEASURES else name: [_plain(m[name]) for m in members]
                for name in others
            },
            "observed": [float(self.data[e.cells].sum()) for e in events],
            "expected": [float(self.reference(n)[e.cells].sum()) for n, e in enumerate(events)],
            "score": [e.score for e in events],
            "cells": [len(e.cells[0]) for e in events],
            "kind": [e.kind for e in events],
        }

    def table(self) -> Any:
        """Return one row an event, strongest first.

        Returns
        -------
        pandas.DataFrame
            ``start`` and ``end`` are its first and last time. Each other mode has a tuple
            of the labels involved. ``observed`` and ``expected`` are sums over its
            ``cells``. ``score`` is its departure in robust deviations of boxes like it,
            and is negative below the usual. ``kind`` is ``"span"``, or ``"shift"`` for a change
            that lasts to the end of the record.
        """
        return require("pandas", "The table of events").DataFrame(self.columns())

    def course(self, number: int) -> Course:
        """Return the sum of an event's series over all time, and its usual value."""
        if self.axis is None:
            raise ValueError("These events have no time. Look at cells() and scores().")
        modes, cells = self.axis.numbers, self.event(number).cells
        sides = enumerate(self.data.shape)
        box = np.ix_(*(np.arange(d) if k in modes else np.unique(cells[k]) for k, d in sides))
        arrays = (self.data, self.reference(number), self.deviations)
        observed, usual, deviations = (self.axis.by_series(a[box]) for a in arrays)
        seen = ~np.isnan(observed)
        some, total = seen.any(axis=1), np.sum(np.where(seen, observed - usual, 0.0), axis=1)
        expected = np.sum(usual, axis=1, where=seen)
        deviation = np.sqrt(np.sum(deviations**2, axis=1, where=seen))
        # Series that move together make their sum vary more than independent ones would.
        scores = np.abs(total[some] / np.maximum(deviation[some], 1e-300))
        deviation *= max(1.0, float(np.median(scores)) / 0.6745)
        times = np.arange(len(self.axis)) if self.moments is None else self.moments
        if self.moments is None and len(modes) == 1 and self.names[modes[0]].dtype.kind in "iufM":
            times = self.names[modes[0]]
        return Course(
            times, *(np.where(some, a, np.nan) for a in (expected + total, expected, deviation))
        )


def _plain(labels: Array) -> tuple[Any, ...]:
    return tuple(labels) if labels.dtype.kind in "mM" else tuple(labels.tolist())


def _brief(value: Any, most: int = 4) -> str:
    """Write a cell of the table in a few characters."""
    if isinstance(value, tuple):
        more = f" and {len(value) - most} more" if len(value) > most else ""
        return " ".join(_brief(label) for label in value[:most]) + more
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.3g}"
    return as_text(np.array([value]))[0] if isinstance(value, np.datetime64) else str(value)
