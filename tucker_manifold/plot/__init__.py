"""Plots of a fit, a solver's result or a bare point.

Each takes a matplotlib ``ax``, or makes one, and returns it.
"""

from .curves import convergence, scree, selection
from .maps import embedding, heatmap

__all__ = ["convergence", "embedding", "heatmap", "scree", "selection"]
