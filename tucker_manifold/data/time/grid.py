"""An even grid of times, on which a tensor becomes one row a series."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...manifold.multilinear import Array
from .axis import TimeAxis
from .units import MONTHLY

_SPARSEST = 50  # Steps of the grid for each time of the data.
_MOST_MERGED = 0.05  # The share of the times that may fall on the step of another.


@dataclass(frozen=True, eq=False)
class Grid:
    """The steps from the first time of an axis to its last, and perhaps beyond.

    Attributes
    ----------
    axis : TimeAxis
    places : ndarray
        The step of each time of the axis.
    kept : ndarray
        The times of the axis that have a step to themselves, in order of time.
    count : int
        The number of steps.
    """

    axis: TimeAxis
    places: Array
    kept: Array
    count: int

    @classmethod
    def of(cls, axis: TimeAxis) -> Grid:
        """Lay out an axis, or refuse one whose times are far from even."""
        exists = ~np.isnan(axis.positions)
        places = np.round(np.nan_to_num(axis.positions)).astype(int)
        regular = np.flatnonzero(~axis.irregular)
        kept = regular[np.unique(places[regular], return_index=True)[1]]
        if len(kept) < (1 - _MOST_MERGED) * len(regular) or places.max() > _SPARSEST * len(kept):
            name = axis.modes[0]
            raise ValueError(
                f"The times of {name!r} are not on an even calendar. Read them by parts, such as "
                f"'{name}:date' and '{name}:hour', or remove a stray date."
            )
        # A time that does not exist stands with the one before it.
        places = places[np.maximum.accumulate(np.arange(len(places)) * exists)]
        return cls(axis, places, kept, int(places.max()) + 1)

    @property
    def sides(self) -> tuple[int, ...]:
        """Those of the modes other than time."""
        return tuple(
            len(own) for name, own in self.axis.labels.items() if name not in self.axis.modes
        )

    def extended(self, count: int) -> Grid:
        """Return the grid with at least so many steps."""
        return replace(self, count=max(count, self.count))

    @property
    def latest(self) -> Array:
        """For each step, the time of the axis that it holds, or else the last one before it."""
        found = np.searchsorted(self.places[self.kept], np.arange(self.count), side="right") - 1
        return self.kept[found.clip(0)]

    def rows(self, tensor: Array, absent: float | None = None) -> Array:
        """Return one row a series. A step with no time holds ``absent``, or the last value."""
        latest = self.latest
        found = self.axis.by_series(tensor)[latest].T.copy()
        if absent is not None:
            found[:, self.places[latest] != np.arange(self.count)] = absent
        return found

    def tensor(self, rows: Array) -> Array:
        """Invert :meth:`rows`."""
        return self.axis.as_tensor(rows[:, self.places].T.reshape(len(self.axis), *self.sides))

    def days_of_month(self) -> Array | None:
        """Return each step's day of the month from 0, where steps are days or shorter.

        The last day of every month is 30.
        """
        axis = self.axis
        if axis.moments is None or not axis.days or axis.step in MONTHLY or axis.days > 1:
            return None
        seconds = (np.arange(self.count) - self.places[self.kept[0]]) * axis.days * 86400
        days = (axis.moments[self.kept[0]] + np.round(seconds).astype("m8[s]")).astype("M8[D]")
        months = days.astype("M8[M]")
        return np.where((days + 1).astype("M8[M]") > months, 30, (days - months).astype(int))
