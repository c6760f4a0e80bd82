"""Choose the plan of a fit to cells."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal, TypeAlias

from ...engine.threads import CORES
from ...families.overdispersed import widened
from ...losses.base import Loss
from ...losses.entrywise import EntrywiseLoss, terms_to_prune
from ...manifold.manifold import Seed
from ...manifold.multilinear import Shape
from ...manifold.point import TuckerPoint
from ...manifold.ranks import Rank, validate_rank
from ...results.model import Model, Specification
from ...solvers.pruning.sparse import SparseComponent, as_sparse
from ..estimate import Estimate, Task, as_seed
from ..holdout import SHARE_TO_CHOOSE, Division
from ..loop import Plan, Rival, fit
from ..path import significant_ranks, stretches_to
from . import pilots, starts, stretches
from .additive import rival_at_a_rank, rival_to_a_search
from .crowds import crowd_rival
from .judge import CellJudge
from .noise import CellEstimate, Mixture, noise_for
from .peaks import peak_rival
from .priors import CellPrior, FreeRows
from .resuming import resumed, resumed_task
from .runaway import robust_rival
from .units import choose_units, in_units

Start: TypeAlias = Literal["auto", "hosvd"] | TuckerPoint | Model

_MOST_ZEROS = 2**22  # The cells of a sparse array from which they are too many to visit.


def plan_for_cells(task: Task, data: EntrywiseLoss, rank: Shape | None, start: Start) -> Plan:
    """Return the plan of a task. ``start`` is a ``Model`` only if the fit goes on from that one."""
    if isinstance(start, Model):
        blank = blank_for_cells(*resumed_task(task, data, start))
        return Plan(blank, partial(resumed, earlier=start), CellJudge)
    searches = rank is None and isinstance(start, str)
    blank = blank_for_cells(*_rescaled(task, data, searches=searches))
    planner = _planner(blank)
    if isinstance(start, TuckerPoint):
        return planner.from_point(blank, start, rank or start.rank)
    if start == "auto":
        return planner.for_any_rank(blank) if rank is None else planner.for_rank(blank, rank)
    if rank is None:
        blank = fit(planner.for_any_rank(blank)).estimate
    return planner.from_start(blank, partial(starts.from_hosvd, rank=rank or blank.rank))


def _rescaled(task: Task, data: EntrywiseLoss, *, searches: bool) -> tuple[Task, EntrywiseLoss]:
    """Give the slices units of their own, and large counts an overdispersion, where they may."""
    if not task.specification.rescaled:
        return task, data
    if searches:
        task = replace(task, family=widened(task.family, lambda: data.store.extremes[1]))
        data = data.varied(family=task.family)
    units = task.units or choose_units(data, task.structure)
    return replace(task, units=units), in_units(data, units)


def blank_for_cells(task: Task, loss: EntrywiseLoss) -> CellEstimate:
    """Choose the noise and the prior."""
    prior = FreeRows() if task.specification.row_prior else CellPrior()
    return Estimate.blank(task, loss, noise_for(loss, task.sparse), prior)


def _rivals(blank: CellEstimate, rank: Shape | None) -> tuple[Rival, ...]:
    """Return the rivals to the mixture. A rule of pruning that was given has none."""
    automatic = type(blank.noise) is Mixture and blank.task.sparse.has_rivals
    if not (automatic and blank.task.budget.thorough):
        return ()
    return partial(peak_rival, rank=rank), partial(crowd_rival, rank=rank), robust_rival


class Planner:
    """Makes the plans of a fit to cells, for each way in which a rank and a start are given."""

    def for_rank(self, blank: CellEstimate, rank: Shape) -> Plan:
        """Return the plan that grows the default start to a given rank."""
        return Plan(
            blank,
            partial(pilots.default_start, cap=rank),
            CellJudge,
            stretches=(*stretches_to(rank), stretches.weights),
            division=pilots.division_to_check(blank.loss.store),
            pilots=(partial(pilots.sample_at_rank, rank=rank),),
            rivals=(partial(rival_at_a_rank, rank=rank), *_rivals(blank, rank)),
        )

    def for_any_rank(self, blank: CellEstimate) -> Plan:
        """Return the plan that chooses the rank."""
        task = blank.task
        named = [pilots.without_named_cells] if task.sparse.names_cells else []
        search = stretches.SEARCH if task.specification.core_prior else stretches.UNSHRUNK_SEARCH
        return Plan(
            blank,
            partial(pilots.default_start, cap=blank.loss.shape),
            CellJudge,
            stretches=search,
            division=Division(SHARE_TO_CHOOSE, task.seed),
            pilots=(pilots.without_copies, *named, pilots.sample_for_rank),
            rivals=(*_rivals(blank, None), rival_to_a_search),
        )

    def from_start(self, blank: CellEstimate, start: Callable[[Estimate], Estimate]) -> Plan:
        """Return the plan that only finishes a start."""
        return Plan(blank, start, CellJudge, pilots=(pilots.checked_on_the_side,))

    def from_point(self, blank: CellEstimate, point: TuckerPoint, rank: Shape) -> Plan:
        """Return the plan that brings a point to a rank, and finishes it."""
        return self.from_start(blank, partial(starts.from_point, point=point, rank=rank))

    def for_start(self, blank: CellEstimate, rank: Shape) -> Plan:
        """Return the plan of a mere start. It needs no verdict, so it holds nothing out."""
        plan = Plan(blank, partial(pilots.default_start, cap=rank), CellJudge, stretches_to(rank))
        sampled = pilots.on_a_sample(plan, rank)
        if sampled is None:
            return plan
        pilot = fit(replace(sampled, stretches=(partial(significant_ranks, cap=rank),)))
        return plan.starting_at(pilot.estimate)


class ProjectionPlanner(Planner):
    """Least squares on a complete tensor is a projection. It cannot fail, and needs no check."""

    def for_rank(self, blank: CellEstimate, rank: Shape) -> Plan:
        return Plan(blank, partial(starts.by_least_squares, rank=rank), CellJudge)

    def for_any_rank(self, blank: CellEstimate) -> Plan:
        store = blank.loss.store
        if store.support is not store and store.size > _MOST_ZEROS:
            return Plan(blank, starts.by_significance, CellJudge)
        return super().for_any_rank(blank)

    def from_start(self, blank: CellEstimate, start: Callable[[Estimate], Estimate]) -> Plan:
        return Plan(blank, start, CellJudge, pilots=(pilots.unchecked,))

    def from_point(self, blank: CellEstimate, point: TuckerPoint, rank: Shape) -> Plan:
        present = blank.tied.levelled(point.rank)
        if any(new > old for new, old in zip(rank, present, strict=True)):
            return self.from_start(blank, partial(starts.by_least_squares, rank=rank))
        return super().from_point(blank, point, rank)

    def for_start(self, blank: CellEstimate, rank: Shape) -> Plan:
        return self.for_rank(blank, rank)


def _planner(blank: CellEstimate) -> Planner:
    return ProjectionPlanner() if starts.is_least_squares(blank.task, blank.loss) else Planner()


def robust(
    loss: Loss,
    rank: Rank,
    *,
    sparsity: float | Literal["auto"] | SparseComponent = "auto",
    random_state: Seed = 0,
) -> TuckerPoint:
    """Return the default start of ``decompose``, which outliers and missing cells do not mislead.

    From the best constant, it adds the leading directions of the pruned gradient a few at
    a time, and refits briefly after each.

    Parameters
    ----------
    loss : Loss
        An ``EntrywiseLoss``, alone or plus penalties.
    rank : int or sequence of int
        The Tucker rank.
    sparsity : "auto", float or SparseComponent
        As in ``decompose``. Unless it is 0, the start uses the automatic rule.
    random_state : int, Generator or None
        Seeds the search for directions.

    Returns
    -------
    TuckerPoint
    """
    factor, data, others = terms_to_prune(loss) if isinstance(loss, Loss) else (1.0, None, [])
    if data is None:
        raise ValueError(
            "loss must be an EntrywiseLoss, alone or in a sum with other losses. "
            "minimize makes a start for any other."
        )
    if factor != 1:
        others = [term / factor for term in others]
    labels = data.store.layout.names(data.shape)
    penalties = tuple(term.for_tensor(data.shape, labels) for term in others)
    sparse, specification = as_sparse(sparsity), Specification(ridge=data.ridge or "auto")
    task = Task(specification, data.family, sparse, penalties, seed=as_seed(random_state))
    with CORES.reserved():
        blank, rank = blank_for_cells(task, data), validate_rank(data.shape, rank)
        return fit(_planner(blank).for_start(blank, rank)).estimate.point
