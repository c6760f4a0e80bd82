"""What standard errors need to know of the data, measured while it is at hand."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..engine.stores.blocks import Block
from ..engine.stores.observed import ObservedCells
from ..families.derived import information
from ..losses.entrywise import EntrywiseLoss
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint
from ..model.noise.model import NoiseModel
from ..solvers.pruning.rule import Rule

_SECANT = 0.25  # In deviations of a cell. A shorter step would miss the kinks of a loss.


@dataclass(frozen=True)
class Design:
    """The observed cells, and the two constants of Huber's sandwich.

    Attributes
    ----------
    slope, variance : float
        The mean derivative and the mean square of a cell's influence function, each over what
        :func:`nominal_terms` gives. For least squares they are 1 and the noise variance.
    """

    cells: ObservedCells
    slope: float
    variance: float


def nominal_terms(
    cells: Block, informations: Array, noise: NoiseModel, eta: Array
) -> tuple[Array, Array]:
    """Return each cell's weight in the fit, and the variance of its gradient, up to constants."""
    factors = noise.factors(cells, eta)
    weights = noise.weights(factors)
    base = informations if cells.weights is None else informations * cells.weights
    return base * weights, base * weights**2 * factors


def measured_design(
    loss: EntrywiseLoss, rule: Rule, point: TuckerPoint, noise: NoiseModel, parameters: float
) -> Design | None:
    """Measure the constants on the sample of cells."""
    observed = ObservedCells.of(loss.store)
    if observed is None:
        return None
    sample, spare = loss.store.sample, max(1 - parameters / loss.store.summary.count, 0.05)

    def influence(move: Array | float) -> Array:
        offset = 0 if sample.offset is None else sample.offset
        cells = loss.sampled(point, sample.varied(offset=offset + move))
        rule.reweigh(cells)
        return np.nan_to_num(cells.gradient, posinf=0.0, neginf=0.0)

    with np.errstate(all="ignore"):
        cells = loss.sampled(point)
        informations = information(loss.working, cells.eta, sample.inputs)
        slopes, squares = nominal_terms(sample, informations, noise, cells.eta)
        steps = _SECANT * np.sqrt(noise.variance * squares) / slopes
        steps = np.fmin(steps, _SECANT) if loss.unbounded else np.nan_to_num(steps, posinf=0.0)
        inliers, rises = rule.inliers(cells), influence(steps) - influence(-steps)
        slope = rises.sum() / np.sum(2 * steps * slopes * inliers)
        variance = np.sum(influence(0.0) ** 2) / np.sum(squares * inliers) / spare
    if not (0 < slope < np.inf and variance < np.inf):  # The fit is exact, to rounding.
        slope, variance = 1.0, noise.variance
    return Design(observed, float(slope), float(variance))
