"""The inverse of a loss's model of its own curvature, on one tangent space."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..manifold.jacobian import separable_row_gram
from ..manifold.multilinear import Array, fold, multiply, unfold
from ..manifold.point import TuckerPoint, free_modes, gram_power
from ..manifold.tangent import off_span, split


class ModeMetric:
    """One mode's factor of the curvature: a weight a slice, plus a sparse matrix if any."""

    def __init__(self, weights: Array, stiffness: Any = None) -> None:
        self._weights, self._stiffness = weights[:, None], stiffness
        if stiffness is not None:
            whole = scipy.sparse.csc_array(scipy.sparse.diags_array(weights) + stiffness)
            self._factored = scipy.sparse.linalg.splu(whole)

    def times(self, matrix: Array) -> Array:
        """Apply the metric to each column."""
        scaled = self._weights * matrix
        return scaled if self._stiffness is None else scaled + self._stiffness @ matrix

    def solve(self, matrix: Array) -> Array:
        """Invert :meth:`times`."""
        return matrix / self._weights if self._stiffness is None else self._factored.solve(matrix)


def mode_metrics(
    weights: Sequence[Array], stiffness: Sequence[tuple[int, Any]] = ()
) -> list[ModeMetric]:
    """Return the metrics whose Kronecker product is near that of ``weights`` plus ``stiffness``."""
    means, metrics = [float(w.mean()) for w in weights], []
    for k, own in enumerate(weights):
        added = [matrix * means[k] / math.prod(means) for mode, matrix in stiffness if mode == k]
        metrics.append(ModeMetric(own, sum(added) if added else None))
    return metrics


def _inverse(matrix: Array, jitter: float) -> Array:
    return np.linalg.inv(matrix + (jitter * matrix.trace() or 1.0) * np.eye(len(matrix)))


class Preconditioner:
    """Inverts the Kronecker product of one metric a mode, in a frame's coordinates.

    A matrix on one mode maps the manifold to itself, so this has a closed form.
    """

    def __init__(self, point: TuckerPoint, metrics: Sequence[ModeMetric]) -> None:
        self.point, self.metrics = point, metrics
        grams = [u.T @ m.times(u) for u, m in zip(point.factors, metrics, strict=True)]
        self._inverses = [_inverse(gram, 1e-15) for gram in grams]
        self._modes = {}
        for k in free_modes(point):
            rows = gram_power(point, k, -0.5) @ unfold(point.core, k)
            metric = separable_row_gram(fold(rows, k, point.rank), grams, k)
            self._modes[k] = rows, _inverse(metric, 1e-12)

    def __call__(self, vector: Array) -> Array:
        point = self.point
        core, *parts = split(vector, point)
        solved = multiply(core, self._inverses)
        factors = [np.zeros(part.shape) for part in parts]
        for k, (rows, inverse) in self._modes.items():
            u = point.factors[k]
            slope = off_span(u, parts[k]) + u @ (unfold(core, k) @ rows.T)
            move = self.metrics[k].solve(slope) - u @ (self._inverses[k] @ (u.T @ slope))
            move = move @ inverse
            solved = solved + fold(u.T @ move @ rows, k, point.rank)
            factors[k] = off_span(u, move)
        return np.concatenate([part.ravel() for part in (solved, *factors)])
