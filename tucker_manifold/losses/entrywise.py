"""A sum of one loss a cell, evaluated as a map-reduce over blocks."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np

from ..data.labelled import Labels
from ..engine.kernels import policy
from ..engine.memory import require_memory
from ..engine.stores.blocks import Block
from ..engine.stores.spectral import Contract
from ..engine.stores.store import SAMPLE_CELLS, Split, Store, Visitor
from ..engine.stores.totals import Totals
from ..engine.tracer.symbolic import Formula, formula
from ..families.base import Family
from ..families.registry import as_family
from ..families.working import source_family, working_family
from ..manifold import tangent as formulas
from ..manifold.multilinear import Array, Shape
from ..manifold.point import TuckerPoint
from . import least_squares
from .base import Loss, require_shape
from .cells import Cells, weigh
from .curvature import curvature_model
from .evaluation import Evaluation
from .fused import LARGE, Fused, Pruning, fused_sums
from .last_sweep import LastSweep, Sweep
from .observed import FEWEST_HELD_OUT, ObservedLoss
from .products import HIGHEST_FUSED, compiled_contraction
from .responses import family_store, rounding_variance, validate_responses
from .ridge import Ridge, require_ridge
from .subclasses import Addition, has_own_formulas

Prune: TypeAlias = Callable[[Cells, Totals], None]

USUAL_PASSES = 40  # Of a fit at a given rank.
_COARSE = 0.25  # As for counts with a mean below about 1.5.


class EntrywiseLoss(ObservedLoss):
    """The loss ``sum_i w_i l(y_i, T_i + o_i) + ridge |T|^2 / 2`` over observed cells.

    Its problem is evaluated block by block on threads, and forms no dense tensor. That
    holds in a sum with other losses too, where it is the term that gets pruned. A subclass
    with its own ``value`` or ``euclidean_gradient`` is evaluated through those.

    Parameters
    ----------
    data : array_like, sparse array or Observations
        The responses ``y``, of any kind that ``decompose`` takes. NaN means missing.
    family : Family or str
        The loss ``l`` of one cell.
    mask : array_like, optional
        True where a cell is observed. It broadcasts to the data, as weights do.
    weights, offset : array_like, optional
        ``w`` and ``o``: anything that broadcasts to the data.
    ridge : float
        The strength of the penalty.
    inputs : mapping, optional
        The family's own inputs by name, each of which broadcasts to the data.

    Attributes
    ----------
    family : Family
    shape : tuple of int
    ridge : float
    """

    blocked = True

    def __init__(
        self,
        data: Any,
        family: Family | str = "gaussian",
        *,
        mask: Any = None,
        weights: Any = None,
        offset: Any = None,
        ridge: float = 0.0,
        inputs: Mapping[str, Any] | None = None,
    ) -> None:
        self.family, self.ridge = as_family(family), require_ridge(ridge)
        self.store = family_store(data, self.family, mask, weights, offset, inputs)
        self.shape, self._ridge_shape = self.store.shape, Ridge()
        validate_responses(self.store, self.family)
        repaid = policy.repays(self.store.visited * USUAL_PASSES)
        self.compiled = repaid and policy.has_room(self.store.memory)
        self._last = LastSweep()

    def varied(
        self,
        *,
        store: Store | None = None,
        family: Family | None = None,
        ridge: Ridge | None = None,
        anew: bool = False,
        passes: int = 0,
    ) -> Self:
        """Return a copy with other cells, another family or another ridge, unchecked.

        With ``anew`` it forgets what it knew of the responses. It is compiled if so many
        ``passes`` repay that.
        """
        other = copy.copy(self)
        other.store = store or self.store
        repaid = self.compiled or (passes > 0 and policy.repays(other.store.visited * passes))
        other.compiled = repaid and policy.has_room(other.store.memory)
        if anew or not (family is None or family is self.family):
            other.family = family or self.family
            for derived in ("working", "_targets", "saturated_share", "least_variance", "_formula"):
                vars(other).pop(derived, None)
        if ridge is not None:
            other.ridge, other._ridge_shape = ridge.strength, ridge
        return other

    @property
    def observations(self) -> Store:
        return self.store

    @property
    def count(self) -> int:
        return self.store.summary.count

    def on(self, observations: Store) -> Self:
        return self.varied(store=observations)

    def folds(self, share: float, seed: int) -> list[tuple[Store, Store]]:
        share = min(share, SAMPLE_CELLS / self.count)
        held = self.store.split(Split(share, seed, True))
        training = self.store.split(Split(share, seed, False))
        usable = held.summary.count >= FEWEST_HELD_OUT and training.summary.count > 0
        return [(training, held)] if usable else []

    @cached_property
    def working(self) -> Family:
        """The family as solvers evaluate it: finite everywhere, and scaled to the data."""
        if self.family.quadratic and np.isinf(self.family.domain).all():
            return self.family  # No sample need be drawn.
        sample = self.store.sample
        return working_family(self.family, sample.y, sample.inputs, sample.weights)

    @cached_property
    def _formula(self) -> Formula | None:
        return formula(self.working, self.store.layout.inputs)

    def fused(self, point: TuckerPoint, prune: Any = None) -> Callable[[Block], Fused] | None:
        """Return the compiled form of each block, if the data is large and the parts have one.

        A rule has one if its method ``on`` gives a block's :class:`Pruning`.
        """
        if not (self.compiled and (prune is None or hasattr(prune, "on"))):
            return None
        if (known := self._formula) is None:
            return None
        return lambda block: Fused(block, known, point, prune.on(block) if prune else Pruning())

    @property
    def ridge_term(self) -> Ridge:
        """The ridge, with its share in each slice."""
        shape = self._ridge_shape
        return shape if shape.strength == self.ridge else replace(shape, strength=self.ridge)

    @cached_property
    def _targets(self) -> Array:
        if self.working.quadratic:
            return np.zeros(1)
        family, probes = source_family(self.working), (self.store.sample, self.store.extreme_cells)
        return np.concatenate([family.target(b.y, **b.inputs) for b in probes])

    @property
    def unbounded(self) -> bool:
        """Whether only an infinite predictor fits some response, as for a zero count."""
        return bool(np.isinf(self._targets).any())

    @property
    def open_above(self) -> bool:
        """Whether some response is only a lower bound, as a censored time is."""
        return bool(np.isposinf(self._targets).any()) and not self.binary

    @cached_property
    def saturated_share(self) -> float:
        """The share of responses that pull their predictor to an end of the domain."""
        low, high = self.family.domain
        return float(np.mean((self._targets <= low) | (self._targets >= high)))

    @property
    def coarse(self) -> bool:
        """Whether so many responses are point masses or extremes that no weights can be set."""
        return self.store.mostly_at_masses or self.saturated_share > _COARSE

    @property
    def binary(self) -> bool:
        """Whether every response pulls its predictor to one end or the other."""
        return self.saturated_share == 1

    @cached_property
    def least_variance(self) -> float:
        """The least variance that the noise can have, as a weighted deviance."""
        store, family = self.store, self.working
        weight = store.summary.weight / store.summary.count
        # A response that no finite predictor fits shows a discrete likelihood, of known scale.
        if known := family.loss_scale or float(self.unbounded or self.binary):
            # Weights above 1 count trials, unless the data is binary and they only stress cells.
            return known * (weight if self.binary else min(1.0, weight))
        return max(rounding_variance(store, family) * weight, 1e-200)

    @property
    def least_squares(self) -> bool:
        """Whether this is the plain distance to a complete tensor."""
        return self.working.quadratic and self.store.plain and self.store.layout.offset is None

    def expands_at(self, point: TuckerPoint) -> bool:
        """Tell whether a pass can skip the predictor: see :mod:`.least_squares`."""
        return self.least_squares and least_squares.is_accurate(self.store, point)

    # As a function of the dense tensor.

    def value(self, array: Array) -> float:
        array, family = self._dense(array), self.working

        def visit(block: Block, totals: Totals) -> None:
            loss = family.loss(block.y, _eta(block, array), **block.inputs)
            totals.add("value", weigh(block, loss).sum())

        penalty = np.vdot(array, self.ridge_term.table(array.ndim) * array) / 2 if self.ridge else 0
        total = float(self.store.map_reduce(visit)["value"] + penalty)
        return total if np.isfinite(total) else np.inf

    def euclidean_gradient(self, array: Array) -> Array:
        slopes = self._spread(self.working.gradient, array := self._dense(array))
        return slopes + self.ridge_term.table(array.ndim) * array

    def euclidean_hessian(self, array: Array, direction: Array) -> Array:
        curvatures = self._spread(self.working.curvature, array := self._dense(array))
        return (curvatures + self.ridge_term.table(array.ndim)) * direction

    def _dense(self, array: Array) -> Array:
        if np.shape(array) != self.shape:
            raise ValueError(f"The array has shape {np.shape(array)}, but the data {self.shape}.")
        return np.asarray(array, dtype=float)

    def _spread(self, derivative: Callable[..., Array], array: Array) -> Array:
        require_memory(self.shape, "A dense gradient", "Use loss.problem(manifold).", itemsize=24)

        def visit(block: Block, totals: Totals) -> None:
            values = weigh(block, derivative(block.y, _eta(block, array), **block.inputs))
            block.add_into(totals.table("dense", array.shape), values)

        return self.store.map_reduce(visit)["dense"]

    # As a term of a problem.

    @property
    def _overridden(self) -> bool:
        return has_own_formulas(self, EntrywiseLoss)

    def for_tensor(self, shape: Shape, labels: Labels) -> Loss:
        require_shape(self.shape, shape)
        return self

    def mode_labels(self) -> Labels | None:
        return self.store.layout.labels

    def split_entrywise(self) -> tuple[list[Any], list[Loss]]:
        if not self._overridden:
            return [self], []
        half = self.varied(store=self.store.split(Split(0.5, 0, True)))
        addition = Addition(self, EntrywiseLoss)
        addition.require_same(Addition(half, EntrywiseLoss), self.shape)
        return [addition.plain], [addition]

    def evaluate_at(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        if self._overridden:
            return super().evaluate_at(point)
        if self.expands_at(point):
            return self.conclude(point, least_squares.sweep(self.store, point), curvature)
        return self.conclude(point, self.sweep(point, None, curvature), curvature)

    def hessian_at(self, point: TuckerPoint, tangent: Sequence[Array]) -> list[Array]:
        if self._overridden:
            return super().hessian_at(point, tangent)
        direction = formulas.tucker_form(point, tangent)

        def visit(cells: Cells, totals: Totals) -> None:
            block = cells.block
            change = cells.curvature(exact=True) * block.rebuild(direction)
            block.contract(change, point.factors, totals, "along")
            block.contract(cells.gradient, direction.factors, totals, "across")

        if self.expands_at(point):
            totals = least_squares.hessian_sweep(self.store, point, direction)
        else:
            totals = self.over_cells(point, visit)
        along = self._with_ridge(totals, "along", direction, point)
        across = self._with_ridge(totals, "across", point, direction)
        return formulas.factor_hessian(point, direction, along, across)

    # The passes that pruning rules build on.

    def over_cells(self, point: TuckerPoint, visit: Prune, *, cellwise: bool = True) -> Totals:
        """Run ``visit`` on the cells of every block at a point."""
        visitor = _visitor(self.working, point, visit, cellwise)
        return self.store.map_reduce(visitor, core_size=point.core.size)

    def derivatives(
        self, point: TuckerPoint, prune: Prune | None, *names: str
    ) -> Callable[[Block], list[Array]]:
        """Return the function for a block's ``deviance``, pruned ``gradient`` or ``curvature``."""
        if (fused := self.fused(point, prune)) is not None:
            return lambda block: fused(block).arrays(*names)
        family = self.working

        def reference(block: Block) -> list[Array]:
            cells = Cells(block, family, point)
            if prune is not None:
                prune(cells, Totals())
            return [cells.gradient if n == "gradient" else getattr(cells, n)() for n in names]

        return reference

    @property
    def contraction(self) -> Contract:
        """The function that adds a block's contractions to the totals of a pass."""
        return compiled_contraction if self.compiled else Block.contract

    def sampled(self, point: TuckerPoint, block: Block | None = None) -> Cells:
        """Return the cells of the store's sample at a point, or those of another block."""
        with np.errstate(all="ignore"):
            return Cells(block or self.store.sample, self.working, point)

    def sweep(self, point: TuckerPoint, prune: Prune | None, curvature: bool) -> Totals:
        """Rebuild, evaluate, prune and contract each block: the one pass of an iteration."""
        curvature = curvature and not (self.working.quadratic and self.store.plain and not prune)
        if not hasattr(prune, "on"):  # Only the automatic rule is a value that can be compared.
            return self._swept(point, prune, curvature)
        wanted = Sweep((self.store, self.family, point), prune, self.ridge_term, curvature)
        if (totals := self._last.totals(wanted)) is None:
            # At a low rank the curvature costs next to nothing, and may save a pass of large data.
            large = self.compiled and self.store.visited > LARGE
            curvature = curvature or (large and point.rank[-1] <= HIGHEST_FUSED)
            totals = self._swept(point, prune, curvature)
            self._last.keep(replace(wanted, curvature=curvature), totals)
        return totals

    def _swept(self, point: TuckerPoint, prune: Prune | None, curvature: bool) -> Totals:
        if (fused := self.fused(point, prune)) is not None:
            return fused_sums(self.store, fused, point, self.ridge_term, curvature)

        def visit(cells: Cells, totals: Totals) -> None:
            if prune is not None:
                prune(cells, totals)
            add_cells(cells, point, totals)
            if curvature:
                cells.block.add_slice_sums(cells.curvature(), totals, "curvature")
                totals.add("squares", np.vdot(cells.gradient, cells.gradient))

        return self.over_cells(point, visit, cellwise=prune is not None)

    def conclude(self, point: TuckerPoint, totals: Totals, curvature: bool) -> Evaluation:
        """Turn the totals of a sweep into an evaluation, adding the ridge."""
        with np.errstate(all="ignore"):
            ridge = Ridge() if "ridge" in totals else self.ridge_term
            cost = float(totals["value"] + totals.get("ridge", 0.0) + ridge.cost(point))
            gradient = self._gradient(point, totals, ridge)
        known = curvature and np.isfinite(cost)
        model = curvature_model(totals, self.shape, self.ridge_term) if known else (None, None)
        return Evaluation(point, cost, gradient, int(totals.get("pruned", 0)), *model)

    def _gradient(self, point: TuckerPoint, totals: Totals, ridge: Ridge) -> list[Array]:
        """Add the sums of blocks that gave contractions to those that gave a gradient."""
        modes, shares = range(len(self.shape)), []
        if ("contraction", 0) in totals:
            shares.append([totals["contraction", k] for k in modes])
        if ridge.strength:
            shares.append(formulas.contract_tucker(ridge.gradient(point), point.factors))
        shares = [formulas.factor_gradient(point, parts) for parts in shares]
        if "core" in totals:
            shares.append([totals["core"], *(totals["factor", k] for k in modes)])
        return [sum(others, first) for first, *others in zip(*shares, strict=True)]

    def _with_ridge(
        self, totals: Totals, name: str, tensor: TuckerPoint, at: TuckerPoint
    ) -> list[Array]:
        """Return summed contractions with ``at``'s factors, plus the ridge's at ``tensor``."""
        parts = [totals[name, k] for k in range(len(self.shape))]
        if not self.ridge:
            return parts
        extras = formulas.contract_tucker(self.ridge_term.gradient(tensor), at.factors)
        return [part + extra for part, extra in zip(parts, extras, strict=True)]


def add_cells(cells: Cells, point: TuckerPoint, totals: Totals) -> None:
    """Add a block's value and contracted gradient to the totals of a pass."""
    totals.add("value", cells.value)
    cells.block.contract(cells.gradient, point.factors, totals)


def _visitor(family: Family, point: TuckerPoint, visit: Prune, cellwise: bool) -> Visitor:
    return lambda block, totals: visit(Cells(block, family, point, cellwise=cellwise), totals)


def _eta(block: Block, array: Array) -> Array:
    return block.lookup(array) if block.offset is None else block.lookup(array) + block.offset
