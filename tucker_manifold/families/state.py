"""A family's parameters as plain data, to save them without pickle and to compare them.

A description is ``{"name": ..., "parameters": ...}`` for a built-in family, and has
``"class"`` in place of ``"name"`` for any other. Numbers, text and None stand for
themselves. Any other value is a dict with one key that tells its kind: ``tuple``,
``list``, ``dict``, ``array``, ``scalar``, ``family``, ``setting`` for a ``Parameter``, or ``given``
 for what cannot be saved.
"""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .base import Family
from .domains import onto
from .inputs import Array
from .mixed import Mixed
from .overdispersed import OverdispersedPoisson
from .parameters import Setting, by_slice, settings, slice_input
from .poisson import Poisson
from .registry import FAMILIES
from .working import source_family

_BUILT_IN: dict[str, type[Family]] = {
    **FAMILIES,
    "mixed": Mixed,
    "overdispersed_poisson": OverdispersedPoisson,
}
_NAMES = {kind: name for name, kind in _BUILT_IN.items()}
# A user's loss is known again by its values at these, as far as they are valid.
_RESPONSES = (0.0, 1.0, 2.0, 7.0, 0.3, 2.6, -1.0, 40.0, 3000.0)
_PREDICTORS = np.array([-2.1, -0.6, 0.2, 0.9, 3.3])


class OtherFamilyError(ValueError):
    """A saved fit needs another family than it was given. The message follows the file's name."""


def _parameters(family: Any) -> dict[str, Any]:
    if isinstance(family, Mixed) or (type(family) in _NAMES and dataclasses.is_dataclass(family)):
        fields = {field.name: getattr(family, field.name) for field in dataclasses.fields(family)}
        return fields | settings(family)
    state = object.__getstate__(family)  # With slots, this is a pair of dicts.
    parts: Any = state if isinstance(state, tuple) else (state,)
    return {name: own for part in parts for name, own in (part or {}).items()} | settings(family)


