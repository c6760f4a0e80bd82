"""The dispersion of a regression, and the covariance of its estimates."""

from __future__ import annotations

import numpy as np
from scipy import special

from ...families.derived import information
from ...manifold.multilinear import Array
from ...manifold.point import TuckerPoint
from ...manifold.ranks import dimension
from .profile import Information, ProfileLoss

_BY_CHANCE = 1e-3  # A known dispersion is kept, unless the residuals reject it at this level.


def _expected_curvatures(loss: ProfileLoss, eta: Array) -> Array:
    family, inputs = loss.family, loss.samples.inputs
    if not loss.responses.binary:
        flat = {name: values.ravel() for name, values in inputs.items()}
        return information(family, eta.ravel(), flat).reshape(eta.shape)
    low, high = (np.full(eta.shape, y) for y in loss.responses.store.extremes)
    chances = ((family.mean(eta, **inputs) - low) / (high - low + 1e-300)).clip(0.0, 1.0)
    ends = [family.curvature(y, eta, **inputs) for y in (low, high)]
    return (1 - chances) * ends[0] + chances * ends[1]


def fisher_information(loss: ProfileLoss, point: TuckerPoint) -> tuple[Information, float]:
    """Return the expected information of the inliers, and the dispersion that scales its inverse.

    For a generalised linear model the dispersion is Pearson's, or the family's own. For any other
    loss it is that of Huber's sandwich.
    """
    samples, family = loss.samples, loss.family
    eta, kept = loss.fitted(point), loss.weights > 0
    with np.errstate(all="ignore"):
        expected = np.where(kept, loss.weights * _expected_curvatures(loss, eta), 0.0) + 1e-300
        observed, slopes = (
            (loss.weights * method(samples.y, eta, **samples.inputs))[kept]
            for method in (family.curvature, family.gradient)
        )
    fisher = Information(samples, point, expected, loss.ridge)
    fitted = dimension(samples.shape, point.rank) + loss.effects.size
    spare = max(kept.sum() - (fisher.leverages.sum() if loss.ridge else fitted), 1.0)
    excess = observed - expected[kept]
    # The mean curvature is the expected one, unless the loss is no likelihood of these responses.
    differs = abs(excess.sum()) > -special.ndtri(_BY_CHANCE / 2) * np.linalg.norm(excess)
    slope = observed.sum() / expected[kept].sum() if differs else 1.0
    pearson = float(np.sum(slopes**2 / expected[kept])) / spare
    known = family.loss_scale or float(loss.responses.unbounded)
    if known and not differs:
        typical = float(np.sum(slopes**2) / expected[kept].sum()) * kept.sum() / spare
        if (
            loss.responses.binary
            or special.chdtrc(spare, spare * min(pearson, typical) / known) > _BY_CHANCE
        ):
            return fisher, known
    return fisher, pearson / max(slope, 1e-6) ** 2
