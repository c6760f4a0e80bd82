"""The plan of ``minimize`` for each kind of loss: of cells, of an operator's readings, or any."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import scipy.sparse

from ...engine.stores.mapped import CellSet
from ...engine.stores.mirrors import with_symmetry
from ...families.base import Family
from ...losses.base import Loss, Sum
from ...losses.entrywise import EntrywiseLoss
from ...losses.observed import FEWEST_HELD_OUT
from ...losses.through_operator import ReadingLoss
from ...manifold.approximation import truncate
from ...manifold.multilinear import Shape
from ...manifold.point import TuckerPoint, with_whole_modes
from ...manifold.ranks import feasible_rank
from ...results.diagnostics import doubts_of_minimum, doubts_of_spare_rank
from ...results.minimum import Minimum
from ...results.model import Specification
from ...solvers.descent import PrunedGradientDescent
from ...solvers.pruning.sparse import SparseComponent
from ...solvers.stages import objective_for
from ..arguments import Arguments
from ..cells.judge import CellJudge
from ..cells.pilots import default_start
from ..cells.plan import blank_for_cells
from ..decompose import decomposed
from ..estimate import ROUGH, Budget, Estimate, Prior, Task
from ..growth import grow
from ..holdout import SHARE_TO_CHOOSE, Division
from ..loop import Fit, Plan, best_account, fit
from ..path import Stretch
from .any_loss import UnknownNoise, WholeLoss, checked_gradients, from_gradient, pruned_cells
from .ranks import (
    Growth,
    WhileItGains,
    WhileItMoves,
    by_held_out,
    by_loss,
    evenly,
    simplest_interpolant,
    used_part,
)
from .reading_rivals import rivals_for_readings
from .readings import ReadingJudge, blank_for_readings, pruned_readings

Outcome: TypeAlias = tuple[Minimum, list[str]]  # With each reason to distrust it.


@dataclass(frozen=True)
class Criterion:
    """What the user has given to choose the rank by. With neither, it is false."""

    validation: Loss | None
    tolerance: float | None

    def __bool__(self) -> bool:
        return self.validation is not None or self.tolerance is not None

    def stretch(self, growth: Growth) -> Stretch:
        """Return the path that chooses among the ranks which some growth reaches."""
        if self.validation is not None:
            return WhileItGains(growth, partial(by_loss, self.validation))
        assert self.tolerance is not None
        return WhileItMoves(growth, self.tolerance)

    @property
    def budget(self) -> Budget:
        """A run on the path must settle the tensor more finely than the tolerance."""
        if self.tolerance is None:
            return Budget()
        fine = min(self.tolerance / 10, ROUGH.tolerance)
        return Budget(PrunedGradientDescent(tolerance=fine))

    def last_solver(self, given: Arguments) -> PrunedGradientDescent:
        """Return the solver that was given, or else one that is as fine as the tolerance asks."""
        fine = min(self.budget.solver.tolerance, given.last_solver.tolerance)
        most = given.last_solver.max_iterations
        return given.solver or PrunedGradientDescent(max_iterations=most, tolerance=fine)


def _task(given: Arguments, family: Family, criterion: Criterion) -> Task:
    return Task(
        Specification(tied=given.tied),
        family,
        given.sparse,
        given.penalties,
        seed=given.seed,
        tick=given.tick,
        budget=criterion.budget,
    )


def _from_point(given: Arguments) -> Callable[[Estimate], Estimate] | None:
    """Return the start at a given point, which is cut back to the rank if it has a higher one."""
    point = given.point
    if point is None:
        return None
    rank = feasible_rank(point.shape, list(map(min, point.rank, given.rank or point.rank)))
    return lambda blank: blank.at(truncate(point, rank)).with_noise()


def _minimum(
    plan: Plan,
    given: Arguments,
    solver: PrunedGradientDescent,
    pruned: Callable[[Estimate], tuple[scipy.sparse.coo_array, float]],
) -> Outcome:
    """Carry out a plan, and drop the directions that its solution does not use."""
    found: Fit = best_account(plan, solver, lambda _, own: own)
    assert found.run is not None
    estimate = found.estimate.at(used_part(found.estimate.point, solver.tolerance))
    sparse, cost = pruned(estimate)
    point = with_whole_modes(given.tied.canonical(estimate.point), given.whole)
    validation = found.verdict.validation if found.verdict else None
    if validation is not None and found.estimate.is_undetermined(found.trained.point):
        validation = replace(validation, unstable=True)
    minimum = Minimum(point, sparse, cost, found.run.status, found.run.history, validation)
    return minimum, list(doubts_of_minimum(minimum))


def _stretches(given: Arguments, criterion: Criterion) -> tuple[Stretch, ...] | None:
    """Return the path to the rank, or None if nothing but held-out observations could choose it."""
    growth = partial(evenly, cap=given.rank)
    if criterion:
        return (criterion.stretch(growth),)
    if given.rank is not None:
        return (WhileItMoves(growth, given.last_solver.tolerance, chooses=False),)
    return None if given.point is None else ()


def of_any_loss(shape: Shape, given: Arguments, criterion: Criterion) -> Outcome:
    """Minimise the sum of the penalties, none of which has observations."""
    stretches = _stretches(given, criterion)
    if stretches is None:
        raise ValueError(
            "rank='auto' has nothing to choose the rank by, since this loss has no observations "
            "to hold out. Give the rank; or validation=, a second loss on other data; or "
            "tolerance=, the relative change that a higher rank may bring."
        )
    loss, stretches = WholeLoss(given.penalties, shape), (checked_gradients, *stretches)
    task = replace(_task(given, loss.family, criterion), penalties=())
    sparse = None if given.sparse == SparseComponent() else given.sparse
    blank = Estimate.blank(task, loss, UnknownNoise(objective_for(loss, sparse)), Prior())
    plan = Plan(
        blank,
        _from_point(given) or from_gradient,
        CellJudge,
        stretches,
        rivals=(simplest_interpolant,),
    )
    return _minimum(plan, given, criterion.last_solver(given), pruned_cells)


def of_readings(loss: ReadingLoss, given: Arguments, criterion: Criterion) -> Outcome:
    """Minimise the loss of an operator's readings, with some of them held out."""
    stretches = _stretches(given, criterion)
    holds_out = given.point is None and loss.count >= FEWEST_HELD_OUT  # A start may have seen all.
    if stretches is None and not holds_out:
        raise ValueError(f"{loss.count} readings are too few to choose a rank by. Give the rank.")
    if holds_out and not criterion:  # The clear components come first, whatever rank follows.
        clear = WhileItGains(partial(evenly, cap=given.rank), by_held_out)
        stretches = (clear, *(stretches or ()))
    blank = blank_for_readings(_task(given, loss.responses.family, criterion), loss)
    plan = Plan(
        blank,
        _from_point(given) or from_gradient,
        ReadingJudge,
        stretches or (),
        Division(SHARE_TO_CHOOSE if holds_out else 0.0, given.seed),
        rivals=(*rivals_for_readings(blank), simplest_interpolant),
    )
    return _minimum(plan, given, criterion.last_solver(given), pruned_readings)


