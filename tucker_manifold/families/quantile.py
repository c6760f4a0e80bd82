"""A quantile of the response, in place of its mean."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from .base import require_positive, robust_scale
from .gaussian import LocationFamily
from .inputs import Array
from .quantiles import invert_residual
from .special import softplus

_REACH = 1e15  # In widths of the corner. Past this a float no longer sees the corner.
_FLATTEST = 1e-12  # Far from the corner the curvature would round to 0, and no step be finite.
_USUAL, _NARROWEST = 0.1, 0.005  # The default width of the corner, in robust deviations.


@dataclass(frozen=True)
class Quantile(LocationFamily):
    """The pinball loss, smoothed: ``l = q (y - eta) + h log(1 + exp((eta - y) / h))``.

    Predictions are the fitted quantile.

    Parameters
    ----------
    quantile : float
        ``q``, between 0 and 1.
    smoothing : float, optional
        The width ``h`` of the rounded corner, in the data's units. By default a fit takes a
        tenth of the residuals' robust deviation: less where they are dense, as near a floor of the
        noise, and more in a thin tail. A bare loss takes 1.
    """

    quantile: float = 0.5
    _: KW_ONLY
    smoothing: float | None = None
    keeps_tail = True

    def __post_init__(self) -> None:
        require_positive("smoothing", self._width)
        if not 0 < self.quantile < 1:
            raise ValueError(f"quantile must lie between 0 and 1, not {self.quantile!r}.")

    @property
    def _width(self) -> float:
        return 1.0 if self.smoothing is None else self.smoothing

    def loss(self, y: Any, eta: Any) -> Any:
        return self.quantile * (y - eta) + self._width * softplus((eta - y) / self._width)

    def gradient(self, y: Array, eta: Array) -> Array:
        return special.expit((eta - y) / self._width) - self.quantile

    def curvature(self, y: Array, eta: Array) -> Array:
        share = special.expit((eta - y) / self._width)
        return np.maximum(share * (1 - share), _FLATTEST) / self._width

    def target(self, y: Array) -> Array:
        return y + self._width * special.logit(self.quantile)

    def saturated(self, y: Array) -> float:
        return self._width * float(special.entr([self.quantile, 1 - self.quantile]).sum())

    def response_at(self, score: float, eta: Array, dispersion: Array | float) -> Array:
        unit, corner = Quantile(self.quantile), special.logit(self.quantile)
        residual = score * np.sqrt(dispersion / self._width)
        miss = invert_residual(lambda x: unit.deviance(x, corner), residual, _REACH)
        return eta + self._width * (miss - corner)

    @property
    def calibrates(self) -> bool:
        return self.smoothing is None

    def calibrate(self, y: Array, eta: Array) -> Quantile:
        residuals = y - eta
        # The corner blurs the residuals, so their density must be about level across it.
        reach = min(self.quantile, 1 - self.quantile) / 2
        levels = [0.5, self.quantile - reach, self.quantile + reach]
        median, low, high = np.quantile(residuals, levels)
        scale = robust_scale(residuals - median)
        # And in a thin tail it must be wide enough to hold some of them.
        width = np.clip(_USUAL * scale, (high - low) / 15, (high - low) / 5)
        return replace(self, smoothing=float(max(width, _NARROWEST * scale)))
