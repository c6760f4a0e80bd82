"""The paper's pruning for a loss that has only a value and a gradient."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ...engine.stores.tables import Totals
from ...losses.base import Loss, checked_gradient
from ...losses.evaluation import Evaluation, curvature_model
from ...losses.ridge import Ridge
from ...manifold.multilinear import Array, unfold
from ...manifold.point import TuckerPoint
from .slice_rule import SliceRule
from .sparse import SparseComponent

_ROUGH, _FINE = 1e-2, 1e-6  # The gradient left on the active cells, over that on the others.
_SETTLED = 1e-4  # The same for one cell, which then stays put even if its target is infinite.
_ROUNDING = 1e-6  # Of a value in single precision.
_MOST_STEPS = 60
_GROWTH = 4.0  # Of the longest move that a cell may make.


@dataclass(frozen=True)
class _Shifted:
    """The tensor ``T + S``, with the loss and its gradient there.

    ``positions`` are those of the active cells in C order, and ``curvatures`` estimate the second
    derivative in each.
    """

    array: Array
    positions: Array
    curvatures: Array
    value: float
    gradient: Array

    @property
    def targets(self) -> Array:
        return self.array.take(self.positions)

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value) and bool(np.isfinite(self.gradient).all())

    def inactive(self, array: Array) -> Array:
        """Return a copy of an array with zeros in the active cells."""
        array = np.array(array, dtype=float)
        array.put(self.positions, 0.0)
        return array


class PrunedLoss(Loss):
    """The loss ``min_S L(T + S)``, where ``S`` lies on the active cells of the gradient at ``T``.

    The search for ``S`` begins at the last one, so an instance serves one fit at a time.
    """

    def __init__(self, loss: Loss, sparse: SparseComponent) -> None:
        if not isinstance(sparse.level, int | float | np.number) or sparse.names_cells:
            raise ValueError(
                "The automatic level, along= and a rule of your own judge cells by their noise, "
                "which needs exactly one EntrywiseLoss. Give this loss a plain level, such as "
                "SparseComponent(0.05): the largest share of outliers in any slice."
            )
        self.loss, self.sparse, self.blocked = loss, sparse, loss.blocked
        self._rule = SliceRule(float(sparse.level), sparse.finite_bound, sparse.sign)
        self._last: tuple[Array, _Shifted] | None = None
        self._typical = 0.0  # The curvature of a cell, when it was last measured.

    def value(self, array: Array) -> float:
        return self._pruned(array).value

    def euclidean_gradient(self, array: Array) -> Array:
        return self._pruned(array).gradient

    def euclidean_hessian(self, array: Array, direction: Array) -> Array:
        """Leave out the active cells. That is exact for a sum over cells, and else too large."""
        found = self._pruned(array)
        return found.inactive(self.loss.euclidean_hessian(found.array, found.inactive(direction)))

    def evaluate_at(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        evaluation = super().evaluate_at(point)
        if math.isinf(evaluation.cost):
            return evaluation
        array = point.to_dense()
        found = self._pruned(array)
        squares = float(np.vdot(found.gradient, found.gradient))
        if curvature:
            weights, noise = curvature_model(self._probed(array, squares), point.shape, Ridge())
            evaluation = replace(evaluation, curvature=weights, noise=noise)
            self._typical = squares / noise / array.size if noise else 0.0
        # The value may hold any constant, so the cost of the residuals is told from the gradient.
        misfit = squares / (2 * self._typical) if self._typical else abs(found.value)
        return replace(evaluation, pruned=len(found.positions), jump=SliceRule.slack * misfit)

    def sparse_part(self, array: Array) -> scipy.sparse.coo_array:
        """Return ``S`` at a dense tensor, without its entries up to the cutoff."""
        with np.errstate(all="ignore"):
            found = self._descend(array, self._pruned(array), _FINE)
        shifts = found.targets - array.take(found.positions)
        kept = np.abs(shifts) > self.sparse.cutoff
        indices = np.unravel_index(found.positions[kept], array.shape)
        return scipy.sparse.coo_array((shifts[kept], indices), shape=array.shape)

    def _probed(self, array: Array, squares: float) -> Totals:
        """Estimate each slice's sum of the Hessian's diagonal, by Hutchinson's random signs."""
        found, signs = (
            self._pruned(array),
            np.random.default_rng(0).choice([-1.0, 1.0], array.shape),
        )
        with np.errstate(all="ignore"):
            diagonal = signs * self.euclidean_hessian(array, signs)
            gain = float(self.loss.value(array)) - found.value
        # An absolute value shows no curvature. Yet the other cells have no more to gain, on
        # average, than the active ones had.
        if gain > 0:
            least = squares / array.size * len(found.positions) / (2 * gain)
            diagonal += max(least - diagonal.mean(), 0.0)
        totals = Totals(squares=squares)
        for k in range(array.ndim):
            totals["curvature", k] = unfold(diagonal, k).sum(axis=1)
        return totals

    def _at(self, array: Array, positions: Array, curvatures: Array, targets: Array) -> _Shifted:
        array = array.copy()
        array.put(positions, targets)
        value, gradient = self.loss.value_and_gradient(array)
        return _Shifted(array, positions, curvatures, value, np.array(gradient, dtype=float))

    def _pruned(self, array: Array) -> _Shifted:
        if self._last is not None and np.array_equal(self._last[0], array):
            return self._last[1]
        with np.errstate(all="ignore"):
            gradient = checked_gradient(self.loss, array)
            if np.isfinite(gradient).all():
                found = self._descend(array, self._start(array, gradient), _ROUGH)
            else:
                found = _Shifted(array, np.zeros(0, dtype=int), np.zeros(0), math.inf, gradient)
        if found.finite:
            self._last = array.copy(), found
        return found

    def _start(self, array: Array, gradient: Array) -> _Shifted:
        """Choose the active cells. Those that were active before begin where they ended."""
        positions = self._rule.active_in(gradient)
        own, limits = array.take(positions), self._limits(array, positions)
        targets, curvatures = own.copy(), np.zeros(len(positions))
        last = self._last and self._last[1]
        if last and len(last.positions) and last.array.shape == array.shape:
            _, new, old = np.intersect1d(positions, last.positions, True, return_indices=True)
            curvatures[:] = np.median(last.curvatures)
            targets[new], curvatures[new] = last.targets[old], last.curvatures[old]
        start = self._at(array, positions, curvatures, np.clip(targets, *limits))
        if start.finite:
            return start
        return self._at(array, positions, curvatures, np.clip(own, *limits))

    def _limits(self, array: Array, positions: Array) -> tuple[Array, Array]:
        """Return the least and the greatest ``T + S`` that ``side`` and ``bound`` allow."""
        bound, sign = self.sparse.bound or math.inf, self.sparse.sign
        own = array.take(positions).clip(-bound, bound)
        widest = np.full(len(own), bound)
        return (own if sign > 0 else -widest), (own if sign < 0 else widest)

    def _descend(self, array: Array, here: _Shifted, tolerance: float) -> _Shifted:
        """Minimise over the active cells, by secant steps that a trust radius limits."""
        if not (here.finite and len(here.positions)):
            return here
        low, high = self._limits(array, here.positions)
        shifts = here.targets - array.take(here.positions)
        radius = max(float(array.std()), float(np.abs(shifts).max())) or 1.0
        for count in range(_MOST_STEPS):
            targets, slopes = here.targets, here.gradient.take(here.positions)
            rest = float(np.linalg.norm(here.inactive(here.gradient)))
            free = np.where(slopes > 0, targets > low, targets < high)
            free &= np.abs(slopes) > _SETTLED * rest / math.sqrt(array.size)
            if count and np.linalg.norm(slopes[free]) <= tolerance * rest:
                break
            moves = np.where(free, -slopes / here.curvatures, 0.0).clip(-radius, radius)
            longest = float(np.abs(moves).max())
            if longest <= 1e-14 * np.abs(targets).max():
                break
            moved = np.clip(targets + moves, low, high)
            there = self._at(array, here.positions, here.curvatures, moved)
            if _is_lower(there, here):
                here = replace(there, curvatures=_secants(here, there))
                radius = max(radius, _GROWTH * longest)
            else:
                here = replace(here, curvatures=2 * here.curvatures)
                radius = longest / _GROWTH
        return here


def _is_lower(there: _Shifted, here: _Shifted) -> bool:
    """Compare two values. Where rounding could hide a gain, the mean slope between them tells."""
    if not there.finite:
        return False
    slopes = here.gradient.take(here.positions) + there.gradient.take(here.positions)
    slack = _ROUNDING * abs(here.value) if slopes @ (there.targets - here.targets) < 0 else 0.0
    return there.value <= here.value + slack


def _secants(here: _Shifted, there: _Shifted) -> Array:
    """Return each active cell's curvature, from the change in its gradient over a step.

    Where cells interact, part of that change is due to the others. The inactive cells show how
    much, and each secant is shrunk by so much towards the common one of Barzilai and Borwein.
    """
    moves, changes = there.targets - here.targets, there.gradient - here.gradient
    own = changes.take(here.positions)
    common = (moves @ own) / (moves @ moves)
    if not common > 0:
        return here.curvatures / _GROWTH
    leak = np.sum(here.inactive(changes) ** 2) / common**2 / len(moves)
    secants = (moves * own + leak * common) / (moves**2 + leak)
    secants = np.where(secants > 0, secants, here.curvatures / _GROWTH)
    return np.where(moves == 0, here.curvatures, secants)
