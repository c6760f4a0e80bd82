"""One call from data to a fitted model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ..families.base import Family
from ..geometry.manifold import Seed, TuckerManifold, checked_point
from ..geometry.multilinear import Shape
from ..geometry.point import TuckerPoint
from ..geometry.ranks import Rank, dimension, validate_rank
from ..losses.base import Loss
from ..losses.entrywise import EntrywiseLoss
from ..losses.responses import family_store
from ..losses.ridge import require_ridge
from ..priors.structure import resolve
from ..pruning.sparse import SparseComponent, as_sparse
from ..results.decomposition import Decomposition
from ..results.diagnostics import warn_of_doubts
from ..results.model import Model
from ..results.reordering import as_start
from ..results.specification import Specification
from ..solvers.descent import PrunedGradientDescent
from ..solvers.progress import Progress, progress_bar
from ..storage.inputs import as_store
from ..storage.store import Store
from ..storage.threads import CORES
from .estimate import SATURATED, Estimate, Task, as_seed
from .family_choice import choose_family
from .fit import Start, fit_model
from .resuming import can_resume, fingerprint

_DEFAULT_ITERATIONS = 1000
_SEARCH_PASSES = 500


def _sparse_component(sparsity: Any, solver: PrunedGradientDescent) -> SparseComponent:
    sparse = as_sparse(sparsity)
    if solver.sparse is None or solver.sparse == sparse:
        return sparse
    if sparsity != "auto":
        raise ValueError("sparsity and the solver's sparse disagree. Give only one of them.")
    return solver.sparse


def _given_start(start: Any, shape: Shape, rank: Shape | None) -> TuckerPoint | None:
    if isinstance(start, str) and start in ("auto", "hosvd"):
        return None
    if isinstance(start, Model):
        return checked_point(start.low_rank, shape, "start")
    if not (isinstance(start, tuple | list) or hasattr(start, "factors")):
        raise ValueError(
            f"start must be 'auto', 'hosvd', a TuckerPoint or an earlier fit, not {start!r:.60}."
        )
    point = checked_point(start, shape, "start")
    return TuckerManifold(shape, rank).validate_point(point) if rank else point


def _penalties(penalty: Any, loss: EntrywiseLoss) -> tuple[Loss, ...]:
    if penalty is None:
        return ()
    if not isinstance(penalty, Loss):
        raise ValueError(
            f"penalty must be a Loss or a Penalty, not {penalty!r:.60}. Add several with +, and "
            "wrap a function of the dense tensor in AutogradLoss."
        )
    return (penalty.for_tensor(loss.shape, loss.store.layout.names(loss.shape)),)


def _has_two_values(loss: EntrywiseLoss) -> bool:
    """Tell whether least squares is fitted to data that spans one rounding step, as a network does.

    No such cell can be an outlier, since half that step is the least noise.
    """
    store = loss.store
    if not loss.working.quadratic or len(np.unique(store.sample.y[:1000])) > 2:
        return False
    return bool(0 < np.ptp(store.extremes) <= store.rounding_step)


def _specification(
    sparse: SparseComponent,
    ridge: Any,
    penalized: bool,
    solver: PrunedGradientDescent,
    store: Store,
) -> Specification:
    """Decide once which parts the model has."""
    # Priors can be far stiffer than the loss, so a fixed step would diverge on them.
    free_step = solver.step == "auto" and not solver.spikiness
    # A given level on complete data is the paper's own setting.
    papers = sparse.level != "auto" and store.summary.count == store.size
    # A prior, units or weights would change what a given ridge or penalty means.
    row_prior = free_step and ridge == "auto" and not (penalized or papers)
    return Specification(
        sparse=sparse.as_values(),
        ridge=ridge,
        row_prior=row_prior,
        core_prior=free_step,
        weighted=not penalized,
        rescaled=row_prior and sparse.level == "auto",
    )


def _fitted(
    task: Task,
    loss: EntrywiseLoss,
    rank: Shape | None,
    start: Start,
    solver: PrunedGradientDescent | None,
) -> Model:
    """Resume an earlier fit, start from its point, or start afresh."""
    digest = "" if solver or Estimate.blank(task, loss).least_squares else fingerprint(task, loss)
    if isinstance(start, Model) and can_resume(task, rank, start):
        if digest and digest == start.fingerprint and start.converged:
            return start
    elif isinstance(start, Model):
        # The rank of a shrunk fit would overfit without its shrinkage, so it is chosen anew.
        start = (
            "auto"
            if start.shrinkage and rank is None and task.specification.core_prior
            else start.low_rank
        )
    plain = rank or (start.rank if isinstance(start, TuckerPoint) else None)
    if plain and not (isinstance(start, Model) and start.shrinkage):
        saturated = dimension(loss.shape, plain) >= SATURATED * loss.store.summary.count
        if saturated and task.sparse == SparseComponent():  # Nothing is left to judge a cell by.
            specification = replace(task.specification, sparse=SparseComponent(0), rescaled=False)
            task = replace(task, specification=specification, sparse=specification.sparse)
    solver = solver or PrunedGradientDescent(max_iterations=_DEFAULT_ITERATIONS)
    return replace(fit_model(task, loss, rank, start, solver), fingerprint=digest)


def decompose(
    data: Any,
    rank: Rank | Literal["auto"] = "auto",
    *,
    family: str | Family = "gaussian",
    sparsity: float | Literal["auto"] | SparseComponent = "auto",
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
        The Tucker rank. ``"auto"`` chooses it, or takes that of a given start.
    family : str or Family
        The loss ``l`` of one cell. ``"auto"`` picks a built-in family by the data's support
        and held-out likelihood.
    sparsity : "auto", float or SparseComponent
        ``"auto"`` prunes the cells of large standardised residual.
        A number is the paper's level
        ``gamma * alpha``, and 0 turns pruning off. A ``SparseComponent`` can prune one
        side, whole fibres or slices, or by a rule of your own.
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
        If the fit predicts held-out cells no better than an additive baseline, or far worse
        than its own cells. Also if it did not converge, a slice has no data, the data has a
        lower rank than was asked for, the rank has more parameters than there are cells observed,
        the likelihood has no finite optimum, most of a slice is flagged, or a prediction
        lies far outside anything that its slices have shown.
    """
    if not (solver is None or isinstance(solver, PrunedGradientDescent)):
        raise ValueError(f"solver must be a PrunedGradientDescent, not {type(solver).__name__}.")
    given, solver = solver, solver or PrunedGradientDescent()
    sparse = _sparse_component(sparsity, solver)
    ridge = "auto" if isinstance(ridge, str) and ridge == "auto" else require_ridge(ridge)
    picked = isinstance(family, str) and family == "auto"
    if picked:
        store = as_store(data, mask, weights, offset, lambda *_: inputs or {})
    else:
        store = family_store(data, family, mask, weights, offset, inputs)
    ranks = None if isinstance(rank, str) and rank == "auto" else validate_rank(store.shape, rank)
    if ranks is not None:
        TuckerManifold(store.shape, ranks)  # Refuses a rank that is too large for memory.
    first = as_start(start, store.layout.labels) if isinstance(start, Model) else start
    point = _given_start(first, store.shape, ranks)

    with CORES.reserved(), progress_bar(progress, "Fitting") as bar:

        def tick(rank: Shape) -> None:
            bar.set_postfix_str(f"rank {rank}", refresh=False)
            bar.update()

        seed = as_seed(random_state)
        if picked:
            family = choose_family(
                store, lambda cells, f: decompose(cells, family=f, random_state=seed)
            )
            store = family_store(data, family, mask, weights, offset, inputs)
        loss = EntrywiseLoss(store, family)
        if ranks is None and point is None:
            loss = loss.varied(passes=_SEARCH_PASSES)
        penalties = _penalties(penalty, loss)
        if sparse == SparseComponent() and _has_two_values(loss):
            sparse = SparseComponent(0)
        specification = _specification(sparse, ridge, bool(penalties), solver, store)
        known = resolve(structure, store.layout.names(store.shape), dates=specification.row_prior)
        if known and not specification.core_prior:
            raise ValueError("structure needs a solver with step='auto' and no spikiness.")
        if known:
            specification = replace(specification, row_prior=True)
        task = Task(specification, loss.family, sparse, penalties, known, seed, tick)
        begin: Any = first if isinstance(first, str | Model) else point
        model = _fitted(task, loss, ranks, begin, given)
        fit = Decomposition(
            **vars(replace(model, picked=picked or (model is first and model.picked)))
        )
        warn_of_doubts(
            loss.varied(family=fit.family),
            fit,
            penalized=bool(penalties),
            by_groups=sparse.along is not None,
            foreseen=known,
        )
    return fit
