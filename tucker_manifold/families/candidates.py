"""The families that could have made some data, given the set that its responses lie in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from . import distributions
from .base import Family
from .bernoulli import Bernoulli
from .beta import Beta
from .binomial import Binomial
from .censored import CensoredGaussian
from .gamma import Gamma
from .gaussian import Gaussian
from .inputs import Array
from .negative_binomial import NegativeBinomial
from .ordinal import Ordinal
from .poisson import Poisson
from .tweedie import Tweedie
from .zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson

MOST_LEVELS = 11  # A scale from 0 to 10 is the longest in common use.
_PILE = 0.01  # So large a share of measurements at one extreme is a limit, not chance.
_LARGEST_LOG = 50.0  # No exposure is e to this power, so a larger offset is not a logarithm.


@dataclass(frozen=True)
class Support:
    """What holds for every response.

    Attributes
    ----------
    low, high : float
        The extremes.
    whole : bool
        Whether all are whole numbers.
    levels : tuple of float
        The distinct responses, or none if there are more than ``MOST_LEVELS``.
    trials : bool
        Whether each comes with a number of trials.
    """

    low: float
    high: float
    whole: bool
    levels: tuple[float, ...]
    trials: bool

    @property
    def counts(self) -> bool:
        """Whether they look like counts. A few levels without a zero are a rating."""
        return self.whole and (self.low == 0 or (self.low > 0 and not self.levels))

    @property
    def shares(self) -> bool:
        """Whether they look like shares. Smaller ones are only amounts, since 1 is out of reach."""
        return self.low >= 0 and 0.5 < self.high <= 1


@dataclass(frozen=True)
class Candidate:
    """A family, and how to score it.

    Attributes
    ----------
    family, pilot : Family
        The family, and the one whose fit lends it a predictor. A link needs only one fit.
    law : callable or None
        Its distribution function, of the response, the mean and a spread. None for levels.
    power : float or None
        The power of the mean that the spread multiplies in the variance, if it has a
        spread. The link is the identity at 0, and otherwise that of the pilot.
    shares : tuple of float
        The values to try for a further argument of the law, if it has one.
    """

    family: Family
    pilot: Family
    law: Callable[..., Array] | None = None
    power: float | None = None
    shares: tuple[float, ...] = ()


def evident_family(support: Support) -> Family | None:
    """Return the family that the support leaves no doubt of, if there is one."""
    if support.trials:
        return Binomial()
    if support.levels == (0, 1):
        return Bernoulli()
    if len(support.levels) == 2 and not support.counts:
        return Ordinal(levels=support.levels)
    return Gaussian() if support.low == support.high else None


def simplest_family(support: Support) -> Family:
    """Return the family to take when nothing but the support is known."""
    return evident_family(support) or (Poisson() if support.counts else Gaussian())


def _for_counts(support: Support) -> list[Candidate]:
    on_logs = partial(Candidate, pilot=NegativeBinomial())
    found = [
        on_logs(Poisson(), law=distributions.negative_binomial_cdf),
        on_logs(NegativeBinomial(), law=distributions.negative_binomial_cdf, power=2),
    ]
    if support.low > 0:
        return [*found, on_logs(Gamma(), law=distributions.gamma_cdf, power=2)]
    both = distributions.inflated_negative_binomial_cdf
    return [
        *found,
        on_logs(ZeroInflatedPoisson(), law=distributions.zero_inflated_cdf, power=2),
        on_logs(ZeroInflatedNegativeBinomial(), law=both, power=2, shares=(0.15, 0.4, 0.65, 0.85)),
    ]


def _for_shares(support: Support) -> list[Candidate]:
    """Return only families whose means lie between 0 and 1."""
    clipped = CensoredGaussian(lower=0.0, upper=1.0)
    found = [Candidate(clipped, clipped, distributions.normal_cdf, 0)]
    if support.low > 0 and support.high < 1:
        found.insert(0, Candidate(Beta(), Beta(), distributions.beta_cdf, 1))
    return found


def _for_measurements(support: Support, y: Array) -> list[Candidate]:
    found = []
    if support.low > 0:
        found.append(Candidate(Gamma(), Gamma(), distributions.gamma_cdf, 2))
    if support.low == 0:
        found.append(Candidate(Tweedie(), Tweedie(), distributions.tweedie_cdf, 1.5))
    lower, upper = (
        end if np.count_nonzero(y == end) > max(1, _PILE * len(y)) else None
        for end in (support.low, support.high)
    )
    if (lower, upper) != (None, None):
        censored = CensoredGaussian(lower=lower, upper=upper)
        found.append(Candidate(censored, censored, distributions.normal_cdf, 0))
    return found


def candidates(support: Support, y: Array, offset: Array | None) -> list[Candidate]:
    """Return the candidates, simplest first, given a sample of responses and their offsets.

    An offset is on the link scale, so with one all candidates share a link: the logarithm
    for counts, and the identity for measurements with negative values.
    """
    gaussian = Candidate(Gaussian(), Gaussian(), distributions.normal_cdf, 0)
    found = [gaussian]
    if support.counts:
        # A pilot's own error counts against Poisson, which has no spread to take it up. So the
        # next candidate is one that is Poisson at heart.
        poisson, spread, *others = _for_counts(support)
        found = [poisson, spread, gaussian, *others]
    elif support.shares:
        found = _for_shares(support)
    elif not support.levels:
        found += _for_measurements(support, y)
    if offset is None:
        ordinal = [Ordinal(levels=support.levels)] if support.levels else []
        return found + [Candidate(family, family) for family in ordinal]
    if support.low < 0 and not support.levels:
        return found
    if support.counts and np.abs(offset).max() < _LARGEST_LOG:
        return [candidate for candidate in found if candidate is not gaussian]
    raise ValueError(
        "family='auto' cannot tell the scale of the offset for this data. Name the family: "
        "'gaussian' if the offset is in the data's units, or one such as 'poisson', 'gamma' or "
        "'tweedie' if it is a logarithm."
    )
