"""What the rival accounts of the outliers ask of a regression, whose residuals have signs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ...families.base import robust_scale
from ...families.working import source_family
from ...losses.entrywise import EntrywiseLoss
from ...manifold.multilinear import Array
from ..estimate import Estimate, Prior
from ..listed_rivals import (
    beside_a_crowd,
    exceeds,
    is_overdispersed,
    variance_factors,
    within_reach,
)
from ..noise.bulk import bulk_of, densest_half, standardised_moment
from ..noise.fences import fence
from ..reweighting import Assessment, RejectedLabels, Rejection, Reweighting
from .profile import ProfileLoss

Regressed: TypeAlias = Estimate[ProfileLoss, Reweighting, Prior]

_SKEWED = 0.25  # The bulk of exponential noise has a skewness of 0.9, and that of normal noise 0.


def _signed(estimate: Regressed, sizes: Array) -> Array:
    """Give each size a sign, which is positive for a response above its expectation."""
    loss, samples = estimate.loss, estimate.loss.samples
    with np.errstate(all="ignore"):
        slopes = loss.family.gradient(samples.y, loss.fitted(estimate.point), **samples.inputs)
    return np.copysign(sizes, -slopes)


def _scores(estimate: Regressed) -> Array:
    """Return the signed scores. A response that says nothing of the noise has NaN."""
    samples = estimate.loss.samples
    scores = _signed(estimate, estimate.noise.scores)
    return np.where((samples.weights > 0) & samples.varying, scores, np.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class DensestHalf(Rejection):
    """Only the half of the responses whose residuals lie closest together is kept."""

    def assessed(self, estimate: Regressed, deviances: Array) -> Assessment:
        residuals = _signed(estimate, np.sqrt(deviances))
        seen = ~np.isnan(residuals)
        distances = np.abs(residuals - densest_half(residuals[seen])[0])
        kept = ~seen | (distances <= np.median(distances[seen]))
        law, squares, _ = super().assessed(estimate, deviances)
        return Assessment(law, squares, 1.0 * kept)


def _may_hide_a_crowd(estimate: Regressed) -> bool:
    """Tell whether the scores have a denser core than normal ones, or the flat top of two groups.

    Between these limits lie normal noise and Student's, give or take their sampling error.
    """
    # The densest half of coarse responses would be their zeros.
    if estimate.loss.responses.coarse or not exceeds(estimate, estimate.loss.least_variance):
        return False
    scores = _scores(estimate)
    scores = scores[~np.isnan(scores)]
    by_chance = 1 / math.sqrt(len(scores))
    has_core = densest_half(scores)[1] < 0.85 - by_chance
    return has_core or standardised_moment(bulk_of(scores), 4) < 2.3 - 4 * by_chance


def without_a_crowd(estimate: Regressed) -> Regressed | None:
    """Return a rough fit that leaves out a crowd of outliers, if one has passed for noise."""
    if not _may_hide_a_crowd(estimate):
        return None
    return beside_a_crowd(estimate, replace(estimate, noise=DensestHalf()).alternated())


def _fenced(scores: Array, end: Callable[[Array, int], float] = fence) -> Array:
    """Return how far each score lies towards the ``end`` of its side's tail, which is at 1."""
    seen = scores[~np.isnan(scores)]
    return np.maximum(scores / end(seen, len(seen)), -scores / end(-seen, len(seen)))


def _valley(scores: Array, count: int) -> float:
    """Return the fence, moved out by half-octaves while the tail beyond it goes on thinning."""
    edges = fence(scores, count) * 2 ** (np.arange(-1, 40) / 2)
    counts = np.histogram(scores, edges)[0]
    thinning = (counts[1:] > 0) & (counts[1:] <= counts[:-1])
    return float(edges[1 + thinning.argmin()])


@dataclass(frozen=True, eq=False, kw_only=True)
class FencedQuantile(Rejection):
    """All within the fences is noise. They stand by the plain residuals, about their median.

    A quantile's loss is far steeper on one side, where its deviances would all look like outliers.
    A far value moves the fit no more than a near one, so in doubt it is kept.
    """

    def assessed(self, estimate: Regressed, deviances: Array) -> Assessment:
        loss, samples = estimate.loss, estimate.loss.samples
        residuals = loss.family.initial(samples.y, **samples.inputs) - loss.fitted(estimate.point)
        seen = ~np.isnan(deviances)
        residuals = np.where(seen, residuals - np.median(residuals[seen]), np.nan)
        return within_reach(
            loss, deviances, _fenced(residuals / robust_scale(residuals[seen]), _valley)
        )


def usual_noise(responses: EntrywiseLoss) -> Reweighting:
    """Return the account of the outliers that some responses begin with."""
    if source_family(responses.family).keeps_tail:
        return FencedQuantile()
    return RejectedLabels() if responses.binary else Rejection()


@dataclass(frozen=True, eq=False, kw_only=True)
class Screened(Rejection):
    """The outliers were settled at a robust fit. One that keeps a long tail would bend to them."""

    reaches: Array

    def assessed(self, estimate: Regressed, deviances: Array) -> Assessment:
        return within_reach(estimate.loss, deviances, self.reaches)


def with_its_tail(estimate: Regressed) -> Screened | None:
    """Return the noise under which a sound tail counts, or None if there is no sign of one.

    Overdispersed responses get a variance function. If the bulk is then skewed towards those that
    are pruned, only the ones beyond the fences are outliers. Contamination leaves the bulk
    symmetric, and a symmetric heavy tail can be pruned with no bias.
    """
    loss, pruned = estimate.loss, estimate.loss.robustness == 0
    has_scale = bool(loss.family.loss_scale) or loss.responses.unbounded
    if not (pruned.any() or (has_scale and exceeds(estimate, loss.least_variance))):
        return None
    scores, law = _scores(estimate), estimate.noise.law
    assert law is not None
    if not has_scale and loss.responses.store.mostly_at_masses:
        # The fit has found only the tied responses, such as zeros. The others set their own scale.
        others = np.where(pruned, scores / robust_scale(scores[pruned]), np.nan)
        return Screened(reaches=_fenced(others))
    with np.errstate(all="ignore"):
        information = loss.expected_curvatures(loss.fitted(estimate.point))
    overdispersed = has_scale and is_overdispersed(estimate, information, loss.least_variance)
    if overdispersed:
        deviances = law.dispersion * scores**2
        deviances /= variance_factors(deviances, information, loss)
        law = estimate.noise.fitted_law(loss, deviances[~np.isnan(deviances)])
        scores = np.copysign(np.sqrt(deviances / law.dispersion), scores)
    reaches, skewness = np.abs(scores) / law.tail.threshold, standardised_moment(bulk_of(scores), 3)
    # Overdispersion itself skews the bulk a little, even where the tail is short, as for trials.
    least = 2 * _SKEWED if overdispersed else _SKEWED
    if abs(skewness) > least:
        fenced = _fenced(scores)
        sides = np.sign(scores[(reaches > 1) & (fenced <= 1)])
        if skewness * sides.sum() > least * len(sides):
            return Screened(reaches=fenced)
    is_new = overdispersed and not np.array_equal(reaches > 1, pruned)
    return Screened(reaches=reaches) if is_new else None
