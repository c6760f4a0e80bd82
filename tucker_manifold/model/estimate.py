"""A candidate fit as a frozen value, and the three steps that improve it in turn.

:meth:`Estimate.alternated` updates the noise, then the prior, and then moves the point. The noise
and the prior are objects that a plan has chosen, so nothing here knows what kind of fit it is.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from ..engine.stores.units import Units
from ..families.base import Family
from ..families.state import alike
from ..losses.base import Loss
from ..losses.observed import SATURATED, ObservedLoss
from ..manifold.manifold import Seed
from ..manifold.multilinear import Array, Shape
from ..manifold.point import TuckerPoint, constant, distance, spread
from ..manifold.tied import TiedModes
from ..results.model import Specification
from ..solvers.descent import PrunedGradientDescent, Run
from ..solvers.pruning.sparse import SparseComponent
from ..solvers.stages import Objective, Stage
from .noise.leverage import DegreesOfFreedom
from .priors.structure import Structure

if TYPE_CHECKING:
    from .growth import Field
    from .holdout import Holdout

MOST_ROUNDS = 8  # Of the three steps, while something that they estimate comes to rest.
THIN = 3  # Observations a parameter, below which a false minimum can pass for noise.
_FAR_MOVE = 0.3  # Of the fit's variation.
ROUGH = PrunedGradientDescent(max_iterations=60, tolerance=1e-4)

AnyLoss = TypeVar("AnyLoss", bound=ObservedLoss)
AnyNoise = TypeVar("AnyNoise", bound="Noise")
AnyPrior = TypeVar("AnyPrior", bound="Prior")


def as_seed(random_state: Seed) -> int:
    """Return the one integer from which a fit draws all that is random."""
    if isinstance(random_state, np.random.RandomState):  # scikit-learn's users pass these.
        return int(random_state.randint(2**31, dtype=np.int64))
    return int(np.random.default_rng(random_state).integers(2**31))


@dataclass(frozen=True)
class Budget:
    """How much work a fit deserves. A pilot is the same fit on a sample, with a smaller budget.

    Attributes
    ----------
    solver : PrunedGradientDescent
        That of all runs but the last.
    roughness : float
        How many times larger a gain than usual ends such a run.
    steps : int
        The most steps of such a run between two updates of the noise. The last run takes two more.
    thorough : bool
        Whether a search for new components tries its slower ways too.
    largest_core : float
        The most entries that an automatic rank may give the core.
    """

    solver: PrunedGradientDescent = ROUGH
    roughness: float = 1.0
    steps: int = 3
    thorough: bool = True
    largest_core: float = math.inf


@dataclass(frozen=True)
class Task:
    """A specification, with the caller's own objects, which a finished fit does not keep.

    Attributes
    ----------
    family : Family
        As given, with its free parameters still free.
    units : Units
        Those by which the data has been divided.
    tick : callable
        Told the rank after each step, to show progress.
    """

    specification: Specification
    family: Family
    sparse: SparseComponent = field(default_factory=SparseComponent)
    penalties: tuple[Loss, ...] = ()
    structure: Mapping[int, Sequence[Structure]] = field(default_factory=dict)
    seed: int = 0
    tick: Callable[[Shape], object] = lambda rank: None
    budget: Budget = field(default_factory=Budget)
    units: Units = field(default_factory=Units)


class Noise(abc.ABC):
    """A model of the residuals, with what has been estimated of it. It decides what is pruned."""

    @abc.abstractmethod
    def updated(self, estimate: Estimate) -> Estimate:
        """Estimate the noise and the family's free parameters at the point."""

    @abc.abstractmethod
    def stage(self, estimate: Estimate, penalties: Sequence[Loss], *, last: bool) -> Stage:
        """Return the stage of a run from the point. Only the ``last`` run has to be exact."""

    @abc.abstractmethod
    def after(self, estimate: Estimate, run: Run[Any], *, last: bool) -> Estimate:
        """Return the estimate at the end of a run, with what the run has learnt of the noise."""

    @abc.abstractmethod
    def descent(self, estimate: Estimate, scales: Sequence[Array]) -> Field:
        """Return the direction in which the pruned cost falls, with each slice rescaled."""

    def reconsidered(self, estimate: Estimate) -> Estimate:
        """Refit under another law of the noise, if the residuals at the final rank call for one."""
        return estimate

    def loosened(self, estimate: Estimate) -> Estimate:
        """Prepare for a run at a new rank, in which what the old one missed must count again."""
        return estimate


