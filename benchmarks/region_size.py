"""How the regional error model's time and memory grow with the stations, and with a grid.

    python benchmarks/region_size.py

The Swiss stations are repeated under new labels, read lazily and trained on. The grids repeat
LISFLOOD's test case, with 40 synthetic gauges. Each case runs in a process of its own.
"""

import resource
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import common
import numpy as np
import xarray as xr

import sistercube as sc


def write_region(data: Path, copies: int, path: Path) -> None:
    with xr.open_dataset(data / "regions" / "switzerland.nc", chunks={"station": 20}) as region:
        labels = region["station"].values
        parts = [region.assign_coords(station=labels + f"-{copy}") for copy in range(copies)]
        xr.concat(parts, "station").drop_encoding().to_netcdf(path)


def train(path: Path) -> str:
    region = xr.open_dataset(path, chunks={"station": 20})
    options = {"period": "1992:2008", "covariates": region[["precipitation", "pet", "temperature"]]}
    fit = sc.fit(region["simulated"], region["observed"], error_model="regional", **options)
    return f"train on {int((fit.compute().dataset['status'] == 0).sum()):,} stations"


def write_grid(data: Path, copies: int, path: Path) -> None:
    flow = sc.read(data / "as-found" / "lisflood_dis.nc")["sister_prediction"][0].compute()
    rng = np.random.default_rng(0)
    cells = rng.permutation(np.argwhere(flow.mean("time").values > 10))[:40]
    gauged = flow[
        :, xr.DataArray(cells[:, 0], dims="station"), xr.DataArray(cells[:, 1], dims="station")
    ]
    gauged = gauged.copy(data=gauged.values * rng.lognormal(0, 0.2, gauged.shape))
    gauged.to_dataset(name="observed").to_netcdf(path.with_name("gauges.nc"))
    width = flow.sizes["x"] * float(flow["x"][1] - flow["x"][0])
    parts = [flow.chunk(y=10).assign_coords(x=flow["x"] + copy * width) for copy in range(copies)]
    xr.concat(parts, "x").drop_encoding().to_netcdf(path)


def cover(path: Path) -> str:
    grid = xr.open_dataset(path, chunks={"y": 10, "x": 80})
    gauged = sc.at_gauges(grid, xr.load_dataset(path.with_name("gauges.nc")))
    options = {"period": ":2016-04-30", "error_model": "regional", "levels": [0.8, 0.9]}
    fit = sc.fit(gauged["sister_prediction"], gauged["observed"], **options).compute()
    bands = fit.predict(grid["sister_prediction"], period="2016-05-01:")
    sc.save(bands[["predictive_quantile"]], path.with_name("bands.nc"))
    return f"predict {grid.sizes['y'] * grid.sizes['x']:,} cells"


def measure(case: Callable[[Path], str], path: Path) -> str:
    warnings.simplefilter("ignore", sc.SistercubeWarning)
    start = time.perf_counter()
    what = case(path)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return f"{what}: {time.perf_counter() - start:.0f} s, {peak:.2f} GB"


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    cases = {"stations": (write_region, train), "grid": (write_grid, cover)}
    options = common.parser(__doc__)
    options.add_argument("--parts", nargs="+", choices=cases, default=list(cases))
    options.add_argument("--copies", type=int, nargs="+", default=[1, 10])
    arguments = options.parse_args()
    for write, case in map(cases.__getitem__, arguments.parts):
        for copies in arguments.copies:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / "input.nc"
                in_new_process(write, arguments.data, copies, path)
                print(in_new_process(measure, case, path), flush=True)


if __name__ == "__main__":
    main()
