"""Points and tangents of the Tucker manifold.

A point is the flat tuple ``(C, U_1, ..., U_m)`` with orthonormal factors. A
tangent at it is the flat tuple ``(A, W_1, ..., W_m)`` with ``U_k' W_k = 0``, and
stands for ``A x_j U_j + sum_k C x_k W_k x_{j != k} U_j``. Neither is ever changed
in place, since solvers keep references to them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, Self

import autograd.numpy as anp
import numpy as np

from ..engine.memory import require_memory
from .cell_lists import cell_indices, entries
from .multilinear import (
    Array,
    Shape,
    left_singular,
    mode_product,
    multiply,
    nearest_rotation,
    outer,
    triangle,
    unfold,
)

NULL = 1e-14  # A singular value below this share of the largest counts as zero.


def _require_dense(shape: Sequence[int]) -> None:
    require_memory(shape, "A dense tensor", "Ask for some cells only, or keep the Tucker form.")


def to_dense(core: Any, *factors: Any) -> Any:
    """Multiply out a Tucker tensor, in a way that autograd, JAX and PyTorch can differentiate.

    Parameters
    ----------
    core : array
        The core ``C``.
    *factors : array
        One matrix ``U_k`` a mode. Call it as ``to_dense(*point)``.

    Returns
    -------
    array
        ``C x_1 U_1 ... x_m U_m``, as an array of the same library as its parts.
    """
    mend = "to_dense takes a core and one factor a mode: call to_dense(*point)."
    if not factors:
        raise ValueError(mend)
    core, *matrices = (p if hasattr(p, "reshape") else anp.array(p) for p in (core, *factors))
    if [tuple(matrix.shape[1:]) for matrix in matrices] != [(r,) for r in core.shape]:
        shapes = [tuple(part.shape) for part in (core, *matrices)]
        raise ValueError(f"{mend} The parts have shapes {shapes}, which do not match.")
    shape = tuple(matrix.shape[0] for matrix in matrices)
    _require_dense(shape)
    # Every array library has these three operations, so none need be imported. Each
    # product uses up the first axis and appends a new one.
    for matrix in matrices:
        core = core.reshape((matrix.shape[1], -1)).T @ matrix.T
    return core.reshape(shape)


class _Parts(tuple[Array, ...]):
    """A core-shaped array followed by one matrix a mode."""

    def __new__(cls, core: Any, *factors: Any) -> Self:
        if not factors:
            core, *factors = core  # type: ignore[assignment]
        if len(factors) == 1:
            factors = tuple(factors[0])
        parts = [np.asarray(part, dtype=float) for part in (core, *factors)]
        if [part.shape[1:] for part in parts[1:]] != [(r,) for r in parts[0].shape]:
            raise ValueError(
                f"A core of shape {parts[0].shape} needs one matrix a mode with that many "
                f"columns, but the factors have shapes {[part.shape for part in parts[1:]]}."
            )
        return super().__new__(cls, parts)

    def __getnewargs__(self) -> tuple[Array, ...]:
        return tuple(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, rank={self.rank})"

    @property
    def core(self) -> Array:
        """The array of shape ``rank``."""
        return self[0]

    @property
    def factors(self) -> tuple[Array, ...]:
        """The matrices of shape ``(shape[k], rank[k])``."""
        return self[1:]

    @property
    def shape(self) -> Shape:
        """The shape of the dense tensor."""
        return tuple(len(factor) for factor in self[1:])

    @property
    def rank(self) -> Shape:
        """The shape of the core."""
        return self[0].shape


class TuckerPoint(_Parts):
    """The tensor ``C x_1 U_1 ... x_m U_m``, as the flat tuple ``(C, U_1, ..., U_m)``.

    Parameters
    ----------
    core : ndarray
        The core ``C``.
    *factors : ndarray
        The matrices ``U_k`` with orthonormal columns, one by one or as one list.
        Use :meth:`from_tensorly` for factors that are not orthonormal.
    """

    def to_dense(self) -> Array:
        """Return the full array, or raise ``MemoryError`` if it cannot fit."""
        _require_dense(self.shape)
        return multiply(self.core, self.factors)

    def to_tensorly(self) -> tuple[Array, list[Array]]:
        """Return copies of the parts as TensorLy's ``(core, factors)``."""
        return self.core.copy(), [factor.copy() for factor in self.factors]

    def entries(self, indices: Sequence[Any]) -> Array:
        """Return some cells, with no dense tensor formed.

        Parameters
        ----------
        indices : tuple of array_like
            One integer array a mode, as in NumPy. They broadcast together.

        Returns
        -------
        ndarray
            ``to_dense()[indices]``.
        """
        columns, shape = cell_indices(indices, self.shape)
        return entries(self.core, self.factors, columns).reshape(shape)[()]

    @classmethod
    def from_tensorly(cls, tucker: Iterable[Any]) -> TuckerPoint:
        """Return the point equal to ``(core, factors)``, whatever the factors' scaling."""
        return orthonormalize(cls(tucker))

    @cached_property
    def _powers(self) -> dict[tuple[int, float], Array]:
        return {}

    @cached_property
    def _spectra(self) -> dict[int, tuple[Array, Array]]:
        return {}


