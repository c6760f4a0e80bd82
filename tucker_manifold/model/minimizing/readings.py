"""The plan and the result for the readings of an operator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ...losses.base import Loss, Sum
from ...losses.cells import Cells
from ...losses.observed import ListedLoss
from ...losses.through_operator import ReadingLoss
from ...manifold.multilinear import Array
from ...solvers.pruning.sparse import SparseComponent
from ..cells.baseline import intercept
from ..cells.judge import predicted
from ..estimate import Estimate, Prior, Task
from ..holdout import Prediction
from ..regression import rivals
from ..regression.judge import SampleJudge
from ..reweighting import (
    JointNoise,
    NoRejection,
    Rejection,
    Reweighted,
    Reweighting,
    Trimming,
    WidePrior,
    robust_dispersion,
)

_FINEST = 0.03  # Of the typical deviance about a constant.
_MOST_LOOSENED = 30.0  # Times the robust dispersion, when the rank changes.
_OUTLYING = 9.0  # Times that: the most that one reading adds to the misfit.
_FALL = 5.0  # The most by which the dispersion then falls at one update.
_STEPS = 10  # Between two updates of the weights, in which slow slices can catch up.


class ReadingJudge(SampleJudge):
    """Scores readings. The baseline gives them all the same predictor, apart from the offset."""

    def baselines(self, fits: Sequence[Estimate]) -> list[Prediction]:
        responses = fits[0].loss.responses
        eta = intercept(responses) + self._listed([own.offset for own in self._held])
        cells = Cells(self._block, responses.working, fits[0].point, eta=eta)
        return [predicted(responses, cells, self.noise)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Tapering(Reweighting):
    """Smooth weights along the path, and those of a regression at its end.

    A low rank misses some readings by far, as it does the rays through a bright spot. If they were
    rejected, no later component would be fitted to them.

    Attributes
    ----------
    least : float
        The least dispersion. On exact data a smaller one would close in on the readings that are
        fitted first, and give up the others.
    last : Reweighting
        The noise of the last run.
    """

    least: float
    last: Reweighting

    def fitted_law(self, loss: ListedLoss, deviances: Array) -> JointNoise:
        least = max(self.least, self.law.dispersion / _FALL if self.law else 0.0)
        return JointNoise.fitted(deviances, loss.degrees, least)

    def loosened(self, estimate: Estimate) -> Estimate:
        """Raise the dispersion towards the misfit, as in graduated non-convexity.

        Most rays may miss the object, so that all the others look faulty at first.
        """
        loss = estimate.loss
        deviances = loss.noise_deviances(estimate.point, 0.0)
        deviances = deviances[~np.isnan(deviances)]
        robust = robust_dispersion(deviances, loss.degrees, self.least)
        misfit = np.mean(np.fmin(deviances, _OUTLYING * _MOST_LOOSENED * robust))
        raised = replace(self, least=float(np.clip(misfit, robust, _MOST_LOOSENED * robust)))
        estimate = replace(estimate, noise=replace(raised, law=None)).with_noise()
        return replace(estimate, noise=replace(estimate.noise, least=self.least))

    def stage(self, estimate: Estimate, penalties: Sequence[Loss], *, last: bool) -> Reweighted:
        if not last:
            return super().stage(estimate, penalties, last=False)
        # A saturated fit leaves nothing to judge a reading by.
        is_blind = estimate.saturated and estimate.task.sparse.level == "auto"
        noise = NoRejection() if is_blind else self.last
        estimate = replace(estimate, noise=noise).with_noise()
        return estimate.noise.stage(estimate, penalties, last=True)


def _small_dispersion(loss: ReadingLoss) -> float:
    """Return a small share of the typical deviance about a constant."""
    samples = loss.samples
    deviances = loss.deviances(intercept(loss.responses) + samples.offset)[samples.weights > 0]
    return max(_FINEST * float(np.median(deviances)), loss.least_variance)


def _noise(loss: ReadingLoss, sparse: SparseComponent) -> Reweighting:
    if sparse != SparseComponent(sparse.level, threshold=sparse.threshold):
        raise ValueError("Whole readings are pruned. Give sparsity only a level or a threshold.")
    if not sparse.level:
        return NoRejection()
    usual = rivals.usual_noise(loss.responses)
    last = usual if sparse.level == "auto" else Trimming(share=sparse.level)
    return Tapering(least=_small_dispersion(loss), last=last) if type(usual) is Rejection else last


def blank_for_readings(task: Task, loss: ReadingLoss) -> Estimate:
    """Choose the noise and the prior. Labels and zero counts get a ridge, if none was given."""
    prior = WidePrior() if loss.responses.unbounded and not loss.ridge else Prior()
    task = replace(task, budget=replace(task.budget, steps=_STEPS))
    return Estimate.blank(task, loss, _noise(loss, task.sparse), prior)


def pruned_readings(estimate: Estimate) -> tuple[scipy.sparse.coo_array, float]:
    """Return the shifts of the pruned readings, and the loss of the others with its penalties."""
    loss, point, samples = estimate.loss, estimate.point, estimate.loss.samples
    pruned = (loss.robustness == 0) & (samples.weights > 0)
    with np.errstate(all="ignore"):
        shifts = loss.family.initial(samples.y, **samples.inputs) - loss.fitted(point)
    sparse = scipy.sparse.coo_array((shifts[pruned], np.nonzero(pruned.ravel())), (len(shifts),))
    ridge = 0.0 if isinstance(estimate.prior, WidePrior) else loss.ridge
    kept = replace(loss, robustness=1.0 * ~pruned, ridge=ridge)
    return sparse, Sum(kept, *estimate.task.penalties).evaluate_at(point).cost
