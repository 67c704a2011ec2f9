"""Hand lazy results to the calling process one at a time, under any Dask scheduler."""

import asyncio
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent import futures
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from itertools import islice
from typing import Any

import dask
import dask.multiprocessing
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

Consumer = Callable[[int, Any], None]
#: The Dask setting for how many seconds a cluster may be without workers, or its scheduler silent.
WAIT_SETTING = "sistercube.wait-for-workers"
_WAIT_SECONDS = 60
_POLL_SECONDS = 0.5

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


_thread_pools = cache(ThreadpoolController)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS serial: after each small product its own threads would spin on Dask's cores.

    The setting is the whole process's, and threadpoolctl lets only one thread change it. So it acts
    in the main thread alone, which holds it for the threads that it hands work to.
    """
    in_main = threading.current_thread() is threading.main_thread()
    with _thread_pools().limit(limits=1, user_api="blas") if in_main else nullcontext():
        yield


@one_blas_thread()
def compute(*collections: Any) -> tuple[Any, ...]:
    """`dask.compute`, in this very thread if it is a task."""
    return dask.compute(*collections, scheduler="synchronous" if inside_task() else None)


def active_client() -> Any:
    """The `distributed.Client` that Dask would compute on, if any."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def computing_here() -> AbstractContextManager[Any]:
    """A context in which Dask computes in this process, even if a cluster is active."""
    elsewhere = active_client() is not None or get_scheduler() is dask.multiprocessing.get
    return dask.config.set(scheduler="threads") if elsewhere else nullcontext()


class ClusterError(OSError):
    """The cluster cannot do the work: it has no workers, or its scheduler is lost."""


class ClusterWatch:
    """Waits for a cluster's results, and gives up where Dask would wait for ever."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.limit = float(dask.config.get(WAIT_SETTING, _WAIT_SECONDS))
        self._address = client.scheduler.address if client.scheduler else "its address"
        self._threads: dict[str, int] = {}
        self._polled = -float("inf")
        self._staffed = time.monotonic()
        self._had_workers = False

    def workers(self, rarely: bool = False) -> dict[str, int]:
        """The number of threads of each worker, by address. It may be a moment old."""
        if self.client.status != "running":
            raise self.lost()
        if time.monotonic() - self._polled > _POLL_SECONDS * (4 if rarely else 1):
            try:
                self._threads = self.client.nthreads(callback_timeout=self.limit)
            except (OSError, RuntimeError, futures.CancelledError):
                raise self.lost() from None
            self._polled = time.monotonic()
        return self._threads

    def require(self, usable: Collection[str], detail: str = "") -> None:
        """Raise once there has been no usable worker for too long."""
        # Workers that this process has asked of a batch system may be in its queue for hours.
        queued = not self._had_workers and getattr(self.client.cluster, "plan", None)
        self._had_workers |= bool(usable)
        if usable or queued:
            self._staffed = time.monotonic()
        elif time.monotonic() - self._staffed > self.limit:
            fault = (
                f"all workers of the cluster at {self._address} are gone, and none came back"
                if self._had_workers
                else f"no worker joined the cluster at {self._address}"
            )
            raise ClusterError(
                f"{fault} within {self.limit:g} s{detail}. Start workers, or wait longer with "
                f"--wait-for-workers SECONDS (the Dask setting {WAIT_SETTING!r})"
            )

    def lost(self) -> ClusterError:
        """The error for a scheduler that has gone."""
        return ClusterError(
            f"the connection to the Dask scheduler at {self._address} was lost; start it again, "
            "or compute on this machine"
        )

    def fetch(self, future: Any) -> futures.Future[Any]:
        """A Dask future's value, fetched in the background so that waiting for it has a limit."""

        async def value() -> Any:
            return await future

        return asyncio.run_coroutine_threadsafe(value(), self.client.loop.asyncio_loop)

    def wait(self, fetching: Collection[futures.Future[Any]]) -> set[futures.Future[Any]]:
        """Wait a moment for any of the values, and give those that have come."""
        if not fetching:
            time.sleep(_POLL_SECONDS)
        done = futures.wait(fetching, _POLL_SECONDS, futures.FIRST_COMPLETED).done
        if any(f.cancelled() or isinstance(f.exception(), futures.CancelledError) for f in done):
            raise self.lost()
        return done


def stream(tasks: Iterable[Delayed], consume: Consumer) -> None:
    """Compute the tasks, and call ``consume(position, value)`` here as each one finishes.

    Calls never overlap, and a value is dropped after its call, so the whole is never in memory.
    Workers need not share a disk with this process.
    """
    client, numbered = active_client(), enumerate(tasks)
    if client is not None:
        _stream_from_cluster(client, list(tasks), consume)
    elif get_scheduler() is dask.multiprocessing.get:
        while batch := dict(islice(numbered, 4 * CPU_COUNT)):
            for position, value in zip(batch, dask.compute(*batch.values()), strict=True):
                consume(position, value)
    else:
        _stream_here(numbered, consume)


@one_blas_thread()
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


def _stream_from_cluster(client: Any, tasks: list[Delayed], consume: Consumer) -> None:
    from distributed import as_completed

    watch = ClusterWatch(client)
    # Equal tasks share a future.
    pending: dict[Any, tuple[Any, list[int]]] = {}
    for position, future in enumerate(client.compute(tasks)):
        pending.setdefault(future.key, (future, []))[1].append(position)
    finished = as_completed([future for future, _ in pending.values()], loop=client.loop)
    try:
        while pending:
            watch.require(watch.workers())
            if not finished.has_ready():
                time.sleep(0.005)
                continue
            future = next(finished)
            value = watch.fetch(future)
            while not watch.wait([value]):
                watch.require(watch.workers())
            for position in pending.pop(future.key)[1]:
                consume(position, value.result())
            future.release()
    finally:
        for future, _ in pending.values():
            future.release()
