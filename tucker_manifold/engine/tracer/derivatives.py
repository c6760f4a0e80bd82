"""Differentiate a recording. The rules of calculus extend it by the steps of the derivative."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .symbols import Symbol, is_uniform, needed

_ROOT_OF_PI = math.sqrt(math.pi)


def trigamma(x: Any) -> Any:
    """Return the derivative of the digamma function at positive numbers.

    Six steps of its recurrence and an asymptotic series are several times quicker than SciPy's.
    """
    total = sum(1 / ((x + j) * (x + j)) for j in range(6))
    u = 1 / (x + 6)
    v = u * u
    series = 1 / 6 + v * (-1 / 30 + v * (1 / 42 + v * (-1 / 30 + v * (5 / 66 - v * 691 / 2730))))
    return total + u + v / 2 + u * v * series


def _is_number(value: Any, number: float) -> bool:
    return not isinstance(value, Symbol) and value == number


@dataclass(frozen=True, eq=False)
class _Slope:
    """A derivative as ``factor * cells``.

    The factor is the same for all cells. It is kept apart, so that the constants of the chain rule
    are multiplied together once, and not at every cell.
    """

    factor: Any = 1.0
    cells: Any = 1.0

    @property
    def value(self) -> Any:
        if _is_number(self.factor, 1) and isinstance(self.cells, Symbol):
            return self.cells.astype(float)
        return self.factor * self.cells

    def __neg__(self) -> _Slope:
        return _Slope(-self.factor, self.cells)

    def __mul__(self, other: Any) -> _Slope:
        if is_uniform(other):
            return _Slope(self.factor * other, self.cells)
        return _Slope(self.factor, other if _is_number(self.cells, 1) else self.cells * other)

    def __truediv__(self, other: Any) -> _Slope:
        if is_uniform(other):
            return _Slope(self.factor / other, self.cells)
        return _Slope(self.factor, self.cells / other)

    def __add__(self, other: _Slope) -> _Slope:
        if isinstance(self.factor, Symbol) or self.factor == 0:
            return _Slope(1.0, self.value + other.value)
        first, ratio = _Slope(1.0, self.cells).value, other.factor / self.factor
        if _is_number(ratio, -1):
            return _Slope(self.factor, first - other.cells)
        return _Slope(self.factor, first + _Slope(ratio, other.cells).value)


def _larger(a: Any, b: Any) -> Any:
    """Return the derivative of ``max(a, b)`` in ``a``. At a kink it is a half, as in autograd."""
    return (1 + np.sign(a - b)) / 2


def _one_less(exponent: Any) -> Any:
    """Return the exponent of a power's derivative. A power of 0 has the derivative 0 everywhere."""
    return exponent - (exponent != 0)


# For each operand, its share of the result's derivative. A rule takes the operand's derivative
# ``d``, the result ``z`` and the operands.
_RULES: dict[str, tuple[Callable[..., _Slope], ...]] = {
    "add": (lambda d, z, a, b: d, lambda d, z, a, b: d),
    "subtract": (lambda d, z, a, b: d, lambda d, z, a, b: -d),
    "multiply": (lambda d, z, a, b: d * b, lambda d, z, a, b: d * a),
    "divide": (
        lambda d, z, a, b: d / b,
        lambda d, z, a, b: -d * np.square(z) if _is_number(a, 1) else -d / b * z,
    ),
    "power": (
        lambda d, z, a, b: d * b * a ** _one_less(b),
        lambda d, z, a, b: d * z * np.log(np.where(a == 0, 1.0, a)),
    ),
    "positive": (lambda d, z, a: d,),
    "negative": (lambda d, z, a: -d,),
    "absolute": (lambda d, z, a: d * np.sign(a),),
    "square": (lambda d, z, a: d * 2 * a,),
    "sqrt": (lambda d, z, a: d / 2 / z,),
    "maximum": (lambda d, z, a, b: d * _larger(a, b), lambda d, z, a, b: d * _larger(b, a)),
    "minimum": (lambda d, z, a, b: d * _larger(b, a), lambda d, z, a, b: d * _larger(a, b)),
    "fmax": (lambda d, z, a, b: d * (a > b), lambda d, z, a, b: d * (a <= b)),
    "fmin": (lambda d, z, a, b: d * (a < b), lambda d, z, a, b: d * (a >= b)),
    "exp": (lambda d, z, a: d * z,),
    "expm1": (lambda d, z, a: d * np.exp(a),),
    "log": (lambda d, z, a: d / a,),
    "log1p": (lambda d, z, a: d / (1 + a),),
    "logaddexp": (
        lambda d, z, a, b: d * special.expit(a - b),
        lambda d, z, a, b: d * special.expit(b - a),
    ),
    "expit": (lambda d, z, a: d * z * special.expit(-a),),
    "logit": (lambda d, z, a: d / (a * (1 - a)),),
    "sin": (lambda d, z, a: d * np.cos(a),),
    "cos": (lambda d, z, a: -d * np.sin(a),),
    "arctan": (lambda d, z, a: d / (1 + a * a),),
    "sinh": (lambda d, z, a: d * np.cosh(a),),
    "cosh": (lambda d, z, a: d * np.sinh(a),),
    "tanh": (lambda d, z, a: d * np.cosh(a) ** -2,),
    "erf": (lambda d, z, a: d * 2 / _ROOT_OF_PI * np.exp(-a * a),),
    "erfc": (lambda d, z, a: -d * 2 / _ROOT_OF_PI * np.exp(-a * a),),
    "gammaln": (lambda d, z, a: d * special.psi(a),),
    "psi": (lambda d, z, a: d * trigamma(a),),
    "betaln": (
        lambda d, z, a, b: d * (special.psi(a) - special.psi(a + b)),
        lambda d, z, a, b: d * (special.psi(b) - special.psi(a + b)),
    ),
}
_STEPWISE = (np.sign, np.floor, np.ceil)


def derivative(result: Any, variable: Symbol) -> Any:
    """Return the derivative of a symbol in another, cell by cell.

    Raises
    ------
    KeyError
        If that of some operation is not known here.
    """
    tape, slopes = variable.tape, {variable.place: _Slope()}
    last = tape.place_of(result)
    for place in needed(tape.steps, [last]):
        step = tape.steps[place]
        function, moving = step.function, [slopes.get(operand) for operand in step.operands]
        if function is None or function in _STEPWISE or step.kind is not float or not any(moving):
            continue
        values = [tape.value_at(operand) for operand in step.operands]
        if function is np.where:  # The branch that is not taken may be NaN.
            branches = [slope.value if slope else 0.0 for slope in moving[1:]]
            slopes[place] = _Slope() * np.where(values[0], *branches)
        else:
            pairs = zip(_RULES[function.__name__], moving, strict=True)
            shares = [rule(slope, tape.value_at(place), *values) for rule, slope in pairs if slope]
            slopes[place] = sum(shares[1:], shares[0])
    return slopes[last].value if last in slopes else 0.0
