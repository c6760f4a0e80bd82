"""Data as series in memory, with their time axis and their family, for forecasts and events."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from ..data.labelled import Labelled, Labels, is_xarray, unlabel
from ..data.time.axis import TimeAxis
from ..data.time.grid import Grid
from ..engine.memory import require_memory
from ..engine.stores.blocks import Block, CellBlock
from ..engine.stores.inputs import as_store
from ..engine.stores.layout import Kind, Layout
from ..engine.stores.store import Store
from ..engine.stores.tables import Totals
from ..families.base import Family
from ..families.gamma import Gamma
from ..families.gaussian import Gaussian
from ..families.huber import Huber
from ..families.poisson import LogLinkFamily, Poisson
from ..families.registry import as_family
from ..families.student import StudentT
from ..families.tweedie import Tweedie
from ..losses.entrywise import EntrywiseLoss
from ..losses.responses import family_store
from ..manifold.multilinear import Array, Shape
from ..model.family_choice import guess_family
from ..model.priors.structure import InOrder, Structure, resolve
from .filling import MOST_CELLS as MOST_FILLED
from .filling import InTime
from .statespace.model import Memory
from .statespace.panel import Panel
from .statespace.seasons import Effects, periods_of

FEWEST_TIMES = 8
_MOST_CELLS = 5 * 10**7
_BYTES_A_CELL = 400
_MOST_MISSING = 10**6  # Cells, each of which a saved fit holds the quantiles of.
_SERIES = 200  # That are looked at.
_FAINT = 0.1  # A rank correlation below which either scale serves.
_MOVED = 2.0  # The ratio of the highest quarter of a record to its lowest.
_LEAST_DISPERSION = 0.5  # Whole numbers whose steps have less of Poisson's variance are no counts.


@dataclass(frozen=True)
class Series:
    """The data of a forecast or a search for events.

    Attributes
    ----------
    panel : Panel
        Shaped as the data. A single series has a second mode of one slice.
    shape, layout
        Those of the data as it came.
    offset, inputs
        The tables as they were given, which need not be finite at hidden cells.
    since : int or None
        The first time that nothing may be learnt from.
    """

    panel: Panel
    family: Family
    shape: Shape
    layout: Layout
    axis: TimeAxis | None
    structure: Mapping[int, Sequence[Structure]]
    offset: Array
    inputs: Mapping[str, Any]
    since: int | None

    @property
    def names(self) -> Labels:
        """The labels, or numbers in their place."""
        return self.layout.names(self.shape)

    def rows(self, grid: Grid) -> Panel:
        """Return the panel with one row a series, on an even grid."""
        weights = grid.rows(self.panel.weights, 0.0)
        return replace(self.panel.map(grid.rows), weights=weights)

    def seasons(self, grid: Grid, panel: Panel) -> tuple[list[float], Effects]:
        """Return the periods and the fixed effects of some rows, as given or else as found."""
        axis, covariates = grid.axis, []
        given, inner = None, len(axis) // axis.sides[0]
        for structure in self.structure.get(axis.numbers[0], ()):
            if isinstance(structure, InOrder):
                given = structure.given
            else:
                labels = axis.labels[axis.modes[0]]
                ones = np.ones((len(labels), 1))
                columns = structure.terms(labels, ones, ones, 1)[0].columns.repeat(inner, axis=0)
                covariates.append(columns[grid.latest])
        periods = periods_of(grid, panel.initial, panel.seen, given)
        known = np.hstack(covariates) if covariates else None
        return periods, Effects.of(grid, periods, panel.seen, known)

    def memory(self, grid: Grid, panel: Panel) -> Memory:
        """Return the fitted model of some rows."""
        return Memory(panel, grid.sides, *self.seasons(grid, panel)).fit()


def _as_tensor(data: Any, tables: list[Any]) -> tuple[Any, list[Any], Layout | None]:
    """Give a single series a second mode. Return also the layout that it came in."""
    if hasattr(data, "to_frame") and hasattr(data, "index"):  # A pandas Series.
        index = {data.index.name or "time": data.index}
        measure = None if data.name is None else str(data.name)
        data = Labelled(data.to_numpy(float, na_value=np.nan), index, measure=measure)
    values, labels = unlabel(data)
    if len(np.shape(values)) != 1:
        return data, tables, None
    kind: Kind = "array" if labels is None else "labelled"
    if is_xarray(data):
        kind = "xarray"
    layout = Layout(labels, kind, measure=getattr(data, "measure", None))
    tables = [np.asarray(t)[:, None] if np.ndim(t) == 1 else t for t in tables]
    return np.asanyarray(values)[:, None], tables, layout


def _offset(layout: Layout) -> Array:
    return np.asarray(0.0 if layout.offset is None else layout.offset, float)


def _panel(store: Store, family: Family) -> Panel:
    """Return all cells as arrays in memory."""
    loss = EntrywiseLoss(store, family)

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
    finite = np.isfinite(offset)
    if not finite.all():  # Only hidden cells can lack a finite offset.
        offset = np.where(finite, offset, np.median(offset[finite]))
    least = 0.0 if loss.family.calibrates else loss.working.loss_scale or 0.0
    with np.errstate(all="ignore"):
        means = loss.working.mean(np.arange(2.0), **observed.inputs_at(np.zeros(2, dtype=int)))
    linked = bool(least or (means != np.arange(2.0)).any())
    return Panel(
        y, weights, np.broadcast_to(offset, loss.shape), loss.working, least, linked, inputs
    )


def time_of(loss: EntrywiseLoss, structure: Mapping[int, Sequence[Structure]]) -> InTime | None:
    """Return the time of a decomposition, if its series can be filled from their neighbours.

    They must fit in memory, and hold amounts or counts: no labels, trials or censored values.
    """
    store, family = loss.store, loss.family
    if not structure or store.size > MOST_FILLED or store.layout.chunks or store.layout.inputs:
        return None
    if store.size - store.summary.count > _MOST_MISSING:
        return None
    logged = isinstance(family, LogLinkFamily | Tweedie)
    plain = isinstance(family, Gaussian | Huber | StudentT) and store.layout.offset is None
    time = InTime.of(store.layout.names(store.shape), structure) if logged or plain else None
    if time is None or store.summary.count == store.size:
        return time
    panel = _panel(store, as_family("gaussian"))
    return replace(time, data=np.where(panel.seen, panel.y, np.nan))


def _by_support(store: Store, scene: bool) -> Family:
    """Return Poisson for counts or with an exposure, Bernoulli for 0 and 1, or else Gaussian."""
    if store.summary.count == 0 or (scene and store.layout.offset is None):
        return as_family("gaussian")
    if store.layout.offset is not None and store.extremes[0] >= 0:
        return as_family("poisson")  # An offset beside amounts is the log of an exposure.
    guess = guess_family(store)
    return as_family("gaussian") if guess.calibrates else guess


def _check_times(
    axis: TimeAxis, seen: Array, since: int | None, structure: Mapping[int, Any]
) -> None:
    count = np.count_nonzero(axis.by_series(seen)[:since].any(axis=1))
    if count < FEWEST_TIMES:
        mend = "a longer record, or a finer time" if since is None else "a later since"
        raise ValueError(
            f"The data has {count} observed times{' before since' * (since is not None)}, too few "
            f"to tell what is usual: it needs at least {FEWEST_TIMES}. Time runs along "
            f"{', then '.join(axis.modes)}. Give {mend}, or name other modes with time= (--time)."
        )
    unused = [list(axis.labels)[k] for k in structure if k not in axis.numbers]
    if unused:
        raise ValueError(
            f"With time, each series is judged by its own past. Leave {unused} out of structure."
        )


def prepared(
    data: Any,
    time: Any,
    family: str | Family,
    tables: Mapping[str, Any],
    inputs: Mapping[str, Any] | None,
    structure: Any,
    since: Any = None,
    *,
    scene: bool = False,
    logs: bool = False,
) -> Series:
    """Check the arguments that ``forecast`` and ``find_events`` share, and resolve them.

    ``tables`` holds the mask, the weights and the offset. A ``scene`` has no time. With
    ``logs``, positive measurements get a log link whether or not their steps grow.
    """
    automatic = isinstance(family, str) and family == "auto"
    if automatic and inputs:
        raise ValueError("inputs belong to a family. Name it, as in family='binomial'.")
    inputs = {} if inputs is None else inputs
    if not isinstance(inputs, Mapping):
        raise ValueError("inputs must map names to arrays, as in inputs={'trials': n}.")
    data, given, single = _as_tensor(data, [*tables.values(), *inputs.values()])
    mask, weights, offset, *values = given
    if automatic:
        store = as_store(data, mask, weights, offset)
    else:
        store = family_store(
            data, family, mask, weights, offset, dict(zip(inputs, values, strict=True))
        )
    layout, shape = single or store.layout, store.shape[: 1 if single else None]
    if math.prod(shape) > _MOST_CELLS:
        raise ValueError(
            f"The data has {store.size:,} cells, and forecasts and events take up to "
            f"{_MOST_CELLS:,}. Sum over a finer time, or take fewer series at once."
        )
    require_memory(shape, "A model of series", "Sum over a finer time.", itemsize=_BYTES_A_CELL)
    names = layout.names(shape)
    known = resolve(structure, names, dates=False)
    chosen = _by_support(store, scene) if automatic else as_family(family)
    panel = _panel(store, chosen)
    modes = [0] if single and time is None else time
    modes = modes if modes is None or isinstance(modes, tuple | list) else [modes]
    axis = TimeAxis.of(names, modes, panel.seen)
    if axis is None and since is not None:
        raise ValueError("since needs a time, and none was found. Name its mode with time=.")
    if axis is not None:
        since = None if since is None else axis.locate(since)
        _check_times(axis, panel.seen, since, known)
        if automatic and store.layout.offset is None:
            past = axis.by_series(np.where(panel.seen, panel.y, np.nan))
            simplest = chosen
            chosen = _family_of_series(past[:since], simplest, np.nanmin(past), logs=logs)
            panel = panel if chosen is simplest else _panel(store, chosen)
    plain = replace(layout, offset=None, inputs={}, weights=None, chunks=None)
    return Series(
        panel, chosen, shape, plain, axis, known, _offset(store.layout), store.layout.inputs, since
    )


def _vary_as_counts(steps: Array, sums: Array) -> bool:
    """Tell whether steps are as large as Poisson's, whose variance is the sum of two means."""
    return bool(np.nansum(np.minimum(steps**2, 9 * sums)) >= _LEAST_DISPERSION * np.nansum(sums))


