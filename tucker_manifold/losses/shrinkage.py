"""How hard a fit is shrunk, where held-out cells call for it."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Shrinkage:
    """How hard to shrink.

    Attributes
    ----------
    strength : float
        The noise variance that the penalty assumes.
    floor : float
        The energy a parameter below which a direction is taken for noise.
    """

    strength: float
    floor: float

    def scaled(self, factor: float) -> Shrinkage:
        """Return a stronger or a weaker shrinkage."""
        return Shrinkage(factor * self.strength, factor * self.floor)
