"""Differentiate a loss once, as a formula, in place of autograd's work at every call."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from autograd.tracer import Node
from autograd.tracer import trace as follow

from ..engine.tracer.derivatives import derivative
from ..engine.tracer.formula import Formula, Results, Slot
from ..engine.tracer.symbols import Symbol
from .inputs import Array, Inputs
from .parameters import input_kinds, with_slice_values

_LIBRARIES = ("numpy", "scipy", "autograd", __name__.partition(".")[0])


@dataclass(frozen=True, eq=False)
class Trace:
    """The formula for a ``loss``, its ``gradient`` and its ``curvature``.

    ``tables`` keeps what searches have found under this very loss. The ``family`` holds any
    parameter with a value for each slice, which is no part of the formula.
    """

    formula: Formula
    kinds: dict[str, type]
    tables: dict[Any, Any] = field(default_factory=dict)
    family: Any = None

    def evaluate(self, names: tuple[str, ...], y: Any, eta: Any, inputs: Inputs) -> list[Array]:
        """Return some of the three, each as a new array with one value a cell."""
        inputs = with_slice_values(self.family, inputs)
        own = [_as_kind(inputs[name], kind) for name, kind in self.kinds.items()]
        results = self.formula.only(*names)(_as_kind(y, float), _as_kind(eta, float), *own)
        return [results[name] for name in names]


def _as_kind(values: Any, kind: type) -> Any:
    return values if isinstance(values, Symbol) else np.asarray(values, kind)


@dataclass(frozen=True)
class _Recording:
    """A loss with its formula, which is all that tells two losses of one class apart."""

    author: type
    formula: Formula
    kinds: tuple[tuple[str, type], ...]
    loss: Callable[..., Any] = field(compare=False)


def _uses_own_primitive(recording: _Recording) -> bool:
    """Tell whether a loss calls a user's ``autograd`` primitive, whose derivative is its own.

    Symbols pass into the body of such a function unnoticed. Autograd's own tracer sees it.
    """
    packages = set()

    class Witness(Node):
        def __init__(self, value: Any, primitive: Any, *rest: Any) -> None:
            packages.add(getattr(primitive.fun, "__module__", "numpy").partition(".")[0])

        def initialize_root(self) -> None:
            pass

    ones = np.ones(1)
    inputs: Inputs = {name: np.ones(1, kind) for name, kind in recording.kinds}
    # Autograd may fail to follow plain NumPy, though symbols can.
    with np.errstate(all="ignore"), contextlib.suppress(Exception):
        follow(Witness.new_root(), lambda eta: recording.loss(ones, eta, **inputs) + eta, ones)
    return not packages.issubset(_LIBRARIES)


@lru_cache(maxsize=64)
def _differentiated(recording: _Recording) -> Trace | None:
    def terms(y: Symbol, eta: Symbol, *inputs: Symbol) -> Results:
        loss = recording.formula(y, eta, *inputs)["loss"]
        gradient = derivative(loss, eta)
        return {"loss": loss, "gradient": gradient, "curvature": derivative(gradient, eta)}

    if _uses_own_primitive(recording):
        return None
    try:
        return Trace(Formula.of(terms, _slots(recording.kinds)), dict(recording.kinds))
    except (KeyError, TypeError, ArithmeticError):  # Some operation has no derivative here.
        return None


def _slots(kinds: tuple[tuple[str, type], ...]) -> list[Slot]:
    return [Slot(), Slot(), *(Slot(kind) for _, kind in kinds)]


def _traced(family: Any, kinds: tuple[tuple[str, type], ...]) -> Trace | None:
    def loss(y: Symbol, eta: Symbol, *inputs: Symbol) -> Results:
        return {"loss": family.loss(y, eta, **dict(zip(dict(kinds), inputs, strict=True)))}

    try:
        formula = Formula.of(loss, _slots(kinds))
    except Exception:  # A user's code may fail on symbols in any way. Autograd then takes over.
        return None
    return _differentiated(_Recording(type(family), formula, kinds, family.loss))


_traced_once = lru_cache(maxsize=64)(_traced)


def is_from_library(kind: type) -> bool:
    """Tell whether a class is one of the built-in families."""
    return kind.__module__.startswith(f"{__package__}.")


def trace_of(family: Any, inputs: Inputs) -> Trace | None:
    """Return the trace of a family's loss, or None if that does more than arithmetic on one cell.

    A built-in family is frozen. A user's is recorded at each call, which is quick, so that a change
    in its parameters is seen.
    """
    if family.predictors or family.along is not None:
        return None
    try:
        kinds = tuple(input_kinds(family, inputs).items())
    except KeyError:  # An input is not made of numbers.
        return None
    trace = _traced_once(family, kinds) if is_from_library(type(family)) else _traced(family, kinds)
    return replace(trace, family=family) if trace and inputs else trace
