"""Riemannian Gauss-Newton steps, with Levenberg and Marquardt's safeguard."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..manifold.charts import StiffFrame
from ..manifold.point import TuckerTangent
from ..manifold.ranks import is_integer
from .rules import StepRule, StepState

_FIRST_DAMPING = 0.1  # Over the gradient's norm, per unit of the point's own variation.
_ATTEMPTS = 25
_ROUGHEST, _FINEST = 0.1, 1e-5  # The residual at which a linear system counts as solved.


def _change_of_damping(achieved: float) -> float:
    """Return its factor, given the share of the predicted fall in cost that a step achieved."""
    if achieved > 0.75:
        return 0.1
    return 1.0 if achieved > 0.25 else 4.0


@dataclass(frozen=True, kw_only=True)
class GaussNewton(StepRule):
    """The step ``V`` that solves ``(P H P + mu I) V = -grad f`` on the tangent space.

    ``P`` is the tangent projection, and ``H`` the Euclidean Hessian of the pruned loss. The system
    is solved by conjugate gradients, with no dense tensor. The damping ``mu`` is in proportion to
    the gradient's norm, and rises until the cost falls. So far from a solution the steps are
    short ones down the gradient, and near an exact one they converge quadratically.

    Parameters
    ----------
    inner_iterations : int
        The most steps of conjugate gradients for one system.
    """

    inner_iterations: int = 200

    def __post_init__(self) -> None:
        if not is_integer(self.inner_iterations) or self.inner_iterations < 1:
            raise ValueError(
                f"inner_iterations must be a positive integer, not {self.inner_iterations!r}."
            )

    def step(self, state: StepState) -> TuckerTangent | None:
        """Return the first damped step that lowers the cost."""
        curvature, here = state._curvature, state._state
        slope = curvature.frame.coordinates(state.gradient)
        norm, size = float(np.linalg.norm(slope)), float(np.linalg.norm(state.point.core))
        if not norm:
            return None
        # The faster the gradient has fallen, the more exactly the next system is worth solving.
        fall = norm / state.memory.get("norm", norm)
        tolerance = float(np.clip(fall**2, _FINEST, _ROUGHEST))
        unit = norm / (max(here.spread, 1e-3 * size) or 1.0)
        damping = state.memory.get("damping", _FIRST_DAMPING)
        slack = state.objective.slack * abs(state.cost) + here.jump
        for _ in range(_ATTEMPTS):
            vector, predicted = curvature.solve(
                slope, damping * unit, tolerance, self.inner_iterations
            )
            if predicted > 0:
                if isinstance(here.frame, StiffFrame):
                    step = here.frame.bent(vector)
                else:
                    step = curvature.frame.tangent(vector)
                gain = state.cost - state.cost_after(step)
                if gain > 0.1 * predicted - slack:
                    change = _change_of_damping(gain / predicted)
                    state.memory.update(norm=norm, damping=max(change * damping, 1e-8))
                    return step
                if np.linalg.norm(vector) < 1e-14 * size:
                    break
            damping = max(10 * damping, _FIRST_DAMPING)
        return None
