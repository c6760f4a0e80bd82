"""Outliers at a given false discovery rate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..manifold.multilinear import Array
from ..model.noise.tail import CERTAIN, highest_rate
from ..solvers.pruning.rule import Flagged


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

    def _p_values(self, scores: Array) -> Array:
        if self.law == "binary":  # The score gives the label's own probability.
            return np.exp(-(scores**2) / 2)
        return special.ndtr(-scores) * (2 if self.law == "two-sided" else 1)

    def discovered(self, flagged: Flagged, rate: Any) -> tuple[Flagged, Array]:
        """Return the cells that Benjamini and Hochberg's procedure rejects, and their p-values."""
        highest = highest_rate(self.tests)
        if not isinstance(rate, float | np.floating) or not 0 < rate <= highest:
            large = " for data of over ten million cells" * (highest < highest_rate(0))
            raise ValueError(
                f"fdr must lie above 0 and at most {highest}{large}, such as 0.05, not {rate!r}."
            )
        certain = flagged.take(flagged.score >= CERTAIN)
        cells = certain.joined(self.cells)
        variances = np.append(np.ones(len(certain)), self.variances)
        chances = self._p_values(cells.score.astype(float) / np.sqrt(variances))
        order = np.argsort(chances, kind="stable")
        passing = np.flatnonzero(chances[order] <= rate * np.arange(1, len(order) + 1) / self.tests)
        rejected = order[: passing.max(initial=-1) + 1]
        return cells.take(rejected), chances[rejected]
