"""Rivals to the usual account of the outliers among fibres, or among a regression's responses.

That account takes whatever lies far from its own fit for an outlier, and can be wrong both ways.
A crowd of outliers draws the fit and its dispersion towards it, and passes for noise. And the tail
of skewed or overdispersed noise is pruned, though it is sound. Each rival is tried only on a cheap
sign in the usual fit. This file has what ``fibre_rivals`` and ``regression.rivals`` share.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..losses.observed import ListedLoss
from ..manifold.multilinear import Array
from .noise.fences import fence
from .noise.tail import Tail, highest_threshold
from .reweighting import Assessment, JointNoise, ListedEstimate, Rejection, robust_dispersion

_CLEARLY = 1.5  # A ratio of two dispersions.
_REFITS = 3  # Of the variance function, each under the last one.
_FEWEST_IN_GROUP = 10


def exceeds(estimate: ListedEstimate, dispersion: float) -> bool:
    """Tell whether the noise of an estimate is clearly larger than some dispersion."""
    assert estimate.noise.law is not None
    return estimate.noise.law.dispersion > _CLEARLY * dispersion


def is_overdispersed(estimate: ListedEstimate, information: Array, known: float) -> bool:
    """Tell whether the inliers have clearly more than the ``known`` dispersion of the family.

    That shows first in those of most ``information``: in large counts, or many trials.
    """
    loss = estimate.loss
    deviances = loss.noise_deviances(estimate.point, 0.0)
    upper = _groups(deviances, information)[-1]
    inliers = deviances.take(upper[loss.robustness.take(upper) > 0.5])
    if 2 * len(inliers) < len(upper):  # Outliers would be a minority there too.
        return True
    return robust_dispersion(inliers, loss.degrees, known) > _CLEARLY * known


def _groups(deviances: Array, information: Array) -> list[Array]:
    """Part the observations at their mean information, unless too few would lie on one side."""
    seen = np.flatnonzero(~np.isnan(deviances))
    above = information.take(seen) > 1.01 * information.take(seen).mean()
    groups = [seen[~above], seen[above]]
    return groups if min(map(len, groups)) >= _FEWEST_IN_GROUP else [seen]


@dataclass(frozen=True, eq=False, kw_only=True)
class FromInliers(Rejection):
    """The dispersion rests on the last inliers alone, so that a crowd cannot inflate it."""

    def fitted_law(self, loss: ListedLoss, deviances: Array) -> JointNoise:
        assert self.law is not None
        inliers = deviances[deviances <= max(self.law.limit, np.median(deviances))]
        dispersion = robust_dispersion(inliers, loss.degrees, loss.least_variance)
        return JointNoise.at_dispersion(dispersion, deviances, loss.degrees)


def beside_a_crowd(found: ListedEstimate, half: ListedEstimate) -> ListedEstimate | None:
    """Return a fit without a crowd of outliers, or None if that is no better than the one found.

    It starts from a fit to the ``half`` of the observations that agree best, as in least trimmed
    squares, and lets in again all that agree with them. It is better if its noise is clearly
    smaller, and it prunes a minority that mostly stands apart.
    """
    deviances = half.loss.noise_deviances(half.point, 0.0)
    kept = deviances[(half.loss.robustness > 0) & ~np.isnan(deviances)]
    law = JointNoise.fitted(kept, half.loss.degrees, half.loss.least_variance)
    trial = replace(half, noise=FromInliers(law=law)).alternated().with_noise()
    assert trial.noise.law is not None
    scores = trial.noise.scores.ravel()
    pruned = np.count_nonzero(scores > trial.noise.law.tail.threshold)
    apart = np.count_nonzero(scores > fence(scores, len(scores)))
    is_crowd = pruned < 2 * apart and 2 * pruned < np.count_nonzero(~np.isnan(deviances))
    return trial if is_crowd and exceeds(found, trial.noise.law.dispersion) else None


def variance_factors(deviances: Array, information: Array, loss: ListedLoss) -> Array:
    """Return each observation's dispersion over the typical one, as a line in its information.

    Noise on the scale of the link adds to a deviance in proportion to the information, as in the
    negative binomial, the beta-binomial and the Dirichlet-multinomial law.
    """
    groups, variances = _groups(deviances, information), np.ones(deviances.shape)
    centres = np.array([np.median(information.take(own)) for own in groups])
    for _ in range(_REFITS if len(groups) == 2 else 0):
        ratios = deviances / variances
        low, high = (
            np.median(variances.take(own)) * robust_dispersion(ratios.take(own), loss.degrees, 0.0)
            for own in groups
        )
        slope = max(high - low, 0.0) / (centres[1] - centres[0])
        variances = max(low - slope * centres[0], loss.least_variance) + slope * information
    return variances / np.median(variances.take(np.concatenate(groups)))


def within_reach(
    loss: ListedLoss, deviances: Array, reaches: Array, shares: Array | float = 1.0
) -> Assessment:
    """Take all observations up to a ``reach`` of 1 for noise, and give them ``shares`` of weight.

    The scores are the reaches, in the unit that puts the threshold of pure noise at 1.
    """
    seen, reaches = ~np.isnan(deviances), np.nan_to_num(reaches)
    robustness = (reaches <= 1) * shares
    inliers = (robustness * deviances)[seen & (reaches <= 1)]
    dispersion = max(float(inliers.mean()) / loss.degrees, loss.least_variance)
    tail = Tail.crossing_at(highest_threshold(int(seen.sum())))
    squares = (tail.threshold * np.fmin(reaches, 1e100)) ** 2
    return Assessment(JointNoise(dispersion, loss.degrees, tail), squares, robustness)
