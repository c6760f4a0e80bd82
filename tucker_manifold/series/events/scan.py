"""Scan standardised residuals for boxes that depart from the usual.

Arrays have time first, then one axis for each other mode. A box's statistic is
``sum(w r) / sqrt(sum(w^2))``: the likelihood ratio's root for one shift of the predictor.
Real noise is correlated, so it is divided by the robust spread of its *kind*: all boxes of
that length, with one slice or all of each mode. A series that is more persistent than the
others gets its own.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import special

from ...manifold.multilinear import Array

_OUTER_SHARE, _OUTER_CELLS = 0.005, 12  # Beyond the outer quantile: whichever is more.
_INNER = 8  # Times as many lie beyond the inner one.
_HEAVIEST = 1.5  # The power of about an exponential tail. A heavier one is made of events.
_CALM = 1.0  # Deviations.
Pooled: TypeAlias = tuple[bool, ...]  # For each mode but time, whether a box spans all of it.

_FALSE_ALARMS = 0.02  # The chance that quiet data gives any event, were its noise normal.
_LONGEST = 1 / 12  # Of all times.
_SAMPLE = 2000  # Times.
_FEW_BOXES = 6  # A series' own spread counts for half at this many boxes that share no time.
_SPREAD_QUANTILE = 0.6  # Of absolute values: so up to a third of all boxes may hold events.
_EFFICIENCY = 0.9  # Degrees of freedom of a spread, for each box that shares no time with another.


def _normal_scores(scores: Array, seen: Array) -> Array:
    """Return the scores with the power of each tail undone: an empirical null for lone cells.

    Rainfall is often many deviations out, and that is no event. Each tail is taken for a power of
    a normal one, fitted at two quantiles. Only cells with calm neighbours in time are used, so that
    lasting events do not pass for a tail.
    """
    tamed = scores.copy()
    for sign in (-1, 1):
        sizes = sign * scores
        noise = sizes[1:-1][seen[1:-1] & (sizes[:-2] < _CALM) & (sizes[2:] < _CALM)]
        outer = max(_OUTER_SHARE, _OUTER_CELLS / max(len(noise), 1))
        if _INNER * outer > 0.25:
            continue
        chances = np.array([_INNER * outer, outer])
        near, far = normal = -special.ndtri(chances)
        start, end = np.maximum(np.quantile(noise, 1 - chances), normal)
        power = np.clip(math.log(end / start) / math.log(far / near), 1.0, _HEAVIEST)
        beyond = sizes > near
        tamed[beyond] = sign * near * np.maximum(sizes[beyond] / start, 1.0) ** (1 / power)
    return tamed


@dataclass(frozen=True)
class Kind:
    """The calibrated scores of all boxes of one length and pooling, by their first time."""

    length: int
    pooled: Pooled
    scores: Array
    threshold: float


def _box_lengths(times: int) -> list[int]:
    longest = max(min(times, 3), int(_LONGEST * times))
    steps = [1, 2, 3, *(round(4 * 1.7**k) for k in range(40))]
    return [length for length in steps if length <= longest]


def running_sums(values: Array) -> Array:
    """Return the sums over time up to each time, from none."""
    return np.concatenate([np.zeros((1, *values.shape[1:])), values.cumsum(axis=0)])


def robust_spreads(statistics: Array, filled: Array, length: int) -> Array:
    """Return each series' robust spread, or that of all series where it is larger."""
    step = max(1, length // 3, len(statistics) // _SAMPLE)
    sizes, filled = np.abs(statistics[::step]), filled[::step]
    if not filled.any():
        return np.ones(sizes.shape[1:])
    counts = filled.sum(axis=0)
    places = len(sizes) - 1 - ((1 - _SPREAD_QUANTILE) * counts).astype(int)
    own = np.take_along_axis(np.sort(sizes, axis=0), places[None], axis=0)[0]
    common = np.quantile(sizes[filled], _SPREAD_QUANTILE)
    others = (counts * step / length - 2).clip(0.0)  # Beside an event's own box, and one more.
    share = others / (others + _FEW_BOXES)
    return (common + share * (own - common).clip(0.0)) / special.ndtri((1 + _SPREAD_QUANTILE) / 2)


class Scan:
    """Residuals with their weights, and the spread of every kind of box.

    Parameters
    ----------
    residuals : ndarray
        Of variance 1, and 0 at hidden cells.
    weights : ndarray
        How far a unit shift of the predictor moves each residual; 0 at hidden cells.
    since : int
        If it is not 0, the spreads are those of earlier times, and only later ones are searched.
    """

    def __init__(self, residuals: Array, weights: Array, since: int = 0) -> None:
        self.since = since
        self.signal, self.mass = residuals * weights, weights**2
        self.normal_signal = _normal_scores(residuals, weights > 0) * weights
        self.lengths, sides = _box_lengths(since or len(residuals)), residuals.shape[1:]
        self.poolings = list(itertools.product(*([False, True][: 1 + (d > 1)] for d in sides)))
        self._spreads: dict[Pooled, Array] = {}
        tests = sum(
            math.prod(1 if p else d for p, d in zip(pooled, sides, strict=True))
            for pooled in self.poolings
        )
        self._chance = (
            _FALSE_ALARMS
            / 2
            / (tests * sum(len(residuals) / length**0.5 for length in self.lengths))
        )

    def kinds(self) -> Iterator[Kind]:
        """Yield each kind's scores, one at a time, and note its spreads."""
        for pooled in self.poolings:
            axes = tuple(k + 1 for k, whole in enumerate(pooled) if whole)
            signal, mass = (
                running_sums(a.sum(axes, keepdims=True)) for a in (self.signal, self.mass)
            )
            spread, spreads = np.ones(signal.shape[1:]), []
            for length in self.lengths:
                masses = mass[length:] - mass[:-length]
                filled = masses > 1e-9 * mass[-1] / len(mass)
                roots = np.sqrt(np.where(filled, masses, np.inf))
                statistics = (signal[length:] - signal[:-length]) / roots
                known = slice(self.since - length + 1 if self.since else None)
                own = robust_spreads(statistics[known], filled[known], length)
                # Correlation only grows with length. A long box has few of its kind to show it.
                spread = np.maximum(spread, own)
                spreads.append(spread)
                self._spreads[pooled] = np.array(spreads)
                statistics[: self.since] = 0.0
                # Sparse counts spread far less than their law allows, so that law is the bound.
                threshold = self.threshold(filled[known], length) * min(1.0, 2 * float(own.max()))
                threshold = max(threshold, self.least_threshold)
                yield Kind(length, pooled, statistics / spread, threshold)

    @property
    def least_threshold(self) -> float:
        """The score from which a box is an event, if its spread is known exactly."""
        return -float(special.ndtri(self._chance))

    def threshold(self, filled: Array, length: int) -> float:
        """Return the score from which a box is an event, given the boxes that show its spread."""
        freedom = max(_EFFICIENCY * filled.sum() / length, 2.0)
        return -float(special.stdtrit(freedom, self._chance))

    def spread(self, length: int, members: Sequence[Array]) -> float:
        """Return the spread of boxes on some slices of each mode, once ``kinds`` has run.

        Under effects that slices share, the variance is linear in their number.
        """
        variance, sides = 0.0, self.signal.shape[1:]
        shares = [(len(m) - 1) / max(d - 1, 1) for m, d in zip(members, sides, strict=True)]
        for pooled, spreads in self._spreads.items():
            parts = list(zip(pooled, shares, members, strict=True))
            weight = math.prod(share if whole else 1 - share for whole, share, _ in parts)
            if weight:
                own = spreads[:, *np.ix_(*([0] if whole else m for whole, _, m in parts))]
                by_length = np.mean(own.reshape(len(own), -1) ** 2, axis=1)
                variance += weight * np.interp(math.log(length), np.log(self.lengths), by_length)
        return math.sqrt(variance)
