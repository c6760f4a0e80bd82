"""The choice of a unit for each series of a panel.

A few large series of one variable would rule the fit of all the others. A unit for each series
mends that, but it would spoil a tensor that has a low rank as it stands. So held-out cells decide.
Scaling the series back raises the rank, so a rank that is given has no such units.
"""

from __future__ import annotations

import math
from dataclasses import replace

from ...families.mixed import Mixed
from ...losses.entrywise import EntrywiseLoss
from ..estimate import Task
from ..loop import fit
from .plan import plan_for_cells
from .units import panel_units

# In the held-out score: a sixth of the error. Series that rule a fit cost far more than that, and
# the leading components cannot tell how a closer contest would end.
_CLEAR_GAIN = 0.18


def with_series_units(task: Task, data: EntrywiseLoss) -> Task:
    """Return the task with a unit for each series, if the data is a panel that gains by them."""
    may_have = task.specification.rescaled and task.budget.thorough
    units = panel_units(data, task.structure) if may_have else None
    if units is None:
        return task

    def score(own: Task) -> float:
        """Return that of the leading components."""
        plan = plan_for_cells(own, data, None, "auto")
        verdict = fit(replace(plan, stretches=plan.stretches[:1])).verdict
        return verdict.validation.score if verdict else -math.inf

    panel = replace(task, units=units)
    # A family for each slice says already that these are different variables.
    margin = 0.0 if isinstance(task.family, Mixed) else _CLEAR_GAIN
    return panel if score(panel) > score(task) + margin else task
