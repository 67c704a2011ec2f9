"""The chance of flow on intermittent rivers, beside climatology.

    python benchmarks/dry_rivers.py

The rivers are those of rivers.csv, on which the method was developed, and the others of
regions/usa.nc, that are dry on 1 % of their training days or more. The ratio is the Brier score of
`exceedance_probability(prediction, 0)` over that of the share of wet days in training.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import xarray as xr
from common import parser, rivers

import sistercube as sc

USA_PERIODS = ("1960:1972", "1973:1984", "1985:1999")


def records(data: Path) -> Iterator[tuple[str, str, xr.Dataset, tuple[str, ...]]]:
    """Each river's group, name, record and three periods."""
    listed = rivers(data)
    for river in listed:
        periods = (river.calibrate, river.train, river.predict)
        yield "development", river.name, river.record(), periods
    region = xr.load_dataset(data / "regions" / "usa.nc")
    for name in region.indexes["station"].difference([river.name for river in listed]):
        yield "held out", name, region.sel(station=name, drop=True), USA_PERIODS


def study(record: xr.Dataset, calibrate: str, train: str, predict: str) -> dict[str, float] | None:
    observed = record["observed"].dropna("time")
    usual = float((observed.sel(time=slice(*train.split(":"))) > 0).mean())
    if not usual <= 0.99:
        return None
    parameters = sc.sample_parameters("gr4j", record, period=calibrate, n_sisters=50)
    sisters = sc.simulate("gr4j", parameters, record).compute()
    wet = observed.sel(time=slice(*predict.split(":"))) > 0
    found = {"dry in training": 1 - usual, "dry later": 1 - float(wet.mean())}
    for label, update in (("ratio", None), ("ratio, update=1", 1)):
        fit = sc.fit(sisters, record["observed"], period=train, update=update)
        prediction = fit.predict(sisters, period=predict, observed=record["observed"])
        brier = ((sc.exceedance_probability(prediction, 0) - wet) ** 2).mean()
        found[label] = float(brier / ((usual - wet) ** 2).mean())
    return found


def main() -> None:
    warnings.simplefilter("ignore", sc.SistercubeWarning)
    rows = {
        (group, name): found
        for group, name, record, periods in records(parser(__doc__).parse_args().data)
        if (found := study(record, *periods))
    }
    table = pd.DataFrame(rows).T
    print(table.round(3).to_string(), end="\n\n")
    print(table.filter(like="ratio").groupby(level=0).agg(["count", "median", "max"]).round(2))


if __name__ == "__main__":
    main()
