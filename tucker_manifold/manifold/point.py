"""Points and tangents of the Tucker manifold.

A point is the flat tuple ``(C, U_1, ..., U_m)`` with orthonormal factors. A
tangent at it is the flat tuple ``(A, W_1, ..., W_m)`` with ``U_k' W_k = 0``, and
stands for ``A x_j U_j + sum_k C x_k W_k x_{j != k} U_j``. Neither is ever changed
in place, since solvers keep references to them.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NoReturn, Self

import autograd.numpy as anp
import numpy as np
import scipy.linalg
import scipy.sparse

from ..engine.memory import require_memory
from . import arithmetic
from .cell_lists import cell_indices, entries
from .libraries import (
    AUTOGRAD,
    NUMPY,
    ArrayLibrary,
    detached,
    is_traced,
    refuse_complex,
    tracing_library,
)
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
from .ranks import (
    Rank,
    compressed_rank,
    feasible_rank,
    is_integer,
    validate_mode,
    whole_modes,
)
from .rounding import FAINT, leading_basis, rank_within

NULL = 1e-14  # A singular value below this share of the largest counts as zero.
_POINT_AND_TANGENT = (
    "A point and a tangent do not mix. Use manifold.retraction(point, tangent) for a step, or "
    "manifold.to_tensor(point, tangent) for the tensor that the tangent stands for."
)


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
    _require_dense([matrix.shape[0] for matrix in matrices])
    return AUTOGRAD.multiply(core, matrices)


def flat_parts(core: Any, factors: Sequence[Any]) -> list[Any]:
    """Return the parts, whether they came one by one, as a core and a list, or as one list."""
    if not factors:
        core, *factors = core
    if len(factors) == 1:
        factors = factors[0]
    return [core, *factors]


def _matching(parts: Sequence[Any]) -> Sequence[Any]:
    if [part.shape[1:] for part in parts[1:]] != [(r,) for r in parts[0].shape]:
        raise ValueError(
            f"A core of shape {parts[0].shape} needs one matrix a mode with that many "
            f"columns, but the factors have shapes {[part.shape for part in parts[1:]]}."
        )
    return parts


def _any_traced(arrays: Iterable[Any]) -> bool:
    return any(type(array) is not np.ndarray and is_traced(array) for array in arrays)


def _is_zero(other: Any) -> bool:
    """Tell whether this is the 0 from which ``sum`` sets out."""
    return isinstance(other, numbers.Real) and other == 0


def _require_number(other: Any) -> None:
    if isinstance(other, float | int):
        return
    refuse_complex(other, "The multiplier")
    if not isinstance(other, numbers.Real) and getattr(other, "shape", None) != ():
        raise TypeError(
            f"A point or a tangent is multiplied or divided by one number, not by a "
            f"{type(other).__name__}. Points also have hadamard, inner and mode_product."
        )


class _Parts(tuple[Array, ...]):
    """A core-shaped array followed by one matrix a mode.

    It is a tuple so that pymanopt can unpack it. Its operators are those of a vector.
    """

    __array_ufunc__ = None  # Makes ``np.float64 * point`` defer to ``__rmul__``.
    __hash__ = None  # type: ignore[assignment]

    def __new__(cls, core: Any, *factors: Any) -> Self:
        parts = flat_parts(core, factors)
        if _any_traced(parts):
            if cls is not TuckerPoint:
                raise TypeError(f"A {cls.__name__} cannot hold arrays that are being traced.")
            return TracedPoint(parts)  # type: ignore[return-value]
        parts = [detached(part, "The core or a factor") for part in parts]
        return super().__new__(cls, _matching(parts))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Parts) or type(other) is not type(self):
            return False
        return len(self) == len(other) and all(map(np.array_equal, self, other))

    def __ne__(self, other: object) -> bool:
        return not self == other

    def _unordered(self, other: object) -> NoReturn:
        raise TypeError(f"A {type(self).__name__} has no order and no members. Compare norms.")

    __lt__ = __le__ = __gt__ = __ge__ = __contains__ = _unordered

    def __add__(self, other: Any) -> Self:  # type: ignore[override]
        return self if _is_zero(other) else self._plus(other, 1.0)

    def __sub__(self, other: Any) -> Self:
        return self if _is_zero(other) else self._plus(other, -1.0)

    def __rsub__(self, other: Any) -> Self:
        return -self + other

    def __mul__(self, number: Any) -> Self:  # type: ignore[override]
        _require_number(number)
        return self._times(number)

    def __truediv__(self, number: Any) -> Self:
        _require_number(number)
        return self._over(number)

    def __neg__(self) -> Self:
        return self * -1.0

    def __pos__(self) -> Self:
        return self

    def __radd__(self, other: Any) -> Self:
        return self + other

    def __rmul__(self, number: Any) -> Self:  # type: ignore[override]
        return self * number

    def _plus(self, other: Any, sign: float) -> Self:
        raise NotImplementedError

    def _times(self, number: Any) -> Self:
        raise NotImplementedError

    def _over(self, number: Any) -> Self:
        raise NotImplementedError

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

    Points of one shape and any ranks have the arithmetic of the tensors that they stand for:
    ``x + y``, ``x - y``, ``-x``, ``2.5 * x`` and ``x / 2``, and the methods below. It is exact, and
    works on cores and factors alone. Ranks add in a sum; :meth:`truncated` lowers them again.
    All of it can be differentiated twice inside a ``Penalty``. ``x == y`` tells whether all parts
    are equal; ``(x - y).norm()`` compares the tensors.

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
        point = cls(tucker)
        return _TracedResult(point) if isinstance(point, TracedPoint) else orthonormalize(point)

    def inner(self, other: TuckerPoint) -> float:
        """Return the sum over all cells of the product with another point of this shape."""
        library, a, b = self._beside(other)
        return arithmetic.inner(library, a, b)

    def norm(self) -> float:
        """Return the Frobenius norm. That of a difference is accurate even when it is tiny."""
        core = orthonormal(self).core
        return np.float64(scipy.linalg.norm(core.ravel(), check_finite=False))

    def hadamard(self, other: TuckerPoint) -> TuckerPoint:
        """Return the product cell by cell with another point. The ranks multiply."""
        library, a, b = self._beside(other)
        return _result(library, arithmetic.hadamard(library, a, b))

    def mode_product(self, matrix: Any, mode: int) -> TuckerPoint:
        """Return ``X x_k M``, in which a matrix has multiplied every fibre of one mode.

        Parameters
        ----------
        matrix : array_like or SciPy sparse matrix
            ``M``, with a column for each slice of the mode. Its rows are the result's slices.
        mode : int
            The number ``k`` of the mode.

        Returns
        -------
        TuckerPoint
        """
        mode = validate_mode(mode, len(self.shape), "mode_product")
        matrix = matrix if hasattr(matrix, "shape") else np.asarray(matrix)
        if hasattr(matrix, "matvec"):
            raise ValueError("The matrix must be a dense or a sparse array, not a LinearOperator.")
        refuse_complex(matrix, "The matrix")
        shape, side = tuple(matrix.shape), self.shape[mode]
        if shape[1:] != (side,) or not shape[0]:
            raise ValueError(
                f"Mode {mode} has {side} slices, so the matrix needs the shape (rows, {side}), "
                f"not {shape}."
            )
        library = _library(self, matrix)
        parts = [library.convert(part) for part in self]
        return _result(library, arithmetic.mode_product(library, parts, matrix, mode))

    def truncated(self, rank: Rank | None = None, *, tolerance: float | None = None) -> TuckerPoint:
        """Round to a lower rank, by the truncated higher-order SVD of the core.

        The error is within ``sqrt(m)`` of the least that is possible at that rank.

        Parameters
        ----------
        rank : int or sequence of int, optional
            The highest rank to keep. None in a sequence leaves that mode whole.
        tolerance : float, optional
            Drop all that can go with ``|X - result| <= tolerance |X|``. If ``rank`` is given too,
            it is a cap, and the error can be larger.

        Returns
        -------
        TuckerPoint
        """
        point = orthonormal(self)
        kept, whole = _kept_rank(point, rank, tolerance)
        rotations = [spectrum(point, k)[0][:, :r] for k, r in enumerate(kept)]
        return with_whole_modes(_feasible(rotate(point, rotations)), whole)

    def _beside(self, other: Any) -> tuple[ArrayLibrary, list[Any], list[Any]]:
        """Return the library for an operation with another point, and both points' parts in it."""
        if isinstance(other, TuckerTangent):
            raise TypeError(_POINT_AND_TANGENT)
        if not isinstance(other, TuckerPoint):
            raise TypeError(
                f"A TuckerPoint goes with another TuckerPoint, not with a {type(other).__name__}. "
                "Make one with tm.hosvd or TuckerPoint.from_tensorly, or use point.to_dense(). "
                "For a tuple of the parts and more, write (*point, more)."
            )
        if other.shape != self.shape:
            raise ValueError(f"The points need one shape, but have {self.shape} and {other.shape}.")
        library = _library(self, other)
        return library, list(map(library.convert, self)), list(map(library.convert, other))

    def _plus(self, other: Any, sign: float) -> Any:
        library, a, b = self._beside(other)
        return _result(library, arithmetic.add(library, a, [sign * b[0], *b[1:]]))

    def _times(self, number: Any) -> Any:
        library = _library(self, number)
        core, *factors = map(library.convert, self)
        kind = type(self) if library is NUMPY or isinstance(self, TracedPoint) else TracedPoint
        return kind(core * library.convert(number), factors)

    def _over(self, number: Any) -> Any:
        if _is_zero(number):
            raise ZeroDivisionError("A TuckerPoint was divided by zero.")
        return self._times(1 / _library(self, number).convert(number))

    @cached_property
    def _powers(self) -> dict[tuple[int, float], Array]:
        return {}

    @cached_property
    def _spectra(self) -> dict[int, tuple[Array, Array]]:
        return {}


