"""The one split, the one rule of choice, and the one measure of skill."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..losses.observed import SATURATED
from ..manifold.multilinear import Array
from ..results.model import Validation
from ..solvers.descent import PrunedGradientDescent
from .estimate import Estimate
from .growth import with_rank
from .noise.scale import robust_variance

SHARE_TO_CHOOSE = 0.1  # Of the observations, held out to choose a rank.
_STANDARD_ERRORS = 1.5  # The best of several candidates had several chances, so 1 is too few.
_EXACT = 0.1  # A mean deviance, over the least variance, that leaves nothing to predict.
_NEGLIGIBLE = 1e-4  # Of the baseline's variance: so small an error is no failure.
_WILDEST = 30.0  # Times the limit, so that one wild prediction does not decide alone.
_FAR_BETTER = 0.7  # A few dozen observations can leave even such a ratio within its standard error.
_BAD_LUCK = 2.0  # Standard errors.
_FAR_WORSE = 0.5  # In the mean of log(1 + z^2). Twice the error adds about that much.


def standard_error(values: Array) -> float:
    """Return that of a mean over held-out observations."""
    return float(np.std(values)) / math.sqrt(len(values))


def choose(scores: Sequence[Array], negligible: float = 0.0) -> int:
    """Return the place of the simplest candidate that the best does not clearly beat.

    The candidates come in order of complexity, each with a score for every held-out observation.
    A gain is clear if it exceeds 1.5 standard errors of the paired differences, one observation's
    worth, and whatever else is ``negligible``.
    """
    best = max(scores, key=np.mean)
    for place, own in enumerate(scores):
        margin = max(_STANDARD_ERRORS * standard_error(best - own), 1 / len(own), negligible)
        if np.mean(best - own) <= margin:
            return place
    return 0  # No score is finite.


@dataclass(frozen=True)
class Prediction:
    """How well some held-out values are predicted, under the noise that they themselves show.

    Attributes
    ----------
    log_densities, deviances : ndarray
        One for each value.
    factors : ndarray or float
        Each value's expected deviance, over ``variance``.
    limits : ndarray or float
        The deviance past which each value is an outlier.
    apart : bool
        Whether those outliers are known to stand apart from the noise.
    """

    log_densities: Array
    deviances: Array
    variance: float
    factors: Array | float
    limits: Array | float
    apart: bool = False


class Judge(abc.ABC):
    """Scores fits on held-out observations, in the terms of a first estimate.

    Its methods take one fit for each fold. A loss's unit of observation has its own judge.

    Attributes
    ----------
    values : int
        The number of held-out cells or responses.
    least_variance : float
        The least that the noise can have.
    """

    values: int
    least_variance: float

    @abc.abstractmethod
    def __init__(self, first: Estimate, held_out: Sequence[Any]) -> None:
        """Take the held-out observations of each fold."""

    @abc.abstractmethod
    def predict(self, fits: Sequence[Estimate]) -> Prediction:
        """Predict each fold's held-out observations from its fit."""

    @abc.abstractmethod
    def baselines(self, fits: Sequence[Estimate]) -> list[Prediction]:
        """Predict them from the models that a fit must not lose to, of which a constant is last.

        The first is robust. Skill is measured by whichever of them does best.
        """

    @abc.abstractmethod
    def own_deviances(self, estimate: Estimate) -> Array:
        """Return those of a fit's training values, each over its variance factor."""

    def is_significant(self, estimate: Estimate) -> bool:
        """Tell whether a fit gains more on a constant, in its training values, than noise could."""
        return False

    def by_observation(self, values: Array) -> Array:
        """Sum what belongs to each observation, if that has several values."""
        return values

    def scores(self, fits: Sequence[Estimate]) -> Array:
        """Return the log predictive density of each held-out observation."""
        return self.by_observation(self.predict(fits).log_densities)


@dataclass(frozen=True)
class Division:
    """The share of the observations to hold out, and the seed that picks them."""

    share: float = 0.0
    seed: int = 0


