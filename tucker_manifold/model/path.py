"""The path of candidates from a start to the final rank.

A path is made of *stretches*. Each is a function that goes on from the choice so far, and adds
candidates. A candidate is scored once on the held-out observations, and one rule chooses.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from ..manifold.multilinear import Array, Shape
from ..manifold.point import TuckerPoint, constant, singular_values, spread
from ..manifold.ranks import feasible_rank
from .estimate import Estimate
from .growth import NewtonStep, grow, higher_rank, with_rank
from .holdout import Holdout, Judge, choose

SLIGHT = 0.005  # A gain in the held-out score of half a percent of the error.
PATIENCE = 2  # Candidates in a row that gain nothing, after which a stretch ends.
_HOPELESS = 0.03  # A loss in the score that the refit of a truncated fit will not win back.
_CLEAR = 10.0  # A loss in the total score that is several times its standard error.
_WEAK = 0.3  # Of the fit's variation. A stronger component is surely needed.


class Path:
    """Candidates with their held-out scores."""

    def __init__(self, holdout: Holdout, first: Estimate) -> None:
        self.holdout = holdout
        self.restart(first)

    def restart(self, first: Estimate) -> None:
        """Forget all candidates, and go on from one."""
        self.candidates = [first]
        self._scores: dict[Estimate, Array] = {}
        self._judge: Judge | None = None

    @property
    def judge(self) -> Judge:
        """That of the first candidate, so that only the predictions of the others differ."""
        if self._judge is None:
            self._judge = self.holdout.judge(self.candidates[0])
        return self._judge

    def scores(self, estimate: Estimate) -> Array:
        """Return the score of each held-out observation. With none, the richest fit is best."""
        if not self.holdout.usable:
            return np.full(2, estimate.freedom.total)
        if estimate not in self._scores:
            scores = self.judge.scores(self.holdout.fits(estimate))
            self._scores[estimate] = scores - estimate.prior.handicap
        return self._scores[estimate]

    def score(self, estimate: Estimate) -> float:
        """Return the mean held-out score."""
        return float(self.scores(estimate).mean())

    def add(self, estimate: Estimate) -> None:
        """Add a candidate."""
        self.candidates.append(estimate)

    def follow(
        self, candidates: Iterable[Estimate], best: float = -math.inf, *, smooth: bool = False
    ) -> None:
        """Add candidates until they stop gaining on the ``best`` score.

        If the score is ``smooth`` along them, its first fall shows that the top is past.
        """
        idle = 0
        for estimate in candidates:
            self.add(estimate)
            score = self.score(estimate)
            idle = 0 if score > best + SLIGHT / 2 else idle + 1
            if idle == PATIENCE or (smooth and score < best):
                break
            best = max(best, score)

    @property
    def best(self) -> Estimate:
        """The candidate of the highest score."""
        return max(self.candidates, key=self.score)

    @property
    def choice(self) -> Estimate:
        """The simplest candidate that the best does not clearly beat."""
        if len(self.candidates) == 1:
            return self.candidates[0]
        ordered = sorted(self.candidates, key=lambda own: (own.prior.handicap, own.freedom.total))
        return ordered[choose([self.scores(own) for own in ordered])]


Stretch: TypeAlias = Callable[[Path], None]


def first_component(blank: Estimate, origin: TuckerPoint | None = None) -> Estimate:
    """Return the usual start: one step of rank one from an ``origin``, such as a constant.

    The peaks of the signal have no gradient there, since they look like outliers. A second
    direction would keep that hole in the fit, and nothing would ever remove it.
    """
    start = blank.at(origin or constant(blank.loss.shape, 0.0)).with_noise()
    first = grow(start, [1] * len(blank.rank), first=True)
    assert first is not None
    return first


def _growing(estimate: Estimate, step: Callable[[Estimate], Estimate | None]) -> Iterator[Estimate]:
    """Yield refitted estimates of ever higher rank, until ``step`` finds no new one."""
    tried = {estimate.rank}
    while True:
        grown = step(estimate)
        if grown is None or grown.rank in tried:
            return
        tried.add(grown.rank)
        estimate = grown.annealed()
        yield estimate


def significant_ranks(path: Path, *, cap: Shape, strictness: float = 1.0) -> None:
    """Add components while they are significant, up to a given rank.

    Each step removes what hides the next: a large level hides the signal, strong components hide
    weak ones, and the signal hides small outliers.
    """

    def step(estimate: Estimate) -> Estimate | None:
        return None if estimate.rank == cap else grow(estimate, cap, strictness=strictness)

    path.restart(path.choice.annealed())
    for estimate in _growing(path.choice, step):
        path.restart(estimate)


def given_rank(path: Path, *, rank: Shape) -> None:
    """Go to a given rank at once, whether its components are significant or not."""
    estimate = path.choice
    if estimate.rank != rank:
        estimate = with_rank(estimate, rank).annealed()
    path.restart(estimate.prior.tuned(estimate, path.holdout))


def stretches_to(rank: Shape) -> tuple[Stretch, ...]:
    """Return the path to a given rank: its significant components first, and then the others."""
    return partial(significant_ranks, cap=rank), partial(given_rank, rank=rank)


def higher_ranks(path: Path, *, most: float = math.inf) -> None:
    """Add significant components while the score gains, until a mode's rank passes ``most``."""

    def step(estimate: Estimate) -> Estimate | None:
        return None if max(estimate.rank) > most else higher_rank(estimate)

    def tuned(estimate: Estimate) -> Estimate:
        return estimate.prior.tuned(estimate, path.holdout)

    first = tuned(path.choice.annealed())
    path.restart(first)
    path.follow(map(tuned, _growing(first, step)), path.score(first))


def _truncated(estimate: Estimate) -> Estimate | None:
    """Keep the significant components, with no shrinkage. If that is all, drop the weakest."""
    step, prior = NewtonStep.at(estimate), estimate.prior.unshrunk
    rank = step.significant_rank()
    if rank == estimate.rank and prior is estimate.prior:
        # A spare component takes a direction in several modes, all about as weak.
        sizes = [own[-1] if len(own) > 1 else math.inf for own in singular_values(step.point)]
        if min(sizes) > _WEAK * spread(step.point):
            return None
        ranks = [r - (size < 2 * min(sizes)) for r, size in zip(rank, sizes, strict=True)]
        rank = feasible_rank(estimate.loss.shape, ranks)
    return replace(estimate.at(step.truncated(rank)), prior=prior)


def _is_hopeless(lower: Estimate, whole: Estimate, path: Path) -> bool:
    """Tell whether the truncation of a fit would still lose to it after a refit.

    As in Akaike's criterion, each further parameter costs half a unit of held-out log density.
    """
    others = [with_rank(own, lower.rank) for own in path.holdout.fits(whole)[1:]]
    losses = path.scores(whole) - path.judge.scores([lower, *others])
    by_chance = _CLEAR / len(losses)
    overfit = (lower.freedom.total - whole.freedom.total) / (2 * whole.loss.count)
    return bool(losses.mean() > _HOPELESS + by_chance or overfit > 2 * SLIGHT + by_chance)


def lower_ranks(path: Path) -> None:
    """Take components away while that is the better choice. This finds a gap in the spectrum."""
    while path.holdout.usable:
        lower = _truncated(path.choice)
        if lower is None or lower.saturated or _is_hopeless(lower, path.choice, path):
            return
        lower = lower.prior.tuned(lower.alternated(), path.holdout)
        path.add(lower)
        if path.choice is not lower:
            return
