"""What the loop of a formula may call: above all, elementary functions that vectorise.

A call to the C library would keep a loop scalar. These are polynomials with no branch, and are
right to within a few roundings.
"""

from __future__ import annotations

import math
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev
from scipy import special

from .building import FLOATS, use_widest_vectors

_inlined = numba.njit(forceinline=True, error_model="numpy", fastmath={"contract"})
_reordered = numba.njit(forceinline=True, error_model="numpy", fastmath={"reassoc"})

_LOG_2 = (0.693147180369123816490, 1.90821492927058770002e-10)  # Its leading bits, and the rest.
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest integer in the low bits.
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_LOG_SERIES = tuple(2 / k for k in range(19, 0, -2))
_BERNOULLI = special.bernoulli(14)[2::2].tolist()
_STIRLING_SERIES = tuple(b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1))
_DIGAMMA_SERIES = tuple(b / (2 * k) for k, b in enumerate(_BERNOULLI, 1))
_PRODUCT = 2000  # So many factors within the root of 2 of one cannot overflow.
_ROOT_OF_A_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _scaled_tail(t: Any) -> Any:
    """Return ``(x + 1) erfcx(x)``, which is smooth in ``t = (x - 3) / (x + 3)``."""
    x = 3 * (1 + t) / (1 - t)
    return (x + 1) * special.erfcx(x)


_TAIL_SERIES = tuple(Chebyshev.interpolate(_scaled_tail, 23).coef[::-1].tolist())


def _cast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))


floats_at: Any = intrinsic(lambda context, address: (FLOATS(numba.int64), _pointer))
_bits: Any = intrinsic(lambda context, value: (numba.int64(numba.float64), _cast))
_from_bits: Any = intrinsic(lambda context, value: (numba.float64(numba.int64), _cast))


@_inlined
def exp(x: float) -> float:
    """Return ``e^x``, with 0 in place of results below 1e-307."""
    rounded = x * (1 / math.log(2)) + _ROUNDER
    twos = rounded - _ROUNDER
    r, p = x - twos * _LOG_2[0] - twos * _LOG_2[1], _EXP_SERIES
    r2 = r * r
    r4 = r2 * r2
    low = p[12] + p[11] * r + (p[10] + p[9] * r) * r2
    middle = p[8] + p[7] * r + (p[6] + p[5] * r) * r2
    high = p[4] + p[3] * r + (p[2] + p[1] * r) * r2 + p[0] * r4
    value = (low + (middle + high * r4) * r4) * _from_bits((_bits(rounded) + 1023) << 52)
    value = 0.0 if x < -707.0 else value
    return np.inf if x > 709.0 else value


@_inlined
def log(x: float) -> float:
    """Return the logarithm of a number that is not subnormal."""
    twos = (_bits(x) - _ROOT_OF_A_HALF) >> 52
    mantissa, p = _from_bits(_bits(x) - (twos << 52)), _LOG_SERIES
    s = (mantissa - 1) / (mantissa + 1)
    r = s * s
    r2 = r * r
    r4 = r2 * r2
    low = p[9] + p[8] * r + (p[7] + p[6] * r) * r2
    middle = p[5] + p[4] * r + (p[3] + p[2] * r) * r2
    value = np.int32(twos) * math.log(2) + s * (low + (middle + (p[1] + p[0] * r) * r4) * r4)
    value = value if x < np.inf else x
    value = np.nan if x < 0 else value
    return -np.inf if x == 0 else value


@_inlined
def power(base: float, exponent: float) -> float:
    """Return ``base^exponent``, with NumPy's answers for a negative base and for ``0^0``."""
    value = exp(exponent * log(abs(base)))
    value = 1.0 if (exponent == 0) | (abs(base) == 1) else value
    whole, even = np.floor(exponent) == exponent, np.floor(exponent / 2) == exponent / 2
    value = -value if (base < 0) & whole & ~even else value
    return np.nan if (base < 0) & (base > -np.inf) & ~whole else value


@_reordered
def accumulated(total: float, value: float) -> float:
    """Return a sum with one more term. Such sums may be added up in any order."""
    return total + value