class Holdout:
    """A random division of the observations into folds of training and held-out ones.

    The path is followed on the first fold. Where there are more, each has a fit of its own, which
    follows the first to every rank and prior that is scored.

    Attributes
    ----------
    usable : bool
        False if nothing is held out, because too little would be or because none was asked for.
    training, held_out : object
        The observations of the first fold.
    """

    def __init__(
        self,
        blank: Estimate,
        start: Callable[[Estimate], Estimate],
        judge: type[Judge],
        division: Division,
    ) -> None:
        folds = blank.loss.folds(division.share, division.seed) if division.share else []
        self.usable = bool(folds)
        self.training: Any = folds[0][0] if folds else blank.loss.observations
        self.held_out: Any = folds[0][1] if folds else None
        self._judge, self._held = judge, [held for _, held in folds]
        self._followers = [start(blank.on(training)) for training, _ in folds[1:]]
        self._followed: dict[Estimate, list[Estimate]] = {}

    def judge(self, first: Estimate) -> Judge:
        """Return the judge that scores in the terms of an estimate."""
        return self._judge(first, self._held)

    def fits(self, leader: Estimate) -> list[Estimate]:
        """Return an estimate from the first fold, and one like it from each of the others."""
        if self._followers and leader not in self._followed:
            self._followers = [_following(leader, own) for own in self._followers]
            self._followed[leader] = self._followers
        return [leader, *self._followed.get(leader, ())]

    def validated(self, estimate: Estimate) -> tuple[Estimate, Validation]:
        """Judge an estimate, which is still rough. It is improved before any doubt is cast on it.

        First a prior that would help has its chance. Then it is finished, as the last fit will be.
        """
        validation = self._validation(estimate)
        in_doubt = validation.failed or not validation.beats_baseline
        helped = estimate.prior.helped(estimate.with_noise()) if in_doubt else None
        if helped is not None:
            estimate, validation = estimate.at(helped.point), self._validation(helped)
        if validation.failed and not self._followers:
            settled = estimate.prior.settled(estimate).with_prior()
            finished = settled.run(PrunedGradientDescent(), last=True)[0]
            estimate, validation = estimate.at(finished.point), self._validation(finished)
        return estimate, validation

    def _validation(self, estimate: Estimate) -> Validation:
        judge, fits = self.judge(estimate), self.fits(estimate)
        with np.errstate(all="ignore"):
            ours, baselines = judge.predict(fits), judge.baselines(fits)
            contests = [Contest.of(ours, baseline, judge, baselines[0]) for baseline in baselines]
            hardest = min(contests, key=lambda contest: contest.skill)
            return Validation(
                score=float(ours.log_densities.mean()),
                baseline=float(baselines[0].log_densities.mean()),
                skill=hardest.skill,
                cells=judge.values,
                beats_baseline=all(contest.is_won for contest in contests),
                overfits=_overfits(estimate, judge, ours, _NEGLIGIBLE * baselines[0].variance),
                highest_skill=min(contest.highest_skill for contest in contests),
                has_signal=contests[-1].is_won or judge.is_significant(estimate),
            )


def _following(leader: Estimate, follower: Estimate) -> Estimate:
    """Refit another fold at the leader's rank and prior. It never sees the leader's point."""
    follower = replace(follower, prior=leader.prior).with_prior()
    return with_rank(follower, leader.rank).annealed()


@dataclass(frozen=True)
class Contest:
    """The held-out deviances of a fit and a baseline, in units of the baseline's variance."""

    ours: Array
    theirs: Array

    @classmethod
    def of(
        cls, ours: Prediction, baseline: Prediction, judge: Judge, robust: Prediction | None = None
    ) -> Contest:
        """Leave out the outliers that neither predicts, and sum the others by observation.

        To predict one, a ``robust`` baseline must take it for noise, and halve its residual.
        """
        other = robust or baseline
        predicted = other.deviances <= np.fmin(other.limits, ours.deviances / 4)
        counted = (ours.deviances <= ours.limits) | (predicted & (not ours.apart))
        largest = min(1e100 * baseline.variance, 1e300)
        null = np.where(counted, np.fmin(baseline.deviances, largest), 0.0)
        wildest = np.maximum(_WILDEST * baseline.limits, null.max())
        own = np.where(counted, np.fmin(ours.deviances, wildest), 0.0)
        # A crowd of outliers inflates the baseline's variance, and those are not counted.
        unit = min(baseline.variance, max(float(null.mean()), judge.least_variance))
        return cls(*(judge.by_observation(each / unit) for each in (own, null)))

    @property
    def is_exact(self) -> bool:
        """Whether neither model leaves anything to predict."""
        return bool(max(self.ours.mean(), self.theirs.mean()) < _EXACT)

    @property
    def skill(self) -> float:
        """The share of the baseline's deviance that the fit removes."""
        if self.is_exact:
            return 0.0
        return float(1 - self.ours.sum() / max(self.theirs.sum(), _EXACT))

    @property
    def highest_skill(self) -> float:
        """The skill that the fit may have, if chance has been against it.

        The error is that of the logarithm of the ratio, so a few wild misses excuse little.
        """
        if self.is_exact:
            return 0.0
        ours, theirs = (own / max(own.mean(), 1e-300) for own in (self.ours, self.theirs))
        return 1 - (1 - self.skill) * math.exp(-_BAD_LUCK * standard_error(ours - theirs))

    @property
    def is_won(self) -> bool:
        """Whether the fit is exact or far better, or the rule of choice prefers it."""
        far_better = self.skill > 1 - _FAR_BETTER
        return self.is_exact or far_better or choose([-self.theirs, -self.ours]) == 1


def _overfits(estimate: Estimate, judge: Judge, ours: Prediction, floor: float) -> bool:
    """Tell whether held-out residuals are far larger than the fit's own, given its parameters."""
    leverage = min(estimate.freedom.total / estimate.loss.count, SATURATED)
    own = judge.own_deviances(estimate) / (1 - leverage) ** 2
    variance = robust_variance(own, judge.least_variance) + floor
    fitted = np.fmin(np.log1p(own / variance), 10.0)
    held_out = np.fmin(np.log1p(ours.deviances / ours.factors / variance), 10.0)
    return bool(held_out.mean() - fitted.mean() > _FAR_WORSE + 2 * standard_error(held_out))
