"""What all back ends share: the choice of precision, and the checks of a user's function."""

from __future__ import annotations

import abc
import functools
import math
import numbers
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeAlias, TypeVar

import numpy as np
from autograd.tracer import getval

from ...manifold.multilinear import Array

Arrays: TypeAlias = Sequence[Array]
Result = TypeVar("Result")

_REFUSALS = (TypeError, ValueError, RuntimeError, AttributeError)  # Of an array of another kind.
_SINGLE, _DOUBLE = (float(np.finfo(dtype).eps) for dtype in (np.float32, np.float64))
_NUDGE = 1e-4  # A relative change that single precision still sees.


class _Misuse(ValueError):
    """A fault of the function whose message already names the mend."""


class Backend(abc.ABC):
    """A user's scalar function, with its derivatives from one library. NumPy arrays go in and out.

    Parameters
    ----------
    function : callable
        The user's function, of one argument.
    argument : callable
        Makes that argument from a list of the library's arrays.
    subject : str
        What messages call the function.
    """

    name: ClassVar[str]
    namespace: ClassVar[str]  # The module to write the function with.
    short: ClassVar[str]  # The name that it goes by.
    precisions: tuple[type, ...] = (np.float64, np.float32)  # Those still to be tried.
    own_arrays: ClassVar[bool] = True  # Whether it computes on others than NumPy's.

    def __init__(
        self, function: Callable[[Any], Any], argument: Callable[[Any], Any], subject: str
    ) -> None:
        self.function, self.argument, self.subject = function, argument, subject
        self.dtype = self.precisions[0]
        self._has_rounded = False
        self._proven: set[str] = set()  # The kinds of work that have succeeded.

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave modules and compiled code out of a pickle."""
        return type(self), (self.function, self.argument, self.subject)

    # What each library supplies.

    @abc.abstractmethod
    def apply(self, function: Callable[[Any], Result], arrays: Arrays) -> Result:
        """Call a function of the same argument on the library's arrays, with nothing traced."""

    @abc.abstractmethod
    def _differentiate(self, arrays: Arrays) -> tuple[float, list[Array] | None]:
        """Return the value and the gradient, or None if no derivative leads to the value."""

    @abc.abstractmethod
    def _curve(self, arrays: Arrays, directions: Arrays) -> list[Array]:
        """Return the Hessian product."""

    # What losses call.

    @property
    def rounding(self) -> float:
        """The relative precision of the values so far."""
        return _SINGLE if self._has_rounded or self.dtype is np.float32 else _DOUBLE

    def slack(self, value: float) -> float:
        """Return the rise in a value that may be due to single precision alone.

        Small residuals lose digits, so only half of them are trusted.
        """
        return math.sqrt(_SINGLE) * abs(value) if self.rounding == _SINGLE else 0.0

    def value(self, arrays: Arrays) -> float:
        """Return the function's value."""
        return self._explained(self._value, arrays)

    def value_and_gradient(self, arrays: Arrays) -> tuple[float, list[Array]]:
        """Return the value and the gradient in each array, from one call of the function."""
        value, gradient = self._explained(self._differentiate, arrays)
        if gradient is None:
            self._require_constant(arrays, value)
            gradient = [np.zeros(np.shape(array)) for array in arrays]
        return value, gradient

    def hessian_product(self, arrays: Arrays, directions: Arrays) -> list[Array]:
        """Return the derivative of the gradient along some directions."""
        if "_differentiate" not in self._proven:
            self.value_and_gradient(arrays)
        try:
            return self._curve(arrays, directions)
        except _REFUSALS:  # Some operations have only a first derivative.
            return self.by_differences(
                lambda moved: self.value_and_gradient(moved)[1], arrays, directions
            )

    def by_differences(
        self, gradient: Callable[[Arrays], Arrays], arrays: Arrays, directions: Arrays
    ) -> list[Array]:
        """Return the derivative of a gradient, by the step that suits the function's precision."""
        pairs = zip(arrays, directions, strict=True)
        speed = max(np.linalg.norm(v) / (np.linalg.norm(x) or 1.0) for x, v in pairs)
        step = self.rounding ** (1 / 3) / (float(speed) or 1.0)
        ahead, behind = (gradient(moved(arrays, directions, s)) for s in (step, -step))
        return [(a - b) / (2 * step) for a, b in zip(ahead, behind, strict=True)]

    def _value(self, arrays: Arrays) -> float:
        return float(self.apply(lambda argument: self._scalar(self.function(argument)), arrays))

    def _call(self, arrays: Sequence[Any]) -> Any:
        return self._scalar(self.function(self.argument(arrays)))

    def _scalar(self, value: Any) -> Any:
        """Return a value as one real number, or refuse it."""
        plain = getval(value)  # Autograd's boxes may hold Python's own numbers.
        if isinstance(plain, numbers.Number):
            plain = np.asarray(plain)
        if not hasattr(plain, "dtype"):
            raise _Misuse(
                f"{self.subject} must return one number, not a {type(plain).__name__}. "
                "Return the loss alone."
            )
        if math.prod(plain.shape) != 1:
            raise _Misuse(
                f"{self.subject} must return one number, but returns {math.prod(plain.shape)}. "
                f"Add them with {self.short}.sum."
            )
        kind = _name(plain.dtype)
        if "complex" in kind:
            raise _Misuse(
                f"{self.subject} returns a complex number, which cannot be minimised. Take "
                f"{self.short}.abs of the residuals, or {self.short}.real of the result."
            )
        self._has_rounded = "float32" in kind
        return value.reshape(()) if plain.shape else value

    def _explained(self, work: Callable[[Arrays], Result], arrays: Arrays) -> Result:
        """Do some work. The first time, find the best precision that the function accepts."""
        if work.__name__ in self._proven:
            return work(arrays)
        errors = []
        for dtype in self.precisions:
            self.dtype = dtype
            try:
                result = work(arrays)
            except _Misuse as error:
                raise ValueError(*error.args) from None
            except _REFUSALS as error:
                errors.append(error)
            else:
                self._proven.add(work.__name__)
                self.precisions = self.precisions[self.precisions.index(dtype) :]
                return result
        causes = dict.fromkeys(map(_summary, errors))
        raise self._foreign(f"failed ({'; '.join(causes)})") from errors[0]

    def _require_constant(self, arrays: Arrays, value: float) -> None:
        """Refuse a value that follows its argument by a way that the library cannot see."""
        draw = np.random.default_rng(0).standard_normal
        directions = [(np.abs(x).max() or 1.0) * draw(np.shape(x)) for x in arrays]
        nearby, gradient = self._differentiate(moved(arrays, directions, _NUDGE))
        if gradient is None and abs(nearby - value) > 0:
            raise self._foreign("changes with its argument, but has lost its derivative")

    def _foreign(self, fault: str) -> ValueError:
        return ValueError(
            f"With backend={self.name!r}, {self.subject} {fault}. Write it with {self.namespace} "
            "throughout, data included, or set backend to the library that it uses: 'autograd', "
            "'torch' or 'jax'. For plain NumPy, write the gradient by hand, in a Loss or a Penalty."
        )


@functools.cache
def _name(dtype: Any) -> str:
    """Spell any library's dtype, which takes NumPy as long as a small loss does."""
    return str(dtype)


def _summary(error: Exception) -> str:
    return textwrap.shorten(f"{type(error).__name__}: {error!s:.1000}", 200)


def moved(arrays: Arrays, directions: Arrays, step: float) -> list[Array]:
    """Return some arrays after a step along a direction for each."""
    return [x + step * v for x, v in zip(arrays, directions, strict=True)]
