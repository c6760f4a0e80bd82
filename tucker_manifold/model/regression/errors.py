"""The dispersion of a regression, and the covariance of its estimates."""

from __future__ import annotations

import numpy as np
import scipy.linalg
from scipy import special

from ...families.calibration import with_standard_errors
from ...families.parameters import settings, with_settings
from ...families.quantile import Quantile
from ...families.working import source_family
from ...manifold.multilinear import Array, triangle
from ...manifold.ranks import dimension
from .information import FreeParameter, Information
from .plan import Regressed
from .profile import ProfileLoss

_BY_CHANCE = 1e-3  # A known dispersion is kept, unless the residuals reject it at this level.


def _dispersion(
    loss: ProfileLoss, eta: Array, expected: Array, spare: float, *, pooled: bool
) -> tuple[float, float | None]:
    """Return the factor of the inverse information, and its degrees of freedom unless it is known.

    For a generalised linear model it is Pearson's, or the family's own. For any other loss it is
    that of Huber's sandwich. Where a response may hold almost no information, as a censored one
    may, the ``pooled`` ratio of sums takes the place of Pearson's mean of ratios.
    """
    samples, family = loss.samples, loss.family
    kept = (loss.weights > 0) & samples.varying
    observed, slopes = (
        (loss.weights * method(samples.y, eta, **samples.inputs))[kept]
        for method in (family.curvature, family.gradient)
    )
    excess = observed - expected[kept]
    # The mean curvature is the expected one, unless the loss is no likelihood of these responses.
    by_chance = -special.ndtri(_BY_CHANCE / 2) * np.linalg.norm(excess)
    differs = not pooled and abs(excess.sum()) > by_chance
    slope = observed.sum() / expected[kept].sum() if differs else 1.0
    typical = float(np.sum(slopes**2) / expected[kept].sum() * kept.sum()) / spare
    pearson = typical if pooled else float(np.sum(slopes**2 / expected[kept])) / spare
    if (family.loss_scale or loss.responses.unbounded) and not differs:
        known = loss.least_variance
        low, high = sorted([pearson / known, typical / known])
        if loss.chance_of_dispersion(low, high, spare) > _BY_CHANCE:
            return known, None
    return float(pearson / max(slope, 1e-6) ** 2), spare


def _spare(found: Regressed, fisher: Information) -> float:
    """Return the degrees of freedom of the residuals."""
    loss = found.loss
    fitted = dimension(loss.shape, found.point.rank) + loss.effects.size
    count = np.count_nonzero((loss.weights > 0) & loss.samples.varying)
    return float(max(count - (fisher.leverages.sum() if loss.ridge else fitted), 1))


class SamplingErrors:
    """The inverse information of the inliers, times the dispersion.

    It is the expected information, or for a log density the observed one. The latter includes the
    family's parameters, if those were estimated.

    Attributes
    ----------
    family : Family
        With the standard errors of its parameters.
    dispersion : float
    degrees : float or None
        Those of the dispersion, unless it is known.
    bias : ndarray or None
        For labels under a ridge: that of each entry of the coefficient, after a Newton step
        towards maximum likelihood.
    """

    def __init__(self, found: Regressed) -> None:
        loss, point = found.loss, found.point
        eta, kept = loss.fitted(point), loss.weights > 0
        likelihood, self.family = loss.joint(found.task.family), source_family(loss.family)
        with np.errstate(all="ignore"):
            if likelihood is None:
                joint = None
                expected = np.where(kept, loss.weights * loss.expected_curvatures(eta), 0) + 1e-300
                fisher = loss.information_of(point, expected)
            else:
                joint, fisher = loss.joint_information(likelihood, point)
                expected = joint.by_response(kept)
            self._fisher, spare = fisher, _spare(found, fisher)
            self.dispersion, self.degrees = _dispersion(
                loss, eta, expected, spare, pooled=joint is not None
            )
        bends = loss.bends(eta) if loss.ridge else None
        self.bias = None if bends is None else self._bias(found, bends, expected)
        # Each column is an independent error in the coefficient, and in the effects beside it.
        self._root, self._effect_covariances = fisher.root, fisher.effect_covariances
        self._shifts = np.zeros((*fisher.effect_slopes.shape[:2], 0))
        if likelihood is not None and joint is not None and len(joint.parameters):
            free = FreeParameter(fisher, joint, kept)
            self._root = np.hstack([free.coefficient_shifts, fisher.root])
            self._shifts = free.effect_shifts
            self.family = likelihood.with_covariance(self.family, free.root @ free.root.T)
        self._judge_parameters(found, eta)

    def _judge_parameters(self, found: Regressed, eta: Array) -> None:
        """Give a parameter of each slice its errors, and mark one that the data cannot identify."""
        samples, kept = found.loss.samples, found.loss.weights > 0
        inputs = {name: own[kept] for name, own in samples.inputs.items()}
        changes = np.ones(np.count_nonzero(kept)), (eta - samples.offset)[kept]
        rough = with_standard_errors(
            found.task.family, self.family, samples.y[kept], eta[kept], inputs, changes
        )
        further = {
            name: own
            for name, own in settings(rough).items()
            if own.error is not None and (own.per is not None or np.isinf(own.error))
        }
        self.family = with_settings(self.family, further) if further else self.family

    def _bias(self, found: Regressed, bends: Array, expected: Array) -> Array:
        """Return the sum of two terms, for the inverse information ``V`` and the ridge ``k``.

        Cox and Snell's bias of maximum likelihood is ``-V J' W (v bends) / 2``, for the variances
        ``v`` of the predictors. One Newton step leaves ``-(k V)^2 T`` of the ridge's.
        """
        fisher = self._fisher
        span, inverse = fisher.span, fisher.root @ fisher.root.T
        shifts = -self.dispersion * fisher.predictor_variances * bends / 2
        slope = fisher.transposed_times((expected * shifts)[..., None])[0][:, 0]
        left = found.point.to_dense().ravel()
        for _ in range(2):
            left = found.loss.ridge * (span @ (inverse @ (left @ span)))
        return span @ (inverse @ slope) - left

    @property
    def root(self) -> Array:
        """A square matrix ``R`` for which ``R R'`` is the covariance of the core and factors."""
        square = triangle(self._root.T).T if self._root.size > len(self._root) ** 2 else self._root
        return np.sqrt(self.dispersion) * square

    def effect_errors(self, back: Array, level: Array) -> Array:
        """Return the standard errors of ``back @ effects``, for tensors with the mean ``level``."""
        fisher = self._fisher
        slopes = back @ fisher.effect_slopes
        slopes[:, 0] += (level @ fisher.span.reshape(len(level), -1)).reshape(len(slopes), -1)
        moves = slopes @ self._root
        moves[..., : self._shifts.shape[2]] -= back @ self._shifts
        variances = np.einsum("ac,kcd,ad->ak", back, self._effect_covariances, back)
        return np.sqrt(self.dispersion * (variances + np.sum(moves**2, axis=2).T))


