"""Check the arguments of ``decompose`` and ``minimize``, and resolve them into a specification."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ..engine.stores.store import Store
from ..losses.base import Loss
from ..losses.entrywise import EntrywiseLoss
from ..manifold.approximation import truncate
from ..manifold.manifold import TuckerManifold, checked_point
from ..manifold.multilinear import Shape
from ..manifold.point import TuckerPoint
from ..manifold.ranks import feasible_rank, validate_rank, whole_modes
from ..manifold.tied import UNTIED, TiedModes, validate_tied
from ..results.model import Model, Specification
from ..solvers.descent import PrunedGradientDescent
from ..solvers.gauss_newton import GaussNewton
from ..solvers.pruning.sparse import SparseComponent, as_sparse
from .estimate import Budget

_MOST_ITERATIONS = 1000


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """Those of a fit, once they are checked. The defaults are those of ``decompose``.

    Attributes
    ----------
    rank : tuple of int or None
        None if it is automatic.
    whole : tuple of int
        The modes that are left whole.
    start : str, TuckerPoint or Model
    point : TuckerPoint or None
        That of the start, if it has one.
    """

    rank: Shape | None = None
    whole: Shape = ()
    start: Any = "auto"
    point: TuckerPoint | None = None
    sparse: SparseComponent = field(default_factory=SparseComponent)
    ridge: float | Literal["auto"] = "auto"
    tied: TiedModes = UNTIED
    penalties: tuple[Loss, ...] = ()
    structure: Mapping[int | str, Any] | None = None
    solver: PrunedGradientDescent | None = None
    seed: int = 0
    tick: Callable[[Shape], object] = lambda rank: None
    budget: Budget = field(default_factory=Budget)

    @property
    def last_solver(self) -> PrunedGradientDescent:
        """That of the last run."""
        return self.solver or PrunedGradientDescent(max_iterations=_MOST_ITERATIONS)


def tied_modes(tied: Any, self_loops: Any, store: Store) -> TiedModes:
    """Return the groups of modes by number. Their slices must be the same, in the same order."""
    names = store.layout.names(store.shape)
    modes = validate_tied(tied, store.shape, names.number)
    if not isinstance(self_loops, bool | np.bool_):
        raise ValueError(f"self_loops must be True or False, not {self_loops!r}.")
    if not (self_loops or modes):
        raise ValueError("self_loops=False needs the modes of the nodes, as in tied=[(0, 1)].")
    for first, *others in modes.groups:
        for k in others:
            if not np.array_equal(names[first], names[k]) and np.isin(names[first], names[k]).any():
                raise ValueError(
                    f"The tied modes {list(names)[first]!r} and {list(names)[k]!r} list their "
                    "slices differently. Give both the same labels in the same order, as "
                    "from_layers does."
                )
    return modes


def given_rank(rank: Any, start: Any, shape: Shape, tied: TiedModes) -> tuple[Shape | None, Shape]:
    """Return the rank to fit, or None if it is automatic; and the modes that are left whole."""
    if isinstance(rank, str) and rank == "auto":
        return None, start.specification.whole if isinstance(start, Model) else ()
    tied.require_equal(validate_rank(shape, rank), "ranks", "Give them one rank.")
    ranks = feasible_rank(shape, validate_rank(shape, rank))
    TuckerManifold(shape, ranks)  # Refuses a rank that is too large for memory.
    return ranks, whole_modes(shape, rank)


def sparse_component(sparsity: Any, solver: PrunedGradientDescent | None) -> SparseComponent:
    """Check the solver, and return the rule of pruning that it or ``sparsity`` gives."""
    if not (solver is None or isinstance(solver, PrunedGradientDescent)):
        raise ValueError(
            f"solver must be a PrunedGradientDescent, not {type(solver).__name__}. A step rule "
            "goes inside it, as in PrunedGradientDescent(step=GaussNewton())."
        )
    sparse = as_sparse(sparsity)
    if solver is None or solver.sparse is None or solver.sparse == sparse:
        return sparse
    if sparsity != "auto":
        raise ValueError("sparsity and the solver's sparse disagree. Give only one of them.")
    return solver.sparse


def given_start(start: Any, shape: Shape, rank: Shape | None) -> TuckerPoint | None:
    if isinstance(start, str) and start in ("auto", "hosvd"):
        return None
    if isinstance(start, Model):
        return checked_point(start.compressed, shape, "start")
    if not (isinstance(start, tuple | list) or hasattr(start, "factors")):
        raise ValueError(
            f"start must be 'auto', 'hosvd', a TuckerPoint or an earlier fit, not {start!r:.60}."
        )
    point = checked_point(start, shape, "start")
    least = feasible_rank(shape, point.rank)
    if least != point.rank:  # It has a whole mode.
        point = truncate(point, least)
    return TuckerManifold(shape, rank).validate_point(point) if rank else point


def penalties_for(penalty: Any, store: Store) -> tuple[Loss, ...]:
    if penalty is None:
        return ()
    if not isinstance(penalty, Loss):
        raise ValueError(
            f"penalty must be a Loss or a Penalty, not {penalty!r:.60}. Add several with +, and "
            "wrap a function of the dense tensor in AutogradLoss."
        )
    return (penalty.for_tensor(store.shape, store.layout.names(store.shape)),)


def has_two_values(loss: EntrywiseLoss) -> bool:
    """Tell whether least squares is fitted to data that spans one rounding step, as a network does.

    No such cell can be an outlier, since half that step is the least noise.
    """
    store = loss.store
    if not loss.working.quadratic or len(np.unique(store.sample.y[:1000])) > 2:
        return False
    return bool(0 < np.ptp(store.extremes) <= store.rounding_step)


def specify(given: Arguments, store: Store) -> Specification:
    """Decide once which parts the model of some cells has."""
    sparse, ridge, tied, penalized = given.sparse, given.ridge, given.tied, bool(given.penalties)
    solver = given.solver or PrunedGradientDescent()
    # Priors can be far stiffer than the loss, so a fixed step would diverge on them.
    free_step = solver.step == "auto" or isinstance(solver.step, GaussNewton)
    # They also treat each mode alone, which tied modes are not.
    priors = free_step and not (solver.spikiness or tied)
    # A given level on complete data is the paper's own setting.
    papers = sparse.level != "auto" and store.summary.count == store.size
    # A prior, units or weights would change what a given ridge or penalty means.
    row_prior = priors and ridge == "auto" and not (penalized or papers)
    return Specification(
        sparse=sparse.as_values(),
        ridge=ridge,
        row_prior=row_prior,
        core_prior=priors,
        weighted=not penalized,
        rescaled=row_prior and sparse.level == "auto",
        tied=tied,
        whole=given.whole,
    )
