"""What the views of a fit need of its unit of observation, which is a cell or a whole fibre.

Means, intervals and standard errors ask ``fit.observations``, and never which kind it is.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import scipy.sparse
from scipy import special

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
from ..families.densities import RESOLVED, DerivedLaw
from ..families.derived import information
from ..families.laws import Law, deviance_residuals, sense
from ..families.predictors import best_first
from ..manifold.multilinear import Array, multiply
from .design import nominal_terms
from .uncertainty import Uncertainty, quantile_at

if TYPE_CHECKING:
    from .model import Model

# From some cells to a matrix ``E``, for which ``E E'`` is the covariance of their predictors.
Errors: TypeAlias = Callable[[list[Array]], Array]

_SPREAD_STEP = 0.06  # In the logarithm. Each spread needs a table of quantiles of its own.


def response_mean(family: Family, eta: Array, inputs: dict[str, Any]) -> Array:
    """Return the family's mean at predictors, which are first brought within its domain."""
    inputs = {name: as_input(values) for name, values in inputs.items()}
    return family.mean(family.inside(eta, **inputs), **inputs)


def _chances(score: float, spreads: Array) -> Array:
    """Return the chance at a normal score times some spreads, which are rounded to a few values."""
    if not np.ptp(spreads):
        spreads = np.ravel(spreads)[0]
    rounded = np.exp(np.round(np.log(spreads) / _SPREAD_STEP) * _SPREAD_STEP)
    return special.ndtr(np.clip(score * rounded, -RESOLVED, RESOLVED))


