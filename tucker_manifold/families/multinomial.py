"""Counts that share out a total among categories."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy import special

from .base import Family
from .beta_binomial import BetaBinomial
from .binomial import Binomial
from .domains import POSITIVE
from .inputs import Array
from .laws import Law, require_whole
from .parameters import Setting, slice_input
from .roots import CountTable

_LOG_FACTORIALS = CountTable()


def _log_factorial(y: Array) -> Array:
    # The transposes keep the layout of many short fibres, which lie side by side in memory.
    return _LOG_FACTORIALS.at(np.transpose(y), lambda counts: special.gammaln(counts + 1)).T


def log_coefficient(y: Array) -> Array:
    """Return the logarithm of each fibre's multinomial coefficient."""
    return special.gammaln(y.sum(axis=-1) + 1) - _log_factorial(y).sum(axis=-1)


@dataclass(frozen=True)
class Multinomial(Family):
    """Counts of the categories along one mode, with the shares ``p = softmax(eta)``.

    For a fibre with the total ``n``, the loss is ``l = n log(sum exp(eta)) - sum y eta``, less the
    logarithm of the multinomial coefficient. A prediction is the expected count ``n p``. A missing
    fibre takes ``n`` from ``inputs={"trials": n}``, and otherwise gets the median total.

    Parameters
    ----------
    along : int or str
        The mode of the categories.
    """

    along: int | str = -1
    support = "counts from 0"
    bound = 20.0

    @property
    def loss_scale(self) -> float:
        return 1.0

    def loss(self, y: Any, eta: Any) -> Any:
        eta = eta - anp.max(eta, axis=-1, keepdims=True)
        log_total = anp.log(anp.sum(anp.exp(eta), -1))
        return anp.sum(y, -1) * log_total - anp.sum(y * eta, -1) - log_coefficient(y)

    def gradient(self, y: Array, eta: Array) -> Array:
        return self.mean(eta, y.sum(axis=-1, keepdims=True)) - y

    def loss_and_gradient(self, y: Array, eta: Array) -> tuple[Array, Array]:
        eta, totals = eta - eta.max(axis=-1, keepdims=True), y.sum(axis=-1)
        gradient = np.exp(eta)
        sums = gradient.sum(axis=-1)
        loss = totals * np.log(sums) - np.einsum("...k,...k->...", y, eta) - log_coefficient(y)
        gradient *= (totals / sums)[..., None]
        gradient -= y
        return loss, gradient

    def curvature(self, y: Array, eta: Array) -> Array:
        shares = special.softmax(eta, axis=-1)
        return y.sum(axis=-1, keepdims=True) * shares * (1 - shares)

    def target(self, y: Array) -> Array:
        logs = np.log(y + 0.5)  # The half stands in for the infinite predictor of a zero.
        return logs - logs.mean(axis=-1, keepdims=True)

    def saturated(self, y: Array) -> Array:
        return special.entr(y).sum(axis=-1) - special.entr(y.sum(axis=-1)) - log_coefficient(y)

    def mean(self, eta: Array, trials: Any = 1.0) -> Array:
        return trials * special.softmax(eta, axis=-1)

    def valid(self, y: Array) -> Array:
        return y >= 0

    def response_at(
        self, score: float, eta: Array, dispersion: Array | float, trials: Any = 1.0
    ) -> Array:
        logits = special.logit(special.softmax(eta, axis=-1))
        return Binomial().response_at(score, logits, dispersion, trials=trials)

    def law(self, eta: Array, dispersion: Array | float = 1.0, trials: Any = 1.0) -> Law:
        return SharesLaw(self, eta, trials, None)


class SharesLaw(Law):
    """The law of counts with given totals: multinomial, or with a ``precision`` its Dirichlet form.

    The log density is that of a whole fibre. All else is for each category alone.
    """

    def __init__(self, family: Family, eta: Array, trials: Any, precision: Any) -> None:
        self._family, self._eta, self._precision = family, eta, precision
        self._shares = special.softmax(eta, axis=-1)
        self._totals = np.broadcast_to(np.round(trials), self.shape)

    @property
    def _alone(self) -> Law:
        logits = special.logit(self._shares.clip(1e-15, 1 - 1e-15))
        if self._precision is None:
            return Binomial().law(logits, trials=self._totals)
        values, places = np.unique(self._precision, return_inverse=True)
        family = BetaBinomial(precision=Setting(values, POSITIVE, per=0))
        inputs = {"trials": self._totals, slice_input("precision"): places}
        return family.law(logits, **inputs)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shares.shape

    def mean(self) -> Array:
        return self._totals * self._shares

    def variance(self) -> Array:
        excess = 0.0 if self._precision is None else (self._totals - 1) / (1 + self._precision)
        return self.mean() * (1 - self._shares) * (1 + excess)

    def log_density(self, y: Array) -> Array:
        return self._family.log_density(require_whole(y, "A law of shares"), self._eta)

    def quantile(self, chance: Array | float) -> Array:
        return self._alone.quantile(chance)

    def tails(self, y: Array) -> tuple[Array, Array]:
        return self._alone.tails(y)

    def draw(self, generator: np.random.Generator) -> Array:
        shares = self._shares
        if self._precision is not None:  # On the log scale, since a small gamma draw underflows.
            sizes = self._precision * shares + 1e-300
            logs = np.log(generator.gamma(sizes + 1)) - generator.exponential(1 / sizes)
            shares = special.softmax(logs, axis=-1)
        return generator.multinomial(self._totals[..., 0].astype(int), shares).astype(float)
