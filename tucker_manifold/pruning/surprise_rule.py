"""Pruning by surprise, with the noise scales and the threshold estimated as a fit proceeds."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from ..geometry.multilinear import Array
from ..geometry.point import TuckerPoint
from ..geometry.ranks import dimension
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss, Prune
from ..losses.evaluation import Evaluation
from ..storage.totals import Totals
from . import noise
from .flagged import flag
from .levels import Levels
from .local_noise import LocalNoise, movement
from .rule import Rule
from .surprise import REACH, Influence, Surprise

_FASTEST_FALL = 0.5  # Of the variance, in one iteration.
_SHORTEST_REACH = 8.0
_SURVEYS = 5
_CROWDED = 0.12  # A share of cells just past the threshold that is too large for outliers.


@dataclass(frozen=True, kw_only=True)
class SurpriseRule(Rule):
    """The mixture cost, with the scales and threshold estimated as the fit proceeds."""

    prunes: ClassVar[bool] = True

    bound: float | None = None
    fixed_threshold: float | None = None
    side: int = 0
    influence: Influence = Influence.CUT
    parameters: float | None = None
    final: bool = True
    power: float = 0.0
    current: Surprise | None = None
    local: LocalNoise = LocalNoise()  # noqa: RUF009
    changes: int = 0  # In this run, or since it first came to rest.
    rested: bool = False
    fresh: bool = True

    @property
    def surprise(self) -> Surprise | None:
        return self.current

    @property
    def threshold(self) -> float | None:
        return None if self.current is None else self.current.threshold

    def evaluate(self, loss: EntrywiseLoss, point: TuckerPoint, curvature: bool) -> Evaluation:
        return loss.conclude(point, loss.sweep(point, self.current, curvature), curvature)

    def restarted(
        self,
        influence: Influence,
        *,
        parameters: float | None = None,
        final: bool = False,
        power: float = 1.0,
    ) -> Self:
        run = {"influence": influence, "parameters": parameters, "final": final, "power": power}
        return replace(self, changes=0, rested=False, fresh=True, **run)  # type: ignore[arg-type]

    def enough(self, tolerance: float, cells: int, size: int) -> float:
        # The scale and threshold are estimates, so no digit below the noise has a meaning.
        if self.final:
            return 30 * tolerance
        # A stage only has to show the next direction, which takes less where cells are many.
        fitted = self.parameters or size
        return 100 * tolerance * min(max(fitted, cells / 10), 50 * fitted) / size

    def can_lock_out(self, loss: EntrywiseLoss, point: TuckerPoint) -> bool:
        # A point that varies far less than the noise leaves no misfit that stands out.
        return self.current is None or _signal(loss, point)[0] >= self.current.variance / 4

    def has_heavy_tail(self, loss: EntrywiseLoss, point: TuckerPoint) -> bool:
        if self.fixed_threshold or loss.binary:
            return False
        rule = self
        for _ in range(_SURVEYS):  # Uneven noise looks like a tail until its levels are known.
            rule, changed = rule.adapted(loss, point)
            assert rule.current is not None
            with np.errstate(all="ignore"):
                squares = rule.current.squares(loss.sampled(point))
            if not _is_heavy(squares, rule.current.threshold):
                return False
            if not changed:
                break
        return True

    def last_pass(self, loss: EntrywiseLoss, point: TuckerPoint, then: Prune | None) -> Totals:
        surprise, bound = self.current, self.bound
        assert surprise is not None

        def visit(cells: Cells, totals: Totals) -> None:
            squares = surprise.squares(cells)
            positions = np.flatnonzero(surprise.flags(cells, squares))
            flag(cells, positions, np.sqrt(np.fmin(squares.take(positions), 1e70)), bound, totals)
            if then is not None:
                then(cells, totals)

        return loss.over_cells(point, visit)

    def adapted(
        self, loss: EntrywiseLoss, point: TuckerPoint, *, converged: bool = False
    ) -> tuple[Self, bool]:
        rule, moved = self, 0.0
        if converged and self.final and not self.rested:
            rule = replace(rule, rested=True, changes=0)
        levels = Levels() if self.current is None else self.current.levels
        if self.influence is Influence.OPEN:  # Misfit is not noise, and would let outliers in.
            rule, levels = replace(rule, local=LocalNoise()), Levels()
        with np.errstate(all="ignore"):
            cells = loss.sampled(point)
            variance = rule._variance(loss, point, cells, levels)
            if not loss.binary and self.influence is not Influence.OPEN:
                by_mean = self.final or self.power > 0  # In a climb it would only follow misfit.
                local = rule.local.updated(
                    loss,
                    point,
                    variance,
                    rested=rule.rested,
                    by_mean=by_mean,
                    power=self.current.power if self.current else 0.0,
                    parameters=self.parameters or dimension(point.shape, point.rank),
                )
                rule = replace(rule, local=local)
                # Among thousands of fibres some always jump. That matters only to cells cut off.
                each = self.influence is Influence.CUT and rule.changes < 4
                if moved := movement(levels, rule.local.clear, loss.store, each=each):
                    levels = rule.local.clear
                    variance = rule._variance(loss, point, cells, levels)
            new = rule._estimate(loss, point, cells, levels, variance)
        annealing, rule = rule.fresh and new.influence is Influence.OPEN, replace(rule, fresh=False)
        if not (annealing or rule._differs(new, moved)):
            return rule, False
        return replace(rule, current=new, changes=rule.changes + 1), True

    def _differs(self, new: Surprise, moved: float) -> bool:
        """Tell whether new parameters are worth a change, given how far the tables moved."""
        old = self.current
        if old is None or (old.influence, old.power) != (new.influence, new.power):
            return True
        scale = abs(math.log(new.variance / old.variance)) / 2
        moved = max(moved, scale, abs(math.log(new.threshold / old.threshold)))
        # Ever larger changes are ignored, so the rule comes to rest unless the fit is exact.
        least = (0.015 if self.final else 0.04) * 1.2 ** min(self.changes, 50)
        return moved >= least or (scale >= 0.3 and new.variance < old.variance)

    def _pulling(
        self, loss: EntrywiseLoss, point: TuckerPoint, rule: Surprise, squares: Array
    ) -> Surprise:
        """Return a rule under which cells pull from as far off as misfit can put them."""
        (typical, largest), variance = _signal(loss, point), rule.variance
        if rule.influence is Influence.OPEN and self.fresh:  # Start at the misfit's size.
            variance = max(variance, min(float(np.quantile(squares, 0.9)), typical / 2))
        # A cell that was drawn the wrong way misses by more than the point's whole range.
        misfit = 2.2 * math.sqrt(max(largest, 0.0) / variance)
        if rule.influence is Influence.OPEN:
            # Discrete data clipped near its own scale would be biased.
            clip = max(1.5, 2.5 * math.sqrt(loss.least_variance / variance))
            reach = max(_SHORTEST_REACH, misfit)
            return replace(rule, variance=variance, clip=clip, reach=reach)
        reach = max(REACH, min(misfit, noise.tail_end(squares / variance, rule.threshold)))
        clip = rule.threshold if rule.influence is Influence.CAP else REACH
        return replace(rule, clip=clip, reach=reach)

    def _variance(
        self, loss: EntrywiseLoss, point: TuckerPoint, cells: Cells, levels: Levels
    ) -> float:
        """Estimate the variance of a typical cell from the sample."""
        if loss.binary:
            return loss.least_variance
        store, even = loss.store, self.local.every if levels else levels
        parameters = self.parameters or dimension(point.shape, point.rank)
        fitted = min(parameters / store.summary.count, 0.8)
        estimate = noise.variance(even.standardized(cells), fitted)
        if (untied := store.noise_sample) not in (None, store.sample):
            squares = even.standardized(loss.sampled(point, untied))
            estimate = max(estimate, noise.variance(squares, fitted))
        # A variance that fell faster than the fit would lock out the cells that lag.
        least = _FASTEST_FALL * self.current.variance if self.current else 0.0
        return max(loss.least_variance, estimate / (1 - fitted), least)

    def _estimate(
        self, loss: EntrywiseLoss, point: TuckerPoint, cells: Cells, levels: Levels, variance: float
    ) -> Surprise:
        """Estimate the threshold from the sample, and return the whole rule."""
        store, squares = loss.store, levels.standardized(cells)
        highest = noise.highest_threshold(store.summary.count)
        if loss.binary:
            ones = float(np.mean(store.sample.y == store.extremes[1]))
            threshold = noise.flip_threshold(squares / variance, min(ones, 1 - ones), highest)
        else:
            threshold = noise.tail_threshold(squares / variance, highest)
        influence = Influence.CUT if loss.binary else self.influence
        rule = Surprise(
            variance,
            self.fixed_threshold or threshold,
            levels,
            influence,
            power=0.0 if loss.coarse else self.power,
            side=self.side,
        )
        return rule if influence is Influence.CUT else self._pulling(loss, point, rule, squares)


def _signal(loss: EntrywiseLoss, point: TuckerPoint) -> tuple[float, float]:
    """Return the mean and the largest square of the point's variation, as deviances."""
    values = loss.store.sample.rebuild(point)
    squares = (values - noise.middle(values)) ** 2
    stiffness = 1.0 if loss.least_squares else noise.middle(loss.sampled(point).curvature())
    return stiffness * float(squares.mean()), stiffness * float(squares.max())


def _is_heavy(squares: Array, threshold: float) -> bool:
    """Tell whether the flagged scores run on from the noise, with few that stand apart."""
    k, end = threshold, noise.tail_end(squares, threshold)
    if np.mean((squares > k**2) & (squares < (4 * k) ** 2)) > _CROWDED:
        return True  # The scale may have shrunk to that of a smooth region, such as a sky.
    near, _, far = np.histogram(squares, (k + np.arange(0, 10, 3)) ** 2)[0]
    apart, distant = (np.count_nonzero(squares > score**2) for score in (end, 2 * k))
    return bool(near > max(10, 0.003 * len(squares), 1.5 * int(far)) and apart <= 0.35 * distant)
