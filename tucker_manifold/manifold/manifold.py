"""The manifold of tensors of fixed Tucker rank, for pymanopt.

Points are flat tuples ``(C, U_1, ..., U_m)`` and tangents flat tuples
``(A, W_1, ..., W_m)``; see :mod:`.point`. The metric is that of the dense tensors
they stand for, but only ``tangent_to_dense`` forms one.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from pymanopt.manifolds.manifold import Manifold

from ..engine.memory import require_memory
from . import tangent as formulas
from .approximation import retract
from .cell_lists import contract_entries, gradient_of_cells
from .libraries import detached, is_torch, refuse_complex
from .multilinear import Array, Shape, contract
from .point import (
    TuckerPoint,
    TuckerTangent,
    as_point,
    detached_point,
    distance,
    flat_parts,
    orthonormal,
)
from .ranks import Rank, validate_rank, validate_shape, whole_modes
from .tied import TiedModes, validate_tied

Parts: TypeAlias = Sequence[Array]
Seed: TypeAlias = int | np.random.Generator | None

_SKEW = 0.1  # Solvers recover from factors this far from orthonormal, such as rounded ones.


def usable_point(point: Parts, tied: TiedModes) -> TuckerPoint:
    """Refuse a point at which gradients and retractions would be wrong."""
    point = detached_point(point)
    for k, factor in enumerate(point.factors):
        if np.linalg.norm(factor.T @ factor - np.eye(factor.shape[1])) > _SKEW:
            raise ValueError(
                f"The columns of factor {k} are not orthonormal. Start from "
                "manifold.validate_point(start), which is the same tensor with orthonormal factors."
            )
    for first, *others in tied.groups:
        if any(np.linalg.norm(point[k + 1] - point[first + 1]) > 1e-6 for k in others):
            raise ValueError(
                f"The factors of the tied modes {(first, *others)} differ. Start from "
                "manifold.validate_point(start), which ties them."
            )
    return point


class _ListedCells(NamedTuple):
    """A tensor that is zero outside some cells."""

    values: Array
    indices: Sequence[Array]


def _read(tensor: Any, factors: Parts) -> TuckerPoint | _ListedCells | Array:
    """Check a tensor that is dense, sparse, in Tucker form, or ``Observations`` among zeros."""
    if isinstance(tensor, tuple | list) or hasattr(tensor, "factors"):
        tensor = as_point(tensor)
    shape, given = tuple(map(len, factors)), tuple(getattr(tensor, "shape", ()))
    if given != shape:
        raise ValueError(f"The tensor has shape {given}, but the manifold has {shape}.")
    if isinstance(tensor, TuckerPoint):
        return tensor
    if isinstance(getattr(tensor, "indices", None), tuple):
        return _ListedCells(np.where(np.isnan(tensor.values), 0.0, tensor.values), tensor.indices)
    if scipy.sparse.issparse(tensor):
        refuse_complex(tensor, "The tensor")
        cells = tensor.tocoo()
        return _ListedCells(cells.data, cells.coords)
    return detached(tensor, "The tensor")


def contractions(tensor: Any, factors: Parts) -> list[Array]:
    """Contract a tensor in any form with all factors but one, for each."""
    own = _read(tensor, factors)
    if isinstance(own, TuckerPoint):
        return formulas.contract_tucker(own, factors)
    if isinstance(own, _ListedCells):
        return contract_entries(own.values, factors, own.indices)
    return contract(own, factors)


def _gradient_of_tensor(point: TuckerPoint, tensor: Any) -> list[Array]:
    """Return the gradients of ``<tensor, T>`` in the core and each factor."""
    own = _read(tensor, point.factors)
    if isinstance(own, TuckerPoint):
        return formulas.gradient_of_inner(point, own)
    if not isinstance(own, _ListedCells):
        return formulas.factor_gradient(point, contract(own, point.factors))
    if 0 < len(own.values) <= max(tensor.shape):
        return gradient_of_cells(point.core, point.factors, own.values, own.indices)
    return formulas.factor_gradient(point, contract_entries(own.values, point.factors, own.indices))


def _is_by_parts(gradient: Any) -> bool:
    return isinstance(gradient, tuple | list) and not isinstance(gradient, TuckerPoint)


def parts_gradient(point: TuckerPoint, gradient: Any) -> list[Array]:
    """Return the gradients of the core and each factor, from them or from a Euclidean gradient."""
    if not _is_by_parts(gradient):
        return _gradient_of_tensor(point, gradient)
    given = flat_parts(gradient, ()) if len(gradient) == 2 else list(gradient)
    if all(part is None for part in given):
        raise ValueError("No part has a gradient. In PyTorch, call backward() on the loss first.")
    parts: list[Array] = []
    for k, part in enumerate(given):
        # PyTorch gives None to an unused parameter, and the sum over its modes to a tied one.
        repeated = any(part is other for other in given[:k]) and is_torch(part)
        if (part is None or repeated) and k < len(point):
            part = np.zeros_like(point[k])
        parts.append(detached(part, "The gradient"))
    shapes, wanted = ([part.shape for part in own] for own in (parts, point))
    if shapes != wanted:
        raise ValueError(
            f"The gradient's parts have the shapes {shapes}, but the core and the factors have "
            f"{wanted}. Give one array for each, or one tensor of shape {point.shape}."
        )
    return parts


class TuckerManifold(Manifold):
    """Tensors of a given shape and Tucker rank, with the Frobenius metric.

    The dimension is ``prod r_k + sum r_k (d_k - r_k)``. Every gradient-based
    pymanopt optimizer runs on it. Nelder-Mead and particle swarm do not, since
    they need a logarithm, which has no closed form here.

    Parameters
    ----------
    shape : sequence of int
        The sides ``d_k``, two or more.
    rank : int or sequence of int
        The ranks ``r_k``. None leaves a mode whole: its rank is its side, and its factor never
        moves.
    tied : sequence of groups of modes, optional
        The modes of a group, such as ``(0, 1)``, share one factor, which counts once in the
        dimension. A point still lists it for each of them: ``(core, U, U, W)``.
    random_state : int, Generator or None
        Seeds random points and tangents. NumPy's global state is never used.
    """

    def __init__(
        self,
        shape: Sequence[int],
        rank: Rank,
        *,
        tied: Iterable[Iterable[int]] | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.shape = validate_shape(shape)
        self.tied_modes = validate_tied(tied, self.shape)
        self.rank = validate_rank(self.shape, rank)
        self.tied_modes.require_equal(self.rank, "ranks", "Give them one rank.")
        self._whole = whole_modes(self.shape, rank)
        self._generator = np.random.default_rng(random_state)
        doubled = [2 * r for r in self.rank]
        require_memory(doubled, "The retraction's core", "Lower the rank.", itemsize=24)
        widest = max(
            d * math.prod(self.rank) // r for d, r in zip(self.shape, self.rank, strict=True)
        )
        require_memory([widest], "A contraction with the factors", "Lower the rank.", itemsize=24)
        name = f"Tensors of shape {self.shape} and Tucker rank {self.rank}"
        if self.tied:
            name += f", with the modes {list(self.tied)} tied"
        size = self.tied_modes.dimension(self.shape, self.rank)
        super().__init__(name, size, point_layout=len(self.shape) + 1)

    @property
    def tied(self) -> tuple[Shape, ...]:
        """The groups of modes that share a factor."""
        return self.tied_modes.groups

    @property
    def typical_dist(self) -> float:
        """The scale from which trust regions take their default radius."""
        return float(self.dim)

    def validate_point(self, point: Parts) -> TuckerPoint:
        """Return ``point`` with orthonormal factors, or raise if it does not belong here.

        If factors differ that should be tied, the result is the point's HOSVD with tied factors.
        """
        point = as_point(point)
        self.require_own(point, "start")
        return self.tied_modes.nearest(orthonormal(point))

    def require_own(self, point: TuckerPoint, name: str) -> None:
        """Refuse a point of another shape or rank, or one that is not finite."""
        if (point.shape, point.rank) != (self.shape, self.rank):
            raise ValueError(
                f"The {name} has shape {point.shape} and rank {point.rank}, but the problem "
                f"has shape {self.shape} and rank {self.rank}."
            )
        if not all(np.isfinite(part).all() for part in point):
            raise ValueError(f"The {name} holds NaN or infinite values.")

    def inner_product(
        self, point: Parts, tangent_vector_a: Parts, tangent_vector_b: Parts
    ) -> np.float64:
        """Return ``<A, A'> + sum_k tr(W_k Gamma_k W'_k')``, with ``Gamma_k = C_k C_k'``."""
        frame = formulas.Frame(as_point(point))
        return np.float64(frame.coordinates(tangent_vector_a) @ frame.coordinates(tangent_vector_b))

    def norm(self, point: Parts, tangent_vector: Parts) -> np.float64:
        """Return the Frobenius norm of the tensor that a tangent stands for."""
        coordinates = formulas.Frame(as_point(point)).coordinates(tangent_vector)
        return np.float64(np.linalg.norm(coordinates))

    def dist(self, point_a: Parts, point_b: Parts) -> float:
        """Return the Frobenius distance, a lower bound on the geodesic one."""
        return distance(as_point(point_a), as_point(point_b))

    def projection(self, point: Parts, vector: Any) -> TuckerTangent:
        """Project a tensor on the tangent space.

        It is a dense array, a SciPy sparse array, ``Observations`` with zeros elsewhere, a Tucker
        tensor, or the result of ``embedding``. Any other tangent is taken to be at this point.
        """
        if isinstance(vector, TuckerTangent):
            if len(vector.embedded_at) > 1:
                raise ValueError(
                    "Tangents at different points were added part by part, which gives no tensor. "
                    "Add manifold.to_tensor(point, tangent) of each, or transport them first."
                )
            if not vector.embedded_at:
                return self.to_tangent_space(point, vector)
            return self.transport(vector.embedded_at[0], point, vector)
        point = as_point(point)
        return self.tied_modes.gradient(point, _gradient_of_tensor(point, vector))

    def embedding(self, point: Parts, tangent_vector: Parts) -> TuckerTangent:
        """Return the tangent itself, which now knows its point, so that it can be projected.

        pymanopt unpacks the result into parts. :meth:`to_tensor` gives the tensor.
        """
        if not isinstance(tangent_vector, TuckerTangent):
            tangent_vector = TuckerTangent(tangent_vector)
        tangent_vector.embedded_at = (as_point(point),)
        return tangent_vector

    def to_tangent_space(self, point: Parts, vector: Any) -> TuckerTangent:
        """Restore ``U_k' W_k = 0`` in a tangent that rounding has moved."""
        if not isinstance(vector, tuple | list):
            return self.projection(point, vector)
        factors = map(formulas.off_span, point[1:], vector[1:])
        return self.tied_modes.project(as_point(point), [vector[0], *factors])

    def to_tensor(self, point: Parts, tangent_vector: Parts) -> TuckerPoint:
        """Return the tensor that a tangent stands for, as a point of at most twice the rank."""
        return TuckerPoint.from_tensorly(formulas.tucker_form(as_point(point), tangent_vector))

    def tangent_to_dense(self, point: Parts, tangent_vector: Parts) -> Array:
        """Return ``A x_j U_j + sum_k C x_k W_k x_{j != k} U_j`` as a full array."""
        return formulas.tucker_form(as_point(point), tangent_vector).to_dense()

    def retraction(self, point: Parts, tangent_vector: Parts) -> TuckerPoint:
        """Return the HOSVD of point plus tangent, through a core of twice the rank.

        A step with no finite length leads nowhere, and the point itself is returned.
        Stock solvers propose one at a zero gradient, since they divide by its norm before
        they test it. They then stop where they are; a NaN point they would accept.
        """
        point = usable_point(point, self.tied_modes)
        with np.errstate(over="ignore", invalid="ignore"):
            tangent = self.to_tangent_space(point, tangent_vector)
            length = self.norm(point, tangent)
        return retract(point, tangent, self.tied_modes) if np.isfinite(length) else point

    def transport(self, point_a: Parts, point_b: Parts, tangent_vector_a: Parts) -> TuckerTangent:
        """Project a tangent at ``point_a`` on the tangent space at ``point_b``."""
        return self.projection(point_b, formulas.tucker_form(as_point(point_a), tangent_vector_a))

    def euclidean_to_riemannian_gradient(
        self, point: Parts, euclidean_gradient: Any
    ) -> TuckerTangent:
        """Convert a tensor as in :meth:`projection`, or the gradients of the core and each factor.

        Those come as a plain tuple or list, of NumPy, PyTorch or JAX arrays.
        """
        point = usable_point(point, self.tied_modes)
        return self.tied_modes.gradient(point, parts_gradient(point, euclidean_gradient))

    def euclidean_to_riemannian_hessian(
        self, point: Parts, euclidean_gradient: Any, euclidean_hessian: Any, tangent_vector: Parts
    ) -> TuckerTangent:
        """Return the exact Hessian product, from two tensors or two sets of parts."""
        point = detached_point(point)
        gradient, hessian = euclidean_gradient, euclidean_hessian
        if _is_by_parts(gradient) != _is_by_parts(hessian):
            raise ValueError(
                "Give the Euclidean gradient and Hessian in the same form: both dense, "
                "or both with respect to the core and factors."
            )
        if not _is_by_parts(gradient):
            direction = formulas.tucker_form(point, tangent_vector)
            along = contractions(hessian, point.factors)
            across = contractions(gradient, direction.factors)
            hessian = formulas.factor_hessian(point, direction, along, across)
        gradient, hessian = parts_gradient(point, gradient), parts_gradient(point, hessian)
        convert = self.tied_modes.gradient
        return formulas.riemannian_hessian(point, gradient, hessian, tangent_vector, convert)

    def zero_vector(self, point: Parts) -> TuckerTangent:
        """Return the zero tangent."""
        return TuckerTangent(*(np.zeros_like(part) for part in point))

    def random_point(self, *, random_state: Seed = None) -> TuckerPoint:
        """Return a point with a standard normal core and uniformly random factors."""
        draw = self._normal(random_state)
        core, factors = self.tied_modes.symmetrised(draw(self.rank)), dict[int, Array]()
        for group in self.tied_modes.partition(len(self.shape)):
            side, rank = self.shape[group[0]], self.rank[group[0]]
            if group[0] in self._whole:
                factor = np.eye(side)
            else:
                factor = np.linalg.qr(draw((side, rank)))[0]
            factors |= dict.fromkeys(group, factor)
        return TuckerPoint(core, [factors[k] for k in range(len(self.shape))])

    def random_tangent_vector(self, point: Parts, *, random_state: Seed = None) -> TuckerTangent:
        """Return a uniformly random tangent of norm 1."""
        coordinates = self._normal(random_state)(sum(np.size(part) for part in point))
        tangent = self.tied_modes.frame(as_point(point)).tangent(coordinates)
        return tangent / self.norm(point, tangent)

    def _normal(self, seed: Seed) -> Any:
        return (self._generator if seed is None else np.random.default_rng(seed)).standard_normal


def checked_point(point: Any, shape: Sequence[int], name: str) -> TuckerPoint:
    """Return a copy of a point of any rank, with orthonormal factors, if it has this shape."""
    if not (isinstance(point, tuple | list) or hasattr(point, "factors")):
        raise ValueError(f"{name} must be a TuckerPoint, or a core and factors, not {point!r:.60}.")
    point = TuckerPoint(*(part.copy() for part in as_point(point)))
    if point.shape != tuple(shape):
        raise ValueError(f"The {name} has shape {point.shape}, but the data has shape {shape}.")
    return TuckerManifold(shape, point.rank).validate_point(point)
