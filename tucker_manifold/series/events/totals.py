"""The observed and the expected sum over chosen times and series, with an interval."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from ...data.time.grid import Grid
from ...manifold.multilinear import Array
from ...results.inference import normal_score
from ..statespace.model import Memory, plain_panel

if TYPE_CHECKING:
    from .result import Events

_FEWEST_WINDOWS = 2.0  # Of the span's length that the record must hold, to show their spread.


@dataclass(frozen=True)
class Total:
    """A sum over some times and series.

    Attributes
    ----------
    observed, expected : float
        ``observed - expected`` is the effect of the events in it.
    low, high : float
        The interval for the sum that would have been observed with no event.
    """

    observed: float
    expected: float
    low: float
    high: float


def _chosen_cells(found: Events, where: Any) -> Array:
    where = {} if where is None else where
    if not isinstance(where, Mapping):
        raise ValueError("where must map modes to labels, as in where={'shop': ['a', 'b']}.")
    chosen = ~np.isnan(found.data)
    for mode, labels in where.items():
        k = found.names.number(mode)
        if list(found.names)[k] in found.time:
            raise ValueError(f"where picks series, and {mode!r} is time. Give start and end.")
        places = [
            found.names.position(mode, label) for label in (labels if np.ndim(labels) else [labels])
        ]
        np.moveaxis(chosen, k, 0)[np.setdiff1d(np.arange(chosen.shape[k]), places)] = False
    return chosen


def _among_the_usual(scores: Array, quiet: Array, weights: Array) -> tuple[float, float] | None:
    """Return the variance of a sum from like sums elsewhere, and its degrees of freedom."""
    first, last = np.flatnonzero(weights)[[0, -1]]
    window = np.ones(last + 1 - first)
    sums, counts = (np.append(0, own.cumsum()) for own in (scores * quiet, quiet))
    sums, counts = (own[len(window) :] - own[: -len(window)] for own in (sums, counts))
    starts = np.arange(len(sums))
    usable = (counts > len(window) / 2) & ((starts > last) | (starts + len(window) <= first))
    if usable.sum() < (_FEWEST_WINDOWS - 1) * len(window):
        return None
    variance = np.mean(sums[usable] ** 2 / counts[usable]) * np.sum(weights**2)
    return float(variance), 1.5 * (usable.sum() / len(window) + 1)


def _from_the_past(
    course: Array, trend: Array, quiet: Array, weights: Array, origin: int
) -> tuple[float, float]:
    """Return the squared error of a weighted sum of a trend that goes on from an origin."""
    memory = Memory(
        plain_panel(course[None], quiet[None] & (np.arange(len(quiet)) < origin)), [1]
    ).fit()
    last = memory.smooth(times=slice(origin), whole=True).last[0]
    ahead = np.trim_zeros(weights[origin:], "b")
    variance = memory.space.variance_of_sum(memory.components()[0], last, ahead)
    variance += (
        weights**2 @ memory.noise()[0]
        + (weights[origin:] @ (memory.mean()[0] - trend)[origin:]) ** 2
    )
    return float(variance), 4 + 2 * origin / max(len(ahead), 1)


def total_of(found: Events, start: Any, end: Any, where: Any, level: float) -> Total:
    """Do :meth:`Events.total`."""
    normal_score(level)
    axis = found.axis
    if axis is None or found.trend is None or found.left_out is None:
        raise ValueError("These events have no time. Sum expected() over the cells that you want.")
    first = (found.since or 0) if start is None else axis.locate(start)
    last = len(axis) - 1 if end is None else axis.locate(end, last=True)
    if last < first:
        raise ValueError(f"The end {end!r} lies before the start {start!r}.")
    chosen, in_event = _chosen_cells(found, where), found.left_out

    def by_time(values: Array) -> Array:
        return axis.by_series(np.where(chosen, values, 0.0)).sum(axis=1)

    observed, expected = (
        float(by_time(own)[first : last + 1].sum()) for own in (found.data, found.usual)
    )
    grid = Grid.of(axis)

    def on_grid(values: Array) -> Array:
        return np.bincount(grid.places[grid.kept], by_time(values)[grid.kept], grid.count)

    steps = np.arange(grid.count)
    inside = (grid.places[first] <= steps) & (steps <= grid.places[last])
    slopes, residuals, struck = map(
        on_grid, (found.slopes, found.data - found.usual, in_event * found.slopes)
    )
    if not (slopes * inside).any():
        raise ValueError("No cell of those series was observed at those times.")
    since = grid.count if found.since is None else grid.places[found.since]
    # A few series of many in an event hardly move the sum of all.
    unknown = (struck > 0.1 * slopes) | (steps >= since)
    quiet, deviations = (slopes > 0) & ~unknown, np.sqrt(on_grid(found.deviations**2))
    with np.errstate(all="ignore"):
        spread = None
        if not (unknown & inside).any():
            spread = _among_the_usual(
                np.nan_to_num(residuals / deviations), quiet, deviations * inside
            )
        if spread is None:
            known = np.flatnonzero(quiet[: grid.places[first]])
            # With too short a past, the record is read backwards.
            way = 1 if len(known) >= 8 or not quiet[grid.places[last] :].any() else -1
            trend = np.nan_to_num(on_grid(found.trend * found.slopes) / slopes)[::way]
            course, weights = (
                trend + np.nan_to_num(residuals / slopes)[::way],
                (slopes * inside)[::way],
            )
            known = np.flatnonzero(quiet[::way][: np.flatnonzero(weights)[0]])
            if len(known) < 8:
                known = np.flatnonzero(quiet[::way])
                if len(known) < 8:
                    raise ValueError("Too few times are free of events to give an interval.")
            spread = _from_the_past(course, trend, quiet[::way], weights, int(known[-1]) + 1)
    half = float(special.stdtrit(spread[1], (1 + level) / 2) * np.sqrt(spread[0]))
    floor = 0.0 if np.nanmin(found.data) >= 0 else -np.inf
    return Total(observed, expected, max(expected - half, floor), expected + half)
