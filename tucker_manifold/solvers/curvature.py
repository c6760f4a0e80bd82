"""The Gauss-Newton matrix of an objective on one tangent space, in a frame's coordinates.

It is ``P H P``, for the projection ``P`` on the tangent space and the Euclidean Hessian ``H``.
So it leaves out the curvature of the manifold, which is small wherever the fit is good.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ..engine.stores.blocks import Block, CellBlock
from ..engine.stores.tables import Totals
from ..losses.base import Loss, Preconditioned, unscaled
from ..losses.entrywise import EntrywiseLoss
from ..losses.evaluation import Evaluation
from ..manifold import tangent as formulas
from ..manifold.approximation import retract
from ..manifold.jacobian import Parameters
from ..manifold.multilinear import Array, conjugate_gradients, contract
from ..manifold.point import TuckerPoint, TuckerTangent, gram_power, weakest
from .preconditioner import Preconditioner, mode_metrics
from .pruning.rule import Rule
from .stages import Objective

_LARGEST_JACOBIAN = 2**24  # Entries. Past this, each product takes a pass over the data.
_MOSTLY_MISSING = 0.3  # The share of observed cells below which a list is quicker than a pass.
_DIFFERENCE = 1e-6  # The step of a finite difference, over the least singular value.


def _cell_curvatures(loss: EntrywiseLoss, rule: Rule, point: TuckerPoint, block: Block) -> Array:
    cells = loss.sampled(point, block)
    with np.errstate(all="ignore"):
        rule.reweigh(cells)
        return np.nan_to_num(cells.curvature().clip(0.0), posinf=0.0)


class _ListedCurvature:
    """The matrix ``J' W J`` of listed cells in the coordinates, with their curvatures as ``W``."""

    def __init__(self, point: TuckerPoint, cells: CellBlock, curvatures: Array) -> None:
        whitening = [gram_power(point, k, -0.5) for k in range(len(point.rank))]
        self._jacobian = Parameters(point).jacobian(cells.indices).in_coordinates(whitening)
        self._point, self._curvatures = point, curvatures

    def times(self, vector: Array) -> Array:
        """Return ``J' W J vector``."""
        return self._jacobian.transposed_times(self._curvatures * self._jacobian.times(vector))

    @cached_property
    def _blocks(self) -> list[Array]:
        return self._jacobian.gram_blocks(self._curvatures)

    def preconditioner(self, damping: float) -> Callable[[Array], Array]:
        """Return the inverse of the damped diagonal blocks: the core's, and each row's."""
        # A thin slice's block is singular, so each gets a little of the typical curvature.
        least = damping + 1e-2 * float(self._blocks[0][0].diagonal().mean()) + 1e-300
        inverses = [np.linalg.inv(own + least * np.eye(own.shape[1])) for own in self._blocks]

        def solve(vector: Array) -> Array:
            parts = formulas.split(vector, self._point)
            pairs = zip(inverses, [parts[0].reshape(1, -1), *parts[1:]], strict=True)
            return np.concatenate([np.einsum("ijk,ik->ij", *pair).ravel() for pair in pairs])

        return solve


def lists_cells(loss: EntrywiseLoss, point: TuckerPoint) -> bool:
    """Tell whether the observed cells are so few that their Jacobian is held in memory."""
    count = loss.store.summary.count
    entries = count * (point.core.size + sum(point.rank) + max(point.rank) ** 2)
    return entries <= _LARGEST_JACOBIAN and count <= _MOSTLY_MISSING * loss.store.size


