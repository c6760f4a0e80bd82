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
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..families.base import robust_scale
from ..geometry.multilinear import Array
from ..geometry.point import TuckerPoint
from ..losses.base import Evaluation
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss, Prune, add_cells
from ..storage.blocks import CellBlock
from ..storage.observations import cell_numbers
from ..storage.tally import Tally
from .bands import TINY, Bands, histogram_bands
from .objective import Objective, flag, move_to_target

Act: TypeAlias = Callable[[Cells, Array, Tally], None]

_WIDEST_GUESS = 0.25


class SliceRule(Objective):
    """The cost ``L(T + S)``, with ``S`` from the paper's pruning at ``T``."""

    roughness = 1e-2

    def __init__(self, loss: EntrywiseLoss, level: float, bound: float | None) -> None:
        self.loss, self.level, self.bound = loss, level, bound
        counts = loss._store.summary.slice_counts
        # The nudge keeps 0.29 * 100 from rounding down to 28.
        self._quotas = [np.floor(level * count + 1e-9) for count in counts]
        self._last: list[Array] | None = None
        self._guess: Bands | None = None

    def evaluate(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        bound = self.bound

        def act(cells: Cells, positions: Array, tally: Tally) -> None:
            move_to_target(cells, positions, bound, tally)

        tally, rest, active = self._select(
            point, act, lambda visit: self.loss._sweep(point, visit, curvature)
        )
        if rest is not None:
            act(rest, active, tally)
            add_cells(rest, point, tally)
        return self.loss._conclude(point, tally, curvature)

    def last_pass(self, point: TuckerPoint, then: Prune | None) -> Tally:
        bound, family = self.bound, self.loss.family
        sample = Cells(self.loss._store.nonzero_sample, family, point)
        scale = max(robust_scale(np.sqrt(sample.deviance())), math.sqrt(family.loss_scale or 0))

        def act(cells: Cells, positions: Array, tally: Tally) -> None:
            flag(cells, positions, np.sqrt(cells.deviance().take(positions)) / scale, bound, tally)
            if then is not None:
                then(cells, tally)

        tally, rest, active = self._select(
            point, act, lambda visit: self.loss._over_cells(point, visit)
        )
        if rest is not None:
            act(rest, active, tally)
        return tally

    def _select(
        self, point: TuckerPoint, act: Act, run: Callable[[Prune], Tally]
    ) -> tuple[Tally, Cells | None, Array]:
        """Act on the surely active cells. Return the unsure ones, and which are active."""
        for bands in (self._guess, None):
            bands = bands or histogram_bands(self.loss, point, self._quotas, self.level)
            tally = run(_visitor(bands, act))
            size, *columns = tally.columns("unsure") or [np.zeros(0)]
            indices = columns[: len(point.shape)] or [np.zeros(0, dtype=int)] * len(point.shape)
            active = self._rank(bands, tally, size, indices)
            if active is not None:
                break
        else:  # Only NaN gradients defeat the histogram.
            tally.add("value", np.inf)
            active = np.zeros(0, dtype=int)
        if not columns:
            return tally, None, active
        block = CellBlock(point.shape, indices, *columns[len(point.shape) :])
        with np.errstate(all="ignore"):
            return tally, Cells(block, self.loss.family, point), active

    def _rank(self, bands: Bands, tally: Tally, size: Array, indices: list[Array]) -> Array | None:
        """Return the active ones of the unsure cells, or None if a band missed."""
        order = np.lexsort((cell_numbers(indices, self.loss.shape), -size))
        size, active, thresholds = size[order], np.ones(len(size), dtype=bool), []
        for k, quota in enumerate(self._quotas):
            index, low, high = indices[k][order], bands.low[k], bands.high[k]
            chosen = size > high[index]
            within = np.flatnonzero((size >= low[index]) & ~chosen)
            keys = index[within].astype(np.min_scalar_type(len(quota)))
            within = within[np.argsort(keys, kind="stable")]
            held = np.bincount(keys, minlength=len(quota))
            room = quota - tally["above", k]
            if (room < 0).any() or ((room > held) & (low > TINY)).any():
                return None
            place = np.arange(len(within)) - (held.cumsum() - held)[index[within]]
            chosen[within[place < room[index[within]]]] = True
            active &= chosen
            threshold = np.where(room > held, TINY, high)
            last = within[place == room[index[within]] - 1]
            threshold[index[last]] = size[last]
            thresholds.append(threshold)
        self._remember(thresholds)
        return order[active]

    def _remember(self, thresholds: list[Array]) -> None:
        last, self._last, self._guess = self._last, thresholds, None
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
                self._guess = Bands(
                    [np.maximum(t / w, TINY) for t, w in pairs], [t * w for t, w in pairs]
                )


def _visitor(bands: Bands, act: Act) -> Prune:
    def visit(cells: Cells, tally: Tally) -> None:
        sure, unsure = bands.sort_out(cells, tally)
        cells.drop(unsure)
        act(cells, sure, tally)

    return visit
