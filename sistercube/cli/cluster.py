"""``--workers`` and ``--scheduler``."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import dask

from sistercube._version import __version__
from sistercube.cli.forking import prepare_workers
from sistercube.cli.printing import note
from sistercube.errors import InputError

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 5


@contextmanager
def connected(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of the cluster that the flags ask for, or None for threads in this process."""
    if workers is not None and scheduler is not None:
        raise InputError("--workers starts a cluster and --scheduler joins one; give only one")
    if workers is None and scheduler is None:
        yield None
        return
    from distributed.scheduler import KilledWorker, NoWorkerError

    try:
        with _joined(scheduler) if workers is None else _started(workers) as client:
            yield client
    except (KilledWorker, NoWorkerError) as error:
        raise OSError(
            "workers keep dying, most likely for lack of memory; use fewer, or give each more"
        ) from error


@contextmanager
def _started(workers: int) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    if workers < 1:
        raise InputError(f"--workers is {workers}; give 1 or more")
    settings = {
        "distributed.worker.multiprocessing-method": prepare_workers(),
        "distributed.worker.profile.enabled": False,
        # Without it, a run whose workers cannot be started again would wait for ever.
        "distributed.scheduler.no-workers-timeout": "60s",
    }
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
        Client(cluster) as client,
    ):
        dashboard = f"; dashboard at {client.dashboard_link}" if find_spec("bokeh") else ""
        note(f"Started {workers} local workers{dashboard}")
        yield client


@contextmanager
def _joined(address: str | None) -> Iterator[Any]:
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}); check the address that "
            "'dask scheduler' printed, or use --workers N"
        ) from None
    with client:
        count = len(client.nthreads())
        note(f"Joined {address}, " + (f"with {count} workers" if count else "waiting for workers"))
        client.wait_for_workers(1)
        _check_versions(client)
        yield client


def _check_versions(client: Any) -> None:
    def version() -> str:  # Local, so that it travels whole to a worker without this package.
        try:
            return __import__("sistercube").__version__
        except ImportError:
            return "no"

    others = set(client.run(version).values()) - {__version__}
    if others:
        raise InputError(
            f"some workers have {' or '.join(sorted(others))} sistercube, and this is "
            f"{__version__}; install the same on all of them"
        )


def cannot_see(client: Any, paths: Sequence[str]) -> bool:
    """Whether some worker lacks one of the files, which are then read here instead."""
    if client is None:
        return False
    wanted = [(os.path.abspath(path), os.path.getsize(path)) for path in paths]

    def sees() -> bool:
        return all(os.path.exists(path) and os.path.getsize(path) == size for path, size in wanted)

    return not all(client.run(sees).values())
