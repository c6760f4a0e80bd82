"""Judge fits by cells that they did not see."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..geometry.multilinear import Array
from ..geometry.point import TuckerPoint
from ..losses.cells import Cells
from ..solvers.surprise import REACH, Influence, Surprise
from ..storage.store import Split
from ..storage.tally import Tally
from .fitting import Fitting

_FEWEST_HELD = 20


@dataclass(frozen=True)
class Comparison:
    """The held-out costs of two points, and the standard error of their difference."""

    first: float
    second: float
    error: float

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

    def mean_deviance(self, point: TuckerPoint) -> float:
        """Return twice the mean cost of a held-out cell."""
        return 2 * self.compare(point, point).first / self.held.summary.count

    def compare(
        self, first: TuckerPoint, second: TuckerPoint, judge: Surprise | None = None
    ) -> Comparison:
        """Compare two points cell by cell, by ``judge``'s cost or else the fitting's own."""
        if not self.usable:
            return Comparison(0.0, 0.0, 0.0)
        loss, rule = (
            self.fitting.loss._with(_store=self.held),
            judge or self.fitting.objective.prune,
        )
        family = loss.family
        if rule and rule.influence is Influence.CAP:
            rule = rule.lenient(2 * rule.threshold)

        def costs(cells: Cells) -> Array:
            return rule.costs(cells) if rule else cells.deviance() / 2

        def visit(cells: Cells, tally: Tally) -> None:
            a, b = costs(cells), costs(Cells(cells.block, family, second))
            tally.add("sums", np.array([a.sum(), b.sum(), np.vdot(a - b, a - b)]))

        a, b, squares = loss._over_cells(first, visit)["sums"].tolist()
        spread = squares - (a - b) * (a - b) / self.held.summary.count
        least = rule.variance if rule else 0.0  # Less than one cell's noise is no difference.
        return Comparison(a, b, max(math.sqrt(max(spread, 1e-6 * squares)), least))


def has_ragged_tail(fitting: Fitting, point: TuckerPoint) -> bool:
    """Tell whether surprising cells are many, and mostly just past the threshold.

    Gross outliers stand apart from the noise. A tail that runs on from it may be
    heavy noise, or signal that the rank does not hold.
    """
    undecided = fitting.by_surprise and fitting.influence is Influence.CUT
    if not undecided or fitting.sparse.threshold or fitting.loss._unreachable().all():
        return False
    fitting.settle(point)
    fitting.objective.adapt(point)
    rule, loss = fitting.objective.prune, fitting.loss
    assert isinstance(rule, Surprise)
    with np.errstate(all="ignore"):
        squares = rule.squares(Cells(loss._store.sample, loss.family, point))
    flagged, far = (np.count_nonzero(squares > score**2) for score in (rule.threshold, REACH / 1.5))
    return bool(flagged > max(10, 0.003 * len(squares)) and far < 0.35 * flagged)


def choose_influence(validation: Validation, point: TuckerPoint) -> TuckerPoint:
    """Let surprising cells keep a capped pull, if that predicts held-out cells better.

    Sets the fitting's influence, and returns the point refined under it.
    """
    fitting = validation.fitting
    cut = fitting.refine(point)
    judge = fitting.objective.prune
    assert isinstance(judge, Surprise)
    trial = fitting.varied()
    trial.influence = Influence.CAP
    capped = trial.refine(cut)
    whole = validation.compare(cut, capped, judge.lenient())
    # One-sided outliers also reward a pull, but a mere shift of the fit earns as much.
    gain = whole.first - whole.second - _shift_gain(validation, cut, judge.lenient())
    # A small rank speaks for a model that is right, with a tail that is noise.
    misfit = fitting.shrinkage is not None or max(point.rank) > 6
    if gain <= (0.0 if misfit else max(whole.error, 0.005 * whole.first)):
        return cut
    fitting.influence = Influence.CAP
    return capped


def _shift_gain(validation: Validation, point: TuckerPoint, judge: Surprise) -> float:
    """Return how much a constant added to the predictor lowers the held-out cost."""

    def visit(cells: Cells, tally: Tally) -> None:
        judge(cells, tally)
        tally.add("sums", np.array([cells.gradient.sum(), cells.curvature().sum()]))

    loss = validation.fitting.loss._with(_store=validation.held)
    slope, curvature = loss._over_cells(point, visit)["sums"].tolist()
    return slope * slope / (2 * curvature) if curvature > 0 else 0.0
