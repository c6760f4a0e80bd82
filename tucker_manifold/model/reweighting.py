"""The noise of observations that are held in a list: fibres, responses or readings.

An observation's deviance is about the dispersion times a chi-squared variable. That is mapped to
the square of a normal score with the same tail probability, so that the one law of scores serves.
Each observation then gets a robustness weight, as in iteratively reweighted least squares.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import special

from ..families.state import alike
from ..losses.base import Loss, Sum
from ..losses.observed import ListedLoss
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint
from ..manifold.tied import TiedModes
from ..solvers.descent import Run
from ..solvers.stages import Smooth
from .estimate import Estimate, Noise, Prior
from .growth import Field
from .noise.scale import robust_variance
from .noise.tail import Tail, fit_tail, highest_threshold

ListedEstimate: TypeAlias = "Estimate[Any, Reweighting, Prior]"  # Its loss is a ListedLoss.

_LEAST_CHANCE = 1e-300
_AT_REST = 0.05  # The largest change in a robustness weight.
_ROUGHLY = 0.05  # A change in the typical deviance that a rough run does not start again for.
_MORE_SLACK = 1.3
_STEEP_FALL = 4.0  # Of the dispersion, which shows that the run before it was too rough.
_NEGLIGIBLE = 1e3  # A rough run ends once a step gains a tenth of what fitting noise does.


def _normal_squares(chi_squares: Array, degrees: int) -> Array:
    chi_squares = np.minimum(chi_squares.clip(0.0), 1e200)
    if degrees == 1:
        return chi_squares
    chances = special.chdtrc(degrees, chi_squares)
    # Far out, the two tails differ by little more than a shift.
    shift = special.chdtri(degrees, _LEAST_CHANCE) - special.chdtri(1, _LEAST_CHANCE)
    near = special.ndtri(np.maximum(chances, _LEAST_CHANCE) / 2) ** 2
    return np.where(chances > _LEAST_CHANCE, near, chi_squares - shift)


def robust_dispersion(deviances: Array, degrees: int, least: float) -> float:
    """Return that of the inliers among some deviances, or ``least`` if that is more."""
    if degrees == 1:  # The median of single squares is too noisy.
        return robust_variance(deviances, least)
    return max(float(np.median(deviances)) / special.chdtri(degrees, 0.5), least)


@dataclass(frozen=True)
class JointNoise:
    """The dispersion of some deviances with so many degrees of freedom each, and their tail."""

    dispersion: float
    degrees: int
    tail: Tail

    @classmethod
    def fitted(cls, deviances: Array, degrees: int, least: float) -> JointNoise:
        """Estimate the dispersion robustly, and fit the outliers' tail."""
        return cls.at_dispersion(robust_dispersion(deviances, degrees, least), deviances, degrees)

    @classmethod
    def at_dispersion(cls, dispersion: float, deviances: Array, degrees: int) -> JointNoise:
        """Fit the outliers' tail at a given dispersion."""
        squares = _normal_squares(deviances / dispersion, degrees)
        return cls(dispersion, degrees, fit_tail(squares, len(squares)))

    @property
    def limit(self) -> float:
        """The deviance at the threshold."""
        chance = max(special.erfc(self.tail.threshold / math.sqrt(2)), _LEAST_CHANCE)
        return float(self.dispersion * special.chdtri(self.degrees, chance))

    def squares(self, deviances: Array) -> Array:
        """Return the squared scores."""
        return _normal_squares(deviances / self.dispersion, self.degrees)

    def log_densities(self, deviances: Array) -> Array:
        """Return each observation's log density, over that of its best fit at a dispersion of 1.

        An outlier is given the larger dispersion that would bring it back to the threshold.
        """
        deviances = np.fmin(deviances, 1e300)
        dispersions = self.dispersion * np.maximum(deviances / self.limit, 1.0)
        return -(deviances / dispersions + self.degrees * np.log(dispersions)) / 2


