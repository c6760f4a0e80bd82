"""Plots of an event, a fit, a solver's result or a bare point.

Each takes a matplotlib ``ax``, or makes one, and returns it.
"""

from .curves import convergence, scree, selection
from .events import event
from .maps import embedding, heatmap
from .residuals import residuals

__all__ = ["convergence", "embedding", "event", "heatmap", "residuals", "scree", "selection"]
