"""A family's parameters as plain data, to save them without pickle and to compare them.

A description is ``{"name": ..., "parameters": ...}`` for a built-in family, and has
``"class"`` in place of ``"name"`` for any other. Numbers, text and None stand for
themselves. Any other value is a dict with one key that tells its kind: ``tuple``,
``list``, ``dict``, ``array``, ``scalar``, ``family``, or ``given`` for what cannot be saved.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .base import Family
from .inputs import Array
from .mixed import Mixed
from .overdispersed import OverdispersedPoisson
from .registry import FAMILIES
from .working import source_family

_BUILT_IN: dict[str, type[Family]] = {
    **FAMILIES,
    "mixed": Mixed,
    "overdispersed_poisson": OverdispersedPoisson,
}
_NAMES = {kind: name for name, kind in _BUILT_IN.items()}
_AGREEMENT = 0.03


def _parameters(family: Any) -> dict[str, Any]:
    if type(family) in _NAMES or isinstance(family, Mixed):
        return {field.name: getattr(family, field.name) for field in dataclasses.fields(family)}
    state = object.__getstate__(family)  # With slots, this is a pair of dicts.
    parts: Any = state if isinstance(state, tuple) else (state,)
    return {name: value for part in parts for name, value in (part or {}).items()}


def _encode(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        key = f"family_{len(arrays)}"
        arrays[key] = np.asarray(value)
        return {"array" if isinstance(value, np.ndarray) else "scalar": key}
    if isinstance(value, Family):
        family = source_family(value)
        kind = type(family)
        head = {"name": _NAMES[kind]} if kind in _NAMES else {"class": kind.__name__}
        saved = {name: _encode(item, arrays) for name, item in _parameters(family).items()}
        return {"family": {**head, "parameters": saved}}
    if type(value) in (tuple, list):
        return {type(value).__name__: [_encode(item, arrays) for item in value]}
    if type(value) is dict and all(type(key) in (bool, int, float, str) for key in value):
        return {"dict": [[key, _encode(item, arrays)] for key, item in value.items()]}
    return {"given": None}


def _decode(saved: Any, arrays: Mapping[str, Array], given: Any) -> Any:
    if not isinstance(saved, dict):
        return saved
    ((kind, content),) = saved.items()
    if kind in ("array", "scalar"):
        return arrays[content] if kind == "array" else arrays[content][()]
    if kind == "family":
        return restore(content, arrays, given if "class" in content else None)
    if kind == "dict":
        known = given if isinstance(given, dict) else {}
        return {key: _decode(item, arrays, known.get(key)) for key, item in content}
    if kind in ("tuple", "list"):
        known = dict(enumerate(given)) if isinstance(given, tuple | list) else {}
        items = [_decode(item, arrays, known.get(k)) for k, item in enumerate(content)]
        return tuple(items) if kind == "tuple" else items
    return given


def describe(family: Family) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return a description fit for JSON, and the arrays that it names: ``family_0`` and so on."""
    arrays: dict[str, Array] = {}
    return _encode(family, arrays)["family"], arrays


def _own_members(description: Mapping[str, Any]) -> list[str]:
    if description.get("name") != "mixed":
        return []
    members = [item["family"] for item in description["parameters"]["families"]["tuple"]]
    return [member["class"] for member in members if "class" in member]


def restore(
    description: Mapping[str, Any], arrays: Mapping[str, Array], given: Family | None
) -> Family:
    """Return the family that :func:`describe` described.

    A user's family is a copy of ``given`` with the saved parameters set on it.

    Raises
    ------
    ValueError
        If ``given`` is needed and missing, or is of another class. The message goes on
        from the name of the file.
    """
    kind = _BUILT_IN[description["name"]] if "name" in description else None
    name = kind.__name__ if kind else description["class"]
    names = (name, "Poisson") if kind is OverdispersedPoisson else (name,)  # As it was asked for.
    if given is not None and not (isinstance(given, Family) and type(given).__name__ in names):
        raise ValueError(f"was fitted with the family {name}, not with {given!r}.")
    if given is None and (own := _own_members(description)):
        raise ValueError(
            f"was fitted with your own family {own[0]} in a Mixed. Pass it in: family=Mixed(...)."
        )
    if given is None and kind is None:
        raise ValueError(f"was fitted with your own family. Pass it in: family={name}().")
    known = {} if given is None else _parameters(given)
    parameters = {
        key: _decode(saved, arrays, known.get(key))
        for key, saved in description.get("parameters", {}).items()
        if saved != {"given": None} or key in known
    }
    if kind is not None:
        return kind(**parameters)
    family: Any = copy.copy(given)
    for key, value in parameters.items():
        object.__setattr__(family, key, value)
    return family


def _agree(a: Any, b: Any) -> bool:
    if isinstance(a, Family) and isinstance(b, Family):
        return alike(a, b)
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_agree(a[key], b[key]) for key in a)
    if isinstance(a, float | np.floating) and isinstance(b, int | float | np.number):
        return math.isclose(a, b, rel_tol=_AGREEMENT)
    if isinstance(a, tuple | list | np.ndarray) and isinstance(b, tuple | list | np.ndarray):
        if isinstance(a, np.ndarray) or all(isinstance(item, float) for item in (*a, *b)):
            return _arrays_agree(np.asarray(a), np.asarray(b))
        return len(a) == len(b) and all(map(_agree, a, b))
    # What cannot be saved, such as a function, is no parameter.
    return _encode(a, {}) == _encode(b, {})


def _arrays_agree(a: Array, b: Array) -> bool:
    if a.shape != b.shape or a.dtype.kind != "f" or b.dtype.kind != "f":
        return np.array_equal(a, b)
    # Positive values are scales, each with its own unit. Others are places on one axis.
    width = 0.0 if (a > 0).all() else np.abs(a[np.isfinite(a)]).max(initial=0.0)
    return np.allclose(a, b, rtol=_AGREEMENT, atol=_AGREEMENT * width, equal_nan=True)


def alike(a: Family, b: Family) -> bool:
    """Tell whether two calibrations of a family agree to 3%."""
    a, b = source_family(a), source_family(b)
    return type(a) is type(b) and _agree(_parameters(a), _parameters(b))
