"""A sister cube three times the workers' memory: fit, predict and score under each variant.

The grid and its mask are LISFLOOD's test case. It has no observations, so the sisters and the
observations made from it here are synthetic.
"""

import logging
import tempfile
import time
import warnings
from pathlib import Path

import common
import dask.array as da
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster

import sistercube as sc

WORKERS, WORKER_BYTES = 2, 600 * 10**6
OPTIONS = {"levels": [0.8, 0.9]}
TRAIN, PREDICT = ":2016-04-30", "2016-05-01:"


def write_record(flow: xr.DataArray, path: Path, chunks: dict[str, int]) -> None:
    """A Zarr store with enough sisters to fill the workers' memory three times."""
    count = -(-3 * WORKERS * WORKER_BYTES // flow.nbytes)
    rng = np.random.default_rng(0)
    own = da.from_array(
        rng.uniform([[0.8], [0.9]], [[1.2], [1.1]], (2, count)), (1, chunks["sister"])
    )
    factor, power = (xr.DataArray(row, {"sister": np.arange(count)}) for row in own)
    sisters = factor * flow.chunk(y=chunks["y"]) ** power
    record = xr.Dataset(
        {"sister_prediction": sisters, "observed": flow * rng.lognormal(0, 0.2, flow.shape)}
    )
    for variable in record.data_vars.values():
        variable.attrs = {"units": "m3 s-1"}
    record.drop_encoding().to_zarr(path, consolidated=False)


def by_steps(path: Path, variant: int, out: Path) -> xr.Dataset:
    """The lazy cube: `fit`, `predict` and `score` on the store's own chunks."""
    record = xr.open_zarr(path, consolidated=False)
    sisters, observed = record["sister_prediction"], record["observed"]
    fit = sc.fit(sisters, observed, period=TRAIN, variant=variant, **OPTIONS)
    sc.save(sc.score(fit.predict(sisters, period=PREDICT), observed), out / "scores.nc")
    return xr.load_dataset(out / "scores.nc")


def by_run(path: Path, variant: int, out: Path) -> xr.Dataset:
    """`read` and `run`, which cut the grid into batches."""
    return sc.run(sc.read(path), train=TRAIN, predict=PREDICT, variant=variant, **OPTIONS).scores


def main() -> None:
    """Print the time, the restarts and the coverage of each case."""
    parser = common.parser(__doc__)
    parser.add_argument("--variants", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--chunks", type=int, nargs=2, default=[100, 3], metavar=("SISTER", "Y"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", sc.SistercubeWarning)
    flow = xr.load_dataset(options.data / "as-found" / "lisflood_dis.nc")["dis"]
    with (
        tempfile.TemporaryDirectory() as name,
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=WORKER_BYTES,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.WARNING,
        ) as cluster,
    ):
        path = Path(name) / "record.zarr"
        write_record(flow, path, dict(zip(("sister", "y"), options.chunks, strict=True)))
        size = xr.open_zarr(path, consolidated=False)["sister_prediction"].nbytes
        print(f"{size / 1e9:.2f} GB of sisters; {WORKERS} workers of {WORKER_BYTES / 1e9:.1f} GB")
        with Client(cluster) as client:
            for variant in options.variants:
                for way in (by_steps, by_run):
                    before, start = set(client.nthreads()), time.perf_counter()
                    scores = way(path, variant, Path(name))
                    print(
                        f"variant {variant} {way.__name__:9}{time.perf_counter() - start:6.1f} s, "
                        f"{len(before - set(client.nthreads()))} workers restarted, "
                        f"{int((scores['status'] == 0).sum())} cells ok, "
                        f"90 % coverage {float(scores['coverage'].sel(level=0.9).mean()):.4f}",
                        flush=True,
                    )


if __name__ == "__main__":
    main()
