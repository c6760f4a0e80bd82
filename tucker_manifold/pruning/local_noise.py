"""Estimate where the noise differs: with the mean, by slice, and by fibre."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..families.base import overrides
from ..geometry.multilinear import Array, Shape
from ..geometry.point import TuckerPoint
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss
from ..losses.fused import Pruning
from ..storage.blocks import Block, slice_table
from ..storage.store import Store
from ..storage.ties import untied
from ..storage.totals import Totals
from . import noise
from .levels import Levels, VarianceFunction, fit_variance_function
from .leverage import corrected, residual_shares

_SHORTEST_FIBRE = 24
_QUIETEST = 0.1  # The least factor, unless a slice's values are as much smaller.
_RARE_SLICES = 0.1
_RARE_FIBRES = 0.01
_JUMP = 0.7  # In log scale.


def _table_shapes(store: Store, long_mode: int) -> list[Shape]:
    """Return the shapes of one table of slices a mode, then of the long mode's fibres."""
    shape = store.shape
    shapes = [tuple(d if j == k else 1 for j, d in enumerate(shape)) for k in range(len(shape))]
    fibres = store.size // shape[long_mode]
    if fibres <= min(store.largest_table, store.summary.count / _SHORTEST_FIBRE):
        shapes.append(tuple(1 if j == long_mode else d for j, d in enumerate(shape)))
    return [sides for sides in dict.fromkeys(shapes) if math.prod(sides) > 1]


def movement(old: Levels, new: Levels, store: Store, *, each: bool) -> float:
    """Return the change in a typical cell's log scale, or with ``each`` in any that jumped."""
    if not (old or new):
        return 0.0
    moved = (
        float(np.mean(np.abs(np.log(new.on_sample(store.sample) / old.on_sample(store.sample)))))
        / 2
    )
    before, after = ({table.shape: table for table in levels.tables} for levels in (old, new))
    for sides in (before | after) if each else ():
        jump = float(np.abs(np.log(after.get(sides, 1.0) / before.get(sides, 1.0))).max()) / 2
        moved = max(moved, jump if jump > _JUMP else 0.0)
    return moved


@dataclass(frozen=True, eq=False)
class LocalNoise:
    """Running estimates of the factors, improved by one pass at a time.

    Fibres run along the *long mode*, the one that the fit compresses most: time in
    a video, so that each pixel has a noise level of its own.

    Attributes
    ----------
    clear : Levels
        The factors that clearly differ from 1. They score and weigh the cells.
    every : Levels
        Those by which to estimate the overall variance. Once a fit has come to rest they
        hold uncertain factors too. Before that, quiet groups may draw the variance down,
        which an exact fit needs to shed its last outliers.
    """

    factors: Mapping[Shape, Array] = field(default_factory=dict)
    clear: Levels = field(default_factory=Levels)
    every: Levels = field(default_factory=Levels)
    even_at: float = math.nan  # The variance at which the noise last looked even.
    by_mean: bool = False

    def updated(
        self,
        loss: EntrywiseLoss,
        point: TuckerPoint,
        variance: float,
        *,
        rested: bool,
        by_mean: bool,
        power: float,
        parameters: float,
    ) -> LocalNoise:
        """Return better estimates, given the variance of a typical cell.

        Once ``rested``, a few wild slices of the long mode, such as the days of a storm,
        count as findings and not as noise. ``by_mean`` allows a variance function. The fit
        has so many ``parameters``, and weights that are the last factors to the ``-power``.
        """
        looked_even = 0.7 < variance / self.even_at < 1.4
        if looked_even and by_mean <= self.by_mean:
            return self
        function = _variance_function(loss, point, self.clear) if by_mean else None
        if looked_even and function is None:
            return replace(self, by_mean=by_mean)
        long_mode = max(range(len(point.shape)), key=lambda k: point.shape[k] / point.rank[k])
        shapes = _table_shapes(loss.store, long_mode)
        old = {sides: self.factors.get(sides, np.ones(sides)) for sides in shapes}
        totals = _survey(loss, point, variance, old, function)
        fitted = min(parameters / loss.store.summary.count, 1.0) if power else 0.0
        tables, changes, found, even = [], list[Array](), {}, function is None
        for sides, before in old.items():
            # What its slices have just taken up, a fibre must not take up again.
            taken = math.prod(c for c in changes if np.broadcast_shapes(c.shape, sides) == sides)
            fibres, count = math.prod(sides) > max(sides), totals["count", sides]
            least = (_QUIETEST if rested else 1.0) if fibres else _quietest(loss, sides, variance)
            factors = noise.updated_factors(
                before / taken, totals["weight", sides], totals["moment", sides]
            )
            factors = np.where(count > 0, np.maximum(factors, least), 1.0)
            changes.append(factors / before)
            # The overall variance stays that of a typical group, of those not fitted exactly.
            typical = np.quantile(factors[count > 0], (1 + fitted) / 2) if count.any() else 1.0
            found[sides] = factors = np.maximum(factors / typical, least)
            if power and not fibres:
                mode, counts = int(np.argmax(sides)), loss.store.summary.slice_counts
                last = next((t.ravel() for t in self.clear.tables if t.shape == sides), 1.0)
                shares = residual_shares(point, mode, counts[mode], last**-power, parameters)
                factors = corrected(factors, shares.reshape(sides))
            evidence = noise.evidence(factors, count)
            evidence = evidence if fibres else np.abs(evidence)
            even = even and bool(np.mean(evidence > 0.5) < _RARE_FIBRES)
            rare = _RARE_FIBRES if fibres else 0.0
            if rested and math.prod(sides) == sides[long_mode]:
                rare = _RARE_SLICES
            if np.mean(evidence > 1) > rare:
                tables.append(np.where(evidence > 1, factors, 1.0))
        clear = Levels(tuple(tables), function)
        every = Levels(tuple(found[t.shape] for t in tables), function) if rested else clear
        # Doubtful factors get a second survey in which to become clear.
        even = even or (function is None and bool(self.factors) and not self.clear)
        even_at = variance if even and not tables else math.nan
        return LocalNoise(found, clear, every, even_at, by_mean)


