"""Riemannian gradient descent with gradient pruning."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.sparse
from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from ..families.base import require_positive
from ..geometry.approximation import truncate
from ..geometry.manifold import TuckerManifold, aligned
from ..geometry.point import TuckerPoint, TuckerTangent, distance
from ..geometry.ranks import is_integer
from ..geometry.tangent import tucker_form
from ..losses.base import Evaluation, LossProblem
from ..losses.entrywise import EntrywiseLoss
from ..storage.threads import CORES
from .objective import AnyProblem, Flagged, Objective, Unpruned
from .progress import Iterate, Progress, Record, Status, Stopping, progress_bar
from .sparse import SparseComponent
from .steps import FixedStep, QuasiNewtonStep
from .trimming import trim

Run: TypeAlias = tuple[TuckerPoint, Status, tuple[Record, ...]]

_REFRESH_AT = frozenset({0, 2, 6, 12, *range(20, 10_000, 10)})  # When curvature is measured.
_ADAPT_EVERY = 5


@dataclass
class PrunedResult(OptimizerResult):
    """pymanopt's result, with the sparse part, the status and the history.

    Attributes
    ----------
    sparse : scipy.sparse.coo_array
        The sparse part at ``point``, on the link scale.
    status : Status
    history : tuple of Record
        One record an iteration, from the start to ``point``.
    threshold : float or None
        The score above which the automatic rule flagged a cell.
    """

    sparse: Any = None
    status: Status = Status.CONVERGED
    history: tuple[Record, ...] = field(default=(), repr=False)
    threshold: float | None = None

    @property
    def converged(self) -> bool:
        """Whether the status is ``CONVERGED``."""
        return self.status is Status.CONVERGED


def sparse_array(flagged: Flagged, shape: tuple[int, ...]) -> scipy.sparse.coo_array:
    """Return the sparse part as an array."""
    return scipy.sparse.coo_array((flagged.shift, flagged.indices), shape=shape)


class PrunedGradientDescent(Optimizer):
    """Cai, Li and Xia's algorithm, as a pymanopt optimizer.

    Each iteration takes ``W = T - beta P_T(grad L(T + S))``, retracts
    ``T = Trim(W)``, and prunes a new ``S``. With no sparse part and no trimming it
    is Riemannian gradient descent, and solves any problem on a Tucker manifold.

    Parameters
    ----------
    sparse : SparseComponent, optional
        How ``S`` is chosen. It needs the problem of an ``EntrywiseLoss``.
    step : "auto" or float
        A number is the paper's ``beta``. ``"auto"`` takes scale-free quasi-Newton
        steps with a line search.
    spikiness : float, optional
        The paper's ``mu_1``. Without it, the retraction is the plain HOSVD.
    max_iterations : int
        The most steps to take.
    tolerance : float
        Stop when a step is shorter than this times ``|T - mean(T)|``; an exact fit,
        whose cost still falls fast, goes on to its square. An entrywise loss also
        stops when its steps gain a negligible share of the cost that noise explains:
        about ``sqrt(tolerance)`` in ten steps. 0 turns both rules off.
    callback : callable, optional
        Called after each step with an :class:`Iterate`. It stops the run by
        returning True or raising ``StopIteration``.
    progress : bool or "auto"
        Whether to show a progress bar; ``"auto"`` shows one on a terminal.
    """

    def __init__(
        self,
        *,
        sparse: SparseComponent | None = None,
        step: float | Literal["auto"] = "auto",
        spikiness: float | None = None,
        max_iterations: int = 200,
        tolerance: float = 1e-6,
        callback: Callable[[Iterate], Any] | None = None,
        progress: Progress = False,
    ) -> None:
        if not (sparse is None or isinstance(sparse, SparseComponent)):
            raise ValueError(f"sparse must be a SparseComponent or None, not {sparse!r}.")
        if step != "auto":
            require_positive("step, unless 'auto',", step)
        if spikiness is not None:
            require_positive("spikiness", spikiness)
        if not is_integer(max_iterations) or max_iterations < 0:
            raise ValueError(f"max_iterations must be an integer from 0, not {max_iterations!r}.")
        if tolerance != 0:
            require_positive("tolerance, unless 0,", tolerance)
        super().__init__(max_time=math.inf, max_iterations=max_iterations, verbosity=0)
        self.sparse, self.step, self.spikiness = sparse, step, spikiness
        self.max_iterations, self.tolerance = max_iterations, tolerance
        self.callback, self.progress = callback, progress

    def run(self, problem: Problem, *, initial_point: Any = None) -> PrunedResult:
        """Minimise a problem from ``initial_point``, or else from a random point."""
        manifold, began = problem.manifold, time.perf_counter()
        if not isinstance(manifold, TuckerManifold):
            raise ValueError("This solver needs a TuckerManifold. Use a stock one for a Product.")
        loss = problem.loss if isinstance(problem, LossProblem) else None
        if initial_point is None:
            initial_point = (loss and loss._start(manifold.rank)) or manifold.random_point()
        start = manifold.validate_point(initial_point)
        sparse = self.sparse or SparseComponent(0)
        blocked = isinstance(loss, EntrywiseLoss)
        if sparse.level != 0 and not blocked:
            raise ValueError(
                "Pruning needs one loss a cell: use EntrywiseLoss(...).problem(manifold), "
                "or leave out sparse."
            )
        with CORES.reserved() if blocked else contextlib.nullcontext():
            if isinstance(loss, EntrywiseLoss):
                objective = sparse._objective(loss)
            else:
                objective = AnyProblem(problem) if loss is None else Unpruned(loss)
            point, status, history = self._minimize(objective, start)
            flagged = sparse._flagged(objective, point)[0]
        last = history[-1]
        return PrunedResult(
            point=point,
            cost=last.cost,
            iterations=last.iteration,
            stopping_criterion=status.value,
            time=time.perf_counter() - began,
            step_size=last.change,
            gradient_norm=last.gradient_norm,
            sparse=sparse_array(flagged, point.shape),
            status=status,
            history=history,
            threshold=objective.threshold,
        )

    def _minimize(
        self, objective: Objective, start: TuckerPoint, tick: Callable[[], object] = lambda: None
    ) -> Run:
        """Follow the iterates, recording each, until one is the last."""
        began, history, status = time.perf_counter(), list[Record](), None
        with progress_bar(self.progress, "Fitting") as bar:
            for state, change, status in self._iterates(objective, start):
                measures: dict[str, Any] = {
                    "cost": state.cost,
                    "gradient_norm": state.gradient_norm,
                    "outliers": state.pruned,
                }
                if change is None:  # The point stands, though its pruning may have changed.
                    history[-1] = replace(history[-1], **measures)
                    break
                record = Record(
                    len(history), change=change, seconds=time.perf_counter() - began, **measures
                )
                history.append(record)
                if record.iteration:
                    bar.set_postfix(cost=record.cost, outliers=record.outliers, refresh=False)
                    bar.update()
                    tick()
                    if self._told_to_stop(Iterate(**vars(record), point=state.point)):
                        status = status or Status.STOPPED
                if status or record.iteration == self.max_iterations:
                    break
        return state.point, status or Status.MAX_ITERATIONS, tuple(history)

    def _told_to_stop(self, iterate: Iterate) -> bool:
        try:
            answer = self.callback(iterate) if self.callback else None
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _iterates(
        self, objective: Objective, start: TuckerPoint
    ) -> Iterator[tuple[Evaluation, float | None, Status | None]]:
        """Yield each iterate with its step length, and a status when it is the last.

        A length of None means that no step could be taken from the previous iterate.
        """
        rule = QuasiNewtonStep(objective.roughness) if self.step == "auto" else FixedStep(self.step)
        stopping = Stopping(self.tolerance, objective.enough(self.tolerance))

        def move(state: Evaluation, tangent: TuckerTangent) -> Evaluation:
            w = tucker_form(state.point, tangent, plus=True)
            t = trim(w, start.rank, self.spikiness) if self.spikiness else truncate(w, start.rank)
            refresh = self.step == "auto" and len(stopping.gains) in _REFRESH_AT
            return objective.evaluate(aligned(t, state.point), curvature=refresh)

        objective.adapt(start)
        state = objective.evaluate(start, curvature=True)
        if math.isinf(state.cost):
            raise ValueError("The cost or its gradient is not finite at the start. Use another.")
        stopping.observe(state)
        yield state, 0.0, None
        adapting = True
        while True:
            step, length = rule(state, move, 0.0 if adapting else stopping.shortest(state)), None
            if step.reached is None:
                status: Status | None = stopping.dead_end(state, step.intended)
            else:
                length, intended = step.length, step.intended
                if self.spikiness:  # Trimming can undo a step, so measure what is left of it.
                    length = intended = distance(state.point, step.reached.point)
                stopping.observe(step.reached, state.cost - step.reached.cost)
                state = step.reached
                status = (
                    Status.CONVERGED
                    if stopping.has_converged(state, intended, length == intended)
                    else None
                )
            done = status is Status.CONVERGED
            if done or (not status and (adapting or len(stopping.gains) % _ADAPT_EVERY == 0)):
                adapting = objective.adapt(state.point, converged=done)
                if adapting:
                    state, status = objective.evaluate(state.point, curvature=True), None
                    stopping.observe(state)
            if length is not None or status:
                yield state, length, status
