"""Finite-difference checks of gradients, Hessians and retractions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.manifolds import SpecialOrthogonalGroup, UnitaryGroup

from .manifold import TuckerManifold
from .point import as_point, rotate, weakest

_STEPS = 10.0 ** -np.arange(1, 9)
_TOLERANCE = 1e-5
_GROUP_IN_A_PRODUCT = (
    "If that passes, the fault may be pymanopt's own: its Product has no embedding, so a Euclidean "
    "Hessian is applied to the skew matrix W of a SpecialOrthogonalGroup, and not to X @ W. Give "
    "the Product an embedding method that calls that of each factor, or use a first-order solver."
)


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


def _verdict(what: str, error_at: Callable[[float], float], scale: float, hint: str) -> Check:
    with np.errstate(all="ignore"):
        errors = np.array([error_at(scale * step) for step in _STEPS])
    error = float(np.where(np.isfinite(errors), errors, np.inf).min())
    if error <= _TOLERANCE:
        return Check(True, error, f"The {what} matches finite differences to {error:.1e}.")
    return Check(False, error, f"The {what} is off by {error:.1e} of its size. {hint}")


def _setting(manifold: Any, point: Any, tangent: Any) -> tuple[Any, Any, float]:
    point = manifold.random_point() if point is None else point
    tangent = manifold.random_tangent_vector(point) if tangent is None else tangent
    scale = 1.0
    if isinstance(manifold, TuckerManifold):
        scale = weakest(as_point(point))
    return point, tangent / manifold.norm(point, tangent), scale


def _rotated(manifold: Any, point: Any) -> Any:
    if hasattr(manifold, "manifolds"):
        return list(map(_rotated, manifold.manifolds, point))
    if not isinstance(manifold, TuckerManifold):
        return point
    draw = np.random.default_rng(0).standard_normal
    rotations = [np.linalg.qr(draw((r, r)))[0] for r in manifold.rank]
    for first, *others in manifold.tied:
        for k in others:
            rotations[k] = rotations[first]
    return rotate(as_point(point), rotations)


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


def _not_a_function(problem: Problem, point: Any) -> Check | None:
    before, after = problem.cost(point), problem.cost(_rotated(problem.manifold, point))
    if not np.isfinite(before):
        return Check(False, np.inf, "The cost is not finite at this point. Pass another point.")
    error = abs(after - before) / (max(abs(before), abs(after)) or 1.0)
    if error <= 1e-8:
        return None
    return Check(
        False,
        float(error),
        "The cost changes when the factors are rotated and the tensor stays the same, so it "
        "is not a function on the manifold. Write it in terms of to_dense(*point).",
    )


def check_gradient(problem: Problem, point: Any = None, *, tangent: Any = None) -> Check:
    """Compare a problem's gradient with differences of its cost.

    It tests ``<grad f(x), v> = (f(R(t v)) - f(R(-t v))) / 2t`` over a range of ``t``,
    and that the cost depends on the tensor alone.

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
    failure = _not_a_function(problem, x)
    if failure is not None:
        return failure
    gradient = problem.riemannian_gradient(x)
    slope = manifold.inner_product(x, gradient, v)
    size = max(abs(slope), manifold.norm(x, gradient) / np.sqrt(manifold.dim)) or 1.0

    def error_at(t: float) -> float:
        ahead, behind = (problem.cost(manifold.retraction(x, s * v)) for s in (t, -t))
        return abs((ahead - behind) / (2 * t) - slope) / size

    return _verdict("gradient", error_at, scale, "Check its sign and constant factors.")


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
    failure = _not_a_function(problem, x)
    if failure is not None:
        return failure
    product = problem.riemannian_hessian(x, v)
    size = manifold.norm(x, product) or 1.0

    def error_at(t: float) -> float:
        ends = [manifold.retraction(x, s * v) for s in (t, -t)]
        ahead, behind = (_carried(manifold, y, x, problem.riemannian_gradient(y)) for y in ends)
        return manifold.norm(x, (ahead - behind) / (2 * t) - product) / size

    hint = "Run check_gradient first."
    if hasattr(manifold, "manifolds") and any(map(_is_group, _factors(manifold))):
        hint += f" {_GROUP_IN_A_PRODUCT}"
    return _verdict("Hessian", error_at, scale, hint)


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
