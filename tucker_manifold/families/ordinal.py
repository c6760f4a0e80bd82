"""Ordered categories, such as ratings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
from scipy import special

from ..engine.tracer.symbols import by_interval
from .base import Family
from .inputs import Array, Inputs
from .joint import Joint, JointInformation
from .laws import Law
from .quantiles import variance_ratio
from .special import softplus

_MOST_LEVELS = 200
_FURTHEST = 0.3  # Of their size: the most that the cuts are moved beyond their calibration.
_PRIOR_COUNT = 0.5  # Cells added to each level, so that one never seen keeps a width.


@dataclass(frozen=True, kw_only=True)
class Ordinal(Family):
    """Ordered levels with cumulative logits: ``P(y <= level_k) = expit(cut_k - eta)``.

    The loss is ``l = -log P(y)``. Predictions are the expected level, and
    :meth:`probabilities` gives the chance of each.

    Parameters
    ----------
    levels : sequence of float, optional
        The possible responses, in increasing order. By default ``decompose`` takes those
        in a sample of the data, and a level too rare to be in it counts as its nearest.
    cuts : sequence of float, optional
        The increasing cut points, one fewer than the levels. By default ``decompose``
        estimates them by maximum likelihood. They are the model's intercept.
    """

    levels: Sequence[float] | None = None
    cuts: Sequence[float] | None = None
    support = "its levels, set as in Ordinal(levels=[1, 2, 3])"

    def __post_init__(self) -> None:
        for name, fewest in (("levels", 2), ("cuts", 1)):
            given = getattr(self, name)
            if given is None:
                continue
            values = np.asarray(given, dtype=float)
            ordered = values.ndim == 1 and np.isfinite(values).all() and (np.diff(values) > 0).all()
            if not ordered or len(values) < fewest:
                raise ValueError(f"{name} must be {fewest} or more increasing numbers: {given!r}.")
            object.__setattr__(self, name, tuple(values.tolist()))
        if self.cuts is not None and len(self.levels or ()) != len(self.cuts) + 1:
            raise ValueError(
                f"{len(self.cuts)} cuts need levels= with {len(self.cuts) + 1} values."
            )

    @property
    def loss_scale(self) -> float:
        return 1.0

    @property
    def bound(self) -> float:
        return 20.0 + float(np.abs(self.cuts or 0.0).max())

    def _edges(self) -> Array:
        if self.cuts is None:
            raise ValueError("This Ordinal has no cuts yet. Give levels= and cuts=, or fit it.")
        return np.array([-np.inf, *self.cuts, np.inf])

    def _of_level(self, values: Array, y: Array) -> Array:
        levels = np.asarray(self.levels)
        return by_interval(y, (levels[1:] + levels[:-1]) / 2, values)

    def _codes(self, y: Array) -> Array:
        return self._of_level(np.arange(len(self.levels or ())), y)

    def _interval(self, y: Array) -> tuple[Array, Array]:
        edges = self._edges()
        return self._of_level(edges[:-1], y), self._of_level(edges[1:], y)

    def loss(self, y: Any, eta: Any) -> Any:
        low, high = self._interval(y)
        widths = np.log(-np.expm1(-np.diff(self._edges())))
        return softplus(eta - high) + softplus(low - eta) - self._of_level(widths, y)

    def gradient(self, y: Array, eta: Array) -> Array:
        low, high = self._interval(y)
        return special.expit(eta - high) - special.expit(low - eta)

    def curvature(self, y: Array, eta: Array) -> Array:
        low, high = (special.expit(-np.abs(eta - edge)) for edge in self._interval(y))
        return low * (1 - low) + high * (1 - high)

    def target(self, y: Array) -> Array:
        low, high = self._interval(y)
        return (low + high) / 2

    def saturated(self, y: Array) -> Array:
        return self._of_level(np.asarray(Family.saturated(self, np.asarray(self.levels))), y)

    def initial(self, y: Array) -> Array:
        edges = self._edges()
        return np.clip(Ordinal.target(self, y), edges[1] - 1, edges[-2] + 1)

    def probabilities(self, eta: Array) -> Array:
        """Return the chance of each level at each predictor, along a new last axis."""
        return np.diff(special.expit(self._edges() - np.expand_dims(eta, -1)), axis=-1)

    def mean(self, eta: Array) -> Array:
        cuts, levels = self._edges()[1:-1], np.asarray(self.levels)
        steps = zip(np.diff(levels), cuts, strict=True)
        return levels[0] + sum(rise * special.expit(eta - cut) for rise, cut in steps)

    def valid(self, y: Array) -> Array | bool:
        return self.levels is None or np.isin(y, self.levels)

    def response_at(self, score: float, eta: Array, dispersion: Array | float) -> Array:
        logit = special.log_ndtr(score) - special.log_ndtr(-score)
        latent = eta + logit * np.sqrt(variance_ratio(dispersion))
        codes = np.searchsorted(self._edges()[1:-1], latent)
        levels, unknown = np.asarray(self.levels)[codes], np.isnan(latent)
        return np.where(unknown, np.nan, levels) if unknown.any() else levels

    @property
    def calibrates(self) -> bool:
        return self.cuts is None

    def guess_parameters(self, y: Array) -> Ordinal:
        if self.cuts is not None:
            return self
        levels = np.unique(y).tolist() if self.levels is None else self.levels
        if self.levels is None and not 2 <= len(levels) <= _MOST_LEVELS:
            raise ValueError(
                f"Ordinal needs 2 to {_MOST_LEVELS} levels, but the data has {len(levels)}. "
                "Give them as levels=, or choose another family."
            )
        family = replace(self, levels=levels)
        counts = np.bincount(family._codes(y), minlength=len(levels)) + _PRIOR_COUNT
        return replace(family, cuts=special.logit(np.cumsum(counts)[:-1] / counts.sum()))

    def calibrate(self, y: Array, eta: Array) -> Ordinal:
        family = replace(self, cuts=None).guess_parameters(y)
        count, centre = len(family._edges()) - 1, np.median(eta)
        codes = np.append(family._codes(y), np.arange(count))
        weights = np.append(np.ones(len(y)), np.full(count, _PRIOR_COUNT)) / len(y)
        eta = np.append(eta - centre, np.zeros(count))
        inner = np.bincount(codes, weights)[1:-1]

        def cost(steps: Array) -> tuple[float, Array]:
            """Take the first cut and the gaps after it."""
            edges, gaps = np.array([-np.inf, *np.cumsum(steps), np.inf]), steps[1:]
            over, under = eta - edges[codes + 1], edges[codes] - eta
            value = weights @ (softplus(over) + softplus(under)) - inner @ np.log(-np.expm1(-gaps))
            up, down = (np.bincount(codes, weights * special.expit(x)) for x in (over, under))
            slope = np.cumsum((down[1:] - up[:-1])[::-1])[::-1]
            slope[1:] += inner * np.exp(-gaps) / np.expm1(-gaps)
            return value, slope

        start = np.diff(family._edges()[1:-1], prepend=0.0)
        limits = [(None, None)] + [(1e-9, None)] * (count - 2)
        best = scipy.optimize.minimize(cost, start, jac=True, bounds=limits, tol=1e-11)
        return replace(family, cuts=np.cumsum(best.x) + centre)

    def law(self, eta: Array, dispersion: Array | float = 1.0) -> Law:
        return _LevelsLaw(self, np.asarray(eta, dtype=float))


@dataclass(frozen=True)
class _LevelsLaw(Law):
    family: Ordinal
    eta: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.eta.shape

    def mean(self) -> Array:
        return self.family.mean(self.eta)

    def variance(self) -> Array:
        squares = self.family.probabilities(self.eta) @ np.square(self.family.levels or ())
        return squares - self.mean() ** 2

    def log_density(self, y: Array) -> Array:
        return -self.family.loss(y, self.eta)

    def quantile(self, chance: Any) -> Array:
        return self.family.response_at(special.ndtri(chance), self.eta, 1.0)

    def tails(self, y: Array) -> tuple[Array, Array]:
        low, high = self.family._interval(y)
        return special.expit(low - self.eta), special.expit(self.eta - high)


@dataclass(frozen=True)
class OfCuts(Joint):
    """The likelihood of ordered levels. Its vector holds the cuts, unless they were given."""

    family: Ordinal
    free: bool

    def values(self, family: Any) -> Array:
        return np.array(family.cuts if self.free else ())

    def beyond(self, family: Any, step: Array) -> Family:
        cuts = self.values(family)
        cuts += step / max(1.0, np.abs(step).max() / (_FURTHEST * np.abs(cuts).max()))
        return replace(family, cuts=cuts.tolist()) if (np.diff(cuts) > 0).all() else family

    def information(self, y: Array, eta: Array, weights: Array, inputs: Inputs) -> JointInformation:
        edges, codes = self.family._edges(), self.family._codes(y)
        across = np.zeros((len(y), len(edges)))
        for ends in (codes, codes + 1):
            chances = special.expit(-np.abs(eta - edges[ends]))
            across[np.arange(len(y)), ends] = -weights * chances * (1 - chances)
        # The term -log(1 - exp(-gap)) of a level ties the two cuts that bound it.
        gaps, differences = np.diff(edges), np.diff(np.eye(len(edges)), axis=0)
        ties = np.bincount(codes, weights, len(gaps)) * np.exp(-gaps) / np.expm1(-gaps) ** 2
        own = (differences.T * ties) @ differences - np.diag(across.sum(axis=0))
        cuts = slice(1, -1 if self.free else 1)
        return JointInformation(-across.sum(axis=1), across[:, cuts], own[cuts, cuts])
