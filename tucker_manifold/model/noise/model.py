"""The noise model: a variance for each cell, and the law of the scores.

A cell's *score* is its deviance residual over the root of its variance, which is

    variance * g(predictor) * h(trials) * a factor for each of its slices * a factor for its fibre.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...engine.stores.blocks import Block, lookup_all
from ...engine.tracer.formula import Results
from ...losses.cells import Cells, weighted, with_offset
from ...losses.fused import Fused
from ...manifold.multilinear import Array
from ...manifold.point import TuckerPoint
from .accounts import Account
from .leverage import Leverage
from .tail import Tail

QUIETEST = 0.02  # The least variance factor, so that closely fitted cells do not draw all weight.
_WIDEST = 4.0  # The most by which the loss is widened for a heavy tail of misfit.


@dataclass(frozen=True)
class Weighting:
    """How a fit uses its noise model.

    Attributes
    ----------
    heteroscedastic : bool
        Whether cells may differ in variance. They may not while the rank grows, since the cells
        that call for a higher rank would be explained away as noisy.
    power : float
        A cell's weight is its variance factor to the power ``-power``.
    misfit : bool
        Whether the residuals hold signal that the model lacks. Large ones then deserve more
        weight than noise of their size would.
    account : Account
        Which residuals are noise.
    skewed : bool
        Whether the noise has a tail that must count in full, as for a mean of skewed noise.
    """

    heteroscedastic: bool = True
    power: float = 0.0
    misfit: bool = False
    account: Account = field(default_factory=Account)
    skewed: bool = False


@dataclass(frozen=True, eq=False)
class VarianceFunction:
    """The factor ``g`` or ``h``, whose logarithm is linear between some ``knots``."""

    knots: Array
    factors: Array

    def at(self, eta: Array) -> Array:
        """Return the factor at some predictors. Past the outermost knots it stays level."""
        return _along_line(eta, self.knots, np.log(self.factors))


def _along_line(eta: Any, knots: Any, logs: Any) -> Any:
    return np.exp(np.interp(eta, knots, logs))


def trials_of(block: Block) -> Any:
    """Return each cell's number of trials, which may be given as an input or as its weight."""
    return weighted(block.inputs.get("trials", 1.0) * np.ones(block.y.shape), block.weights)


def on_its_side(values: Any, sides: tuple[float, ...], gradient: Any) -> Any:
    """Multiply by the first of ``sides`` below expectation and by the second above, if any."""
    return values * np.where(gradient > 0, *sides) if sides else values


