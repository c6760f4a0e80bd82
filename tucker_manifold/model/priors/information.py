"""What the cells say of each row of one mode, with the core and the other factors held fixed.

A slice is its *row* times a *basis* of orthonormal slices, so rows have the units of the
tensor. The pruned loss of a slice is taken as quadratic in its row.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...engine.stores.blocks import Block
from ...engine.stores.tables import Totals
from ...losses.entrywise import EntrywiseLoss
from ...losses.passes import Prune
from ...manifold.jacobian import separable_row_gram
from ...manifold.multilinear import Array, fold, left_singular, pseudo_inverse, unfold
from ...manifold.point import TuckerPoint

_OVERHEAD = 120  # What else a cell costs a mode, in multiplications: their pass is not compiled.


@dataclass(frozen=True)
class Rows:
    """One mode's rows, with the gradient and curvature of the loss in each.

    Attributes
    ----------
    basis : ndarray
        One row a direction, in the coordinates of the core's unfolding.
    hessians : ndarray
        One matrix a row; or, where those cost too much, one number a row and direction.
    """

    mode: int
    basis: Array
    values: Array
    gradients: Array
    hessians: Array

    @property
    def exact(self) -> bool:
        """Whether the curvature knows which cells of each slice were seen."""
        return self.hessians.ndim == 3

    @property
    def diagonals(self) -> Array:
        """The curvature of each row in each direction."""
        return np.einsum("ijj->ij", self.hessians) if self.exact else self.hessians

    def take(self, which: Array) -> Rows:
        """Return some of the rows."""
        parts = (self.values[which], self.gradients[which], self.hessians[which])
        return Rows(self.mode, self.basis, *parts)

    def rotated(self, rotation: Array) -> Rows:
        """Return the same rows in the directions that are the columns of a rotation."""
        if self.exact:
            hessians = rotation.T @ self.hessians @ rotation
        else:
            hessians = self.hessians @ rotation**2
        values, gradients = self.values @ rotation, self.gradients @ rotation
        return Rows(self.mode, rotation.T @ self.basis, values, gradients, hessians)

    def posterior(self, noise: float, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Return each row's mean and covariance under a prior of independent directions.

        The covariance has the form of ``hessians``.
        """
        roots = np.broadcast_to(np.sqrt(variance), self.values.shape)
        descent = -roots * self.gradients / noise - (self.values - mean) / roots
        if not self.exact:
            left = 1 / (1 + roots**2 * self.hessians / noise)
            return self.values + roots * left * descent, roots**2 * left
        outer = roots[:, :, None] * roots[:, None]
        system = outer * self.hessians / noise
        # The second term keeps rounding from making the system singular.
        left = np.linalg.inv(system + np.eye(len(outer[0])) * (1 + 1e-13 * system))
        return self.values + roots * np.einsum("ijk,ik->ij", left, descent), outer * left


def _basis(point: TuckerPoint, mode: int) -> Array:
    return left_singular(unfold(point.core, mode).T, point.rank[mode])[0].T


def cost_of_hessians(loss: EntrywiseLoss, point: TuckerPoint) -> float:
    """Return about how many multiplications exact row Hessians take, and solving with them."""
    sizes = zip(point.shape, point.rank, strict=True)
    return sum(loss.store.visited * (r * r / 2 + _OVERHEAD) + 30.0 * d * r**3 for d, r in sizes)


def measure_rows(
    loss: EntrywiseLoss, prune: Prune | None, point: TuckerPoint, modes: Sequence[int], exact: bool
) -> tuple[list[Rows], float]:
    """Return the rows of some modes from one pass, and the noise that the residuals show."""
    bases = {k: _basis(point, k) for k in modes}
    cores = {k: fold(basis, k, point.rank) for k, basis in bases.items()}

    contract = loss.contraction
    derivatives = loss.derivatives(point, prune, "gradient", "curvature")

    def visit(block: Block, totals: Totals) -> None:
        gradient, curvature = derivatives(block)
        curvature = curvature.clip(0.0)
        contract(block, gradient, point.factors, totals)
        block.add_slice_sums(curvature, totals, "curvature")
        totals.add("squares", np.vdot(gradient, gradient))
        for k, core in cores.items() if exact else ():
            block.add_row_grams(curvature, TuckerPoint(core, point.factors), k, totals)

    found = []
    if not exact and prune is not None:  # The last run has often made this very pass.
        totals = loss.sweep(point, prune, True)
    else:
        totals = loss.store.map_reduce(visit, core_size=point.core.size)
    sums = [totals["curvature", k].clip(0.0) for k in range(len(point.shape))]
    total = max(float(sums[0].sum()), 1e-300)
    # Inexact Hessians take each cell's curvature as a product of the means of its slices.
    grams = [(u.T * own) @ u / total for u, own in zip(point.factors, sums, strict=True)]
    for k, basis in bases.items():
        loadings = unfold(point.core, k) @ basis.T
        gradients = np.zeros(point.factors[k].shape)
        if ("contraction", k) in totals:
            gradients += totals["contraction", k] @ basis.T
        if ("factor", k) in totals:
            gradients += totals["factor", k] @ pseudo_inverse(loadings.T, 1e-10)
        values = point.factors[k] @ loadings
        # The ridge is all that holds a slice of zero counts, whose own curvature fades away.
        ridges = (loss.ridge_term.slice_means(k) * (sums[k] > 0))[:, None]
        if exact:
            hessians = totals["grams", k] + ridges[..., None] * np.eye(len(basis))
        else:
            typical = separable_row_gram(cores[k], grams, k).diagonal()
            hessians = np.outer(sums[k], typical) + ridges
        if "ridge" not in totals:
            gradients += ridges * values
        found.append(Rows(k, basis, values, gradients, hessians))
    return found, float(totals["squares"]) / total


def least_squares_rows(point: TuckerPoint) -> list[Rows]:
    """Return the rows of a least squares fit to a complete tensor, which need no pass."""
    found = []
    for k, u in enumerate(point.factors):
        basis = _basis(point, k)
        values = u @ (unfold(point.core, k) @ basis.T)
        found.append(Rows(k, basis, values, np.zeros(values.shape), np.ones(values.shape)))
    return found
