"""Sums and products of tensors in Tucker form, in any array library.

A tensor is given by its parts ``(C, F_1, ..., F_m)``. Its factors need not be orthonormal.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from ..engine.memory import require_memory
from .libraries import ArrayLibrary, Autograd

AnyParts: TypeAlias = Sequence[Any]

_MEND = "Round the operands first, with truncated."


def respanned(library: ArrayLibrary, parts: AnyParts) -> list[Any]:
    """Return the same tensor on the factors that the library keeps for a result."""
    bases, coordinates = zip(*map(library.span, parts[1:]), strict=True)
    return [library.multiply(parts[0], coordinates), *bases]


def on_joint_factors(
    library: ArrayLibrary, a: AnyParts, b: AnyParts, coordinates: Sequence[Any]
) -> tuple[Any, Any]:
    """Return the cores of two tensors, given the coordinates of their factors side by side."""
    pairs = list(zip(coordinates, a[0].shape, strict=True))
    left = library.multiply(a[0], [own[:, :r] for own, r in pairs])
    right = library.multiply(b[0], [own[:, r:] for own, r in pairs])
    return left, right


def add(library: ArrayLibrary, a: AnyParts, b: AnyParts) -> list[Any]:
    """Return the sum, whose ranks are the sums of the ranks, or else the sides."""
    joint = [library.side_by_side(pair) for pair in zip(a[1:], b[1:], strict=True)]
    require_memory([min(matrix.shape) for matrix in joint], "The sum's core", _MEND, itemsize=24)
    bases, coordinates = zip(*map(library.span, joint), strict=True)
    left, right = on_joint_factors(library, a, b, coordinates)
    return [left + right, *bases]


def inner(library: ArrayLibrary, a: AnyParts, b: AnyParts) -> Any:
    """Return ``<C, D x_k F_k' G_k>``."""
    overlaps = [u.T @ v for u, v in zip(a[1:], b[1:], strict=True)]
    return (a[0] * library.multiply(b[0], overlaps)).sum()


def hadamard(library: ArrayLibrary, a: AnyParts, b: AnyParts) -> list[Any]:
    """Return the product cell by cell: the Kronecker product of the cores, and of factors' rows.

    Where the product of the ranks reaches the side, the slices themselves are multiplied.
    """
    sizes = [(len(u), u.shape[1], v.shape[1]) for u, v in zip(a[1:], b[1:], strict=True)]
    rank = tuple(min(side, r * s) for side, r, s in sizes)
    require_memory(rank, "The product's core", _MEND, itemsize=24)
    factors, left_maps, right_maps = [], [], []
    for u, v, (side, r, s) in zip(a[1:], b[1:], sizes, strict=True):
        if r * s >= side:
            factors.append(library.convert(np.eye(side)))
            left_maps.append(u)
            right_maps.append(v)
        else:
            factors.append((u[:, :, None] * v[:, None, :]).reshape((side, r * s)))
            left_maps.append(library.convert(np.repeat(np.eye(r), s, axis=0)))
            right_maps.append(library.convert(np.tile(np.eye(s), (r, 1))))
    core = library.multiply(a[0], left_maps) * library.multiply(b[0], right_maps)
    return respanned(library, [core, *factors])


def mode_product(library: ArrayLibrary, parts: AnyParts, matrix: Any, mode: int) -> list[Any]:
    """Return the tensor with ``M F_k`` in place of one factor."""
    core, *factors = parts
    if scipy.sparse.issparse(matrix):
        factors[mode] = library.sparse_product(matrix, factors[mode])
    else:
        factors[mode] = library.convert(matrix) @ factors[mode]
    return respanned(library, [core, *factors])


def entries(parts: AnyParts, columns: Sequence[Any]) -> Any:
    """Return some cells, by operations that every library can differentiate."""
    core, *factors = parts
    first, *rows = (factor[index] for factor, index in zip(factors, columns, strict=True))
    partial = first @ core.reshape((core.shape[0], -1))
    for row in rows:
        count, rank = row.shape
        partial = partial.reshape((count, rank, partial.shape[1] // rank))
        partial = (partial * row[:, :, None]).sum(axis=1)
    return partial


def traced_norm(library: Autograd, parts: AnyParts) -> Any:
    """Return the norm with two exact derivatives, accurate even where a difference cancels.

    Write ``F_k = Q_k R_k + E_k`` with a constant basis ``Q_k``, so that ``E_k`` is zero and only
    has derivatives. Terms with two of the ``E_k`` add nothing below the fourth derivative.
    """
    core, *factors = parts
    bases = [library.functions.linalg.qr(library.constant(factor))[0] for factor in factors]
    inside = [basis.T @ factor for basis, factor in zip(bases, factors, strict=True)]
    squares = (library.multiply(core, inside) ** 2).sum()
    grams = [own.T @ own for own in inside]
    for k, factor in enumerate(factors):
        outside = factor - bases[k] @ inside[k]
        matrices = [*grams[:k], outside.T @ outside, *grams[k + 1 :]]
        squares = squares + (core * library.multiply(core, matrices)).sum()
    # The floor lets a squared norm be differentiated twice at zero, with no overflow.
    return (squares + library.least_normal() ** 0.6) ** 0.5
