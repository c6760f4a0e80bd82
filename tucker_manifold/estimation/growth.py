"""Grow a point's rank along the directions that its pruned gradient shows.

The work is done in *whitened* coordinates, where slices are rescaled so that the
loss has about unit curvature in every cell. There, noise adds about the same
energy for each parameter, and a direction is kept when it earns a multiple of that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.approximation import truncate
from ..geometry.multilinear import Array, Shape
from ..geometry.point import TuckerPoint, canonical, orthonormalize
from ..geometry.ranks import dimension
from ..geometry.tangent import core_of
from ..losses.cells import Cells
from ..storage.blocks import Block, slice_table
from ..storage.spectral import contract_store, guess_bases, improve_bases
from ..storage.tally import Tally
from .fitting import Fitting


def strict_penalty(order: int) -> float:
    """Return an energy a parameter that the best direction of pure noise stays below.

    That direction earns 2, 2.7 and 3.2 times the noise at orders 2, 3 and 4.
    """
    return 1 + 0.8 * order


def best_rank(point: TuckerPoint, price: float, cap: Sequence[int] | None = None) -> Shape:
    """Return the truncation that maximises energy kept less ``price`` a parameter."""
    core = canonical(point).core[tuple(slice(r) for r in cap or point.rank)]
    price = max(price, (1e-13 * float(np.linalg.norm(core))) ** 2, 1e-300)
    energy = core**2
    energy.flat[0] = 0.0  # Always kept, and a large baseline would drown the rest.
    for k in range(core.ndim):
        energy = energy.cumsum(axis=k)
    ranks = np.ix_(*(np.arange(1.0, r + 1) for r in core.shape))
    worth = energy - price * dimension(point.shape, ranks)
    for r in ranks:
        worth[np.broadcast_to(r * r > math.prod(ranks), worth.shape)] = -np.inf
    return tuple(int(i) + 1 for i in np.unravel_index(worth.argmax(), worth.shape))


def _rescale(point: TuckerPoint, scales: Sequence[Array]) -> TuckerPoint:
    factors = [u * scale[:, None] for u, scale in zip(point.factors, scales, strict=True)]
    return orthonormalize(TuckerPoint(point.core, factors))


@dataclass(frozen=True)
class Whitened:
    """A point in whitened coordinates, and a Newton step from it in wider bases."""

    point: TuckerPoint
    roots: list[Array]
    cost: float
    noise: float
    step: Array | float = 0.0

    @classmethod
    def at(cls, fitting: Fitting, point: TuckerPoint) -> Whitened:
        """Measure the curvature and the noise at a point."""
        fitting.settle(point)
        fitting.objective.adapt(point)
        state = fitting.objective.evaluate(point, curvature=True)
        roots = [np.sqrt(w) for w in state.curvature or [np.ones(d) for d in point.shape]]
        fitted = dimension(point.shape, point.rank) / fitting.loss._store.summary.count
        noise = (state.noise or 0.0) / max(1 - fitted, 0.1)
        return cls(_rescale(point, roots), roots, state.cost, noise)

    def moved(self, length: float = 1.0) -> TuckerPoint:
        """Return the whitened point after a share of the step."""
        return TuckerPoint(self.point.core + length * self.step, self.point.factors)

    def rank(self, penalty: float, cap: Sequence[int] | None = None) -> Shape:
        """Return the rank that is worth ``penalty`` times the noise a parameter."""
        return best_rank(self.moved(), penalty * self.noise, cap)

    def truncated(self, rank: Shape, length: float = 1.0) -> TuckerPoint:
        """Return the moved point at a rank, in the data's own coordinates."""
        return _rescale(truncate(self.moved(length), rank), [1 / root for root in self.roots])

    def widened(
        self, fitting: Fitting, point: TuckerPoint, widths: Sequence[int], *, grams: bool
    ) -> Whitened:
        """Add the leading directions of the whitened gradient, up to ``widths``."""
        store, family, prune = fitting.loss._store, fitting.loss.family, fitting.objective.prune
        tables = [slice_table(1 / root, k, len(widths)) for k, root in enumerate(self.roots)]

        def residual(block: Block) -> Array:
            def compute() -> Array:
                cells = Cells(block, family, point)
                if prune is not None:
                    prune(cells, Tally())
                gradient = cells.gradient
                gradient *= -math.prod(block.lookup(table) for table in tables[:-1])
                gradient *= block.lookup(tables[-1])
                return gradient

            return block.remember("residual", tables, compute)

        fixed = self.point.factors
        bases = guess_bases(
            store, residual, fixed, widths, grams=grams, hollow=True, seed=fitting.seed
        )
        for _ in range(2 if grams else 3):
            bases = improve_bases(fixed, bases, contract_store(store, residual, bases))
        step = core_of(bases, contract_store(store, residual, bases))
        core = np.zeros(step.shape)
        core[tuple(slice(r) for r in point.rank)] = self.point.core
        return Whitened(TuckerPoint(core, bases), self.roots, self.cost, self.noise, step)

    def descended(self, fitting: Fitting, rank: Shape) -> TuckerPoint:
        """Return a point of a given rank along the step, shortened until the cost falls."""
        best, lowest = self.truncated(rank, 0.0), math.inf
        for length in 0.4 ** np.arange(12):
            point = self.truncated(rank, length)
            cost = fitting.objective.evaluate(point).cost
            if cost >= lowest and math.isfinite(lowest):
                break
            if cost < lowest:
                best, lowest = point, cost
            if cost < self.cost:
                break
        return best


def grow(
    fitting: Fitting, point: TuckerPoint, penalty: float, cap: Sequence[int]
) -> TuckerPoint | None:
    """Return a point of higher rank, or None if no new direction is worth its price."""
    widths = [max(r, min(c, r + max(4, r // 2))) for r, c in zip(point.rank, cap, strict=True)]
    here = Whitened.at(fitting, point)
    # Power steps from a random guess are cheap but miss weak directions.
    for grams in (True,) if fitting.loss._store.cheap_grams else (False, True):
        wide = here.widened(fitting, point, widths, grams=grams)
        rank = wide.rank(penalty)
        if any(new > old for new, old in zip(rank, point.rank, strict=True)):
            return wide.descended(fitting, rank)
    return None
