"""Compile the solver on a second core, since it takes longer than all other kernels together."""

import gc
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numba.core import event

from sistercube.kernels.quantile.regression import solve_each
from sistercube.kernels.quantile.solving import solve_in_turn


class _FirstCompile(event.Listener):
    """Starts this module in a process of its own when a kernel turns out not to be cached."""

    def __init__(self) -> None:
        self.tried = (os.cpu_count() or 1) < 2
        self.process: subprocess.Popen[bytes] | None = None

    def on_start(self, started: Any) -> None:
        if self.tried or solve_in_turn.signatures or not solve_in_turn.stats.cache_path:
            return
        self.tried, quiet = True, subprocess.DEVNULL
        # The process must find this very copy of the package, and not one in its working folder.
        env = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
        with suppress(OSError):
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=quiet,
                stdout=quiet,
                stderr=quiet,
                env=env,
            )

    def on_end(self, ended: Any) -> None:
        pass


@contextmanager
def solver_compiling_alongside() -> Iterator[None]:
    """If anything has to compile in this block, have another process put the solver in the cache.

    Whoever needs the solver meanwhile waits at the cache's lock, and then loads it.
    """
    listener = _FirstCompile()
    try:
        with event.install_listener("numba:compile", listener):
            yield
    finally:
        if listener.process is not None:
            listener.process.kill()
            listener.process.wait()


if __name__ == "__main__":
    gc.disable()  # It would take a tenth of the time.
    solve_each(np.ones((1, 1, 1)), np.ones((1, 1)), np.array([0.5]))
