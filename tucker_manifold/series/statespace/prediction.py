"""Predict the hidden cells of some series, within the record and after it.

Within it, the series share their innovations. After it, they may share a common course. Each kind
of sharing gets the weight that held-out cells give it, and those cells calibrate the variance too.
They are held out as the real ones are missing: in runs like the gaps, and at the end.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import special

from ...manifold.multilinear import Array
from .model import Memory, plain_panel
from .panel import Panel
from .shared import conditional_mean

Course: TypeAlias = Callable[[Array], Array]  # From some cells to hide to every predictor.

_ORIGINS = 4  # Of the forecasts that are held out.
_LONGEST_TRIAL = 1 / 8  # Of the record, for one of them.
_RARE = 0.02  # Outliers up to this share of a series are left out of its mean.
_COVERED = 0.9  # The share of held-out cells that the variance is set to cover.
_PRIOR_CELLS = 30  # Held-out cells count for half at this number.


@dataclass(frozen=True)
class PredictiveLaw:
    """The law of a new observation of each cell. Arrays have one row a series.

    Attributes
    ----------
    eta, variance : ndarray
        The mean and the variance of the predictor less its offset, white noise included.
    dispersion : ndarray
        Of the family's own law around that predictor.
    correction : ndarray
        What each cell's predictor gains from its median to its mean.
    """

    panel: Panel
    eta: Array
    variance: Array
    dispersion: Array
    correction: Array

    def mean(self) -> Array:
        """Return the mean of each cell."""
        return self.panel.mean(self.eta + self.correction)

    def quantile(self, score: float) -> Array:
        """Return the quantile at ``Phi(score)``."""
        panel = self.panel
        if not panel.sampled:
            return panel.mean(self.eta + score * np.sqrt(self.variance))
        # The whole departure is shared between the predictor and the draw, by their variances.
        error = self.variance * panel.information(self.eta)
        share = error / (error + self.dispersion)
        moved = self.eta + panel.offset + score * np.sqrt(self.variance * share)
        moved = panel.family.inside(moved + self.correction * (1 - share), **panel.inputs)
        return panel.family.response_at(score, moved, self.dispersion * (1 - share), **panel.inputs)


def _common_course(memory: Memory, values: Array, relative: Array) -> Course | None:
    """Fit each group's common course and the rest. Return their prediction without some cells.

    The groups are the slices of the shortest mode. Series on a ``relative`` scale, such as the
    logarithm, follow the course one for one, and others in proportion to their noise.
    """
    sides, seen = np.array(memory.sides), memory.seen
    if len(values) == 1:
        return None
    groups = np.zeros(len(values), dtype=int)
    if np.count_nonzero(sides > 1) > 1:
        groups = np.indices(memory.sides)[np.where(sides > 1, sides, np.inf).argmin()].ravel()
    roots = np.sqrt(np.sum(memory.smoothed.precisions, axis=1) / seen.sum(axis=1).clip(1))
    loadings = np.where(relative, 1.0, 1 / roots.clip(1e-150))[:, None] * (roots > 0)[:, None]
    member = groups == np.arange(groups.max() + 1)[:, None]
    totals = (member @ (roots * loadings[:, 0])).clip(1e-300)
    base = memory.centres[:, None] + memory.fixed
    common = (member * roots) @ (values - base) / totals[:, None]
    course = Memory(plain_panel(common, member @ seen), [len(common)], memory.periods).fit()
    left = plain_panel(values - base - loadings * common[groups], seen)
    rest = Memory(left, memory.sides, memory.periods).fit()

    def without(hidden: Array) -> Array:
        shared = course.without(hidden[:1]).mean()[groups]
        return base + loadings * shared + rest.without(hidden).mean()

    return without


def _weight(errors: Array, other: Array) -> float:
    """Return the share of the other prediction at which the mean absolute error is least.

    It is drawn towards a half, by as much as the errors leave it in doubt.
    """
    shares = np.linspace(0, 1, 21)
    costs = np.array([np.abs(errors + share * (other - errors)).mean() for share in shares])
    chances = np.exp(-min(len(errors), 10 * _PRIOR_CELLS) * (costs / (costs.min() + 1e-300) - 1))
    return float(chances @ shares / chances.sum())


def _inflation(scores: Array) -> float:
    """Return the factor of the variance with which held-out cells are covered."""
    if not len(scores):
        return 1.0
    found = np.quantile(np.abs(scores), _COVERED) / special.ndtri((1 + _COVERED) / 2)
    return float(found.clip(0.05, 10) ** (2 * len(scores) / (len(scores) + _PRIOR_CELLS)))


def _trial(
    memory: Memory, masks: list[tuple[Array, Array]], shared: Callable[[Memory, Array], Array]
) -> tuple[float, float]:
    """Return the weight of a shared prediction, and the inflation of the variance.

    Each mask is a pair: the cells to hide, and those of them to score.
    """
    own, other = [np.zeros(0)], [np.zeros(0)]
    for hidden, scored in masks:
        blind, scored = memory.without(hidden), scored & memory.seen
        deviations = np.sqrt(blind.smoothed.variances + memory.noise())
        own.append(((memory.response - blind.mean()) / deviations)[scored])
        other.append(((memory.response - shared(blind, hidden)) / deviations)[scored])
    errors, others = np.concatenate(own), np.concatenate(other)
    weight = _weight(errors, others) if len(errors) else 0.5
    return weight, _inflation(errors + weight * (others - errors))


def _like_the_gaps(missing: Array, seen: Array) -> Array:
    """Return the gaps, moved to other series and times. One observed cell of each series stays."""
    hidden = np.roll(missing, (len(missing) // 3 + 1, missing.shape[1] // 3), axis=(0, 1)) & seen
    return hidden & (seen & ~hidden).any(axis=1, keepdims=True)


def _from_own_memory(memory: Memory) -> PredictiveLaw:
    """Return the law of each cell with nothing shared. One that is seen is left out for it."""
    found, own = memory.smoothed, memory.sampling()
    hidden = found.variances + memory.noise() - own
    alone = 1 / found.informations.clip(1e-300) - memory.outlying - own
    variance, eta = np.where(memory.seen, alone.clip(0.0), hidden), memory.mean()
    return PredictiveLaw(memory.panel, eta, variance, memory.dispersion(), _correction(memory, eta))


def _correction(memory: Memory, eta: Array) -> Array:
    """Return the shift that makes the mean unbiased, judged with each cell left out in turn."""
    seen, found = memory.seen, memory.smoothed
    outliers = seen & (memory.outlying > 0)
    # Large values that come often, as in intermittent demand, are part of the mean.
    often = outliers.sum(axis=1, keepdims=True) > _RARE * seen.sum(axis=1, keepdims=True) + 2
    left_out = memory.response - found.errors / found.informations.clip(1e-300)
    eta = eta + np.where(seen, left_out - memory.mean(), 0.0)
    return memory.correction(eta, seen & (often | ~outliers))


def _in_gaps(law: PredictiveLaw, memory: Memory, completed: Array, stop: int) -> PredictiveLaw:
    """Bring the shared innovations into the cells that are missing before the time ``stop``."""
    seen = memory.seen
    missing, hidden = ~seen & (np.arange(seen.shape[1]) < stop), np.zeros_like(seen)
    if not missing.any():
        return law
    hidden[:, :stop] = _like_the_gaps(missing[:, :stop], seen[:, :stop])
    weight, inflation = _trial(memory, [(hidden, hidden)], lambda own, _: conditional_mean(own))
    eta = np.where(missing, law.eta + weight * (completed - law.eta), law.eta)
    return replace(law, eta=eta, variance=np.where(missing, inflation, 1.0) * law.variance)


def _held_out_ends(memory: Memory, first: int, stop: int) -> list[tuple[Array, Array]]:
    """Return the masks of some forecasts within the record. They do not depend on the horizon."""
    seen, times = memory.seen, np.arange(memory.seen.shape[1])
    longest = 2 * max([*memory.periods[:1], 10])
    reach, masks = max(1, int(min(_LONGEST_TRIAL * (stop - 1 - first), longest))), []
    for origin in stop - reach - np.arange(_ORIGINS) * -(-reach // 3):
        if origin > first + 2:
            hidden = np.broadcast_to(times >= origin, seen.shape)
            begun = seen[:, :origin].any(axis=1, keepdims=True)
            masks.append((hidden, hidden & (times < origin + reach) & begun))
    return masks


def _in_future(
    law: PredictiveLaw, memory: Memory, course: Course | None, first: int, stop: int
) -> PredictiveLaw:
    """Bring the common course into the times from ``stop`` on."""
    seen, future = memory.seen, np.arange(memory.seen.shape[1]) >= stop
    masks = _held_out_ends(memory, first, stop)
    weight, inflation = _trial(
        memory, masks, lambda own, hidden: course(hidden) if course else own.mean()
    )
    if course:
        blend = memory.mean() + weight * (course(np.zeros_like(seen)) - memory.mean())
        correction = np.where(future, _correction(memory, blend), law.correction)
        law = replace(law, eta=np.where(future, blend, law.eta), correction=correction)
    # One last value cannot tell a spike from a step, so the interval allows for both.
    latest = len(future) - 1 - seen[:, ::-1].argmax(axis=1)[:, None]
    undecided = np.take_along_axis(memory.outlying + memory.jumps, latest, axis=1) / 2
    return replace(
        law, variance=np.where(future, inflation * law.variance + undecided, law.variance)
    )


def predict(memory: Memory, relative: Array | None = None, *, gaps: bool = True) -> PredictiveLaw:
    """Return the law of every cell that is not seen. Without ``gaps``, only the future matters.

    ``relative`` marks the series on a scale such as the logarithm. By default the link says so.
    """
    first, stop = memory.times
    law, completed = _from_own_memory(memory), conditional_mean(memory)
    law = _in_gaps(law, memory, completed, stop) if gaps else law
    if stop == memory.seen.shape[1]:
        return law
    relative = np.full(len(completed), memory.panel.linked) if relative is None else relative
    return _in_future(law, memory, _common_course(memory, completed, relative), first, stop)
