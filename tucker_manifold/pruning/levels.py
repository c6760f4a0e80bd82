"""Each cell's noise variance, relative to that of a typical cell."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..families.base import Family
from ..geometry.multilinear import Array
from ..geometry.point import TuckerPoint
from ..losses.cells import Cells
from ..storage.blocks import Block, lookup_all
from . import noise

_STEPS = 6
_CELLS = 4000

_RANGE = 5  # Median over least variance. Cells near a mean of 0 must not draw all the weight.
_CHANCE = 60.0  # Cells times the variance of the log variance, which chance does not reach.
_WORTHWHILE = 0.15  # A deviation of the log variance below which weights gain nothing.


def magnitudes(block: Block, family: Family, point: TuckerPoint) -> Array:
    """Return the size of each cell's mean."""
    return np.abs(family.mean(block.predictor(point), **block.inputs))


def variance_factor(parameters: Array, size: Array) -> Array:
    """Return ``max(a + b m + c m^2, floor)`` for means of size ``m``.

    The terms are those of additive, shot and multiplicative noise. A mean counts as no
    more than the largest response, so that a wild one excuses nothing.
    """
    a, b, c, floor, largest = parameters
    size = np.fmin(size, largest)
    return np.maximum(a + size * (b + c * size), floor)


@dataclass(frozen=True, eq=False)
class VarianceFunction:
    """The variance as a function of the mean at ``point``.

    The point stays put during a run, as in iteratively reweighted least squares.
    """

    parameters: Array
    point: TuckerPoint
    family: Family

    def at(self, block: Block) -> Array:
        """Return the factor of a block's cells."""

        def compute() -> Array:
            return variance_factor(self.parameters, magnitudes(block, self.family, self.point))

        return block.remember("variance", self, compute)


def _positive_terms(design: Array, target: Array) -> Array:
    """Solve a least squares problem with a few terms of at least 0, by trying each subset."""
    gram, pull = design.T @ design, design.T @ target
    free = np.array(list(itertools.product((0.0, 1.0), repeat=len(pull))))
    systems = gram * free[:, None] * free[..., None] + 1e-12 * np.eye(len(pull))
    terms = np.linalg.solve(systems, (pull * free)[..., None])[..., 0]
    return terms[np.where((terms >= 0).all(axis=1), terms @ pull, 0.0).argmax()]


def fit_variance_function(
    cells: Cells, squares: Array, point: TuckerPoint, least: float
) -> VarianceFunction | None:
    """Fit the squared residuals of a sample robustly. Return None if a constant is enough.

    Each step is a weighted least squares fit with terms of at least 0, as for a gamma
    regression, with the weights of :mod:`.noise` against outliers.
    """
    largest = float(np.abs(cells.block.y).max())
    size = np.fmin(magnitudes(cells.block, cells.family, point), largest)
    step = max(1, len(size) // _CELLS)
    size, squares = size[::step], squares[::step]
    unit, typical = noise.middle(size), noise.variance(squares)
    if not (unit > 0 and largest < 1e60 * unit and 0 < typical < np.inf):
        return None
    design, squares = (size / unit)[:, None] ** np.arange(3), squares / typical
    # The start is wide in the tails, where a constant would take every cell for an outlier.
    fitted = design.sum(axis=1) / 3
    for _ in range(_STEPS):
        scores = (squares / fitted).clip(0.0, 200.0)
        roots = np.sqrt(noise.closeness(scores))
        rows = design * (roots / fitted)[:, None]
        norms = np.linalg.norm(rows, axis=0)
        # Near its fixed point a plain step goes only half the way, so it aims further.
        terms = _positive_terms(rows / norms, roots * (3 * scores - 0.5)) / norms
        fitted = design @ terms
        if not (middle := noise.middle(fitted)) > 0:
            return None
        fitted = np.maximum(fitted, floor := middle / _RANGE)
    floor = max(floor, least / typical)
    logs = np.log(np.maximum(fitted, floor))
    if logs.var() < max(_WORTHWHILE**2, _CHANCE / len(logs)):
        return None
    middle = max(middle, floor)
    parameters = np.append(np.append(terms / unit ** np.arange(3), floor) / middle, largest)
    return VarianceFunction(parameters, point, cells.family)


@dataclass(frozen=True, eq=False)
class Levels:
    """A product of tables, with one factor a slice or a fibre, and of a function of the mean."""

    tables: tuple[Array, ...] = ()
    function: VarianceFunction | None = None

    def __bool__(self) -> bool:
        return bool(self.tables or self.function)

    def weights(self, block: Block, power: float) -> Any:
        """Return the levels to the power ``-power``, less a fibre's, which rests on few cells."""
        product = lookup_all(block, [t**-power for t in self.tables if t.size == max(t.shape)])
        # NumPy is quick at the powers 1/2 and 1, and slow at their negatives.
        return product / self.function.at(block) ** power if self.function else product

    def precisions(self, block: Block, variance: float) -> Any:
        """Return one over each cell's variance, given that of a typical cell."""
        product = lookup_all(block, self._inverses, 1 / variance)
        return product / self.function.at(block) if self.function else product

    @cached_property
    def _inverses(self) -> list[Array]:
        return [1 / table for table in self.tables]

    def at(self, block: Block) -> Any:
        """Return the relative variance of a block's cells, as an array that broadcasts to them."""
        product = lookup_all(block, self.tables)
        return product * self.function.at(block) if self.function else product

    def on_sample(self, sample: Block) -> Any:
        """Do :meth:`at` for cells that are read again and again."""
        kept = sample.remember("levels seen", None, list)
        found = next((values for levels, values in kept if levels == self), None)
        if found is None:
            kept[:] = [*kept[-2:], (self, found := self.at(sample))]
        return found

    def standardized(self, cells: Cells) -> Array:
        """Return the deviances of a sample over their relative variances."""
        return cells.deviance() / self.on_sample(cells.block) if self else cells.deviance()
