"""The inverse of a loss's model of its own curvature, on one tangent space."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..geometry.multilinear import Array, fold, multiply, unfold
from ..geometry.point import free_modes, gram_power
from ..geometry.tangent import Frame, off_span
from ..losses.core_prior import CorePrior


class Preconditioner:
    """Inverts multiplication by ``prod_k weights[k][i_k]``, in a frame's coordinates.

    Rescaling slices maps the manifold to itself, so this has a closed form. With a
    ``prior``, the core is solved apart from the factors, under the prior's curvature too.
    """

    def __init__(
        self, frame: Frame, weights: Sequence[Array], prior: CorePrior | None = None
    ) -> None:
        self.frame, self.weights, self._prior = frame, weights, prior
        point = frame.point
        grams = [(u.T * d) @ u for u, d in zip(point.factors, weights, strict=True)]
        self._inverses = [np.linalg.inv(gram) for gram in grams]
        self._modes = {}
        for k in free_modes(point):
            rows = gram_power(point, k, -0.5) @ unfold(point.core, k)
            metric = unfold(multiply(fold(rows, k, point.rank), grams, skip=k), k) @ rows.T
            jitter = (1e-12 * metric.trace() or 1.0) * np.eye(len(metric))
            self._modes[k] = rows, np.linalg.inv(metric + jitter)

    def __call__(self, vector: Array) -> Array:
        point, prior = self.frame.point, self._prior
        core, *parts = self.frame.split(vector)
        solved = multiply(core, self._inverses) if prior is None else prior.solve(core)
        factors = [np.zeros(part.shape) for part in parts]
        for k, (rows, inverse) in self._modes.items():
            u = point.factors[k]
            pull = off_span(u, parts[k])
            if prior is None:
                pull += u @ (unfold(core, k) @ rows.T)
            move = pull / self.weights[k][:, None] - u @ (self._inverses[k] @ (u.T @ pull))
            move = move @ inverse
            if prior is None:
                solved = solved + fold(u.T @ move @ rows, k, point.rank)
            factors[k] = off_span(u, move)
        return np.concatenate([part.ravel() for part in (solved, *factors)])
