"""The periods of some series, and the fixed effects that the states do not hold.

A short period is held whole by its harmonics. Of a long one the states hold the smooth part, which
may change, and a table with one effect for each phase holds the rest. The day of the month and a
user's covariates are such effects too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...data.time.cycles import find_periods, harmonics
from ...data.time.grid import Grid
from ...manifold.multilinear import Array, left_singular
from .statespace import has_table

_SEARCHED_TIMES = 5000
_DIRECTIONS = 6
_FEWEST_MONTHS = 6
_FEWEST_UNDATED = 6  # Cycles of a period that the calendar does not explain.
_NOTABLE = 0.02  # Of the variance.
_LONG_CYCLE = 12  # Steps.
_DEGREES = 4.0  # Of Student's t, by which an odd cell counts for less in its phase.
_SWEEPS = 3


def _leading_series(values: Array, seen: Array) -> Array:
    """Return the leading directions of standardised series, with one row a time."""
    known = np.where(seen, values, np.nan)[seen.any(axis=1)]
    low, middle, high = np.nanquantile(known, [0.02, 0.5, 0.98], axis=1, keepdims=True)
    scaled = np.nan_to_num((known - middle) / np.where(high > low, high - low, np.inf)).clip(-1, 1)
    return scaled.T @ left_singular(scaled, min(_DIRECTIONS, *scaled.shape))[0]


def _shown(values: Array, seen: Array, known: Sequence[float]) -> list[float]:
    """Return the periods that the latest times show, beyond the ``known`` ones."""
    times = np.flatnonzero(seen.any(axis=0))[-_SEARCHED_TIMES:]
    rows = _leading_series(values[:, times], seen[:, times])
    found = find_periods(times * 1.0, rows, np.ones(rows.shape), known)[len(known) :]
    # A faint wave within a known period is only a trace of the way in which that one changes.
    rows = rows - rows.mean(axis=0)
    return [p for p in found if p > max(known, default=0) or _explained(times, rows, p) > _NOTABLE]


def _explained(times: Array, rows: Array, period: float) -> float:
    """Return the share of the variance that the first harmonics of a period explain."""
    columns = harmonics(times * 1.0, period, 3)[0]
    return float(
        np.sum((columns @ np.linalg.lstsq(columns, rows)[0]) ** 2) / (np.sum(rows**2) + 1e-300)
    )


def _means_of_cycles(values: Array, seen: Array, cycle: int) -> tuple[Array, Array]:
    """Return the mean of each cycle, less that usual at its phases; and which cycles are seen."""
    shape, whole = (len(values), -1, cycle), values.shape[1] // cycle * cycle
    values, seen = (own[:, :whole].reshape(shape) for own in (values, seen))
    usual = np.sum(values, axis=1, where=seen) / seen.sum(axis=1).clip(1)
    counts = seen.sum(axis=2)
    return np.sum(values - usual[:, None], axis=2, where=seen) / counts.clip(1), counts > 0


def periods_of(
    grid: Grid, values: Array, seen: Array, given: Sequence[float] | None
) -> list[float]:
    """Return the periods of the calendar, and those that the series show, in rising order.

    Periods that are ``given`` count slices of the coarsest mode, and no others are sought.
    """
    if given is not None:
        inner = [p for p in grid.axis.periods if p <= len(grid.axis) // grid.axis.sides[0]]
        return sorted([*inner, *(period * max(inner, default=1) for period in given)])
    span = int(np.ptp(np.flatnonzero(seen.any(axis=0)))) + 1
    known = [period for period in grid.axis.periods if 1.5 * period <= span]
    found = _shown(values, seen, known)
    # A part or a multiple of a known period is an echo of it, or of one odd cycle.
    ratios = {p: [max(p, k) / min(p, k) for k in known] for p in found}
    found = [p for p in found if all(abs(ratio - round(ratio)) > 0.02 for ratio in ratios[p])]
    if grid.axis.days:
        longest = min(min(span, _SEARCHED_TIMES) / _FEWEST_UNDATED, max(known, default=np.inf))
        return sorted({*known, *(period for period in found if period <= longest)})
    # A week of hours is sought among the means of the days, where it is seven and nothing near it.
    cycle = max(
        known, default=min((p for p in found if p % 1 == 0 and p >= _LONG_CYCLE), default=0)
    )
    if cycle >= _LONG_CYCLE and span >= 2 * _FEWEST_UNDATED * cycle:
        longer = _shown(*_means_of_cycles(values, seen, int(cycle)), [])
        found = [p for p in found if p <= cycle] + [cycle * period for period in longer]
    return sorted({*known, *found})


@dataclass(frozen=True)
class Effects:
    """``phases`` holds each step's phase in every table, and ``covariates`` one row a step."""

    phases: Sequence[Array] = ()
    covariates: Array | None = None

    @classmethod
    def of(
        cls, grid: Grid, periods: Sequence[float], seen: Array, covariates: Array | None
    ) -> Effects:
        """Return the effects that a record can show, given its observed cells."""
        span = int(np.ptp(np.flatnonzero(seen.any(axis=0)))) + 1
        steps, days = np.arange(grid.count), grid.days_of_month()
        phases = [
            np.floor(steps % period).astype(int) for period in periods if has_table(period, span)
        ]
        if days is not None and periods and span * (grid.axis.days or 0) >= _FEWEST_MONTHS * 30:
            phases.append(days)
        return cls(phases, covariates)

    def __bool__(self) -> bool:
        return bool(self.phases) or self.covariates is not None

    def fitted(self, residuals: Array, weights: Array) -> Array:
        """Return the sum of the effects in some residuals, whose inverse variances are given."""
        tables = [np.zeros(residuals.shape) for _ in range(len(self.phases) + 1)]
        rest, robust = residuals, weights
        for _ in range(_SWEEPS):
            for k, phases in enumerate(self.phases):
                rest = rest + tables[k]
                tables[k] = _shrunk_table(phases, rest, robust)
                rest = rest - tables[k]
            if self.covariates is not None:
                rest = rest + tables[-1]
                tables[-1] = _regression(self.covariates, rest, robust)
                rest = rest - tables[-1]
            squares = rest**2 * weights
            typical = np.nanmedian(np.where(weights > 0, squares, np.nan), axis=1, keepdims=True)
            squares /= np.maximum(np.nan_to_num(typical) / 0.455, 1e-3)
            robust = weights * np.minimum(1.0, (_DEGREES + 5) / (_DEGREES + squares))
        return residuals - rest


