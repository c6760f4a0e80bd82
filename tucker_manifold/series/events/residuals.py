"""Residuals from a usual pattern, brought to mean 0 and variance 1, and each cell's score.

Arrays have time first. The noise variance is a product of factors: for the size of the mean, for
the series, and for the place in the cycle.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...manifold.multilinear import Array
from ..statespace.panel import Panel

_CLIP = 2.5  # Deviations, past which a residual counts no further towards a scale.
_CLIPPED_VARIANCE = 0.9776  # That of a normal value clipped there.
_SWEEPS = 5
_PRIOR_CELLS = 30  # A group's own scale counts for half at this many cells.
_BINS = 16
_BIAS = (-0.5, 0.0)  # That of a skewed law. A positive mean is an event among small counts.
_RESOLUTION = 1e-7  # Residuals below this share of the data's variation are rounding.
_SAY = 2.0  # Deviations that neighbours may always speak for; more only beside a cell as far out.
_REACH, _TIMES_A_REACH = 8, 200  # The most neighbours a side, and the times of record for each.
_SHIFT = 0.3  # The prior size of an event on the log or logit scale.


@dataclass(frozen=True)
class Standardised:
    """A panel against a predictor.

    Attributes
    ----------
    scores : ndarray
        Standardised deviance residuals, and 0 at hidden cells.
    deviations : ndarray
        The noise, as a change of the predictor.
    """

    scores: Array
    deviations: Array


def _shrunk_means(values: Array, counted: Array, groups: Array, prior: float) -> Array:
    """Return each cell's group mean, drawn towards ``prior`` if the group is small."""
    sums, sizes = np.bincount(groups, values * counted), np.bincount(groups, counted)
    return ((sums + _PRIOR_CELLS * prior) / (sizes + _PRIOR_CELLS))[groups]


def _bins(values: Array, counted: Array) -> Array:
    some = values[counted][:: max(1, len(values) // 20_000)]
    # The outer bins are narrow, since skewed data changes most there.
    return np.searchsorted(
        np.quantile(some, np.sin(np.linspace(0, np.pi / 2, _BINS)[1:-1]) ** 2), values
    )


def standardise(panel: Panel, eta: Array, groups: Sequence[Array], quiet: Array) -> Standardised:
    """Return the residuals at ``eta``, scaled by the ``quiet`` cells of each kind of group."""
    family, seen = panel.family, panel.weights > 0
    with np.errstate(all="ignore"):
        gradient, roots = family.gradient(panel.y, eta, **panel.inputs), np.sqrt(panel.weights)
        deviance = family.deviance(panel.y, eta, **panel.inputs)
        raw = np.nan_to_num(-np.sign(gradient) * np.sqrt(deviance) * roots)
    curvature = panel.information(eta - panel.offset)
    known = np.where(seen, eta, eta.mean(axis=0))
    rounding = (_RESOLUTION * np.ptp(known, axis=0) + 1e-13 * np.abs(known).max(axis=0)) ** 2
    rounding = rounding * np.median(curvature, axis=0) + 1e-200
    # Series may differ by any factor, so each starts from its own size.
    sizes = np.sort(np.abs(raw) * seen, axis=0)
    own = sizes[len(sizes) - 1 - seen.sum(axis=0) // 5, np.arange(sizes.shape[1])] / 1.28
    counted, flat = (seen & quiet & (own**2 > rounding)).ravel(), raw.ravel()
    # Under a link all series share one scale of means. Plain measurements each have their own.
    level = eta if panel.linked else (eta - known.mean(axis=0)) / (known.std(axis=0) + 1e-300)
    kinds = [
        _bins(level.ravel(), seen.ravel()),
        *(np.broadcast_to(g, eta.shape).ravel() for g in groups),
    ]
    variance: Array = np.broadcast_to(np.maximum(own**2, rounding), eta.shape).ravel()
    for _ in range(_SWEEPS):
        for kind in kinds:
            scores = (flat / np.sqrt(variance)).clip(-_CLIP, _CLIP)
            variance = variance * _shrunk_means(scores**2 / _CLIPPED_VARIANCE, counted, kind, 1.0)
    # As in every fit, no deviation is below half of the step to which the data was rounded.
    rounded = 3 * panel.map(np.transpose).rounding().T * curvature
    variance = np.maximum(
        variance.reshape(eta.shape), np.maximum(panel.least_variance, rounded)
    ).ravel()
    scores = flat / np.sqrt(variance)
    if not family.quadratic:  # Deviance residuals of small counts are biased.
        bias = _shrunk_means(scores.clip(-_CLIP, _CLIP), counted, kinds[0], 0.0)
        scores -= bias.clip(*_BIAS)
    scale = np.sqrt(variance).reshape(eta.shape)
    deviations = scale / np.sqrt(
        curvature * np.where(seen, panel.weights, panel.weights[seen].mean())
    )
    return Standardised(scores.reshape(eta.shape) * seen, deviations)


def shift_weights(panel: Panel, residuals: Standardised) -> Array:
    """Return how far one event moves each standardised residual, up to a factor.

    Under a link, an event is one shift of the predictor, such as 30% more. Plain
    measurements may be in any units, so there it is one number of deviations.
    """
    seen = panel.weights > 0
    return np.where(seen, 1 / residuals.deviations, 0.0) if panel.linked else seen * 1.0


def informativeness(deviations: Array) -> Array:
    """Return the factor that makes a residual a posterior shift, over its posterior deviation.

    A count near zero says little of a shift in its rate, however surprising it is.
    """
    return _SHIFT / np.hypot(_SHIFT, deviations)


def cell_scores(residuals: Array, seen: Array) -> Array:
    """Return each residual pooled with its neighbours in time, and with the other series.

    Of several widths in time, the one that departs most is taken. A neighbourhood counts for no
    more than the cell's own size allows, so that a large event does not spill on to quiet cells.
    """
    axes, limit = tuple(range(1, residuals.ndim)), np.maximum(np.abs(residuals), _SAY)
    best = residuals
    if residuals[0].size > 1:
        count = np.maximum(seen.sum(axes, keepdims=True) - seen, 1)
        others = (residuals.sum(axes, keepdims=True) - residuals) / count
        best = (residuals + others.clip(-limit, limit)) / np.sqrt(1 + 1 / count)
    total, width = residuals.copy(), 1
    for reach in range(
        1, min(_REACH, -(-len(residuals) // _TIMES_A_REACH), len(residuals) - 1) + 1
    ):
        total[reach:] += residuals[:-reach].clip(-limit[reach:], limit[reach:])
        total[:-reach] += residuals[reach:].clip(-limit[:-reach], limit[:-reach])
        width += 2
        best = np.where(total**2 > width * best**2, total / np.sqrt(width), best)
    return np.where(seen, best, np.nan)
