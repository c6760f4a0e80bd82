"""Riemannian gradient descent with gradient pruning."""

from __future__ import annotations

import contextlib
import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Literal

import numpy as np
import scipy.sparse
from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from ..engine.threads import CORES
from ..families.base import require_positive
from ..losses.base import Loss, LossProblem
from ..losses.entrywise import CellTerms, cell_terms, terms_to_prune
from ..losses.evaluation import Evaluation
from ..manifold.manifold import TuckerManifold
from ..manifold.point import TuckerPoint
from ..manifold.ranks import is_integer
from ..manifold.tied import TiedModes
from .iteration import Iteration
from .progress import Iterate, Progress, Record, Status, progress_bar
from .pruning.sparse import SparseComponent
from .rules import StepRule
from .stages import AnyProblem, AnyStage, Fixed, Pruning, Stage, objective_for


@dataclass(frozen=True)
class Run(Generic[AnyStage]):
    """Where a run ended and why, with the stage whose objective was the last."""

    point: TuckerPoint
    stage: AnyStage
    status: Status
    history: tuple[Record, ...]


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


class PrunedGradientDescent(Optimizer):
    """Cai, Li and Xia's algorithm, as a pymanopt optimizer.

    Each iteration takes ``W = T - beta P_T(grad L(T + S))``, retracts
    ``T = Trim(W)``, and prunes a new ``S``. With no sparse part and no trimming it
    is Riemannian gradient descent, and solves any problem on a Tucker manifold.

    Parameters
    ----------
    sparse : SparseComponent, optional
        How ``S`` is chosen. It needs the problem of a ``Loss``. In a sum with one
        ``EntrywiseLoss``, that term is pruned. Any other loss is pruned by its gradient, at a
        level that you give, and ``S`` is added in each term that is no ``Penalty``.
    step : "auto", float or StepRule
        A number is the paper's ``beta``. ``"auto"`` takes scale-free quasi-Newton
        steps with a line search. A rule may be :class:`GaussNewton`, or your own.
    spikiness : float, optional
        The paper's ``mu_1``. Without it, the retraction is the plain HOSVD.
    max_iterations : int
        The most steps to take.
    tolerance : float
        Stop when a step is shorter than this times ``|T - mean(T)|``; an exact fit,
        whose cost still falls fast, goes on to its square. An entrywise loss also
        stops when its steps gain a negligible share of the cost that noise explains:
        about ``sqrt(tolerance)`` in ten steps. 0 turns both rules off. Where the gradient of
        your own loss jumps, a short step proves nothing: ``"auto"`` and ``GaussNewton`` then go
        on with Shor's r-algorithm, and any other step ends as ``STALLED``.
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
        step: float | Literal["auto"] | StepRule = "auto",
        spikiness: float | None = None,
        max_iterations: int = 200,
        tolerance: float = 1e-6,
        callback: Callable[[Iterate], Any] | None = None,
        progress: Progress = False,
    ) -> None:
        if not (sparse is None or isinstance(sparse, SparseComponent)):
            raise ValueError(f"sparse must be a SparseComponent or None, not {sparse!r}.")
        if isinstance(step, type) and issubclass(step, StepRule):
            raise ValueError(f"step must be an instance: write {step.__name__}().")
        if step != "auto" and not isinstance(step, StepRule):
            require_positive("step, unless 'auto' or a StepRule,", step)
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
            initial_point = (loss and loss.default_start(manifold.rank)) or manifold.random_point()
        start = manifold.validate_point(initial_point)
        run, sparse, threshold = self._solve(problem, loss, start, manifold.tied_modes)
        last = run.history[-1]
        return PrunedResult(
            point=run.point,
            cost=last.cost,
            iterations=last.iteration,
            stopping_criterion=run.status.value,
            time=time.perf_counter() - began,
            step_size=last.change,
            gradient_norm=last.gradient_norm,
            sparse=sparse,
            status=run.status,
            history=run.history,
            threshold=threshold,
        )

    def _solve(
        self, problem: Problem, loss: Loss | None, start: TuckerPoint, tied: TiedModes
    ) -> tuple[Run[Any], scipy.sparse.coo_array, float | None]:
        """Return the run, its sparse part, and the threshold of the automatic rule."""
        sparse = self.sparse or SparseComponent(0)
        if loss is None:
            if sparse.level:
                raise ValueError(
                    "Pruning needs the gradient in each cell, which a plain Problem does not "
                    "give. Use AutogradLoss(function).problem(manifold), or leave out sparse."
                )
            run = self.minimize(Fixed(AnyProblem(problem), start, tied))
            return run, scipy.sparse.coo_array(start.shape), None
        with CORES.reserved() if loss.blocked else contextlib.nullcontext():
            factor, cells, others = terms_to_prune(loss) if sparse.level else CellTerms(1, None, [])
            if cells is None or cell_terms(others).cells is not None:
                objective = objective_for(loss, sparse)
                run = self.minimize(Fixed(objective, start, tied))
                return run, objective.sparse_at(run.point), None
            stage = Pruning.at(start, sparse, cells, others)
            pruned = self.minimize(replace(stage, tied=tied, factor=factor))
            rule = pruned.stage.rule
            flagged = sparse.collect(rule, pruned.stage.loss, pruned.point)[0]
            return pruned, flagged.as_array(start.shape), rule.threshold

    def minimize(
        self, stage: AnyStage, steps: int = 5, tick: Callable[[], object] = lambda: None
    ) -> Run[AnyStage]:
        """Alternate runs of so many ``steps`` on a stage's objective with updates of the stage.

        It ends once a run has converged, and the update would leave the stage as it is.
        """
        began, run, updates = time.perf_counter(), self._iteration(stage), 0

        def record(iteration: int, change: float) -> Record:
            state, seconds = run.state, time.perf_counter() - began
            return Record(iteration, state.cost, state.gradient_norm, change, state.pruned, seconds)

        history = [record(0, 0.0)]
        with progress_bar(self.progress, "Fitting") as bar:
            while run.status is None and len(history) <= self.max_iterations:
                left = self.max_iterations + 1 - len(history)
                for change in itertools.islice(run, min(steps, left)):
                    history.append(record(len(history), change))
                    if not bar.disable:
                        shown = {"cost": run.state.cost, "outliers": run.state.pruned}
                        bar.set_postfix(shown, refresh=False)
                    bar.update()
                    tick()
                    if self._told_to_stop(history[-1], run.state):
                        run.status = run.status or Status.STOPPED
                going = run.status is Status.CONVERGED or (run.status is None and left > steps)
                updated = stage.updated(run.state.on_manifold, updates) if going else None
                if updated is not None:
                    stage, run, updates = updated, self._iteration(updated, run), updates + 1
        # The objective may have changed since the last step, though the point has not.
        last = history[-1]
        history[-1] = replace(record(last.iteration, last.change), seconds=last.seconds)
        status = run.status or Status.MAX_ITERATIONS
        return Run(run.state.on_manifold, stage, status, tuple(history))

    def _iteration(self, stage: Stage, after: Iteration | None = None) -> Iteration:
        return Iteration(
            stage.objective,
            stage.point,
            step=None if self.step == "auto" else self.step,
            tied=stage.tied,
            spikiness=self.spikiness,
            tolerance=self.tolerance,
            after=after,
        )

    def _told_to_stop(self, record: Record, state: Evaluation) -> bool:
        if self.callback is None:
            return False
        try:
            answer = self.callback(Iterate(**vars(record), point=state.on_manifold))
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)
