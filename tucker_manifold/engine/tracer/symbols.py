"""Symbols stand for arrays of cells, and record the NumPy operations that are done on them.

A recording holds operations on single cells, and the two reductions at the end of this file.
Anything else raises ``TypeError``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

_LARGEST_PRODUCT = 4  # Whole powers up to this are multiplied out, which is quicker.
_KINDS: dict[str, type] = {"b": bool, "i": int, "u": int, "f": float}


class TapeStep(NamedTuple):
    """One value of a recording: an argument, a constant, or the result of a function.

    Attributes
    ----------
    kind : type
        ``bool``, ``int`` or ``float``, as NumPy would make it.
    uniform : bool
        Whether it is one number for all cells.
    operands : tuple of int
        The places of the earlier steps that ``function`` takes.
    """

    kind: type
    uniform: bool
    function: Callable[..., Any] | None = None
    operands: tuple[int, ...] = ()
    argument: int | None = None
    constant: float | None = None


def kind_of(value: Any) -> type:
    """Return the kind of a number, an array or a symbol."""
    if isinstance(value, Symbol):
        return value.step.kind
    return _KINDS[np.asarray(value).dtype.kind]


def is_uniform(value: Any) -> bool:
    """Tell whether a number, an array or a symbol is one number for all cells."""
    return value.step.uniform if isinstance(value, Symbol) else np.ndim(value) == 0


@cache
def _kind_of_result(function: Callable[..., Any], kinds: tuple[type, ...]) -> type:
    with np.errstate(all="ignore"):
        example = np.asarray(function(*(np.ones(1, kind) for kind in kinds)))
    if example.dtype != kind_of(example):
        raise TypeError(f"{function.__name__} gives {example.dtype} here.")
    return kind_of(example)


def needed(steps: Sequence[TapeStep], places: Iterable[int]) -> list[int]:
    """Return the places of some steps and of all that they rest on, in order."""
    wanted = set(places)
    for place in range(max(wanted), -1, -1):
        if place in wanted:
            wanted.update(steps[place].operands)
    return sorted(wanted)


class Tape:
    """The steps recorded so far. One that is repeated is kept once."""

    def __init__(self) -> None:
        self.steps: list[TapeStep] = []
        self._places: dict[TapeStep, int] = {}

    def add(self, step: TapeStep) -> Symbol:
        """Return the symbol of a step."""
        if step not in self._places:
            self._places[step] = len(self.steps)
            self.steps.append(step)
        return Symbol(self, self._places[step])

    def place_of(self, value: Any) -> int:
        """Return the place of a symbol, or that of a number as a constant."""
        if isinstance(value, Symbol):
            return value.place
        if np.ndim(value):
            raise TypeError("An array is not one cell's value.")
        kind = kind_of(value)
        return self.add(TapeStep(kind, uniform=True, constant=kind(value))).place

    def value_at(self, place: int) -> Any:
        """Return a step as a symbol, or as the constant that it is."""
        constant = self.steps[place].constant
        return Symbol(self, place) if constant is None else constant

    def record(self, function: Callable[..., Any], operands: Iterable[Any]) -> Symbol:
        """Return the symbol of a function's result. Each operand is a symbol or one number."""
        places = [self.place_of(operand) for operand in operands]
        if function in (np.add, np.multiply):
            places.sort()
        steps = [self.steps[place] for place in places]
        if function in REDUCTIONS:
            return self.add(TapeStep(float, True, function, tuple(places)))
        kind = _kind_of_result(function, tuple(step.kind for step in steps))
        return self.add(
            TapeStep(kind, all(step.uniform for step in steps), function, tuple(places))
        )