def of_cells(loss: EntrywiseLoss, given: Arguments, criterion: Criterion) -> Outcome:
    """Fit cells as ``decompose`` does. A criterion chooses the rank first, on a pilot."""
    given = replace(given, ridge=loss.ridge or "auto", start=given.point or "auto")
    if criterion:
        cap = given.rank or loss.shape
        blank = blank_for_cells(_task(given, loss.family, criterion), loss)
        start = _from_point(given) or partial(default_start, cap=cap)
        pilot = fit(Plan(blank, start, CellJudge, (criterion.stretch(partial(grow, cap=cap)),)))
        given = replace(given, rank=pilot.estimate.rank, solver=criterion.last_solver(given))
    tied = with_symmetry(loss.store, given.tied)
    model, doubts = decomposed(replace(given, tied=tied), loss.store, loss.family)
    point: TuckerPoint = used_part(model.compressed, given.last_solver.tolerance)
    mended = set(doubts_of_spare_rank(model))
    doubts = [doubt for doubt in doubts if doubt not in mended]
    inliers = CellSet(model.flagged.indices, loss.shape).hidden_in(loss.store)
    kept = loss.varied(store=inliers if len(model.flagged) else None, family=model.family)
    cost = Sum(kept, *given.penalties).evaluate_at(point).cost
    point = with_whole_modes(given.tied.canonical(given.tied.nearest(point)), given.whole)
    sparse = model.flagged.as_array(loss.shape)
    return Minimum(point, sparse, cost, model.status, model.history, model.validation), doubts
