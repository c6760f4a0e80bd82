"""From the end of the loop to the model of a fit to cells: its uncertainty and its measures."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from ...engine.stores.blocks import Block
from ...engine.stores.gaps import DEPTHS, Gaps, find_gaps
from ...engine.stores.mapped import MappedStore
from ...engine.stores.store import Store
from ...engine.stores.units import Units
from ...losses.cells import Cells
from ...losses.entrywise import EntrywiseLoss
from ...manifold.multilinear import Array, Shape
from ...manifold.point import TuckerPoint, orthonormalize
from ...results.measures import measure
from ...results.model import Model, Validation
from ...results.posterior import uncertainty
from ...results.uncertainty import Uncertainty
from ...solvers.descent import PrunedGradientDescent
from ..estimate import ROUGH, Task
from ..loop import Fit, Plan, best_account, fit
from ..priors.learnt import LearntRows
from ..priors.structure import InOrder
from .noise import CellEstimate
from .plan import Start, plan_for_cells
from .priors import learnt_rows
from .skew import keeping_the_total
from .starts import is_least_squares

_HIDDEN = 0.1  # Of the observed cells.
_LEVEL = 0.9  # That of the intervals which are matched.
_HIGHEST_LEVEL = 0.98  # Beyond it, single outliers would decide.
_FEWEST = 20  # Cells. A depth with fewer takes the variance of all depths.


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

    # Predict the slices that have no data.
    if is_least_squares(task, estimate.loss) and not estimate.prior.learnt:  # This needs no pass.
        rows = LearntRows.of_least_squares(estimate.loss, estimate.point, run.history[-1].cost)
    else:
        rows = learnt_rows(estimate, careful=True)
    if task.specification.row_prior and not all(prior.seen.all() for prior in rows.priors):
        rows = replace(rows, point=rows.posterior_point(unseen_only=True))
        run = replace(run, point=orthonormalize(rows.point))

    searched = plan if searches and task.budget.thorough else None
    known = _uncertainty(replace(found, estimate=estimate), rows, earlier, searched)
    model = measure(run, task.sparse, task.specification, known, data)
    return replace(model, shrinkage=estimate.prior.shrinkage, validation=_validation(found))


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
    found: Fit, rows: LearntRows, earlier: Uncertainty | None, searched: Plan | None
) -> Uncertainty:
    """Measure the posterior. Gaps get a trial, under the plan that ``searched`` for a rich fit."""
    estimate, held_out = found.estimate, _held_out(found)
    tried = earlier.gaps if earlier else ()
    afresh = searched if held_out else None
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

    def refit(training: Store) -> CellEstimate:
        if afresh:
            return fit(afresh.on(training), ROUGH).estimate
        return _forgetting(estimate.on(training))

    variances = gap_variances(gaps, estimate.loss, known, refit, estimate.task.seed)
    return replace(known, gaps=(gaps.depths, variances))


# Measure how far a fit errs inside gaps, by fitting again with more gaps of the same shapes.
#
# A fit of high rank predicts a cell from its neighbours in each fibre, so scattered held-out cells
# say little of a series that is missing whole. Nor does the posterior, whose priors were learnt
# from the same few slices. Only a fit that never saw such cells shows its error there.


def _only(store: Store, cells: Array) -> Store:
    return MappedStore(store, lambda block: block.only(block.lookup(cells)))


def _forgetting(estimate: CellEstimate) -> CellEstimate:
    """Go on from a point that has seen cells which are now hidden, until it has forgotten them.

    Descent is slowest in just what a gap leaves open of a row. So each row is first solved anew.
    """
    rows = learnt_rows(estimate, careful=True).posterior_point()
    return estimate.at(orthonormalize(rows)).with_noise().run(ROUGH, last=True)[0]


def _needed(cells: Cells, known: Uncertainty) -> Array:
    """Return the further variance of its predictor at which each cell would just be covered."""
    block, family, square = cells.block, cells.family, special.ndtri((1 + _LEVEL) / 2) ** 2
    noise, error = known.as_deviances(block, family, cells.eta)
    short = 1 - square * (noise + error) / cells.deviance()
    residuals = family.initial(block.y, **block.inputs) - cells.eta
    return np.fmax(short * residuals**2 / square, 0.0)


def _covering(needed: Array, slices: Array) -> float:
    """Return the variance that covers new cells at the level, given what some cells needed.

    A quantile of ``n`` values covers ``n / (n + 1)`` times its level of new ones. The cells of one
    slice err together, so ``n`` is their effective number.
    """
    covered = needed <= np.quantile(needed, _LEVEL)
    excess = np.bincount(slices, covered - covered.mean())
    one_in_n = float(excess @ excess) / len(needed) ** 2 / (_LEVEL * (1 - _LEVEL))
    return float(np.quantile(needed, min(_LEVEL * (1 + one_in_n), _HIGHEST_LEVEL)))


def gap_variances(
    gaps: Gaps,
    loss: EntrywiseLoss,
    known: Uncertainty,
    fit: Callable[[Store], CellEstimate],
    seed: int,
) -> Array:
    """Return, for each depth of gap, the further variance of the predictor that covers its cells.

    ``fit`` fits the cells that it is given, and no others.
    """
    moved = gaps.moved(_HIDDEN, seed)
    if np.count_nonzero(moved) < _FEWEST:
        return np.zeros(len(DEPTHS))
    trial = fit(_only(loss.store, moved == 0))
    known = replace(known, noise=trial.noise.model or known.noise)  # That one has seen the cells.
    sample = _only(loss.store, moved > 0).sample
    cells = loss.sampled(trial.point, sample)
    with np.errstate(all="ignore"):
        needed = _needed(cells, known)
    slices = sample.indices[gaps.across]
    groups = [sample.lookup(moved) == depth + 1 for depth in range(len(DEPTHS))]
    groups = [own | (own.sum() < _FEWEST) for own in groups]
    return np.array([_covering(needed[own], slices[own]) for own in groups])
