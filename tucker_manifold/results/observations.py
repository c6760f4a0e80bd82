"""What the views of a fit need of its unit of observation, which is a cell or a whole fibre.

Means, intervals and standard errors ask ``fit.observations``, and never which kind it is.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import scipy.sparse

from ..data.observations import cell_numbers
from ..engine.memory import require_memory
from ..engine.stores.blocks import CellBlock, as_input
from ..engine.stores.distributed import chunk_box, chunked_like
from ..engine.stores.fibres import tables_at, whole_fibres
from ..engine.stores.mirrors import sorted_indices
from ..engine.stores.tables import table_at
from ..extras import require
from ..families import fibrewise
from ..families.base import Family
from ..families.derived import information
from ..manifold.multilinear import Array, multiply
from .design import nominal_terms
from .uncertainty import Uncertainty

if TYPE_CHECKING:
    from .model import Model

# From some cells to a matrix ``E``, for which ``E E'`` is the covariance of their predictors.
Errors: TypeAlias = Callable[[list[Array]], Array]


def response_mean(family: Family, eta: Array, inputs: dict[str, Any]) -> Array:
    """Return the family's mean at predictors, which are first brought within its domain."""
    inputs = {name: as_input(values) for name, values in inputs.items()}
    return family.mean(family.inside(eta, **inputs), **inputs)


class OfCells:
    """The views of a fit in which each cell is an observation.

    Attributes
    ----------
    length : int
        The number of cells in one observation.
    """

    def __init__(self, fit: Model) -> None:
        self.fit, self.length = fit, 1

    def means_at(self, indices: Sequence[Array]) -> Array:
        """Return the means of some cells."""
        fit = self.fit
        return response_mean(fit.family, fit.predictors_at(indices), fit.inputs_at(indices))

    def means(self, *, lazy: bool | None) -> Any:
        """Return the mean of every cell. By default it is lazy if the data was."""
        fit, layout = self.fit, self.fit.layout
        if lazy or (lazy is None and layout.chunks):
            return _lazy_mean(fit)
        mend = "Use predict(indices), or predict(lazy=True)."
        require_memory(fit.shape, "A dense prediction", mend)
        eta = fit.low_rank.to_dense()
        if layout.offset is not None:
            eta += np.asarray(layout.offset)
        return response_mean(fit.family, eta, dict(layout.inputs))

    def quantiles(
        self, known: Uncertainty, normals: Sequence[float], indices: Sequence[Array], weights: Array
    ) -> list[Array]:
        """Return the quantiles of new responses that stand where two normal scores do."""
        fit, family, units = self.fit, self.fit.family, known.units.at(indices)
        inputs = fit.inputs_at(indices)
        eta = family.inside(fit.predictors_at(indices), **inputs)
        mirrors = sorted_indices(indices, fit.specification.tied.symmetric)
        cells = CellBlock(fit.shape, mirrors, eta, weights * np.ones(len(eta)), inputs=inputs)
        # Least squares was fitted to the data in its units. Other families carry their own scales.
        scale = units if family.quadratic else 1.0
        noise, posterior = known.variances(cells, eta / units, weights)
        noise, posterior = noise * scale**2, posterior * units**2
        error, ends = posterior * information(family, eta, inputs), []
        for normal in normals:
            score = known.quantile(normal)
            tail = noise * (score / normal) ** 2  # The normal noise that has this quantile.
            # The whole residual is shared between the predictor and the noise, by their variances.
            share = error / np.maximum(error + tail, 1e-300)
            moved = family.inside(eta + normal * np.sqrt(posterior * share), **inputs)
            with np.errstate(all="ignore"):
                side, dispersion = np.copysign(normal, score), tail * (1 - share)
                ends.append(family.response_at(side, moved, dispersion, **inputs))
        return [np.minimum(*ends), np.maximum(*ends)]

    def mean_ends(self, errors: Errors, score: float, indices: list[Array]) -> Array:
        """Return the means at predictors that are so many standard errors lower and higher."""
        margins = score * np.linalg.norm(errors(indices), axis=1)
        eta, inputs = self.fit.predictors_at(indices), self.fit.inputs_at(indices)
        ends = [response_mean(self.fit.family, eta + side * margins, inputs) for side in (-1, 1)]
        return np.sort(ends, axis=0)

    def information_roots(self, indices: list[Array]) -> tuple[list[Array], Any, Any]:
        """Return the cells of some observations, and two sparse matrices.

        They are the square roots of the cells' weights in the fit, and of the variances of their
        gradients.
        """
        fit, known = self.fit, self.fit.uncertainty
        assert known is not None
        units, inputs = known.units.at(indices), fit.inputs_at(indices)
        eta = fit.family.inside(fit.predictors_at(indices), **inputs)
        # Least squares was fitted to the data in its units. Other families carry their own scales.
        scales = 1 if fit.family.quadratic else units**2
        informations = information(fit.family, eta, inputs) * scales
        cells = CellBlock(fit.shape, indices, eta, self._weights(indices), inputs=inputs)
        terms = nominal_terms(cells, informations, known.noise, eta / units)
        slopes, deviations = (scipy.sparse.diags_array(np.sqrt(own)) for own in terms)
        return indices, slopes, deviations

    def ignores_level_along(self, mode: int) -> bool:
        """Tell whether a constant that is added along a mode leaves every mean as it is."""
        return False

    def _weights(self, indices: list[Array]) -> Array:
        table = self.fit.layout.weights
        return np.ones(len(indices[0])) if table is None else table_at(table, indices)


