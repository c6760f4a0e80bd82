"""When a fit uses the compiled pass. Loading it takes about half a second."""

from __future__ import annotations

import importlib.util
import os
from functools import cache

_SMALL = 2e7  # Cells times passes: below this, NumPy takes less than a fifth of a second.
_REPAID = 1e8  # And from this it takes longer than loading does.
_LEAST_MEMORY = 10**9  # Bytes. The compiler takes up to 0.3 GB, which would kill a small worker.
_spent = 0.0


@cache
def _installed() -> bool:
    return importlib.util.find_spec("numba") is not None


def _choice() -> str:
    choice = os.environ.get("TUCKER_MANIFOLD_COMPILE", "auto")
    if choice not in ("auto", "always", "never"):
        raise ValueError(
            f"TUCKER_MANIFOLD_COMPILE must be 'auto', 'always' or 'never', not {choice!r}."
        )
    return choice


def has_room(memory: int) -> bool:
    """Tell whether a process with so many bytes can hold the compiler."""
    return memory >= _LEAST_MEMORY or _choice() == "always"


def repays(work: float) -> bool:
    """Tell whether to compile, given the cells of a fit times the passes that it may take.

    Middling fits add up: once they have together cost as much as loading, they are compiled.
    """
    global _spent
    if (choice := _choice()) != "auto" or work < _SMALL:
        return choice == "always"
    _spent += work
    return _spent >= _REPAID and _installed()
