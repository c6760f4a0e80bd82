"""Leading subspaces of a tensor that exists only block by block.

The tensor is a function's values on a store. One pass over it feeds one sweep of the subspace
iteration, in either of two ways. It gives the contractions of all modes at once, which any store
can do. Or, for half the work, it projects one mode on its basis, which leaves an array so small
that the other modes are swept in memory.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ...manifold.approximation import hosvd, truncate
from ...manifold.multilinear import (
    Array,
    Shape,
    fold,
    left_singular,
    mode_product,
    multiply,
    unfold,
    widen,
)
from ...manifold.point import TuckerPoint, orthonormalize, rotate
from ...manifold.subspace import Contracted, InMemory, SubspaceIteration, leading_basis
from ...manifold.tangent import core_of, factor_gradient, riemannian_gradient, tucker_form
from .blocks import Block, DenseBlock
from .dense import LONGEST_GRAM, DenseStore
from .store import CellFunction, Store
from .tables import Totals

Contract: TypeAlias = Callable[[Block, Array, Sequence[Array], Totals], None]

_HELD_WHOLE = 2**20
_MOST_PROJECTED = 0.08  # Of the data's size.


def contract_store(
    store: Store,
    function: CellFunction,
    factors: Sequence[Array],
    contract: Contract = Block.contract,
) -> list[Array]:
    """Return the contractions of ``function``'s values with the factors, in one pass."""
    size = int(np.prod([factor.shape[1] for factor in factors]))
    totals = store.map_reduce(
        lambda block, totals: contract(block, function(block), factors, totals), core_size=size
    )
    return [totals["contraction", k] for k in range(len(factors))]


def _core_in_bases(
    store: Store, function: CellFunction, bases: Sequence[Array], contract: Contract
) -> Array:
    """Return ``function``'s values with every mode projected on its basis, in one pass."""

    def visit(block: Block, totals: Totals) -> None:
        if isinstance(block, DenseBlock):  # This takes far fewer products than all contractions.
            totals.add("core", multiply(function(block), [u.T for u in block.restrict(bases)]))
        else:
            contract(block, function(block), bases, totals)

    totals = store.map_reduce(visit, core_size=math.prod(u.shape[1] for u in bases))
    listed = core_of(bases, [totals["contraction", 0]]) if ("contraction", 0) in totals else 0.0
    return totals.get("core", 0.0) + listed


def can_project(store: Store, widths: Sequence[int]) -> bool:
    """Tell whether projections on either of the last two modes are worth holding in memory."""
    if not (isinstance(store, DenseStore) and store.local and store.size > _HELD_WHOLE):
        return False
    share = max(w / side for w, side in zip(widths[-2:], store.shape[-2:], strict=True))
    return len(widths) > 2 and share <= _MOST_PROJECTED and share * store.size <= 4 * _HELD_WHOLE


def _project_store(store: Store, function: CellFunction, basis: Array, mode: int) -> InMemory:
    """Return ``function``'s values with one mode projected on a basis, in one pass."""
    shape = (*store.shape[:mode], basis.shape[1], *store.shape[mode + 1 :])

    def visit(block: Block, totals: Totals) -> None:
        box = (*block.rows[:mode], slice(None), *block.rows[mode + 1 :])
        part = mode_product(function(block), basis[block.rows[mode]].T, mode)
        totals.table("projection", shape)[box] += part

    return InMemory(store.map_reduce(visit)["projection"], projected=mode)


def no_bases(shape: Shape) -> list[Array]:
    """Return a basis with no columns for each mode."""
    return [np.zeros((side, 0)) for side in shape]


