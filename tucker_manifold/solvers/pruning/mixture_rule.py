"""The automatic rule: each cell costs minus the log density of the noise model's mixture.

With the variance ``v``, the score ``z`` and the weight ``u``, that is ``-u v log(p(z) / p(0))``.
Near zero it is the family's own loss, and far out it levels off.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...engine.stores.blocks import Block, CellBlock
from ...engine.stores.screening import Candidates, in_two_steps
from ...engine.stores.tables import Totals
from ...engine.tracer.formula import Results, replay
from ...engine.tracer.symbols import is_uniform, sum_of_logs, total
from ...losses.cells import Cells, with_offset
from ...losses.entrywise import EntrywiseLoss
from ...losses.evaluation import Evaluation
from ...losses.fused import CellValues, Fused
from ...losses.passes import LARGE, formula_for
from ...manifold.multilinear import Array
from ...manifold.point import TuckerPoint
from ...model.noise.model import NoiseModel, on_its_side
from ...model.noise.tail import CERTAIN, MixtureLaw, suspect_score
from .rule import NULL_SUMS, Measure, Rule, flag, suspect


class RobustCost(NamedTuple):
    """The rule on one block, in the form that its formula takes.

    Attributes
    ----------
    precision, weight : ndarray or float
        Each cell's ``1 / v`` and ``u``. A weight of None stands for 1.
    edge : float
        The squared threshold, at the scale of the loss.
    sides : tuple of float
        Those of the noise model.
    """

    mixture: MixtureLaw
    precision: Any
    weight: Any
    edge: float
    side: int
    sides: tuple[float, ...]

    def precisions(self, gradient: Any) -> Any:
        """Return the factors that turn deviances into squared scores."""
        return on_its_side(self.precision, self.sides, gradient)

    def weighed(self, values: Any) -> Any:
        """Multiply by each cell's weight."""
        return values if self.weight is None else values * self.weight

    def beyond(self, squares: Any, gradient: Any, edge: Any) -> Any:
        """Tell which squared scores pass an edge, on the side that is pruned."""
        passing = squares > edge
        return passing & (self.side * gradient < 0) if self.side else passing

    def terms(self, deviance: Any, gradient: Any) -> Results:
        """Return the ``costs``, their sum the ``value``, and the count of ``pruned`` cells.

        A cell's ``robustness`` turns its gradient into that of its cost. This method is traced.
        """
        precision = self.precisions(gradient)
        squares, scale = deviance * precision, self.weighed(1 / precision)
        pruned = total(self.beyond(squares, gradient, self.edge))
        mixture = self.mixture.terms(squares)
        costs, robustness = -np.log(mixture["density"]), mixture["robustness"]
        if self.side:
            spared = self.side * gradient > 0
            costs = np.where(spared, squares / 2, costs)
            robustness = np.where(spared, 1.0, robustness)
        costs = costs * scale
        alike = is_uniform(scale) and not self.side  # The sum then needs far fewer logarithms.
        return {
            "costs": costs,
            "value": sum_of_logs(mixture["density"], -scale) if alike else total(costs),
            "pruned": pruned,
            "robustness": self.weighed(robustness),
        }


class _Screen(NamedTuple):
    """A bound on leave-one-out scores, by which the last pass sets most cells aside.

    Attributes
    ----------
    edge : float
        The least squared score of interest, at the scale of the loss.
    odds, most_odds : float
        Bounds on the odds of a cell's leverage: for each unit of its curvature, and in all.
    """

    edge: float
    odds: float
    most_odds: float

    def near(self, cost: RobustCost, squares: Any, gradient: Any, curvature: Any) -> Any:
        """Tell which cells may pass the edge once they are left out."""
        growth = 1 + np.fmin(self.odds * np.fmax(curvature, 0.0), self.most_odds)
        return cost.beyond(squares * (growth * growth), gradient, self.edge)


