"""Rules that name the active cells outright: a user's own, and whole fibres or slices.

The active set is held fixed while the solver steps, so that the cost is smooth, and is
chosen anew between steps. A run ends once it stays the same.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from ..geometry.multilinear import Array, Shape
from ..geometry.point import TuckerPoint
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss, Prune
from ..losses.evaluation import Evaluation
from ..storage.blocks import Block
from ..storage.totals import Totals
from . import noise
from .flagged import flag, move_to_target
from .rule import Rule
from .surprise import Influence, Surprise
from .surprise_rule import SurpriseRule

Active: TypeAlias = Callable[[Block], Array]
Choose: TypeAlias = Callable[[EntrywiseLoss, TuckerPoint, Surprise], Active]

_EXACT_CHANGES = 10  # After so many, a few cells may be going in and out for ever.


@dataclass(frozen=True, kw_only=True)
class ActiveSetRule(Rule):
    """Prunes the cells that ``choose`` picks, given the scales that ``noise`` estimates."""

    prunes: ClassVar[bool] = True

    choose: Choose
    noise: SurpriseRule
    active: Active | None = None
    changes: int = 0

    @property
    def surprise(self) -> Surprise | None:
        return self.noise.surprise

    def restarted(
        self,
        influence: Influence,
        *,
        parameters: float | None = None,
        final: bool = False,
        power: float = 1.0,
    ) -> Self:
        scales = self.noise.restarted(Influence.CUT, parameters=parameters, final=final)
        return replace(self, noise=scales, changes=0)

    def adapted(
        self, loss: EntrywiseLoss, point: TuckerPoint, *, converged: bool = False
    ) -> tuple[Self, bool]:
        scales, rescaled = self.noise.adapted(loss, point, converged=converged)
        while converged and rescaled:
            scales, rescaled = scales.adapted(loss, point, converged=True)
        assert scales.surprise is not None
        old, new = self.active, _remembered(self.choose(loss, point, scales.surprise))
        if old is not None:
            moved = loss.store.map_reduce(
                lambda block, totals: totals.add(
                    "moved", np.count_nonzero(old(block) != new(block))
                )
            )["moved"]
            if moved < 1.5 ** min(self.changes - _EXACT_CHANGES, 100):
                return replace(self, noise=scales), False
        return replace(self, noise=scales, active=new, changes=self.changes + 1), True

    def inliers(self, cells: Cells) -> Array:
        return super().inliers(cells) if self.active is None else ~self.active(cells.block)

    def evaluate(self, loss: EntrywiseLoss, point: TuckerPoint, curvature: bool) -> Evaluation:
        active, bound = self.active, self.noise.bound
        assert active is not None

        def prune(cells: Cells, totals: Totals) -> None:
            cells.trust = 1.0 - (chosen := active(cells.block))
            move_to_target(cells, np.flatnonzero(chosen), bound, totals)

        return loss.conclude(point, loss.sweep(point, prune, curvature), curvature)

    def last_pass(self, loss: EntrywiseLoss, point: TuckerPoint, then: Prune | None) -> Totals:
        active, surprise, bound = self.active, self.surprise, self.noise.bound
        assert active is not None and surprise is not None

        def visit(cells: Cells, totals: Totals) -> None:
            positions = np.flatnonzero(active(cells.block))
            flag(cells, positions, np.abs(surprise.scores(cells).take(positions)), bound, totals)
            if then is not None:
                then(cells, totals)

        return loss.over_cells(point, visit)


def _remembered(active: Active) -> Active:
    """Return the function that gives each block's observed active cells, once a block."""

    def observed(block: Block) -> Array:
        chosen = np.broadcast_to(active(block), block.y.shape)
        return chosen if block.weights is None else chosen & (block.weights > 0)

    return lambda block: block.remember("active", active, lambda: observed(block))


def by_score(decide: Callable[[Array, tuple[Array, ...], float], Any], name: str) -> Choose:
    """Choose cells by a user's function of their scores, their indices and the threshold."""

    def choose(loss: EntrywiseLoss, point: TuckerPoint, surprise: Surprise) -> Active:
        family = loss.working

        def active(block: Block) -> Array:
            scores = surprise.scores(Cells(block, family, point))
            chosen = np.asarray(decide(scores, block.grid, surprise.threshold))
            sides = zip(chosen.shape[::-1], scores.shape[::-1], strict=False)
            fits = chosen.ndim <= scores.ndim and all(n in (1, side) for n, side in sides)
            if chosen.dtype != bool or not fits:
                raise ValueError(
                    f"{name}.active must return booleans shaped as score, {scores.shape}, not "
                    f"{chosen.dtype} of shape {chosen.shape}. It sees one block at a time: "
                    "look up a whole table with table[indices]."
                )
            return chosen

        return active

    return choose


def by_group(sides: Shape, share: float | None, threshold: float | None, side: int) -> Choose:
    """Choose whole groups of cells, one for each entry of a table of shape ``sides``.

    A group's score is the cube root of its cells' mean squared score, which is nearly
    normal, less the median over groups and in units of their robust spread. Either a
    ``share`` of the groups is chosen, or those beyond a ``threshold``.
    """

    def choose(loss: EntrywiseLoss, point: TuckerPoint, surprise: Surprise) -> Active:
        # A group's own noise level would explain it away.
        others = tuple(table for table in surprise.levels.tables if table.shape != sides)
        rule = replace(surprise, levels=replace(surprise.levels, tables=others))

        def visit(cells: Cells, totals: Totals) -> None:
            block, scores = cells.block, rule.scores(cells)
            seen = np.ones(scores.shape) if block.weights is None else np.sign(block.weights)
            for name, values in (("sum", scores), ("squares", scores**2), ("count", seen)):
                block.add_into(totals.table(name, sides), values)

        totals = loss.over_cells(point, visit)
        seen = totals["count"] > 0
        count, scores = totals["count"][seen], np.full(sides, -np.inf)
        roots = np.cbrt(totals["squares"][seen] / count) / (1 - 2 / (9 * count))
        roots = (roots / max(np.median(roots), 1.0) - 1) * np.sqrt(4.5 * count)
        roots -= np.median(roots)
        scores[seen] = roots / max(1.0, 1.4826 * np.median(np.abs(roots)))
        scores[side * totals["sum"] < 0] = -np.inf
        if share is None:
            chosen = scores > (threshold or noise.highest_threshold(len(count)))
        else:
            place = np.argsort(np.argsort(-scores, axis=None, kind="stable")).reshape(sides)
            chosen = (place < math.floor(share * len(count) + 1e-9)) & np.isfinite(scores)
        return lambda block: block.lookup(chosen)

    return choose
