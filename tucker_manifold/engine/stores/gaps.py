"""Cells that are missing together, as when a series starts late or was never reported."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ...manifold.multilinear import Array, mode_product
from .blocks import Block
from .store import Store
from .tables import Totals

DEPTHS = (0.0, 0.5, 0.9)  # Where classes begin, as the share of its cells that a fibre lacks.
_CLUSTERED = 1.5  # Times the variance that the counts of fibres have by chance.
_SHORT = 2.0  # Standard deviations, by which the count of a fibre with a gap falls short.
_MISSED = 0.5  # Cells. A fibre that has none is a gap if its slices' rates promise more.
_FEWEST_SLICES = 9  # The largest of so many errors exceeds nine in ten new ones.
_RARE = 0.05  # The chance of a run that is taken for a gap, in data that has some.
_FALSE_ALARMS = 0.01  # The share of tables with no gaps in which some are found.


@dataclass(frozen=True)
class Gaps:
    """The missing cells that lie together in a fibre, more than chance explains.

    A lone cell between two observed ones is no part of a gap.

    Attributes
    ----------
    seen : ndarray
        Which cells are observed.
    depths : ndarray
        Each cell's class in ``DEPTHS``, counted from 1, and 0 where it is in no gap.
    """

    seen: Array
    depths: Array

    @cached_property
    def across(self) -> int:
        """The mode of the units that have gaps, such as places. Gaps touch few of its slices.

        They also hardly run on from one slice to the next, as they do in time. A mode whose slices
        all have the same gaps, as one of a single slice does, has no room to move them.
        """

        def extent(k: int) -> float:
            if not (self.seen & self.depths.any(axis=k, keepdims=True)).any():
                return math.inf
            inside = np.moveaxis(self.depths > 0, k, 0).reshape(self.depths.shape[k], -1)
            runs = np.count_nonzero(inside[0]) + np.count_nonzero(inside[1:] > inside[:-1])
            return float(inside.any(axis=1).mean() * np.count_nonzero(inside) / runs)

        return min(range(self.depths.ndim), key=extent)

    def moved(self, share: float, seed: int) -> Array:
        """Return the depths of the same gaps in other slices, on about a share of all seen.

        Large gaps take up to twice that share, to reach enough slices.
        """
        shape, across, rng = self.seen.shape, self.across, np.random.default_rng(seed)
        # Few gaps are copied many times, or the few slices that got them would decide.
        sources = np.unique(np.nonzero(self.depths)[across])
        sources = np.resize(rng.permutation(sources), shape[across])
        depths = self.depths.take(sources, across) * self.seen
        slices = np.moveaxis(depths, across, 0)
        order = rng.permutation(len(slices))
        counts = np.count_nonzero(slices.reshape(len(slices), -1), axis=1)[order]
        before = (counts.cumsum() - counts) / self.seen.sum()
        too_few = (np.arange(len(order)) < _FEWEST_SLICES) & (before < 2 * share)
        slices[order[(before > share) & ~too_few]] = 0
        for k in range(len(shape)):  # No slice may be left empty.
            others = tuple(j for j in range(len(shape)) if j != k)
            depths *= (self.seen & (depths == 0)).any(axis=others, keepdims=True)
        return depths


def find_gaps(store: Store) -> Gaps | None:
    """Return the gaps of a store that is small enough to map, or None if it has none."""
    if not store.summary.count < store.size <= store.largest_table:
        return None

    def visit(block: Block, totals: Totals) -> None:
        block.add_into(totals.table("seen", store.shape), block.seen())

    seen, counts = store.map_reduce(visit)["seen"] > 0, store.summary.slice_counts
    if seen.ndim > 2:
        depths = _short_fibres(seen, counts)
    else:  # The fibres of a matrix are its slices, so only their runs can tell.
        depths = np.max([_runs_along(seen, k, own > 0) for k, own in enumerate(counts)], axis=0)
    return Gaps(seen, depths) if depths.any() else None


def _classes(shares: Array) -> Array:
    """Return the class of depth of fibres that lack some shares of their cells."""
    return np.searchsorted(DEPTHS, shares).astype(np.uint8)


def _short_fibres(seen: Array, counts: Sequence[Array]) -> Array:
    """Find the gaps of a tensor, in the fibres that lack more than their slices' rates explain."""
    count = counts[0].sum()
    rates = np.ix_(*((own * len(own) / count).astype(np.float32) for own in counts))
    chances = np.minimum(math.prod(rates, start=float(count / seen.size)), 1.0)  # type: ignore[arg-type]
    terms = (chances, chances * (1 - chances), chances - seen)
    independent = np.vdot(terms[2], terms[2])  # The sum of ``short**2``, were cells lost singly.
    depths = np.zeros(seen.shape, np.uint8)
    for k in range(seen.ndim):
        ones = np.ones((1, seen.shape[k]), np.float32)
        expected, variance, short = (mode_product(term, ones, k) for term in terms)
        if np.sum(short**2) > _CLUSTERED * (independent + 1):
            # A large block lowers its own slices' rates, until none of its fibres seems short.
            held = seen.sum(axis=k, keepdims=True)
            blank = (held == 0) & (np.maximum(expected, _companions(held, k)) > _MISSED)
            own = _classes(short / expected.clip(1e-9))
            own *= blank | (short > _SHORT * np.sqrt(variance))
            lone = np.roll(seen, 1, k) & np.roll(seen, -1, k)
            empty = chances == 0  # An empty slice has a variance of its own.
            own = np.where(own, own * ~(seen | lone), _runs_along(seen, k, counts[k] > 0))
            depths = np.maximum(depths, own * ~empty)
    return depths


