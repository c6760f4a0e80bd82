"""One call from data to what happened in it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...doubts import FitWarning
from ...engine.threads import CORES
from ...families.base import Family
from ...manifold.manifold import Seed
from ...manifold.multilinear import Array, left_singular, triangle, unfold
from ...manifold.point import TuckerPoint
from ...manifold.ranks import feasible_rank
from ...model.decompose import decompose
from ...results.observations import response_mean
from ...solvers.progress import Progress, progress_bar
from ..record import Series, prepared
from ..statespace.panel import Panel
from .boxes import find_boxes
from .in_time import find_in_time
from .residuals import cell_scores, shift_weights, standardise
from .result import Event, Events, Found
from .scan import Scan
from .scenes import find_along

_RANK = 4  # The main patterns. A higher rank would learn what is peculiar to a few slices.
_FEWEST_SLICES = 10  # From which a row can be told from the others.
_OWN = 0.8  # The leverage from which a direction is one slice's own.


def find_events(
    data: Any,
    *,
    time: int | str | Sequence[int | str] | None = None,
    along: int | str | None = None,
    since: Any = None,
    family: str | Family = "auto",
    mask: Any = None,
    weights: Any = None,
    offset: Any = None,
    inputs: Mapping[str, Any] | None = None,
    structure: Mapping[int | str, Any] | None = None,
    random_state: Seed = 0,
    progress: Progress = "auto",
) -> Events:
    """Find what happened: spans of time in which some series departed from the usual.

    The usual pattern is each series' level, trend and seasons, learnt with the events left out.
    A *span* is a box of times and series whose standardised residuals ``r`` have a
    ``sum(w r) / sqrt(sum(w^2))`` far beyond that of other boxes of its kind. A *shift* is a step
    in the level that lasts.

    Parameters
    ----------
    data : array_like
        As in :func:`decompose`, or a single series. It must fit in memory.
    time : int, str or a sequence of them, optional
        The time modes, from coarse to fine. By default they are taken from the labels.
        With no time, it looks for unusual slices, fibres and cells.
    along : int or str, optional
        For data with no time: each event is made of whole fibres along this mode.
    since : label, date or int, optional
        The usual is learnt from the earlier times alone, and only this time and the later ones
        are judged.
    family : str or Family
        ``"auto"`` is Poisson for counts and for amounts with an offset, Bernoulli for zeros
        and ones, Gamma or Tweedie for amounts in time whose noise grows with their size, and
        otherwise Gaussian. Whole numbers that vary far less than counts are measurements.
        Noise beyond the family's own is estimated.
    mask, weights, offset : array_like, optional
        As in :func:`decompose`. Each broadcasts to the data. The weights and the offset need
        be finite only at observed cells.
    inputs : mapping, optional
        The family's own inputs by name, such as the trials of ``"binomial"``. They need a named
        ``family``.
    structure : mapping, optional
        For the coarsest time mode, ``Ordered`` with its periods, or ``Covariates``.
        With no time, as in :func:`decompose`.
    random_state : int, Generator or None
        Seeds the fit where there is no time. Nothing else is random.
    progress : "auto" or bool
        Whether to show a progress bar; ``"auto"`` shows one on a terminal.

    Returns
    -------
    Events
    """
    if time is not None and along is not None:
        raise ValueError("Give time or along, not both: along is for data with no time.")
    tables = {"mask": mask, "weights": weights, "offset": offset}
    series = prepared(
        data,
        () if along is not None else time,
        family,
        tables,
        inputs,
        structure,
        since,
        scene=along is not None,
    )
    panel, axis = series.panel, series.axis
    notes = [f"The noise is {type(series.family).__name__}."]
    with (
        CORES.reserved(),
        progress_bar(progress, "Finding events") as bar,
        np.errstate(all="ignore"),
    ):
        if axis is not None:
            found = find_in_time(series, bar.update)
        elif along is not None:
            if series.structure:
                raise ValueError("structure is not used with along. Leave it out.")
            found = find_along(panel, series.names.number(along))
        else:
            notes.append("No mode is time, so slices, fibres and cells were compared.")
            found = find_without_time(panel, structure=series.structure, random_state=random_state)
        along = None if along is None else list(series.names)[series.names.number(along)]
        return _result(series, found, along, notes)


def _result(series: Series, found: Found, along: str | None, notes: list[str]) -> Events:
    """Return what was found in the data's own units and shape."""
    panel, shape, axis = series.panel, series.shape, series.axis

    def mean(eta: Any) -> Any:
        eta = np.where(np.isfinite(series.offset), eta, series.offset)
        return response_mean(panel.family, eta, dict(series.inputs)).reshape(shape)

    step = 1e-3 * found.deviations
    deviations = np.abs(mean(found.eta + step) - mean(found.eta - step)) / 2e-3
    floor = 0.0 if axis is not None and (panel.y >= 0).all() else -np.inf  # As in a forecast.
    usual = mean(found.eta).clip(floor)
    return Events(
        events=tuple(replace(event, cells=event.cells[: len(shape)]) for event in found.events),
        family=series.family,
        time=() if axis is None else axis.modes,
        along=along,
        moments=None if axis is None else axis.moments,
        notes=(*notes, *found.notes),
        measure=series.layout.measure,
        layout=series.layout,
        data=np.where(panel.seen, panel.y, np.nan).reshape(shape),
        usual=usual,
        deviations=deviations,
        cell_scores=found.scores.reshape(shape),
        judged=usual if found.judged is None else mean(found.judged).clip(floor),
        axis=axis,
        since=series.since,
        trend=None if found.trend is None else found.trend.reshape(shape),
        left_out=None if found.left_out is None else found.left_out.reshape(shape),
        slopes=deviations / found.deviations.reshape(shape),
    )


