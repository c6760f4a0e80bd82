"""One call from data to a fitted model."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from ..families.base import Family
from ..geometry.manifold import Seed, TuckerManifold, checked_point
from ..geometry.multilinear import Shape
from ..geometry.point import TuckerPoint
from ..geometry.ranks import Rank, dimension, validate_rank
from ..losses.base import Loss
from ..losses.entrywise import EntrywiseLoss
from ..losses.responses import family_store
from ..losses.ridge import require_ridge
from ..pruning.sparse import SparseComponent, as_sparse
from ..results.decomposition import Decomposition
from ..results.diagnostics import warn_of_doubts
from ..results.measures import measure
from ..solvers.descent import PrunedGradientDescent
from ..solvers.progress import Progress, progress_bar
from ..storage.threads import CORES
from .estimate import Estimate, Settings, as_seed
from .influence import choose_influence, influence_is_open
from .rank_search import search_rank, search_without_active
from .starts import hosvd_start, robust_start, with_rank
from .validation import Validation

_DEFAULT_ITERATIONS = 1000
_SATURATED = 0.8  # Parameters for each cell, from which too few are left to tell an outlier by.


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
    if isinstance(start, Decomposition):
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


def _resumed(blank: Estimate, fit: Decomposition, rank: Shape | None, shrink: bool) -> Estimate:
    """Take over an earlier fit's influence, and at its rank and in its family its shrinkage."""
    blank = replace(blank, influence=fit.influence)
    alike = rank in (None, fit.rank) and type(fit.family) is type(blank.loss.family)
    if not (shrink and alike and fit.prior):
        return blank
    if blank.settings.family.calibrates:  # The strength is in the units of that calibration.
        blank = replace(blank, loss=blank.loss.varied(family=fit.family))
    return blank.shrunk(fit.prior)


def _begin(
    blank: Estimate,
    rank: Shape | None,
    start: Any,
    point: TuckerPoint | None,
    *,
    final: bool,
    shrink: bool,
) -> Estimate:
    """Return the estimate from which to make the final run.

    ``final`` tells whether the estimate's pruning rule is also that of the final run,
    and ``shrink`` whether that run can bear a shrinkage penalty.
    """
    if point is None and rank is None:
        blank = search_rank(blank, shrink=shrink)
        if start == "auto":
            return blank
        rank = blank.rank
    if point is not None:
        estimate = with_rank(blank.at(point), rank or point.rank)
    else:
        assert rank is not None
        if start == "hosvd":
            estimate = blank.at(hosvd_start(blank.loss, rank))
            estimate = estimate.annealed() if final else estimate
        else:
            estimate = robust_start(blank, rank)
    if final and not isinstance(start, Decomposition) and influence_is_open(estimate):
        store = estimate.loss.store
        if (validation := Validation(store, estimate.settings.seed)).usable:
            chosen = choose_influence(validation, estimate.on(validation.kept).annealed())
            estimate = replace(estimate, influence=chosen.influence)
            return estimate.at(chosen.point) if point is None and start == "auto" else estimate
    return estimate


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
        The loss ``l`` of one cell.
    sparsity : "auto", float or SparseComponent
        ``"auto"`` prunes cells by their surprise. A number is the paper's level
        ``gamma * alpha``, and 0 turns pruning off. A ``SparseComponent`` can prune one
        side, whole fibres or slices, or by a rule of your own.
    mask : array_like, optional
        True where a cell is observed.
    weights, offset : array_like, optional
        ``w`` and ``o``: anything that broadcasts to the data.
    inputs : mapping, optional
        The family's own inputs by name, such as trials. They broadcast as weights do.
    penalty : Loss, optional
        ``P``: a ``Penalty`` such as ``Roughness``, any other loss, or a sum of them.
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
    store = family_store(data, family, mask, weights, offset, inputs)
    ranks = None if isinstance(rank, str) and rank == "auto" else validate_rank(store.shape, rank)
    if ranks is not None:
        TuckerManifold(store.shape, ranks)  # Refuses a rank that is too large for memory.
    point = _given_start(start, store.shape, ranks)

    with CORES.reserved(), progress_bar(progress, "Fitting") as bar:

        def tick(rank: Shape) -> None:
            bar.set_postfix_str(f"rank {rank}", refresh=False)
            bar.update()

        loss = EntrywiseLoss(store, family)
        settings = Settings(
            loss.family, ridge, _penalties(penalty, loss), as_seed(random_state), tick
        )
        blank = Estimate.blank(loss, sparse, settings)
        # Shrinkage is far stiffer than the loss, so a fixed step would diverge on it.
        shrink = solver.step == "auto" and not solver.spikiness
        if isinstance(start, Decomposition):
            blank = _resumed(blank, start, ranks, shrink)
        fixed = None if blank.shrinkage else ranks or (point and point.rank)
        saturated = fixed and dimension(store.shape, fixed) >= _SATURATED * store.summary.count
        if saturated and sparse == SparseComponent():
            sparse = SparseComponent(0)
            blank = replace(blank, rule=sparse.search_rule())
        final = sparse.rule(loss, blank.rule) is blank.rule
        estimate = _begin(blank, ranks, start, point, final=final, shrink=shrink)
        if not (final or fixed) and sparse.names_cells:
            estimate = search_without_active(blank, estimate, sparse, shrink=shrink)
        estimate, run = replace(estimate, rule=sparse.rule(loss, estimate.rule)).finished(solver)
        fit = Decomposition(**vars(measure(run, sparse, estimate.influence, estimate.shrinkage)))
        warn_of_doubts(
            estimate.loss,
            fit,
            penalized=bool(settings.penalties),
            by_groups=sparse.along is not None,
        )
    return fit
