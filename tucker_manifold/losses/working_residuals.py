"""Bound the step that any one cell asks for, as GLM solvers bound their working residuals.

A cell's gradient over its modelled curvature is the change in its predictor that a Newton step
aims at. A large count among slices of zeros asks for millions, far past where that model holds.
"""

from __future__ import annotations

from ..engine.stores.blocks import Block, lookup_all
from ..engine.stores.tables import slice_table
from ..engine.stores.totals import Totals
from .entrywise import EntrywiseLoss
from .evaluation import Evaluation
from .passes import Prune
from .ridge import Ridge


def with_bounded_residuals(
    state: Evaluation, loss: EntrywiseLoss, prune: Prune | None
) -> Evaluation:
    """Return an evaluation in whose gradient no cell asks for over half the family's bound."""
    if loss.working.quadratic or state.curvature is None:
        return state
    point, family = state.point, loss.working
    tables = [slice_table(w, k, len(loss.shape)) for k, w in enumerate(state.curvature)]
    derivatives, contract = loss.derivatives(point, prune, "gradient"), loss.contraction

    def visit(block: Block, totals: Totals) -> None:
        (gradient,) = derivatives(block)
        most = lookup_all(block, tables, 0.5) * family.bounds(**block.inputs)
        contract(block, gradient.clip(-most, most) - gradient, point.factors, totals)
        totals.add("value", 0.0)

    totals = loss.store.map_reduce(visit, core_size=point.core.size)
    return state + loss.varied(ridge=Ridge()).conclude(point, totals, False)
