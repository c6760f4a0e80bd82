"""The law of a score: standard normal, or with some chance that of an outlier.

Outliers follow Student's t with three degrees of freedom and a fitted width ``w``. So the density
of a score ``z`` is in proportion to

    exp(-z^2 / 2) + c / (1 + z^2 / w^2)^2.

Minus its logarithm is the loss of a redescending M-estimator. Gross outliers make ``w`` large, and
then have no influence. A tail that runs on from the noise makes it small, and keeps some.

The outliers' law is written once, in :func:`outlier_density`. The loss, the robustness weights, the
log density and the EM fit all follow from it, with NumPy and in the compiled pass.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...engine.tracer.derivatives import derivative
from ...engine.tracer.formula import Formula, Results, Slot, replay
from ...engine.tracer.symbols import sum_of_logs
from ...manifold.multilinear import Array
from .scale import shared_sums

_REJECTION = 1e6  # Past this ``z^2 / w^2`` a cell has no influence at all, however gross it is.
CERTAIN = 8.0  # From this score on, a cell is a discovery at any false discovery rate.
_LEAST_ODDS = math.exp(-50)  # With the line above, this keeps a product of 8 densities in range.
_NARROWEST = 4.0  # A narrower law of outliers would take the place of the normal one.
_MOST_OUTLIERS = 0.6
_LOWEST_THRESHOLD = 2.5
_WINDOW = (3.5, 6.0)  # Scores in this range measure the density of outliers near the threshold.
_EM_STEPS = 12
_MANY_CELLS = 10**7  # From here on, the cells that might be discoveries take much memory.
# The scores are counted in bins: even ones up to 7, where the two laws cross, and then ever wider.
_SCORES = np.concatenate([np.arange(28) / 4, np.geomspace(7, 1e12, 100)])
_SQUARES = _SCORES**2


def outlier_density(ratio: Any) -> Any:
    """Return the outliers' density over that at zero, where ``z^2 / w^2`` is ``ratio``."""
    return (1 + ratio) ** -2


def _normal_density(squares: Any) -> Any:
    """Return that of the noise over that at zero. For a binary label it is its probability."""
    return np.exp(-0.5 * squares)


class MixtureLaw(NamedTuple):
    """The numbers of a tail, in the form that its formula takes.

    Attributes
    ----------
    odds, narrowness : float
        ``c`` and ``1 / w^2``.
    rejection : float
        The squared score from which the density is level.
    """

    odds: float
    narrowness: float
    rejection: float

    def terms(self, squares: Any) -> Results:
        """Return each squared score's ``density`` over that at zero, and its ``robustness`` weight.

        That weight is the influence function over the score. This method is traced.
        """
        accepted, capped = squares < self.rejection, np.fmin(squares, self.rejection)
        density = _normal_density(capped) + self.odds * outlier_density(self.narrowness * capped)
        return {
            "density": density * (1 / (1 + self.odds)),
            "robustness": derivative(-2 * np.log(density), capped) * accepted,
        }


