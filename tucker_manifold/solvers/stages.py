"""What the descent loop minimises, and the stages between which that is estimated anew.

A run never changes its objective. Whatever is estimated on the way, such as the noise, is
estimated between runs, by making the next stage.
"""

from __future__ import annotations

import abc
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self, TypeAlias, TypeVar

import numpy as np
import scipy.sparse
from pymanopt import Problem

from ..losses.automatic import AutogradLoss
from ..losses.base import Loss, Sum, unscaled
from ..losses.entrywise import CellTerms, EntrywiseLoss, cell_terms
from ..losses.evaluation import Evaluation
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint
from ..manifold.tied import UNTIED, TiedModes
from ..model.noise.leverage import DegreesOfFreedom
from ..model.noise.model import NoiseModel, Weighting
from ..model.noise.update import at_rest, fit_noise, settled_noise
from .pruning.any_loss import PrunedLoss
from .pruning.rule import Rule
from .pruning.sparse import SparseComponent

Terms: TypeAlias = tuple[EntrywiseLoss | None, Rule, Sequence[Loss]]
_BELOW_THE_NOISE = 30.0  # The noise is an estimate, so no digit far below it has a meaning.
_EXACT_UPDATES = 10  # After so many, a few cells may be going in and out of an active set for ever.
_HEAD_START = 5  # A rough run ignores changes in the noise as if so many updates had been made.


