"""Learn the prior on one mode's rows by empirical Bayes.

Rows are normal, with a mean and a covariance that EM learns. In that covariance's
eigenbasis the directions are independent, and a structure refines each one's mean.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...manifold.multilinear import Array
from .information import Rows
from .smoothing import affordable_width, smooth
from .structure import Structure

_EM_STEPS, _EM_TOLERANCE = 12, 0.03
# The least prior variance, over that of a typical row's own estimate. A direction is never
# shrunk to nothing, so that the penalty is at most a few times as stiff as the loss.
_LEAST_VARIANCE = 0.25
_UNSEEN = 1e-9  # A row with this share of the typical curvature has no data to speak of.


@dataclass(frozen=True)
class RowPrior:
    """A mode's learnt prior, and what it makes of each row. Arrays have one row a slice.

    Attributes
    ----------
    rows : Rows
        In the directions that the prior holds independent.
    mean, variance : ndarray
        The prior of each row, given the structure and the other rows.
    fitted, uncertainty : ndarray
        The posterior mean and variance of each row.
    precisions : ndarray
        What a row's own cells contribute to that.
    centre, scatter : ndarray
        The mean and the variance of a row of which nothing is known.
    share : ndarray
        For each direction, the share of its entries that the core does not account for.
    parameters : ndarray
        How many of those entries the data determines in each row, in effect.
    """

    rows: Rows
    noise: float
    mean: Array
    variance: Array
    fitted: Array
    uncertainty: Array
    precisions: Array
    centre: Array
    scatter: Array
    share: Array
    parameters: Array

    @property
    def seen(self) -> Array:
        """Which rows have any data."""
        return self.precisions[:, 0] > 0

    @property
    def ridges(self) -> Array:
        """The weight of each row's squared distance from its mean, in the cost."""
        return self.noise * self.share / self.variance * self.seen[:, None]

    def errors(self) -> Array:
        """Return the expected squared error of the seen rows, without the prior and with it."""
        seen = self.seen
        return np.array(
            [np.sum(1 / self.precisions[seen].clip(1e-300)), self.uncertainty[seen].sum()]
        )


def _diagonal(covariances: Array) -> Array:
    return np.einsum("ijj->ij", covariances) if covariances.ndim == 3 else covariances


def _filled(seen: Array, values: Array, default: Array) -> Array:
    whole = np.tile(default, (len(seen), 1))
    whole[seen] = values
    return whole


@dataclass(frozen=True)
class _Population:
    """The normal distribution that some rows are drawn from, in its independent directions.

    Attributes
    ----------
    rows : Rows
        The same rows in those directions, which are the columns of ``rotation``.
    centre, scatter, least : ndarray
        Each direction's mean, its variance, and the least variance that is allowed.
    observed_scatter : ndarray
        The variance of the rows' estimates, without their uncertainty.
    fitted, covariances : ndarray
        Each row's posterior mean and covariance.
    """

    rows: Rows
    rotation: Array
    centre: Array
    scatter: Array
    least: Array
    observed_scatter: Array
    fitted: Array
    covariances: Array


def _learn_population(rows: Rows, noise: float, share: Array, shrunk: bool) -> _Population:
    """Find by EM the mean and the covariance of rows that all have data."""
    rank, faintest = len(rows.basis), _UNSEEN * rows.diagonals.mean(axis=1).max()
    fitted, mean_covariance = rows.values, np.zeros((rank, rank))
    whole_rotation, before = np.eye(rank), np.zeros(rank)
    for _ in range(1 if shrunk else _EM_STEPS):
        centre = fitted.mean(axis=0)
        deviations = fitted - centre
        covariance = deviations.T @ deviations / max(len(fitted) - 1, 1) + mean_covariance
        scatter, rotation = np.linalg.eigh(covariance)
        scatter, rotation = scatter[::-1].clip(0.0), rotation[:, ::-1]
        rows, centre = rows.rotated(rotation), centre @ rotation
        whole_rotation = whole_rotation @ rotation
        typical = np.maximum(np.median(rows.diagonals, axis=0), faintest)
        least = _LEAST_VARIANCE * noise / typical
        if shrunk:  # The rows are posterior means already, so this is the fixed point of EM.
            scatter = scatter / 2 + np.sqrt(scatter * (scatter / 4 + share * noise / typical))
        scatter = np.maximum(scatter, least)
        fitted, covariances = rows.posterior(noise, centre, scatter)
        mean_covariance = covariances.mean(axis=0)
        if not rows.exact:
            mean_covariance = np.diag(mean_covariance)
        if np.allclose(scatter, before, rtol=_EM_TOLERANCE, atol=0.0):
            break
        before = scatter
    observed = np.mean((deviations @ rotation) ** 2, axis=0)
    return _Population(rows, whole_rotation, centre, scatter, least, observed, fitted, covariances)


def learn_rows(
    rows: Rows, noise: float, structures: Sequence[Structure], labels: Array, shrunk: bool
) -> RowPrior | None:
    """Return the prior that best explains a mode's rows, or None if the cells say nothing."""
    strengths = rows.diagonals.mean(axis=1)
    if not (0 < noise < np.inf and 0 < strengths.max() < np.inf):
        return None
    seen = strengths > _UNSEEN * np.median(strengths[strengths > 0])
    # A shrunk fit's directions are ordered, and each is orthogonal to those before it.
    rank = len(rows.basis)
    places = np.arange(1, rank + 1) if shrunk else np.full(rank, rank)
    share = (1 - places / seen.sum()).clip(0.0)
    population = _learn_population(rows.take(seen), noise, share, shrunk)
    centre, scatter = population.centre, population.scatter
    rows = population.rows if seen.all() else rows.rotated(population.rotation)
    fitted = _filled(seen, population.fitted, centre)
    uncertainty = _filled(seen, _diagonal(population.covariances), scatter)
    # Taking the prior out again leaves each direction a noisy observation of its own.
    precisions = (1 / uncertainty - 1 / scatter).clip(_UNSEEN / scatter) * seen[:, None]
    mean, variance = (np.broadcast_to(value, fitted.shape) for value in (centre, scatter))
    mean_variance = variance / seen.sum()
    if structures and seen.sum() > 2:
        observed = centre + (fitted - centre) / np.where(seen[:, None], precisions * uncertainty, 1)
        width = affordable_width(*fitted.shape)
        terms = [t for s in structures for t in s.terms(labels, observed, precisions, width)]
        fit = smooth(terms, observed, precisions, population.least)
        mean, variance, mean_variance = fit.mean, fit.white, fit.uncertainty
        fitted, covariances = rows.posterior(noise, mean, variance)
        uncertainty = _diagonal(covariances)
    # Where the core's prior shrinks them too, count what is left of them.
    if shrunk:
        shrinkage_factors = seen[:, None] * population.observed_scatter / scatter
    else:
        shrinkage_factors = 1 - 1 / (1 + precisions * variance)
    uncertainty = uncertainty + mean_variance * (uncertainty / variance) ** 2
    return RowPrior(
        rows,
        noise,
        mean,
        variance,
        fitted,
        uncertainty,
        precisions,
        centre,
        scatter,
        share,
        shrinkage_factors @ share,
    )
