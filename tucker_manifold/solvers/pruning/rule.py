"""What an objective may ask of a pruning rule. A rule is a frozen value, and learns nothing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse

from ...engine.stores.blocks import compact_indices
from ...engine.stores.tables import Totals
from ...losses.cells import Cells
from ...losses.entrywise import EntrywiseLoss
from ...losses.evaluation import Evaluation
from ...losses.passes import Prune
from ...manifold.multilinear import Array, Shape
from ...manifold.point import TuckerPoint

NULL_SUMS = ("deviance", "gradient", "curvature")  # What is summed at a constant predictor.


@dataclass(frozen=True)
class Measure:
    """What the last pass is to sum over the pruned cells.

    Attributes
    ----------
    levels : sequence of float or None
        The constant predictors that ``visit`` compares the fit with. Given these, a rule may keep
        plain inliers from ``visit``. It then adds their loss to ``"value"``, their deviance to
        ``("screened", "deviance")``, and each of ``NULL_SUMS`` at the level ``k`` to
        ``("screened", k, name)``.
    """

    visit: Prune
    levels: Sequence[float] | None = None

    def __call__(self, cells: Cells, totals: Totals) -> None:
        """Visit a block."""
        self.visit(cells, totals)


@dataclass(frozen=True)
class Rule:
    """The rule that prunes nothing, and the base of those that do.

    Attributes
    ----------
    slack : float
        The share of the cost by which it may rise along a good step. It is rounding
        for a smooth cost, and more where the sparse part jumps.
    prunes : bool
        False for this class alone.
    """

    slack: ClassVar[float] = 1e-11
    prunes: ClassVar[bool] = False

    @property
    def threshold(self) -> float | None:
        """The score above which a cell is flagged, if the rule has one."""
        return None

    def evaluate(self, loss: EntrywiseLoss, point: TuckerPoint, curvature: bool) -> Evaluation:
        """Prune at a point, and return the cost and gradient that remain."""
        return loss.evaluate_at(point, curvature=curvature)

    def inliers(self, cells: Cells) -> Array:
        """Tell which cells are not plainly outliers."""
        return np.ones(cells.block.y.shape, dtype=bool)

    def reweigh(self, cells: Cells) -> None:
        """Apply the robustness weights to the gradient and the curvature of any sample."""
        if self.prunes:
            cells.robustness = self.inliers(cells).astype(float)
            cells.gradient = np.where(cells.robustness, cells.gradient, 0.0)

    def same_cells(self, other: Rule, loss: EntrywiseLoss, slack: float) -> bool:
        """Tell whether two rules that name cells outright differ in fewer than ``slack`` cells."""
        return True

    def last_pass(self, loss: EntrywiseLoss, point: TuckerPoint, then: Measure | None) -> Totals:
        """Collect the sparse part, and run ``then`` on each block once it is pruned."""
        return Totals() if then is None else loss.over_cells(point, then)


# The cells of the sparse part: how they are pruned in a block, and collected.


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
    def gather(cls, totals: Totals, order: int, name: str = "flagged") -> Flagged:
        """Join the cells that were collected under a name."""
        empty = [np.zeros(0, dtype=np.int32)] * order + [np.zeros(0)] * 3
        *indices, observed, shift, score = totals.columns(name) or empty
        return cls(tuple(indices), observed, shift, score)

    def __len__(self) -> int:
        return len(self.shift)

    def as_array(self, shape: Shape) -> scipy.sparse.coo_array:
        """Return the sparse part as an array."""
        return scipy.sparse.coo_array((self.shift, self.indices), shape=shape)

    def joined(self, other: Flagged) -> Flagged:
        """Return these cells and some others."""
        indices = tuple(map(np.append, self.indices, other.indices))
        columns = ("observed", "shift", "score")
        return Flagged(indices, *(np.append(vars(self)[c], vars(other)[c]) for c in columns))

    def take(self, which: Array) -> Flagged:
        """Return some of the cells."""
        indices = tuple(index[which] for index in self.indices)
        columns = (self.observed[which], self.shift[which], self.score[which])
        return Flagged(indices, *columns)


def pruning_target(cells: Cells, positions: Array, bound: float | None) -> Array:
    """Return the predictor of least gradient at some cells, with ``|T + S| <= bound``."""
    block, family = cells.block, cells.family
    inputs = block.inputs_at(positions)
    target = family.target(block.y.take(positions), **inputs)
    if bound is not None:
        offset = 0.0 if block.offset is None else block.at(block.offset, positions)
        return np.clip(target - offset, -bound, bound) + offset
    return np.where(np.isinf(target), np.copysign(family.bounds(**inputs), target), target)


def move_to_target(cells: Cells, positions: Array, bound: float | None, totals: Totals) -> None:
    """Move cells to their target, in the value and the gradient."""
    cells.drop(positions)
    totals.add("pruned", len(positions))
    if len(positions) and not (cells.family.quadratic and bound is None):
        block, target = cells.block, pruning_target(cells, positions, bound)
        y, inputs = block.y.take(positions), block.inputs_at(positions)
        loss, gradient = cells.family.loss_and_gradient(y, target, **inputs)
        weights = 1.0 if block.weights is None else block.weights.take(positions)
        cells.replace(positions, weights * loss, weights * gradient)


def listed(cells: Cells, positions: Array, score: Array, bound: float | None) -> list[Array]:
    """Return some cells of a block as the columns that :meth:`Flagged.gather` joins."""
    block = cells.block
    shift = pruning_target(cells, positions, bound) - cells.eta.take(positions)
    return [*block.locate(positions), block.y.take(positions), shift, score.astype(np.float32)]


def suspect(
    cells: Cells, positions: Array, score: Array, bound: float | None, totals: Totals
) -> None:
    """Collect cells that might be discoveries. They are many, so their indices are kept small."""
    *indices, observed, shift, score = listed(cells, positions, score, bound)
    indices = compact_indices(indices, cells.block.shape)
    totals.collect("suspects", (*indices, observed, shift, score))


def flag(cells: Cells, positions: Array, score: Array, bound: float | None, totals: Totals) -> None:
    """Collect some cells of a block for the sparse part, and prune them."""
    if len(positions):
        *indices, observed, shift, score = listed(cells, positions, score, bound)
        kind = np.promote_types(indices[0].dtype, np.int32)  # SciPy would convert a smaller one.
        wide = (index.astype(kind, copy=False) for index in indices)
        totals.collect("flagged", (*wide, observed, shift, score))
    move_to_target(cells, positions, bound, totals)