class Assessment(NamedTuple):
    """The law of some deviances, and the squared score and robustness weight of each."""

    law: JointNoise
    squares: Array
    robustness: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Reweighting(Noise):
    """Each observation keeps the share of its weight that the robust loss leaves it.

    Attributes
    ----------
    law : JointNoise or None
    scores : ndarray
        Those from which the weights were last set.
    holds_last_weights : bool
        Whether the last run keeps its weights. Under a heavy tail, smooth weights would creep
        towards a fit that gives up ever more observations, and predicts worse.
    """

    law: JointNoise | None = None
    scores: Array = field(default_factory=lambda: np.zeros(0))
    holds_last_weights: ClassVar[bool] = True

    def fitted_law(self, loss: ListedLoss, deviances: Array) -> JointNoise:
        """Return the law of some deviances."""
        return JointNoise.fitted(deviances, loss.degrees, loss.least_variance)

    def weights(self, tail: Tail, deviances: Array, squares: Array) -> Array:
        """Return the robustness weights, given the deviances and their squared scores."""
        return tail.terms(squares)[1]

    def assessed(self, estimate: ListedEstimate, deviances: Array) -> Assessment:
        """Score and weigh the observations, given their deviances. Those of no weight have NaN."""
        law = self.fitted_law(estimate.loss, deviances[~np.isnan(deviances)])
        if estimate.task.sparse.threshold:
            law = replace(law, tail=Tail.crossing_at(estimate.task.sparse.threshold))
        deviances = np.nan_to_num(deviances)
        squares = law.squares(deviances)
        return Assessment(law, squares, self.weights(law.tail, deviances, squares))

    def updated(self, estimate: ListedEstimate) -> ListedEstimate:
        loss, point, task = estimate.loss, estimate.point, estimate.task
        leverages = loss.leverages(point, estimate.freedom.total)
        if task.family.calibrates:
            loss = loss.calibrated(task.family, point, leverages)
        deviances = loss.noise_deviances(point, leverages)
        law, squares, robustness = self.assessed(replace(estimate, loss=loss), deviances)
        scores = np.sqrt(np.fmin(squares, 1e70))
        loss = loss.reweighted(robustness, law.dispersion)
        return replace(estimate, loss=loss, noise=replace(self, law=law, scores=scores))

    def stage(
        self, estimate: ListedEstimate, penalties: Sequence[Loss], *, last: bool
    ) -> Reweighted:
        terms = (*estimate.task.penalties, *penalties)
        if last:
            return Reweighted(estimate, terms, holds_weights=self.holds_last_weights)
        return Reweighted(estimate, terms, is_rough=True)

    def after(self, estimate: ListedEstimate, run: Run[Any], *, last: bool) -> ListedEstimate:
        return run.stage.moved(run.point)

    def descent(self, estimate: ListedEstimate, scales: Sequence[Array]) -> Field:
        return Field(estimate.loss.descent(estimate.point, scales), lambda block: block.y)


@dataclass(frozen=True, eq=False, kw_only=True)
class Trimming(Reweighting):
    """A given share of the observations, those of the largest deviance, is left out."""

    share: float

    def weights(self, tail: Tail, deviances: Array, squares: Array) -> Array:
        return 1.0 * (deviances <= np.quantile(deviances, 1 - self.share))


@dataclass(frozen=True, eq=False, kw_only=True)
class Rejection(Reweighting):
    """An observation past the threshold is left out. The others count in full, as in a GLM."""

    holds_last_weights: ClassVar[bool] = False

    def weights(self, tail: Tail, deviances: Array, squares: Array) -> Array:
        return 1.0 * (squares <= tail.threshold**2)


@dataclass(frozen=True, eq=False, kw_only=True)
class NoRejection(Rejection):
    """Every observation counts in full."""

    def weights(self, tail: Tail, deviances: Array, squares: Array) -> Array:
        return np.ones(deviances.shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class RejectedLabels(Rejection):
    """Only a label that is all but impossible is left out, lest the rest become separable."""

    def fitted_law(self, loss: ListedLoss, deviances: Array) -> JointNoise:
        tail = Tail.crossing_at(highest_threshold(len(deviances)))
        return JointNoise(loss.least_variance, 1, tail)


class WidePrior(Prior):
    """The wide normal prior that keeps the predictor of a zero count finite."""

    def updated(self, estimate: ListedEstimate) -> ListedEstimate:
        loss = estimate.loss
        share = estimate.freedom.total / math.prod(loss.shape)
        ridge = (loss.known_scale or 0.0) * share / (loss.family.bound / 4) ** 2
        return replace(estimate, loss=replace(loss, ridge=ridge))


@dataclass(frozen=True)
class Reweighted:
    """The stage of a run whose robustness weights and family follow the point."""

    estimate: ListedEstimate
    penalties: Sequence[Loss]
    is_rough: bool = False
    holds_weights: bool = False

    @property
    def point(self) -> TuckerPoint:
        return self.estimate.point

    @property
    def tied(self) -> TiedModes:
        return self.estimate.tied

    @property
    def objective(self) -> Smooth:
        least_gain = _NEGLIGIBLE if self.is_rough else 1.0
        return Smooth(Sum(self.estimate.loss, *self.penalties), least_gain)

    def moved(self, point: TuckerPoint) -> ListedEstimate:
        """Return the estimate at a point that the run has reached."""
        return replace(self.estimate, point=point, loss=self.estimate.loss.at(point))

    def updated(self, point: TuckerPoint, updates: int) -> Self | None:
        # Ever larger changes are ignored, so that a run comes to rest within a dozen updates.
        slight = _AT_REST * _MORE_SLACK**updates
        if self.holds_weights or slight > 1:
            return None
        old, new = self.estimate, self.moved(point).with_noise()
        assert old.noise.law is not None and new.noise.law is not None
        # Only weights up to 1 prune. Those above it are a variance function's, and matter little.
        changes = np.minimum(new.loss.robustness, 1) - np.minimum(old.loss.robustness, 1)
        same_weights = np.abs(changes).max() < slight
        same_family = new.loss.family is old.loss.family or alike(new.loss.family, old.loss.family)
        if self.is_rough and not same_family:  # It is enough that the deviances hardly change.
            before, after = (
                np.nanmedian(own.loss.noise_deviances(point, 0.0))
                for own in (self.moved(point), new)
            )
            same_family = math.isclose(before, after, rel_tol=_ROUGHLY)
        falling = new.noise.law.dispersion < old.noise.law.dispersion / _STEEP_FALL
        if same_weights and same_family and not falling:
            return None
        return replace(self, estimate=new)
