"""Outliers at a given false discovery rate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..manifold.multilinear import Array
from ..model.noise.tail import CERTAIN, highest_rate
from ..solvers.pruning.rule import Flagged
from .null_law import NullLaw


@dataclass(frozen=True)
class Suspects:
    """The cells with scores large enough to be discoveries but not certain ones, and their law.

    Attributes
    ----------
    cells : Flagged
    variances : ndarray
        Those of their scores under the noise model. A cell of high leverage is harder to predict.
    tests : int
        The number of cells that were scored.
    law : {"two-sided", "one-sided", "binary"}
    """

    cells: Flagged
    variances: Array
    tests: int
    law: str

    def _p_values(self, scores: Array, null: NullLaw) -> Array:
        if self.law == "binary":  # The score gives the label's own probability.
            return np.exp(-(scores**2) / 2)
        return null.beyond(scores) * (2 if self.law == "two-sided" else 1)

    def _rejected(self, certain: Flagged, rate: float, null: NullLaw) -> tuple[Array, Array]:
        """Return the places of the discoveries, and their p-values. The certain cells are first."""
        scores = np.append(certain.score, self.cells.score).astype(float)
        variances = np.append(np.ones(len(certain)), self.variances)
        chances = self._p_values(scores / np.sqrt(variances), null)
        order = np.argsort(chances, kind="stable")
        passing = np.flatnonzero(chances[order] <= rate * np.arange(1, len(order) + 1) / self.tests)
        rejected = order[: passing.max(initial=-1) + 1]
        return rejected, chances[rejected]

    def discovered(self, flagged: Flagged, rate: Any, null: NullLaw) -> tuple[Flagged, Array]:
        """Return the cells that Benjamini and Hochberg's procedure rejects, and their p-values."""
        highest = highest_rate(self.tests)
        if not isinstance(rate, float | np.floating) or not 0 < rate <= highest:
            large = " for data of over ten million cells" * (highest < highest_rate(0))
            raise ValueError(
                f"fdr must lie above 0 and at most {highest}{large}, such as 0.05, not {rate!r}."
            )
        certain = flagged.take(flagged.score >= CERTAIN)
        rejected, chances = self._rejected(certain, float(rate), null)
        return certain.joined(self.cells).take(rejected), chances

    def without_ordinary_cells(self, flagged: Flagged, null: NullLaw) -> Suspects:
        """Keep only the discoveries at the highest rate, which hold those at every lower one."""
        certain = flagged.take(flagged.score >= CERTAIN)
        rejected, _ = self._rejected(certain, highest_rate(self.tests), null)
        kept = np.sort(rejected[rejected >= len(certain)]) - len(certain)
        return replace(self, cells=self.cells.take(kept), variances=self.variances[kept])
