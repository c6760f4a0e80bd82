"""The additive baseline as a rival, for data such as ratings, whose slices have few cells.

A slice with a handful of cells can show its level, and little more. A low-rank fit spends several
parameters on it, and can then predict worse than one well shrunk effect does.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ...losses.cells import Cells
from ...manifold.approximation import truncate
from ...manifold.multilinear import Array
from ...manifold.point import TuckerPoint, orthonormalize, singular_values
from ...manifold.ranks import feasible_rank
from ...solvers.descent import PrunedGradientDescent, Run
from ...solvers.progress import Status
from ...solvers.stages import Stage
from ..holdout import Contest
from ..noise.leverage import DegreesOfFreedom
from ..path import Path
from .baseline import MainEffects, fit_baseline, fit_effects, has_thin_slices
from .noise import CellEstimate
from .priors import CellPrior

_ROUNDING = 1e-11  # Beside a vast level, a sum of effects is a product to so many digits.


@dataclass(frozen=True, kw_only=True)
class Additive(CellPrior):
    """A normal prior on the effect of each slice, which allows no interaction between them."""

    effects: MainEffects

    @property
    def point(self) -> TuckerPoint:
        """The effects at their own rank. A mode with under one degree of freedom has none."""
        point = orthonormalize(self.effects.point)
        pairs = zip(self.effects.shares, singular_values(point), strict=True)
        wanted = [
            2 if shares.sum() >= 1 and values[-1] > _ROUNDING * values[0] else 1
            for shares, values in pairs
        ]
        return truncate(point, feasible_rank(point.shape, wanted))

    def freedom(self, estimate: CellEstimate) -> DegreesOfFreedom:
        return DegreesOfFreedom(1.0, self.effects.shares)

    def updated(self, estimate: CellEstimate) -> CellEstimate:
        """Fit the effects together with their prior, under the estimate's own pruning."""
        rule = estimate.objective.terms[1]

        def robustness(cells: Cells) -> Array | float:
            rule.reweigh(cells)
            return 1.0 if cells.robustness is None else cells.robustness

        prior = replace(self, effects=fit_effects(estimate.loss, self.effects, robustness))
        return replace(estimate, prior=prior, point=prior.point)

    def descended(
        self, solver: PrunedGradientDescent, stage: Stage, steps: int, tick: Callable[[], object]
    ) -> Run[Any]:
        """Take no step, since any would add an interaction."""
        run = PrunedGradientDescent(max_iterations=0).minimize(stage)
        return replace(run, status=Status.CONVERGED) if self.effects.converged else run

    def is_unstable(self, estimate: CellEstimate, trained: TuckerPoint, skill: float) -> bool:
        return False


def additive_effects(path: Path) -> None:
    """Go on from the additive effects, if the choice so far has a negative skill beside them."""
    choice = path.choice
    task, loss = choice.task, choice.loss
    # The effects would ignore whatever else is known of the tensor.
    is_free = not (task.structure or task.penalties or choice.tied.groups)
    if not (path.holdout.usable and is_free and has_thin_slices(loss.store)):
        return
    prior = Additive(effects=fit_baseline(loss))
    rival = replace(choice, prior=prior, point=prior.point, noise=replace(choice.noise, model=None))
    rival = rival.noise.homoscedastic(rival).with_prior()
    judge = path.holdout.judge(rival)
    if Contest.of(judge.predict([choice]), judge.predict([rival]), judge).skill < 0:
        path.restart(rival.with_noise())
