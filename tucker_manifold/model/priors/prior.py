"""The prior of a fit as it was last learnt: its penalty, and the degrees of freedom it leaves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...engine.stores.store import Store
from ...losses.base import Loss
from ...losses.evaluation import Evaluation
from ...losses.penalties import Penalty
from ...manifold.multilinear import mode_product, nearest_rotation, unfold
from ...manifold.point import TuckerPoint, spectrum
from ..noise.leverage import DegreesOfFreedom
from .core import CorePrior, slice_sums
from .learnt import LearntRows
from .shrunk import Covariances, Evaluate, ShrunkPenalty
from .structure import Structure

# The learnt priors on rows as a term of the cost.
#
# It is learnt at a point, and holds for points whose factors are aligned with that one's,
# as the retraction keeps them.


class RowPenalty(Penalty):
    """The cost ``(noise / 2) sum share (row - mean)^2 / variance``, over the modes' rows.

    The rows of mode ``k`` are ``U_k (C_k C_k')^(1/2) R_k`` for a fixed rotation ``R_k``, so
    their basis follows the point. The overall level of each direction is left free.
    """

    def __init__(self, learnt: LearntRows) -> None:
        self._terms = []
        for prior in (prior for prior in learnt.priors if prior.share.any()):
            k = prior.rows.mode
            rotation = nearest_rotation(unfold(learnt.point.core, k) @ prior.rows.basis.T)
            self._terms.append((k, rotation, prior.mean, prior.ridges))

    def value(self, point: Any) -> float:
        return self.evaluate_at(point).cost

    def evaluate_at(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        cost, parts = 0.0, [np.zeros(part.shape) for part in point]
        for k, rotation, mean, ridges in self._terms:
            u, (vectors, values) = point.factors[k], spectrum(point, k)
            with np.errstate(all="ignore"):
                loadings = (vectors * values) @ (vectors.T @ rotation)
                residuals = u @ loadings - mean
                residuals -= np.sum(ridges * residuals, axis=0) / ridges.sum(axis=0)
                gradient = ridges * residuals
                cost += float(np.vdot(gradient, residuals)) / 2
                # The derivative of a matrix square root solves a Sylvester equation.
                slope = vectors.T @ (u.T @ gradient) @ (rotation.T @ vectors)
                sums = np.maximum(values[:, None] + values, 1e-14 * values[0] + 1e-300)
                parts[0] += mode_product(
                    point.core, vectors @ ((slope + slope.T) / sums) @ vectors.T, k
                )
                parts[k + 1] += gradient @ loadings.T
        return Evaluation(point, cost, parts)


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
