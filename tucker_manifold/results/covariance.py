"""The covariance of a fit's parameters, from the information of its observed cells.

With the Jacobian ``J`` of the cells, it is the sandwich ``A^-1 B A^-1``. ``A = J' a J`` holds each
cell's weight in the fit, and ``B = J' b J`` the variance of its gradient. Directions that change no
cell, such as a rotation of a factor, have no part in any function of the tensor.

Noise that lasts along a mode is white noise that a matrix ``S`` has smoothed. A gradient sums it
against that mode's factor ``U``, which is the same as summing the white noise against ``S' U``. So
``B`` is taken at those factors, and then ``S`` smooths the gradients of the mode's own rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ..data.observations import cell_numbers
from ..engine.memory import require_memory
from ..engine.stores.mirrors import sorted_indices
from ..manifold.jacobian import Parameters
from ..manifold.multilinear import Array, conjugate_gradients, pseudo_inverse
from ..manifold.point import TuckerPoint
from .autocorrelation import smoother
from .model import Model

_LARGEST_EXACT = 3000  # Parameters. Beyond this the matrices stay sparse.
_DRAWS = 200  # They give a standard error to within 5%.
_ENOUGH_CELLS, _ENOUGH_EACH = 2**20, 300  # Of more, in all and a parameter, a sample serves.
_FAINT = 1e-9  # Of the mean information: what a parameter gets that no cell determines.


class Covariance:
    """That of a fit's parameters, in its units."""

    def __init__(self, fit: Model) -> None:
        assert fit.uncertainty is not None and fit.design is not None
        self._fit, self._known, self._design = fit, fit.uncertainty, fit.design
        self.parameters = Parameters(fit.uncertainty.point, fit.specification.tied)
        size, rank = self.parameters.size, fit.uncertainty.point.rank
        require_memory([size, int(np.prod(rank)) + _DRAWS], "The information", "Lower the rank.")
        self.exact, generator = size <= _LARGEST_EXACT, np.random.default_rng(0)
        kernels, prior = self._kernels(), self._prior()
        smoothed = self._smoothed_parameters(kernels)
        self._bread, self._meat = prior, 0 * prior
        self._draws = np.zeros((size, 0 if self.exact else _DRAWS))
        for indices, slopes, deviations in self._cells():
            jacobian = self.parameters.jacobian(indices)
            self._bread = self._bread + self._design.slope * jacobian.gram(slopes)
            if kernels:
                jacobian = smoothed.jacobian(indices)
            self._meat = self._meat + self._design.variance * jacobian.gram(deviations)
            if not self.exact:
                noise = deviations.T @ generator.choice([-1.0, 1.0], (len(indices[0]), _DRAWS))
                gradients = jacobian.transposed_times(noise)
                self._draws += np.sqrt(self._design.variance / _DRAWS) * gradients
        # The faint prior keeps the matrix regular, and gives an undetermined row a huge variance.
        faint, core = self._bread.diagonal(), slice(fit.uncertainty.point.core.size)
        for place in (core, *self.parameters.places):
            faint[place] = faint[place].mean() + 1e-300
        faint *= _FAINT
        self._bread = scipy.sparse.csr_array(self._bread + scipy.sparse.diags_array(faint))
        ratio = self._design.variance / self._design.slope
        self._held = ratio * (prior + scipy.sparse.diags_array(faint))
        self._smoother = self._smoother_of_rows(kernels)
        added = np.sqrt(self._held.diagonal() / _DRAWS)[:, None]
        self._draws = self._smoother @ self._draws
        self._draws += added * generator.standard_normal(self._draws.shape)

    def _kernels(self) -> dict[int, Array]:
        """Return, for each mode along which the noise lasts, what smooths white noise into it."""
        point, cells = self._known.point, self._fit.observed or 1
        lasting, kernels = self._known.autocorrelations, {}
        for k in lasting.keys() - set().union(*self._fit.tied):
            kernels[k] = lasting[k].kernel(point, k, cells)
        return kernels

    def _smoothed_parameters(self, kernels: dict[int, Array]) -> Parameters:
        point, factors = self._known.point, list(self._known.point.factors)
        for k, kernel in kernels.items():
            factors[k] = smoother(kernel, np.ones(point.shape[k])).T @ factors[k]
        return Parameters(TuckerPoint(point.core, factors), self.parameters.tied)

    def _smoother_of_rows(self, kernels: dict[int, Array]) -> Any:
        """Return the matrix that turns the gradient of white noise into that of lasting noise."""
        point, variances = self._known.point, self._meat.diagonal()
        blocks = [scipy.sparse.eye_array(point.core.size)]
        for k, *_ in self.parameters.groups:
            rows = scipy.sparse.eye_array(point.shape[k])
            if k in kernels:
                own = variances[self.parameters.places[k]].reshape(point.factors[k].shape)
                rows = smoother(kernels[k], np.sqrt(own.sum(axis=1)))
            blocks.append(scipy.sparse.kron(rows, scipy.sparse.eye_array(point.rank[k]), "csr"))
        return scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))

    def _prior(self) -> Any:
        """Return the precision of the prior on the rows, if the fit had one."""
        point, blocks = self._known.point, [np.zeros((self._known.point.core.size,) * 2)]
        for k, *_ in self.parameters.groups:
            precision = np.zeros((point.rank[k],) * 2)
            mode = self._known.modes.get(k)
            if self._known.holds_rows and mode:
                directions = pseudo_inverse(mode.normaliser, 1e-13)
                precision = directions * mode.ridges @ directions.T
            blocks.append(scipy.sparse.kron(scipy.sparse.eye_array(point.shape[k]), precision))
        return scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))

    def _cells(self) -> Iterator[tuple[list[Array], Any, Any]]:
        """Yield inliers, with the square roots of their ``a`` and ``b`` as sparse matrices."""
        fit, symmetric = self._fit, self._fit.specification.tied.symmetric
        enough = max(_ENOUGH_CELLS, _ENOUGH_EACH * self.parameters.size)
        stride = max(1, (fit.observed or 0) // enough)
        flagged = cell_numbers(list(fit.flagged.indices), fit.shape)
        complete = not (self._design.cells.bits.size or self._design.cells.indices.size)
        for indices in self._design.cells.chunks(fit.shape, stride):
            kept = ~np.isin(cell_numbers(indices, fit.shape), flagged)
            if complete:  # Least squares keeps all mirrors, which are one observation.
                kept &= np.equal(indices, sorted_indices(indices, symmetric)).all(axis=0)
            if kept.any():
                inliers = [index[kept] for index in indices]
                indices, slopes, deviations = fit.observations.information_roots(inliers)
                yield indices, slopes * np.sqrt(stride), deviations * np.sqrt(stride)

    @cached_property
    def _factored(self) -> tuple[Array, Any]:
        scales = self._bread.diagonal()[:, None] ** -0.5
        return scales, scipy.linalg.cho_factor(self._bread.toarray() * scales * scales.T)

    def _solve(self, columns: Array) -> Array:
        """Return ``A^-1 columns``, by Cholesky's method or by conjugate gradients."""
        if self.exact:
            scales, factored = self._factored
            return scales * scipy.linalg.cho_solve(factored, scales * columns)
        inverse = 1 / self._bread.diagonal()[:, None]
        solution, _, converged = conjugate_gradients(
            self._bread.dot, lambda residual: inverse * residual, columns, tolerance=1e-3, most=500
        )
        if not converged:
            raise ValueError("The observed cells hardly determine this fit. Lower the rank.")
        return solution

    @cached_property
    def root(self) -> Array:
        """A matrix ``R`` with the covariance ``R R'``; for many parameters, a random one."""
        if not self.exact:
            return self._solve(self._draws)
        meat = self._smoother @ (self._smoother @ self._meat.toarray()).T + self._held
        scales = np.sqrt(meat.diagonal() + 1e-300)[:, None]
        scaled = meat / scales / scales.T + 1e-13 * np.eye(len(scales))
        return self._solve(scales * np.linalg.cholesky(scaled))

    def variance(self, gradient: Array) -> float:
        """Return that of one function of the parameters."""
        solved = self._solve(gradient[:, None])[:, 0]
        smoothed = self._smoother.T @ solved
        return max(float(smoothed @ (self._meat @ smoothed) + solved @ (self._held @ solved)), 0.0)

    def cell_errors(self, indices: list[Array]) -> Array:
        """Return a row for each cell. Their products are the covariances of the predictors."""
        errors = self.parameters.jacobian(indices).times(self.root)
        return errors * np.reshape(self._known.units.at(indices), (-1, 1))
