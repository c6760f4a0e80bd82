"""What the solver and the search may ask of a pruning rule.

A rule is a frozen value. Where it learns something from a point, such as the noise
scale, it returns a new rule.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ..geometry.multilinear import Array
from ..geometry.point import TuckerPoint
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss, Prune
from ..losses.evaluation import Evaluation
from ..storage.totals import Totals
from .surprise import Influence, Surprise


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
    def surprise(self) -> Surprise | None:
        """The noise scales and the threshold by which cells are scored, once estimated."""
        return None

    @property
    def threshold(self) -> float | None:
        """The score above which a cell is flagged, if the rule has one."""
        return None

    def evaluate(self, loss: EntrywiseLoss, point: TuckerPoint, curvature: bool) -> Evaluation:
        """Prune at a point, and return the cost and gradient that remain."""
        return loss.evaluate_at(point, curvature=curvature)

    def restarted(
        self,
        influence: Influence,
        *,
        parameters: float | None = None,
        final: bool = False,
        power: float = 1.0,
    ) -> Self:
        """Return the rule for a new run.

        ``parameters`` is how many the fit has in effect, if not the manifold's dimension,
        and ``final`` is false for the short runs of a start or a search. A cell's
        weight is its relative noise variance to the power ``-power``.
        """
        return self

    def adapted(
        self, loss: EntrywiseLoss, point: TuckerPoint, *, converged: bool = False
    ) -> tuple[Self, bool]:
        """Estimate the rule's own parameters anew, and tell whether the cost changed."""
        return self, False

    def enough(self, tolerance: float, cells: int, size: int) -> float:
        """Return the share of the cost that noise explains, below which one gain ends a run.

        That cost is the noise variance for each of the ``size`` dimensions of the manifold.
        """
        return 0.0

    def inliers(self, cells: Cells) -> Array:
        """Tell which cells are not plainly outliers."""
        rule = self.surprise
        return np.ones(cells.block.y.shape, dtype=bool) if rule is None else ~rule.flags(cells)

    def can_lock_out(self, loss: EntrywiseLoss, point: TuckerPoint) -> bool:
        """Tell whether cells that a poor point misses could lose their pull for good."""
        return False

    def has_heavy_tail(self, loss: EntrywiseLoss, point: TuckerPoint) -> bool:
        """Tell whether flagged cells are many, and mostly the noise's own tail."""
        return False

    def last_pass(self, loss: EntrywiseLoss, point: TuckerPoint, then: Prune | None) -> Totals:
        """Collect the sparse part, and run ``then`` on each block once it is pruned."""
        return Totals() if then is None else loss.over_cells(point, then)
