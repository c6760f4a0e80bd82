"""The paper's gradient pruning, exact in one pass.

A cell is active when it is among the ``floor(level * n)`` largest gradients of
each of its slices, ``n`` being the slice's observed cells. Ties go to the cell
that comes first in C order, and a zero gradient is never active.

Each slice has a *band* known to hold its threshold. Cells above their bands are
pruned and counted inside the block. Only cells within a band leave it, to be
ranked exactly. Bands come from the last thresholds, or else from a histogram.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, TypeAlias

import numpy as np

from ...data.observations import cell_numbers
from ...engine.kernels.policy import compiler_works
from ...engine.stores.blocks import CellBlock
from ...engine.stores.tables import Totals, slice_table
from ...families.base import robust_scale
from ...losses.cells import Cells
from ...losses.entrywise import EntrywiseLoss
from ...losses.evaluation import Evaluation
from ...losses.passes import Prune, add_cells
from ...manifold.multilinear import Array, unfold
from ...manifold.point import TuckerPoint
from .bands import TINY, Bands, gradient_sizes, histogram_bands
from .rule import Measure, Rule, flag, move_to_target

Act: TypeAlias = Callable[[Cells, Array, Totals], None]

_WIDEST_GUESS = 0.08  # A wider band holds so many cells that a histogram is quicker.


@dataclass(frozen=True)
class SliceRule(Rule):
    """The cost ``L(T + S)``, with ``S`` from the paper's pruning at ``T``."""

    slack: ClassVar[float] = 1e-2
    prunes: ClassVar[bool] = True

    level: float
    bound: float | None
    side: int = 0
    # A cache of the last thresholds. It saves a pass, and never changes a result.
    guess: _Guess = field(default_factory=lambda: _Guess(), compare=False)

    def evaluate(self, loss: EntrywiseLoss, point: TuckerPoint, curvature: bool) -> Evaluation:
        bound = self.bound

        def act(cells: Cells, positions: Array, totals: Totals) -> None:
            move_to_target(cells, positions, bound, totals)

        totals, rest, active = self._select(
            loss, point, act, lambda visit: loss.sweep(point, visit, curvature)
        )
        if rest is not None:
            act(rest, active, totals)
            add_cells(rest, point, totals)
        return loss.conclude(point, totals, curvature)

    def reweigh(self, cells: Cells) -> None:
        """Drop the level's share of the largest gradients, since a sample has no whole slices."""
        sizes = gradient_sizes(cells.gradient, self.side)
        seen = cells.block.seen() > 0
        limit = np.quantile(sizes[seen], 1 - self.level) if seen.any() else 0.0
        cells.robustness = 1.0 * (sizes <= limit)
        cells.gradient = np.where(sizes <= limit, cells.gradient, 0.0)

    def last_pass(self, loss: EntrywiseLoss, point: TuckerPoint, then: Measure | None) -> Totals:
        bound, sample = self.bound, loss.sampled(point, loss.store.noise_sample)
        known = math.sqrt(loss.working.loss_scale or 0)
        scale = max(robust_scale(np.sqrt(sample.deviance())), known)

        def act(cells: Cells, positions: Array, totals: Totals) -> None:
            flag(cells, positions, np.sqrt(cells.deviance().take(positions)) / scale, bound, totals)
            if then is not None:
                then(cells, totals)

        totals, rest, active = self._select(
            loss, point, act, lambda visit: loss.over_cells(point, visit)
        )
        if rest is not None:
            act(rest, active, totals)
        return totals

    def active_in(self, gradient: Array) -> Array:
        """Return the active positions in a dense gradient, whose zeros count as missing cells."""
        sizes, modes = gradient_sizes(gradient, self.side), range(gradient.ndim)
        quotas = self._quotas([unfold(gradient != 0, k).sum(axis=1) for k in modes])
        lows, reached, above = [], np.zeros(sizes.shape, dtype=bool), Totals()
        for k, quota in enumerate(quotas):
            place = -max(int(quota.max()), 1)
            lows.append(np.partition(unfold(sizes, k), place, axis=1)[:, place].clip(TINY))
            reached |= sizes >= slice_table(lows[k], k, sizes.ndim)
            above["above", k] = 0
        bands = Bands(lows, [np.full(len(low), np.inf) for low in lows])
        active = self._rank(quotas, bands, above, sizes[reached], list(np.nonzero(reached)))
        return np.sort(np.flatnonzero(reached)[active])

    def _quotas(self, counts: Sequence[Array]) -> list[Array]:
        # The nudge keeps 0.29 * 100 from rounding down to 28.
        return [np.floor(self.level * n + 1e-9) for n in counts]

    def _select(
        self, loss: EntrywiseLoss, point: TuckerPoint, act: Act, run: Callable[[Prune], Totals]
    ) -> tuple[Totals, Cells | None, Array]:
        """Act on the surely active cells. Return the unsure ones, and which are active."""
        quotas = self._quotas(loss.store.summary.slice_counts)
        compiled = loss.compiled and compiler_works()
        for bands in (self.guess.bands, None):
            bands = bands or histogram_bands(loss, point, quotas, self.level, self.side)
            totals = run(_visitor(bands, self.side, compiled, act))
            size, *columns = totals.columns("unsure") or [np.zeros(0)]
            indices = columns[: len(point.shape)] or [np.zeros(0, dtype=int)] * len(point.shape)
            active = self._rank(quotas, bands, totals, size, indices)
            if active is not None:
                break
        else:  # Only NaN gradients defeat the histogram.
            totals.add("value", np.inf)
            active = np.zeros(0, dtype=int)
        if not columns:
            return totals, None, active
        block = CellBlock.from_columns(point.shape, columns, loss.store.layout.inputs)
        return totals, loss.sampled(point, block), active

    def _rank(
        self, quotas: list[Array], bands: Bands, totals: Totals, size: Array, indices: list[Array]
    ) -> Array | None:
        """Return the active ones of the unsure cells, or None if a band missed."""
        order = np.argsort(-size)
        if not np.diff(size[order]).all():  # Ties need the slower sort.
            order = np.lexsort((cell_numbers(indices, list(map(len, quotas))), -size))
        size, active, thresholds = size[order], np.ones(len(size), dtype=bool), []
        for k, quota in enumerate(quotas):
            index, low, high = indices[k][order], bands.low[k], bands.high[k]
            chosen = size > high[index]
            within = np.flatnonzero((size >= low[index]) & ~chosen)
            keys = index[within].astype(np.min_scalar_type(len(quota)))
            within = within[np.argsort(keys, kind="stable")]
            held = np.bincount(keys, minlength=len(quota))
            room = quota - totals["above", k]
            if (room < 0).any() or ((room > held) & (low > TINY)).any():
                return None
            place = np.arange(len(within)) - (held.cumsum() - held)[index[within]]
            chosen[within[place < room[index[within]]]] = True
            active &= chosen
            threshold = np.where(room > held, TINY, high)
            last = within[place == room[index[within]] - 1]
            threshold[index[last]] = size[last]
            thresholds.append(threshold)
        self.guess.update(thresholds)
        return order[active]


class _Guess:
    """Bands round the last thresholds, as wide as those have been moving."""

    def __init__(self) -> None:
        self._last: list[Array] | None = None
        self.bands: Bands | None = None

    def update(self, thresholds: list[Array]) -> None:
        last, self._last, self.bands = self._last, thresholds, None
        with np.errstate(all="ignore"):
            moves = [
                np.nan_to_num(np.abs(np.log(new / old)), nan=0.0, posinf=50.0)
                for new, old in zip(thresholds, last or thresholds, strict=True)
            ]
            usual = 0.03 if last is None else np.quantile(np.concatenate(moves), 0.9)
            if usual < _WIDEST_GUESS:
                pairs = list(
                    zip(thresholds, (np.exp(2 * (m + usual) + 3e-3) for m in moves), strict=True)
                )
                self.bands = Bands(
                    [np.maximum(t / w, TINY) for t, w in pairs], [t * w for t, w in pairs]
                )


def _visitor(bands: Bands, side: int, compiled: bool, act: Act) -> Prune:
    def visit(cells: Cells, totals: Totals) -> None:
        sure, unsure = bands.sort_out(cells, side, compiled, totals)
        cells.drop(unsure)
        act(cells, sure, totals)

    return visit
