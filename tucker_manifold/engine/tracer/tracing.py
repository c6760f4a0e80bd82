"""Differentiate a loss once, as a formula, in place of autograd's work at every call.

The loss is called on symbols, which note its operations. The rules of calculus extend that record
by the first two derivatives. It can then be replayed on arrays, or on the symbols of the compiled
pass.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from ...families.inputs import Inputs
from .symbols import Step, Symbol, Tape

LOSS, GRADIENT, CURVATURE = range(3)
_ROOT_OF_PI = math.sqrt(math.pi)


def _larger(a: Any, b: Any) -> Any:
    """Return the derivative of ``max(a, b)`` in ``a``. At a kink it is a half, as in autograd."""
    return (1 + np.sign(a - b)) / 2


def _log_or_zero(a: Any) -> Any:
    return np.log(np.where(a == 0, 1.0, a))


# Each operation's derivative in each operand, given its result and its operands.
_PARTIALS: dict[str, tuple[Callable[..., Any], ...]] = {
    "add": (lambda z, a, b: 1.0, lambda z, a, b: 1.0),
    "subtract": (lambda z, a, b: 1.0, lambda z, a, b: -1.0),
    "multiply": (lambda z, a, b: b, lambda z, a, b: a),
    "divide": (lambda z, a, b: 1 / b, lambda z, a, b: -z / b),
    "power": (lambda z, a, b: b * a ** (b - 1), lambda z, a, b: z * _log_or_zero(a)),
    "float_power": (lambda z, a, b: b * a ** (b - 1), lambda z, a, b: z * _log_or_zero(a)),
    "positive": (lambda z, a: 1.0,),
    "negative": (lambda z, a: -1.0,),
    "absolute": (lambda z, a: np.sign(a),),
    "square": (lambda z, a: 2 * a,),
    "sqrt": (lambda z, a: 0.5 / z,),
    "maximum": (lambda z, a, b: _larger(a, b), lambda z, a, b: _larger(b, a)),
    "minimum": (lambda z, a, b: _larger(b, a), lambda z, a, b: _larger(a, b)),
    "exp": (lambda z, a: z,),
    "expm1": (lambda z, a: np.exp(a),),
    "log": (lambda z, a: 1 / a,),
    "log1p": (lambda z, a: 1 / (1 + a),),
    "logaddexp": (lambda z, a, b: special.expit(a - b), lambda z, a, b: special.expit(b - a)),
    "expit": (lambda z, a: z * special.expit(-a),),
    "logit": (lambda z, a: 1 / (a * (1 - a)),),
    "sin": (lambda z, a: np.cos(a),),
    "cos": (lambda z, a: -np.sin(a),),
    "arctan": (lambda z, a: 1 / (1 + a * a),),
    "sinh": (lambda z, a: np.cosh(a),),
    "cosh": (lambda z, a: np.sinh(a),),
    "tanh": (lambda z, a: 1 / np.cosh(a) ** 2,),
    "erf": (lambda z, a: 2 / _ROOT_OF_PI * np.exp(-a * a),),
    "erfc": (lambda z, a: -2 / _ROOT_OF_PI * np.exp(-a * a),),
    "gammaln": (lambda z, a: special.psi(a),),
    "psi": (lambda z, a: a.apply(trigamma),),
    "betaln": (
        lambda z, a, b: special.psi(a) - special.psi(a + b),
        lambda z, a, b: special.psi(b) - special.psi(a + b),
    ),
}
_STEPWISE = frozenset(
    [
        "sign",
        "floor",
        "ceil",
        "less",
        "less_equal",
        "greater",
        "greater_equal",
        "equal",
        "not_equal",
        "logical_and",
        "logical_or",
        "logical_not",
        "bitwise_and",
        "bitwise_or",
        "invert",
    ]
)


def trigamma(x: Any) -> Any:
    """Return the derivative of the digamma function at positive numbers.

    Six steps of its recurrence and an asymptotic series are several times quicker than SciPy's.
    """
    total = sum(1 / ((x + j) * (x + j)) for j in range(6))
    u = 1 / (x + 6)
    v = u * u
    series = 1 / 6 + v * (-1 / 30 + v * (1 / 42 + v * (-1 / 30 + v * (5 / 66 - v * 691 / 2730))))
    return total + u + v / 2 + u * v * series


def _times(a: Any, b: Any) -> Any:
    one, other = (b, a) if isinstance(a, Symbol) else (a, b)
    return other if not isinstance(one, Symbol) and one == 1 else a * b


def _differentiated(tape: Tape, result: Symbol, known: dict[int, Any]) -> Any:
    """Return a result's derivative, or None for zero. ``known`` holds those of earlier steps."""
    for place in tape.needed([result.place]):
        function, operands = tape.steps[place]
        if place in known or function is None:
            continue
        values = [tape.symbol(own) for own in operands]
        slopes = [known.get(own) if isinstance(own, int) else None for own in operands]
        name = function.__name__
        if name in _STEPWISE or all(slope is None for slope in slopes):
            known[place] = None
        elif name == "where":  # The branch that is not taken may be NaN.
            known[place] = np.where(values[0], *(0.0 if own is None else own for own in slopes[1:]))
        else:
            pairs = zip(_PARTIALS[name], slopes, strict=True)
            here = tape.symbol(place)
            terms = [_times(rule(here, *values), own) for rule, own in pairs if own is not None]
            known[place] = sum(terms[1:], terms[0])
    return known.get(result.place)


