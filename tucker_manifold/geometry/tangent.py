"""Formulas on the tangent space, all in terms of cores and factors.

``Gamma_k = C_k C_k'`` is the Gram matrix of the core's mode-``k`` unfolding. The
*contractions* of a tensor ``G`` are the matrices ``G_(k) (kron_{j != k} U_j)``.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .multilinear import Array, fold, multiply, unfold
from .point import TuckerPoint, TuckerTangent, gram_power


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
        core = core + wide_core[_corner(point, k)]
        factors[k] = factors[k] + wide_factors[k][:, :r]
    return [core, *factors]


def _divide_by_gram(point: TuckerPoint, mode: int, matrix: Array) -> Array:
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
) -> TuckerTangent:
    """Correct a factor Hessian product for the curvature of the manifold."""
    core, factors = np.asarray(hessian[0]), []
    for k, w in enumerate(riemannian_gradient(point, gradient).factors):
        c, v = unfold(point.core, k), tangent[k + 1]
        core = core - fold(v.T @ w @ c, k, point.rank)
        gauge = point.factors[k].T @ gradient[k + 1] - unfold(gradient[0], k) @ c.T
        part = hessian[k + 1] - w @ (c @ unfold(tangent[0], k).T) - v @ (gauge + gauge.T) / 2
        factors.append(_divide_by_gram(point, k, part))
    return TuckerTangent(core, factors)


def _corner(point: TuckerPoint, mode: int | None) -> tuple[slice, ...]:
    return tuple(slice(r, None) if k == mode else slice(r) for k, r in enumerate(point.rank))


def tucker_form(point: TuckerPoint, tangent: Sequence[Array], *, plus: bool = False) -> TuckerPoint:
    """Write a tangent, or the point plus it, on the factors ``[U_k, W_k]``."""
    core = np.zeros([2 * r for r in point.rank])
    core[_corner(point, None)] = point.core + tangent[0] if plus else tangent[0]
    for k in range(core.ndim):
        core[_corner(point, k)] = point.core
    pairs = zip(point.factors, tangent[1:], strict=True)
    return TuckerPoint(core, [np.hstack(pair) for pair in pairs])


class Frame:
    """Coordinates ``(A, W_k Gamma_k^1/2)`` in which the metric is the dot product.

    The retraction keeps factors aligned, so coordinates at nearby points can be
    compared as they are.
    """

    def __init__(self, point: TuckerPoint) -> None:
        self.point = point
        self._inverse_roots = [gram_power(point, k, -0.5) for k in range(point.core.ndim)]
        self._ends = np.cumsum([part.size for part in point])[:-1]

    def coordinates(self, tangent: Sequence[Array]) -> Array:
        """Return a tangent as one vector."""
        scaled = [w @ gram_power(self.point, k, 0.5) for k, w in enumerate(tangent[1:])]
        return np.concatenate([np.ravel(part) for part in (tangent[0], *scaled)])

    def tangent(self, vector: Array) -> TuckerTangent:
        """Return the tangent nearest to a vector of coordinates."""
        core, *parts = self._split(vector)
        triples = zip(self.point.factors, parts, self._inverse_roots, strict=True)
        return TuckerTangent(core, [off_span(u, part) @ root for u, part, root in triples])

    def solve(self, weights: Sequence[Array], vector: Array) -> Array:
        """Invert, on the tangent space, multiplication by ``prod_k weights[k][i_k]``.

        Rescaling slices maps the manifold to itself, so this has a closed form.
        """
        point = self.point
        core, *parts = self._split(vector)
        grams = [(u.T * d) @ u for u, d in zip(point.factors, weights, strict=True)]
        inverses = [np.linalg.inv(gram) for gram in grams]
        weighted_core = multiply(core, inverses)
        factors = []
        for k, u in enumerate(point.factors):
            rows = self._inverse_roots[k] @ unfold(point.core, k)
            metric = unfold(multiply(fold(rows, k, point.rank), grams, skip=k), k) @ rows.T
            pull = off_span(u, parts[k]) + u @ (unfold(core, k) @ rows.T)
            move = pull / weights[k][:, None] - u @ (inverses[k] @ (u.T @ pull))
            jitter = (1e-12 * metric.trace() or 1.0) * np.eye(len(metric))
            move = move @ np.linalg.inv(metric + jitter)
            weighted_core = weighted_core + fold(u.T @ move @ rows, k, point.rank)
            factors.append(off_span(u, move))
        return np.concatenate([part.ravel() for part in (weighted_core, *factors)])

    def _split(self, vector: Array) -> list[Array]:
        pieces = zip(np.split(vector, self._ends), self.point, strict=True)
        return [piece.reshape(part.shape) for piece, part in pieces]
