"""Pruning by surprise, with no level to choose.

A cell's score ``z`` is its deviance residual over the local noise scale ``s``. It
is flagged when ``z`` passes the threshold ``k``. The cost is that of a mixture of
the family with outliers of flat density,

    -s^2 log((exp(-z^2 / 2) + c) / (1 + c)),    c = exp(-k^2 / 2),

so a cell's pull on the fit falls smoothly from full to none around ``k``. For
binary data this is exactly the likelihood of randomly flipped labels.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..families.base import Family
from ..geometry.multilinear import Array, Shape
from ..geometry.point import TuckerPoint
from ..geometry.ranks import dimension
from ..losses.base import Evaluation
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss
from ..storage.blocks import Block
from ..storage.tally import Tally
from . import noise
from .objective import Flagged, Objective, flag

_MOST_FIBRES = 2**20
_SHORTEST_FIBRE = 12
_RARE = 0.1
_RESOLUTION = 1e-6  # Residuals below this share of the data's variation are rounding.


@dataclass(frozen=True)
class Surprise:
    """The rule's parameters. They are small, so they can travel to a worker.

    A cell's noise variance is ``variance`` times its entry in each of ``tables``.
    """

    variance: float
    threshold: float
    tables: tuple[Array, ...] = ()

    def local_variance(self, block: Block) -> Array | float:
        """Return each cell's noise variance."""
        value: Array | float = self.variance
        for table in self.tables:
            value = value * block.lookup(table)
        return value

    def squares(self, cells: Cells) -> Array:
        """Return each cell's squared score."""
        squares = cells.deviance()
        squares *= 1 / self.local_variance(cells.block)
        return squares

    def __call__(self, cells: Cells, tally: Tally) -> None:
        """Prune a block."""
        odds = math.exp(-min(self.threshold**2, 150.0) / 2)
        trust = noise.closeness(self.squares(cells))
        tally.add("pruned", np.count_nonzero(trust < odds))
        mixture = trust + odds
        mixture *= 1 / (1 + odds)
        trust /= mixture
        trust -= math.exp(-100) / odds  # Exactly no pull from the far tail, however gross.
        np.maximum(trust, 0.0, out=trust)
        cells.gradient *= trust
        logs, variance = np.log(mixture, out=mixture), self.local_variance(cells.block)
        cells.value = -float((variance * logs).sum() if self.tables else variance * logs.sum())
        cells.trust = trust


def _noise_floor(loss: EntrywiseLoss) -> tuple[bool, float]:
    """Tell whether the data is binary, and return the least variance its noise can have."""
    store, family = loss._store, loss.family
    ends = np.array([store.summary.low, store.summary.high])
    unreachable, weight = np.isinf(family.target(ends)), store.summary.weight / store.summary.count
    # A response that no finite predictor fits shows a discrete likelihood, of known scale.
    known = family.loss_scale or float(unreachable.any())
    if unreachable.all() and np.isin(store.sample.y, ends).all():
        return True, known * weight
    if known:
        return False, known * min(1.0, weight)
    y = (store.nonzero_sample if store.nonzero_sample.y.size else store.sample).y
    centre = np.full(y.shape, np.median(family.initial(y)))
    with np.errstate(all="ignore"):
        rounding = family.deviance(family.mean(centre[:1]), centre[:1] * (1 + 1e-13))[0]
        least = _RESOLUTION**2 * np.median(family.deviance(y, centre)) + np.nan_to_num(rounding)
    return False, max(float(least) * weight, 1e-200)


def _long_mode(shape: Shape, rank: Shape) -> int:
    """Return the mode that the fit compresses most, such as time."""
    return max(range(len(shape)), key=lambda k: shape[k] / rank[k])