def _sums(phases: Array, values: Array) -> Array:
    count = phases.max() + 1
    cells = (np.arange(len(values))[:, None] * count + phases).ravel()
    return np.bincount(cells, values.ravel(), len(values) * count).reshape(len(values), count)


def _shrunk_table(phases: Array, residuals: Array, weights: Array) -> Array:
    """Return each phase's mean, shrunk as a random effect. A large effect is hardly shrunk."""
    totals, masses = _sums(phases, weights * residuals), _sums(phases, weights)
    means, cells = totals / masses.clip(1e-300), _sums(phases, weights > 0)
    within = np.sum(weights * (residuals - means[:, phases]) ** 2, axis=1, keepdims=True)
    spare = np.sum((cells - 1).clip(0), axis=1, keepdims=True)
    # Each phase's squared score has the mean 1 where the table is idle.
    squares = totals * means / (within / spare.clip(1)).clip(1e-12) * (cells > 1)
    count = np.sum(cells > 1, axis=1, keepdims=True).clip(1)
    chance = 2 * np.log(count + 1) + 4
    typical = np.sum(squares.clip(0, 4 * chance), axis=1, keepdims=True) / count
    share = np.maximum(1 - (1 + 3 / np.sqrt(count)) / typical.clip(1e-300), 0.0)
    share = np.maximum(
        share * (np.median(squares, axis=1, keepdims=True) > 0.7), 1 - chance / squares.clip(1e-300)
    )
    return (share * means * (cells > 1))[:, phases]


def _regression(covariates: Array, residuals: Array, weights: Array) -> Array:
    design = np.column_stack([np.ones(len(covariates)), covariates])
    normal = np.einsum("st,ta,tb->sab", weights, design, design, optimize=True)
    slopes = np.einsum("sab,sb->sa", np.linalg.pinv(normal), (weights * residuals) @ design)
    return slopes[:, 1:] @ covariates.T
