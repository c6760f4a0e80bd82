"""Named arguments of a regression: samples must be in one order, and the rest goes by name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...data.alignment import goes_by_position, same_slices, slice_order
from ...data.coordinates import plain
from ...data.labelled import Labels, unlabel
from ...manifold.multilinear import Array, Shape
from .samples import stacked

_MEND = "Give them the same, or pass np.asarray of it to go by position."
_ORDER = "Put all in the order of the tensors, or pass arrays if they are in that order already."


def _index(argument: Any) -> Any:
    index = getattr(argument, "index", None)
    return index if hasattr(index, "equals") else None


def require_one_order(data: list[Any], tables: list[Any]) -> None:
    """Refuse arguments whose samples are in different orders, since those go by position.

    The ``data`` have the samples on their first mode, which a table may lack. Each value of a
    mapping counts as a table.
    """
    groups = (own.values() if isinstance(own, Mapping) else [own] for own in data + tables)
    columns = [own for group in groups for own in group]
    indices = [own.index for own in columns if _index(own) is not None]
    for index in indices[1:]:
        if len(index) == len(indices[0]) and not index.equals(indices[0]):
            raise ValueError(
                "The pandas indexes of the arguments differ, first at sample "
                f"{np.argmax(index != indices[0])}. {_ORDER}"
            )
    named = [labels for labels in (unlabel(own)[1] for own in columns) if labels]
    firsts = {next(iter(labels)) for labels in (unlabel(own)[1] for own in data) if labels}
    for labels in named:
        if firsts & set(list(labels)[1:]):
            raise ValueError(
                f"An argument has the modes {list(labels)}, and another begins with a later one of "
                "them. Transpose each so that the mode of the samples comes first."
            )
    rows = [labels[0] for labels in named if next(iter(labels)) in labels.coordinates]
    rows += [plain(index) for index in indices[:1] if rows and index.nlevels == 1]
    for own in rows[1:]:
        if not (np.array_equal(own, rows[0]) or isinstance(slice_order(own, rows[0]), slice)):
            raise ValueError(
                "The arguments have the samples' labels in different orders, first at sample "
                f"{np.argmax(own != rows[0])}. {_ORDER}"
            )


def sample_labels(values: Any) -> Labels | None:
    """Return the names and the labels of one sample's modes, if there are any."""
    if hasattr(values, "columns"):
        return Labels({"column": [str(name) for name in values.columns]})
    labels = unlabel(values)[1]
    return None if labels is None else labels.without(next(iter(labels)))


def _arranged(array: Array, own: Labels, known: Labels, name: str) -> Array:
    """Put the modes after the first, and their slices, in the order of the ``known`` labels."""
    array = array.transpose(0, *(1 + own.number(mode) for mode in known if mode in own))
    for axis, mode in enumerate(known, start=1):
        if mode not in own:
            array = np.expand_dims(array, axis)
            continue
        order = slice_order(own[mode], known[mode])
        if not isinstance(order, slice):
            array = array.take(order, axis=axis)
        elif not same_slices(own, known, mode):
            raise ValueError(f"There are other labels in the mode {mode!r} of {name}. {_MEND}")
    return array


def stacked_like(tensors: Any, known: Labels | None) -> Array:
    """Return new samples with their modes and slices in the order of the ``known`` labels."""
    x, own = stacked(tensors, "tensors"), sample_labels(tensors)
    if own is None or known is None or goes_by_position(unlabel(tensors)[1] or own, known):
        return x
    if set(own) != set(known):
        raise ValueError(
            f"After the samples, the tensors have the modes {list(own)}, but the fit has "
            f"{list(known)}. {_MEND}"
        )
    return _arranged(x, own, known, "the tensors")


def like_responses(table: Any, name: str, known: Labels | None, count: int) -> Any:
    """Return weights, an offset or an input in the order of the responses' ``known`` labels."""
    own, whole = sample_labels(table), unlabel(table)[1]
    if own is None or known is None:
        return table
    if whole is None:  # The columns of a frame may have names of their own, such as "exposure".
        if set(known) != set(own):
            return table
        return stacked(table, name)[:, slice_order(own[0], known[0])]
    if goes_by_position(whole, known) or not set(own) <= set(known):
        return table
    array = stacked(table, name)
    if set(whole) <= set(known):  # It is the same for all samples.
        array, own = np.broadcast_to(array, (count, *array.shape)), whole
    return _arranged(array, own, known, name)


def like_coefficient(weights: Any, known: Labels, shape: Shape) -> Array:
    """Return the weights of a contrast in the shape of a coefficient with the ``known`` labels."""
    values, own = unlabel(weights)
    mend = f"weights must be one array that broadcasts to the coefficient's shape {shape}."
    try:
        array = np.asarray(values)[None]
    except ValueError as error:
        raise ValueError(f"{mend} For one vector a mode, pass their outer product.") from error
    array = stacked(array, "weights")
    if own is not None and set(own) <= set(known):
        array = _arranged(array, own, known, "weights")
    try:
        return np.broadcast_to(array[0], shape)
    except ValueError as error:
        raise ValueError(f"{mend} It has the shape {array.shape[1:]}.") from error
