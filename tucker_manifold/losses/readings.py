"""Responses whose predictors are linear in the tensor: the samples of a regression, or readings."""

from __future__ import annotations

import abc
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse.linalg

from ..families.base import Family
from ..families.calibration import estimated
from ..families.derived import information
from ..families.working import with_left_out_noise
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint
from .entrywise import EntrywiseLoss
from .observed import ListedLoss

_DIRECTION_STEPS = 12  # Of conjugate gradients. Stopping early acts as a ridge.


@dataclass(frozen=True, kw_only=True)
class Readings:
    """Each array has one row a sample, and one column a response. A weight of 0 hides one."""

    y: Array
    weights: Array
    offset: Array
    inputs: Mapping[str, Array]

    @cached_property
    def varying(self) -> Array:
        """Which responses tell of the noise. One that is constant beside others does not."""
        varying = np.ptp(self.y, axis=0) > 0
        return varying | ~varying.any()


@dataclass(frozen=True, eq=False, kw_only=True)
class ResponseLoss(ListedLoss):
    """``sum w l(y, eta) + ridge |T|^2 / 2``, where a subclass says how ``eta`` follows from ``T``.

    A sample is held out as a whole, and each of its responses is pruned alone.

    Attributes
    ----------
    responses : EntrywiseLoss
        The loss of the responses alone, which knows their family, scale and support.
    dispersion : float
        That of the noise as it was last estimated, which says what gain is worth a step.
    """

    samples: Readings
    responses: EntrywiseLoss
    robustness: Array
    ridge: float = 0.0
    dispersion: float = 1.0
    degrees: int = 1

    @abc.abstractmethod
    def fitted(self, point: TuckerPoint, samples: Any = None) -> Array:
        """Return the predictors of these samples, or of others that were held out."""

    @property
    def family(self) -> Family:  # type: ignore[override]
        return self.responses.working

    @property
    def observations(self) -> Any:
        return self.samples

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.samples.weights))

    @property
    def least_variance(self) -> float:
        return self.responses.least_variance

    def on(self, observations: Any) -> Self:
        if observations is self.samples:
            return self
        return replace(self, samples=observations, robustness=np.ones(observations.y.shape))

    def reweighted(self, robustness: Array, dispersion: float) -> Self:
        return replace(self, robustness=robustness, dispersion=dispersion)

    def calibrated(self, family: Family, point: TuckerPoint, leverages: Any) -> Self:
        found = self._calibrated_family(family, point, leverages)
        return replace(self, responses=self.responses.varied(family=found))

    def _calibrated_family(self, family: Family, point: TuckerPoint, leverages: Any) -> Family:
        y, inputs, kept = self.samples.y, self.samples.inputs, self.weights > 0
        with np.errstate(all="ignore"):
            eta = self.fitted(point)
            moved = with_left_out_noise(self.family, y, eta, inputs, 1 / (1 - leverages))
            kept_inputs = {name: own[kept] for name, own in inputs.items()}
            return estimated(family, self.family, y[kept], moved[kept], kept_inputs)[0]

    def noise_deviances(self, point: TuckerPoint, leverages: Array | float) -> Array:
        weights, deviances = self.samples.weights, self.deviances(self.fitted(point))
        seen = (weights > 0) & self.samples.varying
        if not self.responses.binary:
            return np.where(seen, deviances / (1 - leverages) ** 2, np.nan)
        # A label's deviance grows with its distance from the boundary, and not with its square.
        # No weight makes a label more precise, so a heavy one is no likelier to be an outlier.
        return deviances * weights[weights > 0].mean() / np.where(seen, weights, np.nan)

    @property
    def known_scale(self) -> float | None:
        return self.least_variance if self.responses.unbounded else None

    def direction(self, array: Array) -> Array:
        """Return a Newton step, since the entries of the design may be strongly correlated."""
        hessian = scipy.sparse.linalg.LinearOperator(
            (array.size, array.size),
            lambda v: self.euclidean_hessian(array, v.reshape(array.shape)).ravel(),
            dtype=float,
        )
        gradient = self.euclidean_gradient(array).ravel()
        step, _ = scipy.sparse.linalg.cg(hessian, -gradient, rtol=0.1, maxiter=_DIRECTION_STEPS)
        return step.reshape(array.shape)

    # As a function of the predictors.

    @cached_property
    def weights(self) -> Array:
        """Each response's weight, after pruning."""
        return self.samples.weights * self.robustness

    def weighted(self, method: str, eta: Array) -> Array:
        """Return a method of the family for each response, times its weight after pruning."""
        values = getattr(self.family, method)(self.samples.y, eta, **self.samples.inputs)
        return np.where(self.weights > 0, self.weights * values, 0.0)

    def deviances(self, eta: Array) -> Array:
        """Return the weighted deviance of each response, before pruning."""
        samples = self.samples
        with np.errstate(all="ignore"):
            own = samples.weights * self.family.deviance(samples.y, eta, **samples.inputs)
        return np.fmin(own, 1e300)

    def curvatures(self, eta: Array) -> Array:
        """Return each response's, made positive."""
        own = self.weighted("curvature", eta)
        own = np.where((own > 0) & (own < np.inf), own, 0.0)
        return own + 1e-9 * own.mean() * (self.weights > 0) + 1e-300

    def expected_curvatures(self, eta: Array) -> Array:
        """Return the Fisher information of each response, at a weight of 1."""
        flat = {name: values.ravel() for name, values in self.samples.inputs.items()}
        return information(self.family, eta.ravel(), flat).reshape(eta.shape)
