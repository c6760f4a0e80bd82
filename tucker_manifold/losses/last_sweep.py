"""The sums of the last pass. A run often begins where another has ended, and then needs no pass."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from typing import Any

from ..engine.stores.totals import Totals
from .ridge import Ridge


@dataclass(frozen=True)
class Sweep:
    """What a pass is asked for.

    Attributes
    ----------
    subjects : tuple
        The store, the family and the point, which are compared by identity.
    rule : object
        The pruning rule, which is a frozen value.
    """

    subjects: tuple[Any, ...]
    rule: Any
    ridge: Ridge
    curvature: bool


class LastSweep:
    """Keeps the sums of one pass. The varied copies of a loss share it."""

    def __init__(self) -> None:
        self._kept: tuple[Sweep, Totals] | None = None

    def keep(self, sweep: Sweep, totals: Totals) -> None:
        """Take note of a pass, in place of the last."""
        self._kept = sweep, totals

    def totals(self, wanted: Sweep) -> Totals | None:
        """Return the kept sums, if they answer what is wanted."""
        if self._kept is None:
            return None
        made, totals = self._kept
        same = all(map(operator.is_, made.subjects, wanted.subjects)) and made.rule == wanted.rule
        same = same and ("ridge" not in totals or made.ridge is wanted.ridge)
        return totals if same and made.curvature >= wanted.curvature else None
