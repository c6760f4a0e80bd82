"""The dispersion of a regression, and the covariance of its estimates."""

from __future__ import annotations

import numpy as np
from scipy import special

from ...families.derived import information
from ...manifold.multilinear import Array
from ...manifold.ranks import dimension
from .candidate import Candidate
from .profile import Information

_BY_CHANCE = 1e-3  # A known dispersion is kept, unless the residuals reject it at this level.


def _expected_curvatures(candidate: Candidate, eta: Array) -> Array:
    family, inputs = candidate.responses.working, candidate.samples.inputs
    if not candidate.responses.binary:
        flat = {name: values.ravel() for name, values in inputs.items()}
        return information(family, eta.ravel(), flat).reshape(eta.shape)
    low, high = (np.full(eta.shape, y) for y in candidate.responses.store.extremes)
    chances = ((family.mean(eta, **inputs) - low) / (high - low + 1e-300)).clip(0.0, 1.0)
    ends = [family.curvature(y, eta, **inputs) for y in (low, high)]
    return (1 - chances) * ends[0] + chances * ends[1]


def fisher_information(candidate: Candidate) -> tuple[Information, float]:
    """Return the expected information of the inliers, and the dispersion that scales its inverse.

    For a generalised linear model the dispersion is Pearson's, or the family's own. For any other
    loss it is that of Huber's sandwich.
    """
    samples, family, loss = candidate.samples, candidate.responses.working, candidate.loss
    eta, kept = candidate.predictors(samples), loss.weights > 0
    with np.errstate(all="ignore"):
        expected = np.where(kept, loss.weights * _expected_curvatures(candidate, eta), 0.0) + 1e-300
        observed, slopes = (
            (loss.weights * method(samples.y, eta, **samples.inputs))[kept]
            for method in (family.curvature, family.gradient)
        )
    fisher = Information(samples, candidate.point, expected, candidate.ridge)
    fitted = dimension(samples.shape, candidate.point.rank) + candidate.effects.size
    spare = max(kept.sum() - (fisher.leverages.sum() if candidate.ridge else fitted), 1.0)
    excess = observed - expected[kept]
    # The mean curvature is the expected one, unless the loss is no likelihood of these responses.
    differs = abs(excess.sum()) > -special.ndtri(_BY_CHANCE / 2) * np.linalg.norm(excess)
    slope = observed.sum() / expected[kept].sum() if differs else 1.0
    pearson = float(np.sum(slopes**2 / expected[kept])) / spare
    known = family.loss_scale or float(candidate.responses.unbounded)
    if known and not differs:
        typical = float(np.sum(slopes**2) / expected[kept].sum()) * kept.sum() / spare
        if (
            candidate.responses.binary
            or special.chdtrc(spare, spare * min(pearson, typical) / known) > _BY_CHANCE
        ):
            return fisher, known
    return fisher, pearson / max(slope, 1e-6) ** 2
