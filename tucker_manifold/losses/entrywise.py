"""A sum of one loss a cell, evaluated as a map-reduce over blocks."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple, Self

import numpy as np

from ..data.labelled import Labels
from ..engine.kernels import policy
from ..engine.memory import require_memory
from ..engine.stores.blocks import Block
from ..engine.stores.spectral import Contract
from ..engine.stores.store import SAMPLE_CELLS, Split, Store
from ..engine.stores.tables import Totals
from ..families.base import Family
from ..families.parameters import for_slices
from ..families.registry import as_family
from ..manifold.multilinear import Array, Shape
from ..manifold.point import TuckerPoint
from . import least_squares, passes
from .base import Loss, require_shape, unscaled
from .cells import Cells, weigh, with_offset
from .evaluation import Evaluation
from .observed import FEWEST_HELD_OUT, ObservedLoss
from .products import compiled_contraction
from .responses import family_store, validate_responses
from .ridge import Ridge, require_ridge
from .traits import Traits

USUAL_PASSES = 40  # Of a fit at a given rank.


def _trait(name: str) -> Any:
    return property(attrgetter(f"traits.{name}"))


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
        self.family = for_slices(self.family, self.store.layout.names(self.shape))
        validate_responses(self.store, self.family)
        repaid = policy.is_wanted(self.store.visited * USUAL_PASSES)
        self.compiled = repaid and policy.has_room(self.store.memory)
        self.traits = Traits(self.store, self.family)
        self.last_sweep: list[passes.Sweep] = []  # At most one. Varied copies share the list.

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
        repaid = self.compiled or (passes > 0 and policy.is_wanted(other.store.visited * passes))
        other.compiled = repaid and policy.has_room(other.store.memory)
        other.family = family or self.family
        if anew or other.family is not self.family:
            other.traits = Traits(other.store, other.family)
        else:
            other.traits = self.traits.on(other.store)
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

    @property
    def ridge_term(self) -> Ridge:
        """The ridge, with its share in each slice."""
        shape = self._ridge_shape
        return shape if shape.strength == self.ridge else replace(shape, strength=self.ridge)

    # The estimator's shorthand for the traits of the responses.
    working: Family = _trait("working")
    unbounded: bool = _trait("unbounded")
    open_above: bool = _trait("open_above")
    saturated_share: float = _trait("saturated_share")
    coarse: bool = _trait("coarse")
    binary: bool = _trait("binary")
    least_variance: float = _trait("least_variance")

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
        array = self._dense(array)
        slopes = self._spread(self.working.gradient, array)
        return slopes + self.ridge_term.table(array.ndim) * array

    def euclidean_hessian(self, array: Array, direction: Array) -> Array:
        array = self._dense(array)
        curvatures = self._spread(self.working.curvature, array)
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

    def for_tensor(self, shape: Shape, labels: Labels) -> Loss:
        require_shape(self.shape, shape)
        return self

    def mode_labels(self) -> Labels | None:
        return self.store.layout.labels

    def observed(self) -> Self | None:
        return self

    def evaluate_at(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        if self.expands_at(point):
            return self.conclude(point, least_squares.sweep(self.store, point), curvature)
        return self.conclude(point, self.sweep(point, None, curvature), curvature)

    def hessian_at(self, point: TuckerPoint, tangent: Sequence[Array]) -> list[Array]:
        return passes.hessian_product(self, point, tangent)

    # For the estimator and the pruning rules.

    over_cells = passes.over_cells
    derivatives = passes.derivatives
    sweep = passes.sweep
    conclude = passes.conclude

    @property
    def contraction(self) -> Contract:
        """The function that adds a block's contractions to the totals of a pass."""
        return compiled_contraction if self.compiled else Block.contract

    def sampled(self, point: TuckerPoint, block: Block | None = None) -> Cells:
        """Return the cells of the store's sample at a point, or those of another block."""
        with np.errstate(all="ignore"):
            return Cells(block or self.store.sample, self.working, point)


class CellTerms(NamedTuple):
    """A loss written as ``factor * cells + sum(others)``. It may have no loss of ``cells``."""

    factor: float
    cells: EntrywiseLoss | None
    others: list[Loss]


def cell_terms(summands: Sequence[Loss]) -> CellTerms:
    """Set the first positive multiple of an entrywise loss apart from the other terms of a sum."""
    for k, term in enumerate(summands):
        factor, loss = unscaled(term)
        if factor > 0 and isinstance(loss, EntrywiseLoss) and loss.observed() is loss:
            return CellTerms(factor, loss, [*summands[:k], *summands[k + 1 :]])
    return CellTerms(1.0, None, list(summands))


def terms_to_prune(loss: Loss) -> CellTerms:
    """Do :func:`cell_terms`, and find the cells of a subclass that only adds a penalty too."""
    terms = cell_terms(loss.summands())
    for factor, own in map(unscaled, terms.others if terms.cells is None else ()):
        if factor > 0 and isinstance(own, EntrywiseLoss) and _adds_a_penalty(own):
            return CellTerms(factor, _plain(own), [*terms.others, -factor * _plain(own)])
    return terms


def _plain(loss: EntrywiseLoss) -> EntrywiseLoss:
    """Return the loss of the same data without the methods of a subclass."""
    plain = object.__new__(EntrywiseLoss)
    vars(plain).update(vars(loss))
    return plain


def _adds_a_penalty(loss: EntrywiseLoss) -> bool:
    """Tell whether what a subclass adds to the gradient is the same for half of the cells."""
    half = loss.varied(store=loss.store.split(Split(0.5, 0, True)))
    probe = np.random.default_rng(0).uniform(0.5, 1.0, loss.shape)
    change = ((loss - _plain(loss)) - (half - _plain(half))).euclidean_gradient(probe)
    return bool(np.abs(change).max() <= 1e-9 * np.abs(loss.euclidean_gradient(probe)).max())


def _eta(block: Block, array: Array) -> Array:
    return with_offset(block.lookup(array), block.offset)