class Objective(abc.ABC):
    """A frozen cost function."""

    @property
    def slack(self) -> float:
        """The share of the cost by which it may rise along a good step."""
        return Rule.slack

    @abc.abstractmethod
    def evaluate(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        """Return the cost and gradient at a point."""

    @property
    def negligible(self) -> float:
        """The gain of one step that ends a run, in units of ``tolerance`` times the noise's cost.

        That cost is the noise variance for each dimension of the manifold.
        """
        return 0.0

    @property
    def terms(self) -> Terms:
        """The loss of cells if there is one, the rule that prunes it, and the other losses."""
        return None, Rule(), ()

    @property
    def cell_factor(self) -> float:
        """The number that multiplies the loss of cells."""
        return 1.0

    @property
    def users_part(self) -> Objective | None:
        """The terms whose formula the user wrote, if any. Only these are searched for kinks."""
        return _written_by_the_user(self.terms[2])


def _written_by_the_user(losses: Sequence[Loss]) -> Objective | None:
    def foreign(loss: Loss) -> bool:
        package = getattr(loss.value, "__module__", "").partition(".")[0]
        return isinstance(loss, AutogradLoss) or package != __name__.partition(".")[0]

    terms = [term for loss in losses for term in loss.summands() if foreign(unscaled(term)[1])]
    return Smooth(Sum(*terms)) if terms else None


@dataclass(frozen=True)
class Pruned(Objective):
    """An entrywise loss after pruning, plus penalties."""

    loss: EntrywiseLoss
    rule: Rule
    penalties: Sequence[Loss] = ()
    least_gain: float = 0.0
    factor: float = 1.0

    @property
    def slack(self) -> float:
        return self.rule.slack

    def evaluate(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        extras = (penalty.evaluate_at(point, curvature=curvature) for penalty in self.penalties)
        return sum(extras, self.rule.evaluate(self.loss, point, curvature).times(self.factor))

    @property
    def negligible(self) -> float:
        return self.least_gain

    @property
    def terms(self) -> Terms:
        return self.loss, self.rule, self.penalties

    @property
    def cell_factor(self) -> float:
        return self.factor

    @property
    def users_part(self) -> Objective | None:
        rough = self.least_gain > _BELOW_THE_NOISE  # A finer run follows, and looks for kinks.
        return None if rough else super().users_part


@dataclass(frozen=True)
class Smooth(Objective):
    """Any loss, with no sparse part."""

    loss: Loss
    least_gain: float = 0.0

    @property
    def negligible(self) -> float:
        return self.least_gain

    def evaluate(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        return self.loss.evaluate_at(point, curvature=curvature)

    @cached_property
    def _split(self) -> CellTerms:
        return cell_terms(self.loss.summands())

    @property
    def terms(self) -> Terms:
        return self._split.cells, Rule(), self._split.others

    @property
    def cell_factor(self) -> float:
        return self._split.factor

    def sparse_at(self, point: TuckerPoint) -> scipy.sparse.coo_array:
        """Return the sparse part ``S`` at a point."""
        return scipy.sparse.coo_array(point.shape)

    def dense_gradient(self, point: TuckerPoint) -> Array | None:
        """Return the gradient of the dense terms at ``T + S``, or None if there are none."""
        terms = [term for term in self.loss.summands() if term.dense]
        return Sum(*terms).euclidean_gradient(point.to_dense()) if terms else None


@dataclass(frozen=True, kw_only=True)
class GradientPruned(Smooth):
    """A sum whose dense terms are ``pruned`` by their gradient alone."""

    pruned: PrunedLoss

    @property
    def users_part(self) -> Objective | None:
        return _written_by_the_user([self.pruned.loss, self.loss])

    def sparse_at(self, point: TuckerPoint) -> scipy.sparse.coo_array:
        return self.pruned.sparse_part(point.to_dense())


def objective_for(loss: Loss, sparse: SparseComponent | None) -> Smooth:
    """Return the objective of any loss. Its dense terms see ``T + S``, and the others ``T``."""
    if sparse is None or sparse.level == 0:
        return Smooth(loss)
    dense = [term for term in loss.summands() if term.dense]
    others = [term for term in loss.summands() if not term.dense]
    if not dense:
        raise ValueError(
            "No term of this loss takes the dense tensor, so none can see a sparse part. Write "
            "the term of the data as a Loss or an AutogradLoss, or leave out the sparsity."
        )
    pruned = PrunedLoss(Sum(*dense), sparse)
    return GradientPruned(Sum(pruned, *others), pruned=pruned)


@dataclass(frozen=True)
class AnyProblem(Objective):
    """Any pymanopt problem on the manifold."""

    problem: Problem

    @property
    def slack(self) -> float:
        return 1e-13

    @property
    def users_part(self) -> Objective:
        return self

    def evaluate(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        problem = self.problem
        with np.errstate(over="ignore", invalid="ignore"):
            cost, gradient = problem.cost(point), problem.riemannian_gradient(point)
        # Where none was given, pymanopt puts an identity of its own.
        given = getattr(problem.preconditioner, "__module__", None) != Problem.__module__
        preconditioner = problem.preconditioner if given else None
        evaluation = Evaluation(point, float(cost), gradient, preconditioner=preconditioner)
        vars(evaluation)["gradient"] = problem.manifold.to_tangent_space(point, gradient)
        return evaluation


class Stage(Protocol):
    """What ``PrunedGradientDescent`` alternates with its runs."""

    @property
    def point(self) -> TuckerPoint:
        """Where the run begins."""

    @property
    def tied(self) -> TiedModes:
        """With the point's shape and rank, these define the manifold."""

    @property
    def objective(self) -> Objective:
        """What it minimises."""

    def updated(self, point: TuckerPoint, updates: int) -> Self | None:
        """Return the stage for a run from a point, or None if this one still serves.

        So many ``updates`` came before. They are given so that ever larger changes can be ignored.
        """


AnyStage = TypeVar("AnyStage", bound=Stage)


@dataclass(frozen=True)
class Fixed:
    """A stage with nothing to estimate."""

    objective: Objective
    point: TuckerPoint
    tied: TiedModes = UNTIED

    def updated(self, point: TuckerPoint, updates: int) -> Self | None:
        return None


@dataclass(frozen=True)
class Pruning:
    """A stage whose pruning rule follows the noise.

    Attributes
    ----------
    noise : NoiseModel or None
        None if nothing is pruned.
    roughness : float
        How many times larger a gain than usual counts as negligible.
    holds_noise : bool
        Whether the noise model stays as it is.
    factor : float
        The number that multiplies the loss.
    """

    point: TuckerPoint
    sparse: SparseComponent
    loss: EntrywiseLoss
    penalties: Sequence[Loss]
    noise: NoiseModel | None
    freedom: DegreesOfFreedom
    roughness: float = 1.0
    holds_noise: bool = False
    tied: TiedModes = UNTIED
    factor: float = 1.0

    @classmethod
    def at(
        cls,
        point: TuckerPoint,
        sparse: SparseComponent,
        loss: EntrywiseLoss,
        penalties: Sequence[Loss] = (),
    ) -> Self:
        """Return the stage for a point of which nothing else is known. Cells weigh alike."""
        freedom = DegreesOfFreedom.unpenalised(point)
        noise = settled_noise(loss, point, freedom, Weighting()) if sparse.level else None
        return cls(point, sparse, loss, penalties, noise, freedom)

    @cached_property
    def rule(self) -> Rule:
        """The pruning rule of the run."""
        return self.sparse.rule(self.loss, self.point, self.noise)

    @property
    def objective(self) -> Pruned:
        smooth = self.noise is not None and self.sparse.as_searched
        least_gain = smooth * _BELOW_THE_NOISE * self.roughness
        return Pruned(self.loss, self.rule, self.penalties, least_gain, self.factor)

    def updated(self, point: TuckerPoint, updates: int) -> Self | None:
        old, loss, names_cells = self.noise, self.loss, self.sparse.names_cells
        if old is None or not (
            names_cells or (self.sparse.level == "auto" and not self.holds_noise)
        ):
            return None
        noise = (
            old if self.holds_noise else fit_noise(loss, point, old, self.freedom, old.weighting)
        )
        stage = replace(self, point=point, noise=noise)
        if not at_rest(old, noise, loss, updates + _HEAD_START * (self.roughness > 1)):
            return stage
        slack = 1.5 ** min(updates - _EXACT_UPDATES, 100)
        return stage if names_cells and not stage.rule.same_cells(self.rule, loss, slack) else None
