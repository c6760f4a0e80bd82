"""The layout of the parameters, under the name by which regression's results import it."""

from ..manifold.jacobian import Parameters

__all__ = ["Parameters"]