def guess_bases(
    store: Store,
    function: CellFunction,
    fixed: Sequence[Array],
    widths: Sequence[int],
    *,
    grams: bool,
    diagonal_deleted: bool = False,
    seed: int = 0,
) -> list[Array]:
    """Widen each fixed basis by leading Gram vectors where affordable, else at random."""
    bases = []
    for k, (basis, width) in enumerate(zip(fixed, widths, strict=True)):
        side, count = len(basis), width - basis.shape[1]
        found = None
        if grams and 0 < count < side - basis.shape[1]:
            found = store.leading_vectors(
                function, k, count, against=basis, diagonal_deleted=diagonal_deleted and side >= 20
            )
        if found is None:
            found = np.random.default_rng([seed, side]).standard_normal((side, count))
        bases.append(widen(basis, found))
    return bases


def search_directions(
    store: Store,
    function: CellFunction,
    fixed: Sequence[Array],
    widths: Sequence[int],
    *,
    grams: bool,
    sweeps: int,
    seed: int,
    contract: Contract = Block.contract,
) -> TuckerPoint:
    """Widen fixed bases by the leading directions of ``function``'s values, and project on them.

    The first guess comes from Gram matrices with their diagonals deleted, or else is random.
    """
    if grams and can_project(store, widths) and store.shape[-1] <= LONGEST_GRAM:
        return _search_by_projections(store, function, fixed, widths, sweeps, seed)
    guess = guess_bases(
        store, function, fixed, widths, grams=grams, diagonal_deleted=True, seed=seed
    )
    iteration = SubspaceIteration(guess, fixed)
    for _ in range(sweeps):
        iteration.sweep(Contracted(contract_store(store, function, iteration.bases, contract)))
    return TuckerPoint(_core_in_bases(store, function, iteration.bases, contract), iteration.bases)


def _search_by_projections(
    store: Store,
    function: CellFunction,
    fixed: Sequence[Array],
    widths: Sequence[int],
    sweeps: int,
    seed: int,
) -> TuckerPoint:
    """Project on the last two modes in turn, from the sequentially truncated HOSVD.

    Only the last mode needs a Gram matrix. The others are guessed from the projection on it.
    """
    last = len(fixed) - 1
    only_last = [*(basis.shape[1] for basis in fixed[:-1]), widths[-1]]
    guess = guess_bases(
        store, function, fixed, only_last, grams=True, diagonal_deleted=True, seed=seed
    )
    small = _project_store(store, function, guess[last], last)
    for k in range(last):
        guess[k] = leading_basis(unfold(small.tensor, k), widths[k], fixed[k])
    iteration = SubspaceIteration(guess, fixed)
    iteration.sweep(small, reversed(small.modes))
    for sweep in range(1, sweeps):
        mode = last - sweep % 2
        small = _project_store(store, function, iteration.bases[mode], mode)
        iteration.sweep(small, reversed(small.modes))
    return TuckerPoint(small.core(iteration.bases), iteration.bases)


def blocked_hooi(store: Store, function: CellFunction, rank: Shape, seed: int) -> TuckerPoint:
    """Return a few sweeps of higher-order orthogonal iteration on ``function``'s values.

    Each basis has a spare column, to show whether the spectrum has a gap at the rank. With a gap,
    a random guess is enough. Otherwise the slower Gram matrices give the guess.
    """
    empty = no_bases(store.shape)
    widths = [min(side, r + 1) for side, r in zip(store.shape, rank, strict=True)]
    guess = guess_bases(store, function, empty, widths, grams=False, seed=seed)
    if can_project(store, widths):
        point = _hooi_by_projections(store, function, guess, rank)
    else:
        point = _hooi_by_contractions(store, function, guess, rank)
    if point is not None:
        return point
    iteration = SubspaceIteration(
        guess_bases(store, function, empty, widths, grams=True, seed=seed)
    )
    iteration.sweep(Contracted(contract_store(store, function, iteration.bases)))
    return _at_rank(iteration.bases, contract_store(store, function, iteration.bases), rank)


