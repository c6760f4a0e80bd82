"""The result of ``forecast``, and how it did on the end of the record beside plain baselines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..extras import require
from ..families.base import Family
from ..manifold.multilinear import Array

MODEL = "model"
_TIE = 0.02  # Of the error.


def _last_values(past: Array, period: int, steps: int) -> Array:
    """Return each series' latest value at the same phase, or NaN."""
    padded = np.pad(past, ((0, 0), (-past.shape[1] % period, 0)), constant_values=np.nan)
    cycles = padded.reshape(len(past), -1, period)[:, ::-1]
    latest = np.take_along_axis(cycles, np.isnan(cycles).argmin(axis=1)[:, None], axis=1)[:, 0]
    return latest[:, np.arange(steps) % period]


@dataclass(frozen=True)
class Backtest:
    """From each method to its mean absolute error, plain and scaled; and the model's coverage."""

    errors: dict[str, tuple[float, float]]
    coverage: float
    times: int

    @classmethod
    def of(
        cls, values: Array, origin: int, forecast: Sequence[Array], periods: Sequence[float]
    ) -> Backtest:
        """Score the mean, low and high of a forecast of the values from ``origin`` on.

        Arrays have one row a series, and NaN at hidden cells.
        """
        past, truth = values[:, :origin], values[:, origin:]
        last = _last_values(past, 1, truth.shape[1])
        guesses = {MODEL: forecast[0], "last value": last}
        seasons = [round(period) for period in periods if period <= origin]
        if seasons:
            # The longest period that is whole, such as the week of an hourly record.
            period = max([p for p in seasons if p in periods] or seasons[:1])
            season = _last_values(past, period, truth.shape[1])
            guesses["last season"] = np.where(np.isnan(season), last, season)
        scored, steps = ~np.isnan(truth + last), np.abs(np.diff(past, axis=1))
        scales = np.nansum(steps, axis=1) / np.sum(~np.isnan(steps), axis=1).clip(1)
        scales = np.where(scales > 0, scales, np.inf)[:, None]
        count = np.count_nonzero(scored) or np.nan
        misses = {name: np.abs(guess - truth) for name, guess in guesses.items()}
        errors = {
            name: (float(miss[scored].sum() / count), float((miss / scales)[scored].sum() / count))
            for name, miss in misses.items()
        }
        covered = (forecast[1] <= truth) & (truth <= forecast[2])
        return cls(errors, float(covered[scored].sum() / count), truth.shape[1])

    @property
    def winner(self) -> str:
        """The method of least scaled error. The model wins a near tie."""
        return min(
            self.errors,
            key=lambda name: (self.errors[name][1] + 1e-6) * (1 + _TIE * (name != MODEL)),
        )

    def columns(self) -> dict[str, list[Any]]:
        """Return the table."""
        return {
            "method": list(self.errors),
            "error": [plain for plain, _ in self.errors.values()],
            "scaled_error": [scaled for _, scaled in self.errors.values()],
            "coverage": [self.coverage if name == MODEL else np.nan for name in self.errors],
            "times": [self.times] * len(self.errors),
        }

    def __str__(self) -> str:
        others = (
            f"{own[1]:.3g} for the {name}" for name, own in self.errors.items() if name != MODEL
        )
        times = "time" if self.times == 1 else f"{self.times:,} times"
        return (
            f"On the last {times} of the record, the scaled error was {self.errors[MODEL][1]:.3g}, "
            f"against {' and '.join(others)}. The interval covered {self.coverage:.0%}."
        )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Forecast:
    """The future times of some series.

    Attributes
    ----------
    mean, low, high : array_like
        The forecast and the ends of its interval, in the form that the data came in. Several time
        modes become one, in the place of the coarsest. A series with no data has NaN.
    level : float
        The share of the observations that the interval should cover.
    family : Family
        That of the noise.
    time : str
        The name of the mode of the future times.
    notes : tuple of str
        What was assumed.
    """

    mean: Any
    low: Any
    high: Any
    level: float
    family: Family
    time: str
    notes: tuple[str, ...]
    trial: Backtest

    @property
    def backtest(self) -> Any:
        """A ``pandas.DataFrame`` of how the end of the record was forecast from its past.

        Its rows are the model, the last value and, where there is a period, the last season.
        ``error`` is the mean absolute error, and ``scaled_error`` that over each series' mean
        absolute step. ``coverage`` is the share within the model's interval, and ``times`` the
        number of times that were held out.
        """
        return require("pandas", "The backtest").DataFrame(self.trial.columns()).set_index("method")

    def __repr__(self) -> str:
        return "\n  ".join([f"Forecast of shape {self.mean.shape}", *self.notes, str(self.trial)])
