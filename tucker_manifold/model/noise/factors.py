"""Update the variance factors: by predictor, trials, slice and fibre, in turn as in backfitting.

Each kind is a random effect on the log variance, and drops out where its groups do not differ.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from ...engine.stores.blocks import lookup_all
from ...engine.stores.statistics import off_masses
from ...engine.stores.store import Store
from ...engine.stores.tables import Totals
from ...losses.cells import Cells
from ...losses.entrywise import EntrywiseLoss
from ...manifold.multilinear import Array, Shape
from ...manifold.point import TuckerPoint
from .leverage import DegreesOfFreedom
from .model import QUIETEST, NoiseModel, VarianceFunction, trials_of
from .residuals import Residuals, known_scale, least_variance, noise_masses
from .scale import moderated, robust_variance, sampling_variance, scale_terms, shared_sums

# With fewer cells on average, a group that is fitted badly cannot be told from a noisy one.
FEWEST_CELLS = 16
_KNOTS = special.ndtr(np.linspace(-2.5, 2.5, 11))  # Quantiles of the predictor, or of the trials.
_FIBRE_GAMMA = 1.5  # An object can cover a pixel for a third of the time, so be far more robust.


def slice_shapes(shape: Shape) -> list[Shape]:
    """Return for each mode the shape of a table with one entry a slice."""
    return [tuple(d if j == k else 1 for j, d in enumerate(shape)) for k in range(len(shape))]


def fibre_shape(store: Store, point: TuckerPoint, freedom: DegreesOfFreedom) -> Shape | None:
    """Return that for the fibres along the most compressed mode, such as the pixels of a video.

    They are groups only where the fit has a free parameter for each, so never under shrinkage.
    """
    mode = max(range(len(point.shape)), key=lambda k: point.shape[k] / point.rank[k])
    sides = (*point.shape[:mode], 1, *point.shape[mode + 1 :])
    most = min(freedom.total, store.summary.count / FEWEST_CELLS, store.largest_table)
    return sides if max(sides) < math.prod(sides) <= most and not freedom.profiles else None


class _Backfitting:
    """The sampled cells' terms of the robust scale, under the factors as they stand."""

    def __init__(self, residuals: Residuals, factors: Array, least: float, gamma: float) -> None:
        variance = robust_variance(residuals.deviances / factors, least, gamma)
        self._gamma = gamma
        self._squares, self._factors = residuals.deviances / variance, factors
        self.variance, self.least = variance, max(least / variance, QUIETEST)
        self.multiply(1.0)

    def multiply(self, change: Array | float) -> None:
        """Take note of a change in each cell's factor."""
        self._factors = self._factors * change
        self.terms = scale_terms(self._squares / np.maximum(self._factors, self.least), self._gamma)
        self.sampling = sampling_variance(*self.terms, self._gamma)

    def along(
        self, old: VarianceFunction | None, x: Array, at_cells: Array | float
    ) -> VarianceFunction | None:
        """Update a variance function of ``x``, given the ``old`` one's factors at the cells."""
        knots = np.unique(np.quantile(x[:: len(x) // 4000 + 1], _KNOTS))
        places = np.interp(x, knots, np.arange(len(knots)))
        weights, moments = (shared_sums(places, values, len(knots)) for values in self.terms)
        before = old.at(knots) if old else np.ones(len(knots))
        after = moderated(before, weights, moments, self.sampling, self.least, self._gamma)
        new = VarianceFunction(knots, after) if (after != 1).any() else None
        if old or new:
            self.multiply((new.at(x) if new else 1.0) / at_cells)
        return new

    def by_slice(self, before: Array, index: Array) -> Array:
        """Update the factors of one mode's slices."""
        weights, moments = (np.bincount(index, values, len(before)) for values in self.terms)
        after = moderated(before, weights, moments, self.sampling, self.least, self._gamma)
        if (after != before).any():
            self.multiply((after / before)[index])
        return after


def updated_factors(
    loss: EntrywiseLoss, residuals: Residuals, old: NoiseModel, gamma: float
) -> NoiseModel:
    """Return a model with each kind of factor updated once. Its tail is still the old one."""
    store, sample, eta = loss.store, residuals.cells.block, residuals.cells.eta
    shapes, fibres = (
        slice_shapes(loss.shape),
        fibre_shape(store, residuals.point, residuals.freedom),
    )
    tables = {table.shape: table for table in old.tables if table.shape in (*shapes, fibres)}
    by_size = old.function.at(eta) if old.function else np.ones(len(eta))
    trials = trials_of(sample)
    at_trials = old.by_trials.at(trials) if old.by_trials else 1.0
    factors = by_size * at_trials * lookup_all(sample, list(tables.values()))
    fit = _Backfitting(residuals, factors, least_variance(loss), gamma)
    uneven = known_scale(loss) and np.ptp(trials) > 0
    by_trials = fit.along(old.by_trials, trials, at_trials) if uneven else None
    function = fit.along(old.function, eta, by_size)
    for sides, index, side in zip(shapes, sample.grid, loss.shape, strict=True):
        if side > 1 and store.summary.count >= FEWEST_CELLS * side:
            before = tables.get(sides, np.ones(side)).ravel()
            tables[sides] = fit.by_slice(before, index).reshape(sides)

    def model() -> NoiseModel:
        differing = tuple(table for table in tables.values() if (table != 1).any())
        noise = replace(old, tables=differing, function=function, by_trials=by_trials)
        return replace(
            noise, point=residuals.point, variance=fit.variance, least=fit.least * fit.variance
        )

    if fibres is not None:
        sums = _fibre_sums(loss, residuals, model(), fibres)
        tables[fibres] = moderated(
            tables.get(fibres, np.ones(fibres)), *sums, fit.sampling, fit.least
        )
    return model()


def _fibre_sums(
    loss: EntrywiseLoss, residuals: Residuals, noise: NoiseModel, sides: Shape
) -> tuple[Array, Array]:
    """Sum the terms of each fibre. The sample has too few cells of each, so this takes a pass."""
    # The pass sees the fit's own residuals, which are smaller than leave-one-out ones.
    own, masses = robust_variance(noise.squares(residuals.cells), 1e-200), noise_masses(loss)

    def visit(cells: Cells, totals: Totals) -> None:
        counted = cells.block.seen() * off_masses(cells.block.y, masses)
        for j, values in enumerate(scale_terms(noise.squares(cells) / own, _FIBRE_GAMMA)):
            cells.block.add_into(totals.table(j, sides), values * counted)

    totals = loss.over_cells(residuals.point, visit)
    return totals[0], totals[1]
