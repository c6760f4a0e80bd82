"""Pruning by surprise, with the noise scales and the threshold estimated as a fit proceeds."""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import numpy as np

from ..families.base import Family
from ..geometry.multilinear import Array
from ..geometry.point import TuckerPoint
from ..losses.base import Evaluation
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss, Prune
from ..storage.tally import Tally
from . import noise
from .local_noise import LocalNoise, movement, slice_weights
from .objective import Objective, flag
from .surprise import REACH, Influence, Surprise

_FASTEST_FALL = 0.5  # Of the variance, in one iteration.
_SHORTEST_REACH = 8.0
_RESOLUTION = 1e-6  # Residuals below this share of the data's variation are rounding.


def _noise_floor(loss: EntrywiseLoss) -> tuple[bool, float]:
    """Tell whether the data is binary, and return the least variance its noise can have."""
    store, family = loss._store, loss.family
    unreachable, weight = loss._unreachable(), store.summary.weight / store.summary.count
    # A response that no finite predictor fits shows a discrete likelihood, of known scale.
    known = family.loss_scale or float(unreachable.any())
    if unreachable.all() and np.isin(store.sample.y, store.extremes).all():
        return True, known * weight
    if known:
        return False, known * min(1.0, weight)
    y = (store.nonzero_sample if store.nonzero_sample.y.size else store.sample).y
    centre = np.full(y.shape, np.median(family.initial(y)))
    with np.errstate(all="ignore"):
        rounding = family.deviance(family.mean(centre[:1]), centre[:1] * (1 + 1e-13))[0]
        least = _RESOLUTION**2 * np.median(family.deviance(y, centre)) + np.nan_to_num(rounding)
    return False, max(float(least) * weight, 1e-200)


