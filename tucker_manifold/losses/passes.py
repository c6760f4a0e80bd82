"""The passes of an entrywise loss over its blocks, with NumPy or compiled.

A pass evaluates the family at each cell, lets a rule prune, and reduces the results: to totals, to
sums by slice, and to the gradient's contraction with the factors.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from ..engine.stores.blocks import Block
from ..engine.stores.store import Store
from ..engine.stores.tables import Totals
from ..engine.tracer.formula import Results
from ..engine.tracer.symbols import total
from ..families.base import Family
from ..families.formula import FamilyFormula
from ..manifold import tangent as formulas
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint
from . import least_squares
from .cells import Cells, weighted
from .evaluation import Evaluation, curvature_model
from .fused import CellValues, Fused
from .products import HIGHEST_FUSED
from .ridge import Ridge

if TYPE_CHECKING:
    from .entrywise import EntrywiseLoss

# A rule changes a block's cells in place. One whose cost is a formula also has a method ``on``,
# which returns that cost on a block. Only then can its pass be compiled.
Prune: TypeAlias = Callable[[Cells, Totals], None]

LARGE = 2**22  # Cells. From here on the passes take most of a fit's time.


class Sweep(NamedTuple):
    """What a sweep was made for, and its totals.

    A run often begins where another has ended, so the last one is kept. That saves two of the nine
    passes of a large fit.
    """

    store: Store
    family: Family
    point: TuckerPoint
    rule: Prune
    ridge: Ridge
    totals: Totals

    def serves(self, loss: EntrywiseLoss, point: TuckerPoint, rule: Any, curvature: bool) -> bool:
        """Tell whether its totals are those of another sweep too."""
        same = self.store is loss.store and self.family is loss.family and self.point is point
        if "ridge" in self.totals and self.ridge is not loss.ridge_term:
            return False
        return same and self.rule == rule and ("squares" in self.totals or not curvature)


def formula_for(loss: EntrywiseLoss, prune: Prune | None) -> FamilyFormula | None:
    """Return the family's formula if the pass under a rule is compiled."""
    if loss.compiled and (prune is None or hasattr(prune, "on")):
        return loss.traits.formula
    return None


def _pruned(cells: CellValues, cost: Any, low_rank: Any) -> Results:
    """Return all that a compiled pass may be asked for. This function is traced."""
    terms = cells.at(low_rank)
    if cost is None:
        terms["value"] = total(terms["loss"])
    else:
        terms |= cost.terms(terms["deviance"], terms["gradient"])
        terms["gradient"] = terms["gradient"] * terms["robustness"]
        terms["curvature"] = weighted(terms["curvature"], terms["robustness"])
    return terms | {"squares": total(terms["gradient"] * terms["gradient"])}


def _arguments(block: Block, known: FamilyFormula, prune: Any) -> tuple[CellValues, Any]:
    return CellValues.of(block, known), prune and prune.on(block, compiled=True)


def over_cells(loss: EntrywiseLoss, point: TuckerPoint, visit: Prune) -> Totals:
    """Run ``visit`` on the cells of every block at a point."""
    family = loss.working  # The loss itself holds the data, and must not travel to a worker.
    return loss.store.map_reduce(
        lambda block, totals: visit(Cells(block, family, point), totals),
        core_size=point.core.size,
    )


def derivatives(
    loss: EntrywiseLoss, point: TuckerPoint, prune: Prune | None, *names: str
) -> Callable[[Block], list[Array]]:
    """Return the function for a block's ``deviance``, pruned ``gradient`` or ``curvature``."""
    known, family = formula_for(loss, prune), loss.working

    def arrays(block: Block) -> list[Array]:
        if known is not None:
            found = Fused(block, point).run(_pruned, *_arguments(block, known, prune), only=names)
            return [found[name] for name in names]
        cells = Cells(block, family, point)
        if prune is not None:
            prune(cells, Totals())
        return [cells.gradient if name == "gradient" else getattr(cells, name)() for name in names]

    return arrays


def add_cells(cells: Cells, point: TuckerPoint, totals: Totals) -> None:
    """Add a block's value and contracted gradient to the totals of a pass."""
    totals.add("value", cells.value)
    cells.block.contract(cells.gradient, point.factors, totals)