class _Variances(NamedTuple):
    """The numbers of a noise model, in the form that the formula for its variances takes.

    Attributes
    ----------
    knots, logs : tuple of float
        The variance function's knots and log factors, if there is one.
    least : float
        The least factor.
    power : float or None
        That of the weights, unless all cells weigh alike.
    """

    knots: tuple[float, ...]
    logs: tuple[float, ...]
    least: float
    loss_variance: float
    power: float | None

    def factors(self, tabled: Any, eta: Any) -> Any:
        """Return the variance factors, given the product of all but ``g``."""
        by_size = _along_line(eta, self.knots, self.logs) if self.knots else 1.0
        return np.maximum(tabled * by_size, self.least)

    def weighing(self, factors: Any) -> Results:
        """Return the ``precision`` of cells with some factors, and their ``weight`` unless 1."""
        results = {"precision": 1 / (factors * self.loss_variance)}
        if self.power is not None:
            results["weight"] = factors**-self.power
        return results

    def at(self, tabled: Any, offset: Any, low_rank: Any) -> Results:
        """Do both steps at the values of a point. This method is traced."""
        return self.weighing(self.factors(tabled, with_offset(low_rank, offset)))


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The parameters of the noise. They are small, so they can travel to a worker.

    Attributes
    ----------
    variance : float
        That of a typical cell's weighted deviance residual, were the cell left out of the fit.
    tail : Tail
    least : float
        No cell's variance is below this.
    tables : tuple of ndarray
        The factors by slice and by fibre, each of which broadcasts to the data.
    function : VarianceFunction or None
    point : TuckerPoint or None
        The fit whose predictors ``function`` takes. It stays put during a run, as in iteratively
        reweighted least squares.
    leverage : Leverage or None
        That of the same fit.
    sides : tuple of float
        For skewed noise, the factors on squared scores below and above expectation. They bring
        the end of each tail to the threshold.
    by_trials : VarianceFunction or None
        The factor ``h``. Overdispersion grows with the number of trials, as in the beta-binomial.
    """

    variance: float
    tail: Tail
    least: float = 0.0
    tables: tuple[Array, ...] = ()
    function: VarianceFunction | None = None
    weighting: Weighting = Weighting()
    point: TuckerPoint | None = None
    leverage: Leverage | None = None
    sides: tuple[float, ...] = ()
    by_trials: VarianceFunction | None = None

    @property
    def homoscedastic(self) -> bool:
        """Whether every cell has the same variance."""
        return not (self.tables or self.function or self.by_trials)

    @property
    def widening(self) -> float:
        """The factor by which the robust loss is widened, so that a heavy tail of misfit counts.

        It is 1 for outliers that stand apart, and reaches its limit for a tail of the noise.
        """
        if self.tail.apart:
            return self.tail.stretch
        return min(max(self.tail.decay**2, 1.0), _WIDEST) if self.weighting.misfit else 1.0

    @property
    def loss_variance(self) -> float:
        """The variance at which the robust loss takes a typical cell's residual.

        A fit with misfit has many parameters, and its own residuals lack the error that it makes
        at a cell left out. So that share is taken off.
        """
        noise_share = 1 - self.leverage.mean if self.leverage and self.weighting.misfit else 1.0
        return self.variance * noise_share * self.widening**2

    def factors(self, block: Block, eta: Array | None = None) -> Any:
        """Return each cell's variance over the typical one, as what broadcasts to the block.

        The predictors ``eta`` are by default those of ``point``.
        """

        def compute() -> Any:
            at = eta
            if self.function is not None and eta is None:
                assert self.point is not None
                at = block.predictor(self.point)
            return self._variances.factors(self._fixed_factors(block), at)

        return block.remember("variance factors", self, compute) if eta is None else compute()

    def _fixed_factors(self, block: Block) -> Any:
        """Return the product of the factors that do not depend on the point."""
        tabled = lookup_all(block, self.tables)
        return tabled if self.by_trials is None else tabled * self.by_trials.at(trials_of(block))

    @property
    def _variances(self) -> _Variances:
        knots, logs, function = [], [], self.function
        if function is not None:
            knots, logs = function.knots.tolist(), np.log(function.factors).tolist()
        least, power = float(self.least / self.variance), float(self.weighting.power)
        return _Variances(
            tuple(knots), tuple(logs), least, float(self.loss_variance), power or None
        )

    def precision_and_weight(self, block: Block, *, compiled: bool = False) -> tuple[Any, Any]:
        """Return one over each cell's variance in the robust loss, and its weight there."""

        def compute() -> tuple[Any, Any]:
            if compiled and self.function is not None:
                assert self.point is not None
                given = (self._variances, self._fixed_factors(block), block.offset)
                found = Fused(block, self.point).run(_Variances.at, *given)
            else:
                found = self._variances.weighing(self.factors(block))
            return found["precision"], found.get("weight", 1.0)

        return block.remember("precision and weight", self, compute)

    def squares(self, cells: Cells) -> Array:
        """Return each cell's squared score."""
        squares = cells.deviance()
        squares /= self.variance * self.factors(cells.block)
        return on_its_side(squares, self.sides, cells.gradient)

    def scores(self, cells: Cells) -> Array:
        """Return each cell's score, positive above expectation."""
        return np.copysign(np.sqrt(np.fmin(self.squares(cells), 1e70)), -cells.gradient)

    def curvature(self, cells: Cells) -> Array:
        """Return each cell's curvature in the fit, before its robustness weight."""
        curvature = cells.curvature()
        if not cells.family.quadratic:
            curvature = np.fmin(curvature.clip(0.0), 1e150)
        if not self.weighting.power:
            return curvature
        return curvature * self.precision_and_weight(cells.block)[1]

    def weights(self, factors: Any) -> Any:
        """Return the weights of cells with some variance factors."""
        return self._variances.weighing(factors).get("weight", 1.0)

    def robustness_weights(self, squares: Array) -> Array:
        """Return the share of its weight that the robust loss leaves each squared score."""
        return self.tail.terms(squares * (self.variance / self.loss_variance))[1]
