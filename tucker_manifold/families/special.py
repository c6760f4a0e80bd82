"""Stable forms of special functions, which both autograd and the tracer can follow."""

from __future__ import annotations

import importlib
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive
from autograd.tracer import isbox
from scipy import special

from ..engine.tracer.symbols import Symbol
from .inputs import Array


def softplus_and_sigmoid(x: Array) -> tuple[Array, Array]:
    """Return ``log(1 + e^x)`` and its derivative, for any size of ``x``."""
    if isinstance(x, Symbol):
        return np.logaddexp(0.0, x), special.expit(x)
    # Past 40 the first is x and the second is 1, to rounding.
    power = np.array(x, dtype=float)
    np.exp(power.clip(-700.0, 40.0, out=power), out=power)
    value = np.log1p(power)
    if np.max(x, initial=0.0) > 40:
        value = np.maximum(value, x)
    power /= 1 + power
    return value, power


def _mills_ratio(x: Array) -> Array:
    return np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))


mills = primitive(_mills_ratio)
defvjp(mills, lambda value, x: lambda cotangent: -cotangent * value * (value + x))
log_normal_cdf = primitive(special.log_ndtr)
defvjp(log_normal_cdf, lambda _, x: lambda cotangent: cotangent * mills(x))
softplus = primitive(lambda x: softplus_and_sigmoid(x)[0])
defvjp(softplus, lambda value, x: lambda cotangent: cotangent * anp.exp(x - value))


# Autograd has these two, but importing them loads all of ``scipy.stats``, which is slow.


def gammaln(x: Any) -> Any:
    """Return ``log Gamma(x)``."""
    return _of_scipy("gammaln", x)


def expit(x: Any) -> Any:
    """Return ``1 / (1 + exp(-x))``."""
    return _of_scipy("expit", x)


def _of_scipy(name: str, x: Any) -> Any:
    library = importlib.import_module("autograd.scipy.special") if isbox(x) else special
    return getattr(library, name)(x)
