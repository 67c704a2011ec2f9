"""How the processes of ``--workers`` start. This module must stay quick to import."""

import os
import signal
import sys

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def prepare_workers() -> str:
    """Begin what can be begun, and give the way in which worker processes are to be started.

    On Linux they are forked from one clean process, which imports the package once for all of
    them while the command is still importing it and reading its files.
    """
    if sys.platform != "linux":
        return "spawn"
    from multiprocessing import forkserver

    unset = [name for name in _THREAD_LIMITS if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "1"))
    try:
        forkserver.set_forkserver_preload(["distributed", "sistercube.pipeline", "scipy.linalg"])
        forkserver.ensure_running()
    finally:
        for name in unset:
            del os.environ[name]
    return "forkserver"


def dask_setup(worker: object) -> None:
    """Run by each worker as it starts. Ctrl-C reaches it too, but is the command's to handle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
