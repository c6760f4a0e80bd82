"""The sizes of the series of a panel, such as each country's population beside its birth rate.

A *series* is a fibre along one mode, which is usually time. An *amount* is a positive variable
whose series keep their size, but differ from one another by orders of magnitude.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ...manifold.multilinear import Array, unfold
from .blocks import CellBlock
from .store import Store

_MOST_CELLS = 2**22  # The core of the result can be as large as the data.
_FEWEST_SERIES = 10  # Of one variable, from which the spread of their sizes means something.
_WIDE = 1.0  # A deviation of log sizes, at which one series in twenty is five times the median.
_STEADY = 0.5  # Of that deviation: the most by which the logs vary within a series.
_POSITIVE = 0.9  # The least share of an amount's values that are not negative.
_UNRELATED = 0.5  # Of the widest amount's deviation: that of its ratio to another variable.
_FEW_VARIABLES = 10  # More slices are taken for one kind of measurement, unless their units differ.
_OTHER_UNIT = 1000.0  # The ratio of two variables' typical sizes that shows so.
_LEAST_NUGGET = 0.25  # Of the variance of a step. Less white noise cannot be measured beside it.
_OF_A_CONSTANT = 0.05  # Of its size: the noise that a variable is given if it never changes.


@dataclass(frozen=True, eq=False)
class SeriesSizes:
    """A unit for each series of a panel's amounts.

    Attributes
    ----------
    along, variables : int
        The mode along which the series run, and that of the variables.
    amounts : ndarray
        Whether each variable is an amount.
    table : ndarray
        The power of two nearest to each series' median, and 1 outside the amounts.
    """

    along: int
    variables: int
    amounts: Array
    table: Array

    def of_new_slices(self, store: Store, mode: int) -> SeriesSizes:
        """Return the sizes for other slices of a mode."""
        if mode == self.along:
            return self
        panel = SeriesTable(store, self.along, self.variables)
        if mode == self.variables:
            return panel.sizes(panel.amounts, panel.typical)
        return panel.sizes(self.amounts, _quantiles(np.log(unfold(self.table, self.variables))))


class SeriesTable:
    """Some data, seen as series along one mode of the variables in another.

    Attributes
    ----------
    logs : ndarray
        The median log size of each series, with one row a variable. It is NaN if unknown.
    typical : ndarray
        The median of each row.
    amounts : ndarray
        Whether each variable is an amount.
    """

    def __init__(self, store: Store, along: int, variables: int) -> None:
        self.along, self.variables = along, variables
        cells, values = store.listed, np.full(store.shape, np.nan)
        values[tuple(cells.indices)] = _responses(cells)
        self._values = np.moveaxis(values, [variables, along], [0, -1])
        logs = np.log(np.abs(np.where(self._values == 0, np.nan, self._values)))
        middles = _quantiles(logs)
        self.logs = unfold(middles, 0)
        self.typical = _quantiles(self.logs)
        widths = (_quantiles(self.logs, 0.95) - self.typical) / 1.645  # The largest do the harm.
        wide = (widths > _WIDE) & (_deviations(self.logs) > 0)
        within = 1.4826 * _quantiles(unfold(np.abs(logs - middles[..., None]), 0))
        self.amounts = _are_positive(cells, variables) & wide & (within < _STEADY * widths)

    @classmethod
    def find(cls, store: Store, structured: Collection[int]) -> SeriesTable | None:
        """Return the data as a panel, or None if a unit for each slice can do as well."""
        if len(store.shape) < 3 or store.size > _MOST_CELLS:
            return None
        sample, order = store.small_sample, len(store.shape)
        modes = [k for k in np.argsort(store.shape).tolist() if _may_be_variables(sample, k)]
        if not modes:
            return None
        along = min(structured or range(order), key=lambda k: _variance_within(sample, k))
        panels = (cls(store, along, k) for k in modes if k != along and k not in structured)
        return next((panel for panel in panels if panel.needs_sizes()), None)

    def needs_sizes(self) -> bool:
        """Tell whether there is an amount, and some other variable does not grow with it."""
        deviations = _deviations(self.logs) * self.amounts
        ratios = self.logs - self.logs[deviations.argmax()]
        return bool(_deviations(ratios).max() > _UNRELATED * deviations.max() > 0)

    def sizes(self, amounts: Array, typical: Array) -> SeriesSizes:
        """Return the sizes of some amounts, given their typical log sizes.

        An empty series is as large as the amounts beside it show, such as those of its country.
        """
        typical = np.nan_to_num(typical)[:, None]
        relative = np.where(amounts[:, None], self.logs - typical, np.nan)
        relative = np.where(np.isnan(relative), np.nan_to_num(_quantiles(relative.T)), relative)
        logs = np.where(amounts[:, None], relative + typical, 0.0)
        table = 2.0 ** np.round(logs / np.log(2)).reshape(*self._values.shape[:-1], 1)
        table = np.moveaxis(table, [0, -1], [self.variables, self.along])
        return SeriesSizes(self.along, self.variables, amounts, table)

    def white_noise(self, sizes: SeriesSizes) -> Array:
        """Return its deviation in each variable, once the series are divided by their sizes.

        It is the nugget of the variogram, which is extrapolated from the first two lags.
        """
        values = self._values / np.moveaxis(sizes.table, [self.variables, self.along], [0, -1])
        first, second = (_noise_of_steps(values, lag) ** 2 for lag in (1, 2))
        nuggets = np.fmax(2 * first - second, _LEAST_NUGGET * first)
        typical = np.where(sizes.amounts, 1.0, np.exp(self.typical))
        return np.where(nuggets > 0, np.sqrt(nuggets), _OF_A_CONSTANT * typical)


# Robust statistics along the last axis, of values that are NaN where unknown.


def _quantiles(values: Array, share: float = 0.5) -> Array:
    """Return a quantile of the known values, and NaN where there are none."""
    ranks = np.rint(share * (np.isfinite(values).sum(axis=-1, keepdims=True) - 1)).astype(int)
    return np.take_along_axis(np.sort(values), ranks, -1)[..., 0]


def _deviations(logs: Array) -> Array:
    """Return each row's median absolute deviation as a normal one, and 0 if it has few values."""
    spreads = 1.4826 * _quantiles(np.abs(logs - _quantiles(logs)[:, None]))
    return np.where(np.isfinite(logs).sum(axis=1) >= _FEWEST_SERIES, spreads, 0.0)


