"""The compiled pass: a formula run over one block, between rebuilding a point and contracting."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..engine.kernels.policy import compiler_works
from ..engine.stores.blocks import Block, CellBlock
from ..engine.stores.store import Store
from ..engine.stores.tables import Totals
from ..engine.tracer.formula import Formula, Results, traced
from ..families.base import Family
from ..families.formula import FamilyFormula, formula_of
from ..families.gaussian import Gaussian
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint
from .cells import deviance_of, least_losses, weighted, with_offset
from .products import FibreProduct, Layers, Runs
from .ridge import Ridge

_PROBES = 256  # Cells at which a compiled family is compared with NumPy.
_FARTHEST = 10.0  # Standard errors by which their predictors may miss.
_NOT_YET_REBUILT = np.zeros(0)


class CellValues(NamedTuple):
    """A block's cells and a family's formula, as an argument of a function that is traced."""

    formula: Formula
    y: Any
    weights: Any
    offset: Any
    least: Any
    inputs: tuple[Any, ...]

    @classmethod
    def of(cls, block: Block, known: FamilyFormula) -> CellValues:
        """Gather what a family's formula takes."""
        least = least_losses(block, known.family) if known.searched else 0.0
        inputs = known.inputs(block.inputs)
        return cls(known.formula, block.y, block.weights, block.offset, least, inputs)

    def at(self, low_rank: Any) -> Results:
        """Return each cell's weighted ``loss``, ``deviance``, ``gradient`` and ``curvature``."""
        terms = self.formula(self.y, with_offset(low_rank, self.offset), self.least, *self.inputs)
        terms["deviance"] = deviance_of(terms["loss"], terms.pop("least"))
        return {name: weighted(values, self.weights) for name, values in terms.items()}


def compiled_family(family: Family, store: Store) -> FamilyFormula | None:
    """Return a family's formula, if it compiles and then agrees with NumPy on a few cells."""
    if family.quadratic:  # As in ``Cells``, its own methods are not used.
        return formula_of(Gaussian(), {}) if compiler_works() else None
    sample = store.sample
    probes = sample.part(np.arange(0, len(sample.y), len(sample.y) // _PROBES + 1))
    known = formula_of(family, probes.inputs)
    if known is None or not compiler_works():
        return None
    return known if _agrees(known, probes.varied(weights=None, offset=None)) else None


def _agrees(known: FamilyFormula, probes: Block) -> bool:
    from ..engine.kernels import tiles

    family, y, inputs = known.family, probes.y, probes.inputs
    with np.errstate(all="ignore"):
        eta = family.initial(y, **inputs)
        reach: Any = np.std(eta) or 1.0
        if family.loss_scale:  # Far out in a likelihood's tail, rounding alone would differ.
            information = np.abs(family.curvature(y, eta, **inputs)) / family.loss_scale
            reach = np.fmin(reach, _FARTHEST / np.sqrt(information))
        eta = eta + reach * np.sin(np.arange(len(y)))
        expected = {
            "loss": family.loss(y, eta, **inputs),
            "least": least_losses(probes, family),
            "gradient": family.gradient(y, eta, **inputs),
            "curvature": family.curvature(y, eta, **inputs),
        }
        least = np.broadcast_to(expected["least"], y.shape)
        found = tiles.run(known.formula, [y, eta, least, *known.inputs(inputs)], y.shape)
        for name, values in expected.items():
            rounding = 1e-9 * np.max(np.abs(values), where=np.isfinite(values), initial=0.0)
            if not np.allclose(found[name], values, rtol=1e-6, atol=rounding, equal_nan=True):
                return False
    return True


class Fused:
    """One block at one point. It runs functions whose last argument is the point's values."""

    def __init__(self, block: Block, point: TuckerPoint) -> None:
        self._block, self._point = block, point
        self._product: FibreProduct | Layers | Runs | None = None
        if FibreProduct.suit(block, point):
            self._product = FibreProduct(block, point)
        elif not isinstance(block, CellBlock):
            self._product = Layers(block, point)
        elif Runs.suit(block, point):
            self._product = Runs(block, point)

    def run(
        self,
        function: Callable[..., Results],
        *arguments: Any,
        only: Sequence[Hashable] = (),
        selected: Sequence[Hashable] = (),
        **along_fibres: Any,
    ) -> Results:
        """Return a function's results, or ``only`` some of them.

        The other keywords name reductions of ``tiles.run``. Those ``along_fibres`` are made only if
        the point is rebuilt fibre by fibre.
        """
        from ..engine.kernels import tiles

        product, shape = self._product, self._block.y.shape
        if isinstance(product, FibreProduct):
            formula, values = traced(function, *arguments, _NOT_YET_REBUILT, only=only)
            sides = (product.left, product.right)
            return tiles.run(
                formula, values, shape, product=sides, selected=selected, **along_fibres
            )
        low_rank = product.rebuild() if product else self._block.rebuild(self._point)
        return tiles.run(
            *traced(function, *arguments, low_rank, only=only), shape, selected=selected
        )

    def add_sums(
        self,
        totals: Totals,
        function: Callable[..., Results],
        *arguments: Any,
        curvature: bool,
        ridge: Ridge,
    ) -> None:
        """Add a function's ``value``, its ``pruned`` count and its contracted ``gradient``.

        If asked, add its ``curvature`` by slice and the gradient's ``squares``. A box of high rank
        has its values at hand, so it adds its share of the ``ridge``, and counts those ``ridged``.
        """
        block, product = self._block, self._product
        sums = ("value", "pruned", "squares") if curvature else ("value", "pruned")
        by_slice = ["curvature"] * len(block.shape) if curvature else []
        only = (*sums, "gradient", *by_slice)
        found = self.run(function, *arguments, only=only, contracted="gradient", by_slice=by_slice)
        for name in sums:
            totals.add(name, found.get(name, 0))
        gradient = found["gradient"]
        if isinstance(product, FibreProduct):
            by_left, by_right = gradient
            product.add_gradient(by_left, by_right, totals)
            for k, own in enumerate(found.get("by_slice", ())):
                totals.table(("curvature", k), block.shape[k : k + 1])[block.rows[k]] += own
            return
        if curvature:
            block.add_slice_sums(found["curvature"], totals, "curvature")
        if isinstance(product, Layers) and ridge.strength:
            gradient += _ridge_slopes(block, product.values, ridge, totals)
        if product is None:
            block.contract(gradient, self._point.factors, totals)
        else:
            product.add_gradient(gradient, totals)


def _ridge_slopes(block: Block, values: Array, ridge: Ridge, totals: Totals) -> Array:
    """Add the ridge's cost on a box, and return its gradient there."""
    table = ridge.table(len(block.shape))
    slopes = values * (table if np.ndim(table) == 0 else block.lookup(np.asarray(table)))
    totals.add("ridge", np.vdot(slopes, values) / 2)
    totals.add("ridged", values.size)
    return slopes