class Symbol(NDArrayOperatorsMixin):
    """An array of cells, which records the arithmetic done on it."""

    def __init__(self, tape: Tape, place: int) -> None:
        self.tape, self.place = tape, place

    @property
    def step(self) -> TapeStep:
        """How its present value came about."""
        return self.tape.steps[self.place]

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        (out,) = options.pop("out", [None])
        if method != "__call__" or ufunc.signature or ufunc.nout > 1 or options:
            raise TypeError("Only operations on single cells can be recorded.")
        result = _power(*operands) if ufunc is np.power else None
        if result is None:
            result = self.tape.record(ufunc, operands)
        if out is None:
            return result
        if kind_of(out) is not kind_of(result) or not isinstance(out, Symbol):
            raise TypeError("A result can only replace a symbol of its own kind.")
        out.place = self.tape.place_of(result)  # As with an array, every name for it sees this.
        return out

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        if function is np.where and len(operands) == 3:
            return self.tape.record(function, operands)
        if function is np.clip:
            return Symbol.clip(*operands, **options)
        if function is np.interp:
            return _interpolated(*operands, **options)
        raise TypeError("Only operations on single cells can be recorded.")

    def __array__(self, *args: Any, **options: Any) -> Any:
        raise TypeError("A symbol has no values.")

    def __bool__(self) -> bool:
        raise TypeError("A symbol has no values.")

    def clip(self: Any, low: Any, high: Any) -> Any:
        """Record ``numpy.clip``."""
        raised = self if low is None else np.maximum(self, low)
        return raised if high is None else np.minimum(raised, high)

    def astype(self, kind: type) -> Symbol:
        """Record a conversion to floats or to truth values."""
        if np.dtype(kind) == bool:
            return self != 0
        if np.dtype(kind).kind != "f":
            raise TypeError("A symbol can only become a float or a truth value.")
        return Symbol(self.tape, self.place) if self.step.kind is float else self * 1.0


def _power(base: Any, exponent: Any) -> Any:
    """Return a small constant power in quicker operations, or None for any other."""
    if isinstance(exponent, Symbol) or kind_of(base) is not float:
        return None
    if exponent == 0.5:
        return np.sqrt(base)
    if abs(exponent) not in range(1, _LARGEST_PRODUCT + 1):
        return None
    if exponent < 0:
        return (1 / base) ** -exponent
    if exponent == 1:
        return base.astype(float)
    return np.square(base) if exponent == 2 else base ** (exponent - 1) * base


def _interpolated(x: Any, knots: Sequence[Any], heights: Sequence[Any]) -> Any:
    """Record ``numpy.interp`` as a sum of ramps, which needs no search."""
    line = heights[0]
    for k in range(1, len(knots)):
        slope = (heights[k] - heights[k - 1]) / (knots[k] - knots[k - 1])
        line = line + slope * (np.fmin(np.fmax(x, knots[k - 1]), knots[k]) - knots[k - 1])
    return line


def by_interval(y: Any, bounds: Any, values: Any) -> Any:
    """Return ``values[i]``, where ``i`` of the increasing ``bounds`` lie below ``y``."""
    if not isinstance(y, Symbol):
        return values[np.searchsorted(bounds, y)]
    found = values[0]
    for bound, value in zip(bounds.tolist(), values[1:], strict=True):
        found = np.where(y > bound, value, found)
    return found


def total(values: Any) -> Any:
    """Return the sum over the cells. For truth values that is a count."""
    if isinstance(values, Symbol):
        return values.tape.record(total, [values])
    return np.count_nonzero(values) if values.dtype == bool else float(values.sum())


def sum_of_logs(values: Any, factor: Any = 1.0) -> Any:
    """Return ``factor * sum(log(values))``, for values within 1e+-35 and one number ``factor``.

    It takes the logarithms of products, and so needs far fewer.
    """
    if isinstance(values, Symbol):
        return values.tape.record(sum_of_logs, [values, factor])
    flat, rest = values.reshape(-1), values.size % 8
    products = flat[rest:].reshape(8, -1).prod(axis=0)
    return factor * float(np.log(products).sum() + np.log(flat[:rest]).sum())


REDUCTIONS = (total, sum_of_logs)
