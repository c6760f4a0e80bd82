"""The sign that what a fit has pruned is the tail of skewed noise.

Outliers leave the bulk of the residuals symmetric, and a symmetric heavy tail can be pruned with no
bias. Skewed noise shows in the bulk already, and its tail runs on from there. Without that tail a
fit finds the mode, and its predictions fall short of the total.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import scipy

from ...engine.stores.blocks import CellBlock
from ...families.derived import has_derived_law, information
from ...families.negative_binomial import NegativeBinomial
from ...families.overdispersed import OverdispersedPoisson
from ...families.poisson import Poisson
from ...families.working import source_family
from ...losses.cells import Cells, weigh
from ...manifold.multilinear import Array, multiply, outer
from ...manifold.point import TuckerPoint, orthonormalize
from ..noise.bulk import bulk_of, standardised_moment
from ..noise.model import NoiseModel
from ..noise.residuals import noise_sample, sound_range

if TYPE_CHECKING:
    from .noise import CellEstimate

_SKEWED = 0.2  # The bulk of exponential noise has a skewness of 0.9, and that of normal noise 0.
_BIASED = 0.02  # A net pull of the pruned tail, as a share of that of all sound cells.
_NUDGE = 0.01  # A step in the predictor, to measure the slope of the log mean by.
_MOST_CELLS = 2**21  # Of a tensor whose unobserved cells can be listed too.


def _skewed_side(scores: Array) -> int:
    """Return 1 if the bulk of some scores is skewed upwards, -1 if downwards, and else 0."""
    bulk = bulk_of(scores)
    if 2 * len(bulk) <= len(scores):
        return 0
    skewness = standardised_moment(bulk, 3)
    standard_error = math.sqrt(6 / len(bulk))
    return int(np.sign(skewness)) if abs(skewness) > _SKEWED + 2 * standard_error else 0


def has_lost_its_tail(estimate: CellEstimate, model: NoiseModel) -> bool:
    """Tell whether the bulk is skewed, and the mixture takes sound cells from that side.

    Each cell pulls in units of its own noise, so that a few large ones do not decide. A loss that
    is widened for misfit keeps most of that pull, but still flags the cells. So the widening only
    raises the pull that is allowed.
    """
    loss = estimate.loss
    if source_family(loss.working).keeps_tail:
        return True
    with np.errstate(all="ignore"):
        cells = loss.sampled(estimate.point, noise_sample(loss))
        scores = model.scores(cells)
        side = _skewed_side(scores)
        if not side:
            return False
        roots = scores * math.sqrt(model.variance)
        low, high = sound_range(loss, cells, roots)
        sound = (roots >= low) & (roots <= high)
        pulls = (-cells.gradient / np.sqrt(model.factors(cells.block)))[sound]
        kept = model.tail.terms(scores[sound] ** 2)[1]
        return bool(side * pulls @ (1 - kept) > _BIASED * model.widening * np.abs(pulls).sum())


def _towards_the_means(cells: Cells, model: NoiseModel, point: TuckerPoint, means: Array) -> Array:
    """Return, as a core, the direction from the posterior modes of all cells to their means.

    Under a log link it follows the variance of the predictor. In units of a cell's noise, that is
    its leverage ``h`` if the cell was observed, and ``h / (1 - h)`` if it was not. Shrinkage takes
    most from the highest means, so the direction also grows with ``log(1 + mean)``. Both are rough,
    so neither counts for more than it does in the cells which make up the total.
    """
    assert model.leverage is not None
    block, shape, seen = cells.block, point.shape, tuple(cells.block.grid)
    eta = point.to_dense() + (0.0 if block.offset is None else block.offset.mean())
    eta[seen] = cells.eta
    everywhere = CellBlock(shape, list(np.indices(shape).reshape(len(shape), -1)), eta.ravel())
    curvature = information(cells.family, eta.ravel(), {})
    odds = model.leverage.odds(everywhere, curvature).reshape(shape)
    heights = np.logaddexp(0.0, eta)
    for values in (odds, heights):
        np.minimum(values, np.average(values[seen], weights=means), out=values)
    odds[seen] /= 1 + odds[seen]
    return multiply(odds * heights, [factor.T for factor in point.factors])


def _step_to(ratio: float, rises: Array, means: Array) -> float | None:
    """Return the multiple of some rises in the log means that multiplies their total by a ratio.

    Where the factors span no constant, the rises differ in sign, and there may be none near.
    """
    shares = means / means.sum()

    def excess(step: float) -> float:
        return float(scipy.special.logsumexp(step * rises, b=shares)) - math.log(ratio)

    with np.errstate(all="ignore"):
        farthest = 2 * math.log(ratio) / (shares @ rises)  # Twice the step to first order.
        if not excess(0.0) * excess(farthest) < 0:
            return None
    return float(scipy.optimize.brentq(excess, 0.0, farthest, xtol=1e-6 * abs(farthest)))


def keeping_the_total(estimate: CellEstimate) -> TuckerPoint | None:
    """Return the point of a fit to counts or amounts, moved until it predicts their total.

    Shrinkage narrows the spread of the log means, and an overdispersion gives large counts less
    weight. Both bias the sum of the means. A shrunk fit that falls short is raised most where it is
    least sure. Otherwise the move is a constant, as far as the factors span one. Counts that stand
    apart are no part of the total.
    For any other fit, and for one that keeps its total already, the answer is None.
    """
    loss, point = estimate.loss, estimate.point
    of_a_law = has_derived_law(loss.family) and loss.store.extremes[0] >= 0
    of_counts = of_a_law or isinstance(loss.family, Poisson | NegativeBinomial)
    shrunk = estimate.prior.is_shrunk and of_counts
    if not (shrunk or isinstance(loss.family, OverdispersedPoisson)):
        return None
    point, block = orthonormalize(point), loss.store.listed
    with np.errstate(all="ignore"):
        cells, model = loss.sampled(point, block), estimate.noise.measured(estimate)
        roots = model.scores(cells) * math.sqrt(model.variance)
        low, high = sound_range(loss, cells, roots)
        means = loss.working.mean(cells.eta, **block.inputs)
        # The luck of one count at a peak must not move all the others.
        slight = np.abs(block.y - means) < _BIASED * means.sum()
        weights = weigh(block, 1.0 * ((roots >= low) & (roots <= high) & slight))
        means *= weights
        ratio = float(weights @ block.y / means.sum())
    if not (0 < ratio < math.inf and abs(ratio - 1) > _BIASED):
        return None
    if estimate.prior.shrinkage and ratio > 1 and loss.store.size <= _MOST_CELLS and not of_a_law:
        direction = _towards_the_means(cells, model, point, means)
    else:
        direction = outer([factor.sum(axis=0) for factor in point.factors])
    rises = block.rebuild(TuckerPoint(direction, point.factors))
    if of_a_law:  # Its link need not be the logarithm.
        with np.errstate(all="ignore"):
            raised = weights * loss.working.mean(cells.eta + _NUDGE, **block.inputs)
            rises *= np.nan_to_num(np.log(raised / means), posinf=0.0, neginf=0.0) / _NUDGE
    step = _step_to(ratio, rises, means)
    return None if step is None else TuckerPoint(point.core + step * direction, point.factors)