class TracedPoint(TuckerPoint):
    """A point whose parts stay the arrays of a library that differentiates, as in a ``Penalty``."""

    def __new__(cls, core: Any, *factors: Any) -> Self:
        parts = flat_parts(core, factors)
        return tuple.__new__(cls, _matching(list(map(tracing_library(parts).convert, parts))))

    def to_dense(self) -> Any:
        return to_dense(*self)

    def entries(self, indices: Sequence[Any]) -> Any:
        columns, shape = tracing_library(self).cells(indices, self.shape)
        return arithmetic.entries(self, columns).reshape(shape)

    def norm(self) -> Any:
        return arithmetic.traced_norm(tracing_library(self), self)

    def truncated(self, rank: Rank | None = None, *, tolerance: float | None = None) -> TuckerPoint:
        library = tracing_library(self)
        plain = orthonormalize(detached_point([library.constant(part) for part in self]))
        kept = _kept_rank(plain, rank, tolerance)[0]
        capped = plain.rank if rank is None else _kept_rank(plain, rank, None)[0]
        core, *factors = self
        maps = [library.convert(np.eye(r)) for r in self.rank]
        for k, r in enumerate(kept):
            if r == plain.rank[k]:
                continue
            # A mode that would lose next to nothing is kept, with all its derivatives. But a given
            # rank that the tensor fills is imposed, since it binds as soon as the tensor moves.
            vectors, values = spectrum(plain, k)
            if values[r - 1 if r == capped[k] else r] > FAINT * values[0]:
                basis = leading_basis(library, self, k, plain.factors[k] @ vectors, values, r)
                maps[k], factors[k] = basis.T @ factors[k], basis
        return _TracedResult(library.multiply(core, maps), factors)


