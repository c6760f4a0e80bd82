"""Judge fits by cells that they did not see: the one criterion of every choice in a search.

A held-out cell costs what it would in a fit, up to the threshold of outliers, and past that only
the logarithm of its score. So a fit still gains by coming nearer to a cell that it missed by far,
but a few such cells do not drown what all the others say.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.multilinear import Array
from ..geometry.point import TuckerPoint
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss
from ..losses.ridge import Ridge
from ..pruning.noise import variance
from ..pruning.surprise import Surprise
from ..storage.store import Split, Store
from ..storage.totals import Totals
from .estimate import Estimate

CLEARLY = 2.5  # Standard errors.
SLIGHT = 0.005  # A share of the held-out cost that is not worth a richer model.
PATIENCE = 2  # Steps in a row that must gain nothing before a search ends.
_HELD_SHARE = 0.1
_FEWEST_HELD = 20


@dataclass(frozen=True)
class Comparison:
    """The held-out costs of two points, and the standard error of their difference.

    ``inliers`` is the first cost, with each outlier counted as if at the threshold.
    """

    first: float
    second: float
    error: float
    inliers: float = 0.0

    @property
    def gain(self) -> float:
        """What the second point saves, as a share of the cost that is not from outliers."""
        return (self.first - self.second) / self.inliers if self.inliers > 0 else 0.0

    @property
    def worthwhile(self) -> bool:
        """Whether the second point saves over a standard error, and more than a slight share."""
        return self.score > 1 and self.gain > SLIGHT

    @property
    def harmful(self) -> bool:
        """Whether the second point loses as much, or is ``far_worse``."""
        return (self.score < -1 and self.gain < -SLIGHT) or self.far_worse

    @property
    def far_worse(self) -> bool:
        """Whether its loss counts at any score: a few wild cells raise the error as much."""
        return self.gain < -10 * SLIGHT

    @property
    def score(self) -> float:
        """How many standard errors better the second point is."""
        gain = self.first - self.second
        if math.isfinite(gain):
            return gain / self.error if self.error else 0.0
        return math.inf if math.isfinite(self.second) else -math.inf


class Validation:
    """A random division of a store's cells into kept and held-out ones.

    Attributes
    ----------
    kept, held : Store
        If too few cells are held out to be ``usable``, all are kept.
    """

    def __init__(self, store: Store, seed: int) -> None:
        self.held = store.split(Split(_HELD_SHARE, seed, True))
        kept = store.split(Split(_HELD_SHARE, seed, False))
        self.usable = self.held.summary.count >= _FEWEST_HELD and kept.summary.count > 0
        self.kept = kept if self.usable else store

    def held_loss(self, estimate: Estimate) -> EntrywiseLoss:
        """Return an estimate's loss on the held-out cells, with no ridge."""
        return estimate.loss.varied(store=self.held, ridge=Ridge())

    def _rule(self, estimate: Estimate, *points: TuckerPoint) -> Surprise | None:
        """Return an estimate's rule, at the scale that held-out cells show for the best point.

        A fit of high rank leaves its own cells far smaller residuals than others.
        """
        rule = estimate.rule.surprise
        if rule is None or estimate.loss.binary:
            return rule
        with np.errstate(all="ignore"):
            cells = (estimate.loss.sampled(point, self.held.sample) for point in points)
            factor = min(variance(rule.squares(own)) for own in cells)
        return replace(rule, variance=rule.variance * max(1.0, factor))

    def noise(self, estimate: Estimate) -> tuple[float, float]:
        """Return a typical cell's curvature, and the noise that held-out cells show."""
        loss, point = self.held_loss(estimate), estimate.point
        state = loss.conclude(point, loss.sweep(point, estimate.rule.surprise, True), True)
        share = self.kept.summary.count / self.held.summary.count
        return share * math.prod(float(w.mean()) for w in state.curvature or []), state.noise or 0.0

    def compare(
        self, under: Estimate, first: TuckerPoint, second: TuckerPoint, threshold: float = 0.0
    ) -> Comparison:
        """Compare two points cell by cell, by an estimate's noise model and any wider threshold."""
        if not self.usable:
            return Comparison(0.0, 0.0, 0.0)
        loss, rule = self.held_loss(under), self._rule(under, first, second)
        rule = rule and replace(rule, threshold=max(rule.threshold, threshold))
        family, binary = loss.working, loss.binary

        def costs(cells: Cells) -> tuple[Array, Array]:
            if rule is None or binary:
                return (rule.costs(cells) if rule else cells.deviance() / 2), np.zeros(())
            return rule.predictive_costs(cells)

        def visit(cells: Cells, totals: Totals) -> None:
            (near, far), other = costs(cells), costs(Cells(cells.block, family, second))
            a, b = near + far, np.add(*other)
            totals.add("sums", np.array([a.sum(), b.sum(), np.vdot(a - b, a - b), near.sum()]))

        a, b, squares, inliers = loss.over_cells(first, visit)["sums"].tolist()
        spread = squares - (a - b) * (a - b) / self.held.summary.count
        least = rule.variance if rule else 0.0  # Less than one cell's noise is no difference.
        return Comparison(a, b, max(math.sqrt(max(spread, 1e-6 * squares)), least), inliers)
