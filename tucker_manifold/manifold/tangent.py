"""Formulas on the tangent space, all in terms of cores and factors.

``Gamma_k = C_k C_k'`` is the Gram matrix of the core's mode-``k`` unfolding. The
*contractions* of a tensor ``G`` are the matrices ``G_(k) (kron_{j != k} U_j)``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .multilinear import Array, contract, fold, multiply, unfold
from .point import TuckerPoint, TuckerTangent, free_modes, gram_power


def off_span(basis: Array, matrix: Array) -> Array:
    """Remove from ``matrix`` its part in the span of an orthonormal ``basis``."""
    if basis.shape[0] == basis.shape[1]:
        return np.zeros_like(matrix)
    return matrix - basis @ (basis.T @ matrix)


def contract_tucker(tucker: TuckerPoint, factors: Sequence[Array]) -> list[Array]:
    """Return the contractions of a tensor in Tucker form."""
    overlaps = [u.T @ v for u, v in zip(factors, tucker.factors, strict=True)]
    return [
        factor @ unfold(multiply(tucker.core, overlaps, skip=k), k)
        for k, factor in enumerate(tucker.factors)
    ]


def core_of(factors: Sequence[Array], contractions: Sequence[Array]) -> Array:
    """Return ``G x_k U_k'`` from the contractions of ``G``."""
    return (factors[0].T @ contractions[0]).reshape([u.shape[1] for u in factors])


def factor_gradient(point: TuckerPoint, contractions: Sequence[Array]) -> list[Array]:
    """Return the gradient of ``<G, T>`` with respect to the core and each factor."""
    factors = [part @ unfold(point.core, k).T for k, part in enumerate(contractions)]
    return [core_of(point.factors, contractions), *factors]


def gradient_of_inner(point: TuckerPoint, tucker: TuckerPoint) -> list[Array]:
    """Return :func:`factor_gradient` for ``G`` in Tucker form. Its long factors are used last."""
    overlaps = [v.T @ u for u, v in zip(point.factors, tucker.factors, strict=True)]
    small = TuckerPoint(point.core, overlaps)
    core, *parts = factor_gradient(small, contract(tucker.core, overlaps))
    return [core, *(v @ part for v, part in zip(tucker.factors, parts, strict=True))]


def factor_hessian(
    point: TuckerPoint, direction: TuckerPoint, along: Sequence[Array], across: Sequence[Array]
) -> list[Array]:
    """Return the derivative of :func:`factor_gradient` along a tangent.

    ``direction`` is the tangent from :func:`tucker_form`. ``along`` holds the
    contractions of the Euclidean Hessian product with the point's factors, and
    ``across`` those of the Euclidean gradient with the direction's factors.
    """
    core, *factors = factor_gradient(point, along)
    wide_core, *wide_factors = factor_gradient(direction, across)
    for k, r in enumerate(point.rank):
        core = core + wide_core[corner(point, k)]
        factors[k] = factors[k] + wide_factors[k][:, :r]
    return [core, *factors]


def _divide_by_gram(point: TuckerPoint, mode: int, matrix: Array) -> Array:
    if mode not in free_modes(point):
        return np.zeros_like(matrix)
    # Two half powers keep the rounding of strong directions out of weak ones.
    root = gram_power(point, mode, -0.5)
    return off_span(point.factors[mode], matrix @ root) @ root


def riemannian_gradient(point: TuckerPoint, gradient: Sequence[Array]) -> TuckerTangent:
    """Return ``(g_C, (I - U_k U_k') g_k Gamma_k^-1)`` from a factor gradient."""
    return TuckerTangent(
        gradient[0], [_divide_by_gram(point, k, part) for k, part in enumerate(gradient[1:])]
    )


def riemannian_hessian(
    point: TuckerPoint,
    gradient: Sequence[Array],
    hessian: Sequence[Array],
    tangent: Sequence[Array],
    convert: Callable[[TuckerPoint, Sequence[Array]], TuckerTangent] = riemannian_gradient,
) -> TuckerTangent:
    """Correct a factor Hessian product for the curvature of the manifold.

    ``convert`` turns a factor gradient into the Riemannian one.
    """
    core, factors = np.asarray(hessian[0]), []
    for k, w in enumerate(convert(point, gradient).factors):
        c, v = unfold(point.core, k), tangent[k + 1]
        core = core - fold(v.T @ w @ c, k, point.rank)
        gauge = point.factors[k].T @ gradient[k + 1] - unfold(gradient[0], k) @ c.T
        part = hessian[k + 1] - w @ (c @ unfold(tangent[0], k).T) - v @ (gauge + gauge.T) / 2
        factors.append(part)
    return convert(point, [core, *factors])


def corner(point: TuckerPoint, mode: int | None) -> tuple[slice, ...]:
    """Index the block of a widened core that lies past the rank in ``mode`` alone."""
    return tuple(slice(r, None) if k == mode else slice(r) for k, r in enumerate(point.rank))


def tucker_form(point: TuckerPoint, tangent: Sequence[Array], *, plus: bool = False) -> TuckerPoint:
    """Write a tangent, or the point plus it, on the factors ``[U_k, W_k]``."""
    core = np.zeros([2 * r for r in point.rank])
    core[corner(point, None)] = point.core + tangent[0] if plus else tangent[0]
    for k in range(core.ndim):
        core[corner(point, k)] = point.core
    pairs = zip(point.factors, tangent[1:], strict=True)
    return TuckerPoint(core, [np.hstack(pair) for pair in pairs])


def split(vector: Array, point: TuckerPoint) -> list[Array]:
    """Cut a vector of coordinates into the core's and each factor's."""
    pieces, start = [], 0
    for part in point:
        pieces.append(vector[start : start + part.size].reshape(part.shape))
        start += part.size
    return pieces


class Frame:
    """Coordinates ``(A, W_k Gamma_k^1/2)`` in which the metric is the dot product.

    The retraction keeps factors aligned, so coordinates at nearby points can be
    compared as they are.
    """

    def __init__(self, point: TuckerPoint) -> None:
        self.point = point

    def coordinates(self, tangent: Sequence[Array]) -> Array:
        """Return a tangent as one vector."""
        parts = list(tangent[1:])
        for k in free_modes(self.point):
            parts[k] = parts[k] @ gram_power(self.point, k, 0.5)
        return np.concatenate([np.ravel(part) for part in (tangent[0], *parts)])

    def tangent(self, vector: Array) -> TuckerTangent:
        """Return the tangent nearest to a vector of coordinates."""
        core, *parts = split(vector, self.point)
        parts = list(map(off_span, self.point.factors, parts))
        for k in free_modes(self.point):
            parts[k] = parts[k] @ gram_power(self.point, k, -0.5)
        return TuckerTangent(core, parts)

    def project(self, vector: Array) -> Array:
        """Return the coordinates of that tangent."""
        vector = vector.copy()
        for factor, part in zip(self.point.factors, split(vector, self.point)[1:], strict=True):
            part -= factor @ (factor.T @ part)
        return vector
