"""Pruning by surprise, on one block.

A cell's score ``z`` is its deviance residual over the local noise scale ``s``. It
is flagged when ``z`` passes the threshold ``k``. The cost is that of a mixture of
the family with outliers of flat density,

    -s^2 log((exp(-z^2 / 2) + c) / (1 + c)),    c = exp(-k^2 / 2),

so a cell's pull on the fit falls smoothly from full to none around ``k``. For
binary data this is exactly the likelihood of randomly flipped labels.
"""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..families.base import sum_of_logs
from ..geometry.multilinear import Array
from ..losses.cells import Cells
from ..losses.fused import Pruning
from ..storage.blocks import Block
from ..storage.totals import Totals
from . import noise
from .levels import Levels

REACH = 15.0  # The score past which a cell is gross.


class Influence(enum.Enum):
    """What a surprising cell may still do to the fit."""

    CUT = "no pull past the threshold"
    CAP = "no more pull than at the threshold"
    KEEP = "full pull, unless gross"
    OPEN = "a small pull as far as misfit can reach, for the first steps at a new rank"


def _clipped(squares: Array, limit: float) -> tuple[Array, Array]:
    """Return Huber's cost, doubled, and each cell's share of pull. Overwrites ``squares``."""
    scores = np.sqrt(squares.clip(1e-200, 1e200, out=squares), out=squares)
    inner = scores.clip(0.0, limit)
    share = inner / scores
    scores *= 2
    scores -= inner
    scores *= inner
    return scores, share


def _mixed(squares: Array, edge: float) -> tuple[Array, Array]:
    """Return each cell's likelihood, and its share of pull: a half at ``edge``.

    Overwrites ``squares``.
    """
    odds = math.exp(-min(edge, 150.0) / 2)
    trust = noise.closeness(squares, out=squares)
    trust -= noise.LEAST_CLOSENESS  # Exactly no pull from the far tail, however gross.
    mixture = trust + odds
    trust /= mixture
    mixture *= 1 / (1 + odds)
    return mixture, trust


@dataclass(frozen=True)
class Surprise:
    """The rule's parameters. They are small, so they can travel to a worker.

    A cell's noise variance is ``variance`` times its entry in ``levels``, and its weight
    is that entry to the power ``-power``. Unless cells are cut at the threshold, the cost
    is Huber's: ``clip`` is the score at which the pull stops growing, and ``reach`` the
    score past which it is none. A ``side`` of 1 or -1 spares the cells below or above
    expectation. Past the deviance ``cap``, no cell pulls harder, whatever its level.
    """

    variance: float
    threshold: float
    levels: Levels = field(default_factory=Levels)
    influence: Influence = Influence.CUT
    clip: float = 1.5
    reach: float = 1e3
    power: float = 1.0
    side: int = 0
    cap: float = math.inf

    def _factors(self, block: Block) -> tuple[Any, Any]:
        """Return one over each cell's variance, and its weight."""
        if not self.levels:
            return 1 / self.variance, 1.0

        def compute() -> tuple[Any, Any]:
            weight = self.levels.weights(block, self.power) if self.power else 1.0
            return self.levels.precisions(block, self.variance), weight

        return block.remember("levels", self, compute)

    def squares(self, cells: Cells) -> Array:
        """Return each cell's squared score."""
        squares = cells.deviance()
        squares *= self._factors(cells.block)[0]
        return squares

    def scores(self, cells: Cells) -> Array:
        """Return each cell's score, positive above expectation."""
        return np.copysign(np.sqrt(np.fmin(self.squares(cells), 1e70)), -cells.gradient)

    def flags(self, cells: Cells, squares: Array | None = None) -> Array:
        """Tell which cells are outliers, given their squared scores if those are at hand."""
        beyond = (self.squares(cells) if squares is None else squares) > self.threshold**2
        return beyond & (self.side * cells.gradient < 0) if self.side else beyond

    def costs(self, cells: Cells) -> Array:
        """Return each cell's cost."""
        precision, weight = self._factors(cells.block)
        return self._cellwise(cells, self.squares(cells))[0] * (weight / precision)

    def predictive_costs(self, cells: Cells) -> tuple[Array, Array]:
        """Return each cell's cost up to the threshold, and past it, under tails of a power law.

        The parts are ``min(z, k)^2 / 2`` and ``k^2 log(max(z, k) / k)``, weighted as in a fit.
        """
        precision, weight = self._factors(cells.block)
        squares, edge = np.fmin(self.squares(cells), 1e200), self.threshold**2
        unit = weight / precision / 2
        return unit * squares.clip(max=edge), unit * edge * np.log(squares.clip(edge) / edge)

    def __call__(self, cells: Cells, totals: Totals) -> None:
        """Prune a block."""
        squares = self.squares(cells)
        totals.add("pruned", np.count_nonzero(self.flags(cells, squares)))
        if self.levels or self.side:
            precision, weight = self._factors(cells.block)
            costs, cells.trust = self._cellwise(cells, squares)
            cells.trust *= weight
            costs *= weight / precision
            cells.value = float(costs.sum())
        else:
            terms, cells.trust = self._reduce(squares)
            total = -sum_of_logs(terms) if self.influence is Influence.CUT else terms.sum() / 2
            cells.value = self.variance * float(total)
        if self.cap < math.inf:
            cells.trust *= np.sqrt(self.cap / cells.deviance()).clip(0.0, 1.0)
        cells.gradient *= cells.trust

    def on(self, block: Block) -> Pruning:
        """Return the rule on a block, for the compiled pass."""
        kind: Any = "mixture" if self.influence is Influence.CUT else "clipped"
        numbers = (self.threshold, self.clip, self.reach, self.side, self.cap)
        precision, weight = self._factors(block)
        return Pruning(kind, precision, weight, *numbers)

    def for_growth(self) -> Surprise:
        """Return the rule with one cap on every cell's pull, unless cells are weighted.

        Noisy slices would otherwise supply directions that look like signal.
        """
        if not self.levels or self.power or self.influence is not Influence.CUT:
            return self
        return replace(self, cap=9 * self.variance)

    def _cellwise(self, cells: Cells, squares: Array) -> tuple[Array, Array]:
        """Return each cell's cost over its variance, and its share of pull."""
        if not self.side:
            terms, trust = self._reduce(squares)
            return self._costs(terms), trust
        spared, (terms, trust) = self.side * cells.gradient > 0, self._reduce(squares.copy())
        return np.where(spared, squares / 2, self._costs(terms)), np.where(spared, 1.0, trust)

    def _reduce(self, squares: Array) -> tuple[Array, Array]:
        """Return the terms that :meth:`_costs` takes, and the shares of pull."""
        if self.influence is Influence.CUT:
            return _mixed(squares, self.threshold**2)
        near = squares < self.reach**2
        doubled, share = _clipped(squares.clip(0.0, self.reach**2, out=squares), self.clip)
        return doubled, np.multiply(share, near, out=share)

    def _costs(self, terms: Array) -> Array:
        return -np.log(terms) if self.influence is Influence.CUT else terms / 2
