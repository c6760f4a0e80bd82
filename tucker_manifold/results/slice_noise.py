"""The noise of new slices: the fit's own model, with a variance factor for each new slice.

Each factor rests on its own slice alone, so a slice gets the same row in any batch.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..engine.stores.tables import slice_table
from ..engine.stores.totals import Totals
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint
from ..model.noise.model import NoiseModel
from ..model.noise.scale import scale_terms
from ..model.noise.tail import Tail
from ..solvers.pruning.mixture_rule import MixtureRule
from .model import Model

_FASTEST_FALL = 4.0  # Of a slice's variance in one step, so that its row can follow.
_PRIOR_CELLS = 4.0  # Each slice is given so many more cells, with the fit's own variance.
_USUAL_THRESHOLD = 4.0  # For a file of version 1 that names none.


class SliceNoise:
    """Anneals each slice's variance from the size of its first residuals to that of its noise."""

    def __init__(self, loss: EntrywiseLoss, noise: NoiseModel, mode: int, side: int) -> None:
        self._loss, self._noise, self._mode, self._side = loss, noise, mode, side
        self._factors: Array | None = None

    @classmethod
    def of(cls, fit: Model, loss: EntrywiseLoss, mode: int) -> SliceNoise | None:
        """Return the noise of new slices along a mode, or None if the fit pruned nothing."""
        sparse, known = fit.specification.sparse, fit.uncertainty
        if sparse.level == 0:
            return None
        flat = Tail.crossing_at(sparse.threshold or fit.threshold or _USUAL_THRESHOLD)
        noise = known.noise if known else NoiseModel(loss.least_variance, flat)
        tables = tuple(table for table in noise.tables if table.shape[mode] == 1)
        noise = replace(noise, tables=tables, tail=flat if sparse.threshold else noise.tail)
        if known and mode in known.units.scales:  # The unit of a new slice is not known.
            least = noise.variance * known.units.scales[mode].min() ** 2
            noise = replace(noise, variance=least, least=0.0, function=None)
        return cls(loss, noise, mode, sparse.sign)

    def _slice_sums(self, point: TuckerPoint, noise: NoiseModel, first: bool) -> list[Array]:
        def visit(cells: Cells, totals: Totals) -> None:
            squares, seen = noise.squares(cells), cells.block.seen()
            # Before anything is known of the scale, the mean logarithm is robust enough.
            terms = (seen, np.log(squares.clip(1e-10, 1e100))) if first else scale_terms(squares)
            for name, values in zip(("weights", "moments"), terms, strict=True):
                cells.block.add_slice_sums(values * seen, totals, name)

        totals = self._loss.over_cells(point, visit)
        return [totals[name, self._mode] for name in ("weights", "moments")]

    def _model(self, point: TuckerPoint, factors: Array) -> NoiseModel:
        table = slice_table(factors, self._mode, len(point.shape))
        return replace(self._noise, tables=(*self._noise.tables, table), point=point)

    def updated_rule(self, point: TuckerPoint) -> tuple[MixtureRule, bool]:
        """Return the rule for the next step from a point, and whether it has stopped changing."""
        old = np.ones(point.shape[self._mode]) if self._factors is None else self._factors
        if self._loss.binary:
            return MixtureRule(self._noise, side=self._side), True
        weights, moments = self._slice_sums(point, self._model(point, old), self._factors is None)
        if self._factors is None:
            new = 30 * np.exp(moments / weights.clip(1.0))
        else:
            own = (old * moments + _PRIOR_CELLS) / (weights + _PRIOR_CELLS)
            new = np.maximum(own, old / _FASTEST_FALL)
        self._factors = new = np.maximum(new, 1.0)
        return MixtureRule(self._model(point, new), side=self._side), np.allclose(new, old, 1e-6)
