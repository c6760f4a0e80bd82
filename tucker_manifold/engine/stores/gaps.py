"""Cells that are missing together, as when a series starts late or was never reported."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...manifold.multilinear import Array
from .blocks import Block
from .store import Store
from .tables import Totals

DEPTHS = (0.0, 0.5, 0.9)  # Where classes begin, as the share of its cells that a fibre lacks.
_CLUSTERED = 1.5  # Times the variance that the counts of fibres have by chance.
_SHORT = 2.0  # Standard deviations, by which the count of a fibre with a gap falls short.


@dataclass(frozen=True)
class Gaps:
    """The missing cells of fibres that lack more than their slices' rates explain.

    A lone cell between two observed ones is no part of a gap.

    Attributes
    ----------
    seen : ndarray
        Which cells are observed.
    depths : ndarray
        Each cell's class in ``DEPTHS``, counted from 1, and 0 where it is in no gap.
    mode : int
        The one along which missing cells cluster most.
    """

    seen: Array
    depths: Array
    mode: int

    def moved(self, share: float, seed: int) -> Array:
        """Return the depths of the same gaps in other slices, on at most a share of all seen."""
        shape, rng = self.seen.shape, np.random.default_rng(seed)
        across = max((k for k in range(len(shape)) if k != self.mode), key=shape.__getitem__)
        depths = self.depths.take(rng.permutation(shape[across]), across) * self.seen
        slices = np.moveaxis(depths, across, 0)
        order = rng.permutation(len(slices))
        counts = np.count_nonzero(slices.reshape(len(slices), -1), axis=1)[order]
        slices[order[counts.cumsum() > share * self.seen.sum()]] = 0
        for k in range(len(shape)):  # No slice may be left empty.
            others = tuple(j for j in range(len(shape)) if j != k)
            depths *= (self.seen & (depths == 0)).any(axis=others, keepdims=True)
        return depths


def find_gaps(store: Store) -> Gaps | None:
    """Return the gaps of a store that is small enough to map, or None if it has none."""
    count, size, order = store.summary.count, store.size, len(store.shape)
    if order < 3 or not count < size <= store.largest_table:
        return None

    def visit(block: Block, totals: Totals) -> None:
        block.add_into(totals.table("seen", store.shape), block.seen())

    seen = store.map_reduce(visit)["seen"] > 0
    rates = np.ix_(*(own * len(own) / count for own in store.summary.slice_counts))
    chances = np.minimum(math.prod(rates, start=count / size), 1.0)  # type: ignore[arg-type]
    depths, ratios = np.zeros(store.shape, np.uint8), []
    for k in range(order):
        terms = (chances, chances * (1 - chances), chances - seen)
        expected, variance, short = (term.sum(axis=k, keepdims=True) for term in terms)
        ratios.append(np.sum(short**2) / (variance.sum() + 1))
        if ratios[-1] > _CLUSTERED:
            own = np.searchsorted(DEPTHS, short / expected.clip(1e-9)).astype(np.uint8)
            lone = np.roll(seen, 1, k) & np.roll(seen, -1, k)
            depths = np.maximum(depths, own * (short > _SHORT * np.sqrt(variance)) * ~lone)
    depths *= ~seen & (chances > 0)  # An empty slice has a variance of its own.
    return Gaps(seen, depths, int(np.argmax(ratios))) if depths.any() else None
