"""Symbols that stand for one cell's values, and record the NumPy operations done on them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ...families.inputs import Array

# A function and its operands. An int is the place of an earlier step. A tuple holds a constant.
# A variable has no function, and its name as its one operand.
Step: TypeAlias = tuple[Callable[..., Any] | None, tuple[Any, ...]]

_LARGEST_PRODUCT = 4  # Whole powers up to this are multiplied out, which is quicker.


class Tape:
    """The steps recorded so far. One that is repeated is kept once."""

    def __init__(self, steps: Iterable[Step] = ()) -> None:
        self.steps = list(steps)
        self._places = {step: place for place, step in enumerate(self.steps)}

    def _added(self, step: Step) -> Symbol:
        if (place := self._places.setdefault(step, len(self.steps))) == len(self.steps):
            self.steps.append(step)
        return Symbol(self, place)

    def variable(self, name: str) -> Any:
        """Return the symbol of a given value."""
        return self._added((None, (name,)))

    def record(self, function: Callable[..., Any], operands: Iterable[Any]) -> Symbol:
        """Return the symbol of a function's result. Each operand is a symbol or one number."""
        return self._added((function, tuple(map(_operand, operands))))

    def symbol(self, operand: int | tuple[float]) -> Any:
        """Return a step's operand as a symbol, or as the constant that it is."""
        return Symbol(self, operand) if isinstance(operand, int) else operand[0]

    def needed(self, places: Iterable[int]) -> list[int]:
        """Return the places of some steps and of all that they rest on, in order."""
        wanted = set(places)
        for place in range(max(wanted), -1, -1):
            if place in wanted:
                wanted.update(own for own in self.steps[place][1] if isinstance(own, int))
        return sorted(wanted)


def _operand(value: Any) -> int | tuple[float]:
    if isinstance(value, Symbol):
        return value.place
    if np.ndim(value):
        raise TypeError("An array is not one cell's value.")
    return (float(value),)


class Symbol(NDArrayOperatorsMixin):
    """A cell's value, which records the arithmetic done on it."""

    def __init__(self, tape: Tape, place: int) -> None:
        self._tape, self.place = tape, place

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or ufunc.signature or ufunc.nout > 1 or set(options) - {"out"}:
            raise TypeError("Only operations on single cells can be recorded.")
        if ufunc is np.power and not isinstance(exponent := operands[1], Symbol):
            if exponent in range(_LARGEST_PRODUCT + 1):
                return self ** (exponent - 1) * self if exponent > 1 else self if exponent else 1.0
            if float(exponent).is_integer():  # The base may be negative, so it has no logarithm.
                return self._tape.record(np.float_power, operands)
            if exponent == 0.5:
                return np.sqrt(self)
        return self._tape.record(ufunc, operands)

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        if function is np.where and len(operands) == 3:
            return self._tape.record(function, operands)
        if function is np.clip:
            return Symbol.clip(*operands, **options)
        raise TypeError("Only operations on single cells can be recorded.")

    def __array__(self, *args: Any, **options: Any) -> Any:
        raise TypeError("A symbol has no values.")

    def __bool__(self) -> bool:
        raise TypeError("A symbol has no values.")

    def apply(self, function: Callable[[Any], Any]) -> Symbol:
        """Record a function of one cell as a single step."""
        return self._tape.record(function, [self])

    def clip(self: Any, low: Any, high: Any) -> Any:
        """Record ``numpy.clip``."""
        raised = self if low is None else np.maximum(self, low)
        return raised if high is None else np.minimum(raised, high)

    def astype(self, kind: type) -> Symbol:
        """Record a conversion to a float."""
        if np.dtype(kind).kind != "f":
            raise TypeError("A symbol can only become a float.")
        return self._tape.record(np.multiply, (self, 1.0))


def by_interval(y: Any, bounds: Array, values: Array) -> Any:
    """Return ``values[i]``, where ``i`` of the increasing ``bounds`` lie below ``y``."""
    if not isinstance(y, Symbol):
        return values[np.searchsorted(bounds, y)]
    found = values[0]
    for bound, value in zip(bounds.tolist(), values[1:], strict=True):
        found = np.where(y > bound, value, found)
    return found
