"""The loss of the coefficient with the unpenalised effects profiled out, and Fisher scoring."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from ...engine.memory import require_memory
from ...families.base import Family
from ...losses.base import Loss
from ...manifold.jacobian import Parameters
from ...manifold.multilinear import Array
from ...manifold.point import TuckerPoint, TuckerTangent
from ...solvers.rules import StepRule, StepState
from .samples import Samples

_FAINT = 1e-11  # Of the mean information: what a direction gets that no sample determines.
_INNER_STEPS, _HALVINGS = 30, 30


def tangent_span(point: TuckerPoint) -> Array:
    """Return the derivatives of the dense tensor in its core and factors, each of length 1."""
    parameters = Parameters(point)
    sides = [*point.shape, parameters.size]
    require_memory(sides, "The derivatives of the coefficient", "Lower the rank.", itemsize=32)
    every_cell = np.indices(point.shape).reshape(len(point.shape), -1)
    span = parameters.jacobian(list(every_cell)).to_dense()
    return span / (np.linalg.norm(span, axis=0) + 1e-300)


def _effect_covariances(z: Array, curvatures: Array) -> Array:
    """Return ``(Z' W Z)^-1`` for each response."""
    grams = (z.T * curvatures.T[:, None]) @ z
    faint = _FAINT * np.einsum("kcc->k", grams) + 1e-300
    return np.linalg.inv(grams + faint[:, None, None] * np.eye(z.shape[1]))


class ProfileLoss(Loss):
    """``min over effects of sum w l(y, <X, T> + Z effects + offset) + ridge |T|^2 / 2``.

    Attributes
    ----------
    effects : ndarray
        The best ones at the tensor that was last evaluated, with one column a response.
    """

    def __init__(
        self, samples: Samples, family: Family, weights: Array, ridge: float, effects: Array
    ) -> None:
        self.samples, self.family, self.weights, self.ridge = samples, family, weights, ridge
        self.effects = effects
        self._last: tuple[Array, Array] | None = None

    def _weighted(self, method: str, eta: Array) -> Array:
        values = getattr(self.family, method)(self.samples.y, eta, **self.samples.inputs)
        return np.where(self.weights > 0, self.weights * values, 0.0)

    def curvatures(self, eta: Array) -> Array:
        """Return each response's, made positive."""
        own = np.nan_to_num(self._weighted("curvature", eta).clip(0.0), posinf=0.0)
        return own + 1e-9 * own.mean() * (self.weights > 0) + 1e-300

    def predictors(self, array: Array) -> Array:
        """Return them at the best effects, which damped Newton steps find."""
        if self._last is not None and np.array_equal(array, self._last[0]):
            return self._last[1]
        z, effects = self.samples.z, self.effects
        eta = self.samples.predictors(array, effects)
        with np.errstate(all="ignore"):
            costs = self._weighted("loss", eta).sum(axis=0)
            for _ in range(_INNER_STEPS if np.isfinite(costs).all() else 0):
                slopes, curvatures = z.T @ self._weighted("gradient", eta), self.curvatures(eta)
                step = np.einsum("kcd,dk->ck", _effect_covariances(z, curvatures), slopes)
                slack = 1e-13 * np.abs(costs)
                for _ in range(_HALVINGS):
                    tried = self._weighted("loss", eta - z @ step).sum(axis=0)
                    worse = ~(tried <= costs + slack)
                    if not worse.any():
                        break
                    step[:, worse] /= 4
                step[:, worse] = 0.0
                effects, eta = effects - step, eta - z @ step
                gains, costs = costs - tried, np.where(worse, costs, tried)
                if self.family.quadratic or not (gains > 1e3 * slack).any():
                    break
        self.effects, self._last = effects, (array, eta)
        return eta

    def value(self, array: Array) -> float:
        with np.errstate(all="ignore"):
            total = self._weighted("loss", self.predictors(array)).sum()
        return float(total + self.ridge * np.vdot(array, array) / 2)

    def euclidean_gradient(self, array: Array) -> Array:
        slopes = self._weighted("gradient", self.predictors(array))
        return (self.samples.x.T @ slopes).reshape(array.shape) + self.ridge * array

    def euclidean_hessian(self, array: Array, direction: Array) -> Array:
        x, z, curvatures = self.samples.x, self.samples.z, self.curvatures(self.predictors(array))
        change = x @ direction.reshape(x.shape[1], -1)
        inverses = _effect_covariances(z, curvatures)
        change -= z @ np.einsum("kcd,dk->ck", inverses, z.T @ (curvatures * change))
        return (x.T @ (curvatures * change)).reshape(array.shape) + self.ridge * direction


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
        self.span, x, self._z = tangent_span(point), samples.x, samples.z
        size, self._curvatures = self.span.shape[1], curvatures
        require_memory([*curvatures.shape, size], "The Jacobian", "Lower the rank.", itemsize=32)
        jacobian = (x @ self.span.reshape(x.shape[1], -1)).reshape(len(x), -1, size).swapaxes(0, 1)
        self.effect_covariances = _effect_covariances(self._z, curvatures)
        self.effect_slopes = self.effect_covariances @ (
            (self._z.T * curvatures.T[:, None]) @ jacobian
        )
        self._rest = jacobian - self._z @ self.effect_slopes
        weighted = (self._rest * np.sqrt(curvatures.T)[..., None]).reshape(-1, size)
        self._metric = self.span.T @ self.span
        self._matrix = weighted.T @ weighted + ridge * self._metric
        self._unit = float(self._matrix.diagonal().mean()) + 1e-300

    def _factor(self, damping: float) -> Array:
        added = damping * self._metric + _FAINT * np.eye(len(self._metric))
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


@dataclass(frozen=True)
class Scoring(StepRule):
    """Gauss-Newton steps from the explicit information, which is small in a regression.

    It stops once a step would gain less than ``enough``, as happens even where no optimum exists.
    """

    loss: ProfileLoss
    enough: float

    def step(self, state: StepState) -> TuckerTangent | None:
        loss, array = self.loss, state.point.to_dense()
        curvatures = loss.curvatures(loss.predictors(array))
        gradient = loss.euclidean_gradient(array)
        information = Information(loss.samples, state.point, curvatures, loss.ridge)
        damping, effects = state.memory.get("damping", 0.0), loss.effects
        for _ in range(_HALVINGS):
            dense = information.step(gradient, damping)
            if -float(np.vdot(gradient, dense)) < self.enough:
                return state.manifold.zero_vector(state.point)
            step = state.manifold.projection(state.point, dense)
            if state.cost_after(step) <= state.cost + 1e-13 * abs(state.cost):
                state.memory["damping"] = damping / 10
                return step
            damping, loss.effects = max(10 * damping, 1e-3), effects
        return None
