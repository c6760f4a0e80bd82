"""Per-cell inputs: arrays, by name, that broadcast against the responses."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Inputs: TypeAlias = Mapping[str, Any]


def flatten(inputs: Inputs, *arrays: Any) -> tuple[tuple[int, ...], dict[str, Array], list[Array]]:
    """Return the common shape, and the inputs and arrays with one value for each of its cells."""
    shape = np.broadcast_shapes(*map(np.shape, (*arrays, *inputs.values())))
    flat = {name: np.broadcast_to(values, shape).ravel() for name, values in inputs.items()}
    return shape, flat, [np.broadcast_to(np.asarray(a, dtype=float), shape).ravel() for a in arrays]


def select(inputs: Inputs, cells: Any) -> dict[str, Array]:
    """Return flat inputs at some of their cells."""
    return {name: values[cells] for name, values in inputs.items()}


def takes_any_input(function: Callable[..., Any]) -> bool:
    """Tell whether a function has a ``**`` parameter."""
    parameters = inspect.signature(function).parameters.values()
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)


def declared_inputs(loss: Callable[..., Any]) -> dict[str, bool]:
    """Return the parameters of a bound loss after ``y`` and ``eta``, and which are required."""
    return {
        parameter.name: parameter.default is parameter.empty
        for parameter in list(inspect.signature(loss).parameters.values())[2:]
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


def with_own_inputs(
    method: Any,
    bind: Callable[[Any, Inputs], Any] | None = None,
    default: Callable[..., dict[str, Array]] | None = None,
) -> Any:
    """Return a class's method in a form that drops the inputs which it does not name.

    It is called on ``bind(family, inputs)``, in place of the family. If it is given no inputs,
    it takes ``default(*arguments)``.
    """
    if isinstance(method, staticmethod | classmethod):
        inner = with_own_inputs(method.__func__)
        return method if inner is method.__func__ else type(method)(inner)
    if not inspect.isfunction(method) or hasattr(method, "sifts"):
        return method
    named = None if takes_any_input(method) else frozenset(inspect.signature(method).parameters)

    @functools.wraps(method)
    def call(*arguments: Any, **inputs: Any) -> Any:
        if not inputs and default is not None:
            inputs = default(*arguments)
        if not inputs:
            return method(*arguments)
        if bind is not None:
            arguments = (bind(arguments[0], inputs), *arguments[1:])
        own = inputs if named is None else {name: inputs[name] for name in named & inputs.keys()}
        return method(*arguments, **own)

    vars(call).update({"sifts": True} if named is None else {"sifts": True, "named": named})
    return call