def _of_own_law(
    family: Family, cells: CellBlock, scores: Sequence[float], spreads: Array, posterior: Array
) -> list[Array]:
    """Return the law's quantiles, at predictors that are moved outwards for their own error.

    Under normal noise, the move would add that error's variance to the noise's.
    """
    eta, inputs = cells.y, cells.inputs
    informations = information(family, eta, inputs)
    moves = (
        posterior
        * np.sqrt(informations)
        / (np.sqrt(spreads**2 + posterior * informations) + spreads)
    )
    # A high response draws the predictor up, unless that is a rate or a precision.
    cell = np.argmax(informations, keepdims=True)
    own = cells.inputs_at(cell)
    highest = family.law(eta[cell], **own).quantile(0.99)
    moves *= -1.0 if family.gradient(highest, eta[cell], **own) > 0 else 1.0
    laws = (family.law(family.inside(eta + score * moves, **inputs), **inputs) for score in scores)
    return [law.quantile(_chances(score, spreads)) for law, score in zip(laws, scores, strict=True)]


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

    def firsts(self, seen: Array) -> list[Array]:
        """Return the first cell of each observation, given which cells are observed."""
        return list(np.nonzero(seen))

    def cells_of(self, firsts: list[Array]) -> list[Array]:
        """Return all cells of the observations that begin at some cells."""
        return firsts

    def inputs(self, cells: Sequence[Array], y: Array | None = None) -> dict[str, Array]:
        """Return the family's inputs at the cells of some observations, given any responses."""
        return self.fit.inputs_at(cells)

    def _predictors(self, indices: Sequence[Array]) -> Array:
        return self.fit.family.inside(self.fit.predictors_at(indices), **self.inputs(indices))

    def _block(self, indices: Sequence[Array], eta: Array, weights: Array) -> CellBlock:
        mirrors = sorted_indices(indices, self.fit.specification.tied.symmetric)
        inputs = self.inputs(indices)
        return CellBlock(self.fit.shape, mirrors, eta, weights * np.ones(len(eta)), inputs=inputs)

    def _variances(self, cells: CellBlock) -> tuple[Array, Array]:
        """Return each cell's noise as a deviance, and the variance of its predictor."""
        known = self.fit.known_uncertainty()
        units = known.units.at(cells.grid)
        noise, posterior = known.variances(cells, cells.y / units, np.asarray(cells.weights))
        # Least squares was fitted to the data in its units. Other families carry their own scales.
        return noise * (units**2 if self.fit.family.quadratic else 1.0), posterior * units**2

    def law(self, cells: Sequence[Array], y: Array | None = None) -> Law:
        """Return the law of the responses at the cells of some observations."""
        known, eta = self.fit.known_uncertainty(), self._predictors(cells)
        weights = (
            self._weights(list(cells)) if self.fit.layout.weights is not None else known.weight
        )
        noise = self._variances(
            self._block(cells, eta, np.where(weights > 0, weights, known.weight))
        )[0]
        # The noise model holds the error of a prediction too.
        return self.fit.family.law(eta, noise * (1 - known.leverage), **self.inputs(cells))

    def deviance_residuals(self, cells: list[Array], y: Array) -> Array:
        """Return the roots of the weighted deviances, positive above the mean."""
        family, eta, inputs = self.fit.family, self._predictors(cells), self.inputs(cells)
        roots = deviance_residuals(family, y, eta, inputs) * sense(family, eta, inputs)
        return roots * np.sqrt(self._weights(cells))

    def quantiles(
        self, known: Uncertainty, normals: Sequence[float], indices: Sequence[Array], weights: Array
    ) -> list[Array]:
        """Return the quantiles of new responses that stand where two normal scores do."""
        family, eta, inputs = self.fit.family, self._predictors(indices), self.inputs(indices)
        cells = self._block(indices, eta, weights)
        noise, posterior = self._variances(cells)
        if known.law_quantiles is not None:
            scores = [quantile_at(known.law_quantiles, normal) for normal in normals]
            return _of_own_law(family, cells, scores, known.spreads(cells, weights), posterior)
        error, ends = posterior * information(family, eta, inputs), []
        for normal in normals:
            score = quantile_at(known.quantiles, normal)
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

    def firsts(self, seen: Array) -> list[Array]:
        if (seen.any(axis=self.along) != seen.all(axis=self.along)).any():
            raise ValueError("A fibre is partly missing. Fill in its cells, or mask all of them.")
        return list(np.nonzero(seen.all(axis=self.along, keepdims=True)))

    def cells_of(self, firsts: list[Array]) -> list[Array]:
        return whole_fibres(firsts, self.fit.shape, self.along)

    def inputs(self, cells: Sequence[Array], y: Array | None = None) -> dict[str, Array]:
        inputs = tables_at(self.fit.layout.inputs, cells)
        if y is not None:
            inputs["trials"] = np.broadcast_to(y.sum(axis=1, keepdims=True), y.shape)
        return inputs

    def law(self, cells: Sequence[Array], y: Array | None = None) -> Law:
        known = self.fit.known_uncertainty()
        dispersion = known.noise.variance * (1 - known.leverage)
        return fibrewise.fibre_law(
            self.fit.family, self.terms(cells)[0], dispersion, self.inputs(cells, y)
        )

    def deviance_residuals(self, cells: list[Array], y: Array) -> Array:
        """Share each fibre's deviance among its cells, as their squared Pearson residuals are."""
        family, eta, inputs = self.fit.family, self.terms(cells)[0], self.inputs(cells, y)
        least = fibrewise.least_losses(
            family, y, fibrewise.best_predictors(family, y, inputs), inputs
        )
        weights = self._weights([index[:, 0] for index in cells])
        deviances = 2 * weights * (family.loss(y, eta, **inputs) - least).clip(0.0)
        law = self.law(cells, y)
        misses = (y - law.mean()) / np.sqrt(law.variance() + 1e-300)
        return misses * np.sqrt(deviances / (np.sum(misses**2, axis=1) + 1e-300))[:, None]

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
        roots = _roots(fibrewise.hessians(family, means, eta, inputs), self._weights(indices))
        return [index.ravel() for index in cells], roots, roots

    def ignores_level_along(self, mode: int) -> bool:
        if mode != self.along:
            return False
        first = [np.zeros(1, dtype=int)] * len(self.fit.shape)
        mean = partial(fibrewise.fibre_mean, self.fit.family)
        raised = self._over_fibres(first, lambda eta, inputs: mean(eta + 1, inputs))
        return bool(np.allclose(raised, self.means_at(first), rtol=1e-5, atol=0))