class _TracedResult(TracedPoint):
    """The result of traced arithmetic, whose factors are not orthonormal."""

    def _hidden(self) -> NoReturn:
        raise ValueError(
            "While it is being differentiated, the result of arithmetic has no orthonormal "
            "factors, so its core and factors mean nothing apart. Use its norm, inner, entries "
            "or to_dense."
        )

    core = factors = property(_hidden)  # type: ignore[assignment]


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

    # The point that ``embedding`` was given, or two of them if such tangents were mixed.
    embedded_at: tuple[TuckerPoint, ...] = ()

    def _derived(self, parts: Iterable[Array], other: Any = None) -> TuckerTangent:
        tangent = TuckerTangent(*parts)
        others = [own for own in getattr(other, "embedded_at", ()) if own not in self.embedded_at]
        tangent.embedded_at = (*self.embedded_at, *others)[:2]
        return tangent

    def _plus(self, other: Any, sign: float) -> Any:
        if isinstance(other, TuckerPoint):
            raise TypeError(_POINT_AND_TANGENT)
        shapes = [part.shape for part in self]
        if not isinstance(other, tuple | list) or list(map(np.shape, other)) != shapes:
            raise TypeError(f"A tangent goes with another tangent, of parts of shapes {shapes}.")
        return self._derived(map(np.add if sign > 0 else np.subtract, self, other), other)

    def _times(self, number: Any) -> Any:
        with np.errstate(over="ignore", invalid="ignore"):  # Solvers try infinite steps.
            return self._derived(part * float(number) for part in self)

    def _over(self, number: Any) -> Any:
        return self._derived(part / float(number) for part in self)


