"""The data of a regression, checked and laid out with one row a sample."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...data.labelled import unlabel
from ...engine.memory import require_memory
from ...engine.stores.blocks import as_input
from ...families.base import Family
from ...families.ordinal import Ordinal
from ...losses.entrywise import EntrywiseLoss
from ...losses.readings import Readings
from ...losses.responses import family_store
from ...manifold.approximation import require_real
from ...manifold.multilinear import Array, Shape

SMALLER = "Use fewer samples, or average the tensors down to a coarser grid."


def stacked(values: Any, name: str, count: int | None = None) -> Array:
    """Return finite numbers with the samples on the first axis, or name the sample at fault."""
    values = unlabel(values)[0]
    array = np.asarray(values)
    require_real(array, name)
    if not array.ndim or not array.size:
        raise ValueError(f"{name} must hold one or more samples on its first axis.")
    if count is not None and len(array) != count:
        raise ValueError(
            f"{name} has {len(array)} samples, but the tensors have {count}: they part at sample "
            f"{min(len(array), count)}. Give one for each, with the samples on the first axis."
        )
    size = 2 if array.dtype == float else 10  # Two masks, and a copy unless none is needed.
    require_memory(array.shape, f"Reading {name}", SMALLER, itemsize=size)
    array = array.astype(float, copy=False)
    bad = ~np.isfinite(array) | (np.ma.getmaskarray(values) if np.ma.isMA(values) else False)
    if bad.any():
        raise ValueError(
            f"{name} is NaN, masked or infinite at sample {np.argwhere(bad)[0][0]}. Fill it in, or "
            "leave that sample out."
        )
    return array


def by_sample(values: Any, name: str, shape: Shape) -> Array | None:
    """Return weights, an offset or an input in the responses' shape. A vector is one a sample."""
    if values is None:
        return None
    array = stacked(values, name, shape[0]) if np.ndim(values) else stacked([values], name)
    array = array.reshape(array.shape + (1,) * (len(shape) - array.ndim))
    sides: Shape = array.shape
    if len(sides) > len(shape) or any(n not in (1, d) for n, d in zip(sides, shape, strict=True)):
        raise ValueError(f"{name} has shape {np.shape(values)}, which must broadcast to {shape}.")
    return np.broadcast_to(array, shape)


@dataclass(frozen=True, kw_only=True)
class Samples(Readings):
    """The responses with what predicts them. Each array has one row a sample.

    Attributes
    ----------
    x : ndarray
        The entries of the tensors, centred.
    z : ndarray
        A column of ones, and the ordinary covariates, standardised.
    shape : tuple of int
        That of the coefficient.
    """

    x: Array
    z: Array
    shape: Shape

    def take(self, rows: Array) -> Samples:
        """Return some of the samples."""
        arrays = {name: getattr(self, name)[rows] for name in ("x", "z", "y", "weights", "offset")}
        return replace(self, inputs={n: own[rows] for n, own in self.inputs.items()}, **arrays)

    def predictors(self, array: Array, effects: Array) -> Array:
        """Return them for a dense coefficient, and the effects of the columns of ``z``."""
        return self.x @ array.reshape(self.x.shape[1], -1) + self.z @ effects + self.offset


def response_loss(
    y: Array, units: Array, family: Family, weights: Any, offset: Any, inputs: Mapping[str, Any]
) -> EntrywiseLoss:
    """Return the loss of the responses alone, in some units. It knows their scale and support."""
    if family.predictors:
        raise ValueError(
            f"regress takes one predictor a response, and {type(family).__name__} has several "
            "predictors. Make all but the first a Parameter."
        )
    if family.along is not None:
        raise ValueError(
            f"regress takes one loss a response, and {type(family).__name__} is a family "
            "over fibres. For counts of categories, use 'poisson' with log totals as the offset."
        )
    if isinstance(family, Ordinal):  # A fold may lack some of the levels.
        family = replace(family, levels=family.guess_parameters(y.ravel()).levels)
    inputs = {name: by_sample(own, f"The input {name!r}", y.shape) for name, own in inputs.items()}
    weights, offset = by_sample(weights, "weights", y.shape), by_sample(offset, "offset", y.shape)
    if weights is not None and (weights < 0).any():
        raise ValueError(f"The weight of sample {np.argwhere(weights < 0)[0][0]} is negative.")
    if weights is not None and not weights.any():
        raise ValueError("Every weight is zero, which leaves no sample to fit.")
    if (units != 1).any():
        y, offset = y / units, None if offset is None else offset / units
        if weights is not None:  # What they said of the cells' noise was in the given units.
            weights = weights / (weights.mean(axis=0) + 1e-300)
    store = family_store(y, family, None, weights, offset, inputs)
    valid = np.broadcast_to(family.valid(y, **store.layout.inputs), y.shape)
    if not valid.all():
        cell = tuple(np.argwhere(~valid)[0])
        raise ValueError(
            f"The {type(family).__name__} family takes {family.support}, but sample {cell[0]} has "
            f"the response {y[cell]:g}. Correct it, leave it out, or choose another family."
        )
    return EntrywiseLoss(store, family)


def laid_out(x: Array, z: Array, y: Array, loss: EntrywiseLoss, shape: Shape) -> Samples:
    """Return the samples, with the tables of the responses' loss."""

    def rows(table: Any, absent: float = 0.0) -> Array:
        return np.broadcast_to(absent if table is None else table, y.shape).reshape(len(y), -1)

    layout = loss.store.layout
    inputs = {name: as_input(rows(table)) for name, table in layout.inputs.items()}
    weights, offset = rows(layout.weights, 1.0), rows(layout.offset)
    return Samples(x=x, z=z, y=rows(y), weights=weights, offset=offset, inputs=inputs, shape=shape)
