"""Hand lazy results to the calling process one at a time, under any Dask scheduler."""

import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.multiprocessing
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.system import CPU_COUNT


def active_client() -> Any:
    """The `distributed.Client` that Dask would compute on, if any."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def stream(tasks: Sequence[Delayed], consume: Callable[[int, Any], None]) -> None:
    """Compute the tasks, and call ``consume(position, value)`` here as each one finishes.

    Calls never overlap, and a value is dropped after its call, so the whole is never in memory.
    Workers need not share a disk with this process.
    """
    client = active_client()
    if client is not None:
        _stream_from_cluster(client, tasks, consume)
    elif get_scheduler() is dask.multiprocessing.get:
        for first in range(0, len(tasks), 4 * CPU_COUNT):
            values = dask.compute(*tasks[first : first + 4 * CPU_COUNT])
            for position, value in enumerate(values, first):
                consume(position, value)
    else:
        _stream_here(tasks, consume)


def _stream_here(tasks: Sequence[Delayed], consume: Callable[[int, Any], None]) -> None:
    lock, stopped = threading.Lock(), threading.Event()

    def hand_over(position: int, value: Any) -> None:
        with lock:
            if not stopped.is_set():
                consume(position, value)

    try:
        dask.compute(*(dask.delayed(hand_over)(i, task) for i, task in enumerate(tasks)))
    finally:
        # After an error or Ctrl-C the pool's threads run on, but must no longer write.
        with lock:
            stopped.set()


def _stream_from_cluster(
    client: Any, tasks: Sequence[Delayed], consume: Callable[[int, Any], None]
) -> None:
    from distributed import as_completed

    waiting = client.compute(list(tasks))
    positions: dict[Any, list[int]] = {}
    for position, future in enumerate(waiting):
        positions.setdefault(future.key, []).append(position)
    pending = {future.key: future for future in waiting}
    del waiting
    try:
        for future in as_completed(list(pending.values())):
            value = future.result()
            for position in positions[future.key]:
                consume(position, value)
            pending.pop(future.key).release()
    finally:
        for future in pending.values():
            future.release()
