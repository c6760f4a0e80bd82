"""What the descent loop minimises: a cost with the sparse part already chosen."""

from __future__ import annotations

import abc
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymanopt import Problem

from ..geometry.multilinear import Array
from ..geometry.point import TuckerPoint
from ..losses.base import Evaluation, Loss
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss, Prune
from ..storage.tally import Tally
from .surprise import Surprise


@dataclass(frozen=True)
class Flagged:
    """The cells of the sparse part: where they are, and what they hold.

    ``shift`` is the sparse part itself, and ``score`` the size of the deviance
    residual in units of the noise scale.
    """

    indices: tuple[Array, ...]
    observed: Array
    shift: Array
    score: Array

    @classmethod
    def gather(cls, tally: Tally, order: int) -> Flagged:
        """Join what :func:`flag` collected."""
        empty = [np.zeros(0, dtype=np.int32)] * order + [np.zeros(0)] * 3
        *indices, observed, shift, score = tally.columns("flagged") or empty
        return cls(tuple(indices), observed, shift, score)

    def take(self, which: Array) -> Flagged:
        """Return some of the cells."""
        indices = tuple(index[which] for index in self.indices)
        columns = (self.observed[which], self.shift[which], self.score[which])
        return Flagged(indices, *columns)


def pruning_target(cells: Cells, positions: Array, bound: float | None) -> Array:
    """Return the predictor of least gradient at some cells, with ``|T + S| <= bound``."""
    block, family = cells.block, cells.family
    target = family.target(block.y.take(positions))
    if bound is not None:
        offset = 0.0 if block.offset is None else block.at(block.offset, positions)
        return np.clip(target - offset, -bound, bound) + offset
    return np.where(np.isinf(target), np.sign(target) * family.bound, target)


def move_to_target(cells: Cells, positions: Array, bound: float | None, tally: Tally) -> None:
    """Move cells to their target, in the value and the gradient."""
    cells.drop(positions)
    tally.add("pruned", len(positions))
    if len(positions) and not (cells.family.quadratic and bound is None):
        block, target = cells.block, pruning_target(cells, positions, bound)
        loss, gradient = cells.family.loss_and_gradient(block.y.take(positions), target)
        weights = 1.0 if block.weights is None else block.weights.take(positions)
        cells.replace(positions, weights * loss, weights * gradient)


def flag(cells: Cells, positions: Array, score: Array, bound: float | None, tally: Tally) -> None:
    """Collect some cells of a block for the sparse part."""
    if len(positions):
        block = cells.block
        shift = pruning_target(cells, positions, bound) - cells.eta.take(positions)
        columns = (block.y.take(positions), shift, score.astype(np.float32))
        tally.collect("flagged", (*block.locate(positions), *columns))
    move_to_target(cells, positions, bound, tally)


class Objective(abc.ABC):
    """A cost as a function of the low-rank part alone.

    Attributes
    ----------
    roughness : float
        The share of the cost by which it may rise along a good step. It is rounding
        for a smooth cost, and more where the sparse part jumps.
    final : bool
        False in the short runs of a start or a search.
    """

    final = True
    roughness = 1e-13
    prune: Surprise | None = None  # The automatic rule, as a function of one block.
    loss: Any

    @property
    def threshold(self) -> float | None:
        """The score above which a cell is flagged, if the rule has one."""
        return None

    @abc.abstractmethod
    def evaluate(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        """Prune at a point, and return the cost and gradient that remain."""

    def adapt(self, point: TuckerPoint, *, converged: bool = False) -> bool:
        """Estimate the rule's own parameters anew, and tell whether the cost changed."""
        return False

    def enough(self, tolerance: float) -> float:
        """Return the share of the cost that noise explains, below which one gain ends a run."""
        return 0.0

    def rebind(self, loss: EntrywiseLoss) -> None:
        """Go on with the same cells, but another ridge or other family parameters."""
        self.loss = loss

    def inliers(self, cells: Cells) -> Array:
        """Tell which cells are not plainly outliers."""
        return np.ones(cells.block.y.shape, dtype=bool)

    def last_pass(self, point: TuckerPoint, then: Prune | None) -> Tally:
        """Collect the sparse part, and run ``then`` on each block once it is pruned."""
        return Tally() if then is None else self.loss._over_cells(point, then)


class Unpruned(Objective):
    """A loss with no sparse part."""

    roughness = 1e-11

    def __init__(self, loss: Loss) -> None:
        self.loss = loss

    def evaluate(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        if isinstance(self.loss, EntrywiseLoss):
            return self.loss._evaluate(point, curvature=curvature)
        return self.loss._evaluate(point)


class AnyProblem(Objective):
    """Any pymanopt problem on the manifold."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def evaluate(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        with np.errstate(over="ignore", invalid="ignore"):
            cost, gradient = self.problem.cost(point), self.problem.riemannian_gradient(point)
        evaluation = Evaluation(point, float(cost), gradient)
        evaluation.gradient = self.problem.manifold.to_tangent_space(point, gradient)
        return evaluation
