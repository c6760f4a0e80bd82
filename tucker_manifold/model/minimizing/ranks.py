"""The stretches by which ``minimize`` reaches a rank, or chooses one."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

from ...losses.base import Loss
from ...manifold.approximation import truncate
from ...manifold.multilinear import Shape
from ...manifold.point import TuckerPoint, spread
from ...manifold.ranks import feasible_rank
from ...solvers.descent import PrunedGradientDescent
from ..estimate import Estimate, Prior
from ..growth import LARGEST_CORE
from ..holdout import choose
from ..loop import Fit, Plan
from ..path import PATIENCE, Path
from .any_loss import UnknownNoise
from .directions import along_gradient

Growth: TypeAlias = Callable[[Estimate], Estimate | None]

_VANISHED = 1e-5  # Of the cost at half the tensor.
_UNUSED = 3.0  # Times the solver's tolerance: a run may end so far from a lower rank.


def evenly(estimate: Estimate, cap: Shape | None = None) -> Estimate | None:
    """Raise the rank of every mode, up to a ``cap``."""
    shape = estimate.loss.shape
    # With no test of significance, each spare direction is a risk. So low ranks rise by one.
    pairs = zip(estimate.rank, cap or shape, strict=True)
    rank = feasible_rank(shape, [min(own + 1 + own // 8, most) for own, most in pairs])
    return None if rank == estimate.rank else along_gradient(estimate, rank)


def _refits(estimate: Estimate, growth: Growth) -> Iterator[Estimate]:
    """Yield refitted estimates of ever higher rank."""
    grown = growth(estimate)
    while grown is not None:
        estimate = grown.annealed()
        yield estimate
        grown = growth(estimate)


@dataclass(frozen=True)
class WhileItMoves:
    """Raise the rank until that changes the tensor by less than a relative ``tolerance``.

    Attributes
    ----------
    chooses : bool
        Whether the tolerance is to choose the rank. Otherwise the rank was given.
    """

    growth: Growth
    tolerance: float
    chooses: bool = True

    def __call__(self, path: Path) -> None:
        estimate = path.choice.annealed()
        size = TuckerPoint.norm if self.chooses else spread
        for higher in _refits(estimate, self.growth):
            change, estimate = (higher.point - estimate.point).norm(), higher
            if change <= self.tolerance * size(estimate.point):
                break
            if self.chooses and estimate.point.core.size > LARGEST_CORE:
                raise ValueError(
                    f"At rank {estimate.rank}, a higher one still changes the tensor by "
                    f"{change / estimate.point.norm():.2g} of its norm. Raise tolerance, or give "
                    "the rank. If the data is noisy, give validation in place of tolerance."
                )
        if self.chooses:
            estimate = estimate.at(estimate.point.truncated(tolerance=self.tolerance))
        path.restart(estimate)


def by_held_out(path: Path, simpler: Estimate, richer: Estimate) -> bool:
    """Tell whether the held-out observations clearly prefer the richer of two estimates."""
    return choose([path.scores(simpler), path.scores(richer)]) == 1


def by_loss(validation: Loss, path: Path, simpler: Estimate, richer: Estimate) -> bool:
    """Tell whether a second loss is lower at the richer of two estimates."""
    points = (own.task.units.restore(own.point) for own in (simpler, richer))
    before, after = (validation.evaluate_at(point).cost for point in points)
    if math.isinf(before) and math.isinf(after):
        raise ValueError("The validation loss is not finite at the fits. Check its data for NaN.")
    return after < before


@dataclass(frozen=True)
class WhileItGains:
    """Raise the rank while the richer fit ``wins``. Then lower each mode's until it would win."""

    growth: Growth
    wins: Callable[[Path, Estimate, Estimate], bool]

    def __call__(self, path: Path) -> None:
        best, idle = path.choice.annealed(), 0
        path.restart(best)
        for estimate in _refits(best, self.growth):
            if estimate.saturated or estimate.point.core.size > LARGEST_CORE:
                break
            best, idle = (estimate, 0) if self.wins(path, best, estimate) else (best, idle + 1)
            if idle == PATIENCE:
                break
        # Each lower rank meets the best fit too, or many slight losses would add up.
        path.restart(
            _lowest(best, lambda low, last: any(self.wins(path, low, own) for own in (last, best)))
        )


def _lowered(estimate: Estimate, modes: Shape) -> Estimate | None:
    """Refit with one direction less in some modes, or return None if they have only one."""
    wanted = [rank - (k in modes) for k, rank in enumerate(estimate.rank)]
    rank = feasible_rank(estimate.loss.shape, wanted)
    if rank == estimate.rank:
        return None
    return estimate.at(truncate(estimate.point, rank)).annealed()


def _lowest(estimate: Estimate, is_needed: Callable[[Estimate, Estimate], bool]) -> Estimate:
    """Lower the rank of each mode in turn, until the richer of two fits ``is_needed``."""
    for group in estimate.tied.partition(len(estimate.rank)):
        lower = _lowered(estimate, group)
        while lower is not None and not is_needed(lower, estimate):
            estimate, lower = lower, _lowered(lower, group)
    return estimate


def simplest_interpolant(plan: Plan, found: Fit, _: object) -> Plan | None:
    """Finish at the lowest rank that does as well, if the cost has all but vanished.

    Many tensors may then fit the data exactly, so spare components do not fade by themselves.
    """
    estimate, objective = found.estimate, found.estimate.objective

    def cost(own: Estimate) -> float:
        return objective.evaluate(own.point).cost

    vanished = _VANISHED * cost(estimate.at(estimate.point / 2))
    if not 0 <= cost(estimate) < vanished < math.inf:
        return None
    # The weights stay as they are, or a lower rank would give up the readings that it misses.
    frozen = replace(estimate, noise=UnknownNoise(objective), prior=Prior())
    lowest = _lowest(frozen, lambda lower, _: cost(lower) > vanished)
    if lowest is frozen:
        return None
    lowest = lowest.run(PrunedGradientDescent(), last=True)[0]
    if cost(lowest) > cost(estimate) + 1e-15 * vanished:
        return None
    return plan.finishing(estimate.at(lowest.point), found.verdict)


def used_part(point: TuckerPoint, tolerance: float) -> TuckerPoint:
    """Return a point without the directions that a solver's tolerance cannot tell from zero."""
    size = point.norm() or 1.0
    return point.truncated(tolerance=max(_UNUSED * tolerance * spread(point) / size, 1e-13))
