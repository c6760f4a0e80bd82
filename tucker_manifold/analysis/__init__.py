"""The paper's tools for reading a fit: maps and communities of a mode's slices."""

from .factors import communities, embed

__all__ = ["communities", "embed"]