def _screened(
    cells: CellValues, cost: RobustCost, screen: _Screen, levels: tuple[float, ...], low_rank: Any
) -> Results:
    """Return which cells are ``near``, their ``eta``, and what ``Measure`` sums over the others.

    This function is traced.
    """
    terms = cells.at(low_rank)
    squares = terms["deviance"] * cost.precisions(terms["gradient"])
    near = screen.near(cost, squares, terms["gradient"], cost.weighed(terms["curvature"]))
    summed: Results = {"value": terms["loss"], ("screened", "deviance"): terms["deviance"]}
    for k, level in enumerate(levels):
        null = cells.at(level)
        summed |= {("screened", k, name): null[name] for name in NULL_SUMS}
    sums = {name: total(np.where(near, 0.0, values)) for name, values in summed.items()}
    return sums | {"near": near, "eta": with_offset(low_rank, cells.offset)}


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
        return float(self.threshold**2 * self.noise.variance / self.noise.loss_variance)

    def on(self, block: Block, *, compiled: bool = False) -> RobustCost:
        """Return the rule on a block."""
        noise = self.noise
        precision, weight = noise.precision_and_weight(block, compiled=compiled)
        weight = weight if noise.weighting.power else None
        return RobustCost(noise.tail.mixture, precision, weight, self._edge, self.side, noise.sides)

    def _replayed(self, cells: Cells, *names: str) -> Results:
        given = (self.on(cells.block), cells.deviance(), cells.gradient)
        return replay(RobustCost.terms, *given, only=names)

    def inliers(self, cells: Cells) -> Array:
        cost = self.on(cells.block)
        squares = cells.deviance() * cost.precisions(cells.gradient)
        return ~cost.beyond(squares, cells.gradient, cost.edge)

    def costs(self, cells: Cells) -> tuple[Array, Array]:
        """Return each cell's cost, and the factor that turns its gradient into that of the cost."""
        found = self._replayed(cells, "costs", "robustness")
        return found["costs"], found["robustness"]

    def __call__(self, cells: Cells, totals: Totals) -> None:
        """Prune a block."""
        found = self._replayed(cells, "value", "pruned", "robustness")
        totals.add("pruned", found["pruned"])
        cells.value, cells.robustness = float(found["value"]), found["robustness"]
        cells.gradient *= cells.robustness

    def reweigh(self, cells: Cells) -> None:
        self(cells, Totals())

    def evaluate(self, loss: EntrywiseLoss, point: TuckerPoint, curvature: bool) -> Evaluation:
        return loss.conclude(point, loss.sweep(point, self, curvature), curvature)

    def _leave_one_out(self, block: Block, squares: Array, curvature: Array) -> tuple[Array, Array]:
        """Return the leave-one-out scores of some cells, and their variances.

        A cell of high leverage is hard to predict from the others, so its score is studentised. No
        variance is then above 1.
        """
        variances, leverage = np.ones(len(squares)), self.noise.leverage
        if leverage:
            odds = leverage.odds(block, curvature)
            squares = squares * (1 + odds * self.noise.tail.terms(squares)[1]) ** 2
            variances = (1 + odds) * (1 - leverage.mean)
            squares, variances = squares / np.fmax(variances, 1.0), np.fmin(variances, 1.0)
        return np.sqrt(np.fmin(squares * (self.threshold**2 / self._edge), 1e70)), variances

    def _scores_near(self, cells: Cells, screen: _Screen) -> tuple[Array, Array, Array]:
        """Return the cells that a screen lets through.

        Their scores and variances follow, as from :meth:`_leave_one_out`.
        """
        block, cost = cells.block, self.on(cells.block)
        squares = cells.deviance()
        squares *= cost.precisions(cells.gradient)
        curvature = self.noise.curvature(cells) if self.noise.leverage else np.zeros(())
        near = np.flatnonzero(screen.near(cost, squares, cells.gradient, curvature.max()))
        if len(near) < block.y.size or squares.ndim > 1:
            squares, curvature = squares.take(near), block.at(curvature, near)
            block = CellBlock(block.shape, block.locate(near), squares)
        return near, *self._leave_one_out(block, squares, curvature)

    def last_pass(self, loss: EntrywiseLoss, point: TuckerPoint, then: Measure | None) -> Totals:
        with np.errstate(all="ignore"):
            share = 1 - float(np.mean(self.inliers(loss.sampled(point))))
        least = min(suspect_score(share, loss.store.summary.count), self.threshold)
        leverage = self.noise.leverage
        odds = (leverage.largest_factor, float(leverage.most)) if leverage else (0.0, 0.0)
        screen = _Screen(float(self._edge * (least / self.threshold) ** 2), *odds)

        def visit(cells: Cells, totals: Totals) -> None:
            positions, scores, variances = self._scores_near(cells, screen)
            unsure = np.flatnonzero((scores > least) & (scores.astype(np.float32) < CERTAIN))
            if len(unsure):
                suspect(cells, positions.take(unsure), scores.take(unsure), self.bound, totals)
                totals.collect("score variances", (variances.take(unsure).astype(np.float32),))
            past = np.flatnonzero(scores > self.threshold)
            flag(cells, positions.take(past), scores.take(past), self.bound, totals)
            if then is not None:
                then(cells, totals)

        if then is None or then.levels is None or loss.store.visited <= LARGE:
            return loss.over_cells(point, visit)
        known, family, levels = (
            formula_for(loss, self),
            loss.working,
            tuple(map(float, then.levels)),
        )
        if known is None:
            return loss.over_cells(point, visit)

        def pick(block: Block, totals: Totals) -> Candidates:
            given = (CellValues.of(block, known), self.on(block, compiled=True), screen, levels)
            found = Fused(block, point).run(_screened, *given, selected=["near"])
            positions, eta = found.pop("near"), found.pop("eta")
            for name, value in found.items():
                totals.add(name, value)
            return (block.part(positions), eta.take(positions)) if len(positions) else None

        def judge(block: Block, eta: Array, totals: Totals) -> None:
            visit(Cells(block, family, point, eta=eta), totals)

        return in_two_steps(loss.store, pick, judge, core_size=point.core.size)
