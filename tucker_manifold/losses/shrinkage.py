"""How hard a fit is shrunk, where held-out cells call for it."""

from __future__ import annotations

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Shrinkage:
    """How hard to shrink.

    Attributes
    ----------
    strength : float
        The noise variance that the penalty assumes.
    floor : float
        The energy a parameter below which a direction is taken for noise.
    weighted : bool
        Whether the noise levels weigh the cells. Where those follow texture, they must not.
    """

    strength: float
    floor: float
    weighted: bool = True

    def scaled(self, factor: float) -> Shrinkage:
        """Return a stronger or a weaker shrinkage."""
        return replace(self, strength=factor * self.strength, floor=factor * self.floor)
