"""Samples of the cells, for stochastic descent."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..engine.stores.blocks import CellBlock
from ..engine.stores.totals import Totals
from ..losses.base import Loss
from ..losses.entrywise import EntrywiseLoss
from ..losses.passes import add_cells
from ..manifold.multilinear import Array
from ..manifold.point import TuckerTangent, as_point
from ..manifold.tied import TiedModes
from .pruning.rule import Rule


class Batch:
    """A random sample of the observed cells.

    Attributes
    ----------
    indices : tuple of ndarray
        One array a mode, as ``TuckerPoint.entries`` takes them.
    y : ndarray
        The responses.
    """

    def __init__(
        self,
        loss: EntrywiseLoss,
        rule: Rule,
        others: Sequence[Loss],
        tied: TiedModes,
        positions: Array,
    ) -> None:
        store = loss.store
        columns = store.listed.columns(positions)
        self._cells = CellBlock.from_columns(store.shape, columns, store.layout.inputs)
        self._loss, self._rule, self._others, self._tied = loss, rule, others, tied
        self.indices, self.y = tuple(self._cells.indices), self._cells.y

    def gradient(self, point: Sequence[Array]) -> TuckerTangent:
        """Estimate the Riemannian gradient of the whole pruned cost, at any point.

        With ``n`` observed cells and ``b`` in the batch, it is ``n / b`` times the gradient of the
        batch's cells, plus that of the ridge and the penalties.
        """
        loss, point, totals = self._loss, as_point(point), Totals()
        with np.errstate(all="ignore"):
            cells = loss.sampled(point, self._cells)
            self._rule.reweigh(cells)
            cells.gradient = cells.gradient * (loss.store.summary.count / len(self.y))
            add_cells(cells, point, totals)
        extras = (term.evaluate_at(point) for term in self._others)
        return sum(extras, loss.conclude(point, totals, False)).on(self._tied).gradient