class OfPredictors(OfCells):
    """The views of a fit in which each response has several predictors."""

    def __init__(self, fit: Model) -> None:
        self.fit, self.length = fit, len(fit.family.predictors)

    def _fibres(self, indices: Sequence[Array]) -> list[Array]:
        """Return the cells of the tensor that hold the predictors of some responses, in turn."""
        cells = whole_fibres([*indices, indices[0]], self.fit.low_rank.shape, len(indices))
        return [index.ravel() for index in cells]

    def _predictors(self, indices: Sequence[Array]) -> Array:
        offset = self.fit.layout.offset
        eta = self.fit.low_rank.entries(self._fibres(indices)).reshape(-1, self.length)
        eta[:, 0] += 0.0 if offset is None else table_at(offset, indices)
        return eta

    def means_at(self, indices: Sequence[Array]) -> Array:
        return self.fit.family.mean(self._predictors(indices), **self.inputs(indices))

    means = OfFibres.means

    def law(self, cells: Sequence[Array], y: Array | None = None) -> Law:
        return self.fit.family.law(self._predictors(cells), **self.inputs(cells))

    def deviance_residuals(self, cells: list[Array], y: Array) -> Array:
        family, eta, inputs = self.fit.family, self._predictors(cells), self.inputs(cells)
        unit = np.mean(family.gradient(y, eta, **inputs)[:, 0] ** 2) ** -0.5
        best, least = best_first(family, y, eta, inputs, unit / 2)
        deviances = 2 * self._weights(cells) * (family.loss(y, eta, **inputs) - least).clip(0.0)
        return np.copysign(np.sqrt(deviances), best - eta[:, 0])

    def quantiles(
        self, known: Uncertainty, normals: Sequence[float], indices: Sequence[Array], weights: Array
    ) -> list[Array]:
        law, found = self.law(indices), known.law_quantiles
        scores = normals if found is None else [quantile_at(found, normal) for normal in normals]
        return [law.quantile(_chances(score, np.sqrt(known.weight / weights))) for score in scores]

    def mean_ends(self, errors: Errors, score: float, indices: list[Array]) -> Array:
        """Move each response's predictors in the direction that changes its mean the most."""
        eta, mean = self._predictors(indices), partial(self.fit.family.mean, **self.inputs(indices))
        roots = errors(self._fibres(indices)).reshape(*eta.shape, -1)
        steps = np.linalg.norm(roots, axis=2) + 1e-300
        rises = [
            mean(eta + unit * steps) - mean(eta - unit * steps) for unit in np.eye(self.length)
        ]
        own = np.einsum("nk,nkp->np", np.transpose(rises) / steps, roots)
        moves = np.einsum("nkp,np->nk", roots, own) / (
            np.linalg.norm(own, axis=1)[:, None] + 1e-300
        )
        return np.array([mean(eta + side * score * moves) for side in (-1, 1)])

    def information_roots(self, indices: list[Array]) -> tuple[list[Array], Any, Any]:
        law = DerivedLaw(self.fit.family, self._predictors(indices), self.inputs(indices))
        matrices = np.empty((len(indices[0]), self.length, self.length))
        for j, k in itertools.combinations_with_replacement(range(self.length), 2):
            matrices[:, j, k] = matrices[:, k, j] = law.information((j, k))
        roots = _roots(matrices, self._weights(indices))
        return self._fibres(indices), roots, roots


def _roots(matrices: Array, weights: Array) -> Any:
    """Return the sparse matrix with the square roots of some weighted matrices on its diagonal."""
    values, vectors = np.linalg.eigh(matrices)
    sizes = np.sqrt(values.clip(0.0) * weights[:, None])
    return _block_diagonal(sizes[:, :, None] * vectors.swapaxes(1, 2))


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
