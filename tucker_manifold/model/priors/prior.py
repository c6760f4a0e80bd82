"""The prior of a fit as it was last learnt: its penalty, and the degrees of freedom it leaves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...engine.stores.store import Store
from ...losses.base import Loss
from ...losses.evaluation import Evaluation
from ..noise.leverage import DegreesOfFreedom
from .core import CorePrior, slice_sums
from .learnt import LearntRows
from .penalties import RowPenalty
from .shrunk import Covariances, Evaluate, ShrunkPenalty
from .structure import Structure


@dataclass(frozen=True)
class LearntPrior:
    """The prior on each mode's rows, and under shrinkage that on the core.

    Attributes
    ----------
    covariances : sequence of ndarray
        The core's prior in a form that holds at any point. It is kept until the strength changes.
    """

    rows: LearntRows
    core: CorePrior | None
    penalty: Loss
    freedom: DegreesOfFreedom
    covariances: Covariances = ()

    @classmethod
    def on_rows(cls, rows: LearntRows) -> LearntPrior:
        """Return the prior that leaves the core free."""
        own = [np.zeros(side) for side in rows.point.shape]
        for prior in rows.priors:
            own[prior.rows.mode] = prior.parameters
        return cls(rows, None, RowPenalty(rows), DegreesOfFreedom(rows.point.core.size, own))

    @classmethod
    def on_all(
        cls,
        state: Evaluation,
        evaluate: Evaluate,
        strength: float,
        store: Store,
        structure: Mapping[int, Sequence[Structure]],
        last: LearntPrior | None,
    ) -> LearntPrior:
        """Learn the prior on the core and the rows, from the rest of the cost at a point."""
        known = last.covariances if last else ()
        penalty = ShrunkPenalty(state, evaluate, strength, store, structure, known)
        chart, factors = penalty.chart, penalty.core.shrinkage_factors
        profiles = [
            (basis * root) ** 2 @ (sums / sums.sum())
            for basis, root, sums in zip(
                chart.origin.factors, chart.roots, slice_sums(factors), strict=True
            )
        ]
        rows = [prior.parameters for prior in penalty.rows.priors]
        freedom = DegreesOfFreedom(float(factors.sum()), rows, profiles)
        freedom = freedom.without_overlap(store.summary.count)
        return cls(penalty.rows, penalty.core, penalty, freedom, penalty.covariances)

    def forgotten(self) -> LearntPrior:
        """Return the prior without the covariances, so that the next update learns them anew."""
        return replace(self, covariances=())
