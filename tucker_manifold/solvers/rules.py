"""Step rules that a user writes, and what they may see."""

from __future__ import annotations

import abc
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..engine.stores.blocks import CellBlock
from ..engine.stores.tables import Totals
from ..losses.evaluation import Evaluation
from ..losses.passes import add_cells
from ..manifold.manifold import Seed, TuckerManifold
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint, TuckerTangent, as_point, distance
from ..manifold.ranks import is_integer
from ..manifold.tangent import Frame
from ..manifold.tied import TiedModes
from .curvature import Curvature
from .stages import Objective
from .steps import Move, Step


class StepState:
    """What a :class:`StepRule` sees. Costs and gradients are those after pruning.

    Attributes
    ----------
    point : TuckerPoint
        The current ``T``.
    cost : float
    iteration : int
        The number of steps that the solver's run has taken.
    memory : dict
        For whatever the rule carries from one step to the next. It is empty at the first.
    """

    def __init__(
        self,
        objective: Objective,
        state: Evaluation,
        move: Move,
        iteration: int,
        memory: dict[Any, Any],
    ) -> None:
        self.objective, self._state, self._move = objective, state, move
        self.point, self.cost, self.iteration, self.memory = (
            state.point,
            state.cost,
            iteration,
            memory,
        )
        self._tried: tuple[Any, Evaluation, float] | None = None
        self._longest = 0.0

    @cached_property
    def manifold(self) -> TuckerManifold:
        """The manifold, for inner products, retractions and transport."""
        return TuckerManifold(self.point.shape, self.point.rank, tied=self._state.tied)  # type: ignore[arg-type]

    @property
    def gradient(self) -> TuckerTangent:
        """The Riemannian gradient."""
        return self._state.gradient

    def cost_after(self, step: TuckerTangent) -> float:
        """Return the cost at the retraction of a step. To take that step is then free."""
        return self._reached(step)[0].cost

    def gauss_newton(self, tangent: Sequence[Array]) -> TuckerTangent:
        """Return ``P H tangent``, for the Euclidean Hessian ``H`` and the tangent projection ``P``.

        Cells count with their robustness weights, and with no negative curvature.
        """
        frame = self._curvature.frame
        return frame.tangent(self._curvature.times(frame.coordinates(tangent)))

    def precondition(self, tangent: TuckerTangent) -> TuckerTangent:
        """Apply the problem's preconditioner to a tangent. With none, return the tangent."""
        if self._state.preconditioner is None:
            return tangent
        frame = self._state.frame
        return frame.tangent(self._state.precondition(frame.coordinates(tangent)))

    def batches(self, size: int, *, random_state: Seed = None) -> Iterator[Batch]:
        """Divide the observed cells at random into samples of about ``size``: one epoch.

        By default the division differs from one step to the next, and is the same in every run.
        Of over four million cells, a fixed sample of so many is divided.
        """
        if not is_integer(size) or size < 1:
            raise ValueError(f"size must be a positive number of cells, not {size!r}.")
        loss = self.objective.terms[0]
        if loss is None:
            raise ValueError("Only an EntrywiseLoss has cells to sample. Use state.gradient.")
        cells = loss.store.listed
        generator = np.random.default_rng(self.iteration if random_state is None else random_state)
        order = generator.permutation(len(cells.y))
        for positions in np.array_split(order, max(1, round(len(order) / size))):
            yield Batch(self.objective, self._state.tied, positions)

    @cached_property
    def _curvature(self) -> Curvature:
        return Curvature(self.objective, self._state)

    def _length(self, step: TuckerTangent) -> float:
        with np.errstate(all="ignore"):
            return float(np.linalg.norm(Frame(self.point).coordinates(step)))

    def _reached(self, step: TuckerTangent) -> tuple[Evaluation, float]:
        """Return the evaluation after a step, and the step's length."""
        if self._tried is None or self._tried[0] is not step:
            if [np.shape(part) for part in step] != [part.shape for part in self.point]:
                raise ValueError(
                    "A step must be a tangent at state.point, such as -state.gradient."
                )
            length = self._length(step)
            if not length < 1e150:
                return Evaluation(self.point, math.inf, self._state.parts), length
            self._longest = max(self._longest, length)
            tangent = self.manifold.to_tangent_space(self.point, tuple(step))
            self._tried = (step, self._move(self._state, tangent), length)
        return self._tried[1:]


