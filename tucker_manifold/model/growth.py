"""Increase a point's rank along the directions that its pruned gradient shows.

The work is done in *whitened* coordinates, where slices are rescaled so that the loss has about
unit curvature in every cell. The *energy* of a component is its squared norm there. Noise adds
about the same energy for each parameter, and a component is *significant* when it has a multiple
of that.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..engine.stores.blocks import Block
from ..engine.stores.spectral import Contract, search_directions
from ..engine.stores.store import CellFunction, Store
from ..manifold.approximation import truncate
from ..manifold.multilinear import Array, Shape, multiply, outer
from ..manifold.point import TuckerPoint, canonical, orthonormalize, spread
from ..manifold.ranks import dimension
from .estimate import Estimate

_DEFERRED = 0.2  # A component with less than this share of the strongest's energy waits its turn.
_SPARSE = 0.05  # A share of observed cells at which the Gram matrices say little.
LARGEST_CORE = 250_000


def significance(order: int) -> float:
    """Return the energy a parameter, over the noise, from which a component is significant.

    The strongest component of pure noise has 2, 2.7 and 3.2 times the noise at orders 2, 3 and 4.
    """
    return 1 + 0.8 * order


def _energies(point: TuckerPoint) -> tuple[Array, Array]:
    """Return the energy and the dimension of every truncation, indexed by rank less 1."""
    energy = canonical(point).core ** 2
    energy.flat[0] = 0.0  # Always kept, and a large level would drown the rest.
    for k in range(energy.ndim):
        energy = energy.cumsum(axis=k)
    ranks = np.ix_(*(np.arange(1.0, r + 1) for r in energy.shape))
    for r in ranks:
        energy[np.broadcast_to(r * r > math.prod(ranks), energy.shape)] = -np.inf
    return energy, dimension(point.shape, ranks)


def best_rank(
    point: TuckerPoint,
    penalty: float,
    beyond: Shape | None = None,
    cap: Sequence[int] | None = None,
    *,
    noisy: bool = False,
) -> Shape:
    """Return the truncation that maximises energy kept less ``penalty`` a parameter.

    With ``beyond``, the penalty is at least a share of the best rate of gain over that
    rank. Weaker directions then wait until the strong ones no longer distort them.
    Unless the data is known to be ``noisy``, it is also at least what rounding gives a parameter.
    """
    energy, size = (table[tuple(map(slice, cap or point.rank))] for table in _energies(point))
    rounding = max(1e-7 * spread(point), 1e-13 * float(np.linalg.norm(point.core)), 1e-150)
    penalty = penalty if noisy else max(penalty, rounding**2 / size.flat[0])
    if beyond is not None:
        here = tuple(r - 1 for r in beyond)
        larger = size > size[here]
        rates = (energy[larger] - energy[here]) / (size[larger] - size[here])
        penalty = max(penalty, _DEFERRED * rates.max(initial=0.0))
    return _best(energy - penalty * size)


def _best(worth: Array) -> Shape:
    return tuple(int(i) + 1 for i in np.unravel_index(worth.argmax(), worth.shape))


def _rescale(point: TuckerPoint, scales: Sequence[Array]) -> TuckerPoint:
    factors = [u * scale[:, None] for u, scale in zip(point.factors, scales, strict=True)]
    return orthonormalize(TuckerPoint(point.core, factors))


@dataclass(frozen=True)
class Field:
    """A value at every cell of the tensor, computed block by block.

    Attributes
    ----------
    contract : callable
        It adds a block's contractions to the totals of a pass.
    exact : bool
        Whether a whole step along these values is sure to lower the cost.
    """

    store: Store
    values: CellFunction
    contract: Contract = Block.contract
    exact: bool = False


@dataclass(frozen=True)
class NewtonStep:
    """An estimate's point in whitened coordinates, and a Newton step from it in wider bases."""

    estimate: Estimate
    point: TuckerPoint
    roots: list[Array]
    cost: float
    noise: float
    step: Array | float = 0.0
    exact: bool = False

    @classmethod
    def at(cls, estimate: Estimate) -> NewtonStep:
        """Measure the curvature and the noise of an estimate."""
        point = estimate.point
        state = estimate.objective.evaluate(point, curvature=True)
        roots = [np.sqrt(w) for w in state.curvature or [np.ones(d) for d in point.shape]]
        # A loss that does not measure its noise leaves every component significant.
        spare = max(1 - estimate.freedom.total / estimate.loss.count, 0.1)
        return cls(
            estimate, _rescale(point, roots), roots, state.cost, (state.noise or 0.0) / spare
        )

    @cached_property
    def descent(self) -> Field:
        """Minus the whitened gradient."""
        return self.estimate.noise.descent(self.estimate, [1 / root for root in self.roots])

    def moved(self, length: float = 1.0) -> TuckerPoint:
        """Return the whitened point after a share of the step."""
        return TuckerPoint(self.point.core + length * self.step, self.point.factors)

    @property
    def leading_rate(self) -> float:
        """The energy a parameter of the step's strongest direction."""
        step = np.asarray(self.step)
        energy = np.linalg.norm(step.reshape(len(step), -1), 2) ** 2
        return float(energy / dimension(self.point.shape, [1] * step.ndim))

    @property
    def distinct(self) -> float:
        """The share of the parameters that are distinct, which is below 1 with tied modes."""
        shape, rank = self.point.shape, self.estimate.rank
        return self.estimate.tied.dimension(shape, rank) / dimension(shape, rank)

    def significant_rank(self) -> Shape:
        """Return the rank of the significant components."""
        return best_rank(self.moved(), significance(len(self.roots)) * self.noise * self.distinct)

    def moves(self, times_noise: float) -> bool:
        """Tell whether the whole step has so many times the energy that noise would give it."""
        by_chance = self.noise * dimension(self.point.shape, self.point.rank)
        return bool(np.vdot(self.step, self.step) > times_noise * by_chance)

    def truncated(self, rank: Shape, length: float = 1.0) -> TuckerPoint:
        """Return the moved point at a rank, in the data's own coordinates."""
        return _rescale(truncate(self.moved(length), rank), [1 / root for root in self.roots])

    def widened(self, widths: Sequence[int], *, grams: bool, sweeps: int) -> NewtonStep:
        """Add the leading directions of the whitened gradient, up to ``widths``."""
        step = search_directions(
            self.descent.store,
            self.descent.values,
            self.point.factors,
            widths,
            grams=grams,
            sweeps=sweeps,
            seed=self.estimate.task.seed,
            contract=self.descent.contract,
        )
        core = np.zeros(step.rank)
        core[tuple(slice(r) for r in self.point.rank)] = self.point.core
        point = TuckerPoint(core, step.factors)
        return replace(self, point=point, step=step.core, exact=self.descent.exact)

    def descended(self, rank: Shape) -> TuckerPoint:
        """Return a point of a given rank along the step, shortened until the cost falls."""
        if self.exact:
            return self.truncated(rank)
        best, lowest = self.truncated(rank, 0.0), math.inf
        for length in 0.4 ** np.arange(12):
            point = self.truncated(rank, length)
            cost = self.estimate.objective.evaluate(point).cost
            if cost >= lowest and math.isfinite(lowest):
                break
            if cost < lowest:
                best, lowest = point, cost
            if cost < self.cost:
                break
        return best


