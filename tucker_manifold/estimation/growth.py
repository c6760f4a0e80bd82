"""Grow a point's rank along the directions that its pruned gradient shows.

The work is done in *whitened* coordinates, where slices are rescaled so that the
loss has about unit curvature in every cell. There, noise adds about the same
energy for each parameter, and a direction is kept when it earns a multiple of that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.approximation import truncate
from ..geometry.multilinear import Array, Shape, multiply, outer
from ..geometry.point import TuckerPoint, canonical, orthonormalize, spread
from ..geometry.ranks import dimension, feasible_rank
from ..geometry.tangent import core_of
from ..losses.entrywise import Prune
from ..pruning.surprise import Influence
from ..storage.blocks import Block, lookup_all, slice_table
from ..storage.spectral import contract_store, guess_bases, improve_bases
from .estimate import Estimate

_PATIENCE = 0.2


def strict_penalty(order: int) -> float:
    """Return an energy a parameter that the best direction of pure noise stays below.

    That direction earns 2, 2.7 and 3.2 times the noise at orders 2, 3 and 4.
    """
    return 1 + 0.8 * order


def _energies(point: TuckerPoint) -> tuple[Array, Array]:
    """Return the energy and the dimension of every truncation, indexed by rank less 1."""
    energy = canonical(point).core ** 2
    energy.flat[0] = 0.0  # Always kept, and a large baseline would drown the rest.
    for k in range(energy.ndim):
        energy = energy.cumsum(axis=k)
    ranks = np.ix_(*(np.arange(1.0, r + 1) for r in energy.shape))
    for r in ranks:
        energy[np.broadcast_to(r * r > math.prod(ranks), energy.shape)] = -np.inf
    return energy, dimension(point.shape, ranks)


def best_rank(
    point: TuckerPoint, price: float, beyond: Shape | None = None, cap: Sequence[int] | None = None
) -> Shape:
    """Return the truncation that maximises energy kept less ``price`` a parameter.

    With ``beyond``, the price is at least a share of the best rate of gain over that
    rank. Weaker directions then wait until the strong ones no longer distort them.
    """
    energy, size = (table[tuple(map(slice, cap or point.rank))] for table in _energies(point))
    rounding = max(1e-7 * spread(point), 1e-13 * float(np.linalg.norm(point.core)), 1e-150)
    price = max(price, rounding**2 / size.flat[0])
    if beyond is not None:
        here = tuple(r - 1 for r in beyond)
        larger = size > size[here]
        rates = (energy[larger] - energy[here]) / (size[larger] - size[here])
        price = max(price, _PATIENCE * rates.max(initial=0.0))
    return _best(energy - price * size)


def _best(worth: Array) -> Shape:
    return tuple(int(i) + 1 for i in np.unravel_index(worth.argmax(), worth.shape))


def _rescale(point: TuckerPoint, scales: Sequence[Array]) -> TuckerPoint:
    factors = [u * scale[:, None] for u, scale in zip(point.factors, scales, strict=True)]
    return orthonormalize(TuckerPoint(point.core, factors))


def _pruner(estimate: Estimate) -> Prune | None:
    return None if (rule := estimate.rule.surprise) is None else rule.for_growth()


@dataclass(frozen=True)
class Whitened:
    """An estimate's point in whitened coordinates, and a Newton step from it in wider bases."""

    estimate: Estimate
    point: TuckerPoint
    roots: list[Array]
    cost: float
    noise: float
    step: Array | float = 0.0

    @classmethod
    def at(cls, estimate: Estimate, influence: Influence | None = None) -> Whitened:
        """Measure the curvature and the noise of an estimate."""
        estimate = estimate.surveyed(influence)
        loss, point, prune = estimate.loss, estimate.point, _pruner(estimate)
        if prune is None:
            state = loss.evaluate_at(point, curvature=True)
        else:
            state = loss.conclude(point, loss.sweep(point, prune, True), True)
        cost = state.cost + sum(
            term.evaluate_at(point).cost for term in estimate.settings.penalties
        )
        roots = [np.sqrt(w) for w in state.curvature or [np.ones(d) for d in point.shape]]
        noise = (state.noise or 0.0) / max(1 - estimate.parameters / loss.store.summary.count, 0.1)
        return cls(estimate, _rescale(point, roots), roots, cost, noise)

    def moved(self, length: float = 1.0) -> TuckerPoint:
        """Return the whitened point after a share of the step."""
        return TuckerPoint(self.point.core + length * self.step, self.point.factors)

    @property
    def leading_rate(self) -> float:
        """The energy a parameter of the step's strongest direction."""
        step = np.asarray(self.step)
        energy = np.linalg.norm(step.reshape(len(step), -1), 2) ** 2
        return float(energy / dimension(self.point.shape, [1] * step.ndim))

    def rank(self, penalty: float) -> Shape:
        """Return the rank that is worth ``penalty`` times the noise a parameter."""
        return best_rank(self.moved(), penalty * self.noise)

    def moves(self, penalty: float) -> bool:
        """Tell whether the step as a whole is clearly more than noise."""
        price = penalty * self.noise * dimension(self.point.shape, self.point.rank)
        return bool(np.vdot(self.step, self.step) > price)

    def truncated(self, rank: Shape, length: float = 1.0) -> TuckerPoint:
        """Return the moved point at a rank, in the data's own coordinates."""
        return _rescale(truncate(self.moved(length), rank), [1 / root for root in self.roots])

    def widened(self, widths: Sequence[int], *, grams: bool, sweeps: int = 0) -> Whitened:
        """Add the leading directions of the whitened gradient, up to ``widths``."""
        loss, point, prune = self.estimate.loss, self.estimate.point, _pruner(self.estimate)
        store, seed = loss.store, self.estimate.settings.seed
        tables = [slice_table(1 / root, k, len(widths)) for k, root in enumerate(self.roots)]

        derivatives = loss.derivatives(point, prune, "gradient")

        def residual(block: Block) -> Array:
            def compute() -> Array:
                (gradient,) = derivatives(block)
                gradient *= lookup_all(block, tables, -1.0)
                return gradient

            return block.remember("residual", tables, compute)

        fixed, contract = self.point.factors, loss.contraction
        bases = guess_bases(store, residual, fixed, widths, grams=grams, hollow=True, seed=seed)
        for _ in range(sweeps or (2 if grams else 3)):
            bases = improve_bases(fixed, bases, contract_store(store, residual, bases, contract))
        step = core_of(bases, contract_store(store, residual, bases, contract))
        core = np.zeros(step.shape)
        core[tuple(slice(r) for r in point.rank)] = self.point.core
        return replace(self, point=TuckerPoint(core, bases), step=step)

    def descended(self, rank: Shape) -> TuckerPoint:
        """Return a point of a given rank along the step, shortened until the cost falls."""
        if self.estimate.loss.least_squares:  # The curvature is exact, or a bound after pruning.
            return self.truncated(rank)
        best, lowest = self.truncated(rank, 0.0), math.inf
        for length in 0.4 ** np.arange(12):
            point = self.truncated(rank, length)
            cost = self.estimate.cost(point)
            if cost >= lowest and math.isfinite(lowest):
                break
            if cost < lowest:
                best, lowest = point, cost
            if cost < self.cost:
                break
        return best


