"""Lay out new slices, with their masks, weights, offsets and inputs, as a fit's data was."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data.alignment import by_name, turned_with
from ..data.labelled import Labelled, Labels, unlabel
from ..losses.entrywise import EntrywiseLoss
from .model import Model


def _labels(fit: Model, own: Labels | None, mode: int, count: int) -> Labels | None:
    """Return the labels of ``count`` new slices, whose ``own`` labels may be in any order."""
    known, whole = fit.labels, own is not None and len(own) == len(fit.shape)
    if known is None and (whole or own is None):
        return own
    pairs = list((known or own or {}).items())
    name = pairs.pop(mode)[0] if known else "new slice"
    fresh = [pair for pair in (own or {}).items() if whole and pair[0] not in dict(pairs)]
    pairs.insert(mode, fresh[0] if fresh else (name, np.arange(count)))
    return Labels(dict(pairs))


def loss_of_new_slices(
    fit: Model, new: Any, mode: int | str, tables: Mapping[str, Any], inputs: Mapping[str, Any]
) -> EntrywiseLoss:
    """Return the loss of new slices of a mode. ``tables`` has their mask, weights and offset."""
    k, own = fit.names.number(mode), unlabel(new)[1]
    values, order = fit.aligned(new, k), len(fit.shape)
    single = len(np.shape(new)) == order - 1
    labels = _labels(fit, own, k, np.shape(values)[k])
    free = [list(labels)[k]] if labels and (single or own is None) else []

    def laid_out(table: Any, name: str) -> Any:
        table = by_name(turned_with(table, own, labels), labels, name, free=free)
        return np.expand_dims(table, k) if single and np.ndim(table) == order - 1 else table

    tables = {name: laid_out(table, name) for name, table in tables.items()}
    inputs = {name: laid_out(table, f"The input {name!r}") for name, table in inputs.items()}
    for name, table in {"offset": fit.layout.offset, **fit.layout.inputs}.items():
        given = tables if name == "offset" else inputs
        if table is not None and given.get(name) is None:
            if table.shape[k] > 1:
                option = name if name == "offset" else "inputs"
                raise ValueError(f"The fit's {name} varies along mode {mode!r}. Pass {option}=.")
            given[name] = table
    new = values if labels is None else Labelled(values, labels)
    return EntrywiseLoss(new, fit.family, inputs=inputs, **tables)