class StepRule(abc.ABC):
    """How ``PrunedGradientDescent`` moves the point. Pass an instance as its ``step``.

    The solver does the rest: it retracts ``T = Trim(T + step)``, prunes, records, and stops. It
    takes each step as it comes, whether or not the cost falls.

    Examples
    --------
    >>> class Halving(StepRule):
    ...     def step(self, state):
    ...         for length in 0.5 ** np.arange(30):
    ...             step = -length * state.gradient
    ...             if state.cost_after(step) < state.cost:
    ...                 return step
    """

    @abc.abstractmethod
    def step(self, state: StepState) -> TuckerTangent | TuckerPoint | None:
        """Return a tangent at ``state.point``, or the next point, or None if no step helps."""


class RuleInUse:
    """A :class:`StepRule` with the memory of one run, as the descent loop calls it."""

    def __init__(self, rule: StepRule, objective: Objective) -> None:
        self.rule, self.objective = rule, objective
        self._memory: dict[Any, Any] = {}
        self._iteration = 0

    def __call__(self, state: Evaluation, move: Move, shortest: float) -> Step:
        seen = StepState(self.objective, state, move, self._iteration, self._memory)
        step, self._iteration = self.rule.step(seen), self._iteration + 1
        if step is None:
            # A rule that gives up untried has not shown that the point is stationary.
            return Step(None, 0.0, seen._longest or state.gradient_norm)
        if isinstance(step, TuckerPoint):
            if not all(np.isfinite(part).all() for part in step):
                return Step(None, math.inf, math.inf)
            point = seen.manifold.validate_point(step)
            reached, length = (
                self.objective.evaluate(point).on(state.tied),
                distance(state.point, point),
            )
        elif isinstance(step, TuckerTangent):
            reached, length = seen._reached(step)
        else:
            raise ValueError(
                f"{type(self.rule).__name__}.step must return a TuckerTangent, a TuckerPoint or "
                f"None, not {type(step).__name__}. For a dense direction, return "
                "state.manifold.projection(state.point, direction)."
            )
        if math.isinf(reached.cost):
            return Step(None, math.inf, math.inf)
        return Step(reached, length, max(length, seen._longest))


# Samples of the cells, for stochastic descent.


class Batch:
    """A random sample of the observed cells.

    Attributes
    ----------
    indices : tuple of ndarray
        One array a mode, as ``TuckerPoint.entries`` takes them.
    y : ndarray
        The responses.
    """

    def __init__(self, objective: Objective, tied: TiedModes, positions: Array) -> None:
        loss, self._rule, self._others = objective.terms
        assert loss is not None
        store = loss.store
        columns = store.listed.columns(positions)
        self._cells = CellBlock.from_columns(store.shape, columns, store.layout.inputs)
        self._loss, self._factor, self._tied = loss, objective.cell_factor, tied
        self.indices, self.y = tuple(self._cells.indices), self._cells.y

    def gradient(self, point: Sequence[Array]) -> TuckerTangent:
        """Estimate the Riemannian gradient of the whole pruned cost, at any point.

        With ``n`` observed cells and ``b`` in the batch, it is ``n / b`` times the gradient of the
        batch's cells, plus that of the ridge and the penalties.
        """
        loss, point, totals = self._loss, as_point(point), Totals()
        with np.errstate(all="ignore"):
            cells = loss.sampled(point, self._cells)
            self._rule.reweigh(cells)
            cells.gradient = cells.gradient * (loss.store.summary.count / len(self.y))
            add_cells(cells, point, totals)
        extras = (term.evaluate_at(point) for term in self._others)
        own = loss.conclude(point, totals, False).times(self._factor)
        return sum(extras, own).on(self._tied).gradient
