"""One call from data to a fitted model."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from ..doubts import FitWarning
from ..engine.stores.inputs import as_store
from ..engine.stores.mirrors import counted_once, with_symmetry, without_self_loops
from ..engine.stores.store import Store
from ..engine.threads import CORES
from ..families.base import Family
from ..families.registry import as_family
from ..families.state import own_copy
from ..losses.base import Loss
from ..losses.entrywise import EntrywiseLoss
from ..losses.observed import SATURATED
from ..losses.responses import family_store
from ..losses.ridge import require_ridge
from ..manifold.manifold import Seed
from ..manifold.point import TuckerPoint
from ..manifold.ranks import Rank
from ..results.decomposition import Decomposition
from ..results.diagnostics import doubts_of_cells, warn_of_fibres
from ..results.model import Model
from ..series.record import time_of
from ..solvers.descent import PrunedGradientDescent
from ..solvers.progress import Progress, rank_ticks
from ..solvers.pruning.sparse import SparseComponent
from .arguments import (
    Arguments,
    given_rank,
    given_start,
    has_two_values,
    penalties_for,
    sparse_component,
    specify,
    tied_modes,
)
from .cells.result import fit_cells
from .cells.resuming import as_start, can_resume, fingerprint
from .cells.series_units import with_series_units
from .cells.starts import is_least_squares
from .estimate import ROUGH, Budget, Task, as_seed
from .family_choice import choose_family, warn_of_negative_counts
from .fibres import fit_fibres
from .predictors import fit_predictors, with_predictors
from .priors.structure import resolve

_SEARCH_PASSES = 500
# The leading directions show a family's link and noise, or a low rank, at little cost.
_PILOT = Budget(thorough=False, largest_core=6**3)


def decompose(
    data: Any,
    rank: Rank | Literal["auto"] = "auto",
    *,
    family: str | Family = "gaussian",
    sparsity: float | Literal["auto"] | SparseComponent = "auto",
    tied: Iterable[Iterable[int | str]] | None = None,
    self_loops: bool = True,
    mask: Any = None,
    weights: Any = None,
    offset: Any = None,
    inputs: Mapping[str, Any] | None = None,
    penalty: Loss | None = None,
    structure: Mapping[int | str, Any] | None = None,
    ridge: float | Literal["auto"] = "auto",
    start: Literal["auto", "hosvd"] | TuckerPoint | Decomposition = "auto",
    solver: PrunedGradientDescent | None = None,
    random_state: Seed = 0,
    progress: Progress = "auto",
) -> Decomposition:
    """Split a tensor into a part of low Tucker rank and sparse outliers.

    It minimises ``sum_i w_i l(y_i, T_i + S_i + o_i) + ridge |T|^2 / 2 + P(T)`` over
    the observed cells, with ``T`` of low rank and ``S`` sparse.

    Parameters
    ----------
    data : array_like
        An array, masked array or memory map; a SciPy sparse array, whose absent cells
        are zeros; ``Observations``, whose absent cells are missing; a ``Labelled``
        tensor or xarray ``DataArray``; or a Dask or Zarr array. NaN means missing.
    rank : "auto", int or sequence of int
        The Tucker rank. ``"auto"`` chooses it, or takes that of a given start. None in place
        of a mode's rank leaves that mode whole: its factor is the identity.
    family : str or Family
        The loss ``l`` of one cell. ``"auto"`` picks a built-in family by the data's support
        and held-out likelihood.
    sparsity : "auto", float or SparseComponent
        ``"auto"`` prunes the cells of large standardised residual.
        A number is the paper's level
        ``gamma * alpha``, and 0 turns pruning off. A ``SparseComponent`` can prune one
        side, whole fibres or slices, or by a rule of your own.
    tied : sequence of groups of modes, optional
        The modes of a group share one factor, as ``[(0, 1)]`` does for the nodes of a network.
        If the data is symmetric in them, so is the fit, and a cell and its mirrors are one
        observation.
    self_loops : bool
        False leaves out the cells in which two tied modes have the same index.
    mask : array_like, optional
        True where a cell is observed. It broadcasts to the data, as weights do.
    weights, offset : array_like, optional
        ``w`` and ``o``: anything that broadcasts to the data. They need be finite only at
        observed cells.
    inputs : mapping, optional
        The family's own inputs by name, such as trials. They broadcast as weights do.
    penalty : Loss, optional
        ``P``: a ``Penalty`` such as ``Roughness``, any other loss, or a sum of them.
    structure : mapping, optional
        From a mode to what is known of its slices: ``Ordered``, ``Covariates``, a list of
        them, or None. A mode labelled with dates is ordered by default.
    ridge : "auto" or float
        ``"auto"`` learns a prior on each mode's rows, unless there is a ``penalty``. Where
        a binary label or a zero count could pull its predictor to infinity, it adds a weak
        ridge. A number is that ridge alone: 0, with a given rank, is the paper's estimator.
    start : "auto", "hosvd", TuckerPoint or Decomposition
        ``"auto"`` is robust. ``"hosvd"`` is the HOSVD of the data on the link scale.
        An earlier fit may have another rank, and its named modes another order. One that has
        converged on the same data and arguments is returned as it is.
    solver : PrunedGradientDescent, optional
        Settings for the final run. Its ``sparse``, if set, stands for ``sparsity``.
    random_state : int, Generator or None
        Seeds the start and the cells held out to choose the rank. At a given rank the same
        cells are held out whatever the seed.
    progress : "auto" or bool
        Whether to show a progress bar; ``"auto"`` shows one on a terminal.

    Returns
    -------
    Decomposition

    Warns
    -----
    FitWarning
        If the fit predicts held-out cells clearly worse than an additive baseline, no better than a
        constant, or far worse than its own cells. Also if it did not converge, a slice has no data,
        the data has a lower rank than was asked for, the rank has more parameters than there are
        cells observed, the likelihood has no finite optimum, most of a slice is flagged, many
        counts are predicted below 0, or a prediction lies far outside anything that its slices have
        shown.
    """
    sparse = sparse_component(sparsity, solver)
    ridge = "auto" if isinstance(ridge, str) and ridge == "auto" else require_ridge(ridge)
    picked = isinstance(family, str) and family == "auto"
    family = family if picked else own_copy(as_family(family))
    if picked:
        store = as_store(data, mask, weights, offset, lambda *_: inputs or {})
    else:
        store = family_store(data, family, mask, weights, offset, inputs)
    modes = tied_modes(tied, self_loops, store)
    rank, shape = (
        (rank, store.shape) if picked else with_predictors(rank, store.shape, as_family(family))
    )
    ranks, whole = given_rank(rank, start, shape, modes)
    first = as_start(start, store.layout.labels) if isinstance(start, Model) else start
    point = given_start(first, shape, ranks)
    seed = as_seed(random_state)

    def observed(store: Store) -> Store:
        return store if self_loops else without_self_loops(store, modes)

    with CORES.reserved(), rank_ticks(progress, "Fitting") as tick:
        if picked:
            family = choose_family(observed(store), partial(_pilot, seed=as_seed(seed)))
            store = family_store(data, family, mask, weights, offset, inputs)
        store, family = observed(store), as_family(family)
        given = Arguments(
            rank=ranks,
            whole=whole,
            start=first if isinstance(first, str | Model) else point,
            point=point,
            sparse=sparse,
            ridge=ridge,
            tied=with_symmetry(store, modes),
            penalties=penalties_for(penalty, store),
            structure=structure,
            solver=solver,
            seed=seed,
            tick=tick,
        )
        if family.along is not None or family.predictors:
            of_lists = fit_predictors if family.predictors else fit_fibres
            model = of_lists(given, store, family, given.last_solver)
            fit = Decomposition(**vars(replace(model, picked=picked)))
            warn_of_fibres(store, fit, penalized=bool(given.penalties))
            return fit
        fit, doubts = decomposed(given, store, family, picked=picked)
        for message in doubts:
            warnings.warn(message, FitWarning, stacklevel=2)
        warn_of_negative_counts(store, fit)
    return fit


def decomposed(
    given: Arguments, store: Store, family: Family, *, picked: bool = False
) -> tuple[Decomposition, list[str]]:
    """Fit some cells. Return the fit, and each reason to distrust it."""
    task, loss = _task(given, store, family)
    model = _of_cells(given, task, loss)
    picked = picked or (model is given.start and model.picked)
    model = replace(model, picked=picked, time=time_of(loss, task.structure))
    fit = Decomposition(**vars(model))
    doubts = doubts_of_cells(
        loss.varied(family=fit.family),
        fit,
        penalized=bool(task.penalties),
        by_groups=given.sparse.along is not None,
        foreseen=task.structure,
    )
    return fit, list(doubts)


def _pilot(store: Store, family: Family, *, seed: int) -> Model:
    """Make a rough default fit, which only serves to choose a family."""
    given = Arguments(solver=ROUGH, seed=seed, budget=_PILOT)
    if family.along is not None:
        return fit_fibres(given, store, family, ROUGH)
    return _of_cells(given, *_task(given, store, family))


def _task(given: Arguments, store: Store, family: Family) -> tuple[Task, EntrywiseLoss]:
    """Resolve the arguments of a fit to cells into its task and its loss."""
    loss, sparse = EntrywiseLoss(store, family), given.sparse
    if given.rank is None and given.point is None:
        loss = loss.varied(passes=_SEARCH_PASSES)
    if sparse == SparseComponent() and has_two_values(loss):
        sparse = SparseComponent(0)
    specification = specify(replace(given, sparse=sparse), store)
    dates = specification.row_prior and given.budget.thorough
    structure = resolve(given.structure, store.layout.names(store.shape), dates=dates)
    if structure and not specification.core_prior:
        raise ValueError(
            "structure needs a solver with step='auto' and no spikiness, and no tied modes. "
            "For smoothness along a mode, use penalty=Roughness(mode, strength)."
        )
    if structure:
        specification = replace(specification, row_prior=True)
    task = Task(
        specification,
        loss.family,
        sparse,
        given.penalties,
        structure,
        given.seed,
        given.tick,
        given.budget,
    )
    return task, loss


def _of_cells(given: Arguments, task: Task, loss: EntrywiseLoss) -> Model:
    """Resume an earlier fit, start from its point, or start afresh."""
    rank, start, tied = given.rank, given.start, task.specification.tied
    least_squares = is_least_squares(task, loss)
    if tied.symmetric and not least_squares:
        loss = loss.varied(store=counted_once(loss.store, tied), anew=True)
    digest = "" if given.solver or least_squares else fingerprint(task, loss)
    if isinstance(start, Model) and can_resume(task, rank, start):
        if digest and digest == start.fingerprint and start.converged:
            return start
    elif isinstance(start, Model):
        # The rank of a shrunk fit would overfit without its shrinkage, so it is chosen anew.
        # So would that of a panel without the units of its series.
        is_rich = start.shrinkage or (start.uncertainty and start.uncertainty.units.series)
        anew = is_rich and rank is None and task.specification.core_prior
        start = "auto" if anew else start.compressed
    plain = rank or (start.rank if isinstance(start, TuckerPoint) else None)
    if plain and not (isinstance(start, Model) and start.shrinkage):
        saturated = tied.dimension(loss.shape, plain) >= SATURATED * loss.count
        if saturated and task.sparse == SparseComponent():  # Nothing is left to judge a cell by.
            specification = replace(task.specification, sparse=SparseComponent(0), rescaled=False)
            task = replace(task, specification=specification, sparse=specification.sparse)
    if rank is None and start == "auto":
        task = with_series_units(task, loss)
    return replace(fit_cells(task, loss, rank, start, given.last_solver), fingerprint=digest)
