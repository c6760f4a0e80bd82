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
from ..estimate import Task
from .result import fit_cells
from .units import panel_units


def fit_as_panel(task: Task, data: EntrywiseLoss, solver: PrunedGradientDescent) -> Model | None:
    """Return the better of the fits with and without a unit for each series, if this is a panel."""
    may_have = task.specification.rescaled and task.budget.thorough and data.working.quadratic
    units = panel_units(data, task.structure) if may_have else None
    if units is None:
        return None
    plain = fit_cells(task, data, None, "auto", solver)
    panel = fit_cells(replace(task, units=units), data, None, "auto", solver)
    if plain.validation is None or panel.validation is None:
        return plain
    return panel if panel.validation.score > plain.validation.score else plain
