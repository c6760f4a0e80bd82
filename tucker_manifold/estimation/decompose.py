"""One call from data to a fitted model."""

from __future__ import annotations

import copy
from typing import Any, Literal

import numpy as np

from ..families.base import Family
from ..geometry.manifold import Seed, TuckerManifold
from ..geometry.multilinear import Shape
from ..geometry.point import TuckerPoint, as_point, canonical
from ..geometry.ranks import Rank, dimension, validate_rank
from ..losses.base import require_ridge
from ..losses.entrywise import EntrywiseLoss
from ..solvers.descent import PrunedGradientDescent
from ..solvers.progress import Progress, progress_bar
from ..solvers.sparse import SparseComponent
from ..storage.distributed import DaskStore
from ..storage.inputs import as_store
from ..storage.labelled import is_xarray, unlabel
from ..storage.store import Store
from ..storage.threads import CORES
from . import diagnostics
from .fitting import Fitting
from .influence import choose_influence, in_doubt
from .measures import measure
from .rank_search import search_rank
from .result import Decomposition
from .starts import hosvd_start, robust_start, with_rank
from .validation import Validation

_DEFAULT_ITERATIONS = 1000


def _sparse_component(sparsity: Any, solver: PrunedGradientDescent) -> SparseComponent:
    sparse = sparsity if isinstance(sparsity, SparseComponent) else SparseComponent(sparsity)
    if solver.sparse is None or solver.sparse == sparse:
        return sparse
    if sparsity != "auto":
        raise ValueError("sparsity and the solver's sparse disagree. Give only one of them.")
    return solver.sparse


def _given_start(start: Any, shape: Shape) -> TuckerPoint | None:
    if isinstance(start, str) and start in ("auto", "hosvd"):
        return None
    if isinstance(start, Decomposition):
        start = start.low_rank
    if not (isinstance(start, tuple | list) or hasattr(start, "factors")):
        raise ValueError(
            f"start must be 'auto', 'hosvd', a TuckerPoint or an earlier fit, not {start!r:.60}."
        )
    point = as_point(start)
    return TuckerManifold(shape, point.rank if point.shape == shape else 1).validate_point(point)


def _saturates(store: Store, rank: Shape) -> bool:
    """Tell whether a rank leaves too few cells to spare for an outlier to be told."""
    return bool(dimension(store.shape, rank) >= 0.8 * store.summary.count)


def _resumes_shrunk(start: Any, rank: Shape | None, family: Family) -> bool:
    """Tell whether a fit goes on from a shrunk one, at its rank and in its family."""
    if not (isinstance(start, Decomposition) and start.shrinkage):
        return False
    return rank in (None, start.rank) and type(start.family) is type(family)


def _begin(
    fitting: Fitting,
    rank: Shape | None,
    start: Any,
    point: TuckerPoint | None,
    *,
    final: bool,
    shrink: bool,
) -> tuple[Fitting, TuckerPoint]:
    """Return the fitting to finish, and the point to finish it from.

    ``final`` tells whether the fitting's pruning rule is also that of the final run,
    and ``shrink`` whether that run can bear a shrinkage penalty.
    """
    if point is None and rank is None:
        fitting, found = search_rank(fitting, shrink=shrink)
        if start == "auto":
            return fitting, found
        rank = found.rank
    if isinstance(start, Decomposition):
        fitting.influence = start._influence
    if shrink and _resumes_shrunk(start, rank, fitting.family):
        fitting.shrinkage = start._shrinkage
        if fitting.family.calibrates:  # The strength is in the units of that calibration.
            fitting.loss = fitting.loss._with(family=start.family)
    if point is not None:
        point = with_rank(fitting, point, rank or point.rank)
    else:
        assert rank is not None
        if start == "hosvd":
            point = hosvd_start(fitting.loss, rank)
            point = fitting.open_up(point) if final else point
        else:
            point = robust_start(fitting, rank)
    if final and not isinstance(start, Decomposition) and in_doubt(fitting, point):
        validation = Validation(fitting)
        if validation.usable:
            refined = choose_influence(validation, validation.fitting.open_up(point))
            fitting.influence = validation.fitting.influence
            point = refined if isinstance(start, str) and start == "auto" else point
    return fitting, point


