"""Leverage: the share of its own noise that a fit repeats in a cell.

With leverage ``h``, a cell's leave-one-out residual is its residual times ``1 + h / (1 - h)``.
A slice that is fitted closely looks quiet by its own residuals, and would gain weight until it
is fitted exactly. Its leave-one-out residuals show no such gain.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...engine.stores.blocks import Block, CellBlock, lookup_all
from ...engine.stores.tables import slice_table
from ...manifold.multilinear import Array, left_singular
from ...manifold.point import TuckerPoint
from ...manifold.tied import UNTIED, TiedModes

# Nearer to 1 than these, the error of the approximation would rule. It is larger under shrinkage.
_HIGHEST, _HIGHEST_SHRUNK = 0.995, 0.9


@dataclass(frozen=True)
class DegreesOfFreedom:
    """A fit's effective number of parameters, and where they lie.

    Attributes
    ----------
    core : float
    rows : sequence of ndarray
        For each mode, those of each slice's own row.
    profiles : sequence of ndarray
        For each mode, the share of all other parameters that falls on each slice. Without a
        prior on the core it follows from the point, and is left empty.
    """

    core: float
    rows: Sequence[Array]
    profiles: Sequence[Array] = ()

    @classmethod
    def unpenalised(cls, point: TuckerPoint, tied: TiedModes = UNTIED) -> DegreesOfFreedom:
        """Return those of a fit with no prior: the dimension of the manifold."""
        rows = [np.full(d, r * (1 - r / d)) for d, r in zip(point.shape, point.rank, strict=True)]
        for group in tied.groups:
            for k in group:
                rows[k] /= len(group)
        return cls(tied.core_dimension(point.rank), rows)

    def without_overlap(self, cells: float) -> DegreesOfFreedom:
        """Discount what the core and the rows of different modes could each have fitted.

        Each acts as a smoother on what the others leave. So of the noise in so many ``cells``, the
        fit leaves the product of the shares that each would leave alone.
        """
        shares = np.array([self.core, *(own.sum() for own in self.rows)]) / cells
        discount = (1 - np.prod((1 - shares).clip(0.0))) / max(shares.sum(), 1e-300)
        rows = [discount * own for own in self.rows]
        return DegreesOfFreedom(float(discount * self.core), rows, self.profiles)

    @property
    def total(self) -> float:
        """The effective number of parameters."""
        return float(self.core + sum(own.sum() for own in self.rows))


@dataclass(frozen=True, eq=False)
class Leverage:
    """A cell's ``h / (1 - h)``: its curvature times a factor for each slice, up to ``most``.

    ``mean`` is the leverage of the average cell.
    """

    tables: tuple[Array, ...]
    most: float
    mean: float

    @classmethod
    def estimated(
        cls,
        freedom: DegreesOfFreedom,
        point: TuckerPoint,
        counts: Sequence[Array],
        sample: CellBlock,
        curvature: Array,
    ) -> Leverage:
        """Find the factors, given each slice's count of cells and the curvature of sampled ones.

        A slice's mean leverage is the number of parameters that fall on it, over its count.
        """
        total, typical = freedom.total, max(float(curvature.mean()), 1e-300)
        overall, tables = _odds(total / counts[0].sum()), [np.ones(())] * len(counts)
        relative, even = curvature / typical, curvature.min() == curvature.max() > 0
        # Short modes come first. A slice of a long one has few sampled cells, and their mean would
        # otherwise depend on whether the largest series is among them.
        for k in np.argsort(point.shape, kind="stable"):
            index, (side, rank) = sample.indices[k], point.factors[k].shape
            means = np.ones(side)
            if not even:
                # The sample may have missed a slice, so each gets a thousandth of a typical cell.
                means = np.bincount(index, relative, side) + 1e-3
                means /= sample.slice_counts[k] + 1e-3
                relative /= means.take(index)
            if freedom.profiles:
                profile = freedom.profiles[k]
            else:
                whitened = point.factors[k] * np.sqrt(counts[k] * means)[:, None]
                profile = np.sum(left_singular(whitened, rank)[0] ** 2, axis=1) / rank
            parameters = freedom.rows[k] + (total - freedom.rows[k].sum()) * profile
            odds = _odds(parameters / counts[k].clip(1)) / overall
            tables[k] = slice_table(odds / means, k, len(counts))
        tables[0] = tables[0] * (overall / typical / max(float(relative.mean()), 1e-300))
        most = float(_odds(_HIGHEST_SHRUNK if freedom.profiles else 1.0))
        return cls(tuple(tables), most, float(min(total / counts[0].sum(), _HIGHEST_SHRUNK)))

    @property
    def largest_factor(self) -> float:
        """A bound on any cell's odds, for each unit of its curvature."""
        return math.prod(float(table.max()) for table in self.tables)

    def odds(self, block: Block, curvature: Array) -> Array:
        """Return each cell's ``h / (1 - h)``."""
        return np.fmin(curvature * lookup_all(block, self.tables), self.most)

    def growth(self, block: Block, curvature: Array, kept: Array | float) -> Array:
        """Return the factor by which each residual would grow, were its cell left out.

        ``kept`` is the robustness weight. A cell that has none is left out already.
        """
        return 1 + self.odds(block, curvature) * kept


def _odds(leverage: Array | float) -> Array:
    leverage = np.minimum(np.maximum(leverage, 1e-12), _HIGHEST)
    return leverage / (1 - leverage)