class SurpriseRule(Objective):
    """The mixture cost, with the scales and threshold estimated as the fit proceeds."""

    roughness = 1e-11

    def __init__(
        self, loss: EntrywiseLoss, *, bound: float | None = None, threshold: float | None = None
    ) -> None:
        self.bound, self._fixed_threshold = bound, threshold
        self.prune: Surprise | None = None
        self._groups: dict[Shape, Array] = {}
        self._family: Family | None = None
        self.rebind(loss)

    def rebind(self, loss: EntrywiseLoss) -> None:
        self.loss, self._changes, self._revealed = loss, 0, False
        if loss.family is not self._family:
            self._family = loss.family
            self._binary, self._least_variance = _noise_floor(loss)

    def inherit(self, other: SurpriseRule) -> None:
        """Start from what another rule has learnt of the same tensor's noise."""
        self._groups = other._groups

    def inliers(self, cells: Cells) -> Array:
        if self.prune is None:
            return super().inliers(cells)
        return self.prune.squares(cells) <= self.prune.threshold**2

    def evaluate(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        return self.loss._evaluate(point, self.prune, curvature=curvature)

    def flagged(self, point: TuckerPoint) -> Flagged:
        surprise, bound = self.prune, self.bound
        assert surprise is not None

        def visit(cells: Cells, tally: Tally) -> None:
            squares = surprise.squares(cells)
            positions = np.flatnonzero(squares > surprise.threshold**2)
            flag(cells, positions, np.sqrt(np.fmin(squares.take(positions), 1e70)), bound, tally)

        return Flagged.gather(self.loss._over_cells(point, visit), len(point.shape))

    def adapt(self, point: TuckerPoint, *, converged: bool = False) -> bool:
        if converged and self.final and not self._revealed:
            self._revealed, self._changes = True, 0
        old, groups = self.prune, self._groups
        with np.errstate(all="ignore"):
            new = self._estimate(point, groups)
            moved = 0.0
            if not self._binary:
                groups, moved = self._regroup(point, new)
                if moved:
                    new = self._estimate(point, groups)
        if old is not None:
            moved = max(moved, abs(math.log(new.variance / old.variance)) / 2)
            moved = max(moved, abs(math.log(new.threshold / old.threshold)))
            # Ever larger changes are ignored, so that the rule must come to rest.
            if moved < min(0.015 * 1.1**self._changes, 0.5):
                return False
        self._changes += 1
        self.prune, self.threshold, self._groups = new, new.threshold, groups
        return True

    def _estimate(self, point: TuckerPoint, groups: dict[Shape, Array]) -> Surprise:
        """Estimate the overall variance and the threshold from the sample."""
        store, family = self.loss._store, self.loss.family
        tables = tuple(table for table in groups.values() if table.max() > 1)
        unit = Surprise(1.0, math.inf, tables)
        squares = unit.squares(Cells(store.sample, family, point))
        highest, variance = noise.highest_threshold(store.summary.count), self._least_variance
        if self._binary:
            ones = float(np.mean(store.sample.y == store.summary.high))
            threshold = noise.flip_threshold(squares / variance, min(ones, 1 - ones), highest)
        else:
            # Zeros are often fitted exactly, and would say that there is no noise.
            informative = store.nonzero_sample
            if informative is not store.sample and informative.y.size:
                squares_of_nonzero = unit.squares(Cells(informative, family, point))
            else:
                squares_of_nonzero = squares
            fitted = dimension(point.shape, point.rank) / store.summary.count
            variance = max(variance, noise.variance(squares_of_nonzero) / max(1 - fitted, 0.2))
            threshold = noise.tail_threshold(squares / variance, highest)
        return replace(unit, variance=variance, threshold=self._fixed_threshold or threshold)

    def _group_shapes(self, rank: Shape) -> list[Shape]:
        """Return the tables' shapes: the slices of each mode, then one kind of fibre."""
        shape, store = self.loss.shape, self.loss._store
        shapes = [tuple(d if j == k else 1 for j, d in enumerate(shape)) for k in range(len(shape))]
        mode = _long_mode(shape, rank)
        fibres = store.size // shape[mode]
        if fibres <= min(_MOST_FIBRES, store.summary.count / _SHORTEST_FIBRE):
            shapes.append(tuple(1 if j == mode else d for j, d in enumerate(shape)))
        return [sides for sides in dict.fromkeys(shapes) if math.prod(sides) > 1]

    def _regroup(self, point: TuckerPoint, surprise: Surprise) -> tuple[dict[Shape, Array], float]:
        """Update the variance factors, and say how far a typical cell's scale moved."""
        shapes = self._group_shapes(point.rank)
        has_zeros = self.loss._store.nonzero_sample is not self.loss._store.sample

        def visit(cells: Cells, tally: Tally) -> None:
            block, squares = cells.block, np.fmin(surprise.squares(cells), 200.0)
            weight = noise.closeness(squares)
            counted = np.ones(squares.shape) if block.weights is None else np.sign(block.weights)
            if has_zeros:
                counted *= block.y != 0
            weight *= counted
            squares *= weight
            for name, values in (("count", counted), ("weight", weight), ("moment", squares)):
                for sides in shapes:
                    block.add_into(tally.table((name, sides), sides), values)

        tally, groups, moved = self.loss._over_cells(point, visit), dict[Shape, Array](), 0.0
        changes: list[Array] = []
        for sides in shapes:
            old = self._groups.get(sides, np.ones(sides))
            sums = [tally[name, sides] for name in ("count", "weight", "moment")]
            # What its slices have just taken up, a fibre must not take up again.
            taken = math.prod(c for c in changes if np.broadcast_shapes(c.shape, sides) == sides)
            groups[sides] = noise.inflation(old / taken, *sums)
            events = math.prod(sides) == sides[_long_mode(point.shape, point.rank)]
            if self._revealed and events and np.mean(groups[sides] > 1) < _RARE:
                groups[sides] = np.ones(sides)  # A few wild days are findings, not noise.
            changes.append(groups[sides] / old)
            logs = np.abs(np.log(changes[-1])) / 2
            moved = max(moved, float(logs.mean()), float(logs.max()) if logs.max() > 0.4 else 0)
        return groups, moved
