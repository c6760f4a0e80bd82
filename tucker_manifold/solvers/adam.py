"""Riemannian Adam, for a user's own loop over batches or a stream."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ..manifold.manifold import TuckerManifold, parts_gradient, usable_point
from ..manifold.multilinear import Array, Shape, mode_product, multiply, unfold
from ..manifold.point import TuckerPoint, TuckerTangent, detached_point
from ..manifold.tangent import off_span


class Adam:
    """Adam on the manifold, one step at a time.

    With ``g`` the Riemannian gradient, it keeps the averages ``m <- b1 m + (1 - b1) g`` and
    ``v <- b2 v + (1 - b2) |g|^2``, corrects them for their start at zero, and moves by
    ``-rate m / sqrt(v)``. As ``v`` is one number, steps do not depend on how the factors are
    rotated, nor on the scale of the loss.

    Parameters
    ----------
    manifold : TuckerManifold
        It may have tied and whole modes.
    rate : float
        The length of a step in the Frobenius norm, while the gradients agree. A hundredth of the
        solution's norm is a good first try. Lower the attribute ``rate`` to settle.
    betas : pair of float
        The shares ``b1`` and ``b2`` of each average that a step keeps.
    """

    _rate: float

    def __init__(
        self, manifold: TuckerManifold, rate: float, *, betas: tuple[float, float] = (0.9, 0.999)
    ) -> None:
        if not isinstance(manifold, TuckerManifold):
            raise ValueError(f"Adam needs a TuckerManifold, not a {type(manifold).__name__}.")
        if np.shape(betas) != (2,) or not all(0 <= beta < 1 for beta in betas):
            raise ValueError(f"betas must be two numbers from 0 to below 1, not {betas!r}.")
        self.manifold, self.rate, self.betas = manifold, rate, betas
        groups = manifold.tied_modes.partition(len(manifold.shape))
        self._groups = [own for own in groups if manifold.rank[own[0]] < manifold.shape[own[0]]]
        # The average gradient: the core's, and then that of each distinct factor that can move.
        self._mean = [np.zeros(manifold.rank)]
        self._mean += [np.zeros((manifold.shape[k], manifold.rank[k])) for k, *_ in self._groups]
        self._mean_square = 0.0
        self._steps = 0
        self._last: TuckerPoint | None = None

    @property
    def rate(self) -> float:
        """The length of a step. It may be changed between steps."""
        return self._rate

    @rate.setter
    def rate(self, rate: float) -> None:
        if not isinstance(rate, numbers.Real) or not 0 < rate < math.inf:
            raise ValueError(f"rate must be a positive, finite number, not {rate!r}.")
        self._rate = float(rate)

    def step(self, point: Any, gradient: Any) -> TuckerPoint:
        """Return the next point.

        Parameters
        ----------
        point : TuckerPoint
            The present point, or its parts as NumPy, PyTorch or JAX arrays.
        gradient : TuckerTangent, tuple, list, array, Observations or TuckerPoint
            Its type says what it is. A ``TuckerTangent`` is the Riemannian gradient. A plain tuple
            or list holds the gradients of the core and of each factor, as automatic
            differentiation gives them. A dense or sparse array, ``Observations`` or a
            ``TuckerPoint`` is the Euclidean gradient, a tensor of the manifold's shape.

        Returns
        -------
        TuckerPoint
        """
        if point is not self._last or point is None:
            point = self._adopt(point)
        direction, square = self._riemannian(point, gradient)
        if not math.isfinite(square):
            raise ValueError("The gradient is NaN or infinite. Skip this batch, or lower the rate.")
        first, second = self.betas
        self._steps += 1
        self._mean_square = second * self._mean_square + (1 - second) * square
        for mean, part in zip(self._mean, direction, strict=True):
            mean *= first
            mean += (1 - first) * part
        if self._mean_square > 0:
            size = math.sqrt(self._mean_square / (1 - second**self._steps))
            point = self._moved(point, self.rate / size / (1 - first**self._steps))
        self._last = point
        return point

    def _adopt(self, given: Any) -> TuckerPoint:
        """Check a point that the last step did not return, and turn the average to its factors."""
        point, manifold = detached_point(given), self.manifold
        manifold.require_own(point, "point")
        usable_point(point, manifold.tied_modes)
        if self._last is not None:
            turns = [u.T @ v for u, v in zip(point.factors, self._last.factors, strict=True)]
            self._mean[0] = multiply(self._mean[0], turns)
            for place, group in enumerate(self._groups, 1):
                self._mean[place] = self._mean[place] @ turns[group[0]].T
        self._last = point
        return point

    def _riemannian(self, point: TuckerPoint, gradient: Any) -> tuple[list[Array], float]:
        """Return the Riemannian gradient, laid out as its average is, and its squared norm.

        Each ``Gamma_k`` is raised by the squared rate. So no factor turns far in one step, even
        where the core is rank deficient, and the retraction needs no singular values.
        """
        parts = parts_gradient(point, gradient)
        direction = [self.manifold.tied_modes.symmetrised(parts[0])]
        square = np.vdot(direction[0], direction[0])
        for group in self._groups:
            gram, total = _gram(point.core, group), parts[group[0] + 1]
            if isinstance(gradient, TuckerTangent):
                total = total @ gram
            else:
                total = sum((parts[k + 1] for k in group[1:]), total)
            total = off_span(point[group[0] + 1], total)
            gram.ravel()[:: len(gram) + 1] += self.rate**2 + 1e-14 * gram.trace()
            inverse_root = _cholesky(gram)[1]
            direction.append(total @ (inverse_root @ inverse_root.T))
            square += np.vdot(direction[-1], total)
        return direction, float(square)

    def _moved(self, point: TuckerPoint, length: float) -> TuckerPoint:
        """Move each part against the average, and make the factors orthonormal again."""
        core, factors = point.core - length * self._mean[0], list(point.factors)
        for group, mean in zip(self._groups, self._mean[1:], strict=True):
            factor = factors[group[0]]
            mean -= factor @ (factor.T @ mean)
            factor = factor - length * mean
            root, inverse_root = _cholesky(factor.T @ factor)
            factor = factor @ inverse_root
            for k in group:
                core, factors[k] = mode_product(core, root, k), factor
        return TuckerPoint(core, *factors)


def _gram(core: Array, group: Shape) -> Array:
    """Return the sum of ``Gamma_k`` over modes that share a factor."""
    first, *others = (unfold(core, k) for k in group)
    return sum((own @ own.T for own in others), first @ first.T)


def _cholesky(matrix: Array) -> tuple[Array, Array]:
    """Return the upper triangle ``R`` with ``R' R = matrix``, and its inverse.

    LAPACK is called directly, since the checks around it would take longer than a small step.
    """
    root = lapack.dpotrf(matrix)[0]
    return root, lapack.dtrtri(root)[0]
