"""Modes that share one factor, as the node modes of a network do.

Such tensors form a submanifold. Its tangents are those whose ``W_k`` agree within each group of
tied modes, and it has the same metric. So most formulas only need one more projection.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .multilinear import Array, Shape, left_singular, mode_product, unfold
from .point import NULL, TuckerPoint, TuckerTangent, leading_signs, orthonormalize, rotate
from .ranks import dimension, validate_mode
from .tangent import Frame, off_span, riemannian_gradient

_MEND = "Give groups of modes, as in tied=[(0, 1)]."


@dataclass(frozen=True)
class TiedModes:
    """Groups of modes with one factor each. With no groups, it is false and changes nothing.

    Attributes
    ----------
    symmetric : tuple
        Those of the groups in whose modes the core is symmetric too, and with it the tensor.
    """

    groups: tuple[Shape, ...] = ()
    symmetric: tuple[Shape, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.groups)

    def partition(self, order: int) -> list[Shape]:
        """Return the modes of each distinct factor."""
        tied = {k for group in self.groups for k in group}
        return sorted([*self.groups, *((k,) for k in range(order) if k not in tied)])

    def levelled(self, rank: Sequence[int]) -> Shape:
        """Return a rank with each group's entries raised to their largest."""
        ranks = list(rank)
        for group in self.groups:
            for k in group:
                ranks[k] = max(rank[j] for j in group)
        return tuple(ranks)

    def require_equal(self, sizes: Sequence[int], name: str, mend: str) -> None:
        """Refuse sides or ranks that differ within a group."""
        for group in self.groups:
            own = tuple(sizes[k] for k in group)
            if len(set(own)) > 1:
                raise ValueError(
                    f"The tied modes {group} have the {name} {own}, but one factor needs "
                    f"them equal. {mend}"
                )

    def core_dimension(self, rank: Shape) -> int:
        """Return the number of distinct entries of a core."""
        size = math.prod(rank)
        for group in self.symmetric:
            r, count = rank[group[0]], len(group)
            size = size // r**count * math.comb(r + count - 1, count)
        return size

    def dimension(self, shape: Shape, rank: Shape) -> int:
        """Return the dimension of the manifold: each distinct entry and factor counts once."""
        copies = (rank[k] * (shape[k] - rank[k]) for group in self.groups for k in group[1:])
        return int(
            dimension(shape, rank) - sum(copies) - math.prod(rank) + self.core_dimension(rank)
        )

    def symmetrised(self, core: Array) -> Array:
        """Return the mean of a core over all orders of each symmetric group's modes."""
        for group in self.symmetric:
            orders = list(itertools.permutations(group))
            core = sum(np.moveaxis(core, group, order) for order in orders) / len(orders)  # type: ignore[assignment]
        return core

    def holds(self, point: TuckerPoint) -> bool:
        """Tell whether a point's tied factors are equal, and its core suitably symmetric."""
        factors = point.factors
        pairs = ((factors[group[0]], factors[k]) for group in self.groups for k in group[1:])
        if not all(u is v or np.array_equal(u, v) for u, v in pairs):
            return False
        asymmetry = np.abs(self.symmetrised(point.core) - point.core).max()
        return bool(asymmetry <= 1e-14 * np.abs(point.core).max())

    def nearest(self, point: TuckerPoint) -> TuckerPoint:
        """Return the HOSVD with tied factors of any point, at its levelled rank."""
        if not self or self.holds(point):
            return point
        point = orthonormalize(point)
        rank, core, factors = self.levelled(point.rank), point.core, list(point.factors)
        for group in self.groups:
            # The faint copy of each factor keeps its span where the core is rank deficient.
            faint = NULL * float(np.linalg.norm(point.core)) or 1.0
            spans = [factors[k] @ _root(point.core, k, faint) for k in group]
            shared = left_singular(np.hstack(spans), rank[group[0]])[0]
            for k in group:
                core, factors[k] = mode_product(core, shared.T @ factors[k], k), shared
        return TuckerPoint(self.symmetrised(core), factors)

    def canonical(self, point: TuckerPoint) -> TuckerPoint:
        """Order each distinct factor's columns by singular value, the largest entry positive."""
        rotations: list[Any] = [None] * len(point.rank)
        for group in self.partition(len(point.rank)):
            vectors = joint_spectrum(point.core, group, point.rank[group[0]])[0]
            vectors = vectors * leading_signs(point.factors[group[0]] @ vectors)
            for k in group:
                rotations[k] = vectors
        return rotate(point, rotations)

    def gradient(self, point: TuckerPoint, parts: Sequence[Array]) -> TuckerTangent:
        """Return the tangent with ``W = (I - U U') (sum g_k) (sum Gamma_k)^-1`` in each group."""
        core, *factors = riemannian_gradient(point, parts)
        for group in self.groups:
            root = _inverse_root(point.core, group)
            total = sum(parts[k + 1] for k in group)
            shared = off_span(point.factors[group[0]], total @ root) @ root.T
            for k in group:
                factors[k] = shared
        return TuckerTangent(self.symmetrised(core), factors)

    def project(self, point: TuckerPoint, tangent: Sequence[Array]) -> TuckerTangent:
        """Return the nearest tangent whose ``W_k`` agree within each group."""
        core, *factors = tangent
        for group in self.groups:
            if all(np.array_equal(factors[k], factors[group[0]]) for k in group[1:]):
                continue
            # This is least squares for W in W C_k = W_k C_k, over the group's unfoldings.
            unfoldings = [unfold(point.core, k) for k in group]
            root = _inverse_root(point.core, group)
            pairs = zip(group, unfoldings, strict=True)
            shared = sum(factors[k] @ (c @ (c.T @ root)) for k, c in pairs) @ root.T
            for k in group:
                factors[k] = shared
        return TuckerTangent(self.symmetrised(core), factors)

    def frame(self, point: TuckerPoint) -> Frame:
        """Return coordinates on the tangent space at a point."""
        return _TiedFrame(point, self) if self else Frame(point)