class TuckerTangent(_Parts):
    """A tangent ``(A, W_1, ..., W_m)`` with vector arithmetic.

    At the point ``(C, U_1, ..., U_m)`` it stands for the tensor
    ``A x_j U_j + sum_k C x_k W_k x_{j != k} U_j``, with ``U_k' W_k = 0``.

    Parameters
    ----------
    core : ndarray
        The change ``A`` of the core.
    *factors : ndarray
        The changes ``W_k`` of the factors, one by one or as one list.
    """

    __array_ufunc__ = None  # Makes ``np.float64 * tangent`` defer to ``__rmul__``.

    def __add__(self, other: Sequence[Array]) -> TuckerTangent:  # type: ignore[override]
        return TuckerTangent(*(a + b for a, b in zip(self, other, strict=True)))

    def __sub__(self, other: Sequence[Array]) -> TuckerTangent:
        return TuckerTangent(*(a - b for a, b in zip(self, other, strict=True)))

    def __mul__(self, scalar: float) -> TuckerTangent:  # type: ignore[override]
        with np.errstate(over="ignore", invalid="ignore"):  # Solvers try infinite steps.
            return TuckerTangent(*(scalar * part for part in self))

    def __rmul__(self, scalar: float) -> TuckerTangent:  # type: ignore[override]
        return self * scalar

    def __truediv__(self, scalar: float) -> TuckerTangent:
        return TuckerTangent(*(part / scalar for part in self))

    def __neg__(self) -> TuckerTangent:
        return self * -1.0


def as_point(point: Iterable[Any]) -> TuckerPoint:
    """Accept a point given as a plain tuple or list."""
    return point if isinstance(point, TuckerPoint) else TuckerPoint(point)


def orthonormalize(tucker: TuckerPoint) -> TuckerPoint:
    """Return the same tensor with orthonormal factors."""
    bases, triangles = zip(*(np.linalg.qr(factor) for factor in tucker.factors), strict=True)
    return TuckerPoint(multiply(tucker.core, triangles), bases)


def free_modes(point: TuckerPoint) -> list[int]:
    """Return the modes whose factor does not span everything, and so can move."""
    return [k for k, factor in enumerate(point.factors) if factor.shape[1] < len(factor)]


def spectrum(point: TuckerPoint, mode: int) -> tuple[Array, Array]:
    """Return the left singular vectors and values of the core's unfolding, largest first."""
    if mode not in point._spectra:
        point._spectra[mode] = left_singular(unfold(point.core, mode), point.rank[mode])
    return point._spectra[mode]


def singular_values(point: TuckerPoint) -> list[Array]:
    """Return the singular values of each unfolding, largest first."""
    return [spectrum(point, k)[1] for k in range(point.core.ndim)]