class Curvature:
    """The Gauss-Newton matrix at an evaluated point. It is never formed."""

    def __init__(self, objective: Objective, state: Evaluation) -> None:
        self._state, self.frame = state, state.tied.frame(state.point)
        self._listed: _ListedCurvature | None = None
        self._terms: list[Callable[[TuckerTangent], TuckerTangent]] = []
        loss, rule, others = objective.terms
        if loss is None and not others:
            self._terms.append(partial(self._by_differences, objective.evaluate, state))
        for term in (term for other in others for term in other.summands()):
            if isinstance(unscaled(term)[1], Preconditioned):
                continue
            if not term.dense:
                here = term.evaluate_at(state.point).on(state.tied)
                self._terms.append(partial(self._by_differences, term.evaluate_at, here))
            else:
                self._terms.append(partial(self._of_dense_loss, term, state.point.to_dense()))
        if loss is not None:
            self._add_cells(loss, rule, objective.cell_factor)

    def _add_cells(self, loss: EntrywiseLoss, rule: Rule, factor: float) -> None:
        point, ridge = self._state.point, loss.ridge_term
        if loss.ridge:
            self._terms.append(
                lambda step: factor * self._projected(ridge.gradient(self._tensor(step)))
            )
        if loss.least_squares and not rule.prunes:
            self._terms.append(lambda step: factor * step)
        elif lists_cells(loss, point):
            cells = loss.store.listed
            curvatures = _cell_curvatures(loss, rule, point, cells)
            self._listed = _ListedCurvature(point, cells, factor * curvatures)
        else:
            by_a_pass = partial(self._by_a_pass, loss, rule, object())
            self._terms.append(lambda step: factor * by_a_pass(step))

    def _tensor(self, step: TuckerTangent) -> TuckerPoint:
        return formulas.tucker_form(self._state.point, step)

    def _tangent(self, contractions: list[Array]) -> TuckerTangent:
        point = self._state.point
        return self._state.tied.gradient(point, formulas.factor_gradient(point, contractions))

    def _projected(self, tensor: TuckerPoint) -> TuckerTangent:
        return self._tangent(formulas.contract_tucker(tensor, self._state.point.factors))

    def _by_a_pass(
        self, loss: EntrywiseLoss, rule: Rule, token: object, step: TuckerTangent
    ) -> TuckerTangent:
        """Take a pass. Blocks that stay in memory keep their curvatures while the token is one."""
        point, direction = self._state.point, self._tensor(step)

        def visit(block: Block, totals: Totals) -> None:
            compute = partial(_cell_curvatures, loss, rule, point, block)
            curvatures = block.remember("curvatures", token, compute)
            block.contract(curvatures * block.rebuild(direction), point.factors, totals)

        totals = loss.store.map_reduce(visit, core_size=point.core.size)
        return self._tangent([totals["contraction", k] for k in range(len(point.rank))])

    def _of_dense_loss(self, loss: Loss, array: Array, step: TuckerTangent) -> TuckerTangent:
        product = loss.euclidean_hessian(array, self._tensor(step).to_dense())
        return self._tangent(contract(product, self._state.point.factors))

    def _by_differences(
        self, evaluate: Callable[[TuckerPoint], Evaluation], here: Evaluation, step: TuckerTangent
    ) -> TuckerTangent:
        """Return the Riemannian Hessian product of a cost that has no Euclidean one to offer."""
        point, tied = here.point, here.tied
        length = float(np.linalg.norm(self.frame.coordinates(step))) or 1.0
        share = _DIFFERENCE * weakest(point) / length
        there = evaluate(retract(point, share * step, tied)).on(tied)
        moved = self._projected(formulas.tucker_form(there.point, there.gradient))
        return (moved - here.gradient) / share

    def times(self, vector: Array) -> Array:
        """Return the matrix times the coordinates of a tangent."""
        product = self._listed.times(vector) if self._listed else np.zeros(len(vector))
        if self._terms:
            step = self.frame.tangent(vector)
            product += sum(self.frame.coordinates(term(step)) for term in self._terms)
        return self.frame.project(product)

    def preconditioner(self, damping: float) -> Callable[[Array], Array]:
        """Return a cheap approximation to the inverse of the matrix plus ``damping``."""
        state = self._state
        if state.preconditioner:
            return state.precondition
        solve: Callable[[Array], Array] = np.copy
        if self._listed and not state.stiffness:
            solve = self._listed.preconditioner(damping)
        elif state.curvature:
            solve = Preconditioner(state.point, mode_metrics(state.curvature, state.stiffness))
        return lambda vector: self.frame.project(solve(vector))

    def solve(
        self, slope: Array, damping: float, tolerance: float, most: int
    ) -> tuple[Array, float]:
        """Minimise the damped quadratic model by conjugate gradients, in at most ``most`` steps.

        Return the step, and the fall in cost that the undamped model predicts for it.
        """

        def damped(vector: Array) -> Array:
            return self.times(vector) + damping * vector

        precondition = self.preconditioner(damping)
        step, residual, _ = conjugate_gradients(damped, precondition, -slope, tolerance, most)
        return step, float(step @ (residual - slope + damping * step)) / 2