class SurpriseRule(Objective):
    """The mixture cost, with the scales and threshold estimated as the fit proceeds."""

    roughness = 1e-11

    def __init__(
        self,
        loss: EntrywiseLoss,
        *,
        bound: float | None = None,
        threshold: float | None = None,
        parameters: int | None = None,
    ) -> None:
        self._parameters = parameters  # How many are fitted, if not the whole point.
        self.bound, self._fixed_threshold = bound, threshold
        self.prune: Surprise | None = None
        self.influence = Influence.CUT
        self._local = LocalNoise()
        self._tables: tuple[Array, ...] = ()
        self._family: Family | None = None
        self.rebind(loss)

    def rebind(self, loss: EntrywiseLoss) -> None:
        self.loss, self._changes, self._revealed = loss, 0, False
        self._fresh = True
        if loss.family is not self._family:
            self._family = loss.family
            self._binary, self._least_variance = _noise_floor(loss)

    def inherit(self, other: Objective) -> None:
        """Start from what another rule has learnt of the same tensor's noise."""
        if isinstance(other, SurpriseRule):
            self._local, self._tables = copy.deepcopy(other._local), other._tables
            self.prune = other.prune

    def weigh_slices(self, point: TuckerPoint | None) -> None:
        """Count noisy slices for less from now on, as seen at a point. None ends that."""
        if self.prune is not None:
            self.prune = replace(self.prune, weights=())
            if point is not None and not self._binary:
                weights = slice_weights(self.loss, point, self.prune)
                self.prune = replace(self.prune, weights=weights)

    def inliers(self, cells: Cells) -> Array:
        if self.prune is None:
            return super().inliers(cells)
        return self.prune.squares(cells) <= self.prune.threshold**2

    @property
    def threshold(self) -> float | None:
        return None if self.prune is None else self.prune.threshold

    def enough(self, tolerance: float) -> float:
        # The scale and threshold are estimates, so no digit below the noise has a meaning.
        return 30 * tolerance if self.final else 0.0

    def is_faint(self, point: TuckerPoint) -> bool:
        """Tell whether the point varies so much less than the noise that no misfit stands out."""
        return self.prune is not None and self._signal(point)[0] < self.prune.variance / 4

    def evaluate(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        return self.loss._evaluate(point, self.prune, curvature=curvature)

    def last_pass(self, point: TuckerPoint, then: Prune | None) -> Tally:
        surprise, bound = self.prune, self.bound
        assert surprise is not None

        def visit(cells: Cells, tally: Tally) -> None:
            squares = surprise.squares(cells)
            positions = np.flatnonzero(squares > surprise.threshold**2)
            flag(cells, positions, np.sqrt(np.fmin(squares.take(positions), 1e70)), bound, tally)
            if then is not None:
                then(cells, tally)

        return self.loss._over_cells(point, visit)

    def adapt(self, point: TuckerPoint, *, converged: bool = False) -> bool:
        if converged and self.final and not self._revealed:
            self._revealed, self._changes = True, 0
        moved = 0.0
        if self.influence is Influence.OPEN:  # Misfit is not noise, and would let outliers in.
            self._local, self._tables = LocalNoise(), ()
        with np.errstate(all="ignore"):
            new = self._estimate(point, self._tables)
            if not self._binary and self.influence is not Influence.OPEN:
                tables = self._local.update(self.loss, point, new.variance, self._revealed)
                # Among thousands of fibres some always jump. That matters only to cells cut off.
                each = self.influence is Influence.CUT and self._changes < 4
                moved = movement(self._tables, tables, each=each)
                if moved:
                    new = self._estimate(point, tables)
        annealing, self._fresh = self._fresh and new.influence is Influence.OPEN, False
        if not (annealing or self._differs(new, moved)):
            return False
        self._changes += 1
        self.prune, self._tables = new, new.tables
        return True

    def _differs(self, new: Surprise, moved: float) -> bool:
        """Tell whether new parameters are worth a change, given how far the tables moved."""
        old = self.prune
        if old is None or old.influence is not new.influence:
            return True
        scale = abs(math.log(new.variance / old.variance)) / 2
        moved = max(moved, scale, abs(math.log(new.threshold / old.threshold)))
        # Ever larger changes are ignored, so the rule comes to rest unless the fit is exact.
        least = (0.015 if self.final else 0.04) * 1.2 ** min(self._changes, 50)
        return moved >= least or scale >= 0.3

    def _signal(self, point: TuckerPoint) -> tuple[float, float]:
        """Return the mean and the largest square of the point's variation, as deviances."""
        sample = self.loss._store.sample
        values = sample.rebuild(point)
        squares = (values - noise.middle(values)) ** 2
        stiffness = 1.0
        if not self.loss._least_squares:
            stiffness = noise.middle(Cells(sample, self.loss.family, point).curvature())
        return stiffness * float(squares.mean()), stiffness * float(squares.max())

    def _pulling(self, point: TuckerPoint, rule: Surprise, squares: Array) -> Surprise:
        """Return a rule under which cells pull from as far off as misfit can put them."""
        (typical, largest), variance = self._signal(point), rule.variance
        if rule.influence is Influence.OPEN and self._fresh:  # Start at the misfit's size.
            variance = max(variance, min(float(np.quantile(squares, 0.9)), typical / 2))
        # A cell that was drawn the wrong way misses by more than the point's whole range.
        misfit = 2.2 * math.sqrt(max(largest, 0.0) / variance)
        if rule.influence is Influence.OPEN:
            # Discrete data clipped near its own scale would be biased.
            clip = max(1.5, 2.5 * math.sqrt(self._least_variance / variance))
            return replace(rule, variance=variance, clip=clip, reach=max(_SHORTEST_REACH, misfit))
        reach = max(REACH, min(misfit, noise.tail_end(squares / variance, rule.threshold)))
        clip = rule.threshold if rule.influence is Influence.CAP else REACH
        return replace(rule, clip=clip, reach=reach)

    def _estimate(self, point: TuckerPoint, tables: tuple[Array, ...]) -> Surprise:
        """Estimate the overall variance and the threshold from the sample."""
        store, family = self.loss._store, self.loss.family
        cells = Cells(store.sample, family, point)
        squares = Surprise(1.0, math.inf, tables).squares(cells)
        highest, variance = noise.highest_threshold(store.summary.count), self._least_variance
        if self._binary:
            ones = float(np.mean(store.sample.y == store.extremes[1]))
            threshold = noise.flip_threshold(squares / variance, min(ones, 1 - ones), highest)
        else:
            even = Surprise(1.0, math.inf, self._local.levels)
            estimate = noise.variance(even.squares(cells) if tables else squares)
            if store.nonzero_sample is not store.sample:
                # Zeros are often fitted exactly, and would say that there is no noise.
                others = even.squares(Cells(store.nonzero_sample, family, point))
                estimate = max(estimate, noise.variance(others))
            fitted = (self._parameters or self.loss._parameters(point)) / store.summary.count
            variance = max(variance, estimate / max(1 - fitted, 0.2))
            if self.prune is not None:
                # A variance that fell faster than the fit would lock out the cells that lag.
                variance = max(variance, _FASTEST_FALL * self.prune.variance)
            threshold = noise.tail_threshold(squares / variance, highest)
        influence = Influence.CUT if self._binary else self.influence
        weights = () if self.prune is None else self.prune.weights
        rule = Surprise(
            variance, self._fixed_threshold or threshold, tables, influence, weights=weights
        )
        return rule if influence is Influence.CUT else self._pulling(point, rule, squares)