def _spreads(loss: ProfileLoss, eta: Array, sizes: Array) -> Array:
    """Return each response's scale of noise, given the ``sizes`` of the residuals.

    Its logarithm is linear in the covariates, the predictor and the log weight. James and Stein's
    factor shrinks those slopes, so that even noise is not taken for uneven.
    """
    spreads = np.ones(eta.shape)
    for k in np.flatnonzero(loss.weights.any(axis=0)):
        kept = loss.weights[:, k] > 0
        terms = np.c_[loss.samples.z[kept], eta[kept, k], np.log(loss.weights[kept, k])]
        basis = scipy.linalg.orth(terms / (np.linalg.norm(terms, axis=0) + 1e-300))
        logs = np.log(sizes[kept, k])
        trend = basis @ (basis.T @ logs) - logs.mean()
        by_chance = basis.shape[1] * np.var(logs - trend)
        share = max(1 - by_chance / (trend @ trend + 1e-300), 0.0)
        spreads[kept, k] = np.exp(logs.mean() + share * trend)
    return spreads


class QuantileErrors(SamplingErrors):
    """The sandwich ``A^-1 B A^-1`` of a quantile regression.

    ``B`` holds the variance of each response's gradient, which is about ``q (1 - q)``, and ``A``
    its density at the quantile. As in Powell's estimate, the rounded corner of the loss is the
    kernel of that density. But a fit draws as many residuals into the corner as it has parameters,
    so each counts by one less its leverage. Too few are left to tell the densities apart, which
    are therefore in inverse proportion to the noise's scale.
    """

    def __init__(self, found: Regressed) -> None:
        loss, point, samples = found.loss, found.point, found.loss.samples
        eta, family, weights = loss.fitted(point), loss.family, loss.weights
        counted, observed = (weights > 0) & samples.varying, loss.information(point)
        free, spare = 1 - observed.leverages, _spare(found, observed)
        kernels = (family.curvature(samples.y, eta) * free)[counted]
        # The least loss is a fraction of the corner's width, and keeps the logarithms finite.
        sizes = np.abs(samples.y - eta) / free + family.saturated(samples.y)
        densities = 1 / _spreads(loss, eta, sizes)
        densities *= kernels.sum() / spare / densities[counted].mean()
        bread = weights * densities + 1e-300
        meat = weights**2 * np.sum(family.gradient(samples.y, eta)[counted] ** 2) / spare
        self.family = source_family(family)
        self.dispersion, self.bias = float(meat.sum() / bread.sum()) + 1e-300, None
        # Satterthwaite's degrees of freedom, for the chance in the estimate of the density.
        chance = len(kernels) * kernels.var() / kernels.sum() ** 2
        self.degrees = 1 / (2 * chance + 1 / spare)
        self._fisher = loss.information_of(point, bread)
        errors = self._fisher.sandwich(meat / self.dispersion)
        self._root, self._shifts, self._effect_covariances = errors
        # The corner moves the intercepts as the square of its width, which many samples would show.
        # So one of twice the width would move them three times as far again.
        pulls = np.sum(weights * family.gradient(samples.y / 2, eta / 2), axis=0)
        self._effect_covariances[:, 0, 0] += (pulls / bread.sum(axis=0) / 3) ** 2 / self.dispersion


def sampling_errors(found: Regressed) -> SamplingErrors:
    """Return those of a finished regression."""
    is_quantile = isinstance(source_family(found.loss.family), Quantile)
    return QuantileErrors(found) if is_quantile else SamplingErrors(found)
