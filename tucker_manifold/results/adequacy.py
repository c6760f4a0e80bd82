"""What the inliers of a finished fit to cells say of its family."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..families.base import Family
from ..families.calibration import with_standard_errors
from ..families.parameters import free_names
from ..families.recognition import Recognised, recognised
from ..families.registry import is_built_in
from ..families.working import source_family
from ..losses.entrywise import EntrywiseLoss
from ..model.noise.residuals import Inliers, level_of
from ..solvers.descent import Run
from ..solvers.stages import Pruning
from .model import Model

_NEARLY_LEVEL = 0.2


class Adequacy:
    """Examines the family of a run. ``given`` is that family with its parameters still free."""

    def __init__(self, run: Run[Pruning], given: Family) -> None:
        self._stage, self._point, self._given = run.stage, run.point, given

    @cached_property
    def _inliers(self) -> Inliers:
        return Inliers.of(self._stage.loss, self._point, self._stage.noise, self._stage.freedom)

    @cached_property
    def _recognised(self) -> Recognised:
        family = source_family(self._stage.loss.working)
        if is_built_in(family):
            return Recognised(family)
        block = self._inliers.block
        return recognised(family, block.y, self._inliers.eta, block.inputs)

    def with_law(self, loss: EntrywiseLoss) -> EntrywiseLoss:
        """Return the same loss, with a family that knows its law wherever that can be known."""
        family = self._recognised.family
        is_same = family is source_family(self._stage.loss.working)
        return loss if is_same else loss.varied(family=family)

    def concluded(self, model: Model) -> Model:
        """Return a model with the standard errors of its parameters, and any reason not to predict.

        A parameter may be imitated by a change in the level of the predictors, or in their scale.
        """
        family = model.family
        if free_names(self._given):
            block, eta = self._inliers.block, self._inliers.moved
            level = block.rebuild(level_of(self._point))
            if np.std(level) < _NEARLY_LEVEL:  # The factors can turn to make it exact.
                level = np.ones(len(level))
            changes = level, eta - (0.0 if block.offset is None else block.offset)
            family = with_standard_errors(self._given, family, block.y, eta, block.inputs, changes)
        return replace(model, family=family, refusal=self._recognised.refusal)
