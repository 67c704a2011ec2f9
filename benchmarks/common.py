"""What several benchmarks share: the forty rivers, and their sisters."""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import xarray as xr

import sistercube as sc
from sistercube.hydrology import to_monthly

DEFAULT_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
DEFAULT_MODEL = "cemaneige-gr4j"


@dataclass(frozen=True)
class River:
    """A row of rivers.csv, and the file that holds its daily record."""

    name: str
    group: str
    calibrate: str
    train: str
    predict: str
    path: Path

    def record(self, model: str = DEFAULT_MODEL) -> xr.Dataset:
        """The record in mm per step, at the model's time step."""
        table = pd.read_csv(self.path, index_col="date", parse_dates=True).rename_axis("time")
        return to_monthly(table.to_xarray()) if model == "gr2m" else table.to_xarray()

    def parameters(self, model: str = DEFAULT_MODEL, cache: Path | None = None) -> xr.Dataset:
        """The default posterior of 1,000 sisters, from the cache folder if it is there."""
        stem = self.name if model == DEFAULT_MODEL else f"{self.name}-{model}"
        if cache is not None and (cache / f"{stem}.nc").exists():
            return xr.load_dataset(cache / f"{stem}.nc")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sc.SistercubeWarning)
            parameters = sc.sample_parameters(model, self.record(model), period=self.calibrate)
        if cache is not None:
            sc.save(parameters, cache / f"{stem}.nc")
        return parameters

    def sisters(self, model: str = DEFAULT_MODEL, cache: Path | None = None) -> xr.DataArray:
        """The sisters of `parameters` over the whole record, in memory."""
        return sc.simulate(model, self.parameters(model, cache), self.record(model)).compute()


def parser(description: str | None) -> argparse.ArgumentParser:
    """A command line with --data, --rivers and --cache, to which a benchmark may add."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--data", type=Path, default=DEFAULT_DATA, help="folder of rivers.csv")
    options.add_argument("--rivers", nargs="+", metavar="NAME", help="these rivers only")
    options.add_argument("--cache", type=Path, help="folder in which to keep drawn parameters")
    return options


def rivers(data: Path = DEFAULT_DATA, names: list[str] | None = None) -> list[River]:
    """The rivers of rivers.csv: all of them, or those named."""
    if not (data / "rivers.csv").exists():
        raise SystemExit(f"there is no rivers.csv in {data}; give its folder with --data")
    table = pd.read_csv(data / "rivers.csv", dtype=str, index_col="river")
    if unknown := set(names or ()) - set(table.index):
        raise SystemExit(f"rivers.csv does not list {', '.join(sorted(unknown))}")
    return [
        River(name, **table.loc[name], path=data / "rivers" / f"{name}.csv")
        for name in names or table.index
    ]
