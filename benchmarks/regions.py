"""The skill of the regional error model on Swiss and American rivers, gauged and ungauged.

    python benchmarks/regions.py

The ratio is the geometric mean, over rivers and the five levels, of the interval score over that
of `sistercube.fit` with its defaults at the river itself. The model was developed on the first,
third, ... river of each file; the others are held out.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import common
import numpy as np
import pandas as pd
import xarray as xr

import sistercube as sc
from sistercube.error_models.regional.model import UNGAUGED, Regional
from sistercube.hydrology import resolve_model
from sistercube.hydrology.donors import Donors

FORCING = ["precipitation", "pet", "temperature"]
FOLDS = 5


@dataclass(frozen=True)
class Region:
    """A file of `regions/`, its periods, and the last two years of its train period."""

    name: str
    calibrate: str | None
    train: str
    two_years: str
    predict: str


REGIONS = (
    Region("switzerland", None, "1992:2008", "2007:2008", "2009:2020"),
    Region("usa", "1960:1972", "1973:1984", "1983:1984", "1985:1999"),
)


@dataclass(frozen=True)
class Study:
    """The cases on one region. Each gives scores over (station, level)."""

    region: Region
    record: xr.Dataset
    n_sisters: int
    kept: Path | None

    def keep(self, name: str, make: Callable[[], xr.Dataset]) -> xr.Dataset:
        """What ``make`` gives, from the folder ``kept`` if it is there."""
        path = self.kept and self.kept / f"{self.region.name} {name}.nc"
        if path and path.exists():
            return xr.load_dataset(path)
        made = make().compute()
        if path:
            sc.save(made, path)
        return made

    @cached_property
    def parameters(self) -> xr.Dataset:
        options = {"period": self.region.calibrate, "n_sisters": self.n_sisters}
        draw = partial(sc.sample_parameters, common.DEFAULT_MODEL, self.record, **options)
        return self.keep("parameters", draw)

    @cached_property
    def sisters(self) -> xr.DataArray:
        if self.region.calibrate is None:
            return self.record["simulated"]
        return sc.simulate(common.DEFAULT_MODEL, self.parameters, self.record)

    def scores(
        self, sisters: xr.DataArray, scored: np.ndarray, trained: np.ndarray, **options: Any
    ) -> xr.Dataset:
        """Fit on the stations ``trained``, and score those that are ``scored``."""
        covariates = self.record[FORCING] if "error_model" in options else None
        options = {"period": self.region.train, "covariates": covariates} | options
        fit = sc.fit(sisters.isel(station=trained), self.record["observed"], **options).compute()
        bands = fit.predict(
            sisters.isel(station=scored), period=self.region.predict, covariates=covariates
        )
        flags = [name for name in ("gauged", "unlike_training") if name in bands]
        found = sc.score(bands[["predictive_quantile"]], self.record["observed"])
        return found[["interval_score", "coverage"]].assign(bands[flags])

    @property
    def everywhere(self) -> np.ndarray:
        return np.ones(self.record.sizes["station"], bool)

    @property
    def short(self) -> np.ndarray:
        """Half of the stations, of the development and the held-out ones alike."""
        return np.arange(self.record.sizes["station"]) % 4 < 2

    def gauged(self, **options: Any) -> xr.Dataset:
        return self.scores(self.sisters, self.everywhere, self.everywhere, **options)

    def two_years(self, error_model: str) -> xr.Dataset:
        periods = np.where(self.short, self.region.two_years, self.region.train)
        period = xr.DataArray(periods, {"station": self.record["station"].values})
        trained = self.everywhere if error_model == "regional" else self.short
        return self.scores(
            self.sisters, self.short, trained, error_model=error_model, period=period
        )

    def ungauged(self) -> xr.Dataset:
        """Each fifth of the stations in turn is absent from calibration and training.

        Only the model's part for ungauged rivers is trained, which gives the same bands sooner.
        """
        fold, parts = np.arange(self.record.sizes["station"]) % FOLDS, []
        for number in range(FOLDS):
            sisters = self.sisters if self.region.calibrate is None else self.borrow(fold != number)
            model = Regional([UNGAUGED])
            parts.append(self.scores(sisters, fold == number, fold != number, error_model=model))
        return xr.concat([part.compute() for part in parts], "station")

    def borrow(self, gauged: np.ndarray) -> xr.DataArray:
        """Every station's mean sister from donors among the ``gauged``, as `run` makes it."""
        chosen = {"station": gauged & (self.parameters["status"] == 0).values}
        attributes = [name for name in self.record.coords if name not in self.record.dims]
        model = resolve_model(common.DEFAULT_MODEL)
        donors = Donors.of(model, self.parameters[chosen], self.record[chosen], attributes)
        first, last = str(self.region.calibrate).split(":")
        steps = self.record["time"].dt.year.isin(range(int(first), int(last) + 1))
        parameters = donors.lend(self.record, self.record["station"], steps, own=False)
        return sc.simulate(model, parameters, self.record).mean("sister").compute()

    def table(self) -> pd.DataFrame:
        """All cases' scores over (case, station, level), with their ratios to the paper's."""
        cases = {
            "paper's default": self.gauged,
            "ungauged, regional": self.ungauged,
            "gauged, regional": partial(self.gauged, error_model="regional"),
            "gauged, blend": partial(self.gauged, error_model="blend"),
            "two years, regional": partial(self.two_years, "regional"),
            "two years, blend": partial(self.two_years, "blend"),
        }
        found = {}
        for name, make in cases.items():
            start = time.process_time()
            found[name] = self.keep(name, make)
            print(f"{self.region.name}, {name}: {time.process_time() - start:.0f} s", flush=True)
        # A station without observations in the two years would be scored as ungauged.
        trained = found["two years, blend"]["interval_score"].notnull()
        found["two years, regional"] = found["two years, regional"].where(trained)
        base = found["paper's default"]["interval_score"]
        ratios = {n: own.assign(ratio=own["interval_score"] / base) for n, own in found.items()}
        order = ["station", "level"]
        frames = {
            name: own.to_dataframe(order)[["ratio", "coverage"]] for name, own in ratios.items()
        }
        return pd.concat(frames, names=["case"]).dropna()


