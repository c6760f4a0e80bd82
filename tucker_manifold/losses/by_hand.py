"""A hand-written gradient: the forms that it may take, and its check."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..manifold.manifold import parts_gradient
from ..manifold.multilinear import Array, unfold
from ..manifold.point import TuckerPoint, TuckerTangent
from ..manifold.tangent import off_span
from .backends.base import moved
from .base import Loss, unscaled

_FORMS = (
    "Return real numbers: the Euclidean gradient as an array, a sparse coo_array, Observations "
    "or a TuckerPoint, or a list of the gradients in the core and in each factor. If it is "
    "complex, return its real part."
)
_STEPS = np.exp(-np.arange(5, 18, 2))  # Relative to the size of each part.
_WRONG = 1e-3  # A gradient that is nearer than this serves a solver.


def completed(point: TuckerPoint, parts: Sequence[Array]) -> list[Array]:
    """Return the gradient of a function of the tensor, from one that is right along tangents.

    Within a factor's span, the core's gradient then decides the factor's.
    """
    core, *factors = parts
    for k, u in enumerate(point.factors):
        inside = unfold(core, k) @ unfold(point.core, k).T
        factors[k] = off_span(u, factors[k]) + u @ inside
    return [core, *factors]


def gradient_parts(gradient: Any, point: TuckerPoint, subject: str) -> list[Array]:
    """Return the gradient in the core and factors, from any form in which a user may give it."""
    try:
        parts = parts_gradient(point, gradient)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{subject} returned no usable gradient. {error} {_FORMS}") from error
    if isinstance(gradient, TuckerTangent):  # It is the Riemannian gradient.
        for k in range(len(point.rank)):
            unfolding = unfold(point.core, k)
            parts[k + 1] = parts[k + 1] @ unfolding @ unfolding.T
    return completed(point, parts)


class Valued(Protocol):
    """A function of the core and factors, whose relative error is about ``rounding``."""

    @property
    def rounding(self) -> float: ...

    def value(self, parts: Sequence[Array], /) -> float: ...


def require_gradient(
    backend: Valued, point: TuckerPoint, value: float, parts: Sequence[Array], subject: str
) -> None:
    """Refuse a gradient that differences of the value clearly contradict.

    They are taken along the core, and then along the factors, so that neither hides the other.
    """
    draw = np.random.default_rng(0).standard_normal
    core, *factors = (np.zeros(part.shape) for part in point)
    # Stretching the tensor tells apart terms of different degrees, which rough changes do not.
    stretch = point.core + _as_long(draw(point.rank), point.core) / 2
    turns = [_as_long(off_span(u, draw(u.shape)), u) for u in point.factors]
    for tangent in ([stretch, *factors], [core, *turns]):
        claimed = float(sum(map(np.vdot, parts, tangent)))
        slope = _other_slope(backend, point, tangent, value, claimed)
        if slope is not None:
            raise ValueError(
                f"{subject} is not the gradient of value: in one direction it gives the slope "
                f"{claimed:.4g}, and differences give {slope:.4g}. Check its sign, its constant "
                "factors and each term, or leave the gradient to automatic differentiation."
            )


class _OfParts(NamedTuple):
    loss: Loss
    rounding: float = float(np.finfo(float).eps)

    def value(self, parts: Sequence[Array]) -> float:
        return float(self.loss.value(TuckerPoint(*parts).to_dense()))


def require_own_gradients(loss: Loss, point: TuckerPoint) -> None:
    """Check each term of a sum whose ``euclidean_gradient`` a user has written."""
    for _, term in map(unscaled, loss.summands()):
        if term.dense and not term.euclidean_gradient.__module__.startswith("tucker_manifold."):
            state, subject = term.evaluate_at(point), f"{type(term).__name__}.euclidean_gradient"
            with np.errstate(all="ignore"):
                require_gradient(_OfParts(term), point, state.cost, state.parts, subject)


def _as_long(array: Array, model: Array) -> Array:
    return array * (np.linalg.norm(model) or 1.0) / (np.linalg.norm(array) or 1.0)


def _other_slope(
    backend: Valued, point: TuckerPoint, tangent: Sequence[Array], value: float, claimed: float
) -> float | None:
    """Return the slope that differences settle on, if it is not the one claimed.

    Those that a kink or rounding unsettles prove nothing.
    """
    trials = []
    for step in _STEPS:
        ahead, behind = (backend.value(moved(point, tangent, s)) for s in (step, -step))
        slope = (ahead - behind) / (2 * step)
        if math.isclose(slope, claimed, rel_tol=_WRONG):
            return None
        bend = abs(ahead - 2 * value + behind) + backend.rounding * abs(value)
        trials.append((slope, bend / step))
    for (last, _), (slope, blur) in itertools.pairwise(trials):
        doubt = abs(slope - last) + blur
        if 10 * doubt < min(abs(slope), abs(slope - claimed)):
            return slope
    return None