def _encode(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        key = f"family_{len(arrays)}"
        arrays[key] = np.asarray(value)
        return {"array" if isinstance(value, np.ndarray) else "scalar": key}
    if isinstance(value, Setting):
        return {"setting": [_encode(item, arrays) for item in vars(value).values()]}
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
    if kind == "setting":
        return Setting(*(_decode(item, arrays, None) for item in content))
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


def _require_class(given: Any, name: str, built_in: type[Family] | None) -> None:
    """Refuse a family that is not of the built-in class, or else of a class with that name."""
    if built_in is OverdispersedPoisson and type(given) is Poisson:  # So it was asked for.
        return
    if not isinstance(given, Family) or type(given).__name__ != name:
        raise OtherFamilyError(f"was fitted with the family {name}, not with {given!r}.")
    if built_in is not None and type(given) is not built_in:
        raise OtherFamilyError(
            f"was fitted with the built-in family {name}, not with your own. Leave family= out."
        )


def restore(
    description: Mapping[str, Any], arrays: Mapping[str, Array], given: Family | None
) -> Family:
    """Return the family that :func:`describe` described.

    A user's family is a copy of ``given`` with the saved parameters set on it.

    Raises
    ------
    OtherFamilyError
        If ``given`` is needed and missing, or is of another class.
    """
    kind = _BUILT_IN[description["name"]] if "name" in description else None
    name = kind.__name__ if kind else description["class"]
    if given is not None:
        _require_class(given, name, kind)
    elif kind is None:
        raise OtherFamilyError(f"was fitted with your own family. Pass it in: family={name}().")
    elif _own_members(description):
        raise OtherFamilyError(
            f"was fitted with your own family {_own_members(description)[0]} in a Mixed. "
            "Pass it in: family=Mixed(...)."
        )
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


def own_copy(family: Family) -> Family:
    """Return a family that later changes to a user's own cannot reach."""

    def copied(value: Any) -> Any:
        if isinstance(value, Family):
            return own_copy(value)
        if type(value) in (tuple, list):
            return type(value)(map(copied, value))
        if type(value) is dict:
            return {key: copied(item) for key, item in value.items()}
        return value.copy() if isinstance(value, np.ndarray) else value

    other = copy.copy(family)
    for name, value in _parameters(family).items():
        object.__setattr__(other, name, copied(value))
    return other


def _members(family: Family) -> list[Family]:
    return list(family.families) if isinstance(family, Mixed) else [family]


def _loss_values(family: Family, fibre_length: int) -> Array:
    """Return the loss with a row for each of some responses, and a column for each predictor."""
    eta = onto(family.domain, _PREDICTORS)
    if family.along is not None or family.predictors:
        fibre_length = len(family.predictors) or fibre_length
        eta = np.array([np.resize(np.roll(eta, k), fibre_length) for k in range(len(eta))])
    shape = eta.shape[: 1 if family.predictors else None]
    inputs = {name: np.full(shape, 2) for name, needed in family.input_names.items() if needed}
    inputs |= {slice_input(name): np.zeros(shape, int) for name in by_slice(family)}
    responses = (*_RESPONSES, 1 / fibre_length)
    values = np.full((len(responses), len(eta)), np.nan)
    for row, response in zip(values, responses, strict=True):
        y = np.full(shape, response)
        # These cells are made up, so a failure of the user's code at them is no fault.
        with np.errstate(all="ignore"), contextlib.suppress(Exception):
            if np.all(family.valid(y, **inputs)):
                row[:] = family.loss(y, eta, **inputs)
    return values


def recorded_losses(family: Family, fibre_length: int) -> dict[str, Any]:
    """Return, by the name of each class of the user's own, some values of its loss."""
    own = {type(each).__name__: each for each in _members(family) if type(each) not in _NAMES}
    return {name: _loss_values(each, fibre_length).tolist() for name, each in own.items()}


def require_same_losses(family: Family, fibre_length: int, recorded: Mapping[str, Any]) -> None:
    """Refuse a family whose loss is not the recorded one, up to a term without the predictor."""
    members = {type(each).__name__: each for each in _members(family)}
    for name, values in recorded.items():
        before = np.array(values, dtype=float)
        now = _loss_values(members[name], fibre_length)
        with np.errstate(all="ignore"):
            misses, sizes = np.abs(np.diff(now - before)), np.abs(now) + np.abs(before)
            rounding = 1e-6 * (sizes[:, 1:] + sizes[:, :-1]) + 1e-12
            was_defined = np.isfinite(np.diff(before)).any()
        if (misses > rounding).any() or (was_defined and not np.isfinite(misses).any()):
            raise OtherFamilyError(
                f"was fitted with another loss than that of this {name}. Pass the class as it was "
                "then. To use the new loss, fit again."
            )


def _agree(a: Any, b: Any, share: float) -> bool:
    if isinstance(a, Family) and isinstance(b, Family):
        return alike(a, b, share)
    if isinstance(a, Setting) and isinstance(b, Setting):
        return _agree(a.value, b.value, share)
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_agree(a[key], b[key], share) for key in a)
    if isinstance(a, float | np.floating) and isinstance(b, int | float | np.number):
        return math.isclose(a, b, rel_tol=share)
    if isinstance(a, tuple | list | np.ndarray) and isinstance(b, tuple | list | np.ndarray):
        if isinstance(a, np.ndarray) or all(isinstance(item, float) for item in (*a, *b)):
            return _arrays_agree(np.asarray(a), np.asarray(b), share)
        return len(a) == len(b) and all(_agree(*pair, share) for pair in zip(a, b, strict=True))
    # What cannot be saved, such as a function, is no parameter.
    return _encode(a, {}) == _encode(b, {})


def _arrays_agree(a: Array, b: Array, share: float) -> bool:
    if a.shape != b.shape or a.dtype.kind != "f" or b.dtype.kind != "f":
        return np.array_equal(a, b)
    # Positive values are scales, each with its own unit. Others are places on one axis.
    width = 0.0 if (a > 0).all() else np.abs(a[np.isfinite(a)]).max(initial=0.0)
    return np.allclose(a, b, rtol=share, atol=share * width, equal_nan=True)


def alike(a: Family, b: Family, share: float = 0.03) -> bool:
    """Tell whether two calibrations of a family agree to some share."""
    a, b = source_family(a), source_family(b)
    return type(a) is type(b) and _agree(_parameters(a), _parameters(b), share)