def _library(point: TuckerPoint, other: Any) -> ArrayLibrary:
    """Return the library in which a point meets another point, a matrix or a number."""
    arrays = [own[0] for own in (point, other) if isinstance(own, TracedPoint)]
    if is_traced(other):
        arrays.append(other)
    return tracing_library(arrays) if arrays else NUMPY


def _result(library: ArrayLibrary, parts: Sequence[Any]) -> TuckerPoint:
    return _feasible(TuckerPoint(parts)) if library is NUMPY else _TracedResult(parts)


def _feasible(point: TuckerPoint) -> TuckerPoint:
    """Return the same tensor at a rank that a manifold can have."""
    for k in free_modes(point):
        if point.rank[k] ** 2 > point.core.size:
            rotations = [np.eye(r) for r in point.rank]
            rotations[k] = np.linalg.qr(unfold(point.core, k))[0]
            return rotate(point, rotations)
    return point


def _kept_rank(
    point: TuckerPoint, rank: Rank | None, tolerance: float | None
) -> tuple[Shape, Shape]:
    """Return the rank that a rounding keeps, and the modes that it leaves whole."""
    if rank is None and tolerance is None:
        raise ValueError("Give a rank or a tolerance, as in truncated(tolerance=1e-6).")
    if isinstance(rank, float):
        raise ValueError(f"rank must be an integer. For an error, write tolerance={rank}.")
    if not np.isfinite(point.core).all():
        raise ValueError("The point holds NaN or infinite values, and cannot be rounded.")
    kept = point.rank if tolerance is None else rank_within(singular_values(point), tolerance)
    if rank is None:
        return kept, ()
    given: Any = rank
    if is_integer(given) and given > 0:
        given = feasible_rank(point.shape, [given] * len(kept))
    most = compressed_rank(point.shape, given)
    return tuple(map(min, kept, most)), whole_modes(point.shape, given)


def as_point(point: Iterable[Any]) -> TuckerPoint:
    """Accept a point given as a plain tuple or list."""
    point = point if isinstance(point, TuckerPoint) else TuckerPoint(point)
    if not isinstance(point, TracedPoint):
        return point
    if _any_traced(point):
        raise TypeError("This operation cannot be differentiated. Use the arithmetic of points.")
    return TuckerPoint(point)


def detached_point(point: Iterable[Any]) -> TuckerPoint:
    """Accept a point whose parts may be the parameters of a PyTorch model, for their values."""
    if type(point) is TuckerPoint:
        return point
    return TuckerPoint(*(detached(part, "The core or a factor") for part in flat_parts(point, ())))


def orthonormalize(tucker: TuckerPoint) -> TuckerPoint:
    """Return the same tensor with orthonormal factors."""
    return TuckerPoint(*arithmetic.respanned(NUMPY, tucker))


def orthonormal(point: TuckerPoint) -> TuckerPoint:
    """Return the point itself if its factors are orthonormal, and else make them so."""
    errors = [np.abs(u.T @ u - np.eye(u.shape[1])).max() for u in point.factors]
    return point if max(errors) < 1e-12 else orthonormalize(point)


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
    """Return ``(a - b).norm()``, without the cost of the difference's factors."""
    triangles = [triangle(np.hstack(pair)) for pair in zip(a.factors, b.factors, strict=True)]
    left, right = arithmetic.on_joint_factors(NUMPY, a, b, triangles)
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
