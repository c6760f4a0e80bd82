"""Finite-difference checks of gradients, Hessians and retractions."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.manifolds import SpecialOrthogonalGroup, UnitaryGroup

from .manifold import TuckerManifold
from .multilinear import Array, mode_product
from .point import as_point, rotate, weakest

_STEPS = 10.0 ** -np.arange(1, 9)
_MOST_COUPLINGS = 512  # Sets of axes that are tried as turning with one factor.
_GROUP_IN_A_PRODUCT = (
    "If that passes, the fault may be pymanopt's own: its Product has no embedding, so a Euclidean "
    "Hessian is applied to the skew matrix W of a SpecialOrthogonalGroup, and not to X @ W. Give "
    "the Product an embedding method that calls that of each factor, or use a first-order solver."
)


@dataclass(frozen=True)
class _Precision:
    """The relative errors that rounding explains, in a derivative and in the cost itself."""

    derivative: float
    cost: float


_DOUBLE, _SINGLE = _Precision(1e-5, 1e-8), _Precision(1e-2, 1e-5)
_IN_FLOAT32 = " Single precision (float32) in the cost can cause this: check it in float64."


@dataclass(frozen=True)
class Check:
    """The verdict of a check. It is true when the check passed.

    Attributes
    ----------
    passed : bool
        Whether the error is within the tolerance.
    error : float
        The relative error at the best step size.
    message : str
        What was found and, on failure, what to look at.
    """

    passed: bool
    error: float
    message: str

    def __bool__(self) -> bool:
        return self.passed


def _verdict(
    what: str,
    error_at: Callable[[float], float],
    scale: float,
    hint: str,
    precision: _Precision = _DOUBLE,
) -> Check:
    with np.errstate(all="ignore"):
        errors = np.array([error_at(scale * step) for step in _STEPS])
    error = float(np.where(np.isfinite(errors), errors, np.inf).min())
    if error <= precision.derivative:
        return Check(True, error, f"The {what} matches finite differences to {error:.1e}.")
    if precision is _SINGLE or error <= _SINGLE.derivative:
        hint += _IN_FLOAT32
    return Check(False, error, f"The {what} is off by {error:.1e} of its size. {hint}")


def _cost(problem: Problem, point: Any) -> float:
    return float(problem.cost(point))


def _precision(problem: Problem, point: Any, tangent: Any) -> _Precision:
    """Return single precision if the cost is a float32 at a point and a step away."""
    ends = point, problem.manifold.retraction(point, tangent)
    costs = np.array([_cost(problem, end) for end in ends])
    with np.errstate(over="ignore"):
        return _SINGLE if np.all(costs.astype(np.float32) == costs) else _DOUBLE


def _setting(manifold: Any, point: Any, tangent: Any) -> tuple[Any, Any, float]:
    point = manifold.random_point() if point is None else point
    tangent = manifold.random_tangent_vector(point) if tangent is None else tangent
    scale = 1.0
    if isinstance(manifold, TuckerManifold):
        scale = weakest(as_point(point))
    return point, tangent / manifold.norm(point, tangent), scale


@dataclass(frozen=True)
class _Axis:
    """What a rotation can turn in one entry of a point: a Tucker factor, or an array's axis."""

    entry: int
    modes: tuple[int, ...]
    size: int
    is_factor: bool

    def turn(self, own: Any) -> Any:
        rotation = _rotation(self.size)
        if not self.is_factor:
            return mode_product(own, rotation.T, self.modes[0])
        point = as_point(own)
        rotations = [rotation if k in self.modes else np.eye(r) for k, r in enumerate(point.rank)]
        return rotate(point, rotations)


def _rotation(size: int) -> Array:
    return np.linalg.qr(np.random.default_rng(0).standard_normal((size, size)))[0]


def _axes(whole: Any, point: Any) -> list[_Axis]:
    axes, manifolds = [], _factors(whole)
    entries = point if hasattr(whole, "manifolds") else [point]
    for entry, (manifold, own) in enumerate(zip(manifolds, entries, strict=True)):
        if isinstance(manifold, TuckerManifold):
            groups = manifold.tied_modes.partition(len(manifold.shape))
            axes += [_Axis(entry, group, manifold.rank[group[0]], True) for group in groups]
        elif isinstance(own, np.ndarray):
            axes += [_Axis(entry, (k,), size, False) for k, size in enumerate(own.shape)]
    return axes


def _factors(manifold: Any) -> list[Any]:
    """Return the manifolds of which this one is a product, or itself."""
    own = getattr(manifold, "manifolds", None)
    return [manifold] if own is None else [part for each in own for part in _factors(each)]


def _is_group(manifold: Any) -> bool:
    return isinstance(manifold, SpecialOrthogonalGroup | UnitaryGroup)


def _carried(manifold: Any, start: Any, end: Any, tangent: Any) -> Any:
    """Project a tangent at ``start`` on the tangent space at ``end``.

    That is what ``transport`` does, except on a group, where it would add a rotation.
    """
    if hasattr(manifold, "manifolds"):
        carried = manifold.transport(start, end, tangent)
        return type(carried)(map(_carried, manifold.manifolds, start, end, tangent))
    if _is_group(manifold):
        return manifold.projection(end, manifold.embedding(start, tangent))
    return manifold.transport(start, end, tangent)


def _change(problem: Problem, point: Any, turned: Iterable[_Axis]) -> float:
    """Return the relative change of the cost when some axes are rotated together."""
    is_product = hasattr(problem.manifold, "manifolds")
    moved = list(point) if is_product else [point]
    for axis in turned:
        moved[axis.entry] = axis.turn(moved[axis.entry])
    with np.errstate(all="ignore"):
        before, after = _cost(problem, point), _cost(problem, moved if is_product else moved[0])
    return abs(after - before) / (max(abs(before), abs(after)) or 1.0)


