"""The baselines of a fit to cells: a constant, and one additive effect for each slice.

The effects of each mode are normal, with a variance that is learnt by empirical Bayes. So a slice
with few cells stays near the level, and a mode whose slices do not differ has no effects.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ...engine.stores.store import Store
from ...families.working import best_constant
from ...losses.cells import Cells
from ...losses.entrywise import EntrywiseLoss
from ...manifold.multilinear import Array
from ...manifold.point import TuckerPoint
from ..noise.residuals import least_variance
from ..noise.scale import robust_variance

Robustness: TypeAlias = Callable[[Cells], Array | float]

_MOST_STEPS = 30
_AT_REST = 0.1  # The gain of a step, over what the effects would gain by fitting noise.
_VARIANCE_STEPS = 4  # In each Newton step, which goes on from the last one's variance.
_THIN = 100  # Cells. The effect of a slice with more is known well enough without a prior.


def intercept(loss: EntrywiseLoss) -> float:
    """Return the constant predictor that fits best, whatever the outliers."""
    sample, family = loss.store.sample, loss.working
    y, inputs, offset = sample.y, sample.inputs, 0.0 if sample.offset is None else sample.offset
    value = float(np.median(family.initial(y, **inputs) - offset))
    if loss.saturated_share > 0.1:
        # A median says little of discrete data: take the likelihood, with the top capped.
        if not inputs and np.ptp(y):
            y = np.minimum(y, np.quantile(y[y > y.min()], 0.9, method="higher"))
        best = best_constant(family, y, inputs, None, offset)
        value = float(np.clip(best, value - 0.6 * family.bound, value + 0.6 * family.bound))
    return value


def has_thin_slices(store: Store) -> bool:
    """Tell whether most cells are missing, and most slices of some mode have few."""
    counts = store.summary.slice_counts
    is_sparse = 2 * store.summary.count < store.size
    return is_sparse and min(float(np.median(own)) for own in counts) < _THIN


@dataclass(frozen=True)
class MainEffects:
    """The predictor ``level + a_i + b_j + ...``.

    Attributes
    ----------
    slices : sequence of ndarray
        For each mode, the effect of each slice.
    shares : sequence of ndarray
        The share of its own cells' estimate that each effect keeps. It is its degree of freedom.
    converged : bool
        Whether the fit that found them came to rest.
    """

    level: float
    slices: Sequence[Array]
    shares: Sequence[Array]
    converged: bool = False

    @classmethod
    def none(cls, loss: EntrywiseLoss) -> MainEffects:
        """Return the constant that fits best."""
        zeros = [np.zeros(side) for side in loss.shape]
        return cls(intercept(loss), zeros, zeros)

    @property
    def point(self) -> TuckerPoint:
        """The tensor, with rank 2 in each mode. Its factors are not orthonormal."""
        order = len(self.slices)
        core = np.zeros([2] * order)
        core.flat[0] = self.level
        for place in np.eye(order, dtype=int):
            core[tuple(place)] = 1.0
        return TuckerPoint(core, [np.column_stack([np.ones(len(own)), own]) for own in self.slices])


def _working_residuals(cells: Cells) -> tuple[Array, Array]:
    """Return the change in each predictor that a Newton step asks for, and its weight."""
    sample, curvature = cells.block, cells.curvature()
    if not cells.family.quadratic:  # The step may overshoot, so none goes far past its response.
        distance = np.abs(cells.family.initial(sample.y, **sample.inputs) - cells.eta)
        distance = np.maximum(distance, np.median(distance[::4]) + 1e-300)
        curvature = np.maximum(curvature, np.abs(cells.gradient) / distance)
    steps = -cells.gradient / np.maximum(curvature, 1e-300)
    return np.nan_to_num(steps, posinf=0.0, neginf=0.0), np.nan_to_num(curvature, posinf=0.0)


def _shares(means: Array, precisions: Array, old: Array) -> Array:
    """Return the share of each slice's mean that a normal prior keeps, by Schall's iteration."""
    shares = old
    if not old.any():  # A slice that is all outliers must not set the variance.
        shares = precisions / (precisions + precisions.mean() + 1e-300)
    for _ in range(_VARIANCE_STEPS):
        variance = np.sum((shares * means) ** 2) / (shares.sum() + 1e-300)
        shares = 1 - 1 / (1 + variance * precisions)
    return shares


def _backfitted(
    old: MainEffects, indices: Sequence[Array], steps: Array, weights: Array
) -> MainEffects:
    """Fit each mode's effects in turn to what the others leave of some working residuals."""
    total = float(weights.sum()) + 1e-300
    level, slices, shares = old.level, [], []
    left = steps.copy()
    # Each slice has fitted its share of one cell's noise.
    spare = max(1 - sum(own.sum() for own in old.shares) / len(steps), 0.1)
    noise = float(np.sum((weights * steps) ** 2)) / total / spare + 1e-300
    for before, kept, index in zip(old.slices, old.shares, indices, strict=True):
        sums, totals = (np.bincount(index, v, len(before)) for v in (weights * left, weights))
        means = before + sums / (totals + 1e-300)
        centre = np.average(means, weights=(kept if kept.any() else totals) + 1e-300)
        shares.append(_shares(means - centre, np.fmin(totals / noise, 1e100), kept))
        slices.append(shares[-1] * (means - centre))
        level += float(centre)
        left -= (centre + slices[-1] - before).take(index)
    gain, rest = weights @ (steps - left) ** 2, weights @ left**2
    parameters = sum(len(own) for own in slices)
    return MainEffects(
        level, slices, shares, bool(gain <= _AT_REST * rest * parameters / len(steps))
    )


def fit_effects(loss: EntrywiseLoss, start: MainEffects, robustness: Robustness) -> MainEffects:
    """Take Newton steps, in which each cell keeps the share of its weight that is its robustness.

    A sample of the cells is enough, unless the slices are thin.
    """
    store, effects = loss.store, start
    block = store.listed if has_thin_slices(store) else store.sample
    with np.errstate(all="ignore"):
        for step in range(_MOST_STEPS):
            cells = loss.sampled(effects.point, block)
            steps, weights = _working_residuals(cells)
            effects = _backfitted(effects, block.indices, steps, weights * robustness(cells))
            if effects.converged and step:  # The first step has seen only the noise of the start.
                break
    return effects


def fit_baseline(loss: EntrywiseLoss) -> MainEffects:
    """Fit the effects under Cauchy's weights, which are a half at three deviations."""

    def cauchy(cells: Cells) -> Array:
        deviances = np.fmin(cells.deviance(), 1e300)
        return 1 / (1 + deviances / (9 * robust_variance(deviances[::4], least_variance(loss))))

    return fit_effects(loss, MainEffects.none(loss), cauchy)
