"""What an objective may ask of a pruning rule. A rule is a frozen value, and learns nothing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...engine.stores.totals import Totals
from ...losses.cells import Cells
from ...losses.entrywise import EntrywiseLoss
from ...losses.evaluation import Evaluation
from ...losses.passes import Prune
from ...manifold.multilinear import Array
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
