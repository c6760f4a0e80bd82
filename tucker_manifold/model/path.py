"""The path of candidates for an automatic rank.

1. The rank increases while a new component is significant. Where the spectrum has a gap at a
   small rank, this ends there.
2. Real spectra have no gap. So the path goes on under the prior on the core, whose strength is
   halved at each step, with room for three times the rank.
3. The choice so far is stripped of its shrinkage, and of its weakest directions one by one.

Each candidate is scored once on the held-out cells, and one rule chooses among them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..families.overdispersed import narrowed
from ..manifold.multilinear import Array
from ..manifold.point import singular_values, spread
from ..manifold.ranks import feasible_rank
from .estimate import Estimate
from .final import with_weights
from .growth import NewtonStep, best_rank, higher_rank, wanted_rank, wider
from .holdout import Holdout, choose
from .noise.cells import known_scale
from .starts import first_components

SMALL_RANK = 4  # Past this, the steps under the prior find the rank sooner than its increase does.
_PATIENCE = 2  # Steps in a row that gain nothing, after which a part of the path ends.
_SLIGHT = 0.005  # A gain in the score that is not worth shrinkage: half a percent of the error.
_STRONGEST = 4.0  # The first strength of the prior, over the variance of a held-out cell.
_IDLE = 0.005  # The energy a parameter, over the strength, of a direction that is shrunk away.
_HOPELESS = 0.03  # A loss in the score that the refit of a truncated fit will not win back.
_CLEAR = 10.0  # A loss in the total score that is several times its standard error.
_WEAK = 0.3  # Of the fit's variation. A stronger component is surely needed.


class Path:
    """Candidates with their held-out scores.

    All are scored under the variance factors of the first, and at the scale that the held-out
    cells show. So only their predictions differ.
    """

    def __init__(self, holdout: Holdout, first: Estimate) -> None:
        self._holdout, self._noise = holdout, first.noise_model() if holdout.usable else None
        self._scored: list[tuple[Estimate, Array]] = []
        self.add(first)

    def scores(self, estimate: Estimate) -> Array:
        """Return an estimate's score at each held-out cell. With none, the richest is best."""
        if self._noise is None:
            return np.full(2, estimate.freedom.total)
        prediction = self._holdout.predict(estimate.loss, estimate.point, self._noise)
        if estimate.task.family.calibrates:
            loss = estimate.loss.varied(family=prediction.calibrated(estimate.task.family))
            prediction = self._holdout.predict(loss, estimate.point, self._noise)
        scores = prediction.scores
        return scores - _SLIGHT if estimate.shrinkage else scores

    def add(self, estimate: Estimate) -> float:
        """Add a candidate, and return its mean score."""
        self._scored.append((estimate, scores := self.scores(estimate)))
        self._scored.sort(key=lambda pair: (pair[0].shrinkage > 0, pair[0].freedom.total))
        return float(scores.mean())

    def follow(self, steps: Iterator[Estimate], best: float = -math.inf) -> None:
        """Add candidates until they stop gaining on the ``best`` score of their own kind."""
        idle = 0
        for estimate in steps:
            score = self.add(estimate)
            # The score is smooth in the strength, so its first fall shows that the top is past.
            past_the_top = estimate.shrinkage and score < best
            best, idle = max(best, score), 0 if score > best + _SLIGHT / 2 else idle + 1
            if idle == _PATIENCE or past_the_top:
                break

    @property
    def choice(self) -> Estimate:
        """The candidate that the rule of choice takes."""
        return self._scored[choose([scores for _, scores in self._scored])][0]

    def at_best_strength(self) -> Estimate:
        """Return the best shrunk candidate, at the top of a parabola through its neighbours."""
        shrunk = [(own, float(scores.mean())) for own, scores in self._scored if own.shrinkage]
        shrunk.sort(key=lambda pair: -pair[0].shrinkage)
        place = int(np.argmax([score for _, score in shrunk]))
        best = shrunk[place][0]
        if not 0 < place < len(shrunk) - 1:
            return best
        before, top, after = (score for _, score in shrunk[place - 1 : place + 2])
        halvings = (after - before) / (2 * top - before - after) / 2
        return replace(best, shrinkage=best.shrinkage * 0.5**halvings)


def _increasing_ranks(estimate: Estimate, most: float) -> Iterator[Estimate]:
    tried = {estimate.rank}
    while max(estimate.rank) <= most and (grown := higher_rank(estimate)) is not None:
        if grown.rank in tried:
            return
        tried.add(grown.rank)
        yield (estimate := grown.annealed())


