"""Hand lazy results to the calling process one at a time, under any Dask scheduler."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import Any

import dask
import dask.multiprocessing
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.system import CPU_COUNT

Consumer = Callable[[int, Any], None]

_inside_task: ContextVar[bool] = ContextVar("inside_task", default=False)


@contextmanager
def as_task() -> Iterator[None]:
    """Mark this thread as a Dask task, which must not hand its own work back to the scheduler.

    `dask.config.set` would do so for all threads at once.
    """
    token = _inside_task.set(True)
    try:
        yield
    finally:
        _inside_task.reset(token)


def inside_task() -> bool:
    """Whether this thread is within `as_task`."""
    return _inside_task.get()


def compute(*collections: Any) -> tuple[Any, ...]:
    """`dask.compute`, in this very thread if it is a task."""
    return dask.compute(*collections, scheduler="synchronous" if inside_task() else None)


def active_client() -> Any:
    """The `distributed.Client` that Dask would compute on, if any."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def stream(tasks: Iterable[Delayed], consume: Consumer, *, independent: bool = False) -> None:
    """Compute the tasks, and call ``consume(position, value)`` here as each one finishes.

    Calls never overlap, and a value is dropped after its call, so the whole is never in memory.
    Workers need not share a disk with this process. Tasks that are ``independent`` share no work,
    so a cluster is given only a few ahead: the data that they carry then never piles up.
    """
    client, numbered = active_client(), enumerate(tasks)
    if client is not None:
        _stream_from_cluster(client, numbered, consume, independent)
    elif get_scheduler() is dask.multiprocessing.get:
        while batch := dict(islice(numbered, 4 * CPU_COUNT)):
            for position, value in zip(batch, dask.compute(*batch.values()), strict=True):
                consume(position, value)
    else:
        _stream_here(numbered, consume)


def _stream_here(tasks: Iterator[tuple[int, Delayed]], consume: Consumer) -> None:
    lock, stopped = threading.Lock(), threading.Event()

    def hand_over(position: int, value: Any) -> None:
        with lock:
            if not stopped.is_set():
                consume(position, value)

    try:
        dask.compute(*(dask.delayed(hand_over)(position, task) for position, task in tasks))
    finally:
        # After an error or Ctrl-C the pool's threads run on, but must no longer write.
        with lock:
            stopped.set()


def _stream_from_cluster(
    client: Any, tasks: Iterator[tuple[int, Delayed]], consume: Consumer, independent: bool
) -> None:
    from distributed import as_completed

    finished = as_completed(loop=client.loop)
    pending: dict[Any, tuple[Any, list[int]]] = {}

    def submit() -> None:
        room = 2 * sum(client.nthreads().values()) + 2 - len(pending) if independent else None
        batch = dict(islice(tasks, None if room is None else max(room, 0)))
        with warnings.catch_warnings():
            if independent:  # Their data travels in the graph so that it outlives any worker.
                warnings.filterwarnings("ignore", "Sending large graph")
            futures = client.compute(list(batch.values())) if batch else []
        for position, future in zip(batch, futures, strict=True):
            if future.key not in pending:
                pending[future.key] = (future, [])
                finished.add(future)
            pending[future.key][1].append(position)

    try:
        submit()
        for future in finished:
            value = future.result()
            for position in pending.pop(future.key)[1]:
                consume(position, value)
            future.release()
            submit()
    finally:
        for future, _ in pending.values():
            future.release()
