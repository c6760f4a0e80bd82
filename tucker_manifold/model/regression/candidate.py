"""A candidate regression, and the steps that improve it: the noise, a run, and a higher rank."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse.linalg

from ...families.base import Family
from ...families.state import alike
from ...families.working import best_constant
from ...losses.entrywise import EntrywiseLoss
from ...manifold.approximation import hosvd
from ...manifold.manifold import TuckerManifold
from ...manifold.multilinear import Array, Shape
from ...manifold.point import TuckerPoint, constant
from ...manifold.ranks import feasible_rank
from ...solvers.descent import PrunedGradientDescent, PrunedResult
from ..noise.scale import robust_variance
from ..noise.tail import Tail, fit_tail, highest_threshold
from .profile import Information, ProfileLoss, Scoring
from .samples import Samples

_MOST_ROUNDS = 12
_DIRECTION_STEPS = 12  # Of conjugate gradients. Stopping early acts as a ridge.
_ROUGH = 0.1


def fitted_noise(responses: EntrywiseLoss, deviances: Array) -> tuple[float, Tail]:
    """Return the variance of some weighted deviance residuals, and the tail of their scores."""
    least, count = responses.least_variance, deviances.size
    if responses.binary:  # Rejecting the less likely labels would make the rest separable.
        return least, Tail.crossing_at(highest_threshold(count))
    deviances = np.fmin(deviances.ravel(), 1e300)
    variance = robust_variance(deviances, least)
    return variance, fit_tail(deviances / variance, count)


@dataclass(frozen=True)
class Candidate:
    """A coefficient with all else that has been estimated.

    Attributes
    ----------
    family : Family
        As given, with its free parameters still free. ``responses`` has their estimates.
    kept : ndarray
        Whether each response is an inlier.
    scores : ndarray or None
        The leave-one-out scores from which that was decided.
    """

    samples: Samples
    family: Family
    responses: EntrywiseLoss
    prunes: bool
    point: TuckerPoint
    effects: Array
    kept: Array
    ridge: float = 0.0
    scores: Array | None = None
    variance: float = 1.0
    result: PrunedResult | None = None

    @classmethod
    def blank(cls, samples: Samples, responses: EntrywiseLoss, *, prunes: bool) -> Candidate:
        """Return the model of the ordinary covariates alone."""
        y, effects = samples.y, np.zeros((samples.z.shape[1], samples.y.shape[1]))
        with np.errstate(all="ignore"):
            linked = responses.working.initial(y, **samples.inputs) - samples.offset
            inputs = {name: own.ravel() for name, own in samples.inputs.items()}
            level = best_constant(
                responses.working, y.ravel(), inputs, None, samples.offset.ravel()
            )
        effects[0] = level if responses.coarse else np.median(linked, axis=0)
        zero, kept = constant(samples.shape, 0.0), np.ones(y.shape, dtype=bool)
        blank = cls(samples, responses.family, responses, prunes, zero, effects, kept)
        blank = blank.with_noise(np.zeros(y.shape))
        (loss := blank.loss).predictors(zero.to_dense())
        return replace(blank, effects=loss.effects)

    @property
    def loss(self) -> ProfileLoss:
        """The loss of the inliers."""
        weights = self.samples.weights * self.kept
        return ProfileLoss(self.samples, self.responses.working, weights, self.ridge, self.effects)

    def predictors(self, samples: Samples) -> Array:
        """Return those of any samples."""
        return samples.predictors(self.point.to_dense(), self.effects)

    @cached_property
    def information(self) -> Information:
        """The observed information of the inliers."""
        curvatures = self.loss.curvatures(self.predictors(self.samples))
        return Information(self.samples, self.point, curvatures, self.ridge)

    def with_noise(self, leverages: Array) -> Candidate:
        """Estimate the family's free parameters, and decide which responses are outliers."""
        samples, responses, eta = self.samples, self.responses, self.predictors(self.samples)
        y, inputs, seen = samples.y, samples.inputs, samples.weights > 0
        with np.errstate(all="ignore"):
            if self.family.calibrates and self.result is not None:
                # The root of the growth restores the noise that the fit repeats.
                growth, working = np.fmin((1 - leverages) ** -0.5, 2.0), responses.working
                moved = working.inside(
                    eta - (growth - 1) * (working.initial(y, **inputs) - eta), **inputs
                )
                kept = self.kept & seen
                own = {name: values[kept] for name, values in inputs.items()}
                responses = responses.varied(
                    family=self.family.calibrate(y[kept], moved[kept], **own)
                )
            deviances = samples.weights * responses.working.deviance(y, eta, **inputs)
            # A label's deviance grows with its distance from the boundary, and not with its square.
            deviances /= 1.0 if responses.binary else (1 - leverages) ** 2
            variance, tail = fitted_noise(responses, deviances[seen])
        scores = np.sqrt(np.fmin(deviances / variance, 1e70)) * seen
        kept = scores <= tail.threshold if self.prunes else self.kept
        return replace(self, responses=responses, kept=kept, scores=scores, variance=variance)

    def run(self, tolerance: float) -> Candidate:
        """Move the point, with the outliers and the family as they stand.

        The ``tolerance`` is the gain, over the noise variance, that is not worth a step.
        """
        loss = self.loss
        rule = Scoring(loss, tolerance * self.variance)
        solver = PrunedGradientDescent(step=rule, tolerance=1e-9, max_iterations=300)
        problem = loss.problem(TuckerManifold(self.point.shape, self.point.rank))
        result = solver.run(problem, initial_point=self.point)
        loss.predictors(result.point.to_dense())
        return replace(self, point=result.point, effects=loss.effects, result=result)

    def refined(self, tolerance: float = _ROUGH) -> Candidate:
        """Alternate runs and updates of the noise, until the outliers and the family stay."""
        own = self.run(tolerance)
        for _ in range(_MOST_ROUNDS):
            new = own.with_noise(own.information.leverages)
            same = np.array_equal(new.kept, own.kept) and new.variance > own.variance / 4
            if same and alike(new.responses.family, own.responses.family):
                return replace(own, scores=new.scores, variance=new.variance)
            own = new.run(tolerance)
        return own

    def _newton_step(self) -> Array:
        """Return minus the dense Newton step, which is free of the manifold."""
        loss, array = self.loss, self.point.to_dense()
        product = scipy.sparse.linalg.LinearOperator(
            (array.size,) * 2,
            lambda v: loss.euclidean_hessian(array, v.reshape(array.shape)).ravel(),
            dtype=float,
        )
        gradient = loss.euclidean_gradient(array).ravel()
        step = scipy.sparse.linalg.cg(product, gradient, rtol=0.1, maxiter=_DIRECTION_STEPS)[0]
        return np.nan_to_num(step).reshape(array.shape)

    def at_rank(self, rank: Shape) -> Candidate:
        """Return the candidate at another rank: by truncation, or along a Newton step."""
        array, best, lowest = self.point.to_dense(), self.point, np.inf
        grows = self.result is None or any(np.greater(rank, self.point.rank))
        step = self._newton_step() if grows else 0.0
        for length in 0.3 ** np.arange(12):
            point = hosvd(array - length * step, rank)
            cost = self.loss.value(point.to_dense())
            if np.isfinite(lowest) and not cost < lowest:
                break
            best, lowest = point, cost
        return replace(self, point=best).refined()

    def grown_to(self, rank: Shape) -> Candidate:
        """Reach a rank one component at a time."""
        own = self
        for most in range(1, max(rank) + 1):
            own = own.at_rank(feasible_rank(self.samples.shape, [min(r, most) for r in rank]))
        return own
