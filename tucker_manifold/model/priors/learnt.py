"""The priors of all modes at one point."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...engine.stores.store import Store
from ...losses.entrywise import EntrywiseLoss
from ...losses.passes import Prune
from ...manifold.multilinear import Array, pseudo_inverse, unfold
from ...manifold.point import TuckerPoint
from ...manifold.ranks import dimension
from .information import cost_of_hessians, least_squares_rows, measure_rows
from .rows import RowPrior, learn_rows
from .structure import Structure

_EXACT_WORK = 3e8  # Multiplications, up to which each row gets its own Hessian at any rank.
_EXACT_RANK = 12  # Up to here that costs only a few passes, whatever the size.
_WORTHWHILE = 0.04  # Of the expected squared error.
_NEARLY_ALL = 0.7  # Of each slice's cells: then which ones are missing hardly shapes its Hessian.


def _evenly_seen(store: Store) -> bool:
    shares = (counts.min() * len(counts) / store.size for counts in store.summary.slice_counts)
    return not store.weighted and min(shares) >= _NEARLY_ALL


@dataclass(frozen=True)
class LearntRows:
    """Each mode's prior on its rows, as learnt at a point under some noise."""

    point: TuckerPoint
    noise: float
    priors: tuple[RowPrior, ...]

    @classmethod
    def at(
        cls,
        loss: EntrywiseLoss,
        prune: Prune | None,
        point: TuckerPoint,
        structure: Mapping[int, Sequence[Structure]],
        *,
        noise: float | None = None,
        modes: Sequence[int] | None = None,
        careful: bool = False,
    ) -> LearntRows:
        """Learn them in one pass. By default the noise is that of the residuals.

        A given ``noise`` is that of a shrunk fit, whose many rows get their own Hessians only
        if ``careful``.
        """
        store, modes = loss.store, range(len(point.shape)) if modes is None else modes
        cheap = cost_of_hessians(loss, point) <= _EXACT_WORK
        exact = cheap or (max(point.rank) <= _EXACT_RANK and not _evenly_seen(store))
        exact = exact and (noise is None or careful)
        found, residual = measure_rows(loss, prune, point, modes, exact)
        shrunk = noise is not None
        if noise is None:
            fitted = dimension(point.shape, point.rank) / store.summary.count
            noise = max(residual / max(1 - fitted, 0.2), loss.least_variance)
        labels = store.layout.names(point.shape)
        priors = [
            learn_rows(rows, noise, structure.get(rows.mode, ()), labels[rows.mode], shrunk)
            for rows in found
        ]
        return cls(point, noise, tuple(prior for prior in priors if prior is not None))

    @classmethod
    def of_least_squares(cls, loss: EntrywiseLoss, point: TuckerPoint, cost: float) -> LearntRows:
        """Learn them for a least squares fit to a complete tensor, from its cost alone."""
        spare = max(loss.store.size - dimension(point.shape, point.rank), 1)
        noise = max(2 * (cost - loss.ridge_term.cost(point)) / spare, 1e-200)
        priors = [
            learn_rows(rows, noise, (), np.zeros(0), False) for rows in least_squares_rows(point)
        ]
        return cls(point, noise, tuple(prior for prior in priors if prior is not None))

    @property
    def errors(self) -> Array:
        """The expected squared error of the rows that have data: without the priors, and with."""
        return sum((prior.errors() for prior in self.priors), np.zeros(2))

    @property
    def matter(self) -> bool:
        """Whether the priors would remove a worthwhile share of the error."""
        without, within = self.errors
        return bool(within < (1 - _WORTHWHILE) * without)

    @property
    def exact(self) -> bool:
        """Whether the posterior rows know which cells of each slice were seen."""
        return all(prior.rows.exact for prior in self.priors)

    def posterior_point(self, *, unseen_only: bool = False) -> TuckerPoint:
        """Return the point with each row, or each that has no data, at its posterior mean.

        The core stays as it is, so the factors are no longer orthonormal.
        """
        point, factors = self.point, list(self.point.factors)
        for prior in self.priors:
            rows = prior.rows
            moves = (prior.fitted - rows.values) * (~prior.seen[:, None] if unseen_only else 1.0)
            loadings = unfold(point.core, rows.mode) @ rows.basis.T
            factors[rows.mode] = factors[rows.mode] + moves @ pseudo_inverse(loadings, 1e-13)
        return TuckerPoint(point.core, factors)
