"""Lay out one labelled tensor as another is, by the names of their modes."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from ..manifold.multilinear import Array
from .labelled import Labels, as_dense, is_xarray, transposed, unlabel


def goes_by_position(own: Labels, labels: Labels) -> bool:
    """Tell whether the names say nothing: none is shared, or both are only numbers."""
    numbered = all(name == f"mode_{k}" for each in (own, labels) for k, name in enumerate(each))
    return numbered or not set(own) & set(labels)


def same_slices(own: Labels, labels: Labels, mode: str) -> bool:
    """Tell whether a mode's labels agree, or one side has only positions for labels."""
    if mode not in own.coordinates or mode not in labels.coordinates:
        return True
    ours, theirs = own[mode], labels[mode]
    counted = ours.dtype.kind == "i" and np.array_equal(ours, np.arange(len(theirs)))
    return np.array_equal(ours, theirs) or (counted and theirs.dtype.kind in "UM")


def slice_order(own: Array, wanted: Array) -> Array | slice:
    """Return where each wanted label is in ``own``, if they differ in order alone."""
    if own.dtype.kind != wanted.dtype.kind:
        return slice(None)
    ours, theirs = np.argsort(own, kind="stable"), np.argsort(wanted, kind="stable")
    return ours[np.argsort(theirs)] if np.array_equal(own[ours], wanted[theirs]) else slice(None)


def turned_with(table: Any, own: Labels | None, labels: Labels | None) -> Any:
    """Turn a table that has no names as :func:`by_name` turns the data that it came with."""
    if table is None or own is None or labels is None or goes_by_position(own, labels):
        return table
    values, names = unlabel(table)
    named = names is not None and (is_xarray(table) or not goes_by_position(names, labels))
    axes = [own.number(mode) for mode in labels if mode in own]
    if named or axes == sorted(axes) or np.ndim(values) > len(axes):
        return table
    lacking = len(axes) - np.ndim(values)
    if lacking > 0:
        values = as_dense(values)[(None,) * lacking]
    return transposed(values if hasattr(values, "shape") else np.asarray(values), axes)


def by_name(value: Any, labels: Labels | None, name: str, *, free: Collection[str] = ()) -> Any:
    """Return the values of a tensor or table with their axes in the order of ``labels``.

    A mode that it lacks gets an axis of one slice. The modes in ``free`` may have any labels.
    Values with no names to go by are returned as they are.
    """
    values, own = unlabel(value)
    if own is None or labels is None or (goes_by_position(own, labels) and not is_xarray(value)):
        return values
    for mode in own:
        if mode not in labels:
            raise ValueError(
                f"{name} has dimension {mode!r}, but the modes are {list(labels)}. Rename it."
            )
        broadcasts = len(own[mode]) == 1 < len(labels[mode]) and not is_xarray(value)
        if not (mode in free or broadcasts or same_slices(own, labels, mode)):
            raise ValueError(
                f"{name} has other labels in the mode {mode!r}, or has them in another order. "
                "Align them, or pass np.asarray of it to go by position."
            )
    values = transposed(values, [own.number(mode) for mode in labels if mode in own])
    if len(own) == len(labels):
        return values
    new_axes = tuple(slice(None) if mode in own else None for mode in labels)
    return (values if hasattr(values, "dask") else as_dense(values))[new_axes]
