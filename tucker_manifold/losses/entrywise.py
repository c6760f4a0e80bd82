"""A sum of one loss a cell, evaluated as a map-reduce over blocks."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import numpy as np

from ..families.base import Family
from ..families.checks import check_family
from ..families.registry import FAMILIES, as_family
from ..geometry import tangent as formulas
from ..geometry.memory import require_memory
from ..geometry.multilinear import Array, Shape
from ..geometry.point import TuckerPoint
from ..geometry.ranks import dimension
from ..storage.blocks import Block
from ..storage.inputs import as_store
from ..storage.store import Store, Visitor, first_cell
from ..storage.tally import Tally
from . import least_squares
from .base import Evaluation, Loss, require_ridge
from .cells import Cells, weigh
from .shrinkage import Penalty

Prune: TypeAlias = Callable[[Cells, Tally], None]


def validate_responses(store: Store, family: Family) -> None:
    """Refuse data that the family cannot have produced, and a faulty family."""
    if store.summary.count == 0:
        raise ValueError("The data is empty: every cell is missing, masked or of weight 0.")

    if not 1e-150 < store.summary.squares < 1e280 and store.support.nonzero_sample.y.size:
        typical = np.median(np.abs(store.support.nonzero_sample.y))
        if not 1e-90 < typical < 1e130:
            raise ValueError(f"Values near {typical:.0e} cannot be squared. Rescale the data.")

    def refuse(invalid: Callable[[Block], Any]) -> None:
        tally = store.map_reduce(
            lambda block, tally: first_cell(block, invalid(block), tally, "bad")
        )
        if tally:
            cell, value = min(tally["bad"])
            raise ValueError(
                f"The {type(family).__name__} family takes {family.support}, but cell {cell} "
                f"holds {value:g}. Correct or mask it, or choose another family."
            )

    if type(family).valid is not Family.valid:
        refuse(lambda block: np.logical_not(family.valid(block.y)))
    if type(family) not in FAMILIES.values():
        check_family(family, np.quantile(store.sample.y, [0.1, 0.3, 0.5, 0.7, 0.9], method="lower"))
        refuse(lambda block: np.isnan(family.loss(block.y, family.initial(block.y))))


class EntrywiseLoss(Loss):
    """The loss ``sum_i w_i l(y_i, T_i + o_i) + ridge |T|^2 / 2`` over observed cells.

    Its problem is evaluated block by block on threads, and forms no dense tensor.

    Parameters
    ----------
    data : array_like, sparse array or Observations
        The responses ``y``, of any kind that ``decompose`` takes. NaN means missing.
    family : Family or str
        The loss ``l`` of one cell.
    mask : array_like, optional
        True where a cell is observed.
    weights, offset : array_like, optional
        ``w`` and ``o``: anything that broadcasts to the data.
    ridge : float
        The strength of the penalty.

    Attributes
    ----------
    family : Family
    shape : tuple of int
    ridge : float
    """

    _shrinkage: Penalty | None = None

    def __init__(
        self,
        data: Any,
        family: Family | str = "gaussian",
        *,
        mask: Any = None,
        weights: Any = None,
        offset: Any = None,
        ridge: float = 0.0,
    ) -> None:
        self.family, self.ridge = as_family(family), require_ridge(ridge)
        self._store = as_store(data, mask, weights, offset)
        self.shape = self._store.shape
        validate_responses(self._store, self.family)

    def value(self, array: Array) -> float:
        array, family = self._dense(array), self.family

        def visit(block: Block, tally: Tally) -> None:
            tally.add("value", weigh(block, family.loss(block.y, _eta(block, array))).sum())

        penalty = 0.5 * self.ridge * np.vdot(array, array) if self.ridge else 0.0
        total = float(self._store.map_reduce(visit)["value"] + penalty)
        return total if np.isfinite(total) else np.inf

    def euclidean_gradient(self, array: Array) -> Array:
        array = self._dense(array)
        return self._spread(self.family.gradient, array) + self.ridge * array

    def euclidean_hessian(self, array: Array, direction: Array) -> Array:
        return (self._spread(self.family.curvature, self._dense(array)) + self.ridge) * direction

    def _dense(self, array: Array) -> Array:
        if np.shape(array) != self.shape:
            raise ValueError(f"The array has shape {np.shape(array)}, but the data {self.shape}.")
        return np.asarray(array, dtype=float)

    def _spread(self, derivative: Callable[[Array, Array], Array], array: Array) -> Array:
        require_memory(self.shape, "A dense gradient", "Use loss.problem(manifold).", itemsize=24)

        def visit(block: Block, tally: Tally) -> None:
            values = weigh(block, derivative(block.y, _eta(block, array)))
            block.add_into(tally.table("dense", array.shape), values)

        return self._store.map_reduce(visit)["dense"]

    def _tensor_shape(self) -> Shape:
        return self.shape

    @property
    def _least_squares(self) -> bool:
        """Whether this is the plain distance to a complete tensor."""
        return self.family.quadratic and self._store.plain and self._store.offset is None

    def _expands_at(self, point: TuckerPoint) -> bool:
        return self._least_squares and least_squares.is_accurate(self._store, point)

    def _unreachable(self) -> Array:
        """Tell whether only an infinite predictor fits the least and the largest response."""
        if self.family.quadratic:
            return np.zeros(2, dtype=bool)
        return np.isinf(self.family.target(self._store.extremes))

    def _parameters(self, point: TuckerPoint) -> float:
        """Return how many parameters a fit has in effect: fewer under shrinkage."""
        return self._shrinkage.parameters if self._shrinkage else dimension(self.shape, point.rank)

    def _with(self, **changes: Any) -> Self:
        """Return a copy with another ``family``, ``ridge`` or ``_store``, unchecked."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def _over_cells(self, point: TuckerPoint, visit: Prune, *, cellwise: bool = True) -> Tally:
        """Run ``visit`` on the cells of every block at a point."""
        return self._store.map_reduce(
            _visitor(self.family, point, visit, cellwise), core_size=point.core.size
        )

    def _sweep(self, point: TuckerPoint, prune: Prune | None, curvature: bool) -> Tally:
        """Rebuild, evaluate, prune and contract each block: the one pass of an iteration."""
        curvature = curvature and not (self.family.quadratic and self._store.plain and not prune)

        def visit(cells: Cells, tally: Tally) -> None:
            if prune is not None:
                prune(cells, tally)
            add_cells(cells, point, tally)
            if curvature:
                cells.block.add_slice_sums(cells.curvature(), tally, "curvature")
                tally.add("squares", np.vdot(cells.gradient, cells.gradient))

        return self._over_cells(point, visit, cellwise=prune is not None)

    def _evaluate(
        self, point: TuckerPoint, prune: Prune | None = None, *, curvature: bool = False
    ) -> Evaluation:
        if prune is None and self._expands_at(point):
            return self._conclude(point, least_squares.sweep(self._store, point), curvature)
        return self._conclude(point, self._sweep(point, prune, curvature), curvature)

    def _conclude(self, point: TuckerPoint, tally: Tally, curvature: bool) -> Evaluation:
        """Turn the sums of a pass into an evaluation, adding the penalty."""
        with np.errstate(all="ignore"):
            parts = self._penalized(tally, "contraction", point, point)
            cost = tally["value"] + self._ridge_cost(point)
            gradient = formulas.factor_gradient(point, parts)
            if self._shrinkage is not None:
                penalty, pull = self._shrinkage.value_and_gradient(point)
                cost, gradient[0] = cost + penalty, gradient[0] + pull
        result = Evaluation(point, float(cost), gradient, int(tally.get("pruned", 0)))
        result.prior = self._shrinkage.prior if self._shrinkage else None
        if curvature and np.isfinite(result.cost):
            result.curvature, result.noise = self._curvature_model(tally)
        return result

    def _ridge_cost(self, point: TuckerPoint) -> float:
        return self.ridge * float(np.vdot(point.core, point.core)) / 2

    def _curvature_model(self, tally: Tally) -> tuple[list[Array] | None, float | None]:
        size, order = float(self._store.size), len(self.shape)
        if "squares" in tally:
            sums, squares = [tally["curvature", k] for k in range(order)], tally["squares"]
        else:
            sums, squares = [np.full(d, size / d) for d in self.shape], 2 * tally["value"]
        total = float(sums[0].sum())
        if not 0 < total < np.inf:
            return None, None
        means = [np.maximum(s, 0) * (len(s) / size) + self.ridge for s in sums]
        # A few very stiff slices must not make all the others look soft.
        typical = min(means[0].mean(), *(3 * np.median(m[m > 0]) for m in means))
        weights = [np.maximum(m, 1e-3 * typical) / typical ** (1 - 1 / order) for m in means]
        return weights, float(squares) / total

    def _penalized(
        self, tally: Tally, name: str, tensor: TuckerPoint, at: TuckerPoint
    ) -> list[Array]:
        """Return summed contractions, plus those of ``ridge * tensor`` with ``at``'s factors."""
        parts = [tally[name, k] for k in range(len(self.shape))]
        if not self.ridge:
            return parts
        extras = formulas.contract_tucker(tensor, at.factors)
        return [part + self.ridge * extra for part, extra in zip(parts, extras, strict=True)]

    def _hessian_contractions(
        self, point: TuckerPoint, direction: TuckerPoint
    ) -> tuple[list[Array], list[Array]]:
        def visit(cells: Cells, tally: Tally) -> None:
            block = cells.block
            block.contract(
                cells.curvature(exact=True) * block.rebuild(direction),
                point.factors,
                tally,
                "along",
            )
            block.contract(cells.gradient, direction.factors, tally, "across")

        if self._expands_at(point):
            tally = least_squares.hessian_sweep(self._store, point, direction)
        else:
            tally = self._over_cells(point, visit)
        along = self._penalized(tally, "along", direction, point)
        return along, self._penalized(tally, "across", point, direction)


def add_cells(cells: Cells, point: TuckerPoint, tally: Tally) -> None:
    """Add a block's value and contracted gradient to the sums of a pass."""
    tally.add("value", cells.value)
    cells.block.contract(cells.gradient, point.factors, tally)


def _visitor(family: Family, point: TuckerPoint, visit: Prune, cellwise: bool) -> Visitor:
    return lambda block, tally: visit(Cells(block, family, point, cellwise=cellwise), tally)


def _eta(block: Block, array: Array) -> Array:
    return block.lookup(array) if block.offset is None else block.lookup(array) + block.offset
