"""Which shapes and Tucker ranks exist, and the dimension of their manifold."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ..engine.memory import require_memory
from .multilinear import Array, Shape

Rank: TypeAlias = int | Sequence[int | None]


def is_integer(value: Any) -> bool:
    """Tell whether ``value`` is a Python or NumPy integer, and not a boolean."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def validate_mode(mode: Any, order: int, name: str) -> int:
    """Return a mode's number from 0, where negative numbers count from the end."""
    if not is_integer(mode) or not -order <= mode < order:
        raise ValueError(f"{name} names the mode {mode!r}, but the modes are 0 to {order - 1}.")
    return int(mode) % order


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

    A Tucker rank exists when ``1 <= r_k <= d_k`` and ``r_k <= prod_{j != k} r_j``. A mode may
    also be left whole, by None or by its side.
    """
    shape = validate_shape(shape)
    given: Any = (rank,) * len(shape) if is_integer(rank) else rank
    if np.ndim(given) != 1 or not all(r is None or is_integer(r) for r in given):
        raise ValueError(f"rank must be an integer, or one integer or None a mode, not {rank!r}.")
    given = tuple(r if r is None else int(r) for r in given)
    if len(given) != len(shape):
        raise ValueError(
            f"rank {given} has {len(given)} entries, but shape {shape} has "
            f"{len(shape)} modes. Give one rank a mode."
        )
    ranks = tuple(side if r is None else r for r, side in zip(given, shape, strict=True))
    for mode, (r, side) in enumerate(zip(ranks, shape, strict=True)):
        if not 1 <= r <= side:
            raise ValueError(
                f"The rank of mode {mode} is {r}, but must be at least 1 and at most "
                f"{side}, the size of that mode."
            )
    for mode, r in enumerate(ranks):
        others = math.prod(ranks) // r
        if others < r < shape[mode]:
            raise ValueError(
                f"The rank of mode {mode} is {r}, but can be at most {others}, the product "
                f"of the other ranks in {ranks}. Lower it, or raise another."
            )
    return ranks


def feasible_rank(shape: Shape, rank: Sequence[int]) -> Shape:
    """Return the largest rank that exists and is nowhere above ``rank``."""
    ranks = [max(1, min(int(r), side)) for r, side in zip(rank, shape, strict=True)]
    return tuple(min(r, math.prod(ranks) // r) for r in ranks)


def compressed_rank(shape: Shape, rank: Rank) -> Shape:
    """Return the least rank that holds the same tensors.

    A whole mode's slices span no more directions than the product of the other ranks.
    """
    return feasible_rank(shape, validate_rank(shape, rank))


def whole_modes(shape: Shape, rank: Rank) -> Shape:
    """Return the modes that a valid rank leaves whole, so that their factor is the identity."""
    given: Array = np.broadcast_to(np.array(rank), len(shape))
    ranks = validate_rank(shape, rank)
    modes = tuple(k for k, r in enumerate(ranks) if given[k] is None or r * r > math.prod(ranks))
    for k in modes:
        mend = f"Give it the rank {feasible_rank(shape, ranks)[k]}, which holds the same tensors."
        require_memory([shape[k]] * 2, f"The factor of the whole mode {k}", mend, itemsize=16)
    return modes


def dimension(shape: Shape, rank: Sequence[Any]) -> Any:
    """Return ``prod r_k + sum r_k (d_k - r_k)``. Ranks may be arrays that broadcast."""
    return math.prod(rank) + sum(r * (side - r) for r, side in zip(rank, shape, strict=True))
