"""A pass in two steps: pick a few cells from each block, and then work on those alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from ...manifold.multilinear import Array
from ..threads import share_out
from .blocks import Block, CellBlock
from .store import Store
from .tables import Totals, merge

Candidates: TypeAlias = tuple[CellBlock, Array] | None  # Some cells, with one number for each.


def in_two_steps(
    store: Store,
    screen: Callable[[Block, Totals], Candidates],
    judge: Callable[[Block, Array, Totals], None],
    *,
    core_size: int,
) -> Totals:
    """Run ``screen`` on every block, and ``judge`` on the candidates that it returns.

    Candidates from Dask's workers are judged here. They are smaller than what ``judge`` makes of
    them, and a worker is slow at such work, since it maps each temporary array anew.
    """
    local = store.local

    def visit(block: Block, totals: Totals) -> None:
        found = screen(block, totals)
        if found is None:
            return
        if local:
            judge(*found, totals)
        else:
            cells, values = found
            totals.collect("candidates", (cells.compact(), values))

    totals = store.map_reduce(visit, core_size=core_size)
    waiting = totals.pop("candidates", [])

    def work(places: Iterator[int]) -> Totals:
        own = Totals()
        with np.errstate(all="ignore"):
            for place in places:
                (block, values), waiting[place] = waiting[place], None
                judge(block, values, own)
        return own

    return merge(totals, *share_out(work, range(len(waiting))))
