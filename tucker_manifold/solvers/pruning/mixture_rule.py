"""The automatic rule: each cell costs minus the log density of the noise model's mixture.

With the variance ``v``, the score ``z`` and the weight ``u``, that is ``-u v log(p(z) / p(0))``.
Near zero it is the family's own loss, and far out it levels off.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...engine.stores.blocks import Block, CellBlock
from ...engine.stores.screening import Candidates, in_two_steps
from ...engine.stores.totals import Totals
from ...families.base import sum_of_logs
from ...losses.cells import Cells
from ...losses.entrywise import EntrywiseLoss
from ...losses.evaluation import Evaluation
from ...losses.fused import LARGE, Pruning
from ...manifold.multilinear import Array
from ...manifold.point import TuckerPoint
from ...model.noise.model import NoiseModel
from ...model.noise.tail import CERTAIN, REJECTION, suspect_score
from .flagged import flag, suspect
from .rule import Measure, Rule


@dataclass(frozen=True)
class MixtureRule(Rule):
    """Flags the cells whose leave-one-out scores pass the threshold of a noise model.

    A ``side`` of 1 or -1 spares the cells below or above expectation.
    """

    prunes: ClassVar[bool] = True

    noise: NoiseModel
    bound: float | None = None
    side: int = 0

    @property
    def threshold(self) -> float:
        return self.noise.tail.threshold

    @property
    def _edge(self) -> float:
        """The squared threshold, at the scale of the loss."""
        return self.threshold**2 * self.noise.variance / self.noise.loss_variance

    def _squares(self, cells: Cells) -> Array:
        """Return the squared scores at the scale of the loss."""
        squares = cells.deviance()
        squares *= self.noise.precision_and_weight(cells.block)[0]
        return squares

    def _flags(self, cells: Cells, squares: Array, share: float = 1.0) -> Array:
        """Tell which cells pass a share of the squared threshold, on the side that is pruned."""
        beyond = squares > share * self._edge
        return beyond & (self.side * cells.gradient < 0) if self.side else beyond

    def inliers(self, cells: Cells) -> Array:
        return ~self._flags(cells, self._squares(cells))

    def costs(self, cells: Cells, squares: Array | None = None) -> tuple[Array, Array]:
        """Return each cell's cost, and the factor that turns its gradient into that of the cost."""
        precision, weight = self.noise.precision_and_weight(cells.block)
        squares = self._squares(cells) if squares is None else squares
        densities, kept = self.noise.tail.terms(squares)
        costs = -np.log(densities)
        if self.side:
            spared = self.side * cells.gradient > 0
            costs, kept = np.where(spared, squares / 2, costs), np.where(spared, 1.0, kept)
        return costs * (weight / precision), kept * weight

    def __call__(self, cells: Cells, totals: Totals) -> None:
        """Prune a block."""
        squares = self._squares(cells)
        totals.add("pruned", np.count_nonzero(self._flags(cells, squares)))
        if self.noise.homoscedastic and not self.side:  # The sum needs far fewer logarithms.
            densities, cells.robustness = self.noise.tail.terms(squares)
            cells.value = -self.noise.loss_variance * sum_of_logs(densities)
        else:
            costs, cells.robustness = self.costs(cells, squares)
            cells.value = float(costs.sum())
        cells.gradient *= cells.robustness

    def reweigh(self, cells: Cells) -> None:
        self(cells, Totals())

    def on(self, block: Block) -> Pruning:
        """Return the rule on a block, for the compiled pass."""
        numbers = (self._edge, self.noise.tail.odds, self.noise.tail.width**-2, REJECTION)
        return Pruning(*self.noise.precision_and_weight(block, compiled=True), numbers, self.side)

    def evaluate(self, loss: EntrywiseLoss, point: TuckerPoint, curvature: bool) -> Evaluation:
        return loss.conclude(point, loss.sweep(point, self, curvature), curvature)

    def _leave_one_out(self, block: Block, squares: Array, curvature: Array) -> tuple[Array, Array]:
        """Return the leave-one-out scores of some cells, and their variances.

        Those are above 1 where the leverage is high.
        """
        variances = np.ones(len(squares))
        if leverage := self.noise.leverage:
            odds = leverage.odds(block, curvature)
            squares = squares * (1 + odds * self.noise.tail.terms(squares)[1]) ** 2
            variances = (1 + odds) * (1 - leverage.mean)
        return np.sqrt(np.fmin(squares * (self.threshold**2 / self._edge), 1e70)), variances

    def _scores_near(self, cells: Cells, least: float) -> tuple[Array, Array, Array]:
        """Return the cells whose leave-one-out scores may pass ``least``.

        Their scores and variances follow, as from :meth:`_leave_one_out`.
        """
        leverage, block, squares = self.noise.leverage, cells.block, self._squares(cells)
        curvature = self.noise.curvature(cells) if leverage else squares
        most = leverage.most_growth(curvature) if leverage else 1.0
        near = np.flatnonzero(self._flags(cells, squares, (least / (most * self.threshold)) ** 2))
        if len(near) < block.y.size or squares.ndim > 1:
            squares, curvature = squares.take(near), block.at(curvature, near)
            block = CellBlock(block.shape, block.locate(near), squares)
        return near, *self._leave_one_out(block, squares, curvature)

    def last_pass(self, loss: EntrywiseLoss, point: TuckerPoint, then: Measure | None) -> Totals:
        with np.errstate(all="ignore"):
            share = 1 - float(np.mean(self.inliers(loss.sampled(point))))
        least = min(suspect_score(share, loss.store.summary.count), self.threshold)

        def visit(cells: Cells, totals: Totals) -> None:
            positions, scores, variances = self._scores_near(cells, least)
            unsure = np.flatnonzero((scores > least) & (scores.astype(np.float32) < CERTAIN))
            if len(unsure):
                suspect(cells, positions.take(unsure), scores.take(unsure), self.bound, totals)
                totals.collect("score variances", (variances.take(unsure).astype(np.float32),))
            past = np.flatnonzero(scores > self.threshold)
            flag(cells, positions.take(past), scores.take(past), self.bound, totals)
            if then is not None:
                then(cells, totals)

        fused, levels = loss.fused(point, self), None if then is None else then.levels
        if levels is None or fused is None or loss.store.visited <= LARGE:
            return loss.over_cells(point, visit)
        leverage, family = self.noise.leverage, loss.working
        odds = (leverage.largest_factor, leverage.most) if leverage else (0.0, 0.0)
        limits = (self._edge * (least / self.threshold) ** 2, *odds)

        def screen(block: Block, totals: Totals) -> Candidates:
            if (found := fused(block).screened(limits, levels)) is None:
                visit(Cells(block, family, point), totals)
                return None
            positions, eta, sums = found
            totals.add("screened", sums)
            return (block.part(positions), eta) if len(positions) else None

        def judge(block: Block, eta: Array, totals: Totals) -> None:
            visit(Cells(block, family, point, eta=eta), totals)

        return in_two_steps(loss.store, screen, judge, core_size=point.core.size)
