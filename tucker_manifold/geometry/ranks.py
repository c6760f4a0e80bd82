"""Which shapes and Tucker ranks exist, and the dimension of their manifold."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from .multilinear import Shape

Rank: TypeAlias = int | Sequence[int]


def is_integer(value: Any) -> bool:
    """Tell whether ``value`` is a Python or NumPy integer, and not a boolean."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def validate_shape(shape: Sequence[int]) -> Shape:
    """Return ``shape`` as Python integers, whose products cannot overflow."""
    if np.ndim(shape) != 1 or not all(is_integer(side) for side in shape):
        raise ValueError(f"shape must hold one integer a mode, not {shape!r}.")
    sides = tuple(int(side) for side in shape)
    if len(sides) < 2:
        raise ValueError(f"A tensor needs at least 2 modes, but the shape is {sides}.")
    for mode, side in enumerate(sides):
        if side < 1:
            raise ValueError(f"The tensor is empty: mode {mode} of shape {sides} has no slices.")
    return sides


def validate_rank(shape: Sequence[int], rank: Rank) -> Shape:
    """Return one rank a mode, or explain why no tensor has that rank.

    A Tucker rank exists when ``1 <= r_k <= d_k`` and ``r_k <= prod_{j != k} r_j``.
    """
    shape = validate_shape(shape)
    given: Any = (rank,) * len(shape) if is_integer(rank) else rank
    if np.ndim(given) != 1 or not all(is_integer(r) for r in given):
        raise ValueError(f"rank must be an integer, or one integer a mode, not {rank!r}.")
    ranks = tuple(int(r) for r in given)
    if len(ranks) != len(shape):
        raise ValueError(
            f"rank {ranks} has {len(ranks)} entries, but shape {shape} has "
            f"{len(shape)} modes. Give one rank a mode."
        )
    for mode, (r, side) in enumerate(zip(ranks, shape, strict=True)):
        if not 1 <= r <= side:
            raise ValueError(
                f"The rank of mode {mode} is {r}, but must be at least 1 and at most "
                f"{side}, the size of that mode."
            )
    for mode, r in enumerate(ranks):
        others = math.prod(ranks) // r
        if r > others:
            raise ValueError(
                f"The rank of mode {mode} is {r}, but can be at most {others}, the product "
                f"of the other ranks in {ranks}. Lower it, or raise another."
            )
    return ranks


def feasible_rank(shape: Shape, rank: Sequence[int]) -> Shape:
    """Return the largest rank that exists and is nowhere above ``rank``."""
    ranks = [max(1, min(int(r), side)) for r, side in zip(rank, shape, strict=True)]
    return tuple(min(r, math.prod(ranks) // r) for r in ranks)


def dimension(shape: Shape, rank: Sequence[Any]) -> Any:
    """Return ``prod r_k + sum r_k (d_k - r_k)``. Ranks may be arrays that broadcast."""
    return math.prod(rank) + sum(r * (side - r) for r, side in zip(rank, shape, strict=True))