class Trace:
    """A loss and its first two derivatives in the predictor, as one list of operations."""

    def __init__(self, steps: tuple[Step, ...], result: int, names: tuple[str, ...]) -> None:
        self._tape = tape = Tape(steps)
        self._names, self._results, known = names, [result], {1: 1.0}
        for _ in (GRADIENT, CURVATURE):
            slope = _differentiated(tape, tape.symbol(self._results[-1]), known)
            self._results.append(tape.record(np.positive, [0.0 if slope is None else slope]).place)
        self.tables: dict[Any, Any] = {}  # For what searches have found under this very loss.
        self._plans: dict[tuple[int, ...], list[int]] = {}

    def evaluate(self, orders: tuple[int, ...], y: Any, eta: Any, inputs: Inputs) -> list[Any]:
        """Return the derivatives of some orders, each as a new array with one value a cell."""
        if orders not in self._plans:
            self._plans[orders] = self._tape.needed([self._results[order] for order in orders])
        given = [y, eta, *(inputs[name] for name in self._names)]
        if symbolic := isinstance(eta, Symbol):
            values = dict(enumerate(given))
        else:
            values = dict(enumerate([np.asarray(y, float), np.asarray(eta, float), *given[2:]]))
        for place in self._plans[orders]:
            function, operands = self._tape.steps[place]
            if function is not None:
                values[place] = function(*[values[a] if type(a) is int else a[0] for a in operands])
        found = [values[self._results[order]] for order in orders]
        if symbolic:
            return found
        shape = np.broadcast_shapes(*map(np.shape, given))
        return [
            own if np.shape(own) == shape else np.broadcast_to(own, shape) + 0.0 for own in found
        ]


@lru_cache(maxsize=64)
def _trace_of(steps: tuple[Step, ...], result: int, names: tuple[str, ...]) -> Trace | None:
    try:
        return Trace(steps, result, names)
    except (KeyError, TypeError):  # The derivative of some operation is not known here.
        return None


def traced(loss: Callable[..., Any], input_names: Iterable[str] = ()) -> Trace | None:
    """Return the trace of a loss, or None if it does more than arithmetic on one cell.

    The loss is recorded at each call, which is quick, so a change in its parameters is seen.
    """
    tape, names = Tape(), tuple(input_names)
    y, eta, *inputs = (tape.variable(name) for name in ("y", "eta", *(f"<{n}>" for n in names)))
    try:
        result = tape.record(np.positive, [loss(y, eta, **dict(zip(names, inputs, strict=True)))])
    except Exception:  # A user's code may fail on symbols in any way. Autograd then takes over.
        return None
    return _trace_of(tuple(tape.steps), result.place, names)
