"""The result of ``forecast``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..extras import require
from ..families.base import Family
from .backtest import Backtest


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
