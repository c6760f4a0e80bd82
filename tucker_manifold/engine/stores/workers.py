"""What a Dask cluster's workers can hold."""

from __future__ import annotations

from typing import Any

from ...extras import require

_WORK = 25e6  # Bytes, for the temporary arrays of one block.
_ROOMY = 2e9  # Bytes beside the chunks. No imports take so much, so such a worker is not asked.


def _client() -> Any:
    """Return the client that Dask will compute on, or None if this process does the work."""
    scheduler = require("dask.base", "A Dask array").get_scheduler()
    owner = getattr(scheduler, "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def worker_memory() -> int | None:
    """Return the least limit on the memory of a worker, if there is any."""
    client = _client()
    if client is None:
        return None
    # Some versions of Dask list only five workers, unless they are asked for all.
    workers = client.scheduler_info(n_workers=-1).get("workers", {})
    return min(filter(None, (own.get("memory_limit") for own in workers.values())), default=None)


def _needs(chunk: int, dask_worker: Any) -> tuple[float, float]:
    """Return the limit that a worker needs so as not to pause, and the one it has.

    It has imported this package to get here. Data that it can spill to disk does not count.
    """
    manager = dask_worker.memory_manager
    if not (manager.memory_limit and manager.memory_pause_fraction):
        return 0.0, 0.0
    spillable = getattr(getattr(dask_worker.data, "fast", None), "total_weight", 0)
    held = dask_worker.monitor.get_process_memory() - spillable
    needed = held + dask_worker.state.nthreads * (chunk + _WORK)
    return needed / manager.memory_pause_fraction, manager.memory_limit


def require_room(chunk: int) -> None:
    """Refuse workers that their imports and chunks of so many bytes would pause for ever."""
    limit = worker_memory()
    if limit is None or limit > _ROOMY + 4 * chunk:
        return
    try:
        needed, limit = max(_client().run(_needs, chunk).values(), key=lambda own: own[0] - own[1])
    except OSError as error:  # The imports took it past its limit, and Dask ended it.
        raise MemoryError(
            f"A Dask worker with a limit of {limit / 1e6:.0f} MB was lost while it imported "
            "tucker_manifold. Raise memory_limit to 500 MB or more."
        ) from error
    if needed > limit:
        # The advice has room to spare, since a worker's size varies.
        advised = 50 * (round(needed / 50e6) + 1)
        raise MemoryError(
            f"A Dask worker has a limit of {limit / 1e6:.0f} MB, but needs about {advised} MB "
            f"for its imports and for chunks of {chunk / 1e6:.0f} MB, or Dask will pause it. "
            "Raise memory_limit, or use fewer threads a worker or smaller chunks."
        )
