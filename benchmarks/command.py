"""The whole command on one river: time and peak memory, beside the time to import its libraries."""

import sys
import tempfile

import common
from processes import SISTERCUBE, Cost, measure, middle


def repeated(command: list[object], repeats: int = 5) -> Cost:
    """The middle of several runs, after one that compiles whatever is needed."""
    return middle([measure(command) for _ in range(repeats + 1)][1:])


def main() -> None:
    """Print a line for each case."""
    options = common.parser(__doc__).parse_args()
    imports = repeated([sys.executable, "-c", "import xarray, dask.array, numba, netCDF4"])
    print(f"{'import xarray, Dask, Numba, netCDF4':44}{imports}")
    print(f"{'sistercube --help':44}{repeated([*SISTERCUBE, '--help'])}")
    for river in common.rivers(options.data, options.rivers or ["K134181001", "01608500"]):
        with tempfile.TemporaryDirectory() as out:
            run = [*SISTERCUBE, "run", river.path, "--model", "gr4j", "--out", out, "--overwrite"]
            run += ["--calibrate", river.calibrate, "--train", river.train]
            bare, whole = repeated([*run, "--no-report"]), repeated(run)
            print(f"{river.name + ' --no-report':44}{bare}")
            print(
                f"{river.name:44}{whole}   the report adds {whole.seconds / bare.seconds - 1:.0%}"
            )
            print(f"{river.name + ' --cubes':44}{repeated([*run, '--cubes'], 1)}")


if __name__ == "__main__":
    main()
