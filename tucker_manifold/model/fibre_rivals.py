"""The rivals of a fit to fibres. Both explain deviances that are larger than the family allows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..losses.fibres import FibreLoss
from ..manifold.multilinear import Array
from .estimate import Estimate, Prior
from .listed_rivals import beside_a_crowd, is_overdispersed, variance_factors, within_reach
from .loop import Plan, fit
from .noise.bulk import standardised_moment
from .reweighting import Assessment, JointNoise, Reweighting, Trimming

FibreEstimate: TypeAlias = Estimate[FibreLoss, Reweighting, Prior]

_TWO_GROUPS = 2.2  # A kurtosis. That of one normal group is 3, and that of two far ones about 1.
_FEW, _MANY = 0.01, 0.1  # Shares of the fibres.


def _unweighted(loss: FibreLoss) -> FibreLoss:
    return replace(loss, robustness=1 / loss.fibres.weights)


def _information(loss: FibreLoss) -> Array:
    """Return each fibre's at equal shares. It rests on the total, and on no wild prediction."""
    return _unweighted(loss).curvatures(np.zeros(loss.fibres.y.shape))


@dataclass(frozen=True, eq=False, kw_only=True)
class OverdispersedFibres(Reweighting):
    """Fibres whose shares vary by more than sampling explains, as Dirichlet-multinomial ones do.

    The dispersion grows with a fibre's total, and the weights are those of quasi-likelihood. The
    deviances over it may spread more widely than chi-squared ones. So an outlier must also lie far
    out among their roots, by these roots' own centre and deviation, as in Efron's empirical null.
    """

    def assessed(self, estimate: FibreEstimate, deviances: Array) -> Assessment:
        loss = estimate.loss
        factors = variance_factors(deviances, _information(loss), loss)
        roots = np.sqrt(deviances.clip(0.0) / factors)
        excess = roots - np.median(roots)
        # The root of a chi-squared variable has a variance of about a half.
        null = JointNoise.fitted(excess**2, 1, loss.least_variance / 2)
        usual = self.fitted_law(loss, roots**2)
        reaches = np.minimum(excess.clip(0.0) / null.limit**0.5, roots / usual.limit**0.5)
        return within_reach(loss, deviances, reaches, 1 / factors)


def _is_overdispersed(estimate: FibreEstimate) -> bool:
    known = estimate.loss.known_scale
    return known is not None and is_overdispersed(estimate, _information(estimate.loss), known)


def _larger_group(loss: FibreLoss) -> Array | None:
    """Return which fibres lie with the majority, if they form two groups on their principal axis.

    That is read from the data alone, since any fit may have bent towards a crowd.
    """
    slopes = _unweighted(loss).value_and_slopes(np.zeros(loss.fibres.y.shape))[1]
    places = slopes / (_information(loss)[:, None] + 1e-300)
    places -= places.mean(axis=0)
    parts = places @ np.linalg.eigh(places.T @ places)[1][:, -1]
    if not 0 < standardised_moment(parts, 4) < _TWO_GROUPS:
        return None
    return parts > 0 if np.median(parts) > 0 else parts <= 0


def _apart_from_a_crowd(plan: Plan, found: FibreEstimate) -> FibreEstimate | None:
    """Return a rough fit that leaves out a crowd of corrupt fibres, if one has passed for noise."""
    side = _larger_group(found.loss)
    if side is None:
        return None
    start = fit(plan.on(plan.blank.loss.take(side))).estimate.on(plan.blank.loss)
    return beside_a_crowd(found, replace(start, noise=Trimming(share=0.5)).alternated())


def _on_inliers(plan: Plan, estimate: FibreEstimate) -> Plan:
    return plan.on(plan.blank.loss.take(estimate.loss.robustness > 0))


def with_best_account(plan: Plan) -> Plan:
    """Follow the path as a pilot, and follow it again if a rival explains its overdispersion.

    The last run waits for this, since it is slow where many fibres are wrongly pruned.
    """
    found = fit(plan)
    estimate = found.estimate.with_noise()
    if not _is_overdispersed(estimate):
        return plan.finishing(found.estimate, found.verdict)
    apart = _apart_from_a_crowd(plan, estimate)
    # Halving an overdispersed lot also finds a quieter group, but one that is still overdispersed.
    if apart is not None and not _is_overdispersed(apart):
        found = fit(_on_inliers(plan, apart))
        return plan.finishing(replace(found.estimate, noise=apart.noise), found.verdict)
    if (estimate.loss.robustness > 0.5).all():
        return plan.finishing(found.estimate, found.verdict)
    wider = replace(estimate, noise=OverdispersedFibres()).with_noise()
    restored = np.mean((estimate.loss.robustness < 0.5) & (wider.loss.robustness > 0))
    if restored < _FEW:  # The fit hardly misses them.
        return plan.finishing(found.estimate, found.verdict)
    rival = replace(plan, blank=replace(plan.blank, noise=wider.noise))
    # A few outliers are found again on the way, but many would pass for overdispersion.
    are_many = np.mean(wider.loss.robustness == 0) > _MANY
    found = fit(_on_inliers(rival, wider) if are_many else rival)
    return plan.finishing(found.estimate, found.verdict)