def weakest(point: TuckerPoint) -> float:
    """Return the least singular value that is not zero, or 1. Shorter steps are nearly straight."""
    sizes = np.concatenate([own[own > NULL * own[0]] for own in singular_values(point)])
    return float(sizes.min()) if len(sizes) else 1.0


def gram_power(point: TuckerPoint, mode: int, power: float) -> Array:
    """Return ``(C_k C_k')^power``, with zero on the directions that the core lacks."""
    if (mode, power) not in point._powers:
        vectors, values = spectrum(point, mode)
        kept = np.count_nonzero(values > NULL * values[0])
        vectors, values = vectors[:, :kept], values[:kept]
        point._powers[mode, power] = (vectors * values ** (2 * power)) @ vectors.T
    return point._powers[mode, power]


def leading_signs(factor: Array) -> Array:
    """Return the sign of each column's largest entry."""
    # The first entry within rounding of the largest, so that equal ones cannot flip a sign.
    peaks = (np.abs(factor) >= (1 - 1e-6) * np.abs(factor).max(axis=0)).argmax(axis=0)
    return np.sign(factor[peaks, np.arange(len(peaks))])


def canonical(point: TuckerPoint) -> TuckerPoint:
    """Order each factor's columns by singular value, with the largest entry positive."""
    vectors = [spectrum(point, k)[0] for k in range(point.core.ndim)]
    pairs = zip(point.factors, vectors, strict=True)
    return rotate(point, [own * leading_signs(factor @ own) for factor, own in pairs])


def with_whole_modes(point: TuckerPoint, modes: Iterable[int]) -> TuckerPoint:
    """Return the same tensor with the identity as the factor of some modes."""
    core, factors = point.core, list(point.factors)
    for k in modes:
        core, factors[k] = mode_product(core, factors[k], k), np.eye(len(factors[k]))
    return TuckerPoint(core, factors)


def rotate(point: TuckerPoint, rotations: Sequence[Array]) -> TuckerPoint:
    """Replace each ``U_k`` by ``U_k Q_k`` and project the tensor on the new factors."""
    factors = [u @ q for u, q in zip(point.factors, rotations, strict=True)]
    return TuckerPoint(multiply(point.core, [q.T for q in rotations]), factors)


def aligned(point: TuckerPoint, reference: TuckerPoint) -> TuckerPoint:
    """Return the same tensor with its factors rotated as near as can be to a reference's."""
    pairs = zip(point.factors, reference.factors, strict=True)
    return rotate(point, [nearest_rotation(new.T @ old) for new, old in pairs])


def constant(shape: Shape, value: float) -> TuckerPoint:
    """Return the tensor of rank one whose cells all equal ``value``."""
    ones = [np.ones((side, 1)) for side in shape]
    return orthonormalize(TuckerPoint(np.full((1,) * len(shape), value), ones))


def distance(a: TuckerPoint, b: TuckerPoint) -> float:
    """Return the Frobenius distance, accurate even when it is tiny."""
    triangles = [triangle(np.hstack(pair)) for pair in zip(a.factors, b.factors, strict=True)]
    left = multiply(a.core, [t[:, :r] for t, r in zip(triangles, a.rank, strict=True)])
    right = multiply(b.core, [t[:, r:] for t, r in zip(triangles, a.rank, strict=True)])
    return float(np.linalg.norm(left - right))


def mean(point: TuckerPoint) -> float:
    """Return the mean of all cells."""
    return multiply(point.core, [u.mean(axis=0, keepdims=True) for u in point.factors]).item()


def spread(point: TuckerPoint) -> float:
    """Return the norm of the tensor less its mean, which no baseline can inflate."""
    level, inside = mean(point), [u.sum(axis=0) for u in point.factors]
    # The constant's energy outside the factors' spans, summed so that nothing cancels.
    within, outside = 1.0, 0.0
    for u, sums in zip(point.factors, inside, strict=True):
        outside = outside * len(u) + within * float(np.sum((1 - u @ sums) ** 2))
        within *= float(sums @ sums)
    centred = float(np.linalg.norm(point.core - level * outer(inside)))
    return math.hypot(centred, level * math.sqrt(outside))
