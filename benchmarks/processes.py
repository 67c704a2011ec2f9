"""Time whole commands, and follow the memory of all their processes."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import psutil

SISTERCUBE = (sys.executable, "-m", "sistercube")
#: With this in its environment, a command computes in one thread.
ONE_CORE = {"DASK_SCHEDULER": "synchronous", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


@dataclass(frozen=True)
class Cost:
    """Wall-clock seconds, and the peak of the resident memory of all processes together, in MB."""

    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:7.1f} s {self.megabytes:6.0f} MB"


def middle(costs: Sequence[Cost]) -> Cost:
    """The median time and the largest memory of several runs."""
    return Cost(statistics.median(c.seconds for c in costs), max(c.megabytes for c in costs))


def _resident(process: psutil.Popen) -> int:
    total = 0
    with suppress(psutil.Error):
        for member in (process, *process.children(recursive=True)):
            total += member.memory_info().rss
    return total


def measure(*commands: Sequence[object], environment: Mapping[str, str] | None = None) -> Cost:
    """Run the commands side by side until all have ended well."""
    start, peak = time.perf_counter(), 0
    processes = [
        psutil.Popen(
            [str(word) for word in command],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env={**os.environ, **(environment or {})},
        )
        for command in commands
    ]
    while any(process.poll() is None for process in processes):
        peak = max(peak, sum(map(_resident, processes)))
        # Looking costs time of its own, so a long run is looked at less often.
        time.sleep(min(0.01 + 0.02 * (time.perf_counter() - start), 0.25))
    for process in processes:
        if process.returncode:
            raise SystemExit(f"exit status {process.returncode} from {process.args[:8]}")
    return Cost(time.perf_counter() - start, peak / 1e6)