def _companions(held: Array, mode: int) -> Array:
    """Return how many more cells a seen cell has in its fibre, in the poorest slice of each fibre.

    ``held`` counts the cells of the fibres along a mode. Those that are lost whole have no say.
    """
    fewest, pairs = np.full(held.shape, np.inf), held * (held - 1)
    for k in set(range(held.ndim)) - {mode}:
        others = tuple(j for j in range(held.ndim) if j != k)
        cells = held.sum(axis=others, keepdims=True)
        fewest = np.minimum(fewest, pairs.sum(axis=others, keepdims=True) / cells.clip(1))
    return fewest


def _runs_along(seen: Array, mode: int, used: Array) -> Array:
    """Return the depths of the runs along a mode that are too long for chance, in some slices."""
    depths, fibres = np.zeros(seen.shape, np.uint8), np.moveaxis(seen, mode, -1)[..., used]
    found = _runs_in_rows(fibres.reshape(-1, fibres.shape[-1]))
    np.moveaxis(depths, mode, -1)[..., used] = found.reshape(fibres.shape)
    return depths


def _runs_in_rows(seen: Array) -> Array:
    """Return the class of depth of each cell in a gap along its row, and 0 for the others."""
    side, depths = seen.shape[1], np.zeros(seen.shape, np.uint8)
    edges = np.flatnonzero(np.diff(seen, prepend=True, append=True))
    rows, starts = np.divmod(edges[::2], side + 1)
    lengths, missing = edges[1::2] - edges[::2], side - np.count_nonzero(seen, axis=1)[rows]
    # The number of such runs that a row would have, were its missing cells placed at random.
    logs = special.gammaln(np.arange(side + 1) + 1)
    chances = logs[missing] - logs[missing - lengths] - logs[side] + logs[side - lengths]
    expected = np.exp(chances) * (side - missing + 1)
    rare = np.flatnonzero(expected < _RARE)
    # There are gaps only if Simes' test finds more of them than chance gives to so many rows.
    if (np.sort(expected[rare]) < _FALSE_ALARMS * np.arange(1, len(rare) + 1) / len(seen)).any():
        for row, start, length in zip(rows[rare], starts[rare], lengths[rare], strict=True):
            depths[row, start : start + length] = 1
        depths *= _classes(1 - seen.mean(axis=1, keepdims=True))
    return depths
