"""A candidate fit of a family over fibres, and the steps that improve it.

A fibre is one observation: it is held out, scored and pruned as a whole. Components are added as
for any other fit, from the working responses of iteratively reweighted least squares.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..losses.base import Sum
from ..losses.entrywise import EntrywiseLoss
from ..losses.fibres import FibreLoss
from ..manifold.multilinear import Array, Shape
from ..manifold.point import TuckerPoint
from ..solvers.descent import PrunedGradientDescent, Run
from ..solvers.objective import Smooth
from ..solvers.pruning.sparse import SparseComponent
from ..solvers.stages import Fixed
from .estimate import ROUGH, SATURATED, Estimate, Task
from .growth import grow
from .noise.joint import JointNoise
from .noise.tail import Tail
from .starts import with_rank

_MOST_ROUNDS = 12
_AT_REST = 0.05  # The largest change in a robustness weight.
_NEGLIGIBLE = 1e3  # A rough run ends once a step gains a tenth of what fitting noise does.
_FASTEST_FALL = 4.0  # Of the dispersion in one round, as in graduated non-convexity.


@dataclass(frozen=True)
class FibreEstimate:
    """A point with its loss, which holds the robustness weights and the ridge."""

    task: Task
    loss: FibreLoss
    point: TuckerPoint
    noise: JointNoise | None = None

    @property
    def parameters(self) -> int:
        """The dimension of the point's manifold."""
        return self.task.specification.tied.dimension(self.point.shape, self.point.rank)

    @property
    def leverage(self) -> float:
        """The parameters for each degree of freedom of the data."""
        return min(self.parameters / (len(self.loss.fibres) * self.loss.degrees), SATURATED)

    @property
    def deviances(self) -> Array:
        """Those of the fibres, made good for the noise that the fit repeats."""
        return self.loss.deviances(self.point.to_dense()) / (1 - self.leverage)

    def with_noise(self) -> FibreEstimate:
        """Update the noise, the robustness weights and the ridge at the point."""
        loss, deviances, sparse = self.loss, self.deviances, self.task.sparse
        least = loss.known_scale or 1e-12 * float(np.mean(np.abs(loss.least))) + 1e-200
        least = max(least, self.noise.dispersion / _FASTEST_FALL if self.noise else 0.0)
        noise = JointNoise.fitted(deviances, loss.degrees, least)
        if sparse.threshold:
            noise = replace(noise, tail=Tail.crossing_at(sparse.threshold))
        if sparse.level == "auto":
            robustness = noise.robustness_weights(deviances)
        else:
            robustness = 1.0 * (deviances <= np.quantile(deviances, 1 - sparse.level))
        ridge = self.task.specification.ridge
        if ridge == "auto":  # The same wide normal prior as for a zero count in a single cell.
            share = self.parameters / np.prod(loss.fibres.shape, dtype=float)
            ridge = (loss.known_scale or 0.0) * share / (loss.family.bound / 4) ** 2
        return replace(self, loss=replace(loss, robustness=robustness, ridge=ridge), noise=noise)

    def run(
        self, solver: PrunedGradientDescent, least_gain: float = 0.0
    ) -> tuple[FibreEstimate, Run[Fixed]]:
        """Move the point under the present weights. ``least_gain`` is ``Objective.negligible``."""
        objective = Smooth(Sum(self.loss, *self.task.penalties), least_gain)
        stage = Fixed(objective, self.point, self.task.specification.tied)
        run = solver.minimize(stage, tick=lambda: self.task.tick(self.point.rank))
        return replace(self, point=run.point), run

    def refined(self) -> FibreEstimate:
        """Alternate runs and updates of the noise, until the weights come to rest."""
        estimate = self.with_noise()
        for _ in range(_MOST_ROUNDS):
            before = estimate.loss.robustness
            estimate = estimate.run(ROUGH, _NEGLIGIBLE)[0].with_noise()
            if np.abs(estimate.loss.robustness - before).max() < _AT_REST:
                break
        return estimate

    def _working(self) -> Estimate:
        """Return the weighted least squares problem that has the same gradient at the point."""
        loss, array = self.loss, self.point.to_dense()
        eta = loss.predictors(array)
        weights, slopes = loss.curvatures(eta)[:, None], loss.value_and_slopes(eta)[1]
        weights = weights + 1e-3 * weights.mean() + 1e-300
        responses = loss.fibres.spread(loss.fibres.picked(array) - slopes / weights)
        working = EntrywiseLoss(responses, weights=loss.fibres.spread(weights))
        task = replace(self.task, family=working.family, sparse=SparseComponent(0), penalties=())
        return Estimate.blank(task, working).at(self.point)

    def _moved(self, point: TuckerPoint) -> FibreEstimate:
        # The cells that the old point missed must count again, so the weights wait for one run.
        rough = PrunedGradientDescent(max_iterations=5)
        return replace(self, point=point).run(rough)[0].refined()

    def grown(self, cap: Shape, *, first: bool = False) -> FibreEstimate | None:
        """Add the significant components up to a rank, or return None if there are none."""
        grown = grow(self._working(), cap, first=first)
        return (
            None if grown is None or (grown.saturated and not first) else self._moved(grown.point)
        )

    def at_rank(self, rank: Shape) -> FibreEstimate:
        """Return the estimate at another rank, by truncation or along its gradient."""
        return (
            self if rank == self.point.rank else self._moved(with_rank(self._working(), rank).point)
        )
