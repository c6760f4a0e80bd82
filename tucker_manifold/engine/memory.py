"""Refuse an allocation that cannot succeed before it is tried."""

from __future__ import annotations

import contextlib
import math
import sys
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

if sys.platform != "win32":
    import resource

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# Each limit of ``ulimit``, with psutil's name for the memory that counts against it.
_PROCESS_LIMITS = {} if sys.platform == "win32" else {"RLIMIT_AS": "vms", "RLIMIT_DATA": "data"}


class TooLargeError(MemoryError, ValueError):
    """A request needs more memory than this machine has."""


def _cgroup_files() -> Iterator[Path]:
    """Yield the files that may limit this process's cgroup or one above it, in either version."""
    lines = ["0::/", "0:memory:/"]
    with contextlib.suppress(OSError):
        lines += _MEMBERSHIP.read_text().splitlines()
    for line in lines:
        controllers, _, place = line.partition(":")[2].partition(":")
        group = Path(place.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                yield _CGROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _CGROUPS / "memory" / folder / "memory.limit_in_bytes"


@cache
def _machine_memory() -> int:
    import psutil  # Here, so that importing the package does not wait for it.

    limits = [psutil.virtual_memory().total]
    for path in _cgroup_files():
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(path.read_text()))
    return min(limits)


def _room_under_ulimit() -> Iterator[int]:
    for name, kind in _PROCESS_LIMITS.items():
        limit = resource.getrlimit(getattr(resource, name))[0]
        if limit != resource.RLIM_INFINITY:
            import psutil

            used = getattr(psutil.Process().memory_info(), kind, 0)  # macOS reports no "data".
            yield max(limit - used, 0)


def total_memory() -> int:
    """Return the bytes of physical memory, or what a cgroup or ``ulimit`` leaves if less."""
    return min([_machine_memory(), *_room_under_ulimit()])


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
    memory = total_memory()
    if needed > 0.8 * memory:
        holder = "this machine has" if memory == _machine_memory() else "ulimit leaves this process"
        raise TooLargeError(
            f"{what} of shape {sides} needs {format_bytes(needed)} of memory, and "
            f"{holder} {format_bytes(memory)}. {mend}"
        )


@contextlib.contextmanager
def naming_the_mend(mend: str) -> Iterator[None]:
    """Turn an allocation that no check foresaw, and that failed, into a :class:`TooLargeError`."""
    try:
        yield
    except TooLargeError:
        raise
    except MemoryError as error:
        raise TooLargeError(f"The memory ran out. {mend} ({error})") from error
