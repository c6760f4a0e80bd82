"""Times to an event, which may be censored."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import autograd.numpy as anp
import numpy as np
import scipy
from scipy import special

from .base import require_positive, robust_scale
from .inputs import Array
from .joint import JointFamily, JointInformation
from .quantiles import variance_ratio

_GUMBEL_SPREAD = 1.137  # The robust scale of the logarithm of an exponential variable.
_LATEST = 3.0  # In such scales. A later time has a chance of 1e-13, and does not enter the shape.


@dataclass(frozen=True, kw_only=True)
class Weibull(JointFamily):
    """Times with the survival function ``exp(-(y / s)^k)``, for the scale ``s = exp(eta)``.

    With ``z = k (log(y) - eta)``, the loss is ``l = exp(z) - event z``. The optional input
    ``event`` is 1 where the event was seen at time ``y``, and 0 where it is only known to come
    later. Predictions and intervals are those of the uncensored time, whose mean is
    ``s Gamma(1 + 1 / k)``.

    Parameters
    ----------
    shape : float, optional
        ``k``. By default ``decompose`` estimates it by maximum likelihood on the cells that are
        not outliers.
    """

    shape: float | None = None
    parameter = "shape"
    support = "positive times, each with an event of 0 or 1"
    bound = 20.0

    def __post_init__(self) -> None:
        require_positive("shape", self._k)

    @property
    def _k(self) -> float:
        return 1.0 if self.shape is None else self.shape

    @property
    def loss_scale(self) -> float:
        return 1.0

    def loss(self, y: Any, eta: Any, event: Any = 1.0) -> Any:
        z = self._k * (anp.log(y) - eta)
        return anp.exp(z) - event * z

    def target(self, y: Array, event: Any = 1.0) -> Array:
        return np.where(event > 0, np.log(y), np.inf)

    def saturated(self, y: Array, event: Any = 1.0) -> Array:
        return event + 0 * y

    def initial(self, y: Array, event: Any = 1.0) -> Array:
        return np.log(y) + (1 - event) / self._k

    def mean(self, eta: Array) -> Array:
        return np.exp(eta + math.lgamma(1 + 1 / self._k))

    def valid(self, y: Array, event: Any = 1.0) -> Array:
        return (y > 0) & ((event == 0) | (event == 1))

    def response_at(self, score: float, eta: Array, dispersion: Array | float) -> Array:
        def z_at(score: Array | float) -> Array:
            return np.log(-special.log_ndtr(-np.asarray(score)))

        # Early times have large deviances under the exact law, so only an excess widens it.
        exact = 2 * (np.expm1(z_at(score)) - z_at(score)) / (score**2 or np.inf)
        ratio = variance_ratio(dispersion / np.maximum(exact, 1.0))
        return np.exp(eta + z_at(score * np.sqrt(ratio)) / self._k)

    @property
    def calibrates(self) -> bool:
        return self.shape is None

    def guess_parameters(self, y: Array) -> Weibull:
        if not self.calibrates:
            return self
        return replace(self, shape=_GUMBEL_SPREAD / robust_scale(np.log(y / np.median(y))))

    def calibrate(self, y: Array, eta: Array, event: Any = 1.0) -> Weibull:
        residuals, events = np.broadcast_arrays(np.log(y) - eta, event)
        if not events.any():
            raise ValueError(
                "Every time is censored, so the shape is unknown. Give Weibull(shape=)."
            )
        scale = robust_scale(residuals[events > 0])
        near = residuals <= _LATEST * scale
        residuals, events = residuals[near], events[near]

        def cost(log_shape: float) -> float:
            z = math.exp(log_shape) * residuals
            return float(np.sum(np.exp(np.fmin(z, 300)) - events * (z + log_shape)))

        rough = math.log(_GUMBEL_SPREAD / max(scale, 1e-9))
        best = scipy.optimize.minimize_scalar(
            cost, bounds=(rough - 3, rough + 3), options={"xatol": 1e-3}
        )
        return replace(self, shape=math.exp(best.x))

    def joint_information(
        self, y: Array, eta: Array, weights: Array, event: Any = 1.0
    ) -> JointInformation:
        k, residuals = self._k, np.log(y) - eta
        hazard = np.exp(k * residuals)
        across = event - hazard * (1 + k * residuals)
        own = hazard * residuals**2 + event / k**2
        return JointInformation.of_one(weights, k**2 * hazard, across, own)
