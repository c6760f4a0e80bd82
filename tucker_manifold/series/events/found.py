"""What each way of finding events hands back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...manifold.multilinear import Array
from ..statespace.panel import Panel
from ..statespace.residuals import Residuals
from .result import Event


@dataclass(frozen=True)
class Found:
    """The events, and for each cell the usual predictor, its noise and the cell's score.

    In time, ``eta`` is the course without any shift, ``judged`` the course with them, and ``trend``
    the part of ``eta`` that is no season. All are on the scale of the link. ``left_out`` marks the
    cells that the usual was not learnt from.
    """

    events: list[Event]
    eta: Array
    deviations: Array
    scores: Array
    judged: Array | None = None
    trend: Array | None = None
    left_out: Array | None = None
    notes: Sequence[str] = ()


def shift_weights(panel: Panel, residuals: Residuals) -> Array:
    """Return how far one event moves each standardised residual, up to a factor.

    Under a link, an event is one shift of the predictor, such as 30% more. Plain
    measurements may be in any units, so there it is one number of deviations.
    """
    seen = panel.weights > 0
    return np.where(seen, 1 / residuals.deviations, 0.0) if panel.linked else seen * 1.0
