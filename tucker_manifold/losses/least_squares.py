"""Least squares on a complete tensor, with no need to rebuild the predictor.

The gradient ``T - Y`` is a Tucker tensor less the data, and the value is
``(|T|^2 - 2 <Y, T> + |Y|^2) / 2``. A pass only contracts the data, and for a
sparse array only its non-zeros.
"""

from __future__ import annotations

import numpy as np

from ..engine.stores.spectral import contract_store
from ..engine.stores.store import Store
from ..engine.stores.tables import Totals
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint
from ..manifold.tangent import contract_tucker, core_of


def _data_contractions(store: Store, at: TuckerPoint) -> list[Array]:
    return contract_store(store.support, lambda block: block.y, at.factors)


def _add_residual(
    totals: Totals, name: str, point: TuckerPoint, at: TuckerPoint, data: list[Array]
) -> None:
    for k, fitted in enumerate(contract_tucker(point, at.factors)):
        totals[name, k] = fitted - data[k]


def is_accurate(store: Store, point: TuckerPoint) -> bool:
    """Tell whether the residual is surely large enough for the expansion to keep its digits.

    A sparse array has no other affordable way, so there it always counts as accurate.
    """
    gap = store.summary.squares - float(np.vdot(point.core, point.core))
    return store.support is not store or 1e-3 * store.summary.squares < gap < np.inf


def sweep(store: Store, point: TuckerPoint) -> Totals:
    """Return the sums of an unpruned pass."""
    data, totals = _data_contractions(store, point), Totals()
    _add_residual(totals, "contraction", point, point, data)
    overlap = np.vdot(core_of(point.factors, [totals["contraction", 0] - data[0]]), point.core)
    totals["value"] = max(store.summary.squares + overlap, 0.0) / 2
    return totals


def hessian_sweep(store: Store, point: TuckerPoint, direction: TuckerPoint) -> Totals:
    """Return the sums of a pass for a Hessian product."""
    along = contract_tucker(direction, point.factors)
    totals = Totals({("along", k): part for k, part in enumerate(along)})
    _add_residual(totals, "across", point, direction, _data_contractions(store, direction))
    return totals
