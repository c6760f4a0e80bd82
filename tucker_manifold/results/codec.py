"""A model as JSON and arrays, and back. The fields of its dataclasses say what is saved.

==================  ==========================================================
A value             In JSON
==================  ==========================================================
a dataclass         an object with its fields
a mapping           a list of pairs
a tuple or list     a list
an array            the array's name, such as ``decomposition.flagged.shift``
a ``Status``        its name
labels, a family    an object of their own form
==================  ==========================================================

A file names no class: each field is read as the type that it is annotated with, and is refused if
it is not of that type. ``Any`` stands for a table or None. A field with a default may be absent.
"""

from __future__ import annotations

import contextlib
import dataclasses
import enum
import functools
import types
import typing
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from ..data import coordinates
from ..data.labelled import Labels
from ..engine.memory import require_memory
from ..engine.stores.layout import Layout
from ..families.base import Family
from ..families.state import describe, restore
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint
from ..series.filling import InTime
from .model import Model

# These fields hold the caller's data, say how it was stored, or keep what was computed on demand.
_UNSAVED = {Model: ("memo",), Layout: ("chunks", "dims"), InTime: ("data",)}
_NUMBERS = (bool, int, float)
_PLAIN = (*_NUMBERS, str, types.NoneType)


@functools.cache
def _saved_fields(kind: Any) -> tuple[str, ...]:
    unsaved = [name for parent in kind.__mro__ for name in _UNSAVED.get(parent, ())]
    return tuple(field.name for field in dataclasses.fields(kind) if field.name not in unsaved)


_field_types = functools.cache(typing.get_type_hints)


def _plain_attributes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return those attributes of an xarray coordinate that are numbers or text."""
    plain = {}
    for name, value in attributes.items():
        is_array = np.isscalar(value) or isinstance(value, np.ndarray)
        if is_array and np.asarray(value).dtype.kind in "biufU":
            plain[str(name)] = np.asarray(value).tolist()
    return plain


class Encoder:
    """Describes values in JSON, and collects their ``arrays``."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}

    def encode(self, value: Any, name: str) -> Any:
        """Describe a value. The names of its arrays begin with ``name``."""
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, _PLAIN):
            return value
        if isinstance(value, (tuple, list)):
            return [self.encode(item, f"{name}.{k}") for k, item in enumerate(value)]
        if hasattr(value, "dtype"):
            return self._keep(value, name)
        if isinstance(value, enum.Enum):
            return value.name
        if isinstance(value, Family):
            return self._family(value, name)
        if isinstance(value, Labels):
            return self._labels(value, name)
        if dataclasses.is_dataclass(value):
            kind: Any = type(value)
            fields = _saved_fields(kind)
            return {own: self.encode(getattr(value, own), f"{name}.{own}") for own in fields}
        if isinstance(value, Mapping):
            return self.encode(list(value.items()), name)
        if isinstance(value, Sequence):
            return self.encode(list(value), name)
        raise TypeError(f"{name} is a {type(value).__name__}, which cannot be saved.")

    def _keep(self, table: Any, name: str) -> str:
        if type(table) is not np.ndarray or not table.flags.forc:  # It may not be whole in memory.
            mend = "Use a table that broadcasts to the data."
            require_memory(table.shape, f"Saving {name}", mend)
        self.arrays[name] = np.asarray(table)
        return name

    def _family(self, family: Family, name: str) -> dict[str, Any]:
        description, arrays = describe(family)
        names = {own: self._keep(array, f"{name}.{own}") for own, array in arrays.items()}
        return {"description": description, "arrays": names}

    def _labels(self, labels: Labels, name: str) -> dict[str, Any]:
        def keep(array: Array) -> str:
            return self._keep(array, f"{name}.coordinate_{len(self.arrays)}")

        described = {}
        for own, (dims, values, attributes) in labels.coordinates.items():
            described[own] = {
                "dims": dims,
                "values": None if values is labels.get(own) else coordinates.encode(values, keep),
                "attrs": _plain_attributes(attributes),
            }
        modes = {mode: self._keep(labels[k], f"{name}.{k}") for k, mode in enumerate(labels)}
        return {"modes": modes, "coordinates": described}


def _expect(saved: Any, *kinds: type) -> Any:
    if not isinstance(saved, kinds):
        raise ValueError(f"{saved!r:.50} stands in the place of a {kinds[-1].__name__}")
    return saved


@dataclasses.dataclass(frozen=True)
class Decoder:
    """Inverts :class:`Encoder`, given its arrays and the user's own family, if one is needed."""

    arrays: Mapping[str, Array]
    family: Family | None

    def decode(self, saved: Any, kind: Any) -> Any:
        """Return the value of the type ``kind`` that ``saved`` describes."""
        if kind in _NUMBERS:
            return _expect(saved, *_NUMBERS)
        if kind is str:
            return _expect(saved, str)
        if kind is Any:
            return self.decode(saved, Array | None)
        if kind == Array:
            return self._numbers(saved)
        if typing.get_origin(kind) is not None:
            return self._generic(saved, typing.get_origin(kind), typing.get_args(kind))
        if kind is TuckerPoint:
            return TuckerPoint(*map(self._numbers, saved))
        if kind is Labels:
            return self._labels(saved)
        if kind is Family:
            arrays = {own: self.arrays[name] for own, name in saved["arrays"].items()}
            return restore(saved["description"], arrays, self.family)
        if issubclass(kind, enum.Enum):
            return kind[saved]
        unknown = saved.keys() - _saved_fields(kind)
        if unknown:
            raise ValueError(f"a {kind.__name__} has no field {unknown.pop()!r}")
        kinds = _field_types(kind)
        return kind(**{name: self.decode(item, kinds[name]) for name, item in saved.items()})

    def _generic(self, saved: Any, origin: Any, arguments: tuple[Any, ...]) -> Any:
        """Decode a value whose type has arguments, such as ``tuple[int, ...]``."""
        if origin is Literal:
            if saved not in arguments:
                raise ValueError(f"{saved!r:.50} is none of {arguments}")
            return saved
        if origin in (typing.Union, types.UnionType):
            return self._one_of(saved, arguments)
        if issubclass(origin, Mapping):
            keys, values = arguments
            return {self.decode(key, keys): self.decode(item, values) for key, item in saved}
        items = [self.decode(item, arguments[0]) for item in _expect(saved, list)]
        return items if origin is list else tuple(items)

    def _one_of(self, saved: Any, kinds: tuple[Any, ...]) -> Any:
        if saved is None and types.NoneType in kinds:
            return None
        *others, last = (kind for kind in kinds if kind is not types.NoneType)
        for kind in others:
            with contextlib.suppress(ValueError):
                return self.decode(saved, kind)
        return self.decode(saved, last)

    def _numbers(self, name: str) -> Array:
        if self.arrays[name].dtype.kind not in "biuf":
            raise ValueError(f"the array {name} does not hold real numbers")
        return self.arrays[name]

    def _labels(self, saved: Mapping[str, Any]) -> Labels:
        labels = Labels({mode: self.arrays[name] for mode, name in saved["modes"].items()})
        if saved["coordinates"] is None:
            return labels
        found = {}
        for name, own in saved["coordinates"].items():
            values = labels.get(name)
            if own["values"] is not None:
                with contextlib.suppress(ImportError):  # Without pandas or cftime, labels serve.
                    values = coordinates.decode(own["values"], self.arrays)
            if values is not None:
                found[name] = coordinates.Coordinate(tuple(own["dims"]), values, own["attrs"])
        labels.coordinates = found
        return labels
