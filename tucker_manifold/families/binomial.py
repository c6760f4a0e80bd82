"""Successes out of a number of trials."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from scipy import special

from .base import Family, require_positive
from .bernoulli import softplus, softplus_and_sigmoid
from .roots import Array


@dataclass(frozen=True)
class Binomial(Family):
    """Successes in ``n`` trials, with a logit link: ``l = n log(1 + exp(eta)) - y eta``.

    Parameters
    ----------
    trials : float
        ``n``. When it differs from cell to cell, leave it at 1, and pass shares as
        the data and the trials as ``weights``.
    """

    trials: float = 1
    support = "numbers from 0 to its trials, set as in Binomial(trials=10)"

    def __post_init__(self) -> None:
        require_positive("trials", self.trials)

    @property
    def loss_scale(self) -> float:
        return 1.0

    def loss(self, y: Any, eta: Any) -> Any:
        return self.trials * softplus(eta) - y * eta

    def gradient(self, y: Array, eta: Array) -> Array:
        return self.mean(eta) - y

    def loss_and_gradient(self, y: Array, eta: Array) -> tuple[Array, Array]:
        total, chance = softplus_and_sigmoid(eta)
        return self.trials * total - y * eta, self.trials * chance - y

    def curvature(self, y: Array, eta: Array) -> Array:
        return self.mean(eta) * special.expit(-eta)

    def target(self, y: Array) -> Array:
        return special.logit(y / self.trials)

    def saturated(self, y: Array) -> Array:
        return self.trials * (special.entr(y / self.trials) + special.entr(1 - y / self.trials))

    def initial(self, y: Array) -> Array:
        return special.logit((y + 0.5) / (self.trials + 1))

    def mean(self, eta: Array) -> Array:
        return self.trials * special.expit(eta)

    def valid(self, y: Array) -> Array:
        return (y >= 0) & (y <= self.trials)