# Unusual slices, fibres and cells, in data with no time.


def _shared_patterns(point: TuckerPoint) -> TuckerPoint:
    """Remove each direction that one slice has to itself, so that it is left unexplained."""
    factors = list(point.factors)
    for k, u in enumerate(point.factors):
        loadings = triangle(unfold(point.core, k).T).T
        rows, leverages = u @ loadings, np.sum(u**2, axis=1)
        lone = leverages > _OWN
        if len(u) >= _FEWEST_SLICES and 0 < lone.sum() < len(loadings):
            shared = left_singular(rows[~lone].T, len(loadings) - int(lone.sum()))[0]
            rows[lone] = rows[lone] @ shared @ shared.T
            factors[k] = rows @ np.linalg.pinv(loadings)
    return TuckerPoint(point.core, factors)


def find_without_time(whole: Panel, **options: Any) -> Found:
    """Fit the main patterns robustly, and scan what they leave."""
    shape, seen = whole.y.shape, whole.weights > 0
    rank = feasible_rank(shape, [min(_RANK, -(-side // 3)) for side in shape])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # Wild slices are what is sought.
        tables: Any = {"weights": whole.weights, "offset": whole.offset, "inputs": whole.inputs}
        fit = decompose(whole.y, rank, family=whole.family, **tables, **options)
    eta = _shared_patterns(fit.low_rank).to_dense() + whole.offset
    column = whole.map(lambda a: a.reshape(-1, 1))
    # A slice's own noise level is a property of it, but one that stands far off must not set it.
    groups = [index.reshape(-1, 1) for index in np.indices(shape)]
    quiet: Array = seen
    for step in range(2):
        residuals = standardise(column, eta.reshape(-1, 1), groups * step, quiet.reshape(-1, 1))
        parts = [a.reshape(1, *shape) for a in (residuals.scores, shift_weights(column, residuals))]
        boxes, taken = find_boxes(Scan(parts[0], parts[1]))
        quiet = seen & ~taken[0]
    events = []
    for box in boxes:
        inside = seen[np.ix_(*box.members)].nonzero()
        events.append(
            Event(tuple(m[i] for m, i in zip(box.members, inside, strict=True)), float(box.score))
        )
    scores = cell_scores(parts[0], seen[None])[0]
    return Found(events, eta, residuals.deviations.reshape(shape), scores)
