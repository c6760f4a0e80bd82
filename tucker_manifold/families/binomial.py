"""Successes out of a number of trials."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .base import Family, require_positive
from .inputs import Array, flatten
from .laws import Law, NamedLaw
from .quantiles import least_count, variance_ratio
from .special import softplus, softplus_and_sigmoid


def _cdf(k: Array, trials: Array, miss: Array, ratio: Array) -> Array:
    """Return ``P(y <= k)``. Trials that come in runs of ``ratio`` have that times the variance."""
    # The half keeps the mean in place, whatever the ratio.
    failures, successes = (trials - k - 0.5) / ratio + 0.5, (k + 0.5) / ratio + 0.5
    return np.where(k < trials, special.betainc(failures, successes, miss), 1.0)


@dataclass(frozen=True)
class Binomial(Family):
    """Successes in ``n`` trials, with a logit link: ``l = n log(1 + exp(eta)) - y eta``.

    Parameters
    ----------
    trials : float
        ``n``. When it differs from cell to cell, give the fit ``inputs={"trials": n}``,
        which takes its place. A cell with no trials has no effect on the loss.
    """

    trials: float = 1
    support = "numbers from 0 to its trials, set as in Binomial(trials=10) or inputs={'trials': n}"
    bound = 20.0

    def __post_init__(self) -> None:
        require_positive("trials", self.trials)

    @property
    def loss_scale(self) -> float:
        return 1.0

    def _count(self, trials: Array | None) -> Any:
        return self.trials if trials is None else trials

    def _share(self, y: Array, trials: Array | None) -> Array:
        if trials is None:
            return y / self.trials
        return np.where(trials > 0, y, 0.5) / np.where(trials > 0, trials, 1)

    def loss(self, y: Any, eta: Any, trials: Array | None = None) -> Any:
        return self._count(trials) * softplus(eta) - y * eta

    def gradient(self, y: Array, eta: Array, trials: Array | None = None) -> Array:
        return self._count(trials) * special.expit(eta) - y

    def loss_and_gradient(
        self, y: Array, eta: Array, trials: Array | None = None
    ) -> tuple[Array, Array]:
        total, chance = softplus_and_sigmoid(eta)
        return self._count(trials) * total - y * eta, self._count(trials) * chance - y

    def curvature(self, y: Array, eta: Array, trials: Array | None = None) -> Array:
        return self._count(trials) * special.expit(eta) * special.expit(-eta)

    def target(self, y: Array, trials: Array | None = None) -> Array:
        return special.logit(self._share(y, trials))

    def saturated(self, y: Array, trials: Array | None = None) -> Array:
        share = self._share(y, trials)
        return self._count(trials) * (special.entr(share) + special.entr(1 - share))

    def initial(self, y: Array, trials: Array | None = None) -> Array:
        return special.logit((y + 0.5) / (self._count(trials) + 1.0))

    def mean(self, eta: Array, trials: Array | None = None) -> Array:
        with np.errstate(invalid="ignore"):  # A hidden cell may have infinite trials.
            return self._count(trials) * special.expit(eta)

    def valid(self, y: Array, trials: Array | None = None) -> Array:
        return (y >= 0) & (y <= self._count(trials))

    def response_at(
        self, score: float, eta: Array, dispersion: Array | float, trials: Array | None = None
    ) -> Array:
        columns = self._count(trials), special.expit(-eta), variance_ratio(dispersion)
        shape, _, (count, miss, ratio) = flatten({}, *columns)
        guess = count * (1 - miss) + score * np.sqrt(ratio * count * miss * (1 - miss))
        least = least_count(_cdf, special.ndtr(score), guess, count, miss, ratio)
        return np.minimum(least, count).reshape(shape)

    def law(self, eta: Array, dispersion: Array | float = 1.0, trials: Array | None = None) -> Law:
        return NamedLaw("binom", self._count(trials), special.expit(eta))