def _decreasing_strengths(estimate: Estimate, holdout: Holdout) -> Iterator[Estimate]:
    loss = estimate.loss
    variance = holdout.predict(loss, estimate.point, estimate.noise_model()).noise.variance
    if not known_scale(loss) and variance <= 100 * loss.least_variance:
        return  # The predictions are exact, up to rounding.
    strength, estimate = _STRONGEST * variance, estimate.weighted(misfit=True).with_noise()
    may_widen = True
    while True:
        estimate = estimate.shrunk(strength)
        if may_widen and (widths := wanted_rank(estimate)) != estimate.rank:
            # The largest core is shared out among the modes only once.
            may_widen = math.prod(widths) <= loss.store.largest_core
            estimate = estimate.at(wider(estimate, widths))
        estimate = estimate.refined()
        if estimate.saturated:  # It may predict well, but says nothing of outliers.
            return
        yield estimate
        strength /= 2


def _is_hopeless(lower: Estimate, whole: Estimate, path: Path) -> bool:
    """Tell whether the truncation of a fit would still lose to it after a refit.

    As in Akaike's criterion, each further parameter costs half a unit of held-out log density.
    """
    losses = path.scores(whole) - path.scores(lower)
    by_chance = _CLEAR / len(losses)
    overfit = (lower.freedom.total - whole.freedom.total) / (2 * whole.loss.store.summary.count)
    return bool(losses.mean() > _HOPELESS + by_chance or overfit > 2 * _SLIGHT + by_chance)


def _lower_rank(path: Path) -> Estimate | None:
    """Keep the significant components of the choice, or if that is all, drop the weakest."""
    estimate = path.choice
    step = NewtonStep.at(estimate)
    rank = step.significant_rank()
    if rank == estimate.rank and not estimate.shrinkage:
        # A spare component takes a direction in several modes, all about as weak.
        sizes = [s[-1] if len(s) > 1 else math.inf for s in singular_values(step.point)]
        if min(sizes) > _WEAK * spread(step.point):
            return None
        ranks = [r - (size < 2 * min(sizes)) for r, size in zip(rank, sizes, strict=True)]
        rank = feasible_rank(estimate.loss.shape, ranks)
    lower = step.estimate.at(step.truncated(rank)).shrunk(0.0)
    return None if lower.saturated or _is_hopeless(lower, estimate, path) else lower.refined()


def _trimmed(estimate: Estimate) -> Estimate:
    """Drop the directions that the prior has shrunk to nothing."""
    step = NewtonStep.at(estimate)
    rank = best_rank(step.point, _IDLE * estimate.shrinkage, noisy=True)
    return estimate.at(step.truncated(rank))


def _by_rank_increase(start: Estimate, holdout: Holdout, most: float) -> Estimate:
    """Follow the first part of the path, under one variance for all cells."""
    path = Path(holdout, start)
    path.follow(_increasing_ranks(start, most), float(path.scores(start).mean()))
    found = path.choice
    found = found.with_noise() if found.task.family.calibrates else found
    cells = found.loss.sampled(found.point)
    if family := narrowed(found.task.family, found.loss.family, cells.block.y, cells.eta):
        blank = Estimate.blank(replace(found.task, family=family), found.loss.varied(family=family))
        return _by_rank_increase(blank.at(found.point).annealed(), holdout, most)
    return found


def search(blank: Estimate, holdout: Holdout, pilot: Estimate | None, *, shrink: bool) -> Estimate:
    """Return the chosen candidate, fitted to the training cells."""
    shrink, training = shrink and holdout.usable, holdout.training
    if pilot and shrink and pilot.weighting.misfit:
        plain = pilot.on(training).refined()
    else:
        start = pilot.on(training) if pilot else first_components(blank.on(training), None)
        plain = _by_rank_increase(start.annealed(), holdout, SMALL_RANK if shrink else math.inf)
        plain = with_weights(plain, misfit=shrink and max(plain.rank) > SMALL_RANK)
    path = Path(holdout, plain)
    if shrink:
        path.follow(_decreasing_strengths(plain, holdout))
    while holdout.usable and (lower := _lower_rank(path)) is not None:
        path.add(lower)
        if path.choice is not lower:
            break
    return _trimmed(path.at_best_strength()) if path.choice.shrinkage else path.choice