def _not_a_function(problem: Problem, point: Any, precision: _Precision) -> Check | None:
    """Fail a cost that changes when a factor is rotated, with the core, and the tensor stays.

    In a product, other unknowns may turn with the factor, as ``V`` does in the coupled ``U V'``.
    """
    if not np.isfinite(_cost(problem, point)):
        return Check(False, np.inf, "The cost is not finite at this point. Pass another point.")
    axes = _axes(problem.manifold, point)
    for factor in (axis for axis in axes if axis.is_factor):
        others = [axis for axis in axes if axis.size == factor.size and axis.entry != factor.entry]
        sets = (own for n in range(len(others) + 1) for own in itertools.combinations(others, n))
        tried = itertools.islice(sets, _MOST_COUPLINGS)
        if not any(_change(problem, point, [factor, *own]) <= precision.cost for own in tried):
            error = _change(problem, point, [factor])
            message = (
                "The cost changes when the factors are rotated and the tensor stays the same, so "
                "it is not a function on the manifold. Write it in terms of to_dense(*point)."
            )
            return Check(False, error, message + (_IN_FLOAT32 if error <= _SINGLE.cost else ""))
    return None


def check_gradient(problem: Problem, point: Any = None, *, tangent: Any = None) -> Check:
    """Compare a problem's gradient with differences of its cost.

    It tests ``<grad f(x), v> = (f(R(t v)) - f(R(-t v))) / 2t`` over a range of ``t``,
    and that the cost depends on the tensor alone. In a ``Product``, other unknowns may rotate with
    a factor. The error allowed is 1e-5, or 1e-2 for a cost in single precision.

    Parameters
    ----------
    problem : pymanopt.Problem
        A problem on a Tucker manifold, or on a product with one.
    point, tangent : optional
        Where and along what to test. Random by default.

    Returns
    -------
    Check
    """
    manifold = problem.manifold
    x, v, scale = _setting(manifold, point, tangent)
    precision = _precision(problem, x, _STEPS[0] * scale * v)
    failure = _not_a_function(problem, x, precision)
    if failure is not None:
        return failure
    gradient = problem.riemannian_gradient(x)
    slope = manifold.inner_product(x, gradient, v)
    size = max(abs(slope), manifold.norm(x, gradient) / np.sqrt(manifold.dim)) or 1.0

    def error_at(t: float) -> float:
        ahead, behind = (_cost(problem, manifold.retraction(x, s * v)) for s in (t, -t))
        return abs((ahead - behind) / (2 * t) - slope) / size

    return _verdict("gradient", error_at, scale, "Check its sign and constant factors.", precision)


def check_hessian(problem: Problem, point: Any = None, *, tangent: Any = None) -> Check:
    """Compare a problem's Hessian with differences of its gradient.

    It tests ``Hess f(x)[v] = P_x(grad f(R(t v)) - grad f(R(-t v))) / 2t``. Test
    away from critical points, where a wrong curvature term vanishes.

    Parameters
    ----------
    problem : pymanopt.Problem
        A problem on a Tucker manifold, or on a product with one.
    point, tangent : optional
        Where and along what to test. Random by default.

    Returns
    -------
    Check
    """
    manifold = problem.manifold
    x, v, scale = _setting(manifold, point, tangent)
    precision = _precision(problem, x, _STEPS[0] * scale * v)
    failure = _not_a_function(problem, x, precision)
    if failure is not None:
        return failure
    # Where a factor is coupled, the differences also hold a skew part, from the turning of the
    # factors. It is no part of the Hessian, and vanishes along the tangent itself.
    factors = (axis for axis in _axes(manifold, x) if axis.is_factor)
    is_coupled = any(_change(problem, x, [factor]) > precision.cost for factor in factors)
    product = problem.riemannian_hessian(x, v)
    size = manifold.norm(x, product) or 1.0

    def error_at(t: float) -> float:
        ends = [manifold.retraction(x, s * v) for s in (t, -t)]
        ahead, behind = (_carried(manifold, y, x, problem.riemannian_gradient(y)) for y in ends)
        miss = (ahead - behind) / (2 * t) - product
        if is_coupled:
            return abs(manifold.inner_product(x, miss, v)) * np.sqrt(manifold.dim) / size
        return manifold.norm(x, miss) / size

    hint = "Run check_gradient first."
    if hasattr(manifold, "manifolds") and any(map(_is_group, _factors(manifold))):
        hint += f" {_GROUP_IN_A_PRODUCT}"
    return _verdict("Hessian", error_at, scale, hint, precision)


def check_retraction(manifold: TuckerManifold, point: Any = None, *, tangent: Any = None) -> Check:
    """Test that a retraction starts at the point, with the tangent as its velocity.

    It tests ``R(0) = x`` and ``P_x(R(t v) - R(-t v)) / 2t = v``.

    Parameters
    ----------
    manifold : TuckerManifold
        The manifold, or a subclass with another retraction.
    point, tangent : optional
        Where and along what to test. Random by default.

    Returns
    -------
    Check
    """
    x, v, scale = _setting(manifold, point, tangent)
    drift = manifold.dist(x, manifold.retraction(x, 0.0 * v)) / scale

    def error_at(t: float) -> float:
        ahead, behind = (manifold.projection(x, manifold.retraction(x, s * v)) for s in (t, -t))
        return drift + float(manifold.norm(x, (ahead - behind) / (2 * t) - v))

    return _verdict("retraction", error_at, scale, "It must equal point + tangent to first order.")
