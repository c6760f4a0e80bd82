"""The user's description of the sparse part."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from ..families.base import require_positive
from ..geometry.point import TuckerPoint
from ..losses.entrywise import EntrywiseLoss, Prune
from ..storage.tally import Tally
from .objective import Flagged, Objective, Unpruned
from .slice_rule import SliceRule
from .surprise_rule import SurpriseRule


@dataclass(frozen=True)
class SparseComponent:
    """How the sparse part ``S`` is chosen at a low-rank point ``T``.

    On an active cell, ``S = argmin |l'(T + s)|`` over ``|T + s| <= bound``.
    Elsewhere it is zero.

    Parameters
    ----------
    level : float or "auto"
        A number is the paper's ``gamma * alpha``: a cell is active when it is among
        the ``floor(level * n)`` largest gradients of each of its slices, ``n`` being
        the slice's observed cells. 0 turns pruning off. With ``"auto"`` a cell is
        active when its deviance residual passes ``threshold`` times an estimated
        noise scale.
    bound : float, optional
        The paper's ``k_pr``. By default only an infinite target, as of a binary cell
        or a zero count, is bounded, by the family's ``bound``.
    threshold : float, optional
        Fixes the threshold of the automatic rule, which is otherwise estimated.
    cutoff : float
        The paper's final hard threshold: entries with ``|S| <= cutoff`` are dropped
        from the result, to recover the support.
    """

    level: float | Literal["auto"] = "auto"
    _: KW_ONLY
    bound: float | None = None
    threshold: float | None = None
    cutoff: float = 0.0

    def __post_init__(self) -> None:
        number = isinstance(self.level, int | float | np.number)
        if not (0 <= float(self.level) < 1 if number else self.level == "auto"):
            raise ValueError(
                f"The sparsity level must be 'auto', or a share from 0 to below 1, "
                f"not {self.level!r}."
            )
        if self.bound not in (None, math.inf):
            require_positive("bound", self.bound)
        if self.cutoff != 0:
            require_positive("cutoff, unless 0,", self.cutoff)
        if self.threshold is not None:
            require_positive("threshold", self.threshold)
            if number:
                raise ValueError("threshold belongs to level='auto'. Give one or the other.")

    def _objective(self, loss: EntrywiseLoss) -> Objective:
        bound = None if self.bound == math.inf else self.bound
        if self.level == "auto":
            return SurpriseRule(loss, bound=bound, threshold=self.threshold)
        return SliceRule(loss, self.level, bound) if self.level else Unpruned(loss)

    def _flagged(
        self, objective: Objective, point: TuckerPoint, then: Prune | None = None
    ) -> tuple[Flagged, Tally]:
        tally = objective.last_pass(point, then)
        flagged = Flagged.gather(tally, len(point.shape))
        kept = np.abs(flagged.shift) > self.cutoff
        return flagged if kept.all() else flagged.take(kept), tally
