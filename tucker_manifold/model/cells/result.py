"""From the end of the loop to the model of a fit to cells: its uncertainty and its measures."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import partial

from ...engine.stores.blocks import Block
from ...engine.stores.gaps import find_gaps
from ...engine.stores.units import Units
from ...losses.entrywise import EntrywiseLoss
from ...manifold.multilinear import Shape
from ...manifold.point import TuckerPoint, orthonormalize
from ...results.adequacy import Adequacy
from ...results.measures import measure
from ...results.model import Model, Validation
from ...results.posterior import uncertainty
from ...results.uncertainty import Uncertainty
from ...solvers.descent import PrunedGradientDescent
from ..estimate import Task
from ..growth import higher_rank, significance
from ..loop import Fit, Plan, best_account
from ..noise.tail import Tail
from ..priors.learnt import LearntRows
from ..priors.structure import InOrder
from .gap_trial import forgetting, gap_variances, regrown
from .noise import CellEstimate
from .plan import Start, plan_for_cells
from .priors import learnt_rows
from .skew import keeping_the_total
from .starts import is_least_squares

_ONE_CELL = 0.1  # The most that one cell may give of the energy that makes a component significant.


def fit_cells(
    task: Task,
    data: EntrywiseLoss,
    rank: Shape | None,
    start: Start,
    solver: PrunedGradientDescent,
) -> Model:
    """Fit a loss of cells, and measure the result in the data's own units."""
    plan = plan_for_cells(task, data, rank, start)
    earlier = start.uncertainty if isinstance(start, Model) else None
    conclude = partial(_model, task, data, earlier, searches=rank is None)
    return best_account(plan, _in_units(solver, plan.blank.task.units), conclude)


def _model(
    task: Task,
    data: EntrywiseLoss,
    earlier: Uncertainty | None,
    plan: Plan,
    found: Fit,
    *,
    searches: bool,
) -> Model:
    estimate, run = found.estimate, found.run
    assert run is not None
    moved = keeping_the_total(estimate)
    if moved is not None:
        estimate, run = replace(estimate, point=moved), replace(run, point=moved)
    if run.stage.holds_noise and task.sparse.as_searched:
        # The noise was held during the run, and the outliers are judged by that at its end.
        estimate = replace(estimate, noise=estimate.with_noise().noise)
        run = replace(run, stage=replace(run.stage, noise=estimate.noise.model))

    adequacy = Adequacy(run, estimate.task.family)
    loss = adequacy.with_law(estimate.loss)
    if loss is not estimate.loss:
        estimate, run = (
            replace(estimate, loss=loss),
            replace(run, stage=replace(run.stage, loss=loss)),
        )

    # Predict the slices that have no data.
    if is_least_squares(task, estimate.loss) and not estimate.prior.learnt:  # This needs no pass.
        rows = LearntRows.of_least_squares(estimate.loss, estimate.point, run.history[-1].cost)
    else:
        rows = learnt_rows(estimate, careful=True)
    if task.specification.row_prior and not all(prior.seen.all() for prior in rows.priors):
        rows = replace(rows, point=rows.posterior_point(unseen_only=True))
        run = replace(run, point=orthonormalize(rows.point))

    searched = searches and task.budget.thorough
    known = _uncertainty(replace(found, estimate=estimate), rows, earlier, searched)
    if known.lacks_component and not estimate.prior.shrinkage:
        known = replace(known, rank_suffices=_rank_suffices(estimate))
    model = adequacy.concluded(measure(run, task.sparse, task.specification, known, data))
    return replace(model, shrinkage=estimate.prior.shrinkage, validation=_validation(found))


def _rank_suffices(estimate: CellEstimate) -> bool:
    """Tell whether a finished fit shows no further component.

    The path asked that of a loss which prunes a skewed tail, and took the distance from the mode to
    the mean for one. This loss keeps the tail, but for cells that would pass for one by themselves.
    """
    model, shape = estimate.noise.model, estimate.loss.shape
    if model is not None and model.sides:
        farthest = math.sqrt(_ONE_CELL * significance(len(shape)) * sum(shape))
        tail = Tail.crossing_at(max(farthest, model.tail.threshold))
        noise = replace(estimate.noise, model=replace(model, sides=(), tail=tail))
        estimate = replace(estimate, noise=noise)
    return higher_rank(estimate, likely=False) is None


def _in_units(solver: PrunedGradientDescent, units: Units) -> PrunedGradientDescent:
    """Return a solver whose callback sees points at the data's own scale."""
    callback = solver.callback
    if not units or callback is None:
        return solver
    solver = copy.copy(solver)
    solver.callback = lambda iterate: callback(replace(iterate, point=units.restore(iterate.point)))
    return solver


def _validation(found: Fit) -> Validation | None:
    """Return the held-out verdict, with a note if the fit may be in a false minimum."""
    if found.verdict is None:
        return None
    validation, after = found.verdict.validation, found.estimate
    unstable = after.prior.is_unstable(after, found.trained.point, validation.skill)
    return replace(validation, unstable=unstable)


def _held_out(found: Fit) -> tuple[Block, TuckerPoint] | None:
    """Return held-out cells and the point that did not see them, if the fit needs them."""
    if found.verdict is None or found.verdict.held_out is None:
        return None
    unseen = found.verdict.estimate
    return (found.verdict.held_out.sample, unseen.point) if unseen.prior.is_rich(unseen) else None


def _uncertainty(
    found: Fit, rows: LearntRows, earlier: Uncertainty | None, searched: bool
) -> Uncertainty:
    """Measure the posterior, and try the gaps. A rich fit that was ``searched`` for is regrown."""
    estimate, held_out = found.estimate, _held_out(found)
    tried = earlier.gaps if earlier else ()
    afresh = searched and held_out is not None and estimate.task.specification.core_prior
    # A shrunk fit never forgets a cell. The mirrors that a symmetric one leaves out are no gaps.
    forgets = not (estimate.prior.shrinkage or estimate.tied.symmetric)
    wanted = afresh or tried or (forgets and estimate.task.budget.thorough)
    gaps = find_gaps(estimate.loss.store) if wanted and not estimate.loss.binary else None
    structure = estimate.task.structure.items()
    known = uncertainty(
        estimate.loss,
        estimate.noise.model,
        rows,
        estimate.freedom,
        prior=estimate.prior.learnt,
        units=estimate.task.units,
        held_out=held_out,
        has_gaps=gaps is not None,
        ordered=[k for k, own in structure if any(isinstance(part, InOrder) for part in own)],
    )
    if earlier:
        known = estimate.prior.resumed_uncertainty(known, earlier)
    if gaps is None:
        return known
    if tried:
        return replace(known, gaps=(gaps.depths, tried[1]))
    variances = gap_variances(gaps, estimate, known, regrown if afresh else forgetting)
    return replace(known, gaps=(gaps.depths, variances))