class Prior:
    """The flat prior, and the base of all others.

    Attributes
    ----------
    handicap : float
        What a candidate under this prior must gain in its held-out score, to be worth it.
    """

    handicap: ClassVar[float] = 0.0

    @property
    def penalties(self) -> tuple[Loss, ...]:
        """Minus the log density of the prior, as terms of the cost."""
        return ()

    @property
    def unshrunk(self) -> Prior:
        """The prior under which the rank alone parts the signal from the noise."""
        return self

    def updated(self, estimate: Estimate) -> Estimate:
        """Learn the prior at the point."""
        return estimate

    def freedom(self, estimate: Estimate) -> DegreesOfFreedom:
        """Return the effective degrees of freedom that the prior leaves."""
        return DegreesOfFreedom.unpenalised(estimate.point, estimate.tied)

    def is_saturated(self, estimate: Estimate) -> bool:
        """Tell whether too few values are left beside the parameters to tell the noise by."""
        return estimate.freedom.total > SATURATED * estimate.loss.count

    def solver(self, budget: Budget) -> PrunedGradientDescent:
        """Return the solver of a run between two updates of the prior."""
        return budget.solver

    def descended(
        self, solver: PrunedGradientDescent, stage: Stage, steps: int, tick: Callable[[], object]
    ) -> Run[Any]:
        """Make a run under this prior."""
        return solver.minimize(stage, steps, tick)

    def tuned(self, estimate: Estimate, holdout: Holdout) -> Estimate:
        """Choose the strength for the present rank, if held-out observations are to choose it."""
        return estimate

    def helped(self, estimate: Estimate) -> Estimate | None:
        """Refit under a prior that has been left out so far, or return None if none would help."""
        return None

    def settled(self, estimate: Estimate) -> Estimate:
        """Alternate until all but the point is at rest, and end with an update of the noise."""
        for attempt in range(MOST_ROUNDS if estimate.task.family.calibrates else 0):
            before = estimate.loss.family
            estimate = estimate.alternated()
            if attempt and alike(before, estimate.loss.family):
                break
        estimate = estimate.with_noise()
        helped = self.helped(estimate)
        return estimate if helped is None else helped.with_noise()


@dataclass(frozen=True, eq=False)
class Estimate(Generic[AnyLoss, AnyNoise, AnyPrior]):
    """A point, with all else that has been estimated.

    Attributes
    ----------
    loss : ObservedLoss
        It holds the observations, and the family with its parameters as they now stand.
    """

    task: Task
    loss: AnyLoss
    noise: AnyNoise
    prior: AnyPrior
    point: TuckerPoint

    @classmethod
    def blank(cls, task: Task, loss: AnyLoss, noise: AnyNoise, prior: AnyPrior) -> Self:
        """Return the estimate that knows nothing yet."""
        return cls(task, loss, noise, prior, constant(loss.shape, 0.0))

    @property
    def rank(self) -> Shape:
        """The rank of the point."""
        return self.point.rank

    @property
    def tied(self) -> TiedModes:
        """The modes that share a factor."""
        return self.task.specification.tied

    @cached_property
    def freedom(self) -> DegreesOfFreedom:
        """The effective degrees of freedom."""
        return self.prior.freedom(self)

    @property
    def saturated(self) -> bool:
        """Whether the fit has too many parameters to say anything of the noise."""
        return self.prior.is_saturated(self)

    @cached_property
    def objective(self) -> Objective:
        """The pruned cost at any point, less the prior's."""
        return self.noise.stage(self, (), last=False).objective

    def is_undetermined(self, trained: TuckerPoint) -> bool:
        """Tell whether observations are so few that the held-out ones have moved the point far.

        The other point was ``trained`` without them.
        """
        if self.loss.count >= THIN * self.freedom.total:
            return False
        return distance(trained, self.point) > _FAR_MOVE * spread(self.point)

    def at(self, point: TuckerPoint) -> Self:
        """Return the estimate moved to another point, or to the nearest with tied factors."""
        return replace(self, point=self.tied.nearest(point))

    def on(self, observations: Any) -> Self:
        """Return the estimate for other observations of the same tensor."""
        return replace(self, loss=self.loss.on(observations))

    def within(self, budget: Budget) -> Self:
        """Return the estimate under another budget."""
        return replace(self, task=replace(self.task, budget=budget))

    def with_noise(self) -> Estimate[AnyLoss, AnyNoise, AnyPrior]:
        """Update the noise and the family's free parameters at the point."""
        return self.noise.updated(self)

    def with_prior(self) -> Estimate[AnyLoss, AnyNoise, AnyPrior]:
        """Update the prior at the point."""
        return self.prior.updated(self)

    def run(
        self, solver: PrunedGradientDescent, *, last: bool = False
    ) -> tuple[Estimate[AnyLoss, AnyNoise, AnyPrior], Run[Any]]:
        """Move the point, and return the run too."""
        stage = self.noise.stage(self, self.prior.penalties, last=last)
        steps = self.task.budget.steps + (2 if last else 0)
        run = self.prior.descended(solver, stage, steps, lambda: self.task.tick(self.rank))
        return self.noise.after(self, run, last=last), run

    def alternated(self) -> Estimate[AnyLoss, AnyNoise, AnyPrior]:
        """Take the three steps once."""
        solver = self.prior.solver(self.task.budget)
        return self.with_noise().with_prior().run(solver)[0]

    def annealed(self) -> Estimate[AnyLoss, AnyNoise, AnyPrior]:
        """Refit a point whose rank has just changed."""
        return self.noise.loosened(self).with_prior().run(self.task.budget.solver)[0]