def _searches(here: NewtonStep, widths: Shape, likely: bool) -> Iterator[tuple[Shape, bool, int]]:
    """Yield the widths, whether to use Gram matrices, and the sweeps of each search in turn."""
    estimate, store = here.estimate, here.descent.store
    if likely and not store.cheap_grams:  # Power steps are cheap, but miss weak directions.
        yield widths, False, 3
    yield widths, True, 2
    # Where few cells are observed, a mode that tells nothing hides the pattern of the others.
    # So each mode whose rank lags behind is held to its present basis in turn.
    thin = store.summary.count < _SPARSE * store.size
    if len(widths) > 2 and thin and estimate.task.budget.thorough:
        for k, rank in enumerate(estimate.rank):
            if rank < min(widths[k], max(2, *estimate.rank)):
                yield (*widths[:k], rank, *widths[k + 1 :]), False, 8


def grow(
    estimate: Estimate,
    cap: Sequence[int],
    *,
    first: bool = False,
    likely: bool = True,
    strictness: float = 1.0,
) -> Estimate | None:
    """Return an estimate of higher rank, or None if no new component is significant.

    From the ``first`` constant a step is always taken, though the rank may stay. Its strongest
    direction may replace the constant, and much weaker ones wait for it: they can be an artefact
    of its own clipped gradient. Unless a new component is ``likely``, the quick search is skipped.
    """
    point = estimate.point
    # A spare direction fits single outliers, so small ranks grow by one.
    cap = [
        max(r, min(most, r + (1 if r < 4 else r // 2)))
        for r, most in zip(point.rank, cap, strict=True)
    ]
    widths = tuple(min(side, most + 2) for side, most in zip(point.shape, cap, strict=True))
    here = NewtonStep.at(estimate)
    for own, grams, sweeps in _searches(here, widths, likely):
        wide = here.widened(own, grams=grams, sweeps=sweeps)
        searched = sum(width > rank for width, rank in zip(own, point.rank, strict=True))
        order = searched if own != widths else sum(width > 1 for width in own)
        times_noise = strictness * here.distinct * significance(max(2, order))
        penalty = max(times_noise * wide.noise, _DEFERRED * wide.leading_rate if first else 0.0)
        rank = best_rank(wide.moved(), penalty, point.rank, cap)
        larger = any(new > old for new, old in zip(rank, point.rank, strict=True))
        if larger or (first and (grams or wide.moves(times_noise))):
            return estimate.at(wide.descended(rank))
    return None


def higher_rank(estimate: Estimate, *, likely: bool = True) -> Estimate | None:
    """Add the significant components, unless the rank would be too high for the data or time."""
    grown = grow(estimate, estimate.loss.shape, likely=likely)
    if grown is None or grown.saturated or grown.point.core.size > LARGEST_CORE:
        return None
    return grown


def with_rank(estimate: Estimate, rank: Shape) -> Estimate:
    """Move an estimate to another rank, by truncation or along its gradient."""
    if estimate.rank == rank:
        return estimate
    here = NewtonStep.at(estimate)
    widths = tuple(map(max, estimate.rank, rank))
    if widths == estimate.rank:
        return estimate.at(here.truncated(rank))
    return estimate.at(here.widened(widths, grams=True, sweeps=2).descended(rank))


def with_room(estimate: Estimate, widths: Shape, largest_core: float) -> Estimate:
    """Return the same tensor on wider bases, which are cut back if the core would be too large."""
    point = estimate.point
    wide = NewtonStep.at(estimate).widened(widths, grams=True, sweeps=1)
    if math.prod(widths) <= largest_core:
        return estimate.at(_rescale(wide.point, [1 / root for root in wide.roots]))
    energy, cores = _energies(wide.moved())[0], outer([np.arange(1, r + 1) for r in widths])
    factors = wide.truncated(_best(np.where(cores <= largest_core, energy, -np.inf))).factors
    overlaps = [u.T @ v for u, v in zip(factors, point.factors, strict=True)]
    return estimate.at(TuckerPoint(multiply(point.core, overlaps), factors))
