"""Compare a grid of ranks and sparsity levels, by BIC or by held-out cells."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from ..doubts import FitWarning
from ..engine.stores.store import Store
from ..extras import require
from ..families.base import Family
from ..families.registry import as_family
from ..losses.entrywise import EntrywiseLoss
from ..losses.responses import family_store
from ..manifold.multilinear import Shape
from ..manifold.point import TuckerPoint
from ..manifold.ranks import Rank, validate_rank
from ..results.decomposition import Decomposition
from ..solvers.pruning.sparse import SparseComponent, as_sparse
from .cells.judge import predicted
from .cells.units import in_units
from .decompose import decompose
from .holdout import SHARE_TO_CHOOSE


@dataclass(frozen=True)
class Trial:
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
    candidates : tuple of Trial
        Each has ``rank``, ``sparsity``, ``score``, ``outliers`` and ``converged``.
    best : Trial
        The one of lowest score.
    fit : Decomposition
        The best candidate, fitted to all the cells.
    """

    criterion: str
    candidates: tuple[Trial, ...]
    best: Trial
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
    inputs: Mapping[str, Any] | None = None,
    **options: Any,
) -> Selection:
    """Fit every pair of rank and sparsity level, and score each.

    Parameters
    ----------
    data, family, mask, weights, offset, inputs, **options
        As in :func:`decompose`.
    ranks : iterable
        The ranks to try, each an integer or one integer a mode.
    sparsities : iterable
        The values of ``sparsity`` to try.
    criterion : {"bic", "validation"}
        ``"bic"`` is the paper's ``(|S|_0 + sum r_k d_k) log n - 2 log L``.
        ``"validation"`` holds out a tenth of the cells and takes minus their mean log
        predictive density, the score that also chooses an automatic rank.

    Returns
    -------
    Selection
    """
    if criterion not in ("bic", "validation"):
        raise ValueError(f"criterion must be 'bic' or 'validation', not {criterion!r}.")
    if isinstance(family, str) and family == "auto":
        raise ValueError("select compares ranks in one family. Name it, or use decompose.")
    whole = store = family_store(data, family, mask, weights, offset, inputs)
    grid = [validate_rank(store.shape, rank) for rank in ranks]
    rules = list(map(as_sparse, sparsities))
    if not (grid and rules):
        raise ValueError("ranks and sparsities must each hold at least one value.")
    family, judge, scored = as_family(family), None, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # The table says which fits converged.
        if family.calibrates or criterion == "validation":
            # All candidates must be measured with one family and one noise scale.
            largest = max(grid, key=math.prod)
            pilot = decompose(store, largest, family=family, **options)
            family = pilot.family
            if criterion == "validation":
                store, judge = _held_out(EntrywiseLoss(store, family), pilot)
        for rank in grid:
            for rule in rules:
                fit = decompose(store, rank, family=family, sparsity=rule, **options)
                score = fit.bic if judge is None else judge(fit.low_rank)
                count = len(fit.flagged)
                scored.append((Trial(rank, rule.level, score, count, fit.converged), rule))
    best, rule = min(scored, key=lambda pair: pair[0].score)
    fit = decompose(whole, best.rank, family=family, sparsity=rule, **options)
    return Selection(criterion, tuple(candidate for candidate, _ in scored), best, fit)


def _held_out(
    loss: EntrywiseLoss, pilot: Decomposition
) -> tuple[Store, Callable[[TuckerPoint], float]]:
    """Return the cells to fit, and the function that scores a point on the others."""
    folds, known = loss.folds(SHARE_TO_CHOOSE, 0), pilot.uncertainty
    if not folds:
        raise ValueError("There are too few observed cells to hold any out. Use criterion='bic'.")
    assert known is not None
    # All candidates are scored under the pilot's variance factors, which are in its units.
    (training, held_out), units = folds[0], known.units
    noise = replace(known.noise, point=known.point)
    scaled, cells = in_units(loss, units), in_units(loss.on(held_out), units).store.sample

    def score(point: TuckerPoint) -> float:
        sampled = scaled.sampled(units.divide(point), cells)
        return -float(predicted(scaled, sampled, noise, units.at(cells.grid)).log_densities.mean())

    return training, score
