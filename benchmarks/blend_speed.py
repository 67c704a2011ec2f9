"""`blend` on 1,000 sisters against quantile-forest, with its defaults, on one sister.

    pip install quantile-forest
    python benchmarks/blend_speed.py

Each fits and predicts on one thread. The peer is timed twice: with the sister as its only
predictor, and with those of `blend`. Times are the least of a few runs, with compiled kernels.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from common import River, parser, rivers
from quantile_forest import RandomForestQuantileRegressor
from skill import FORCING
from skill_peers import Peer
from threadpoolctl import threadpool_limits

import sistercube as sc

DEFAULT_RIVERS = ["K134181001", "01608500", "11224500"]


class DefaultForest(Peer):
    """Keeps the time that the peer itself takes, without that of making its predictors."""

    seconds = 0.0

    def learn(self, x: np.ndarray, y: np.ndarray, year: np.ndarray, at: np.ndarray) -> Callable:
        start = time.perf_counter()
        forest = RandomForestQuantileRegressor().fit(x, y)
        self.seconds += time.perf_counter() - start

        def quantiles(rows: np.ndarray) -> np.ndarray:
            start = time.perf_counter()
            found = forest.predict(rows, quantiles=at.tolist())
            self.seconds += time.perf_counter() - start
            return found

        return quantiles


def timed(
    river: River, record: xr.Dataset, sisters: xr.DataArray, forcing: bool = True, **options: object
) -> tuple[float, sc.Fit]:
    """The seconds from sisters in memory to bands in memory, and the fit."""
    given, start = {"covariates": record[FORCING] if forcing else None}, time.perf_counter()
    fit = sc.fit(sisters, record["observed"], period=river.train, **given, **options)
    prediction = fit.predict(sisters, period=river.predict, observed=record["observed"], **given)
    prediction["predictive_quantile"].compute()
    return time.perf_counter() - start, fit


def measure(river: River, cache: Path | None, runs: int) -> list[float]:
    """One row of the table."""
    record, sisters, own, peer = river.record(), river.sisters(cache=cache), [], []
    for update in (None, 1):
        done = [
            timed(river, record, sisters, error_model="blend", update=update) for _ in range(runs)
        ]
        with tempfile.TemporaryDirectory() as folder:
            done[0][1].save(path := Path(folder, "fit.nc"))
            own += [min(seconds for seconds, _ in done), path.stat().st_size / 1e6]
    for options in ({"forcing": False, "predictors": []}, {}):
        forests = [DefaultForest() for _ in range(runs)]
        for forest in forests:
            timed(river, record, sisters[0], error_model=forest, **options)
        peer.append(min(forest.seconds for forest in forests))
    return own + peer


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--runs", type=int, default=2, help="times to repeat each measurement")
    arguments = options.parse_args()
    print(
        "| River | blend, s | fit, MB | update=1, s | fit, MB | peer, s | peer with predictors, s |"
    )
    print("| --- |" + " --- |" * 6)
    with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
        for river in rivers(arguments.data, arguments.rivers or DEFAULT_RIVERS):
            figures = measure(river, arguments.cache, arguments.runs)
            print(f"| {river.name} | " + " | ".join(f"{value:.2f}" for value in figures) + " |")


if __name__ == "__main__":
    main()
