"""What the report of many stations costs the commanding process, and how soon a browser shows it.

    python benchmarks/report.py [STATIONS...]

The stations are synthetic, with two daily years of bands. A worker process makes the pages, as in
a run with ``--format zarr``. It needs Playwright, and chromium on the PATH.
"""

import shutil
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from playwright.sync_api import sync_playwright
from scipy.stats import norm

from sistercube.cube.probabilities import probabilities_for
from sistercube.report import summarise, write_report
from sistercube.storage import zarr

DAYS, STATIONS_A_CHUNK = 730, 50


def write_run(folder: Path, count: int) -> None:
    """The prediction and the summaries of stations whose bands are more or less right."""
    rng, probabilities = np.random.default_rng(0), probabilities_for()
    coords = {"time": xr.date_range("2001", periods=DAYS), "station": np.arange(count)}
    noise = da.random.default_rng(0).normal(size=(2, DAYS, count), chunks=(2, -1, STATIONS_A_CHUNK))
    centre, error = (xr.DataArray(values, coords) for values in noise)
    spread = xr.DataArray(norm.ppf(probabilities), {"quantile": probabilities})
    bands = np.exp((centre + 0.3 * spread).transpose("time", "quantile", ...))
    observed = np.exp(centre + error * xr.DataArray(rng.uniform(0.2, 0.5, count), dims="station"))
    prediction = xr.Dataset({"predictive_quantile": bands, "observed": observed})
    prediction.coords["latitude"] = ("station", rng.uniform(36, 60, count))
    prediction.coords["longitude"] = ("station", rng.uniform(-9, 30, count))
    for name, dataset in {"prediction": prediction, "scores": summarise(prediction)}.items():
        zarr.write(dataset.assign_attrs(run_id="synthetic"), folder / f"{name}.zarr")


def seconds_to_open(path: Path) -> float:
    """From asking for the page until its first hydrograph is drawn."""
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        start = time.perf_counter()
        page.goto(path.as_uri())
        page.wait_for_selector("#range:not(:empty)")
        return time.perf_counter() - start


def main() -> None:
    """Print a row for each number of stations. The first, of ten, only warms up."""
    print("stations  commanding process (s of CPU)  size (MB)  opens in (s)")
    with ProcessPoolExecutor(1, get_context("spawn")) as worker:
        for count in (10, *map(int, sys.argv[1:] or (200, 2000, 10_000))):
            with tempfile.TemporaryDirectory() as name:
                write_run(Path(name), count)
                start = time.process_time()
                path = write_report(name, map=worker.map)
                used, size = time.process_time() - start, path.stat().st_size / 1e6
                print(f"{count:8}  {used:29.2f}  {size:9.1f}  {seconds_to_open(path):12.1f}")


if __name__ == "__main__":
    main()