def summary(table: pd.DataFrame, stations: pd.Index) -> str:
    """A Markdown table. A cell gives all rivers, and in brackets development / held out."""
    lines = ["| Case | Rivers | Ratio | 90 % band covers | 99 % band covers |", "| --- " * 5 + "|"]
    for case, own in table.groupby("case", sort=False):
        labels = own.index.get_level_values("station")
        parts = [own[labels.isin(some)] for some in (stations, stations[::2], stations[1::2])]
        columns = [[np.exp(np.log(part["ratio"]).mean()) for part in parts]]
        columns += [
            [part["coverage"].xs(level, level="level").mean() for part in parts]
            for level in (0.9, 0.99)
        ]
        cells = ["{:.3f} ({:.3f} / {:.3f})".format(*column) for column in columns]
        lines.append(f"| {case} | {labels.nunique()} | {' | '.join(cells)} |")
    return "\n".join(lines)


def main() -> None:
    options = common.parser(__doc__)
    options.add_argument("--regions", nargs="+", choices=[region.name for region in REGIONS])
    options.add_argument("--sisters", type=int, default=20, help="for each American river")
    options.add_argument("--keep", type=Path, help="folder in which to keep scores, and to resume")
    arguments = options.parse_args()
    if arguments.keep:
        arguments.keep.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", sc.SistercubeWarning)
    for region in REGIONS:
        if region.name in (arguments.regions or [region.name]):
            record = xr.load_dataset(arguments.data / "regions" / f"{region.name}.nc")
            record = record.sel(station=arguments.rivers or slice(None))
            table = Study(region, record, arguments.sisters, arguments.keep).table()
            print(f"\n{region.name}\n\n{summary(table, record.indexes['station'])}\n", flush=True)


if __name__ == "__main__":
    main()
