"""How well a fit predicts cells that it did not see."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Validation:
    """The scores of held-out cells, under the same model fitted to the other cells.

    The *baseline* has one additive effect for each slice: its predictor of cell ``(i, j, k)`` is
    ``a + b_i + c_j + d_k + offset``.

    Attributes
    ----------
    score : float
        The mean log predictive density, in the data's own units. Higher is better.
    baseline : float
        The same for the baseline.
    skill : float
        ``1 - D(fit) / D(baseline)``, for the held-out deviance ``D`` with outliers bounded. It is
        1 for a perfect fit, about 0 on pure noise, and below 0 for a fit that does harm.
    cells : int
        How many cells were held out.
    beats_baseline : bool
        Whether the fit's deviance is below the baseline's by 1.5 standard errors or by 30%, or
        both are exact.
    overfits : bool
        Whether the held-out cells are predicted far worse than the fit's own cells suggest.
    unstable : bool
        Whether the fit has few cells a parameter, and may be in a false minimum. It moved far when
        the held-out cells were added, or its cells are scattered and it predicts them poorly.
    """

    score: float
    baseline: float
    skill: float
    cells: int
    beats_baseline: bool
    overfits: bool
    unstable: bool = False

    @property
    def failed(self) -> bool:
        """Whether any check gives a reason to distrust the fit."""
        return self.overfits or self.unstable or not self.beats_baseline
