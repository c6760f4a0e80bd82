"""When a fit uses the compiled pass. Loading it takes about half a second."""

from __future__ import annotations

import os
from functools import cache

_REPAID = 5e7  # Cells times passes, from which the compiled pass saves about that much.
_LEAST_MEMORY = 10**9  # Bytes. The compiler takes up to 0.3 GB, which would kill a small worker.


@cache
def compiler_works() -> bool:
    """Load Numba, and tell whether it can be imported and is not switched off."""
    try:
        import numba
    except Exception:  # A broken installation can fail in any way.
        return False
    return not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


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


def is_wanted(work: float) -> bool:
    """Tell whether to compile, given the cells of a fit times the passes that it may take.

    The two passes round differently. So the answer rests on the problem alone, and never on what
    the process has loaded before.
    """
    choice = _choice()
    return choice == "always" or (choice == "auto" and work >= _REPAID)


def repays(work: float) -> bool:
    """Tell whether compiling is wanted and possible. Ask only where a kernel would run next."""
    return is_wanted(work) and compiler_works()