def sweep(loss: EntrywiseLoss, point: TuckerPoint, prune: Prune | None, curvature: bool) -> Totals:
    """Rebuild, evaluate, prune and contract each block: the one pass of an iteration.

    If the totals have the cost of the ``ridge``, then their gradient includes the ridge's.
    """
    curvature = curvature and not (loss.working.quadratic and loss.store.plain and not prune)
    if prune is None or not hasattr(prune, "on"):  # Only such a rule can be compared with another.
        return _swept(loss, point, prune, curvature)
    for last in loss.last_sweep:
        if last.serves(loss, point, prune, curvature):
            return last.totals
    # At a low rank the curvature costs next to nothing, and may save a pass of large data.
    large = loss.compiled and loss.store.visited > LARGE
    totals = _swept(loss, point, prune, curvature or (large and point.rank[-1] <= HIGHEST_FUSED))
    loss.last_sweep[:] = [Sweep(loss.store, loss.family, point, prune, loss.ridge_term, totals)]
    return totals


def _swept(loss: EntrywiseLoss, point: TuckerPoint, prune: Prune | None, curvature: bool) -> Totals:
    known = formula_for(loss, prune)
    if known is not None:
        return _compiled_sweep(loss, known, point, prune, curvature)

    def visit(cells: Cells, totals: Totals) -> None:
        if prune is not None:
            prune(cells, totals)
        add_cells(cells, point, totals)
        if curvature:
            cells.block.add_slice_sums(cells.curvature(), totals, "curvature")
            totals.add("squares", np.vdot(cells.gradient, cells.gradient))

    return over_cells(loss, point, visit)


def _compiled_sweep(
    loss: EntrywiseLoss, known: FamilyFormula, point: TuckerPoint, prune: Any, curvature: bool
) -> Totals:
    store = loss.store

    def sums(ridge: Ridge) -> Totals:
        def visit(block: Block, totals: Totals) -> None:
            given = _arguments(block, known, prune)
            Fused(block, point).add_sums(totals, _pruned, *given, curvature=curvature, ridge=ridge)

        return store.map_reduce(visit, core_size=point.core.size)

    totals = sums(loss.ridge_term if store.visited == store.size else Ridge())
    if totals.get("ridged", store.size) != store.size:  # A box with no data was passed over.
        totals = sums(Ridge())
    return totals


def conclude(
    loss: EntrywiseLoss, point: TuckerPoint, totals: Totals, curvature: bool
) -> Evaluation:
    """Turn the totals of a sweep into an evaluation, adding the ridge."""
    with np.errstate(all="ignore"):
        ridge = Ridge() if "ridge" in totals else loss.ridge_term
        cost = float(totals["value"] + totals.get("ridge", 0.0) + ridge.cost(point))
        gradient = _gradient(point, totals, ridge)
    known = curvature and np.isfinite(cost)
    model = curvature_model(totals, loss.shape, loss.ridge_term) if known else (None, None)
    return Evaluation(point, cost, gradient, int(totals.get("pruned", 0)), *model)


def _gradient(point: TuckerPoint, totals: Totals, ridge: Ridge) -> list[Array]:
    """Add the sums of blocks that gave contractions to those that gave a gradient."""
    modes, shares = range(len(point.shape)), []
    if ("contraction", 0) in totals:
        shares.append([totals["contraction", k] for k in modes])
    if ridge.strength:
        shares.append(formulas.contract_tucker(ridge.gradient(point), point.factors))
    shares = [formulas.factor_gradient(point, parts) for parts in shares]
    if "core" in totals:
        shares.append([totals["core"], *(totals["factor", k] for k in modes)])
    return [sum(others, first) for first, *others in zip(*shares, strict=True)]


def hessian_product(
    loss: EntrywiseLoss, point: TuckerPoint, tangent: Sequence[Array]
) -> list[Array]:
    """Return the product of the Hessian in the core and the factors with a tangent."""
    direction = formulas.tucker_form(point, tangent)

    def visit(cells: Cells, totals: Totals) -> None:
        block = cells.block
        change = cells.curvature(exact=True) * block.rebuild(direction)
        block.contract(change, point.factors, totals, "along")
        block.contract(cells.gradient, direction.factors, totals, "across")

    if loss.expands_at(point):
        totals = least_squares.hessian_sweep(loss.store, point, direction)
    else:
        totals = over_cells(loss, point, visit)

    def with_ridge(name: str, tensor: TuckerPoint, at: TuckerPoint) -> list[Array]:
        """Return summed contractions with ``at``'s factors, plus the ridge's at ``tensor``."""
        parts = [totals[name, k] for k in range(len(loss.shape))]
        if not loss.ridge:
            return parts
        extras = formulas.contract_tucker(loss.ridge_term.gradient(tensor), at.factors)
        return [part + extra for part, extra in zip(parts, extras, strict=True)]

    along, across = with_ridge("along", direction, point), with_ridge("across", point, direction)
    return formulas.factor_hessian(point, direction, along, across)
