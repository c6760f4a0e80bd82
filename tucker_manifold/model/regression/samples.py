"""The data of a regression, checked and laid out with one row a sample."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...data.alignment import goes_by_position, same_slices, slice_order
from ...data.labelled import Labels, unlabel
from ...engine.stores.blocks import as_input
from ...families.base import Family
from ...losses.entrywise import EntrywiseLoss
from ...losses.responses import family_store
from ...manifold.approximation import require_real
from ...manifold.multilinear import Array, Shape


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
    array = array.astype(float, copy=False)
    bad = ~np.isfinite(array) | (np.ma.getmaskarray(values) if np.ma.isMA(values) else False)
    if bad.any():
        raise ValueError(
            f"{name} is NaN, masked or infinite at sample {np.argwhere(bad)[0][0]}. Fill it in, or "
            "leave that sample out."
        )
    return array


def require_one_index(*arguments: Any) -> None:
    """Refuse pandas objects whose rows are in different orders, since rows go by position."""
    indices = [own.index for own in arguments if hasattr(getattr(own, "index", None), "equals")]
    for index in indices[1:]:
        if len(index) == len(indices[0]) and not index.equals(indices[0]):
            raise ValueError(
                "The pandas indexes of the arguments differ, first at sample "
                f"{np.argmax(index != indices[0])}. Put all in the order of the tensors, or pass "
                "arrays if they are in that order already."
            )


def sample_labels(tensors: Any) -> Labels | None:
    """Return the names and the labels of one sample's modes, if the tensors have any."""
    if hasattr(tensors, "columns"):
        return Labels({"column": [str(name) for name in tensors.columns]})
    labels = unlabel(tensors)[1]
    return None if labels is None else labels.without(next(iter(labels)))


def stacked_like(tensors: Any, known: Labels | None) -> Array:
    """Return new samples with their modes and slices in the order of the ``known`` labels."""
    x, own = stacked(tensors, "tensors"), sample_labels(tensors)
    if own is None or known is None or goes_by_position(own, known):
        return x
    mend = "Give them the fit's, or pass np.asarray of the tensors to go by position."
    if set(own) != set(known):
        raise ValueError(
            f"After the samples, the tensors have the modes {list(own)}, but the fit has "
            f"{list(known)}. {mend}"
        )
    x = x.transpose(0, *(1 + own.number(mode) for mode in known))
    for axis, mode in enumerate(known, start=1):
        order = slice_order(own[mode], known[mode])
        if not isinstance(order, slice):
            x = x.take(order, axis=axis)
        elif not same_slices(own, known, mode):
            raise ValueError(f"The tensors have other labels in the mode {mode!r}. {mend}")
    return x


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


@dataclass(frozen=True)
class Samples:
    """Each array has one row a sample. All but ``x`` and ``z`` have one column a response.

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
    y: Array
    weights: Array
    offset: Array
    inputs: Mapping[str, Array]
    shape: Shape

    def take(self, rows: Array) -> Samples:
        """Return some of the samples."""
        arrays = {name: getattr(self, name)[rows] for name in ("x", "z", "y", "weights", "offset")}
        return replace(self, inputs={n: own[rows] for n, own in self.inputs.items()}, **arrays)

    def predictors(self, array: Array, effects: Array) -> Array:
        """Return them for a dense coefficient, and the effects of the columns of ``z``."""
        return self.x @ array.reshape(self.x.shape[1], -1) + self.z @ effects + self.offset


def response_loss(
    y: Array, family: Family, weights: Any, offset: Any, inputs: Any
) -> EntrywiseLoss:
    """Return the loss of the responses alone, which knows their family's scale and support."""
    inputs = {} if inputs is None else inputs
    if not isinstance(inputs, Mapping):
        raise ValueError("inputs must map names to arrays, as in inputs={'trials': n}.")
    if family.along is not None:
        raise ValueError(
            f"regress takes one loss a response, and {type(family).__name__} is a family "
            "over fibres. For counts of categories, use 'poisson' with log totals as the offset."
        )
    inputs = {name: by_sample(own, f"The input {name!r}", y.shape) for name, own in inputs.items()}
    weights, offset = by_sample(weights, "weights", y.shape), by_sample(offset, "offset", y.shape)
    if weights is not None and (weights < 0).any():
        raise ValueError(f"The weight of sample {np.argwhere(weights < 0)[0][0]} is negative.")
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
    return Samples(x, z, rows(y), rows(layout.weights, 1.0), rows(layout.offset), inputs, shape)
