"""Outliers at a given false discovery rate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..geometry.multilinear import Array
from ..pruning.flagged import Flagged

_HIGHEST_RATE = 0.5


@dataclass(frozen=True)
class Suspects:
    """The cells whose scores fall a little short of the threshold, and the law of all scores.

    Attributes
    ----------
    cells : Flagged
    tests : int
        The number of cells that were scored.
    law : {"two-sided", "one-sided", "binary"}
    """

    cells: Flagged
    tests: int
    law: str

    def p_values(self, scores: Array) -> Array:
        """Return the chance that noise gives a score at least so large."""
        scores = scores.astype(float)
        if self.law == "binary":  # The score gives the label's own probability.
            return np.exp(-(scores**2) / 2)
        return special.ndtr(-scores) * (2 if self.law == "two-sided" else 1)

    def discovered(self, flagged: Flagged, rate: Any) -> Flagged:
        """Return the cells that Benjamini and Hochberg's procedure rejects."""
        if not isinstance(rate, float | np.floating) or not 0 < rate <= _HIGHEST_RATE:
            raise ValueError(f"fdr must lie above 0 and at most 0.5, such as 0.05, not {rate!r}.")
        cells = flagged.joined(self.cells)
        order = np.argsort(-cells.score, kind="stable")
        limits = rate * np.arange(1, len(order) + 1) / self.tests
        passing = np.flatnonzero(self.p_values(cells.score[order]) <= limits)
        return cells.take(order[: passing.max(initial=-1) + 1])
