"""Run the compiled pass on one block. ``Cells`` with a pruning rule is its NumPy reference."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine.stores.blocks import Block, CellBlock
from ..engine.stores.store import Store
from ..engine.stores.totals import Totals
from ..engine.tracer.symbolic import Formula
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint
from .cells import least_losses
from .products import Fibres, Layers, Runs, aligned_rows
from .ridge import Ridge

_TILE = 512  # Cells.
LARGE = 2**22  # Cells.
_OUTPUTS = ("eta", "deviance", "gradient", "curvature")


@dataclass(frozen=True)
class Pruning:
    """The automatic rule on one block, as plain numbers: see ``pruning.mixture_rule``.

    ``precision`` and ``weight`` broadcast to the block. ``tail`` is the squared threshold, the
    odds, one over the squared width, and the rejection point. Without it nothing is pruned.
    """

    precision: Any = 1.0
    weight: Any = 1.0
    tail: tuple[float, float, float, float] | None = None
    side: int = 0


def _tiles(cells: int, fibres: int) -> tuple[int, Iterator[Array]]:
    """Return the fibres of a tile, and rows of scratch that are as long as one."""
    side = cells // fibres
    tile = max(1, _TILE // side)
    length = min(tile * side, cells)
    return tile, (row[:length] for row in aligned_rows(12, length))


class Fused:
    """One block at one point, under a family's formula and a pruning rule."""

    def __init__(
        self, block: Block, formula: Formula, point: TuckerPoint, pruning: Pruning
    ) -> None:
        self._block, self._formula, self._point, self._pruning = block, formula, point, pruning
        self._fibres = Fibres(block, point) if Fibres.suit(block, point) else None
        self._product: Layers | Runs | None = None
        if not isinstance(block, CellBlock):
            self._product = None if self._fibres else Layers(block, point)
        elif Runs.suit(block, point):
            self._product = Runs(block, point)

    def arrays(self, *names: str) -> list[Array]:
        """Return each cell's ``deviance``, pruned ``gradient`` or ``curvature``, as named."""
        found = self._run(names, False, False)
        return [found[name] for name in names]

    def add_sums(self, totals: Totals, curvature: bool, ridge: Ridge) -> None:
        """Add the cost, the outliers' count and the gradient; and the curvature by slice.

        A box of high rank has its values at hand, so it adds its share of the ``ridge`` too, and
        counts its cells as ``ridged``.
        """
        block, fibres = self._block, self._fibres
        kept = () if fibres else ("gradient", "curvature")[: 1 + curvature]
        found = self._run(kept, fibres is not None, fibres is not None and curvature)
        totals.add("value", found["value"])
        totals.add("pruned", found["pruned"])
        if fibres is not None:
            by_right, by_left = found["sums"]
            fibres.add_gradient(by_right, by_left, totals)
        elif isinstance(self._product, Layers) and ridge.strength:
            values, table = self._product.values, ridge.table(len(block.shape))
            slopes = values * (table if np.ndim(table) == 0 else block.lookup(np.asarray(table)))
            totals.add("ridge", np.vdot(slopes, values) / 2)
            totals.add("ridged", values.size)
            slopes += found["gradient"]
            self._product.add_gradient(slopes, totals)
        elif self._product is not None:
            self._product.add_gradient(found["gradient"], totals)
        else:
            block.contract(found["gradient"], self._point.factors, totals)
        if curvature and fibres is None:
            block.add_slice_sums(found["curvature"], totals, "curvature")
            totals.add("squares", np.vdot(found["gradient"], found["gradient"]))
        elif curvature:
            last, by_fibre = np.split(found["slices"], block.y.shape[-1:])
            by_fibre = by_fibre.reshape(block.y.shape[:-1])
            modes = range(by_fibre.ndim)
            sums = [by_fibre.sum(axis=tuple(j for j in modes if j != k)) for k in modes]
            for k, own in enumerate([*sums, last]):
                totals.table(("curvature", k), block.shape[k : k + 1])[block.rows[k]] += own
            totals.add("squares", found["squares"])

    def screened(
        self, limits: tuple[float, float, float], levels: Sequence[float]
    ) -> tuple[Array, Array, Array] | None:
        """Return the positions, predictors and sums of ``compiled.screening``, if it suits."""
        if self._fibres is None:
            return None
        from ..engine.kernels import screening

        block, left, formula = self._block, self._fibres.left, self._formula
        tile, scratch = _tiles(block.y.size, len(left))
        sums, positions = np.zeros((1 + len(levels), 3)), np.empty(block.y.size, dtype=np.int64)
        count = screening.kernel(formula.source, len(formula.constants) + 1)(
            self._cells(block.offset, scratch),
            (*formula.constants, 0.0),
            limits,
            left,
            self._fibres.right,
            np.array(levels, dtype=float),
            (next(scratch), next(scratch)),
            sums,
            positions,
            predictors := np.empty(block.y.size),
            tile,
        )
        return positions[:count], predictors[:count], sums

    def _cells(self, offset: Array | None, scratch: Iterator[Array]) -> tuple[Array, ...]:
        """Return a kernel's inputs as flat arrays. A constant one takes a row of ``scratch``."""
        from ..engine.kernels.lists import readable

        block, rule, formula, shape = self._block, self._pruning, self._formula, self._block.y.shape

        def flat(values: Any) -> Array:
            if np.ndim(values) == 0:
                (own := next(scratch)).fill(values)
                return readable(own)
            whole = values if values.shape == shape else np.broadcast_to(values, shape)
            return readable(np.ascontiguousarray(whole, dtype=float).reshape(-1))

        weights = 1.0 if block.weights is None else block.weights
        own: Any = block.inputs[formula.input_name] if formula.input_name else 0.0
        least = least_losses(block, formula.searched) if formula.searched else 0.0
        if formula.members is not None:
            own, precisions = (table.take(own) for table in formula.members)
            weights, least = weights * precisions, least / precisions if formula.searched else 0.0
        offset = 0.0 if offset is None else offset  # type: ignore[assignment]
        return tuple(map(flat, (block.y, weights, offset, own, rule.precision, rule.weight, least)))

    def _run(self, kept: Collection[str], contracts: bool, by_slice: bool) -> dict[str, Any]:
        from ..engine.kernels import cellwise

        block, rule, formula, shape = self._block, self._pruning, self._formula, self._block.y.shape
        offset = block.offset
        if self._fibres is not None:
            left, right = self._fibres.left, self._fibres.right
        else:  # The predictor is passed as an offset, on fibres of one cell or of many.
            eta = self._product.rebuild() if self._product else block.rebuild(self._point)
            offset = eta if offset is None else eta + offset
            left, right = np.empty((block.y.size, 0)), np.empty((0, 1))
        side, (tile, scratch) = block.y.size // len(left), _tiles(block.y.size, len(left))
        numbers = (rule.tail is not None, *(rule.tail or (0, 0, 0, 0)), rule.side)
        even = np.ndim(rule.precision) == np.ndim(rule.weight) == 0
        outputs = [np.empty(block.y.size) if name in kept else next(scratch) for name in _OUTPUTS]
        sums = (
            aligned_rows(len(right) * contracts, side),
            np.zeros(left[: None if contracts else 0].shape),
        )
        slices = np.zeros(side + len(left) if by_slice else 0)
        value, pruned, squares = cellwise.kernel(formula.source, len(formula.constants) + 1)(
            self._cells(offset, scratch),
            (*formula.constants, 0.0),  # A tuple that is empty has no type.
            tuple(map(float, (*numbers, even))),
            left,
            right,
            (*outputs, next(scratch)),
            sums,
            slices,
            tile,
        )
        arrays = {n: a.reshape(shape) for n, a in zip(_OUTPUTS, outputs, strict=True) if n in kept}
        return dict(arrays, value=value, pruned=pruned, squares=squares, sums=sums, slices=slices)


def fused_sums(
    store: Store, fused: Callable[[Block], Fused], point: TuckerPoint, ridge: Ridge, curvature: bool
) -> Totals:
    """Return the sums of a compiled pass.

    If they have the cost of the ``ridge``, then their gradient includes the ridge's.
    """

    def sums(ridge: Ridge) -> Totals:
        return store.map_reduce(
            lambda block, totals: fused(block).add_sums(totals, curvature, ridge),
            core_size=point.core.size,
        )

    totals = sums(ridge if store.visited == store.size else Ridge())
    if totals.get("ridged", store.size) != store.size:  # A box with no data was passed over.
        totals = sums(Ridge())
    return totals
