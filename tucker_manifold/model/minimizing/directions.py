"""Raise the rank under a loss that is no sum over cells.

The new directions are the leading ones of the gradient, as in ``model/growth.py``. But the
curvature along them is unknown: under a blur or a projection it varies a thousandfold. So none is
tested for significance, and a line search finds the length of the step.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...engine.stores.spectral import search_directions
from ...manifold.approximation import truncate
from ...manifold.multilinear import Array, Shape, fold, unfold, widen
from ...manifold.point import TuckerPoint, weakest
from ...manifold.subspace import SubspaceIteration
from ...manifold.tangent import off_span
from ...solvers.stages import Objective
from ..estimate import Estimate

_FAINT = 1e-10  # Of the point's size: a change that leaves its gradient as it is.
_SWEEPS = 2
_STRIDE = 4.0  # The ratio of two lengths that the line search tries in turn.
_MOST_STRIDES = 30  # Towards shorter lengths, before the search gives up.
_ENDLESS = 1e140  # A length that can hardly be squared.


def _on_bases(point: TuckerPoint, bases: Sequence[Array]) -> TuckerPoint:
    """Return the same tensor on bases that begin with its own factors."""
    room = [(0, basis.shape[1] - rank) for basis, rank in zip(bases, point.rank, strict=True)]
    return TuckerPoint(np.pad(point.core, room), bases)


def _at_random(basis: Array, width: int, rng: np.random.Generator) -> Array:
    return widen(basis, rng.standard_normal((len(basis), width - basis.shape[1])))


@dataclass(frozen=True)
class FactorGradients:
    """The contractions of a Euclidean gradient ``G`` that is never formed, as that of a penalty.

    The gradient in a factor is a contraction of ``G`` times the core. So a factor gets one more
    column for each column of the contraction, and a faint identity matrix in the core picks it out.
    """

    objective: Objective
    point: TuckerPoint
    rng: np.random.Generator

    def contraction(self, bases: Sequence[Array], mode: int) -> Array:
        """Return the unfolding along ``mode``, with the other modes projected on their bases."""
        factor, rank = self.point.factors[mode], self.point.rank[mode]
        columns = math.prod(basis.shape[1] for k, basis in enumerate(bases) if k != mode)
        basis = _at_random(factor, min(len(factor), rank + columns), self.rng)
        wide = _on_bases(self.point, [*bases[:mode], basis, *bases[mode + 1 :]])
        if basis.shape[1] == len(basis):  # The core's own gradient is then all of it.
            return basis @ unfold(self.objective.evaluate(wide).parts[0], mode)
        faint = _FAINT * (float(np.linalg.norm(wide.core)) or 1.0)
        rows = np.vstack([unfold(wide.core, mode)[:rank], faint * np.eye(columns)])
        probe = TuckerPoint(fold(rows, mode, wide.rank), wide.factors)
        core, *factors = self.objective.evaluate(probe).parts
        return basis @ unfold(core, mode) + off_span(basis, factors[mode][:, rank:]) / faint


def _direction(estimate: Estimate, widths: Shape) -> TuckerPoint:
    """Return a direction of descent, on the factors widened by its leading directions."""
    point, seed, objective = estimate.point, estimate.task.seed, estimate.objective
    rng = np.random.default_rng([seed, *widths])
    if any(term.dense for term in estimate.loss.summands()):
        field = estimate.noise.descent(estimate, [np.ones(side) for side in point.shape])
        found = search_directions(
            field.store, field.values, point.factors, widths, grams=True, sweeps=_SWEEPS, seed=seed
        )
        if estimate.loss.dense and not estimate.task.penalties:  # The field is the whole descent.
            return found
        bases = list(found.factors)
    else:
        pairs = zip(point.factors, widths, strict=True)
        bases = [_at_random(factor, width, rng) for factor, width in pairs]
    iteration = SubspaceIteration(bases, point.factors)
    for _ in range(_SWEEPS):
        iteration.sweep(FactorGradients(objective, point, rng))
    gradient = objective.evaluate(_on_bases(point, iteration.bases)).parts[0]
    return TuckerPoint(-gradient, iteration.bases)


def _line_search(cost: Callable[[float], float], first: float, present: float) -> float | None:
    """Return the best length near a ``first`` one, or None if none lowers the ``present`` cost."""
    at = cache(lambda strides: cost(first * _STRIDE**strides))
    best = next((-n for n in range(_MOST_STRIDES) if at(-n) < present), None)
    if best is None:
        return None
    for move in (-1, 1):
        while at(best + move) < at(best):
            best += move
            if first * _STRIDE**best > _ENDLESS:
                raise ValueError(
                    "The loss falls without end along its gradient, so it has no minimum. Check "
                    "its sign, or add a penalty on the size of the tensor."
                )
    return first * _STRIDE**best


def along_gradient(estimate: Estimate, rank: Shape) -> Estimate | None:
    """Step down the gradient to a point of some rank. Return None if no such step gains."""
    point, objective = estimate.point, estimate.objective
    widths = tuple(min(side, own + 1) for side, own in zip(point.shape, rank, strict=True))
    direction = _direction(estimate, widths)
    wide, size = _on_bases(point, direction.factors), float(np.linalg.norm(direction.core))
    if not 0 < size < math.inf:
        return None
    state = objective.evaluate(wide)
    slope = -float(np.vdot(state.parts[0], direction.core / size))

    def moved(length: float) -> Estimate:
        core = wide.core + length / size * direction.core
        return estimate.at(truncate(TuckerPoint(core, wide.factors), rank))

    first = weakest(point)
    if slope > 0 and not point.core.any():  # As in Polyak's step, this has the tensor's unit.
        first = abs(state.cost) / slope or first
    length = _line_search(lambda own: objective.evaluate(moved(own).point).cost, first, state.cost)
    return None if length is None else moved(length)
