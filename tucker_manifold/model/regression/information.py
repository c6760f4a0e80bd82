"""The information of a regression on its coefficient, its effects and its family's parameter."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.linalg

from ...engine.memory import require_memory
from ...families.joint import JointInformation
from ...manifold.jacobian import Parameters
from ...manifold.multilinear import Array
from ...manifold.point import TuckerPoint
from .samples import Samples

_MEND = "Lower the rank, or average the tensors down to a coarser grid."
_FAINT = 1e-11  # Of the mean information: what a direction gets that no sample determines.
_CONFOUNDED = 1e-6  # A share of its information that leaves a parameter no meaning of its own.


def tangent_span(point: TuckerPoint) -> Array:
    """Return the derivatives of the dense tensor in its core and factors, each of length 1."""
    parameters = Parameters(point)
    sides = [*point.shape, parameters.size]
    require_memory(sides, "The derivatives of the coefficient", _MEND, itemsize=32)
    every_cell = np.indices(point.shape).reshape(len(point.shape), -1)
    span = parameters.jacobian(list(every_cell)).to_dense()
    return span / (np.linalg.norm(span, axis=0) + 1e-300)


def inverse_grams(z: Array, curvatures: Array) -> Array:
    """Return ``(Z' W Z)^-1`` for each response."""
    grams = (z.T * curvatures.T[:, None]) @ z
    faint = _FAINT * np.einsum("kcc->k", grams) + 1e-300
    return np.linalg.inv(grams + faint[:, None, None] * np.eye(z.shape[1]))


class Information:
    """That of the parameters at a point, given each response's curvature, less the effects' part.

    Attributes
    ----------
    span : ndarray
        See :func:`tangent_span`.
    effect_covariances : ndarray
        Those that the effects of each response would have, were the coefficient known.
    effect_slopes : ndarray
        For each response, how much its best effects fall as the parameters rise.
    """

    def __init__(
        self, samples: Samples, point: TuckerPoint, curvatures: Array, ridge: float
    ) -> None:
        self._samples, self._point, self._ridge = samples, point, ridge
        self.span, x, self._z = tangent_span(point), samples.x, samples.z
        size, self._curvatures = self.span.shape[1], curvatures
        require_memory([*curvatures.shape, size], "The Jacobian", _MEND, itemsize=32)
        require_memory([size, size], "The information", _MEND, itemsize=48)
        jacobian = (x @ self.span.reshape(x.shape[1], -1)).reshape(len(x), -1, size).swapaxes(0, 1)
        self.effect_covariances = inverse_grams(self._z, curvatures)
        self.effect_slopes = self.effect_covariances @ (
            (self._z.T * curvatures.T[:, None]) @ jacobian
        )
        self._rest = jacobian - self._z @ self.effect_slopes
        weighted = (self._rest * np.sqrt(np.abs(curvatures.T))[..., None]).reshape(-1, size)
        concave = weighted[curvatures.T.ravel() < 0]
        self._metric = self.span.T @ self.span
        self._matrix = weighted.T @ weighted - 2 * concave.T @ concave + ridge * self._metric
        self._unit = float(self._matrix.diagonal().mean()) + 1e-300

    def is_of(self, samples: Samples, point: TuckerPoint, curvatures: Array, ridge: float) -> bool:
        """Tell whether these arguments would give the same information, to rounding."""
        same = samples is self._samples and point is self._point and ridge == self._ridge
        return same and np.allclose(curvatures, self._curvatures, rtol=1e-12, atol=0.0)

    @property
    def is_definite(self) -> bool:
        """Whether it is positive definite, as it surely is where no curvature is negative."""
        if self._curvatures.min() >= 0:
            return True
        try:
            np.linalg.cholesky(self.effect_covariances)
            self._factor(0.0)
        except np.linalg.LinAlgError:
            return False
        return True

    def _factor(self, damping: float) -> Array:
        # The metric is singular too, so the faint part grows with the damping.
        added = damping * self._metric + _FAINT * (1 + damping) * np.eye(len(self._metric))
        return np.linalg.cholesky(self._matrix + self._unit * added)

    def step(self, gradient: Array, damping: float) -> Array:
        """Return the damped Newton step for a dense gradient, as a dense tensor."""
        slope = self.span.T @ gradient.ravel()
        solved = scipy.linalg.cho_solve((self._factor(damping), True), slope, check_finite=False)
        return -(self.span @ solved).reshape(gradient.shape)

    @cached_property
    def root(self) -> Array:
        """A matrix ``R`` for which ``R R'`` is the inverse."""
        return scipy.linalg.solve_triangular(
            self._factor(0.0), np.eye(len(self._metric)), lower=True
        ).T

    @cached_property
    def predictor_variances(self) -> Array:
        """Those of each response's predictor, for a dispersion of 1."""
        of_effects = np.einsum("nc,kcd,nd->nk", self._z, self.effect_covariances, self._z)
        return np.sum((self._rest @ self.root) ** 2, axis=2).T + of_effects

    @property
    def leverages(self) -> Array:
        """The diagonal of the hat matrix."""
        return (self._curvatures * self.predictor_variances).clip(0.0, 0.999)

    def transposed_times(self, values: Array) -> tuple[Array, Array]:
        """Return ``J' values`` for the parameters and the effects, given a row a response."""
        values = values.swapaxes(0, 1)
        return np.tensordot(self._rest, values, ([0, 1], [0, 1])), self._z.T @ values

    def sandwich(self, variances: Array) -> tuple[Array, Array, Array]:
        """Return the errors where the responses' gradients have these variances.

        They are a root of the parameters' covariance, how the effects at a fixed coefficient move
        along each of its columns, and the covariances of what is then left of each response's.
        """
        whitened, excess = self._rest @ self.root, (variances - self._curvatures).T[..., None]
        meat = np.tensordot(whitened * excess, whitened, ([0, 1], [0, 1]))
        factor = np.linalg.cholesky(meat + np.eye(len(meat)))
        pulls = self.effect_covariances @ self._z.T
        weighted = pulls * variances.T[:, None]
        shifts = weighted @ whitened @ np.linalg.inv(factor).T
        left = weighted @ pulls.swapaxes(1, 2) - shifts @ shifts.swapaxes(1, 2)
        return self.root @ factor, shifts, left


class FreeParameter:
    """A family's parameter, with the coefficient and the effects profiled out.

    Attributes
    ----------
    root : ndarray
        A matrix ``R`` for which ``R R'`` is its covariance. A change that an intercept undoes,
        such as a shift of all the cuts of ``Ordinal``, is left out.
    coefficient_shifts, effect_shifts : ndarray
        How the core and factors, and the effects at a fixed coefficient, move along each column.
    """

    def __init__(self, information: Information, joint: JointInformation, kept: Array) -> None:
        across = np.zeros((*kept.shape, len(joint.parameters)))
        across[kept] = joint.across
        by_coefficient, by_effects = information.transposed_times(across)
        whitened = information.root.T @ by_coefficient
        effect_shifts = information.effect_covariances @ by_effects
        lost = whitened.T @ whitened + np.einsum("kcp,kcq->pq", by_effects, effect_shifts)
        # Each eigenvalue is the share of its information that a direction keeps.
        sizes, axes = np.linalg.eigh(joint.parameters)
        known = sizes > _FAINT * abs(sizes).max()
        axes = axes[:, known] / np.sqrt(sizes[known])
        shares, turns = np.linalg.eigh(axes.T @ (joint.parameters - lost) @ axes)
        distinct = shares > _CONFOUNDED
        self.root = axes @ turns[:, distinct] / np.sqrt(shares[distinct])
        self.coefficient_shifts = information.root @ whitened @ self.root
        self.effect_shifts = effect_shifts @ self.root
        self._lost = lost

    def further_step(self, step: Array) -> Array:
        """Return what Newton's method adds to a step that was found with the predictors fixed."""
        return self.root @ (self.root.T @ (self._lost @ step))