@dataclass(frozen=True)
class Tail:
    """The outliers' part of the mixture.

    Attributes
    ----------
    odds : float
        ``c``: the density of outliers over that of noise, at a score of zero.
    width : float
        ``w``. It is infinite for binary data, where the mixture is that of flipped labels.
    threshold : float
        The score past which a cell is flagged.
    decay : float
        Twice the number of scores up to twice the threshold, over the number beyond. It is
        below 1 for outliers that stand apart, and from 2 up for a tail of the noise.
    apart : bool
        Whether outliers have no influence at all. The loss then has a flat law in place of this.
    """

    odds: float
    width: float
    threshold: float
    decay: float = 1.0
    apart: bool = False

    @classmethod
    def crossing_at(cls, threshold: float) -> Tail:
        """Return the flat tail under which a cell at a threshold is as likely an outlier as not."""
        return cls(max(math.exp(-(threshold**2) / 2), _LEAST_ODDS), math.inf, threshold)

    @property
    def stretch(self) -> float:
        """The unit in which a flat law takes the scores, to cross the noise at the threshold."""
        return max(self.threshold / CERTAIN, 1.0)

    @property
    def mixture(self) -> MixtureLaw:
        """The numbers that the formula of the loss takes."""
        if self.apart:
            return Tail.crossing_at(self.threshold / self.stretch).mixture
        return self._law

    @property
    def _law(self) -> MixtureLaw:
        width = float(self.width)
        return MixtureLaw(float(self.odds), width**-2, min(_REJECTION * width**2, 1e300))

    def terms(self, squares: Array) -> tuple[Array, Array]:
        """Return each squared score's density over that at zero, and its robustness weight."""
        terms = replay(MixtureLaw.terms, self.mixture, squares)
        return terms["density"], terms["robustness"]

    def log_density(self, squares: Array) -> Array:
        """Return the log density of each score, plus ``log(2 pi) / 2``."""
        outliers = self.odds * self.width * _outlier_law().area
        # Labels are flipped both ways, so their odds count twice.
        total = 1 + (outliers if self.width < math.inf else 2 * self.odds)
        found = replay(MixtureLaw.terms, self._law, squares, only=["density"])
        return np.log(found["density"] * ((1 + self.odds) / total))


class _Law(NamedTuple):
    """What follows from :func:`outlier_density`.

    Attributes
    ----------
    formula : Formula
        The ``density`` at a ratio, and its ``exponent``: the power of ``1 / z`` that it falls as.
    area : float
        The area under it at a width of 1, over that under the normal curve.
    far_exponent : float
        The exponent far out.
    """

    formula: Formula
    area: float
    far_exponent: float


@cache
def _outlier_law() -> _Law:
    def terms(ratio: Any) -> Results:
        density = outlier_density(ratio)
        return {"density": density, "exponent": ratio * derivative(-2 * np.log(density), ratio)}

    formula = Formula.of(terms, [Slot()])
    logs, step = np.linspace(-40, 40, 801, retstep=True)  # The trapezoid rule, in log(z).
    area = 2 * step * np.exp(logs) @ outlier_density(np.exp(2 * logs))
    return _Law(formula, float(area) / math.sqrt(2 * math.pi), float(formula(1e30)["exponent"]))


def highest_threshold(count: int) -> float:
    """Return a score that pure noise in ``count`` cells is unlikely to reach."""
    return math.sqrt(2 * math.log(count + 1) + 8)


def highest_rate(count: int) -> float:
    """Return the highest false discovery rate for which a fit of so many cells keeps the cells."""
    return 0.5 if count <= _MANY_CELLS else 0.2


def suspect_score(flagged_share: float, count: int) -> float:
    """Return a score below which no cell is a discovery, at a rate ``q`` up to the highest.

    Noise passes it ``q / (1 - q)`` times as often as cells are flagged, and 100 times more.
    """
    rate = highest_rate(count)
    return float(-special.ndtri(min(flagged_share * rate / (1 - rate) + 100 / count, 0.2) / 2))


def _histogram(squares: Array) -> Array:
    places = 4 * np.sqrt(np.fmin(squares, _SCORES[-1] ** 2))
    far = np.flatnonzero(places > 28)
    places[far] = 28 + np.log(places[far] / 28) * (99 / math.log(1e12 / 7))
    return shared_sums(places, 1.0, len(_SCORES))


def _beyond(counts: Array, *scores: float) -> list[float]:
    """Return how many scores of a histogram exceed each of some."""
    return list((counts.sum() - np.interp(scores, _SCORES, counts.cumsum() - counts / 2)).tolist())


