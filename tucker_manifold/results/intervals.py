"""Prediction intervals for observations, and the means that fill missing cells."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..doubts import FitWarning
from ..engine.stores.tables import table_at
from ..manifold.multilinear import Array
from ..series.filling import Filled
from .inference import normal_score
from .model import Model

_CELLS, _TABULATED_CELLS = 2**17, 2**20  # At a time. Each batch makes its own tables.


def interval(model: Model, level: Any, indices: Sequence[Array], weights: Any) -> Array:
    """Return the lower and the upper ends for some cells, stacked."""
    score = normal_score(level)
    ends = _of_low_rank(model, score, indices, weights)
    filled = model.time.own(model.names, model.exposure) if model.time else None
    if filled is None:
        return ends
    numbers = np.ravel_multi_index(tuple(indices), model.shape)
    missing = np.isin(numbers, filled.cells)
    places = np.searchsorted(filled.cells, numbers[missing])
    share, widening = _serial_share(model, filled, places)
    other = ends[:, missing]
    own = np.array([filled.quantile(side * score, places) for side in (-1, 1)])
    blend = other.mean(axis=0) + widening * (other - other.mean(axis=0))
    blend += share * (own - blend)
    counts = (other % 1 == 0).all() and (filled.values[1:] % 1 == 0).all()
    ends[:, missing] = np.maximum(np.round(blend) if counts else blend, _lowest(filled)[places])
    return ends


def blended_means(model: Model, filled: Filled, means: Array) -> Array:
    """Return the low-rank ``means`` of the filled cells, averaged with the serial model's."""
    share, _ = _serial_share(model, filled, np.arange(len(filled.cells)))
    return np.maximum(share * filled.values[0] + (1 - share) * means, _lowest(filled))


def check_filled(model: Model, unfilled: Array, missing: int) -> None:
    """Ask for the offset or the inputs of the missing cells that have no mean without them."""
    if not unfilled.any():
        return
    cells, layout = np.nonzero(unfilled), model.layout
    tables = {f"the input {name!r}": table for name, table in layout.inputs.items()}
    if layout.offset is not None:
        tables["the offset"] = layout.offset
    unknown = [name for name, table in tables.items() if np.isnan(table_at(table, cells)).any()]
    message = (
        f"{len(cells[0]):,} of the {missing:,} missing cells cannot be filled, since "
        f"{' or '.join(unknown) or 'the mean'} is NaN there. Give decompose its values at the "
        "missing cells too."
    )
    if len(cells[0]) == missing:
        raise ValueError(message)
    warnings.warn(message, FitWarning, stacklevel=3)


def _lowest(filled: Filled) -> Array:
    """Return 0 for the cells whose lowest quantile is not negative, and no bound for the others."""
    return np.where(filled.values[1] >= 0, 0.0, -np.inf)


def _serial_share(model: Model, filled: Filled, places: Array) -> tuple[Array, Array]:
    """Do :meth:`Filled.weights` for some of its cells, beside a fit's low-rank part."""
    cells = np.unravel_index(filled.cells[places], model.shape)
    probes = np.unravel_index(filled.probes, model.shape)
    ends, probed = (_of_low_rank(model, normal_score(0.9), own, None) for own in (cells, probes))
    with np.errstate(all="ignore"):
        return filled.weights(places, model.means_at(cells), ends, probed[1] - probed[0])


def _of_low_rank(model: Model, normal: float, indices: Sequence[Array], weights: Any) -> Array:
    """Return the ends that stand where the normal scores ``-normal`` and ``normal`` do."""
    known = model.known_uncertainty()
    step = _CELLS if known.law_quantiles is None else _TABULATED_CELLS
    ends = np.empty((2, len(indices[0])))
    for start in range(0, len(indices[0]), step):
        some = [index[start : start + step] for index in indices]
        weight = known.weight if weights is None else table_at(weights, some)
        weight = np.where(weight > 0, weight, known.weight)
        quantiles = model.observations.quantiles(known, (-normal, normal), some, weight)
        ends[:, start : start + step] = quantiles
    return ends
