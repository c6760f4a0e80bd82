"""Refuse an allocation that cannot succeed before it is tried."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Sequence
from functools import cache
from pathlib import Path

_UNKNOWN_MEMORY = 2**37
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(MemoryError, ValueError):
    """A request needs more memory than this machine has."""


@cache
def total_memory() -> int:
    """Return the bytes of physical memory, or the container's limit if lower."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=_UNKNOWN_MEMORY)


def format_bytes(count: float) -> str:
    """Write a size with a decimal unit."""
    for unit in ("bytes", "kB", "MB", "GB", "TB", "PB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} EB"


def require_memory(shape: Sequence[int], what: str, mend: str, *, itemsize: int = 8) -> None:
    """Raise :class:`TooLargeError` if an array of ``shape`` would not fit."""
    sides = tuple(int(side) for side in shape)
    needed = math.prod(sides) * itemsize
    if needed > 0.8 * total_memory():
        raise TooLargeError(
            f"{what} of shape {sides} needs {format_bytes(needed)} of memory, and this "
            f"machine has {format_bytes(total_memory())}. {mend}"
        )