def _hooi_by_projections(
    store: Store, function: CellFunction, guess: Sequence[Array], rank: Shape
) -> TuckerPoint | None:
    """Project on the last two modes in turn. Return None if the spectrum shows no gap."""
    last, iteration = len(rank) - 1, SubspaceIteration(guess)
    # The first projection is swept three times, since all bases are still random.
    for mode, repeats in ((last - 1, 3), (last, 1), (last - 1, 1)):
        small = _project_store(store, function, iteration.bases[mode], mode)
        iteration.sweep(small, small.modes * repeats)
    if not all(_has_gap(iteration.contractions[k], r) for k, r in enumerate(rank)):
        return None
    iteration = SubspaceIteration([u[:, :r] for u, r in zip(iteration.bases, rank, strict=True)])
    small = _project_store(store, function, iteration.bases[last], last)
    iteration.sweep(small, small.modes)
    return orthonormalize(TuckerPoint(small.core(iteration.bases), iteration.bases))


def _hooi_by_contractions(
    store: Store, function: CellFunction, guess: Sequence[Array], rank: Shape
) -> TuckerPoint | None:
    """Sweep until the spectrum shows a gap. Return None if three sweeps show none."""
    iteration = SubspaceIteration(guess)
    parts = contract_store(store, function, guess)
    for _ in range(3):
        iteration.sweep(Contracted(parts))
        parts = contract_store(store, function, iteration.bases)
        if all(map(_has_gap, parts, rank)):
            return _at_rank(iteration.bases, parts, rank)
    return None


def _has_gap(contraction: Array, rank: int) -> bool:
    if rank >= min(contraction.shape):
        return True
    values = left_singular(contraction, rank + 1)[1]
    return bool(values[-2] > 2 * values[-1])


def _at_rank(bases: list[Array], parts: list[Array], rank: Shape) -> TuckerPoint:
    """Truncate the projection on the bases, then take the gradient step that the parts hold."""
    core = core_of(bases, parts)
    rotations = [left_singular(unfold(core, k), r)[0] for k, r in enumerate(rank)]
    point = rotate(TuckerPoint(core, bases), rotations)
    narrow = []
    for k, part in enumerate(parts):
        tensor = fold(part, k, (*core.shape[:k], len(part), *core.shape[k + 1 :]))
        narrow.append(unfold(multiply(tensor, [q.T for q in rotations], skip=k), k))
    step = riemannian_gradient(point, factor_gradient(point, narrow)).factors
    return truncate(tucker_form(point, [0 * point.core, *step], plus=True), rank)


def blocked_hosvd(store: Store, function: CellFunction, rank: Shape) -> TuckerPoint:
    """Return the HOSVD of ``function``'s values.

    A mode too long for a Gram matrix takes its factor from contractions with the
    other modes' factors, as in the sequentially truncated HOSVD.
    """
    if isinstance(store, DenseStore) and store.local and store.size <= _HELD_WHOLE:
        whole = np.zeros(store.shape)
        store.map_reduce(lambda block, _: block.add_into(whole, function(block)))
        return hosvd(whole, rank)
    empty, long_modes = no_bases(store.shape), []
    guess = guess_bases(store, function, empty, rank, grams=False)
    for k, r in enumerate(rank):
        exact = store.leading_vectors(function, k, r, against=empty[k], diagonal_deleted=False)
        if exact is None:
            long_modes.append(k)
        else:
            guess[k] = exact
    iteration = SubspaceIteration(guess)
    parts = contract_store(store, function, guess)
    # One long mode is found in one sweep. Several depend on each other.
    for _ in range(len(long_modes) if len(long_modes) < 2 else 8):
        iteration.sweep(Contracted(parts), long_modes)
        parts = contract_store(store, function, iteration.bases)
    return TuckerPoint(core_of(iteration.bases, parts), iteration.bases)


def largest(store: Store, function: CellFunction) -> float:
    """Return the largest absolute value of ``function``."""

    def visit(block: Block, totals: Totals) -> None:
        totals.collect("largest", float(np.abs(function(block)).max()))

    return max(store.map_reduce(visit)["largest"])
