"""The fit of a panel, whose series may each need a unit of their own.

A few large series of one variable would rule the fit of all the others. A unit for each series
mends that, but it would spoil a tensor that has a low rank as it stands. So held-out cells decide.
Scaling the series back raises the rank, so a rank that is given has no such units.
"""

from __future__ import annotations

from dataclasses import replace

from ...losses.entrywise import EntrywiseLoss
from ...results.model import Model
from ...solvers.descent import PrunedGradientDescent
from ..estimate import Budget, Task
from ..loop import fit
from .plan import plan_for_cells
from .result import fit_cells
from .units import panel_units


def fit_as_panel(
    task: Task, data: EntrywiseLoss, solver: PrunedGradientDescent, pilot: Budget
) -> Model | None:
    """Return the fit with a unit for each series, or None if the data is better off without.

    A ``pilot`` without them is enough to show a low rank.
    """
    may_have = task.specification.rescaled and task.budget.thorough and data.working.quadratic
    units = panel_units(data, task.structure) if may_have else None
    if units is None:
        return None
    plain = fit(plan_for_cells(replace(task, budget=pilot), data, None, "auto")).verdict
    model = fit_cells(replace(task, units=units), data, None, "auto", solver)
    if plain is None or model.validation is None:
        return None
    return model if model.validation.score > plain.validation.score else None
