"""The derivatives of cells in the parameters: the core's entries, then each distinct factor's."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from ..manifold.cell_lists import fibre_rows
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint
from ..manifold.tied import TiedModes


class Parameters:
    """Where each part of a point lies in one vector.

    Attributes
    ----------
    places : list of slice
        Each mode's factor, row by row. Tied modes have the same.
    """

    def __init__(self, point: TuckerPoint, tied: TiedModes) -> None:
        self.point, self._tied, self.size = point, tied, point.core.size
        self.places = [slice(0)] * len(point.shape)
        for group in tied.partition(len(point.shape)):
            place = slice(self.size, self.size + point.factors[group[0]].size)
            self.size = place.stop
            for k in group:
                self.places[k] = place

    def _symmetrised(self, cores: Array) -> Array:
        """Symmetrise cores that are stacked on the last axis, and return one row each."""
        return self._tied.symmetrised(cores).reshape(self.point.core.size, -1).T

    def vector(self, gradient: Sequence[Array]) -> Array:
        """Return a gradient in the core and each mode's factor as one in the parameters."""
        vector = np.zeros(self.size)
        vector[: gradient[0].size] = self._symmetrised(gradient[0][..., None])[0]
        for place, part in zip(self.places, gradient[1:], strict=True):
            vector[place] += part.ravel()
        return vector

    def jacobian(self, indices: Sequence[Array]) -> tuple[Array, scipy.sparse.csr_array]:
        """Return some cells' derivatives: densely in the core, and sparsely in the factors."""
        point, count = self.point, len(indices[0])
        by_core, values, columns = np.ones(count), [], []
        for k, (factor, index) in enumerate(zip(point.factors, indices, strict=True)):
            by_core = by_core[..., None, :] * factor[index].T
            values.append(fibre_rows(point.core, point.factors, indices, k))
            first = self.places[k].start - point.core.size + point.rank[k] * index.astype(np.int64)
            columns.append(first[:, None] + np.arange(point.rank[k]))
        ends, width = np.arange(count + 1) * sum(point.rank), self.size - math.prod(point.rank)
        layout = (np.hstack(values).ravel(), np.hstack(columns).ravel(), ends)
        return self._symmetrised(by_core), scipy.sparse.csr_array(layout, shape=(count, width))
