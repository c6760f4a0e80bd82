"""One call from data to what happened in it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..families.base import Family
from ..families.registry import as_family
from ..geometry.manifold import Seed
from ..geometry.memory import require_memory
from ..geometry.multilinear import Array
from ..losses.entrywise import EntrywiseLoss
from ..losses.responses import family_store
from ..priors.structure import resolve
from ..results.model import response_mean
from ..solvers.progress import Progress, progress_bar
from ..storage.blocks import Block, CellBlock
from ..storage.inputs import as_store
from ..storage.labelled import Labelled, Labels, is_xarray, unlabel
from ..storage.layout import Kind, Layout
from ..storage.totals import Totals
from ..time.axis import TimeAxis
from ..time.modes import moments, time_modes
from .found import Found
from .in_time import by_time, find_in_time
from .noise_family import by_support, for_measurements
from .residuals import Panel
from .result import Events
from .scenes import find_along
from .timeless import find_without_time
from .timeline import FEWEST_TIMES, Timeline

_MOST_CELLS = 5 * 10**7
_BYTES_A_CELL = 300


def _as_tensor(data: Any, tables: list[Any]) -> tuple[Any, list[Any], Layout | None]:
    """Give a single series a second mode. Return also the layout that it came in."""
    if hasattr(data, "to_frame") and hasattr(data, "index"):  # A pandas Series.
        index = {data.index.name or "time": data.index}
        measure = None if data.name is None else str(data.name)
        data = Labelled(data.to_numpy(float, na_value=np.nan), index, measure=measure)
    values, labels = unlabel(data)
    if len(np.shape(values)) != 1:
        return data, tables, None
    kind: Kind = "xarray" if is_xarray(data) else "array" if labels is None else "labelled"
    layout = Layout(labels, kind, measure=getattr(data, "measure", None))
    tables = [np.asarray(t)[:, None] if np.ndim(t) == 1 else t for t in tables]
    return np.asanyarray(values)[:, None], tables, layout


def _offset(layout: Layout) -> Array:
    return np.asarray(0.0 if layout.offset is None else layout.offset, float)


def _panel(loss: EntrywiseLoss) -> Panel:
    """Return all cells as arrays in memory."""

    def visit(block: Block, totals: Totals) -> None:
        seen = np.ones(block.y.shape, dtype=bool) if block.weights is None else block.weights > 0
        totals.collect("cells", block.columns(np.flatnonzero(seen)))

    columns, order = loss.store.map_reduce(visit).columns("cells"), len(loss.shape)
    observed = CellBlock.from_columns(loss.shape, columns, loss.store.layout.inputs)

    def filled(values: Array, hidden: Any) -> Array:
        whole = np.full(loss.shape, hidden, dtype=values.dtype)
        whole[tuple(columns[:order])] = values
        return whole

    y, weights = filled(observed.y, observed.y[0]), filled(columns[order + 1], 0.0)
    inputs = {name: filled(values, values[0]) for name, values in observed.inputs.items()}
    offset = _offset(loss.store.layout)
    if not (finite := np.isfinite(offset)).all():  # Only hidden cells can lack a finite offset.
        offset = np.where(finite, offset, np.median(offset[finite]))
    least = 0.0 if loss.family.calibrates else loss.working.loss_scale or 0.0
    with np.errstate(all="ignore"):
        means = loss.working.mean(np.arange(2.0), **observed.inputs_at(np.zeros(2, dtype=int)))
    linked, offset = (
        bool(least or (means != np.arange(2.0)).any()),
        np.broadcast_to(offset, loss.shape),
    )
    return Panel(y, weights, offset, loss.working, least, linked, inputs)


def _time_modes(time: Any, along: Any, names: Labels, single: bool) -> list[int]:
    if time is not None and along is not None:
        raise ValueError("Give time or along, not both: along is for data with no time.")
    if time is None:
        time = [] if along is not None else [0] if single else time_modes(names)
    modes = [names.number(mode) for mode in (time if isinstance(time, tuple | list) else [time])]
    if len(set(modes)) < len(modes):
        raise ValueError(f"time names a mode twice: {time!r}.")
    return modes


def _about_time(time: list[str], stamps: Array | None, line: Timeline) -> str:
    """Say which modes are time, and their periods: in days where there is a calendar."""
    lengths = {line.cycle, *(p * line.cycle for p in line.periods if p not in line.faint)} - {1}
    step, unit = 1.0, "steps"
    if (
        stamps is not None
        and len(starts := np.flatnonzero(~np.isnat(stamps.reshape(len(stamps), -1)[:, 0]))) > 1
    ):
        ends = starts[[0, -1]] * stamps[0].size
        days = np.diff(stamps.ravel()[ends].astype("M8[s]"))[0] / np.timedelta64(1, "D")
        step, unit = float(days / np.diff(line.places[ends])[0]), "days"
        if step > 365:
            step, unit = step / 365.25, "years"
    periods = " and ".join(f"{length * step:.4g}" for length in sorted(lengths))
    return f"Time runs along {', then '.join(time)}, with " + (
        f"periods of {periods} {unit}." if lengths else "no clear period."
    )


def find_events(
    data: Any,
    *,
    time: int | str | Sequence[int | str] | None = None,
    along: int | str | None = None,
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

    The usual pattern at a time is what the *other* times foretell of it: their level, trend
    and seasons. An event is a box of times and series whose standardised residuals ``r`` have
    a ``sum(w r) / sqrt(sum(w^2))`` far beyond that of other boxes of its kind.

    Parameters
    ----------
    data : array_like
        As in :func:`decompose`, or a single series. It must fit in memory.
    time : int, str or a sequence of them, optional
        The time modes, from coarse to fine. By default they are taken from the labels.
        With no time, it looks for unusual slices, fibres and cells.
    along : int or str, optional
        For data with no time: each event is made of whole fibres along this mode.
    family : str or Family
        ``"auto"`` is Poisson for counts and for amounts with an offset, Bernoulli for zeros
        and ones, Gamma or Tweedie for amounts in time whose noise grows with their size, and
        otherwise Gaussian. Noise beyond the family's own is estimated.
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
    automatic = isinstance(family, str) and family == "auto"
    if automatic and inputs:
        raise ValueError("inputs belong to a family. Name it, as in family='binomial'.")
    if not isinstance(inputs := {} if inputs is None else inputs, Mapping):
        raise ValueError("inputs must map names to arrays, as in inputs={'trials': n}.")
    data, tables, series = _as_tensor(data, [mask, weights, offset, *inputs.values()])
    mask, weights, offset, *values = tables
    if automatic:
        store = as_store(data, mask, weights, offset)
    else:
        store = family_store(
            data, family, mask, weights, offset, dict(zip(inputs, values, strict=True))
        )
    layout, shape = series or store.layout, store.shape[: 1 if series else None]
    if store.size > _MOST_CELLS:
        raise ValueError(
            f"The data has {store.size:,} cells, and find_events takes up to {_MOST_CELLS:,}. "
            "Sum over a finer time, or take fewer series at once."
        )
    require_memory(shape, "The search for events", "Sum over a finer time.", itemsize=_BYTES_A_CELL)
    names = layout.names(shape)
    modes, known = (
        _time_modes(time, along, names, bool(series)),
        resolve(structure, names, dates=False),
    )
    chosen = by_support(store, along is not None) if automatic else as_family(family)
    panel = _panel(EntrywiseLoss(store, chosen))
    if automatic and modes and chosen.quadratic and layout.offset is None:
        chosen = for_measurements(by_time(np.where(panel.weights > 0, panel.y, np.nan), modes))
        panel = panel if chosen.quadratic else _panel(EntrywiseLoss(store, chosen))
    if modes and (axis := TimeAxis.of(names, modes)) and axis.irregular.any():
        hidden = axis.by_time(panel.weights).copy()
        hidden[axis.irregular] = 0
        panel = replace(panel, weights=axis.as_tensor(hidden))
    stamps, notes = None, [f"The noise is {type(chosen).__name__}."]
    with progress_bar(progress, "Finding events") as bar, np.errstate(all="ignore"):
        if modes:
            stamps = moments(names, [list(names)[k] for k in modes])
            found, line = _in_time(panel, names, modes, known, bar.update)
            notes.append(_about_time([list(names)[k] for k in modes], stamps, line))
        elif along is not None:
            if known:
                raise ValueError("structure is not used with along. Leave it out.")
            found = find_along(panel, names.number(along))
        else:
            notes.append("No mode is time, so slices, fibres and cells were compared.")
            found = find_without_time(panel, structure=known, random_state=random_state)
        offset = _offset(store.layout)
        eta = np.where(np.isfinite(offset), found.eta.reshape(store.shape), offset)
        step, given = found.deviations.reshape(store.shape), dict(store.layout.inputs)
        usual = response_mean(panel.family, eta, given)
        ends = [response_mean(panel.family, eta + s * 1e-3 * step, given) for s in (-1, 1)]
        deviations = np.abs(ends[1] - ends[0]) / 2e-3
    return Events(
        events=tuple(replace(event, cells=event.cells[: len(shape)]) for event in found.events),
        family=chosen,
        time=tuple(list(names)[k] for k in modes),
        along=None if along is None else list(names)[names.number(along)],
        moments=None if stamps is None else stamps.ravel(),
        notes=tuple(notes),
        measure=layout.measure,
        layout=replace(layout, offset=None, inputs={}, weights=None, chunks=None),
        data=np.where(panel.weights > 0, panel.y, np.nan).reshape(shape),
        usual=usual.reshape(shape),
        deviations=deviations.reshape(shape),
        cell_scores=found.scores.reshape(shape),
    )


def _in_time(
    panel: Panel, names: Labels, modes: list[int], known: Mapping[int, Any], tick: Any
) -> tuple[Found, Timeline]:
    name, seen = list(names)[modes[0]], panel.weights > 0
    others = tuple(k for k in range(seen.ndim) if k not in modes)
    if (count := np.count_nonzero(seen.any(axis=others))) < FEWEST_TIMES:
        raise ValueError(
            f"The data has {count} observed times, too few to tell what is usual: it needs at "
            f"least {FEWEST_TIMES}. Give a longer record, or a finer time."
        )
    if unused := [list(names)[k] for k in known if k not in modes]:
        raise ValueError(
            f"With time, each series is judged by its own past. Leave {unused} out of structure."
        )
    finer = [seen.shape[k] for k in modes[1:]]
    line = Timeline.of(TimeAxis.of_mode(names, name), finer, known.get(modes[0], ()))
    return find_in_time(panel, modes, line, tick), line