class OfFibres(OfCells):
    """The views of a fit whose family takes whole fibres along one mode."""

    def __init__(self, fit: Model) -> None:
        self.fit, self.along = fit, fit.names.number(fit.family.along)
        self.length = fit.shape[self.along]

    def terms(self, cells: Sequence[Array]) -> tuple[Array, dict[str, Array]]:
        """Return the predictors and the inputs of cells that are laid out with one row a fibre."""
        eta = self.fit.predictors_at([index.ravel() for index in cells])
        return eta.reshape(cells[0].shape), tables_at(self.fit.layout.inputs, cells)

    def _over_fibres(self, indices: Sequence[Array], function: Callable[..., Array]) -> Array:
        """Return ``function(eta, inputs)`` at some cells, evaluated on their whole fibres."""
        shape, along = self.fit.shape, self.along
        firsts = [index * (k != along) for k, index in enumerate(indices)]
        numbers = cell_numbers(firsts, shape)
        _, distinct, rows = np.unique(numbers, return_index=True, return_inverse=True)
        cells = whole_fibres([index[distinct] for index in indices], shape, along)
        with np.errstate(all="ignore"):
            return function(*self.terms(cells))[rows, indices[along]]

    def means_at(self, indices: Sequence[Array]) -> Array:
        return self._over_fibres(indices, partial(fibrewise.fibre_mean, self.fit.family))

    def means(self, *, lazy: bool | None) -> Any:
        """Return the mean of every cell. Such a fit has held the whole tensor in memory."""
        shape = self.fit.shape
        means = self.means_at(list(np.indices(shape).reshape(len(shape), -1))).reshape(shape)
        return require("dask.array", "A lazy prediction").asarray(means) if lazy else means

    def quantiles(
        self, known: Uncertainty, normals: Sequence[float], indices: Sequence[Array], weights: Array
    ) -> list[Array]:
        quantile = partial(fibrewise.fibre_quantile, self.fit.family)
        dispersion = known.noise.variance
        return [self._over_fibres(indices, partial(quantile, z, dispersion)) for z in normals]

    def mean_ends(self, errors: Errors, score: float, indices: list[Array]) -> Array:
        """Move each fibre's predictors in the direction that changes its cell's mean the most."""
        cells = whole_fibres(indices, self.fit.shape, self.along)
        eta, inputs = self.terms(cells)
        roots = errors([index.ravel() for index in cells]).reshape(*eta.shape, -1)
        mean = partial(fibrewise.fibre_mean, self.fit.family, inputs=inputs)
        places = np.arange(len(eta)), indices[self.along]
        own = np.einsum("nk,nkp->np", fibrewise.jacobians(mean, eta)[places], roots)
        lengths = np.linalg.norm(own, axis=1)[:, None] + 1e-300
        moves = np.einsum("nkp,np->nk", roots, own) / lengths
        return np.array([mean(eta + side * score * moves)[places] for side in (-1, 1)])

    def information_roots(self, indices: list[Array]) -> tuple[list[Array], Any, Any]:
        family, cells = self.fit.family, whole_fibres(indices, self.fit.shape, self.along)
        eta, inputs = self.terms(cells)
        means = fibrewise.fibre_mean(family, eta, inputs)
        values, vectors = np.linalg.eigh(fibrewise.hessians(family, means, eta, inputs))
        sizes = np.sqrt(values.clip(0.0) * self._weights(indices)[:, None])
        roots = _block_diagonal(sizes[:, :, None] * vectors.swapaxes(1, 2))
        return [index.ravel() for index in cells], roots, roots

    def ignores_level_along(self, mode: int) -> bool:
        if mode != self.along:
            return False
        first = [np.zeros(1, dtype=int)] * len(self.fit.shape)
        mean = partial(fibrewise.fibre_mean, self.fit.family)
        raised = self._over_fibres(first, lambda eta, inputs: mean(eta + 1, inputs))
        return bool(np.allclose(raised, self.means_at(first), rtol=1e-5, atol=0))


def _block_diagonal(blocks: Array) -> Any:
    """Return the sparse matrix with some square blocks on its diagonal."""
    places = np.arange(len(blocks) + 1)
    return scipy.sparse.bsr_array((blocks, places[:-1], places), shape=(blocks[..., 0].size,) * 2)


def _lazy_mean(model: Model) -> Any:
    """Return the mean of every cell, with each chunk made from the factors on demand."""
    arrays = require("dask.array", "A lazy prediction")
    point, family, layout = model.low_rank, model.family, model.layout
    sides = arrays.core.normalize_chunks(layout.chunks or "auto", point.shape, dtype=float)
    names = list(layout.inputs)

    def chunk(zeros: Array, *tables: Array, block_id: Any = None) -> Array:
        box = chunk_box(sides, block_id)
        eta = multiply(point.core, [u[rows] for u, rows in zip(point.factors, box, strict=True)])
        inputs = dict(zip(names, tables, strict=False))
        return response_mean(family, sum(tables[len(names) :], eta), inputs)

    tables = [*layout.inputs.values(), *([] if layout.offset is None else [layout.offset])]
    return arrays.map_blocks(
        chunk,
        arrays.broadcast_to(0.0, point.shape, chunks=sides),
        *(chunked_like(table, sides) for table in tables),
        meta=np.empty((0,) * len(sides)),
    )
