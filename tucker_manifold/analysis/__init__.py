"""The paper's tools for reading a fit: maps and communities of a mode's slices."""

from .factors import embed
from .grouping import communities

__all__ = ["communities", "embed"]
