"""Rules that name the active cells outright: a user's own, and whole fibres or slices.

The active set is fixed during a run, so that the cost is smooth, and is chosen anew between runs.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeAlias

import numpy as np

from ...engine.stores.blocks import Block
from ...engine.stores.tables import Totals
from ...losses.cells import Cells
from ...losses.entrywise import EntrywiseLoss
from ...losses.evaluation import Evaluation
from ...manifold.multilinear import Array, Shape
from ...manifold.point import TuckerPoint
from ...model.noise.model import NoiseModel
from ...model.noise.tail import highest_threshold
from .rule import Measure, Rule, flag, move_to_target

Active: TypeAlias = Callable[[Block], Array]


@dataclass(frozen=True)
class ActiveSetRule(Rule):
    """Prunes the cells that ``active`` names, and scores them by ``noise``."""

    prunes: ClassVar[bool] = True

    active: Active
    noise: NoiseModel
    bound: float | None

    def inliers(self, cells: Cells) -> Array:
        return ~self.active(cells.block)

    def same_cells(self, other: Rule, loss: EntrywiseLoss, slack: float) -> bool:
        assert isinstance(other, ActiveSetRule)

        def visit(block: Block, totals: Totals) -> None:
            totals.add("moved", np.count_nonzero(self.active(block) != other.active(block)))

        return bool(loss.store.map_reduce(visit)["moved"] < slack)

    def evaluate(self, loss: EntrywiseLoss, point: TuckerPoint, curvature: bool) -> Evaluation:
        def prune(cells: Cells, totals: Totals) -> None:
            chosen = self.active(cells.block)
            cells.robustness = 1.0 - chosen
            move_to_target(cells, np.flatnonzero(chosen), self.bound, totals)

        return loss.conclude(point, loss.sweep(point, prune, curvature), curvature)

    def last_pass(self, loss: EntrywiseLoss, point: TuckerPoint, then: Measure | None) -> Totals:
        def visit(cells: Cells, totals: Totals) -> None:
            positions = np.flatnonzero(self.active(cells.block))
            scores = np.abs(self.noise.scores(cells).take(positions))
            flag(cells, positions, scores, self.bound, totals)
            if then is not None:
                then(cells, totals)

        return loss.over_cells(point, visit)


def _remembered(active: Active) -> Active:
    """Return the function that gives each block's observed active cells, once a block."""

    def observed(block: Block) -> Array:
        chosen = np.broadcast_to(active(block), block.y.shape)
        return chosen if block.weights is None else chosen & (block.weights > 0)

    return lambda block: block.remember("active", active, lambda: observed(block))


def by_score(
    loss: EntrywiseLoss,
    point: TuckerPoint,
    noise: NoiseModel,
    decide: Callable[[Array, tuple[Array, ...]], Any],
    name: str,
) -> Active:
    """Choose cells by a user's function of their scores and their indices."""
    family = loss.working

    def active(block: Block) -> Array:
        scores = noise.scores(Cells(block, family, point))
        chosen = np.asarray(decide(scores, block.grid))
        sides = zip(chosen.shape[::-1], scores.shape[::-1], strict=False)
        fits = chosen.ndim <= scores.ndim and all(n in (1, side) for n, side in sides)
        if chosen.dtype != bool or not fits:
            raise ValueError(
                f"{name}.active must return booleans shaped as score, {scores.shape}, not "
                f"{chosen.dtype} of shape {chosen.shape}. It sees one block at a time: "
                "look up a whole table with table[indices]."
            )
        return chosen

    return _remembered(active)


def group_scores(
    loss: EntrywiseLoss, point: TuckerPoint, noise: NoiseModel, sides: Shape, side: int
) -> tuple[Array, int]:
    """Score whole groups of cells, one for each entry of a table of shape ``sides``.

    A group's score is the cube root of its cells' mean squared score, which is nearly normal, less
    the median over groups and in units of their robust spread. It is minus infinity for a group
    that is empty, or on the wrong ``side``. The count of groups that are not empty comes too.
    """
    # A group's own variance factor would explain it away.
    noise = replace(noise, tables=tuple(table for table in noise.tables if table.shape != sides))

    def visit(cells: Cells, totals: Totals) -> None:
        block, scores = cells.block, noise.scores(cells)
        for name, values in (("sum", scores), ("squares", scores**2), ("count", block.seen())):
            block.add_into(totals.table(name, sides), values)

    totals = loss.over_cells(point, visit)
    seen = totals["count"] > 0
    count, scores = totals["count"][seen], np.full(sides, -np.inf)
    roots = np.cbrt(totals["squares"][seen] / count) / (1 - 2 / (9 * count))
    roots = (roots / max(np.median(roots), 1.0) - 1) * np.sqrt(4.5 * count)
    roots -= np.median(roots)
    scores[seen] = roots / max(1.0, 1.4826 * np.median(np.abs(roots)))
    return np.where(side * totals["sum"] < 0, -np.inf, scores), int(seen.sum())


def by_group(scores: Array, groups: int, share: float | None, threshold: float | None) -> Active:
    """Choose a ``share`` of so many ``groups`` by their scores, or those past a ``threshold``."""
    if share is None:
        chosen = scores > (threshold or highest_threshold(groups))
    else:
        place = np.argsort(np.argsort(-scores, axis=None, kind="stable")).reshape(scores.shape)
        chosen = (place < math.floor(share * groups + 1e-9)) & np.isfinite(scores)
    return _remembered(lambda block: block.lookup(chosen))