def grow(
    estimate: Estimate,
    penalty: float,
    cap: Sequence[int],
    *,
    first: bool = False,
    likely: bool = True,
) -> Estimate | None:
    """Return an estimate of higher rank, or None if no new direction is worth its price.

    From the ``first`` constant a step is always taken, though the rank may stay. Its strongest
    direction may replace the constant, and much weaker ones wait for it: they can be its own
    echo in a clipped gradient. Unless a new direction is ``likely``, the quick search is skipped.
    """
    point = estimate.point
    # A rank that overshoots turns into spikes, so small ranks grow by one.
    cap = [
        max(r, min(most, r + (1 if r < 4 else r // 2)))
        for r, most in zip(point.rank, cap, strict=True)
    ]
    widths = [min(side, most + 2) for side, most in zip(point.shape, cap, strict=True)]
    here = Whitened.at(estimate, Influence.OPEN if first else None)
    # Power steps from a random guess are cheap, but miss weak directions.
    for grams in (True,) if estimate.loss.store.cheap_grams or not likely else (False, True):
        wide = here.widened(widths, grams=grams)
        price = max(penalty * wide.noise, _PATIENCE * wide.leading_rate if first else 0.0)
        rank = best_rank(wide.moved(), price, point.rank, cap)
        larger = any(new > old for new, old in zip(rank, point.rank, strict=True))
        if larger or (first and (grams or wide.moves(penalty))):
            return here.estimate.at(wide.descended(rank))
    return None


def wider(estimate: Estimate, rank: Shape) -> TuckerPoint:
    """Return the same tensor on affordable bases with room for three times ``rank``."""
    point, most = estimate.point, estimate.loss.store.largest_core
    for growth in np.linspace(3, 1, 9):
        wanted = np.maximum(point.rank, (growth * np.array(rank)).astype(int) + 1)
        if math.prod(widths := feasible_rank(point.shape, wanted.tolist())) <= 4 * most:
            break
    if math.prod(widths) < 1.25 * point.core.size:
        return point
    wide = Whitened.at(estimate).widened(widths, grams=True, sweeps=1)
    bases = _rescale(wide.point, [1 / root for root in wide.roots])
    if math.prod(widths) <= most:
        return bases
    energy, cores = _energies(wide.moved())[0], outer([np.arange(1, r + 1) for r in widths])
    factors = wide.truncated(_best(np.where(cores <= most, energy, -np.inf))).factors
    overlaps = [u.T @ v for u, v in zip(factors, point.factors, strict=True)]
    return TuckerPoint(multiply(point.core, overlaps), factors)