def _threshold(counts: Array, highest: float) -> float:
    """Return the score at which the local false discovery rate is a half.

    The density of outliers is measured near that score, where the fitted law may not hold.
    """
    (low, high), total = _WINDOW, float(counts.sum())
    past_one, past_two, past_low, past_high = _beyond(counts, 1.0, 2.0, low, high)
    # Noise with lighter tails than normal, as of scheduled counts, shows that already at 2.
    normal = min(total, past_two / math.erfc(2 / math.sqrt(2)))
    expected = max(normal, 0.0) * math.erfc(low / math.sqrt(2))
    excess = past_low - past_high - expected - 3 * math.sqrt(expected) - 1
    peak = (total - past_one + 1) / 0.683 * math.sqrt(2 / math.pi)
    odds = max(excess, 0.0) / (high - low) / peak + math.exp(-(highest**2) / 2)
    return math.sqrt(max(-2 * math.log(odds), _LOWEST_THRESHOLD**2))


def _odds(share: float, width: float) -> float:
    share = min(share, _MOST_OUTLIERS)
    return max(share / (1 - share) / (width * _outlier_law().area), _LEAST_ODDS)


def fit_tail(squares: Array, cells: int) -> Tail:
    """Fit the mixture to a sample of squared scores by EM. The data has so many ``cells``."""
    counts = _histogram(squares)
    threshold = _threshold(counts, highest_threshold(cells))
    flagged, far = _beyond(counts, threshold, 2 * threshold)
    decay = (2 * (flagged - far) + 1) / (far + 1)
    # A tenth of an outlier is added, so that the estimates exist where the sample has none.
    counts[np.searchsorted(_SCORES, 10.0)] += 0.1
    outliers = counts * special.expit(_SQUARES - threshold**2)
    total, number = float(counts.sum()), float(outliers.sum())
    width = 2 * math.exp(outliers @ np.log(_SCORES + 1) / number)
    law, normal = _outlier_law(), _normal_density(_SQUARES)
    for _ in range(_EM_STEPS):
        terms = law.formula(_SQUARES / width**2)
        density = _odds(number / total, width) * terms["density"]
        outliers = counts * density / (density + normal)
        number = float(outliers.sum())
        # At the likeliest width the outliers' mean exponent is 1. Plain EM would multiply the
        # squared width by that mean. This longer step is the parameter-expanded one.
        mean = float(outliers @ terms["exponent"]) / number
        step = mean * (law.far_exponent - 1) / (law.far_exponent - mean)
        width = max(width * math.sqrt(max(step, 0.0)), _NARROWEST)
    return Tail(_odds(number / total, width), width, threshold, decay)


def fit_flips(squares: Array, minority: float, cells: int) -> Tail:
    """Return the tail for the likeliest rate of flipped binary labels.

    A label has the probability ``(p + c) / (1 + 2c)``. The rate must improve the likelihood
    clearly, and stay well below the share of the rarer label, the ``minority``.
    """
    thresholds, chances = np.linspace(highest_threshold(cells), 2.0, 50), _normal_density(squares)
    odds = np.exp(-(thresholds**2) / 2)
    gains = np.array([sum_of_logs(chances + c) - len(chances) * math.log1p(2 * c) for c in odds])
    gains[1:] -= np.where(odds[1:] > minority / 3, np.inf, 2.0)
    return Tail.crossing_at(float(thresholds[gains.argmax()]))


def tail_end(squares: Array, threshold: float, *, parts: int = 1) -> float:
    """Return the score that parts the tail of the noise from a group of cells beyond it.

    Cells are counted by octaves from the threshold on. A tail thins out, or stays
    level, so the answer is the thinnest octave before a clear rise, or else infinite.
    Each octave may be counted in several ``parts``.
    """
    octaves = np.log2(np.fmin(squares[squares > threshold**2], 1e70) / threshold**2) * parts // 2
    counts = np.bincount(octaves.astype(int))
    least = np.minimum.accumulate(counts)
    rises = np.flatnonzero(counts > 1.3 * least + 2 * np.sqrt(least + 1))
    return (
        threshold * 2 ** ((counts[: rises[0]].argmin() + 0.5) / parts) if len(rises) else math.inf
    )
