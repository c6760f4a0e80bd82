"""Leading subspaces of a tensor that exists only block by block."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ...manifold.approximation import hosvd
from ...manifold.multilinear import (
    Array,
    Shape,
    left_singular,
    mode_product,
    multiply,
    unfold,
    widen,
)
from ...manifold.point import TuckerPoint
from ...manifold.tangent import core_of, off_span
from .blocks import Block, DenseBlock
from .dense import DenseStore
from .store import CellFunction, Store
from .totals import Totals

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


def core_in_bases(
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


def project_store(store: Store, function: CellFunction, basis: Array, mode: int) -> Array:
    """Return ``function``'s values with one mode projected on a basis, in one pass."""
    shape = (*store.shape[:mode], basis.shape[1], *store.shape[mode + 1 :])

    def visit(block: Block, totals: Totals) -> None:
        box = (*block.rows[:mode], slice(None), *block.rows[mode + 1 :])
        part = mode_product(function(block), basis[block.rows[mode]].T, mode)
        totals.table("projection", shape)[box] += part

    return store.map_reduce(visit)["projection"]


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


def sequential_search(
    store: Store,
    function: CellFunction,
    fixed: Sequence[Array],
    widths: Sequence[int],
    sweeps: int,
    seed: int,
) -> tuple[list[Array], Array]:
    """Return the widened bases, and the core of ``function``'s values in them.

    Only the last mode needs a Gram matrix, as in the sequentially truncated HOSVD. Each sweep then
    takes one pass, which projects on the basis of one of the last two modes in turn. That
    projection is small enough to improve the bases of all other modes in memory.
    """
    order = len(fixed)
    only_last = [*(basis.shape[1] for basis in fixed[:-1]), widths[-1]]
    bases = guess_bases(
        store, function, fixed, only_last, grams=True, diagonal_deleted=True, seed=seed
    )
    for sweep in range(sweeps):
        mode = order - 1 - sweep % 2
        small = project_store(store, function, bases[mode], mode)
        others = [k for k in range(order) if k != mode]
        if sweep == 0:
            bases[:-1] = [_widened_by(fixed[k], unfold(small, k), widths[k]) for k in others]
        maps = [np.eye(u.shape[1]) if k == mode else u.T for k, u in enumerate(bases)]
        for k in others[::-1]:
            bases[k] = _widened_by(fixed[k], unfold(multiply(small, maps, skip=k), k), widths[k])
            maps[k] = bases[k].T
    return bases, multiply(small, maps)


def _widened_by(fixed: Array, part: Array, width: int) -> Array:
    """Append to a basis the leading directions of a matrix outside its span."""
    count = width - fixed.shape[1]
    return widen(fixed, left_singular(off_span(fixed, part), count)[0] if count else fixed[:, :0])


def improve_bases(
    fixed: Sequence[Array], bases: Sequence[Array], parts: Sequence[Array]
) -> list[Array]:
    """Take one step of orthogonal iteration on the columns that are not fixed."""
    widths = [basis.shape[1] for basis in bases]
    return list(map(_widened_by, fixed, parts, widths))


def no_bases(shape: Shape) -> list[Array]:
    """Return a basis with no columns for each mode."""
    return [np.zeros((side, 0)) for side in shape]


def blocked_hosvd(store: Store, function: CellFunction, rank: Shape) -> TuckerPoint:
    """Return the HOSVD of ``function``'s values.

    A mode too long for a Gram matrix takes its factor from contractions with the
    other modes' factors, as in the sequentially truncated HOSVD.
    """
    if isinstance(store, DenseStore) and store.local and store.size <= _HELD_WHOLE:
        whole = np.zeros(store.shape)
        store.map_reduce(lambda block, _: block.add_into(whole, function(block)))
        return hosvd(whole, rank)
    empty = no_bases(store.shape)
    exact = [
        store.leading_vectors(function, k, r, against=empty[k], diagonal_deleted=False)
        for k, r in enumerate(rank)
    ]
    guesses = guess_bases(store, function, empty, rank, grams=False)
    lacking = sum(factor is None for factor in exact)
    for _ in range(1 + (lacking if lacking < 2 else 8)):
        factors = [g if e is None else e for e, g in zip(exact, guesses, strict=True)]
        parts = contract_store(store, function, factors)
        guesses = improve_bases(empty, factors, parts)
    return TuckerPoint(core_of(factors, parts), factors)


def largest(store: Store, function: CellFunction) -> float:
    """Return the largest absolute value of ``function``."""

    def visit(block: Block, totals: Totals) -> None:
        totals.collect("largest", float(np.abs(function(block)).max()))

    return max(store.map_reduce(visit)["largest"])
