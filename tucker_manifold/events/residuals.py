"""Residuals from a usual pattern, brought to mean 0 and variance 1.

Arrays have one row a time and one column a series. The noise variance is a product of
factors: for the size of the mean, for the series, and for the place in the cycle.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..families.base import Family
from ..geometry.multilinear import Array
from ..results.uncertainty import information

_CLIP = 2.5  # Deviations, past which a residual counts no further towards a scale.
_CLIPPED_VARIANCE = 0.9776  # That of a normal value clipped there.
_SWEEPS = 5
_PRIOR_CELLS = 30  # A group's own scale counts for half at this many cells.
_BINS = 16
_RESOLUTION = 1e-7  # Residuals below this share of the data's variation are rounding.


@dataclass(frozen=True)
class Panel:
    """The data, with zero weight and some valid response at each hidden cell.

    Attributes
    ----------
    least_variance : float
        That of the family's own law, such as Poisson's, or else 0.
    linked : bool
        Whether the predictor is on a scale that has no units, such as the logarithm.
    inputs : mapping
        The family's own inputs, shaped as ``y``.
    """

    y: Array
    weights: Array
    offset: Array
    family: Family
    least_variance: float
    linked: bool
    inputs: Mapping[str, Array] = field(default_factory=dict)

    def map(self, function: Callable[[Array], Array]) -> Panel:
        """Return the panel with its arrays laid out anew."""
        y, weights, offset = map(function, (self.y, self.weights, self.offset))
        inputs = {name: function(values) for name, values in self.inputs.items()}
        return replace(self, y=y, weights=weights, offset=offset, inputs=inputs)

    def initial(self) -> Array:
        """Return the predictor that fits each cell, less its offset."""
        return self.family.initial(self.y, **self.inputs) - self.offset


@dataclass(frozen=True)
class Residuals:
    """A panel against a predictor.

    Attributes
    ----------
    scores : ndarray
        Standardised deviance residuals, and 0 at hidden cells.
    steps : ndarray
        Standardised Pearson residuals, which have mean 0 where the predictor is right.
    deviations : ndarray
        The noise, as a change of the predictor.
    """

    scores: Array
    steps: Array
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


def standardise(panel: Panel, eta: Array, groups: Sequence[Array], quiet: Array) -> Residuals:
    """Return the residuals at ``eta``, scaled by the ``quiet`` cells of each kind of group."""
    family, seen = panel.family, panel.weights > 0
    with np.errstate(all="ignore"):
        gradient, roots = family.gradient(panel.y, eta, **panel.inputs), np.sqrt(panel.weights)
        deviance = family.deviance(panel.y, eta, **panel.inputs)
        raw = np.nan_to_num(-np.sign(gradient) * np.sqrt(deviance) * roots)
    curvature = (
        information(family, eta.ravel(), panel.map(np.ravel).inputs).reshape(eta.shape).clip(1e-12)
    )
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
    variance = np.maximum(variance, panel.least_variance)
    scores = flat / np.sqrt(variance)
    if not family.quadratic:  # Deviance residuals of small counts are biased.
        scores -= _shrunk_means(scores.clip(-_CLIP, _CLIP), counted, kinds[0], 0.0)
    scale = np.sqrt(variance).reshape(eta.shape)
    steps = np.nan_to_num(-gradient * roots / np.sqrt(curvature) / scale)
    deviations = scale / np.sqrt(
        curvature * np.where(seen, panel.weights, panel.weights[seen].mean())
    )
    return Residuals(scores.reshape(eta.shape) * seen, steps * seen, deviations)
