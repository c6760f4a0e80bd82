"""Robust estimates of the noise: its scale, where that differs, and where outliers begin.

Scales are gamma-divergence estimates. For normal residuals ``z`` of the right
scale, the weights ``w = exp(-z^2 / 2)`` have mean ``1 / sqrt(2)`` and give
``2 sum(w z^2) / sum(w) = 1``. Outliers get no weight, and since only sums are
needed, a scale for every slice and fibre costs one pass.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from ..geometry.multilinear import Array

LEAST_CLOSENESS = float(np.exp(np.full(1, -100.0))[0])
_LOWEST_THRESHOLD = 2.5
_MANY = 10_000
_TAIL = (3.5, 6.0)  # Scores in this range measure the density of outliers near the threshold.


def closeness(squares: Array, out: Array | None = None) -> Array:
    """Return ``exp(-z^2 / 2)``, kept above the slow range of tiny numbers."""
    values = squares.clip(0.0, 200.0, out=out)
    values *= -0.5
    return np.exp(values, out=values)


def middle(values: Array) -> float:
    """Return the upper median, several times quicker than ``np.median``."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def variance(squares: Array, fitted: float = 0.0) -> float:
    """Return the variance of the inliers among squared residuals.

    A fit can meet a share ``fitted`` of the cells exactly, and residuals that crowd at zero would
    draw the estimate to nothing. So it is at least a quarter of what the others' median shows.
    """
    if not len(squares):
        return 0.0
    half, place = len(squares) // 2, int(len(squares) * (1 + fitted) / 2)
    parted = np.partition(squares, half)
    beyond = np.partition(parted[half:], place - half)[place - half] if fitted > 0.05 else 0.0
    estimate = float(parted[half]) / 0.455
    least = max(estimate, float(beyond / special.ndtri((3 + fitted) / 4) ** 2)) / 4
    # With many cells, the first steps take only some of them.
    for some in (squares[::11], squares)[len(squares) < _MANY :]:
        for _ in range(20 if 0 < estimate < math.inf else 0):
            z = (some / estimate).clip(0.0, 200.0)
            weights = closeness(z)
            ratio = 2 * float(weights @ z) / float(weights.sum())
            estimate *= ratio**1.5  # Near its fixed point a plain step goes only half the way.
            if abs(ratio - 1) < 3e-3 or estimate < least:
                break
        estimate = max(estimate, least)
    return estimate


def updated_factors(old: Array, weight: Array, moment: Array) -> Array:
    """Return each group's variance factor after one more step.

    The sums ``weight`` of ``w`` and ``moment`` of ``w z^2`` were taken with ``old``.
    """
    ratio = np.clip(2 * moment / np.maximum(weight, 1e-30), 0.1, 3.0)
    return old * ratio**1.5


def evidence(factors: Array, count: Array) -> Array:
    """Return each factor's size on a scale where chance seldom reaches 1."""
    return np.log(factors) / (8 / np.sqrt(np.maximum(count, 1)) + 0.1)


def highest_threshold(count: int) -> float:
    """Return a score that pure noise in ``count`` cells is unlikely to reach."""
    return math.sqrt(2 * math.log(count + 1) + 8)


def tail_threshold(squares: Array, highest: float) -> float:
    """Return the score at which outliers become as dense as normal noise."""
    low, high = _TAIL
    # Noise with lighter tails than normal, as of scheduled counts, shows already at 2.
    normal = min(len(squares), np.count_nonzero(squares > 4) / special.erfc(2 / math.sqrt(2)))
    expected = normal * special.erfc(low / math.sqrt(2))
    excess = np.count_nonzero((squares > low**2) & (squares < high**2)) - expected
    excess -= 3 * math.sqrt(expected) + 1
    if excess <= 0:
        return highest
    peak = np.count_nonzero(squares < 1) / 0.683 * math.sqrt(2 / math.pi)
    odds = max(peak * (high - low) / excess, 1.0)
    return float(np.clip(math.sqrt(2 * math.log(odds)), _LOWEST_THRESHOLD, highest))


def tail_end(squares: Array, threshold: float) -> float:
    """Return the score that parts the tail of the noise from a group of cells beyond it.

    Cells are counted by octaves from the threshold on. A tail thins out, or stays
    level, so the answer is the thinnest octave before a clear rise, or else infinite.
    """
    octaves = np.log2(np.fmin(squares[squares > threshold**2], 1e70) / threshold**2) // 2
    counts = np.bincount(octaves.astype(int))
    least = np.minimum.accumulate(counts)
    rises = np.flatnonzero(counts > 1.3 * least + 2 * np.sqrt(least + 1))
    return threshold * 2 ** (counts[: rises[0]].argmin() + 0.5) if len(rises) else math.inf


def flip_threshold(squares: Array, minority: float, highest: float) -> float:
    """Return the threshold that matches the likeliest rate of flipped binary labels.

    With odds ``c = exp(-k^2 / 2)``, a label has probability ``(p + c) / (1 + 2c)``.
    The rate must improve the likelihood clearly, and stay below that of the rarer label.
    """
    chances = closeness(squares)
    thresholds = np.linspace(highest, 2.0, 50)
    odds = np.exp(-(thresholds**2) / 2)
    gains = np.array([np.log(chances + c).sum() - len(chances) * math.log1p(2 * c) for c in odds])
    gains[1:][odds[1:] > minority / 3] = -np.inf
    best = int(gains.argmax())
    return float(thresholds[best]) if gains[best] > gains[0] + 2 else highest
