"""How much longer `sistercube demo` takes the first time, when its kernels are not compiled yet.

    python benchmarks/first_run.py

Both runs get the same empty folder as Numba's cache.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def demo(folder: Path, name: str) -> tuple[float, float]:
    """The seconds on the clock, and on the processor in all of its processes."""
    command = [sys.executable, "-m", "sistercube", "demo", "--out", str(folder / name)]
    env = {**os.environ, "NUMBA_CACHE_DIR": str(folder / "cache")}
    before, started = os.times(), time.perf_counter()
    subprocess.run(command, env=env, check=True, capture_output=True)
    return time.perf_counter() - started, sum(os.times()[2:4]) - sum(before[2:4])


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        runs = {name: demo(Path(folder), name) for name in ("first", "second")}
    for name, (clock, processor) in runs.items():
        print(f"{name} run: {clock:.1f} s, and {processor:.1f} s of processor time")
    print(f"The first takes {runs['first'][0] / runs['second'][0]:.1f} times as long.")


if __name__ == "__main__":
    main()
