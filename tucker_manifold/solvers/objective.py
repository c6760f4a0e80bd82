"""What the descent loop minimises: a cost of the low-rank part alone."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from pymanopt import Problem

from ..losses.base import Loss
from ..losses.entrywise import EntrywiseLoss
from ..losses.evaluation import Evaluation
from ..manifold.point import TuckerPoint
from .pruning.rule import Rule

Terms: TypeAlias = tuple[EntrywiseLoss | None, Rule, Sequence[Loss]]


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


@dataclass(frozen=True)
class Pruned(Objective):
    """An entrywise loss after pruning, plus penalties."""

    loss: EntrywiseLoss
    rule: Rule
    penalties: Sequence[Loss] = ()
    least_gain: float = 0.0

    @property
    def slack(self) -> float:
        return self.rule.slack

    def evaluate(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        extras = (penalty.evaluate_at(point, curvature=curvature) for penalty in self.penalties)
        return sum(extras, self.rule.evaluate(self.loss, point, curvature))

    @property
    def negligible(self) -> float:
        return self.least_gain

    @property
    def terms(self) -> Terms:
        return self.loss, self.rule, self.penalties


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
    def terms(self) -> Terms:  # type: ignore[override]
        summands = self.loss.summands()
        own = next((term for term in summands if type(term) is EntrywiseLoss), None)
        return own, Rule(), [term for term in summands if term is not own]


@dataclass(frozen=True)
class AnyProblem(Objective):
    """Any pymanopt problem on the manifold."""

    problem: Problem

    @property
    def slack(self) -> float:
        return 1e-13

    def evaluate(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        problem = self.problem
        with np.errstate(over="ignore", invalid="ignore"):
            cost, gradient = problem.cost(point), problem.riemannian_gradient(point)
        evaluation = Evaluation(point, float(cost), gradient)
        vars(evaluation)["gradient"] = problem.manifold.to_tangent_space(point, gradient)
        return evaluation
