"""Reading clean tables beside pandas.read_csv, and how time and memory grow with their length."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import common
import numpy as np
import pandas as pd

import sistercube as sc

REAL = ("rivers/K134181001.csv", "sisters/minam.csv", "as-found/arno.csv")


def synthetic(folder: Path, rows: int, sisters: int, freq: str) -> Path:
    """Write a table of synthetic observations and sisters."""
    rng = np.random.default_rng(0)
    values = rng.gamma(2, 2, (rows, 1)) * rng.uniform(0.8, 1.2, (rows, sisters + 1))
    dates = pd.date_range("1920-01-01", periods=rows, freq=freq, name="date")
    names = ["observed", *(f"run_{number}" for number in range(sisters))]
    path = folder / f"synthetic, {rows:,} rows x {sisters:,} sisters.csv"
    pd.DataFrame(values.round(3), dates, names).to_csv(path)
    return path


def seconds(reader: Callable[[Path], object], path: Path) -> float:
    """The least CPU time among as many readings as fit in a second, and at least two."""
    times: list[float] = []
    while len(times) < 2 or sum(times) < 1:
        start = time.process_time()
        reader(path)
        times.append(time.process_time() - start)
    return min(times)


def megabytes(path: Path) -> float:
    """The peak of the memory that Python and NumPy allocate while the file is read."""
    tracemalloc.start()
    sc.read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    """Print a line for each table, and one for all the rivers together."""
    data = common.parser(__doc__).parse_args().data
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        decade, century = (synthetic(folder, 8766 * years, 2, "h") for years in (10, 100))
        wide = [synthetic(folder, 3652, 1000, "D"), synthetic(folder, 365, 10_000, "D")]
        real = [data / name for name in REAL]
        print(f"{'':44}{'read':>10}{'pandas':>10}{'ratio':>7}")
        ours = {}
        for path in (*real, decade, century, *wide):
            ours[path], theirs = seconds(sc.read, path), seconds(pd.read_csv, path)
            times = f"{ours[path] * 1e3:7.1f} ms{theirs * 1e3:7.1f} ms"
            print(f"{path.stem:44}{times}{ours[path] / theirs:7.2f}")
        small, large = megabytes(decade), megabytes(century)
        print(
            f"ten times the rows: {ours[century] / ours[decade]:.1f} times the time, "
            f"{large / small:.1f} times the memory ({small:.0f} and {large:.0f} MB)"
        )
    rivers = data / "rivers/*.csv"
    print(
        f"all rivers as stations: {seconds(sc.read, rivers):.2f} s and {megabytes(rivers):.0f} MB, "
        f"for a record of {sc.read(rivers).nbytes / 1e6:.0f} MB"
    )


if __name__ == "__main__":
    main()
