"""Correct a slice's noise variance for the share of its own noise that the fit repeats.

In a short mode, such as the days of the week, that share differs much between slices. A slice
that looks quiet for it would gain weight, and so look quieter still, until it is fitted exactly.
"""

from __future__ import annotations

import numpy as np

from ..geometry.multilinear import Array, left_singular
from ..geometry.point import TuckerPoint
from ..geometry.ranks import dimension

_LEAST_LEFT = 0.05


def residual_shares(
    point: TuckerPoint, mode: int, counts: Array, weights: Array | float, parameters: float
) -> Array:
    """Return one less the leverage of each slice's cells, relative to that of all cells.

    The other modes' parameters fall on the slices as the leverages of this mode's rows do.
    """
    (side, rank), cells = point.factors[mode].shape, counts.sum()
    others = parameters * (1 - rank * (side - rank) / dimension(point.shape, point.rank))
    basis = left_singular(point.factors[mode] * np.sqrt(counts * weights)[:, None], rank)[0]
    leverage = others * np.sum(basis**2, axis=1) / rank / counts.clip(1)
    return (1 - leverage).clip(_LEAST_LEFT) / max(1 - others / cells, _LEAST_LEFT)


def corrected(factors: Array, shares: Array) -> Array:
    """Return unbiased variance factors, but below 1 only as far as leave-one-out errors are."""
    return np.maximum(factors / shares, np.minimum(factors / shares**2, 1.0))
