"""Share the cores between our block threads and BLAS, within the user's limits."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Once a large allocation is freed, glibc stops handing smaller ones back to the
# system, and a block's temporaries no longer cost page faults. No page is touched.
np.empty(31 * 2**20, dtype=np.uint8)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _usable_cores() -> int:
    """Return the cores that the process's affinity and its container's CPU quota allow."""
    import joblib  # Here, so that importing the package does not wait for it.

    return joblib.cpu_count()


def _allowed_threads() -> int:
    limits = [library.num_threads for library in _blas().lib_controllers]
    if not limits and os.environ.get("OMP_NUM_THREADS", "").isdigit():
        limits = [int(os.environ["OMP_NUM_THREADS"])]
    return max(1, min([_usable_cores(), *limits]))


def _restore(limiter: Any) -> None:
    """Give BLAS its threads back, whichever Python thread took them away.

    From version 3.8, threadpoolctl ignores every thread but the one that set OpenBLAS's limit.
    """
    libraries = [own for own in _blas().lib_controllers if hasattr(own, "clear_controlling_thread")]
    for library in libraries:
        library.clear_controlling_thread(force=True)
    limiter.restore_original_limits()
    for library in libraries:
        library.clear_controlling_thread()


class _Cores:
    """Holds BLAS to one thread while any fit runs, and owns the block threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limiter: Any = None
        self.count = 1
        self.pool: ThreadPoolExecutor

    @contextmanager
    def reserved(self) -> Iterator[None]:
        """Reserve the cores. The last to leave restores BLAS and ends the threads."""
        with self._lock:
            if self._users == 0:
                self.count = _allowed_threads()
                self._limiter = _blas().limit(limits=1)
                self.pool = ThreadPoolExecutor(max(1, self.count - 1), "tucker_manifold")
            self._users += 1
        process = os.getpid()
        try:
            yield
        finally:
            if process == os.getpid():  # A forked child has dropped its parent's reservations.
                self._release()

    @property
    def in_use(self) -> bool:
        """Whether BLAS is being held to one thread."""
        return self._users > 0

    def _release(self) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                _restore(self._limiter)
                self.pool.shutdown()

    def after_fork(self) -> None:
        """Start afresh in a child, which has its parent's locks but none of its threads."""
        if self._users:
            _restore(self._limiter)
            _unlock_cached_properties()
        self._lock, self._users = threading.Lock(), 0
        _usable_cores.cache_clear()  # A worker process is often given cores of its own.


def _unlock_cached_properties() -> None:
    """Renew the lock that Python 3.11 holds, for a whole class, while it computes one."""
    package = __name__.partition(".")[0]
    modules = [module for name, module in list(sys.modules.items()) if name.startswith(package)]
    for owner in (item for m in modules for item in vars(m).values() if isinstance(item, type)):
        for member in vars(owner).values():
            if isinstance(member, cached_property) and "lock" in vars(member):
                vars(member)["lock"] = threading.RLock()


CORES = _Cores()
_THIS_THREAD = threading.local()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=CORES.after_fork)


def idle_threads() -> int:
    """Return how many threads could share a step of a fit that lies between two passes, or 1."""
    return CORES.count if CORES.in_use and not getattr(_THIS_THREAD, "sharing", False) else 1


def share_out(work: Callable[[Iterator[Item]], Result], items: Sequence[Item]) -> list[Result]:
    """Run ``work`` on one run of ``items`` a thread, and return the results in order.

    An error or Ctrl-C in any thread ends the others after their current item.
    """
    stop = threading.Event()

    def run(part: Sequence[Item]) -> Result:
        was_sharing, _THIS_THREAD.sharing = getattr(_THIS_THREAD, "sharing", False), True
        try:
            return work(item for item in part if not stop.is_set())
        except BaseException:
            stop.set()
            raise
        finally:
            _THIS_THREAD.sharing = was_sharing

    with CORES.reserved():
        count = max(1, min(CORES.count, len(items)))
        ends = [len(items) * i // count for i in range(count + 1)]
        try:
            others = [CORES.pool.submit(run, items[ends[i] : ends[i + 1]]) for i in range(1, count)]
            return [run(items[: ends[1]]), *(future.result() for future in others)]
        finally:
            stop.set()