def _noise_of_steps(values: Array, lag: int) -> Array:
    """Return for each variable the deviation of white noise whose steps are as large as its own."""
    steps = np.abs(values - np.roll(values, lag, axis=-1))
    steps[..., :lag] = np.nan
    steps[steps == 0] = np.nan  # A value that is carried forward says nothing of the noise.
    return 1.4826 / math.sqrt(2) * _quantiles(unfold(steps, 0))


# Signs from a sample, which cost little.


def _responses(cells: CellBlock) -> Array:
    return cells.y if cells.offset is None else cells.y - cells.offset


def _are_positive(cells: CellBlock, mode: int) -> Array:
    """Tell for each slice whether nearly none of its responses are negative."""
    positive = np.bincount(cells.indices[mode], _responses(cells) >= 0, cells.shape[mode])
    return positive > _POSITIVE * cells.slice_counts[mode]


def _log_moments(sample: CellBlock, groups: Array, count: int = 0) -> tuple[Array, Array, Array]:
    """Return each group's mean log size, the squares about it, and their degrees of freedom."""
    y = _responses(sample)
    logs, groups = np.log(np.abs(y[y != 0])), groups[y != 0]
    sizes, sums, squares = (np.bincount(groups, own, count) for own in (None, logs, logs**2))
    means = sums / sizes.clip(1)
    return means, squares - means * sums, (sizes - 1).clip(0)


def _may_be_variables(sample: CellBlock, mode: int) -> bool:
    """Tell whether a mode may hold different variables, of which a positive one spans decades."""
    positive = _are_positive(sample, mode)
    if not positive.any():
        return False
    means, squares, degrees = _log_moments(sample, sample.indices[mode], len(positive))
    if not np.any(positive & (degrees > 0) & (squares > _WIDE**2 * degrees)):
        return False
    return len(means) <= _FEW_VARIABLES or np.ptp(means[degrees > 0]) > math.log(_OTHER_UNIT)


def _variance_within(sample: CellBlock, along: int) -> float:
    """Return the pooled variance of the log sizes within the fibres along a mode."""
    sides = (*sample.shape[:along], 1, *sample.shape[along + 1 :])
    series = np.ravel_multi_index(tuple(sample.indices), sides, mode="clip")
    _, squares, degrees = _log_moments(sample, series)
    return squares.sum() / degrees.sum() if degrees.any() else math.inf
