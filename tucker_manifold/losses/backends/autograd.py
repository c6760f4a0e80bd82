"""Derivatives from autograd, which traces NumPy's own arrays."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from autograd.builtins import tuple as traced_tuple
from autograd.core import make_vjp
from autograd.tracer import getval, isbox

from ...manifold.multilinear import Array
from .base import Arrays, Backend, Result


class _UntracedValue(Exception):
    """Carries a value past autograd, which would warn that it does not follow the input."""


class AutogradBackend(Backend):
    """A function written with ``autograd.numpy``."""

    name, namespace, short = "autograd", "autograd.numpy", "anp"
    precisions = (np.float64,)
    own_arrays = False

    def apply(self, function: Callable[[Any], Result], arrays: Arrays) -> Result:
        return function(self.argument(arrays))

    def _traced(self, packed: Any) -> Any:
        value = self._call(_unpacked(packed))
        if not isbox(value):
            raise _UntracedValue(value)
        return value

    def _differentiate(self, arrays: Arrays) -> tuple[float, list[Array] | None]:
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                pull_back, value = make_vjp(self._traced, _packed(arrays))
                return float(value), _unpacked(pull_back(np.ones(())))
        except _UntracedValue as constant:
            return float(constant.args[0]), None

    def _curve(self, arrays: Arrays, directions: Arrays) -> list[Array]:
        def gradient(packed: Any) -> Any:
            found = make_vjp(self._traced, packed)[0](np.ones(()))
            return traced_tuple(found) if len(arrays) > 1 else found

        try:
            with warnings.catch_warnings(), np.errstate(over="ignore", invalid="ignore"):
                warnings.filterwarnings("ignore", "Output seems independent of input")
                return _unpacked(make_vjp(gradient, _packed(arrays))[0](_packed(directions)))
        except _UntracedValue:
            return [np.zeros(array.shape) for array in arrays]


def _packed(arrays: Arrays) -> Any:
    """Leave one array bare, since autograd would copy it into a tuple of gradients."""
    return tuple(arrays) if len(arrays) > 1 else arrays[0]


def _unpacked(packed: Any) -> list[Array]:
    return (
        [packed[k] for k in range(len(packed))] if isinstance(getval(packed), tuple) else [packed]
    )