def _grow_with_size(steps: Array, sums: Array) -> bool:
    ranks, sizes = (scipy.stats.rankdata(own, axis=0, nan_policy="omit") for own in (steps, sums))
    counts = np.maximum(np.isfinite(ranks).sum(axis=0), 1)
    products = 12 * ((ranks - 0.5) / counts - 0.5) * ((sizes - 0.5) / counts - 0.5)
    return bool(np.nansum(products) > max(_FAINT * counts.sum(), 3 * np.sqrt(counts.sum())))


def _have_moved(values: Array) -> bool:
    """Tell whether the levels have changed enough to show whether the noise grows with them."""
    sums, counts = np.transpose(
        [(np.nansum(q, 0), np.sum(q == q, 0)) for q in np.array_split(values, 4)], (1, 0, 2)
    )
    means = np.ma.masked_invalid(sums / np.where(counts > 0, counts, np.nan))
    return bool(np.ma.median(means.max(axis=0) / means.min(axis=0)) > _MOVED)


def _family_of_series(values: Array, simplest: Family, least: float, *, logs: bool) -> Family:
    """Return the family of values with one row a time, and NaN at hidden cells.

    ``simplest`` is the family that their support suggests, and ``least`` their least value. With
    ``logs``, positive measurements get a log link unless the record speaks against it.
    """
    if least < 0 or not (simplest.quadratic or isinstance(simplest, Poisson)):
        return simplest
    some = values[:, :: -(-values.shape[1] // _SERIES)]
    pairs = np.abs(some[1:] - some[:-1]), some[1:] + some[:-1]
    if not simplest.quadratic and _vary_as_counts(*pairs):
        return simplest
    if (logs and least > 0 and not _have_moved(some)) or _grow_with_size(*pairs):
        return Gamma() if least > 0 else Tweedie()
    return simplest if simplest.quadratic else Gaussian()
