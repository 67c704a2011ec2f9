"""``--workers`` and ``--scheduler``."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import Any

import dask

from sistercube.cli.forking import prepare_workers
from sistercube.cli.printing import note
from sistercube.cube.execution import WAIT_SETTING, ClusterWatch
from sistercube.errors import InputError

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 5
# The scheduler and the workers' nannies live in the commanding process. Each task has its worker,
# so there is nothing to balance, and their routine checks would cost more than the run's own work.
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.client.scheduler-info-interval": "60s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.worker.memory.monitor-interval": "500ms",
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.active-memory-manager.start": False,
}


@contextmanager
def connected(
    workers: int | None, scheduler: str | None, wait: float | None = None
) -> Iterator[Any]:
    """A client of the cluster that the flags ask for, or None for threads in this process.

    It is not Dask's default, so nothing reaches the cluster but through workers that were checked.
    """
    if workers is not None and scheduler is not None:
        raise InputError("--workers starts a cluster and --scheduler joins one; give only one")
    if wait is not None and not wait > 0:
        raise InputError(f"--wait-for-workers is {wait:g}; give a number of seconds above 0")
    if workers is None and scheduler is None:
        yield None
        return
    with (
        dask.config.set({} if wait is None else {WAIT_SETTING: wait}),
        _joined(scheduler) if workers is None else _started(workers) as client,
    ):
        yield client


@contextmanager
def _started(workers: int) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    if workers < 1:
        raise InputError(f"--workers is {workers}; give 1 or more")
    settings = {"distributed.worker.multiprocessing-method": prepare_workers(), **_QUIET}
    anywhere_local = f"{_LOOPBACK}:0"
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=anywhere_local,
            worker_dashboard_address=anywhere_local,
            preload=[prepare_workers.__module__],
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        dashboard = f"; dashboard at {client.dashboard_link}" if find_spec("bokeh") else ""
        note(f"Started {workers} local workers{dashboard}")
        yield client


@contextmanager
def _joined(address: str | None) -> Iterator[Any]:
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}); check the address that "
            "'dask scheduler' printed, or use --workers N"
        ) from None
    # A lost scheduler is told of in one line, without the client's own tracebacks.
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        watch = ClusterWatch(client)
        count = len(watch.workers())
        workers = (
            f"with {count} workers" if count else f"waiting up to {watch.limit:g} s for workers"
        )
        note(f"Joined {address}, {workers}")
        yield client
    finally:
        with suppress(OSError):
            client.close(timeout=_CONNECT_SECONDS)
        logger.setLevel(level)