def _quietest(loss: EntrywiseLoss, sides: Shape, variance: float) -> Array:
    """Return each slice's least factor. One that is fitted too well would draw all the weight."""
    if loss.coarse:
        return np.ones(sides)
    mode = int(np.argmax(sides))
    spreads = loss.store.spreads[mode] if loss.working.quadratic else np.zeros(1)
    known = spreads > 0
    sizes = np.where(known, spreads / np.median(spreads[known]), 1.0) if known.any() else 1.0
    least = np.maximum(_QUIETEST * np.minimum(sizes, 1.0) ** 2, loss.least_variance / variance)
    return slice_table(np.atleast_1d(least), mode, len(sides))


def _variance_function(
    loss: EntrywiseLoss, point: TuckerPoint, known: Levels
) -> VarianceFunction | None:
    sample = loss.store.noise_sample
    # A mean with no closed form would take a root search for every cell.
    if sample is None or not overrides(loss.family, "mean"):
        return None
    cells = loss.sampled(point, sample)
    squares = cells.deviance() / Levels(known.tables).at(sample)
    return fit_variance_function(cells, squares, point, loss.least_variance)


@dataclass(frozen=True)
class _Survey:
    """The terms of each cell in the robust estimate of a scale. Tied cells do not count."""

    variance: float
    levels: Levels
    ties: Array

    def counted(self, block: Block) -> Array | None:
        def compute() -> Array:
            seen = block.seen()
            return seen * untied(block.y, self.ties) if len(self.ties) else seen

        every = block.weights is None and not len(self.ties)
        return None if every else block.remember("counted", self.ties, compute)

    def on(self, block: Block) -> Pruning:
        counted, precision = self.counted(block), self.levels.precisions(block, self.variance)
        return Pruning("survey", precision, 1.0 if counted is None else counted)

    def terms(self, cells: Cells) -> list[Array]:
        rule, squares = self.on(cells.block), cells.deviance()
        squares *= rule.precision
        weight = noise.closeness(squares.clip(0.0, 200.0, out=squares))
        weight *= rule.weight
        squares *= weight
        return [weight, squares]


def _survey(
    loss: EntrywiseLoss,
    point: TuckerPoint,
    variance: float,
    factors: Mapping[Shape, Array],
    function: VarianceFunction | None,
) -> Totals:
    levels = Levels(tuple(t for t in factors.values() if (t != 1).any()), function)
    survey, family, shapes = _Survey(variance, levels, loss.store.ties), loss.working, list(factors)
    fused = loss.fused(point, survey)

    def visit(block: Block, totals: Totals) -> None:
        if fused is None:
            terms = survey.terms(Cells(block, family, point))
        else:
            terms = fused(block).arrays("gradient", "curvature")
        counted = survey.counted(block)
        for name, values in zip(("weight", "moment", "count"), (*terms, counted), strict=True):
            block.add_into_each([totals.table((name, sides), sides) for sides in shapes], values)

    return loss.store.map_reduce(visit, core_size=point.core.size)
