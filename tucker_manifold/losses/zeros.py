"""Least squares on a sparse array, at a cost that follows its non-zeros.

The gradient ``T - Y`` is a Tucker tensor less a sparse one, and the value is
``(|T|^2 - 2 <Y, T> + |Y|^2) / 2``, so no zero cell need be visited.
"""

from __future__ import annotations

import numpy as np

from ..geometry.multilinear import Array
from ..geometry.point import TuckerPoint
from ..geometry.tangent import contract_tucker, core_of
from ..storage.spectral import contract_store
from ..storage.tally import Tally
from ..storage.zeros import ZerosStore


def _data_contractions(store: ZerosStore, at: TuckerPoint) -> list[Array]:
    return contract_store(store.nonzeros, lambda block: block.y, at.factors)


def _add_residual(
    tally: Tally, name: str, point: TuckerPoint, at: TuckerPoint, data: list[Array]
) -> None:
    for k, fitted in enumerate(contract_tucker(point, at.factors)):
        tally[name, k] = fitted - data[k]


def sweep(store: ZerosStore, point: TuckerPoint) -> Tally:
    """Return the sums of an unpruned pass."""
    data, tally = _data_contractions(store, point), Tally()
    _add_residual(tally, "contraction", point, point, data)
    overlap = np.vdot(point.core - 2 * core_of(point.factors, data), point.core)
    tally["value"] = max(store.moments[1] + overlap, 0.0) / 2
    return tally


def hessian_sweep(store: ZerosStore, point: TuckerPoint, direction: TuckerPoint) -> Tally:
    """Return the sums of a pass for a Hessian product."""
    tally = Tally(
        {("along", k): part for k, part in enumerate(contract_tucker(direction, point.factors))}
    )
    _add_residual(tally, "across", point, direction, _data_contractions(store, direction))
    return tally
