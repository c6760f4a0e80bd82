"""Noise that lasts from one slice to the next, as a disturbance lasts for days.

Along a mode it is taken as white noise plus first-order autoregressions of several time scales. A
fit absorbs the part of it that is like the mode's factor, so the residuals last less than the noise
does. The shares of the scales are those under which the residuals would last as they do.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import scipy.linalg
import scipy.sparse

from ..data.observations import cell_numbers
from ..engine.stores.store import Store
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint
from ..manifold.ranks import dimension

_CLEAR = 4.0  # Standard errors, by which neighbours must be more alike than distant cells.
_LAGS = 24  # The most that are measured. They lie ever farther apart.
_SHORTEST_MODE = 5
_LONGEST_SCALE = 0.2  # Of the mode. Slower noise cannot be told from the factor.
_LARGEST_TABLE = 2**18  # Cells. Up to here, a table finds them far sooner than a search.
_NEGLIGIBLE = 1e-3  # Of a kernel's peak.


@dataclass(frozen=True)
class Autocorrelation:
    """That of the residuals along a mode, at some lags from 0 on. A missing cell counts as 0."""

    lags: Array
    values: Array

    def kernel(self, point: TuckerPoint, mode: int, cells: int) -> Array:
        """Return the moving average that makes such noise, from its middle weight outwards.

        The residuals are those of a point that was fitted to so many ``cells``. The unit is the
        deviation that they would suggest, were they independent.
        """
        factor = np.linalg.qr(point.factors[mode])[0]
        side, rank = factor.shape
        others = dimension(point.shape, point.rank) - rank * (side - rank)
        absorbed = min(others * side / (rank * cells), 1.0) if rank < side else 0.0
        scales = np.geomspace(0.5, max(_LONGEST_SCALE * side, 1.0), 8)
        laws = np.vstack([np.eye(1, side), np.exp(-np.arange(side) / scales[:, None])])
        expected = np.array([_lag_sums(own, factor, absorbed)[self.lags] for own in laws])
        shares = scipy.optimize.nnls(expected.T / expected[0, 0], self.values)[0]
        spectrum = np.fft.hfft(shares @ laws)
        kernel = np.fft.ihfft(np.sqrt(spectrum.clip(0.0))).real
        return kernel[: np.flatnonzero(kernel > _NEGLIGIBLE * kernel[0])[-1] + 1]


def _lag_sums(covariances: Array, factor: Array, absorbed: float) -> Array:
    """Return the expected sum of the products of residuals at each lag, over one fibre.

    The noise has the Toeplitz covariance ``R``. In a share of the fibres, the fit has ``absorbed``
    its projection ``P`` on the factor, and left the covariance ``R - P R - R P + P R P``.
    """
    side = len(factor)
    applied = scipy.linalg.matmul_toeplitz(covariances, factor)
    applied = applied - factor @ (factor.T @ applied) / 2
    left, right = (np.fft.rfft(own, 2 * side, axis=0) for own in (factor, applied))
    removed = np.fft.irfft(2 * np.sum(left * right.conj(), axis=1).real)[:side]
    return covariances * np.arange(side, 0, -1) - absorbed * removed


def smoother(kernel: Array, deviations: Array) -> Any:
    """Return the sparse matrix that makes independent values last, given their deviations."""
    side, offsets = len(deviations), np.arange(1 - len(kernel), len(kernel))
    band = scipy.sparse.diags_array(kernel[abs(offsets)], offsets=offsets, shape=(side, side))
    seen = deviations > 0
    # A slice at an end, or beside an empty one, has fewer values to draw on.
    reached = (band.power(2) @ seen).clip(1e-300) / np.sum(kernel[abs(offsets)] ** 2)
    before = np.divide(1, deviations, out=np.zeros(side), where=seen)
    after = deviations / np.sqrt(reached)
    return scipy.sparse.diags_array(after) @ band @ scipy.sparse.diags_array(before)


class _Neighbours:
    """The residuals of a sample of cells, which it pairs with those some slices further on."""

    def __init__(self, store: Store, residuals: Array) -> None:
        numbers = cell_numbers(store.sample.indices, store.shape)
        order = np.argsort(numbers, kind="stable")
        self._shape, self._numbers, self._residuals = store.shape, numbers[order], residuals[order]
        self._indices = [index[order] for index in store.sample.indices]

    def _places(self, numbers: Array) -> Array:
        """Return where the sample has some cells. For a cell that it lacks, any place will do."""
        size = math.prod(self._shape)
        if size > _LARGEST_TABLE:
            return np.searchsorted(self._numbers, numbers).clip(max=len(self._numbers) - 1)
        table = np.zeros(size, dtype=np.int32)
        table[self._numbers] = np.arange(len(self._numbers))
        return table.take(numbers, mode="clip")

    def products(self, mode: int, lag: int) -> Array:
        """Return each residual times that ``lag`` slices on, or 0 if the sample lacks that one."""
        wanted = self._numbers + lag * math.prod(self._shape[mode + 1 :])
        places = self._places(wanted)
        found = (self._numbers[places] == wanted) & (self._indices[mode] < self._shape[mode] - lag)
        return self._residuals * self._residuals[places] * found

    def last_along(self, mode: int) -> bool:
        """Tell whether neighbours are clearly alike, and more so than distant cells.

        A component that the fit lacks can make the cells of two slices alike as a whole. So the
        standard error is also taken over slices.
        """

        def is_positive(values: Array) -> bool:
            by_slice = np.bincount(self._indices[mode], values)
            variance = max(values @ values, len(by_slice) * by_slice.var())
            return bool(values.sum() > _CLEAR * math.sqrt(variance))

        near = self.products(mode, 1)
        return is_positive(near) and is_positive(near - self.products(mode, self._shape[mode] // 2))


def autocorrelations(store: Store, residuals: Array) -> dict[int, Autocorrelation]:
    """Return that of each mode along which the standardised residuals of a store's sample last."""
    if store.size > np.iinfo(np.int64).max // 2:  # Its cells have no numbers in order.
        return {}
    neighbours, found = _Neighbours(store, residuals), {}
    # A pair is in the sample less often than a cell is.
    squares = residuals @ residuals * len(residuals) / store.summary.count
    for k, side in enumerate(store.shape):
        if side >= _SHORTEST_MODE and neighbours.last_along(k):
            lags = np.unique(np.geomspace(1, side // 2, _LAGS).round().astype(int))
            sums = np.array([neighbours.products(k, int(lag)).sum() for lag in lags])
            found[k] = Autocorrelation(np.append(0, lags), np.append(1.0, sums / squares))
    return found
