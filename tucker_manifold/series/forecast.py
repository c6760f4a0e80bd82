"""One call from series to their future."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.labelled import Labels
from ..data.time.axis import TimeAxis
from ..data.time.grid import Grid
from ..doubts import FitWarning
from ..engine.stores.layout import Layout
from ..engine.threads import CORES
from ..families.base import Family
from ..manifold.multilinear import Array
from ..manifold.ranks import is_integer
from ..results.inference import normal_score
from .record import Series, prepared
from .result import MODEL, Backtest, Forecast
from .statespace.panel import Panel
from .statespace.prediction import predict

_TRIED = 1 / 4  # The backtest holds out at most this share of the record.


def _predicted(series: Series, grid: Grid, panel: Panel, score: float) -> tuple[Array, list[float]]:
    """Return the mean and the ends of the interval at every step, stacked, and the periods."""
    memory = series.memory(grid, panel)
    law = predict(memory, gaps=False)
    found = np.array([law.mean(), *np.sort([law.quantile(-score), law.quantile(score)], axis=0)])
    if (panel.y[panel.seen] >= 0).all():
        found = found.clip(0.0)
    return np.where(panel.seen.any(axis=1, keepdims=True), found, np.nan), memory.periods


def _future_layout(series: Series, axis: TimeAxis, labels: Any) -> tuple[Layout, str, int]:
    """Return the layout of the future, with the name and the number of its one time mode."""
    name = axis.modes[0]
    if len(axis.modes) > 1:
        name = name.rpartition(":")[0] or "time"
        name += "_" * (name in series.names and name not in axis.modes)
    modes = {}
    for mode in series.names:
        if mode == axis.modes[0]:
            modes[name] = labels
        elif mode not in axis.modes:
            modes[mode] = series.names.own(mode)
    return replace(series.layout, labels=Labels(modes)), name, list(modes).index(name)


def _split_offset(offset: Any, data: Any, steps: int) -> tuple[Any, Array | None]:
    """Part an offset that is ``steps`` longer than the data along one mode into past and future."""
    own, shape = np.shape(offset), np.shape(data)
    longer = [k for k in range(-min(len(own), len(shape)), 0) if own[k] == shape[k] + steps]
    if len(longer) != 1:
        return offset, None
    past, future = np.split(np.asarray(offset, float), [shape[longer[0]]], axis=longer[0])
    if not np.isfinite(future).all():
        raise ValueError("The offset of a future time is NaN or infinite. Fill it in.")
    return past, future


def forecast(
    data: Any,
    steps: int,
    *,
    time: int | str | Sequence[int | str] | None = None,
    level: float = 0.9,
    family: str | Family = "auto",
    mask: Any = None,
    weights: Any = None,
    offset: Any = None,
    structure: Mapping[int | str, Any] | None = None,
) -> Forecast:
    """Forecast every series of a tensor.

    On the scale of the family's link, a series is ``level + trend + seasons + autoregressions +
    noise``, with variances that like series share. A common course joins in by the weight that
    held-out times give it. The horizon does not change the fit.

    Parameters
    ----------
    data : array_like
        As in :func:`find_events`.
    steps : int
        The number of future times. They follow the last time at which any cell is observed, and
        pass over times that the record never has, such as weekends. At most the record's length.
    time : int, str or a sequence of them, optional
        The time modes, from coarse to fine. By default they are taken from the labels.
    level : float
        The share of the future observations that the interval should cover.
    family : str or Family
        As in :func:`find_events`, but ``"auto"`` takes positive measurements for Gamma, unless
        their level has doubled and their noise has not grown with it.
    mask, weights : array_like, optional
        As in :func:`decompose`.
    offset : array_like, optional
        As in :func:`decompose`. It may be ``steps`` longer than the data along a single time mode.
        Otherwise each series keeps its last offset.
    structure : mapping, optional
        For the coarsest time mode, ``Ordered`` with its periods.

    Returns
    -------
    Forecast

    Warns
    -----
    FitWarning
        If the last value or the last season forecast the end of the record better.
    """
    if not is_integer(steps) or steps < 1:
        raise ValueError(f"steps must be a whole number of at least 1, not {steps!r}.")
    score = normal_score(level)
    offset, future_offset = _split_offset(offset, data, steps)
    series = prepared(
        data,
        time,
        family,
        {"mask": mask, "weights": weights, "offset": offset},
        None,
        structure,
        logs=True,
    )
    axis = series.axis
    if axis is None:
        raise ValueError(
            f"No time was found among the modes {list(series.names)}. Name it with time=."
        )
    if any(not hasattr(own, "given") for known in series.structure.values() for own in known):
        raise ValueError(
            "forecast has no covariates of the future. Give their effect as an offset."
        )
    if steps > len(axis):
        raise ValueError(
            f"steps is {steps:,}, but the record has only {len(axis):,} times, and a forecast "
            "reaches no further than that. Ask for fewer steps."
        )
    grid, held = Grid.of(axis), axis.by_series(series.panel.seen).any(axis=1)
    last = int(np.flatnonzero(held)[grid.places[held].argmax()])
    positions, labels = axis.future(steps, last, np.asarray(held))
    places, end = np.round(positions).astype(int), grid.places[last] + 1
    grid = grid.extended(places[-1] + 1)
    panel = series.rows(grid)
    layout, name, mode = _future_layout(series, axis, labels)
    shape = tuple(map(len, layout.names(()).values()))
    panel.offset[:, end:] = panel.offset[:, end - 1 : end]
    if future_offset is not None:
        panel.offset[:, places] = np.moveaxis(
            np.broadcast_to(future_offset, shape), mode, -1
        ).reshape(-1, steps)
    with CORES.reserved(), np.errstate(all="ignore"):
        found, periods = _predicted(series, grid, panel, score)
        times = np.flatnonzero(panel.seen.any(axis=0))
        origin = times[-max(1, min(steps, int(_TRIED * len(times))))]
        past = panel.without(np.arange(grid.count) >= origin)
        tried = _predicted(series, grid, past, score)[0][:, :, origin:end]
        trial = Backtest.of(
            np.where(panel.seen, panel.y, np.nan)[:, :end], origin, list(tried), periods
        )
    if trial.winner != MODEL:
        warnings.warn(
            f"The {trial.winner} did better than the model in the backtest. {trial} Compare the "
            "forecast with that baseline before you rely on it.",
            FitWarning,
            stacklevel=2,
        )
    mean, low, high = (
        layout.like_data(np.moveaxis(own[:, places].reshape(*grid.sides, steps), -1, mode))
        for own in found
    )
    notes = (f"The noise is {type(series.family).__name__}.", axis.sentence(periods))
    return Forecast(
        mean=mean,
        low=low,
        high=high,
        level=level,
        family=series.family,
        time=name,
        notes=notes,
        trial=trial,
    )
