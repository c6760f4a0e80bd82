"""How far a new observation may lie from a fit, and what a new slice should look like.

An observation's deviance residual has three variances: the noise, that of each mode's
row, and that of a fibre which was not seen. Their total is calibrated on real residuals.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from ..engine.stores.blocks import Block
from ..engine.stores.units import Units
from ..families.base import Family
from ..families.derived import information
from ..manifold.cell_lists import entries, fibre_rows
from ..manifold.multilinear import Array, mode_product
from ..manifold.point import TuckerPoint
from ..model.noise.model import NoiseModel
from .autocorrelation import Autocorrelation
from .null_law import NullLaw

SCORES = np.linspace(-3.0, 3.0, 61)


@dataclass(frozen=True)
class ModePosterior:
    """One mode's rows, in directions whose errors are about independent.

    Attributes
    ----------
    normaliser : ndarray
        Applied to this mode of the core, it makes each direction's slice of norm one.
    variances : ndarray
        The posterior variance of each row in each direction.
    centre, ridges : ndarray
        The prior of a new row: its mean, and its precision in units of the loss.
    vague : ndarray or None
        Which rows are known hardly better than a new one.
    """

    normaliser: Array
    variances: Array
    centre: Array
    ridges: Array
    vague: Array | None = None


@dataclass(frozen=True)
class Uncertainty:
    """The noise model and the posterior of a fit, as plain arrays.

    Attributes
    ----------
    point : TuckerPoint
        The fit in ``units``, to which ``modes`` refer.
    noise : NoiseModel
        That of a new observation.
    weight : float
        The mean weight of a cell.
    unseen : tuple of ndarray
        Tables of further variance for fibres with few cells, as shares of the noise.
    quantiles : ndarray
        Those of the residuals over their total deviation, at the normal scores ``SCORES``.
    holds_rows : bool
        Whether the prior on the rows was part of the fit.
    gaps : tuple of ndarray
        If the data has gaps: each cell's class of depth, and each class's further variance
        of the predictor.
    score_counts : ndarray or None
        A histogram of the leave-one-out scores, if they can show the law of ordinary cells.
    autocorrelations : mapping
        For each mode along which the noise lasts, that of the residuals at some lags.
    rank_suffices : bool
        Whether the finished fit was searched for a further component, and showed none.
    law_quantiles : ndarray or None
        Those of the quantile residuals, if the intervals come from the family's own law.
    leverage : float
        That of the average cell.
    """

    point: TuckerPoint
    units: Units
    modes: Mapping[int, ModePosterior]
    noise: NoiseModel
    weight: float
    unseen: tuple[Array, ...]
    quantiles: Array
    holds_rows: bool
    gaps: tuple[Array, ...] = ()
    score_counts: Array | None = None
    autocorrelations: Mapping[int, Autocorrelation] = field(default_factory=dict)
    rank_suffices: bool = False
    law_quantiles: Array | None = None
    leverage: float = 0.0

    @property
    def lacks_component(self) -> bool:
        """Whether a further component would be significant."""
        return self.noise.weighting.misfit and not self.rank_suffices

    @cached_property
    def null_law(self) -> NullLaw:
        """The law of the scores of ordinary cells."""
        return NullLaw() if self.score_counts is None else NullLaw.fitted(self.score_counts)

    def predictor_variance(self, indices: Sequence[Array]) -> Array:
        """Return the variance that rows and gaps give some cells' predictors, in the units."""
        total = np.zeros(len(indices[0]))
        for k, mode in self.modes.items():
            core = mode_product(self.point.core, mode.normaliser, k)
            squares = fibre_rows(core, self.point.factors, indices, k) ** 2
            total += np.einsum("ij,ij->i", squares, mode.variances[indices[k]])
        total += self._product_variance(indices)
        if self.gaps:
            depths, variances = self.gaps
            total += np.append(0.0, variances)[depths[tuple(indices)]]
        return total

    def _product_variance(self, indices: Sequence[Array]) -> Array:
        """Return the variance of the product of errors, where vague rows of several modes meet.

        Each entry of the core is taken to add its own part.
        """
        total = np.zeros(len(indices[0]))
        vague = {k: m.vague[indices[k]] for k, m in self.modes.items() if m.vague is not None}
        for size in range(2, len(vague) + 1):
            for modes in itertools.combinations(vague, size):
                meet = np.flatnonzero(np.all([vague[k] for k in modes], axis=0))
                core, squares = self.point.core, [factor**2 for factor in self.point.factors]
                for k in modes:
                    core = mode_product(core, self.modes[k].normaliser, k)
                    squares[k] = self.modes[k].variances
                if len(meet):
                    total[meet] += entries(core**2, squares, [index[meet] for index in indices])
        return total

    def variances(self, cells: Block, eta: Array, weights: Array | float) -> tuple[Array, Array]:
        """Return each listed cell's noise as a deviance, and the variance of its predictor."""
        noise = self.noise.variance * self.noise.factors(cells, eta) / weights
        noise = noise * (1 + sum(map(cells.lookup, self.unseen))) + np.zeros(len(eta))
        return noise, self.predictor_variance(cells.grid)

    def spreads(self, cells: Block, weights: Array | float) -> Array:
        """Return each listed cell's deviation over its law's, as its slices and weight give it."""
        factors = replace(self.noise, function=None, by_trials=None).factors(cells)
        factors = factors * (1 + sum(map(cells.lookup, self.unseen))) * self.weight / weights
        return np.sqrt(factors) + np.zeros(cells.y.shape)

    def as_deviances(self, cells: Block, family: Family, eta: Array) -> tuple[Array, Array]:
        """Return both :meth:`variances` of observed cells as parts of their weighted deviance."""
        noise, posterior = self.variances(cells, eta, 1.0)
        weights = 1.0 if cells.weights is None else cells.weights
        return noise, posterior * information(family, eta, cells.inputs) * weights


def empirical_quantiles(scores: Array) -> Array:
    """Return those of some standardised residuals, at the normal scores ``SCORES``.

    Past the scores that they can speak for, the tails go on in proportion.
    """
    farthest = min(SCORES[-1], -special.ndtri(5 / max(len(scores), 10)))
    if farthest < 1:
        return SCORES
    inner = SCORES.clip(-farthest, farthest)
    found = np.quantile(scores, special.ndtr(inner))
    return found * np.where(inner == SCORES, 1.0, np.abs(SCORES) / farthest)


def quantile_at(quantiles: Array, score: float) -> float:
    """Return the standardised residual that stands where a normal score does."""
    return float(np.interp(score, SCORES, quantiles)) * max(1.0, abs(score) / SCORES[-1])