UNTIED = TiedModes()


class _TiedFrame(Frame):
    def __init__(self, point: TuckerPoint, tied: TiedModes) -> None:
        super().__init__(point)
        self._tied = tied

    def tangent(self, vector: Array) -> TuckerTangent:
        return self._tied.project(self.point, super().tangent(vector))

    def project(self, vector: Array) -> Array:
        return self.coordinates(self.tangent(vector))


def _root(core: Array, mode: int, least: float) -> Array:
    """Return a square root of the Gram matrix of an unfolding, with no size below ``least``."""
    vectors, values = left_singular(unfold(core, mode), core.shape[mode])
    return vectors * np.maximum(values, least)


def _inverse_root(core: Array, group: Shape) -> Array:
    """Return ``R`` for which ``R R'`` is the pseudo-inverse of a group's ``sum Gamma_k``."""
    vectors, values = joint_spectrum(core, group, core.shape[group[0]])
    kept = values > NULL * values[0]
    return vectors[:, kept] / values[kept]


def joint_spectrum(core: Array, modes: Sequence[int], count: int) -> tuple[Array, Array]:
    """Return the leading left singular vectors and values of some unfoldings, side by side."""
    unfoldings = [unfold(core, k) for k in modes]
    return left_singular(np.hstack(unfoldings) if len(modes) > 1 else unfoldings[0], count)


def validate_tied(tied: Any, shape: Shape, number: Callable[[Any], int] | None = None) -> TiedModes:
    """Return checked groups of modes. ``number`` turns a mode's name into its number."""
    if tied is None or isinstance(tied, TiedModes):
        return tied or UNTIED
    if isinstance(tied, str) or not isinstance(tied, Iterable):
        raise ValueError(f"tied must be a list of groups of modes, not {tied!r}. {_MEND}")
    groups, named = [], set[int]()
    for given in tied:
        if isinstance(given, Iterable) and not isinstance(given, str):
            given = list(given)
        if not isinstance(given, list) or len(given) < 2:
            raise ValueError(f"Each entry of tied needs two or more modes, not {given!r}. {_MEND}")
        group = [
            number(mode) if number else validate_mode(mode, len(shape), "tied") for mode in given
        ]
        for k in group:
            if k in named:
                raise ValueError(
                    f"Mode {k} is named twice in tied. Name each mode once, and put all that "
                    "share a factor in one group, as in tied=[(0, 1, 2)]."
                )
            named.add(k)
        groups.append(tuple(sorted(group)))
    modes = TiedModes(tuple(sorted(groups)))
    modes.require_equal(shape, "sides", "Tie only modes that list the same slices.")
    return modes
