"""How often real records are warned of, where nearly every warning is a false alarm.

    python benchmarks/findings.py

Each river is fitted and predicted on its usual periods, without and with update. The forty rivers
keep every 50th of their 1,000 sisters, the American region has 20 that are calibrated here, and
the Swiss region has the national model's one simulation.
"""

import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import xarray as xr
from common import DEFAULT_MODEL, parser, rivers

import sistercube as sc
from sistercube.method import findings

#: A river's name, sisters and observations, and its train and predict periods.
Case = tuple[str, xr.DataArray, xr.DataArray, str, str]


def forty(data: Path, cache: Path | None) -> Iterator[Case]:
    for river in rivers(data):
        record, parameters = river.record(), river.parameters(cache=cache)
        sisters = sc.simulate(DEFAULT_MODEL, parameters.isel(sister=slice(None, None, 50)), record)
        yield river.name, sisters.compute(), record["observed"], river.train, river.predict


def swiss(data: Path, cache: Path | None) -> Iterator[Case]:
    region = xr.load_dataset(data / "regions" / "switzerland.nc")
    for name in region["station"].values:
        river = region.sel(station=name)
        yield name, river["simulated"], river["observed"], "1992:2008", "2009:2020"


def american(data: Path, cache: Path | None) -> Iterator[Case]:
    region = xr.load_dataset(data / "regions" / "usa.nc")
    for name in region["station"].values:
        river, kept = region.sel(station=name), cache / f"usa-{name}.nc" if cache else None
        if kept and kept.exists():
            parameters = xr.load_dataset(kept)
        else:
            parameters = sc.sample_parameters(
                DEFAULT_MODEL, river, period="1960:1972", n_sisters=20
            )
            if kept:
                sc.save(parameters, kept)
        sisters = sc.simulate(DEFAULT_MODEL, parameters, river).compute()
        yield name, sisters, river["observed"], "1973:1984", "1985:1999"


def main() -> None:
    sets = {"forty": forty, "swiss": swiss, "american": american}
    options = parser(__doc__)
    options.add_argument("--sets", nargs="+", choices=sets, default=list(sets))
    arguments = options.parse_args()
    warnings.simplefilter("ignore", sc.SistercubeWarning)
    for title in arguments.sets:
        warned: Counter[int | None] = Counter()
        count = 0
        for name, sisters, observed, train, predict in sets[title](arguments.data, arguments.cache):
            count, lines = count + 1, {}
            for update in (None, 1):
                fit = sc.fit(sisters, observed, period=train, variant="mean", update=update)
                found = findings.messages(fit.predict(sisters, period=predict, observed=observed))
                warned[update] += bool(found)
                lines |= dict.fromkeys(found)
            print("".join(f"  {name}: {line}\n" for line in lines), end="", flush=True)
        print(f"{title}: {warned[None]} of {count} rivers warned of, {warned[1]} with update=1")


if __name__ == "__main__":
    main()