@_reordered
def sum_of_logs(values: Any, count: int) -> float:
    """Return the sum of the logarithms of so many positive numbers, with one for many."""
    use_widest_vectors()
    total = 0.0
    for start in range(0, count, _PRODUCT):
        product, powers = 1.0, 0
        for i in range(start, min(start + _PRODUCT, count)):
            twos = (_bits(values[i]) - _ROOT_OF_A_HALF) >> 52
            product *= _from_bits(_bits(values[i]) - (twos << 52))
            powers += twos
        total += math.log(product) + powers * math.log(2)
    return total


@_inlined
def log1p(x: float) -> float:
    """Return ``log(1 + x)``, with what the sum loses put back."""
    total = 1 + x
    return log(total) + ((x - (total - 1)) / total if total < 2 else 0.0)


@_inlined
def expit(x: float) -> float:
    """Return ``1 / (1 + e^-x)``."""
    small = exp(-abs(x))
    return (small if x < 0 else 1.0) / (1 + small)


@_inlined
def gammaln(x: float) -> float:
    """Return ``log Gamma(x)`` for ``x`` of at least 0, by Stirling's series at ``x + 8``."""
    near = min(x, 1e15)  # Past this, the steps change nothing.
    z, pairs, c = x + 8, near * (near + 7), _STIRLING_SERIES
    steps = pairs * (pairs + 6) * (pairs + 10) * (pairs + 12)
    v = 1 / (z * z)
    series = (c[0] + v * (c[1] + v * (c[2] + v * (c[3] + v * (c[4] + v * (c[5] + v * c[6])))))) / z
    value = (z - 0.5) * log(z) - z + math.log(2 * math.pi) / 2 + series - log(steps)
    return np.nan if x < 0 else value


@_inlined
def psi(x: float) -> float:
    """Return the derivative of :func:`gammaln`."""
    near = min(x, 1e15)
    z, pairs, c = x + 8, near * (near + 7), _DIGAMMA_SERIES
    outer, inner = pairs * (pairs + 12), (pairs + 6) * (pairs + 10)
    steps = (2 * near + 7) * ((2 * pairs + 12) * inner + (2 * pairs + 16) * outer) / (outer * inner)
    v = 1 / (z * z)
    series = v * (c[0] + v * (c[1] + v * (c[2] + v * (c[3] + v * (c[4] + v * (c[5] + v * c[6]))))))
    return np.nan if x < 0 else log(z) - 0.5 / z - series - steps


@_inlined
def _tail(x: float) -> float:
    """Return ``e^(x^2) erfc(x)`` for ``x`` of at least 0, by Clenshaw's recurrence."""
    t, c = 2 - 12 / (x + 3), _TAIL_SERIES
    b, a = _four_terms(t, c[0], c[1], c[2], c[3], 0.0, 0.0)
    b, a = _four_terms(t, c[4], c[5], c[6], c[7], b, a)
    b, a = _four_terms(t, c[8], c[9], c[10], c[11], b, a)
    b, a = _four_terms(t, c[12], c[13], c[14], c[15], b, a)
    b, a = _four_terms(t, c[16], c[17], c[18], c[19], b, a)
    b, a = _four_terms(t, c[20], c[21], c[22], c[23], b, a)
    return (a - b * t / 2) / (x + 1)


@_inlined
def _four_terms(t: float, p: float, q: float, r: float, s: float, b: float, a: float) -> Any:
    b = p + t * a - b
    a = q + t * b - a
    b = r + t * a - b
    return b, s + t * b - a


@_inlined
def erfcx(x: float) -> float:
    """Return ``e^(x^2) erfc(x)``."""
    tail = _tail(abs(x))
    return 2 * exp(x * x) - tail if x < 0 else tail


@_inlined
def log_ndtr(x: float) -> float:
    """Return the logarithm of the normal distribution function."""
    half = _tail(abs(x / math.sqrt(2))) / 2
    return log(half) - x * x / 2 if x < 0 else log1p(-half * exp(-x * x / 2))
