"""Record a family's own NumPy methods as scalar source code, for the compiled pass.

The methods are called on symbols, which note each operation. So a formula is written once.
Numbers become entries of ``c``, and one compiled function serves all values of a parameter.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .base import Family
from .inputs import Array

MOST_CONSTANTS = 40

# The functions that these name are in ``compiled.elementary``.
_OPERATIONS = {
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / {1}",
    "negative": "-{0}",
    "absolute": "abs({0})",
    "square": "{0} * {0}",
    "less": "{0} < {1}",
    "greater": "{0} > {1}",
    "less_equal": "{0} <= {1}",
    "greater_equal": "{0} >= {1}",
    "equal": "{0} == {1}",
    "maximum": "{1} if {0} < {1} else {0}",
    "where": "{1} if {0} else {2}",
    "clip": "clip({0}, {1}, {2})",
    "exp": "exp({0})",
    "log": "log({0})",
    "log1p": "log1p({0})",
    "cosh": "0.5 * (exp({0}) + exp(-{0}))",
    "expit": "expit({0})",
    "erfcx": "erfcx({0})",
    "log_ndtr": "log_ndtr({0})",
    "logaddexp": "({1} if {0} < {1} else {0}) + log1p(exp(-abs({0} - {1})))",
    "xlogy": "0.0 if {0} == 0 else {0} * log({1})",
    "entr": "0.0 if {0} == 0 else -{0} * log({0})",
    "power": "exp({1} * log({0}))",
}


@dataclass(frozen=True)
class Formula:
    """The source of ``terms(y, eta, x, c)``: the loss, its least value, and two derivatives.

    ``x`` is the family's one input, named ``input_name``, and ``c`` holds the ``constants``.
    """

    source: str
    constants: tuple[float, ...]
    input_name: str | None


class _Tape:
    def __init__(self) -> None:
        self.names: dict[str, str] = {}  # Of each expression.
        self.constants: list[float] = []

    def name(self, value: Any) -> str:
        if isinstance(value, Symbol):
            return value.name
        if float(value) in (0.0, 0.5, 1.0):
            return repr(float(value))
        if float(value) not in self.constants:
            self.constants.append(float(value))
        return f"c[{self.constants.index(float(value))}]"

    def record(self, operation: str, operands: Iterable[Any]) -> Symbol:
        expression = _OPERATIONS[operation].format(*map(self.name, operands))
        return Symbol(self, self.names.setdefault(expression, f"v{len(self.names)}"))


class Symbol(NDArrayOperatorsMixin):
    """A cell's value, which records the arithmetic done on it."""

    def __init__(self, tape: _Tape, name: str) -> None:
        self._tape, self.name = tape, name

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Symbol:
        if ufunc is np.power and not isinstance(operands[1], Symbol) and operands[1] == 2:
            return self._tape.record("square", operands[:1])
        return self._tape.record(ufunc.__name__, operands)

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Symbol:
        return self._tape.record(function.__name__, operands)

    def __array__(self, *args: Any, **options: Any) -> Any:
        raise TypeError("A symbol has no values.")

    def __bool__(self) -> bool:
        raise TypeError("A symbol has no values.")

    def clip(self, low: float, high: float) -> Symbol:
        """Record ``numpy.clip``."""
        return self._tape.record("clip", (self, low, high))

    def astype(self, kind: type) -> Symbol:
        """Record a conversion to a float."""
        return self._tape.record("multiply", (self, 1.0))


def by_interval(y: Any, bounds: Array, values: Array) -> Any:
    """Return ``values[i]``, where ``i`` of the increasing ``bounds`` lie below ``y``."""
    if not isinstance(y, Symbol):
        return values[np.searchsorted(bounds, y)]
    found = values[0]
    for bound, value in zip(bounds.tolist(), values[1:], strict=True):
        found = np.where(y > bound, value, found)
    return found


def formula(family: Family, input_names: Iterable[str] = ()) -> Formula | None:
    """Return a family's formula, or None if its methods need more than arithmetic on a cell."""
    tape, names = _Tape(), list(input_names)
    if len(names) > 1:
        return None
    y: Any = Symbol(tape, "y")
    eta: Any = Symbol(tape, "eta")
    inputs = {name: Symbol(tape, "x") for name in names}
    try:
        results = [
            family.loss(y, eta, **inputs),
            family.saturated(y, **inputs),
            family.gradient(y, eta, **inputs),
            1.0 if family.quadratic else family.curvature(y, eta, **inputs),
        ]
        returned = ", ".join(map(tape.name, results))
    except (TypeError, KeyError, AttributeError):
        return None
    if len(tape.constants) > MOST_CONSTANTS:
        return None
    lines = [f"{name} = {expression}" for expression, name in tape.names.items()]
    source = "\n    ".join(["def terms(y, eta, x, c):", *lines, f"return {returned}"])
    return Formula(source, tuple(tape.constants), names[0] if names else None)