def decompose(
    data: Any,
    rank: Rank | Literal["auto"] = "auto",
    *,
    family: str | Family = "gaussian",
    sparsity: float | Literal["auto"] | SparseComponent = "auto",
    mask: Any = None,
    weights: Any = None,
    offset: Any = None,
    ridge: float | Literal["auto"] = "auto",
    start: Literal["auto", "hosvd"] | TuckerPoint | Decomposition = "auto",
    solver: PrunedGradientDescent | None = None,
    random_state: Seed = 0,
    progress: Progress = "auto",
) -> Decomposition:
    """Split a tensor into a part of low Tucker rank and sparse outliers.

    It minimises ``sum_i w_i l(y_i, T_i + S_i + o_i) + ridge |T|^2 / 2`` over the
    observed cells, with ``T`` of low rank and ``S`` sparse.

    Parameters
    ----------
    data : array_like
        An array, masked array or memory map; a SciPy sparse array, whose absent cells
        are zeros; ``Observations``, whose absent cells are missing; a ``Labelled``
        tensor or xarray ``DataArray``; or a Dask or Zarr array. NaN means missing.
    rank : "auto", int or sequence of int
        The Tucker rank. ``"auto"`` chooses it, or takes that of a given start.
    family : str or Family
        The loss ``l`` of one cell.
    sparsity : "auto", float or SparseComponent
        ``"auto"`` prunes cells by their surprise. A number is the paper's level
        ``gamma * alpha``, and 0 turns pruning off.
    mask : array_like, optional
        True where a cell is observed.
    weights, offset : array_like, optional
        ``w`` and ``o``: anything that broadcasts to the data.
    ridge : "auto" or float
        ``"auto"`` is 0, unless some response (a binary label, a zero count) could
        pull its predictor to infinity. Then it is a weak ridge that prevents this.
    start : "auto", "hosvd", TuckerPoint or Decomposition
        ``"auto"`` is robust. ``"hosvd"`` is the HOSVD of the data on the link scale.
        An earlier fit may have another rank.
    solver : PrunedGradientDescent, optional
        Settings for the final run. Its ``sparse``, if set, stands for ``sparsity``.
    random_state : int, Generator or None
        Seeds the start and the cells held out to choose the rank.
    progress : "auto" or bool
        Whether to show a progress bar; ``"auto"`` shows one on a terminal.

    Returns
    -------
    Decomposition

    Warns
    -----
    FitWarning
        If the fit did not converge, a slice has no data, the data has a lower rank
        than was asked for, the rank has more parameters than there are observed cells,
        or the likelihood has no finite optimum.
    """
    if not (solver is None or isinstance(solver, PrunedGradientDescent)):
        raise ValueError(f"solver must be a PrunedGradientDescent, not {type(solver).__name__}.")
    solver = copy.copy(solver or PrunedGradientDescent(max_iterations=_DEFAULT_ITERATIONS))
    sparse = _sparse_component(sparsity, solver)
    ridge = "auto" if isinstance(ridge, str) and ridge == "auto" else require_ridge(ridge)
    seed = int(np.random.default_rng(random_state).integers(2**31))
    store, labels = as_store(data, mask, weights, offset), unlabel(data)[1]
    ranks = None if isinstance(rank, str) and rank == "auto" else validate_rank(store.shape, rank)
    point = _given_start(start, store.shape)
    if ranks is not None:
        manifold = TuckerManifold(store.shape, ranks)
        if point is not None and not isinstance(start, Decomposition):
            manifold.validate_point(point)

    with CORES.reserved(), progress_bar(progress, "Fitting") as bar:

        def tick(rank: Shape) -> None:
            bar.set_postfix_str(f"rank {rank}", refresh=False)
            bar.update()

        loss = EntrywiseLoss(store, family)
        # The penalty is far stiffer than the loss, so a fixed step would diverge on it.
        shrink = solver.step == "auto" and not solver.spikiness
        shrunk = shrink and _resumes_shrunk(start, ranks, loss.family)
        fixed = None if shrunk else ranks or (point and point.rank)
        if fixed and sparse == SparseComponent() and _saturates(store, fixed):
            sparse = SparseComponent(0)
        # Starts prune by surprise even for a fixed level, since that needs no good start.
        early = sparse if sparse.level in (0, "auto") else SparseComponent()
        fitting = Fitting(loss, early, ridge=ridge, seed=seed, tick=tick)
        fitting, point = _begin(fitting, ranks, start, point, final=sparse is early, shrink=shrink)
        if sparse is not early:
            fitting = fitting.varied(sparse=sparse)
        point, status, history = fitting.finish(point, solver)
        loss, measures = fitting.loss, measure(fitting, point, history[-1].cost)
        fit = Decomposition(
            low_rank=canonical(point),
            family=loss.family,
            labels=labels,
            status=status,
            history=history,
            bic=measures.bic,
            explained_deviance=measures.explained_deviance,
            threshold=fitting.objective.threshold,
            ridge=loss.ridge,
            _flagged=measures.flagged,
            _influence=fitting.influence,
            _shrinkage=fitting.shrinkage,
            _offset=store.offset.copy() if isinstance(store.offset, np.ndarray) else store.offset,
            _chunks=store.fields.data.chunks if isinstance(store, DaskStore) else None,
            _kind="xarray" if is_xarray(data) else "array" if labels is None else "labelled",
        )
        diagnostics.warn_of_doubts(loss, fit)
    return fit
