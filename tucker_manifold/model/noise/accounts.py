"""Accounts of the residuals: which of them are noise, and which are outliers."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ...manifold.multilinear import Array
from .scale import GAMMA
from .tail import Tail, fit_tail


@dataclass(frozen=True)
class Account:
    """How the scale and the tail are read from residuals. The defaults are the mixture's.

    Attributes
    ----------
    gamma : float
        That of the robust scale. With a larger one it rests on the densest residuals alone.
    reach : float or None
        With a number, outliers have no influence at all, and no cell of a lower deviance is one.
    """

    gamma: float = GAMMA
    reach: float | None = None

    def tail(self, deviances: Array, variance: float, cells: int) -> Tail:
        """Fit the tail to a sample of deviances. The data has so many ``cells``."""
        tail = fit_tail(deviances / variance, cells)
        if self.reach is None:
            return tail
        end = math.sqrt(self.reach / variance)
        return replace(tail, threshold=max(tail.threshold, end), apart=True)


# This scale resists 40% of outliers at five deviations, and has half the usual efficiency.
CROWD = Account(gamma=1.0, reach=0.0)
