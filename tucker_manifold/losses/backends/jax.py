"""Derivatives from JAX, compiled where that is safe."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ...extras import require
from ...manifold.multilinear import Array
from .base import Arrays, Backend, Result

_UNBOUND = CellType()
_STREAMS = (np.random.Generator, np.random.RandomState, Iterator)  # Compiling would freeze a draw.


class JaxBackend(Backend):
    """A function written with ``jax.numpy``. Double precision is enabled only while it runs.

    Compiled code holds the values that the function's variables had then. So it is dropped when
    one of them is assigned anew, as a minibatch or a penalty's strength is.
    """

    name, namespace, short = "jax", "jax.numpy", "jnp"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._jax = require("jax", "backend='jax'")
        self._compiled: dict[tuple[Any, ...], Callable[[Array], Any]] = {}
        self._variables: list[Any] | None = None

    def _precision(self) -> Any:
        return self._jax.enable_x64(self.dtype is np.float64 or self._jax.config.jax_enable_x64)

    @contextmanager
    def _tracing(self) -> Iterator[None]:
        """Let no trace pass between the user's code and ours, if their precisions differ.

        While JAX keeps a trace, it reuses its conversions of NumPy constants in either precision.
        """
        differs = self.dtype is np.float64 and not self._jax.config.jax_enable_x64
        forget = self._jax.clear_caches if differs else lambda: None
        forget()
        try:
            with self._precision():
                yield
        finally:
            forget()

    def apply(self, function: Callable[[Any], Result], arrays: Arrays) -> Result:
        with self._precision():
            return function(self.argument([self._jax.numpy.asarray(x, self.dtype) for x in arrays]))

    def _value(self, arrays: Arrays) -> float:
        return float(self._run(self._in_floats, arrays)[0])

    def _differentiate(self, arrays: Arrays) -> tuple[float, list[Array] | None]:
        joined = self._run(self._value_and_gradient, arrays)
        return float(joined[0]), _cut(joined[1:], [x.shape for x in arrays])

    def _curve(self, arrays: Arrays, directions: Arrays) -> list[Array]:
        return _cut(self._run(self._product, [*arrays, *directions]), [x.shape for x in arrays])

    # These three are traced. One vector goes in and one comes out, since each array that crosses
    # takes longer than a small loss does.

    def _in_floats(self, arrays: list[Any]) -> Any:
        return self._jax.numpy.asarray(self._call(arrays), self.dtype)

    def _value_and_gradient(self, arrays: list[Any]) -> Any:
        value, gradient = self._jax.value_and_grad(self._in_floats)(arrays)
        return _joined(self._jax.numpy, [value, *gradient])

    def _product(self, both: list[Any]) -> Any:
        half = len(both) // 2
        pull_back = self._jax.vjp(self._jax.grad(self._in_floats), both[:half])[1]
        return _joined(self._jax.numpy, pull_back(both[half:])[0])

    def _run(self, traced: Callable[[list[Any]], Any], arrays: Arrays) -> Array:
        shapes = tuple(x.shape for x in arrays)
        vector = _joined(np, arrays).astype(self.dtype, copy=False)
        key = traced.__name__, self.dtype, shapes

        def plain(joined: Any) -> Any:
            return traced(_cut(self._jax.numpy.asarray(joined), shapes)).ravel()

        form: Callable[[Array], Any]
        if self._has_changed():  # It may do so at every call, so compiling can wait.
            self._compiled.clear()
            form = plain
        elif key in self._compiled:
            form = self._compiled[key]
        else:
            form = self._compiled[key] = self._quickest(plain, vector)
        with self._precision():
            return np.asarray(form(vector), dtype=float)

    def _quickest(self, plain: Callable[[Any], Any], vector: Array) -> Callable[[Array], Any]:
        errors = self._jax.errors
        if any(isinstance(own, _STREAMS) for own in self._variables or ()):
            return plain
        try:
            with self._tracing():
                return self._jax.jit(plain).lower(vector).compile()
        except (errors.JAXTypeError, errors.JAXIndexError):  # It branches on values, or masks.
            return plain
        finally:
            self._variables = _variables(self.function)  # It may count its own calls.

    def _has_changed(self) -> bool:
        before, self._variables = self._variables, _variables(self.function)
        if before is None:
            return False
        return len(before) != len(self._variables) or any(
            map(operator.is_not, before, self._variables)
        )


def _joined(library: Any, arrays: Any) -> Any:
    return library.concatenate([array.ravel() for array in arrays])


def _cut(vector: Any, shapes: Any) -> list[Any]:
    pieces, start = [], 0
    for shape in shapes:
        end = start + math.prod(shape)
        pieces.append(vector[start:end].reshape(shape))
        start = end
    return pieces


@functools.lru_cache
def _names(code: CodeType) -> list[str]:
    inner = (own for own in code.co_consts if isinstance(own, CodeType))
    return [*code.co_names, *(name for own in inner for name in _names(own))]


def _variables(holder: Any, depth: int = 2) -> list[Any]:
    """Return the objects that a function reads by name, and those that these hold in turn."""
    if isinstance(holder, MethodType):
        return _variables(holder.__self__, depth) + _variables(holder.__func__, depth)
    if isinstance(holder, functools.partial):
        return _variables(holder.func, depth)
    if isinstance(holder, FunctionType):
        found = [holder.__globals__.get(name) for name in _names(holder.__code__)]
        found += [cell.cell_contents for cell in holder.__closure__ or () if cell != _UNBOUND]
    elif isinstance(holder, dict):
        found = list(holder.values())
    elif isinstance(holder, (ModuleType, type)) or not hasattr(holder, "__dict__"):
        return []
    else:
        found = list(vars(holder).values())
    if depth == 1:
        return found
    return found + [own for item in found for own in _variables(item, depth - 1)]
