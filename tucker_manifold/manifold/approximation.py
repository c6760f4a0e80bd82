"""Low-rank approximation of tensors held in memory: HOSVD and HOOI."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .multilinear import (
    Array,
    left_singular,
    mode_product,
    multiply,
    nearest_rotation,
    unfold,
    widen,
)
from .point import (
    TracedPoint,
    TuckerPoint,
    as_point,
    canonical,
    free_modes,
    orthonormal,
    orthonormalize,
    rotate,
    with_whole_modes,
)
from .ranks import Rank, compressed_rank, validate_shape, whole_modes
from .subspace import InMemory, SubspaceIteration
from .tangent import corner, off_span
from .tied import UNTIED, TiedModes, joint_spectrum


def require_real(array: Any, name: str) -> None:
    """Refuse complex numbers, text and other objects, naming the first bad cell."""
    kind = np.dtype(array.dtype).kind
    if kind in "biuf":
        return
    cause = {"c": "complex numbers", "U": "text", "S": "text"}.get(kind, f"{array.dtype} values")
    where = ""
    if isinstance(array, np.ndarray) and array.size:
        first = int(np.argmax(array.imag != 0)) if kind == "c" else 0
        cell = tuple(int(i) for i in np.unravel_index(first, array.shape))
        where = f", first {array[cell]} at cell {cell}"
    raise ValueError(f"{name} holds {cause}{where}. Convert it to real numbers.")


def complete_array(array: ArrayLike, name: str = "The array") -> Array:
    """Return a tensor with no missing or infinite cell as float64."""
    values = np.asarray(array)
    require_real(values, name)
    validate_shape(values.shape)
    bad = ~np.isfinite(values) | np.ma.getmask(array)
    if bad.any():
        cell = tuple(int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
        raise ValueError(
            f"{name} is missing (NaN or masked) or infinite at cell {cell}. "
            "Every cell must be finite here; decompose accepts missing cells."
        )
    return values.astype(float, copy=False)


def _leading_factors(tensor: Array, rank: Sequence[int]) -> list[Array]:
    return [left_singular(unfold(tensor, k), r)[0] for k, r in enumerate(rank)]


def _project(tensor: Array, factors: Sequence[Array]) -> TuckerPoint:
    return canonical(TuckerPoint(multiply(tensor, [u.T for u in factors]), factors))


def truncate(tucker: TuckerPoint, rank: Sequence[int]) -> TuckerPoint:
    """Return the HOSVD of a tensor in Tucker form, through its core alone."""
    point = orthonormalize(tucker)
    return rotate(point, _leading_factors(point.core, rank))


def retract(point: TuckerPoint, tangent: Sequence[Array], tied: TiedModes = UNTIED) -> TuckerPoint:
    """Return the HOSVD of a point plus a tangent, with factors aligned to the point's.

    The sum is written on ``[U_k, Q_k]``, where ``Q_k`` spans ``W_k``. So its core has
    at most twice the rank, and no more than the rank where a factor cannot move.
    """
    rank, free = point.rank, free_modes(point)
    bases = list(point.factors)
    for k in free:
        bases[k] = widen(bases[k], tangent[k + 1])
    core = np.zeros([basis.shape[1] for basis in bases])
    core[corner(point, None)] = point.core + tangent[0]
    for k in free:
        across = bases[k][:, rank[k] :].T @ tangent[k + 1]
        core[corner(point, k)] = mode_product(point.core, across, k)
    groups = [group for group in tied.partition(core.ndim) if group[0] in free]
    rotations = [joint_spectrum(core, group, rank[group[0]])[0] for group in groups]
    for group, rotation in zip(groups, rotations, strict=True):
        rotation = rotation @ nearest_rotation(rotation[: rank[group[0]]].T)
        basis = bases[group[0]] @ rotation
        for k in group:
            core, bases[k] = mode_product(core, rotation.T, k), basis
    return TuckerPoint(tied.symmetrised(core), bases)


def _through_core(
    approximate: Callable[[Array, Rank], TuckerPoint], point: TuckerPoint, rank: Rank
) -> TuckerPoint:
    """Approximate a point by way of its core, which is padded with zeros up to a higher rank."""
    point, least = orthonormal(as_point(point)), compressed_rank(point.shape, rank)
    added = [max(0, wanted - r) for wanted, r in zip(least, point.rank, strict=True)]
    bases = [widen(u, np.eye(len(u), count)) for u, count in zip(point.factors, added, strict=True)]
    small = approximate(np.pad(point.core, [(0, count) for count in added]), least)
    factors = [basis @ factor for basis, factor in zip(bases, small.factors, strict=True)]
    whole = whole_modes(point.shape, rank)
    return with_whole_modes(canonical(TuckerPoint(small.core, factors)), whole)


def hosvd(array: ArrayLike | TuckerPoint, rank: Rank) -> TuckerPoint:
    """Return the truncated HOSVD of a complete array or a point. The public one takes more."""
    if isinstance(array, TracedPoint):
        return array.truncated(rank)
    if isinstance(array, TuckerPoint):
        return _through_core(hosvd, array, rank)
    tensor = complete_array(array)
    factors = _leading_factors(tensor, compressed_rank(tensor.shape, rank))
    whole = whole_modes(tensor.shape, rank)
    for k in whole:
        factors[k] = np.eye(tensor.shape[k])
    return with_whole_modes(_project(tensor, factors), whole)


def hooi(
    array: ArrayLike | TuckerPoint,
    rank: Rank,
    *,
    max_iterations: int = 100,
    tolerance: float = 1e-8,
) -> TuckerPoint:
    """Approximate an array by higher-order orthogonal iteration.

    From the HOSVD, each ``U_k`` in turn becomes the leading left singular vectors
    of ``X x_{j != k} U_j'``.

    Parameters
    ----------
    array : array_like or TuckerPoint
        A finite real tensor of order 2 or more. A point is not made dense.
    rank : int or sequence of int
        The Tucker rank. None leaves a mode whole.
    max_iterations : int
        The most sweeps over the modes.
    tolerance : float
        Stop when no factor's span moves by more than this.

    Returns
    -------
    TuckerPoint
    """
    if isinstance(array, TuckerPoint):
        of_core = partial(hooi, max_iterations=max_iterations, tolerance=tolerance)
        return _through_core(of_core, array, rank)
    tensor = complete_array(array)
    iteration = SubspaceIteration(_leading_factors(tensor, compressed_rank(tensor.shape, rank)))
    for _ in range(max_iterations):
        before = list(iteration.bases)
        iteration.sweep(InMemory(tensor))
        moves = map(off_span, before, iteration.bases)
        if max(np.linalg.norm(move) for move in moves) <= tolerance:
            break
    return with_whole_modes(_project(tensor, iteration.bases), whole_modes(tensor.shape, rank))
