"""Judge fits by cells that they did not see."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.multilinear import Array
from ..geometry.point import TuckerPoint
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss
from ..solvers.noise import variance
from ..solvers.surprise import Influence, Surprise
from ..storage.store import Split
from ..storage.tally import Tally
from .fitting import Fitting

CLEARLY = 2.5  # Standard errors.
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
    def score(self) -> float:
        """How many standard errors better the second point is."""
        gain = self.first - self.second
        if math.isfinite(gain):
            return gain / self.error if self.error else 0.0
        return math.inf if math.isfinite(self.second) else -math.inf


class Validation:
    """A fitting of most cells, and the cells held out from it.

    Attributes
    ----------
    fitting : Fitting
        Sees the kept cells only.
    """

    def __init__(self, whole: Fitting, fraction: float = 0.1) -> None:
        store = whole.loss._store
        self.held = store.split(Split(fraction, whole.seed, True))
        kept = store.split(Split(fraction, whole.seed, False))
        self.usable = self.held.summary.count >= _FEWEST_HELD and kept.summary.count > 0
        self.fitting = whole.varied(store=kept if self.usable else None)

    @property
    def held_loss(self) -> EntrywiseLoss:
        """The fitting's current loss, on the held-out cells."""
        return self.fitting.loss._with(_store=self.held)

    def mean_deviance(self, point: TuckerPoint) -> float:
        """Return twice the mean cost of a held-out cell."""
        return 2 * self.compare(point, point).first / self.held.summary.count

    def _rule(self, point: TuckerPoint) -> Surprise | None:
        """Return the fitting's rule, at a scale that suits held-out cells.

        A shrunk fit of high rank leaves its own cells far smaller residuals than others.
        """
        fitting, rule = self.fitting, self.fitting.objective.prune
        if rule is None or fitting.shrinkage is None or fitting.loss._unreachable().all():
            return rule
        with np.errstate(all="ignore"):
            squares = rule.squares(Cells(self.held.sample, fitting.loss.family, point))
        return replace(rule, variance=rule.variance * max(1.0, variance(squares)))

    def noise(self, point: TuckerPoint) -> tuple[float, float]:
        """Return a typical cell's curvature, and the noise that held-out cells show."""
        loss = self.held_loss._with(_shrinkage=None, ridge=0.0)
        state = loss._evaluate(point, self._rule(point), curvature=True)
        share = self.fitting.loss._store.summary.count / self.held.summary.count
        return share * math.prod(float(w.mean()) for w in state.curvature or []), state.noise or 0.0

    def compare(
        self, first: TuckerPoint, second: TuckerPoint, judge: Surprise | None = None
    ) -> Comparison:
        """Compare two points cell by cell, by ``judge``'s cost or else the fitting's own."""
        if not self.usable:
            return Comparison(0.0, 0.0, 0.0)
        loss, rule = self.held_loss, judge or self._rule(first)
        family = loss.family
        if rule and rule.influence in (Influence.CAP, Influence.KEEP):
            rule = rule.lenient(max(rule.clip, 2 * rule.threshold))
        most = rule.variance * rule.threshold**2 / 2 if rule else math.inf

        def costs(cells: Cells) -> Array:
            return rule.costs(cells) if rule else cells.deviance() / 2

        def visit(cells: Cells, tally: Tally) -> None:
            a, b = costs(cells), costs(Cells(cells.block, family, second))
            tally.add(
                "sums",
                np.array([a.sum(), b.sum(), np.vdot(a - b, a - b), np.minimum(a, most).sum()]),
            )

        a, b, squares, inliers = loss._over_cells(first, visit)["sums"].tolist()
        spread = squares - (a - b) * (a - b) / self.held.summary.count
        least = rule.variance if rule else 0.0  # Less than one cell's noise is no difference.
        return Comparison(a, b, max(math.sqrt(max(spread, 1e-6 * squares)), least), inliers)
