"""What each further station costs the commanding process, with ``--workers 2 --format zarr``.

    python benchmarks/scale.py                          # 200 and 2,000 stations, with a model
    python benchmarks/scale.py --given --counts 10000   # 10,000 that bring their own sisters

The stations are synthetic: seven daily years each, from twenty rivers with scaled rain and flow.
The commanding process holds Dask's scheduler too, and its time is counted.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

import sistercube as sc

# Runs the command, and prints its own processor time and the peak of its own resident memory.
COMMAND = """
import json, re, sys, time
from sistercube.cli import main
if __name__ == "__main__":
    assert main(sys.argv[1:]) == 0
    peak = re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]
    print(json.dumps([time.process_time(), 1024 * int(peak)]))
"""


@dataclass(frozen=True)
class Cost:
    """Seconds on the clock, the command's and the workers' on the processor, and its memory."""

    seconds: float
    command: float
    workers: float
    memory: int


def stations(count: int, given: bool) -> xr.Dataset:
    """A lazy record, with forcing or with five sisters."""
    rivers = xr.concat([sc.synthetic_river(years=7, seed=n) for n in range(20)], "station")
    number = np.arange(count)
    record = rivers.chunk().isel(station=number % 20).chunk(station=100)
    record = record.assign_coords(station=[f"s{n:05d}" for n in number])
    factor = xr.DataArray(1 + 0.1 * number / count, dims="station")
    for name in ("precipitation", "observed"):
        record[name] = (record[name] * factor).assign_attrs(rivers[name].attrs)
    if not given:
        return record[["precipitation", "pet", "observed"]]
    noise = np.random.default_rng(0).lognormal(0, 0.2, (5, record.sizes["time"]))
    sisters = record["observed"] * xr.DataArray(noise, dims=("sister", "time"))
    return record[["observed"]].assign(sister_prediction=sisters.assign_attrs(units="mm d-1"))


def write(record: xr.Dataset, folder: Path, csv: bool) -> str:
    """Store the record, and give what names it on the command line."""
    folder.mkdir()
    if not csv:
        record.astype("float32").to_netcdf(folder / "stations.nc")
        return str(folder / "stations.nc")
    record = record.compute()
    for name in record.indexes["station"]:
        table = record.sel(station=name, drop=True).to_dataframe().rename_axis("date")
        table.to_csv(folder / f"{name}.csv", float_format="%.4f")
    return str(folder / "*.csv")


def measure(words: list[str], script: Path) -> Cost:
    """Run the command, and follow the processor time of the processes beneath it."""
    start, used = time.perf_counter(), {}
    with tempfile.TemporaryFile() as output:
        process = psutil.Popen([sys.executable, script, *words], stdout=output, stderr=output)
        while process.poll() is None:
            with suppress(psutil.Error):
                used |= {p.pid: sum(p.cpu_times()[:2]) for p in process.children(recursive=True)}
            time.sleep(0.25)
        output.seek(0)
        said = output.read().decode()
    if process.returncode:
        raise subprocess.SubprocessError(said[-2000:])
    command, memory = json.loads(next(s for s in said.splitlines()[::-1] if s.startswith("[")))
    return Cost(time.perf_counter() - start, command, sum(used.values()), memory)


def main() -> None:
    """Print each run's cost, and that of a further station between the first and the last."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", type=int, nargs="+", default=[200, 2000])
    kinds = parser.add_mutually_exclusive_group()
    kinds.add_argument("--given", action="store_true", help="sisters from the file, no model")
    kinds.add_argument("--csv", action="store_true", help="a CSV file for each station")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="leave the last run here")
    options = parser.parse_args()
    flags = ["--workers", "2", "--format", "zarr", "--overwrite"]
    flags += [] if options.given else ["--model", "gr4j", "--sisters", "100"]
    costs = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (script := folder / "command.py").write_text(COMMAND)
        out = options.keep or folder / "out"
        for count in options.counts:
            source = write(stations(count, options.given), folder / str(count), options.csv)
            costs.append(cost := measure(["run", source, "--out", str(out), *flags], script))
            print(
                f"{count:6} stations: {cost.seconds:6.1f} s; processor time {cost.command:5.1f} s "
                f"in the command, {cost.workers:6.1f} s in the workers; the command's memory "
                f"{cost.memory / 1e6:.0f} MB",
                flush=True,
            )
    if further := options.counts[-1] - options.counts[0]:
        first, last = costs[0], costs[-1]
        command, workers = last.command - first.command, last.workers - first.workers
        print(
            f"A further station: {1000 * command / further:.2f} ms in the command, "
            f"{command / workers:.2%} of the workers' {1000 * workers / further:.0f} ms, and "
            f"{(last.memory - first.memory) / further / 1000:.1f} kB"
        )


if __name__ == "__main__":
    main()
