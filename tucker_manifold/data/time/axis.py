"""The time axis of a tensor: one sequence of times, which may span several modes."""

from __future__ import annotations

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...manifold.multilinear import Array
from ...manifold.ranks import is_integer
from ..labelled import Labels, as_text
from .foreign import as_moments, model_year
from .modes import is_marked_as_time, moments, time_modes
from .spellings import parse_periods
from .units import DAY, MONTHLY, coarsest_unit, spacing, weekdays
from .zones import UNEVEN

_FEWEST_CYCLES = 1.5  # Of a period of the calendar, for it to count.
_FEWEST_WEEKS = 3  # In which a time of the week never occurred, for it to count as closed.
_WEEK = 7 * DAY
_ANCHORS = (  # Days of a month that have no fixed number: its last, and its last or first weekday.
    lambda months: months + 1 - DAY,
    lambda months: np.busday_offset(months + 1 - DAY, 0, roll="backward"),
    lambda months: np.busday_offset(months.astype("M8[D]"), 0, roll="forward"),
)


def _usual_step(ticks: Array) -> float:
    """Return the mean of the shortest gaps, so that neither long gaps nor jitter move it."""
    gaps = np.diff(np.unique(ticks)).astype(float)
    return float(np.mean(gaps[gaps < 1.2 * np.quantile(gaps, 0.1)])) if len(gaps) else 1.0


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The times of a tensor, counted in C order over its time modes.

    Attributes
    ----------
    labels : Labels
        Those of the whole tensor.
    modes : tuple of str
        The time modes, from coarse to fine.
    moments : ndarray of datetime64, or None
        The start of each time on its own clock, with NaT for one that does not exist, such as
        31 April. None if the labels make no calendar.
    """

    labels: Labels
    modes: tuple[str, ...]
    moments: Array | None

    @classmethod
    def of(
        cls, labels: Labels, modes: Sequence[str | int] | None = None, seen: Array | None = None
    ) -> TimeAxis | None:
        """Return the axis of some modes, or of those that the labels show to be time, if any.

        ``seen`` tells which cells hold data. It settles which weeks a year has.
        """
        numbers = [labels.number(mode) for mode in (time_modes(labels) if modes is None else modes)]
        if len(set(numbers)) < len(numbers):
            raise ValueError(f"time names a mode twice: {modes!r}.")
        if not numbers:
            return None
        names = tuple(list(labels)[k] for k in numbers)
        found = moments(labels, names)
        if found is not None and seen is not None and np.isnat(found).any():
            rows = np.moveaxis(seen, numbers, range(len(numbers))).reshape(found.size, -1)
            held, other = rows.any(axis=1), moments(labels, names, from_sunday=True)
            if np.isnat(found.ravel()[held]).any():
                # Data in a week 53 that ISO's year lacks shows the other numbering.
                found = (
                    other if other is not None and not np.isnat(other.ravel()[held]).any() else None
                )
        return cls(labels, names, None if found is None else found.ravel())

    @classmethod
    def of_mode(cls, labels: Labels, mode: str | int) -> TimeAxis:
        """Return the axis of one mode by itself."""
        axis = cls.of(labels, [mode])
        assert axis is not None
        return axis

    @property
    def numbers(self) -> list[int]:
        """The numbers of the time modes."""
        return [self.labels.number(name) for name in self.modes]

    @property
    def sides(self) -> list[int]:
        """The sides of the time modes."""
        return [len(self.labels[name]) for name in self.modes]

    @property
    def is_calendar(self) -> bool:
        """Whether the labels leave no doubt that this is time, as a name alone does."""
        dated = moments(self.labels, self.modes[:1]) is not None
        return dated or is_marked_as_time(self.labels, self.modes[0])

    def __len__(self) -> int:
        return math.prod(self.sides)

    def by_time(self, values: Array) -> Array:
        """Return a tensor with time first, as one mode."""
        moved = np.moveaxis(values, self.numbers, range(len(self.modes)))
        return moved.reshape(len(self), *moved.shape[len(self.modes) :])

    def by_series(self, values: Array) -> Array:
        """Return a tensor with one row a time and one column a series."""
        return self.by_time(values).reshape(len(self), -1)

    def as_tensor(self, values: Array) -> Array:
        """Invert :meth:`by_time`."""
        split = values.reshape(*self.sides, *values.shape[1:])
        return np.moveaxis(split, range(len(self.modes)), self.numbers)

    @cached_property
    def step(self) -> str | None:
        """The period that the times step by, from ``year`` to ``time``, if there is a calendar."""
        if self.moments is None or np.isnat(self.moments).all():
            return None
        known = self.moments[~np.isnat(self.moments)]
        if len(known) > 1 and np.diff(np.sort(known)).astype("m8[h]").min() > 26 * DAY:
            return spacing(known.astype("M8[M]")) if self._one_a_month(known) else spacing(known)
        return spacing(known)

    @staticmethod
    def _one_a_month(known: Array) -> bool:
        """Tell whether times such as the middles of months fall in months of their own."""
        return len(np.unique(known.astype("M8[M]"))) == len(known) and (
            np.ptp((known - known.astype("M8[M]")).astype("m8[D]")) <= 3 * DAY
            or np.ptp((known.astype("M8[M]") + 1 - known).astype("m8[D]")) <= 3 * DAY
        )

    @cached_property
    def _ticks(self) -> tuple[Array, float | None]:
        """Each time as a number, NaN if it does not exist, and the days in one unit of them."""
        own: Any = self.labels.own(self.modes[0]) if len(self.modes) == 1 else ()
        if self.moments is None:
            plain = self.labels[self.modes[0]]
            spaced = plain.dtype.kind == "m" or (
                plain.dtype.kind in "iuf" and is_marked_as_time(self.labels, self.modes[0])
            )
            if len(own) and spaced and not np.isnan(plain).any():
                return (plain - plain.min()).astype(float), None
            return np.arange(float(len(self))), None
        absent = np.isnat(self.moments)
        if self.step in MONTHLY:
            ticks, days = self.moments.astype("M8[M]").astype(float), self._year / 12
        elif model_year(own):
            ticks, days = np.array([(t - own[0]).total_seconds() for t in own]), 1 / 86400
        else:
            since = self.moments - self.moments[absent.argmin()]
            ticks, days = since / np.timedelta64(1, "s"), 1 / 86400
        return np.where(absent, np.nan, ticks), days

    @property
    def _year(self) -> float:
        return model_year(self.labels.own(self.modes[0])) or 365.25

    @cached_property
    def _unit(self) -> float:
        ticks = self._ticks[0]
        return _usual_step(ticks[~np.isnan(ticks)]) if not np.isnan(ticks).all() else 1.0

    @cached_property
    def positions(self) -> Array:
        """Each time's place from 0, in steps of the usual spacing; NaN if it does not exist."""
        ticks = self._ticks[0]
        if np.isnan(ticks).all():
            return np.arange(float(len(self)))
        steps = (ticks - np.nanmin(ticks)) / self._unit
        # A clock that drifts or jitters a little still keeps whole steps.
        return np.round(steps) if np.nanmax(np.abs(steps - np.round(steps))) < 0.2 else steps

    @property
    def days(self) -> float | None:
        """The days in one step, if there is a calendar."""
        return self._ticks[1] and self._ticks[1] * self._unit

    @cached_property
    def periods(self) -> list[float]:
        """The day, the week and the year in steps, where the record spans enough of them.

        With no calendar, each finer mode makes a cycle.
        """
        if self.days is None:
            lengths = [float(length) for length in np.cumprod(self.sides[:0:-1])]
        else:
            weekly = [] if self.step in MONTHLY or self._year != 365.25 else [7.0]
            lengths = [length / self.days for length in (1.0, *weekly, self._year)]
            lengths = [float(round(p)) if abs(p - round(p)) < 0.05 else p for p in lengths]
        return [p for p in lengths if 2 <= p <= (np.nanmax(self.positions) + 1) / _FEWEST_CYCLES]

    @cached_property
    def irregular(self) -> Array:
        """Which times cannot be compared with the others.

        They do not exist, are the second pass of a repeated hour, or are sums over a clock change.
        """
        found = np.ones(len(self), dtype=bool)
        found[np.unique(self.positions, return_index=True)[1]] = False
        found |= np.isnan(self.positions)
        coordinate = self.labels.coordinates.get(self.modes[0])
        if coordinate and self.moments is not None:
            listed = str(coordinate.attrs.get(UNEVEN, "")).split()
            found |= np.isin(self.moments.astype("M8[s]"), np.array(listed, "M8[s]"))
        return found

    def describe(self, steps: float) -> str:
        """Write a length of time for a sentence, as in ``a week`` or ``12 steps``."""
        if self.days is None:
            return f"{steps:.3g} steps" if steps < 1000 else f"{steps:,.0f} steps"
        days = steps * self.days
        units = {"year": self._year, "month": self._year / 12, "week": 7.0, "day": 1.0}
        units |= {"hour": 1 / 24, "minute": 1 / 1440}
        for name, length in units.items():
            count = days / length
            if round(count) and abs(count / round(count) - 1) < 0.01 and count < 60:
                one = "an hour" if name == "hour" else f"a {name}"
                return one if round(count) == 1 else f"{round(count)} {name}s"
        name = next((name for name in ("year", "day", "hour") if days >= 2 * units[name]), "minute")
        return f"{days / units[name]:.3g} {name}s"

    def sentence(self, periods: Sequence[float]) -> str:
        """Say which modes are time, and which periods were used."""
        lengths = " and ".join(map(self.describe, periods))
        cycles = f"{'periods' if len(periods) > 1 else 'a period'} of {lengths}"
        cycles = cycles if periods else "no clear period"
        return f"Time runs along {', then '.join(self.modes)}, with {cycles}."

    def locate(self, label: Any, *, last: bool = False) -> int:
        """Return the first time of a label, or with ``last`` its last. It may also be an index.

        A date that is no label stands for the times within it, or else for the nearest inward one.
        """
        plain = self.labels[self.modes[0]]
        if isinstance(label, tuple) and len(label) == len(self.modes):
            at = [self.labels.position(*pair) for pair in zip(self.modes, label, strict=True)]
            return int(np.ravel_multi_index(at, self.sides))
        texts = as_text(plain)
        if str(label) in texts:
            inner = len(self) // len(plain)
            return (texts.index(str(label)) + last) * inner - last
        if is_integer(label) and not (self.moments is not None and label >= max(len(self), 1000)):
            if -len(self) <= label < len(self):
                return int(label) % len(self)
        else:
            inward = self._inward(label, last)
            if inward is not None:
                return inward
        ends = as_text(plain[[0, -1]])
        raise ValueError(
            f"{label!r} is not a time of the record, which runs from {ends[0]} to {ends[1]}. "
            f"Give a label, a date within it as YYYY-MM-DD, or an index below {len(self):,}."
        )

    def _inward(self, label: Any, last: bool) -> int | None:
        """Return the first time from a date on, or the last up to its end, within the record."""
        span = _span_of(label)
        if self.moments is None or span is None:
            return None
        start, end = span
        known = np.flatnonzero(~np.isnat(self.moments))
        times = self.moments[known]
        length = np.timedelta64(round(86400 * (self.days or 0)), "s")
        inward = known[times < end][-1:] if last else known[times >= start][:1]
        within = len(inward) and times[0] < end and start < times[-1].astype("M8[s]") + length
        return int(inward[0]) if within else None

    def future(self, steps: int, after: int = -1, held: Array | None = None) -> tuple[Array, Any]:
        """Return the positions and the labels of the times that follow the time ``after``.

        Times of the week that the record never has, such as weekends, are passed over. ``held``
        marks the times that have data.
        """
        start, ahead = float(self.positions[after]), np.arange(1, steps + 1)
        if self.moments is None:
            plain = self.labels[self.modes[0]]
            if len(self.modes) > 1 or plain.dtype.kind not in "iufm" or len(plain) < 2:
                return start + ahead, after % len(self) + ahead
            return start + ahead, plain[after] + ahead * (plain[-1] - plain[-2])
        opening = self._opening_times(held)
        if opening is not None:
            ahead = np.arange(1, (steps + 1) * round(7 / (self.days or 1)) + 1)
            ahead = ahead[np.isin(_time_of_week(self._moments_after(after, ahead)), opening)]
            ahead = ahead[:steps]
        return start + ahead, self._labels_after(after, ahead)

    def closed(self, held: Array) -> Array:
        """Tell which times lie at a time of the week that never has data, given those that have."""
        opening = self._opening_times(held)
        if self.moments is None or opening is None:
            return np.zeros(len(self), dtype=bool)
        return ~np.isin(_time_of_week(self.moments), opening)

    def _opening_times(self, held: Array | None) -> Array | None:
        """Return the times of the week that the record has, if it shows that others are closed."""
        if self.moments is None or self.days is None:
            return None
        known = self.moments[~np.isnat(self.moments) & (True if held is None else held)]
        per_week = 7 / self.days
        whole = abs(per_week - round(per_week)) < 1e-9 and per_week > 1
        if not whole or np.ptp(known).astype("m8[s]") < _FEWEST_WEEKS * _WEEK:
            return None
        times, counts = np.unique(_time_of_week(known), return_counts=True)
        # In a record with many gaps, a time of the week may be absent by chance.
        regular = np.median(counts) >= 0.8 * (np.ptp(known).astype("m8[s]") / _WEEK)
        return times if regular and len(times) < per_week else None

    def _moments_after(self, after: int, ahead: Array) -> Array:
        assert self.moments is not None
        last = self.moments[after]
        if self.step not in MONTHLY:
            return last + np.round(ahead * self._unit * 1e6).astype("m8[us]")
        month = last.astype("M8[M]")
        months = month + ahead * round(self._unit)
        if last.dtype in ("M8[Y]", "M8[M]"):
            return months.astype(last.dtype)
        known = self.moments[~np.isnat(self.moments)]
        days, own = known.astype("M8[D]"), known.astype("M8[M]")
        for anchor in _ANCHORS:
            if (days == anchor(own)).all():
                return anchor(months) + (last - last.astype("M8[D]"))
        return np.minimum(months + (last - month), months + 1 - DAY)

    def _labels_after(self, after: int, ahead: Array) -> Any:
        """Return future labels of the same kind as the record's own, where that has one mode."""
        found, own = self._moments_after(after, ahead), self.labels.own(self.modes[0])
        if len(self.modes) > 1 or getattr(own, "dtype", None) is None:
            return coarsest_unit(found)
        if own.dtype.kind in "iu" and found.dtype == "M8[Y]":
            return found.astype(np.int64) + 1970
        if hasattr(own, "start_time"):
            return type(own)(list(found), freq=own.freq)
        if model_year(own):
            return np.array(
                [self._model_date(own[after], *at) for at in zip(ahead, found, strict=True)]
            )
        if getattr(own, "tz", None) is not None:
            index, summer = type(own)(found), np.ones(len(found), dtype=bool)
            return index.tz_localize(own.tz, ambiguous=summer, nonexistent="shift_forward")
        return found.astype(own.dtype) if own.dtype.kind == "M" else coarsest_unit(found)

    def _model_date(self, last: Any, ahead: int, moment: np.datetime64) -> Any:
        if self.step not in MONTHLY:
            return last + datetime.timedelta(seconds=float(ahead * self._unit))
        year, month = divmod(int(moment.astype("M8[M]").astype(np.int64)), 12)
        return last.replace(year=year + 1970, month=month + 1, day=min(last.day, 28))


def _time_of_week(times: Array) -> Array:
    return (weekdays(times) * DAY + (times - times.astype("M8[D]"))).astype("m8[us]")


def _span_of(label: Any) -> tuple[np.datetime64, np.datetime64] | None:
    """Return the start and the end of what a label names: a day for a date, and so on."""
    try:
        start = np.datetime64(
            str(label).strip() if isinstance(label, str | int) else _moment(label)
        )
    except ValueError:
        starts = parse_periods([str(label)])
        if starts is None:
            return None
        start = starts[0]
    return None if np.isnat(start) else (start, start + 1)


def _moment(label: Any) -> Any:
    if isinstance(label, np.datetime64):
        return label
    found = as_moments([label])
    return str(label) if found is None else found[0]
