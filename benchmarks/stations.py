"""Many stations from rain to scores: scaling, two workers against two processes, kernel share.

The larger study's stations are synthetic: each shared river ten times, with its rain and discharge
scaled by a different factor.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import common
import pandas as pd
from processes import ONE_CORE, SISTERCUBE, measure, middle

# Runs a command with a stopwatch around every call from Python into a compiled kernel.
IN_KERNELS = """
import sys, time
start, inside = time.perf_counter(), 0.0
from numba.core.registry import CPUDispatcher
call = CPUDispatcher.__call__
def timed(*args, **keywords):
    global inside
    before = time.perf_counter()
    result = call(*args, **keywords)
    inside += time.perf_counter() - before
    return result
CPUDispatcher.__call__ = timed
from sistercube.cli import main
assert main(sys.argv[1:]) == 0
print(inside, time.perf_counter() - start)
"""


def multiplied(rivers: list[common.River], times: int, folder: Path) -> tuple[list[Path], Path]:
    """Files for ``times`` stations from each river, and the table of their periods."""
    folder.mkdir()
    rows = {}
    for river in rivers:
        table = pd.read_csv(river.path, index_col="date")
        for copy in range(times):
            scaled = table.copy()
            scaled[["precipitation", "observed"]] *= 1 + 0.02 * copy
            scaled.round(4).to_csv(folder / f"{river.name}-{copy}.csv")
            rows[f"{river.name}-{copy}"] = (river.calibrate, river.train, river.predict)
    periods = pd.DataFrame(rows, ["calibrate", "train", "predict"]).T.rename_axis("station")
    periods.to_csv(folder / "stations.txt")
    return sorted(folder.glob("*.csv")), folder / "stations.txt"


def arguments(files: list[Path], table: Path, out: Path) -> list[str]:
    """One study's command line."""
    flags = ["--model", common.DEFAULT_MODEL, "--stations", table, "--out", out, "--overwrite"]
    return [str(word) for word in ("run", *files, *flags)]


def outside_kernels(studies: list[list[str]]) -> str:
    """The share of their time that studies spend outside the kernels, each on a core of its own."""
    started = [
        subprocess.Popen(
            [sys.executable, "-c", IN_KERNELS, *study],
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | ONE_CORE,
        )
        for study in studies
    ]
    times = [process.communicate()[0].split()[-2:] for process in started]
    inside, total = (sum(map(float, column)) for column in zip(*times, strict=True))
    return f"{total:7.1f} s of one core, {1 - inside / total:.0%} outside the kernels"


def in_halves(files: list[Path], table: Path, folder: Path) -> list[list[str]]:
    """Two studies of every other station."""
    return [arguments(files[half::2], table, folder / f"half-{half}") for half in (0, 1)]


def main() -> None:
    """Print each measurement as it is made."""
    parser = common.parser(__doc__)
    parser.add_argument("--times", type=int, default=10, help="stations for each river; 1 skips")
    options = parser.parse_args()
    rivers = common.rivers(options.data, options.rivers)
    files, table = [river.path for river in rivers], options.data / "rivers.csv"

    def show(count: int, how: str, found: str) -> None:
        print(f"{count:4} stations, {how:14}{found}", flush=True)

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        measure([*SISTERCUBE, *arguments(files[:2], table, folder / "compiled")])
        study = arguments(files, table, folder / "out")
        halves = [[*SISTERCUBE, *half] for half in in_halves(files, table, folder)]
        turns = [
            (measure([*SISTERCUBE, *study, "--workers", 2]), measure(*halves, environment=ONE_CORE))
            for _ in range(3)
        ]
        workers, apart = map(middle, zip(*turns, strict=True))
        show(len(files), "two threads", str(measure([*SISTERCUBE, *study])))
        show(len(files), "--workers 2", str(workers))
        share = apart.seconds / workers.seconds
        show(len(files), "two processes", f"{apart}   two workers reach {share:.0%} of that speed")
        show(len(files), "one process", outside_kernels([study]))
        if options.times > 1:
            files, table = multiplied(rivers, options.times, folder / "more")
            large = measure([*SISTERCUBE, *arguments(files, table, folder / "out"), "--workers", 2])
            longer, more = large.seconds / workers.seconds, large.megabytes / workers.megabytes
            show(len(files), "--workers 2", f"{large}   time × {longer:.1f}, memory × {more:.2f}")
            show(len(files), "two processes", outside_kernels(in_halves(files, table, folder)))


if __name__ == "__main__":
    main()
