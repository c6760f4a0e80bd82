"""Compare a grid of ranks and sparsity levels, by BIC or by held-out cells."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from ..extras import require
from ..families.base import Family
from ..families.registry import as_family
from ..geometry.multilinear import Shape
from ..geometry.ranks import Rank, validate_rank
from ..losses.entrywise import EntrywiseLoss
from ..solvers.sparse import SparseComponent
from ..storage.inputs import as_store
from .decompose import decompose
from .diagnostics import FitWarning
from .fitting import Fitting
from .result import Decomposition
from .validation import Validation


@dataclass(frozen=True)
class Candidate:
    """One line of a selection. The lowest ``score`` is the best."""

    rank: Shape
    sparsity: float | str
    score: float
    outliers: int
    converged: bool


@dataclass(frozen=True, repr=False)
class Selection:
    """The whole table of a search over a grid, and the fit that won.

    Attributes
    ----------
    criterion : {"bic", "validation"}
    candidates : tuple of Candidate
        Each has ``rank``, ``sparsity``, ``score``, ``outliers`` and ``converged``.
    best : Candidate
        The one of lowest score.
    fit : Decomposition
        The best candidate, fitted to all the cells.
    """

    criterion: str
    candidates: tuple[Candidate, ...]
    best: Candidate
    fit: Decomposition

    def __repr__(self) -> str:
        return f"Selection by {self.criterion} among {len(self.candidates)}: {self.best}"

    def table(self) -> Any:
        """Return the candidates as a pandas ``DataFrame``."""
        return require("pandas", "The table").DataFrame(map(vars, self.candidates))


def select(
    data: Any,
    ranks: Iterable[Rank],
    sparsities: Iterable[float | Literal["auto"] | SparseComponent] = ("auto",),
    *,
    criterion: Literal["bic", "validation"] = "bic",
    family: str | Family = "gaussian",
    mask: Any = None,
    weights: Any = None,
    offset: Any = None,
    **options: Any,
) -> Selection:
    """Fit every pair of rank and sparsity level, and score each.

    Parameters
    ----------
    data, family, mask, weights, offset, **options
        As in :func:`decompose`.
    ranks : iterable
        The ranks to try, each an integer or one integer a mode.
    sparsities : iterable
        The values of ``sparsity`` to try.
    criterion : {"bic", "validation"}
        ``"bic"`` is the paper's ``(|S|_0 + sum r_k d_k) log n - 2 log L``.
        ``"validation"`` holds out a tenth of the cells and takes their mean deviance,
        capped as in the automatic rule so that outliers among them do not decide.

    Returns
    -------
    Selection
    """
    if criterion not in ("bic", "validation"):
        raise ValueError(f"criterion must be 'bic' or 'validation', not {criterion!r}.")
    store = as_store(data, mask, weights, offset)
    grid = [validate_rank(store.shape, rank) for rank in ranks]
    rules = [s if isinstance(s, SparseComponent) else SparseComponent(s) for s in sparsities]
    if not (grid and rules):
        raise ValueError("ranks and sparsities must each hold at least one value.")
    family, validation, scored = as_family(family), None, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # The table says which fits converged.
        if family.calibrates or criterion == "validation":
            # All candidates must be measured with one family and one noise scale.
            largest = max(grid, key=math.prod)
            pilot = decompose(store, largest, family=family, **options)
            family = pilot.family
            if criterion == "validation":
                validation = _judge(EntrywiseLoss(store, family), pilot)
                store = validation.fitting.loss._store
        for rank in grid:
            for rule in rules:
                fit = decompose(store, rank, family=family, sparsity=rule, **options)
                score = fit.bic if validation is None else validation.mean_deviance(fit.low_rank)
                count = len(fit._flagged.shift)
                scored.append((Candidate(rank, rule.level, score, count, fit.converged), rule))
    best, rule = min(scored, key=lambda pair: pair[0].score)
    tables = {"mask": mask, "weights": weights, "offset": offset}
    fit = decompose(data, best.rank, family=family, sparsity=rule, **tables, **options)
    return Selection(criterion, tuple(candidate for candidate, _ in scored), best, fit)


def _judge(loss: EntrywiseLoss, pilot: Decomposition) -> Validation:
    fitting = Fitting(loss, SparseComponent(), ridge=0.0, seed=0)
    fitting.influence = pilot._influence
    validation = Validation(fitting)
    if not validation.usable:
        raise ValueError("There are too few observed cells to hold any out. Use criterion='bic'.")
    validation.fitting.settle(pilot.low_rank)
    validation.fitting.objective.adapt(pilot.low_rank)
    return validation
