"""The learnt priors on rows as a term of the cost.

It is learnt at a point, and holds for points whose factors are aligned with that one's,
as the retraction keeps them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...losses.evaluation import Evaluation
from ...losses.penalties import Penalty
from ...manifold.multilinear import mode_product, nearest_rotation, unfold
from ...manifold.point import TuckerPoint, spectrum
from .learnt import LearntRows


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
