"""Build the benchmarks' data folder from public files that you have downloaded and unpacked.

    python benchmarks/build_data.py DOWNLOADS [SET...]

Files are found by name anywhere under DOWNLOADS, and nothing is fetched. README.md, beside this
script, lists the sources. The French rivers need `pip install rdata`.
"""

import argparse
import shutil
import sys
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from common import DEFAULT_DATA
from scipy.special import inv_boxcox

Study = dict[str, Any]

UNITS = dict.fromkeys(("observed", "simulated", "precipitation", "pet"), "mm d-1") | {
    "temperature": "degC",
    "longitude": "degrees_east",
    "latitude": "degrees_north",
    "area": "km2",
}
KM2_IN_A_SQUARE_MILE = 1.609344**2
#: Volumes a day, in m³/s.
MILLION_M3 = 1e6 / 86_400
THOUSAND_ACRE_FEET = 1000 * 43_560 * 0.3048**3 / 86_400


class SourceError(Exception):
    """A public file is absent, or is not as this script knows it."""


class Downloads:
    """The files under a folder, found by the end of their path."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._by_name: dict[str, list[Path]] = {}
        for path in sorted(folder.rglob("*")):
            self._by_name.setdefault(path.name, []).append(path)

    def find(self, ending: str) -> Path:
        found = [path for path in self._by_name.get(Path(ending).name, ()) if path.match(ending)]
        if not found:
            raise SourceError(f"there is no {ending} under {self.folder}")
        if len(found) > 1:
            raise SourceError(f"both {found[0]} and {found[1]} could be meant; move one away")
        return found[0]


def read_airgr(downloads: Downloads, gauge: str) -> pd.DataFrame:
    path = downloads.find(f"{gauge}.rda")
    import rdata

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "POSIXct": lambda seconds, _: seconds}
    table = rdata.read_rda(path, constructor_dict=classes)[gauge]["TS"]
    table.index = pd.to_datetime(table["Date"], unit="s")
    names = {"Ptot": "precipitation", "Evap": "pet", "Temp": "temperature", "Qmmd": "observed"}
    return table[list(names)].rename(columns=names)


def read_mopex(downloads: Downloads, gauge: str) -> pd.DataFrame:
    table = pd.read_fwf(
        downloads.find(f"{gauge}.dly"),
        widths=[4, 2, 2, 10, 10, 10, 10, 10],
        names=["year", "month", "day", "precipitation", "pet", "observed", "warmest", "coldest"],
    ).replace(-99, np.nan)
    table.index = pd.to_datetime(table[["year", "month", "day"]])
    table["temperature"] = ((table["warmest"] + table["coldest"]) / 2).round(2)
    return table[["precipitation", "pet", "temperature", "observed"]]


def read_camels_ch(downloads: Downloads, gauge: str) -> pd.DataFrame:
    names = {
        "discharge_spec(mm/d)": "observed",
        "discharge_spec_sim(mm/d)": "simulated",
        "precipitation_sim(mm/d)": "precipitation",
        "pet_sim(mm/d)": "pet",
        "temperature_sim(degC)": "temperature",
    }
    paths = [downloads.find(f"CAMELS_CH_{kind}_based_{gauge}.csv") for kind in ("obs", "sim")]
    observed, simulated = (pd.read_csv(path, index_col="date", parse_dates=True) for path in paths)
    return observed.join(simulated)[list(names)].rename(columns=names)


def build_rivers(downloads: Downloads, study: Study, data: Path) -> None:
    records, rows = {}, []
    for group in study["rivers"]:
        french = group["group"] == "france"
        for gauge in group["gauges"].split():
            record = (read_airgr if french else read_mopex)(downloads, gauge)
            records[gauge] = record if french else record.loc[slice(*study["usa"]["years"])]
            rows.append({"river": gauge} | {k: v for k, v in group.items() if k != "gauges"})
    for gauge, record in records.items():
        record.to_csv(_place(data, f"rivers/{gauge}.csv"), index_label="date")
    pd.DataFrame(rows).to_csv(_place(data, "rivers.csv"), index=False)


def build_switzerland(downloads: Downloads, study: Study, data: Path) -> None:
    def read(topic: str) -> pd.DataFrame:
        path = downloads.find(f"CAMELS_CH_{topic}_attributes.csv")
        table = pd.read_csv(path, skiprows=1, index_col="gauge_id", encoding="latin-1")
        return table.rename(index=str)

    land, cover = read("topographic"), read("landcover")
    attributes = {
        "longitude": land["gauge_lon"],
        "latitude": land["gauge_lat"],
        "area": land["area"],
        "elevation": land["elev_mean"],
        "slope": land["slope_mean"],
        "ice": cover["ice_perc"],
        "lakes": cover["inwater_perc"],
        "forest": cover["dwood_perc"] + cover["mixed_wood_perc"] + cover["ewood_perc"],
        "reservoirs": read("humaninfluence")["num_reservoir"],
    }
    region = _region(downloads, read_camels_ch, study["switzerland"], attributes)
    region.to_netcdf(_place(data, "regions/switzerland.nc"))


def build_usa(downloads: Downloads, study: Study, data: Path) -> None:
    def read(name: str) -> pd.DataFrame:
        """Columns are numbered from 1, after the gauge."""
        table = pd.read_csv(downloads.find(name), sep=r"\s+", header=None, dtype={0: str})
        return table.set_index(0)

    gauges, soil, cover = read("allrfc438.gls"), read("HYD_PROP.438"), read("IGBPTABP.438")
    attributes = {
        "longitude": gauges[1],
        "latitude": gauges[2],
        "area": (gauges[3] * KM2_IN_A_SQUARE_MILE).round(1),
        "porosity": soil[1],
        "wilting_point": soil[3],
        "conductivity": soil[6],
        "forest": cover[[1, 2, 3, 4, 5]].sum(axis=1),
        "cropland": cover[[12, 14]].sum(axis=1),
    }
    region = _region(downloads, read_mopex, study["usa"], attributes)
    region.to_netcdf(_place(data, "regions/usa.nc"))


def _region(
    downloads: Downloads,
    read: Callable[[Downloads, str], pd.DataFrame],
    chosen: Study,
    attributes: dict[str, pd.Series],
) -> xr.Dataset:
    gauges = chosen["gauges"].split()
    records = {gauge: read(downloads, gauge).loc[slice(*chosen["years"])] for gauge in gauges}
    region = pd.concat(records, names=["station", "time"]).to_xarray().sel(station=gauges)
    for name, values in attributes.items():
        region.coords[name] = ("station", values.loc[gauges].to_numpy(float))
    for name in UNITS.keys() & region.variables.keys():
        region[name].attrs["units"] = UNITS[name]
    return region


def build_folsom(downloads: Downloads, study: Study, data: Path) -> None:
    """The source has Box-Cox transforms of the volumes of the first 1 to 14 days."""
    powers = pd.read_csv(downloads.find("Box_Cox_trans_lambda.csv"), index_col="n_day")
    totals = []
    for days, power in powers["fitted_lambda"].items():
        table = pd.concat(
            pd.read_csv(downloads.find(f"*_{part}19/FOL_Box_Cox_{days}_total.csv"), index_col=0)
            for part in ("before", "after")
        )
        totals.append(inv_boxcox(table.drop(columns="obs"), power))
    issues = totals[0].index
    daily = np.diff([total.loc[issues] for total in totals], axis=0, prepend=0).T
    inflow = pd.read_csv(downloads.find("Folsom_observed_operations.csv"), index_col="date")
    inflow.index = pd.to_datetime(inflow.index, format="%m/%d/%Y")
    archive = _archive(
        daily * THOUSAND_ACRE_FEET,
        pd.to_datetime(issues.astype(str), format="%Y%m%d"),
        pd.to_timedelta(powers.index, unit="D"),
        inflow["netinflow-mcm"] * MILLION_M3,
    )
    archive.to_netcdf(_place(data, "forecasts/folsom.nc"))


def build_glofas(downloads: Downloads, study: Study, data: Path) -> None:
    def read(name: str) -> xr.DataArray:
        path = downloads.find(f"{name}_G0518.nc")
        return xr.load_dataset(path, decode_timedelta=True)["dis24"].squeeze()

    flow = read("GloFAS-v2.2_river_discharge_reforecast").transpose("number", "time", "step")
    truth = read("GloFAS-ERA5_v2.1_river_discharge_reanalysis")
    observed = pd.Series(truth.values, truth["valid_time"].values)
    archive = _archive(flow.values, flow.indexes["time"], flow.indexes["step"], observed)
    archive.to_netcdf(_place(data, "forecasts/glofas.nc"))


def build_korea(downloads: Downloads, study: Study, data: Path) -> None:
    """A file for each month, which starts on its first day: the issue is the day before."""
    first, last = study["korea"]["months"]
    months = pd.date_range(first, last, freq="MS")
    tables = [
        pd.read_csv(
            downloads.find(f"*ESP/in/leadtime_6/I_fore_{m.year}_{m.month}.csv"), index_col=0
        )
        for m in months
    ]
    days = min(len(table) for table in tables)
    path = downloads.find("South Korea/data/observed_data.csv")
    inflow = pd.read_csv(path, index_col="Date", parse_dates=True).filter(regex="(?i)inflow")
    if inflow.shape[1] != 1:
        raise SourceError(f"{path} should have one column with 'inflow' in its name; rename it")
    archive = _archive(
        np.stack([table.to_numpy()[:days].T for table in tables], axis=1) * MILLION_M3,
        months - pd.Timedelta(days=1),
        pd.to_timedelta(np.arange(1, days + 1), unit="D"),
        inflow.iloc[:, 0] * MILLION_M3,
    )
    archive.to_netcdf(_place(data, "forecasts/korea.nc"))


def _archive(
    forecast: np.ndarray, issues: pd.Index, leads: pd.Index, observed: pd.Series
) -> xr.Dataset:
    units = {"units": "m3 s-1"}
    return xr.Dataset(
        {
            "forecast": (("member", "issue_time", "lead_time"), forecast.astype("float32"), units),
            "observed": ("time", observed.to_numpy("float32"), units),
        },
        {
            "member": np.arange(len(forecast)),
            "issue_time": issues.to_numpy(),
            "lead_time": leads.to_numpy(),
            "time": observed.index.to_numpy(),
        },
    )


def build_minam(downloads: Downloads, study: Study, data: Path) -> None:
    columns = {}
    for seed in ("05", "48", "94"):
        run = pd.read_csv(downloads.find(f"13331500_{seed}_model_output.txt"), sep=r"\s+")
        run.index = pd.to_datetime({"year": run["YR"], "month": run["MNTH"], "day": run["DY"]})
        columns |= {"observed": run["OBS_RUN"], f"seed_{seed}": run["MOD_RUN"]}
    table = pd.DataFrame(columns).replace(-999, np.nan)
    table.to_csv(_place(data, "sisters/minam.csv"), index_label="date")


def build_lisflood(downloads: Downloads, study: Study, data: Path) -> None:
    source = downloads.find("LF_ETRS89_UseCase/reference/output_reference_daily/dis.nc")
    shutil.copyfile(source, _place(data, "as-found/lisflood_dis.nc"))


def _place(data: Path, name: str) -> Path:
    (data / name).parent.mkdir(parents=True, exist_ok=True)
    return data / name


SETS = {
    "rivers": build_rivers,
    "switzerland": build_switzerland,
    "usa": build_usa,
    "folsom": build_folsom,
    "glofas": build_glofas,
    "korea": build_korea,
    "minam": build_minam,
    "lisflood": build_lisflood,
}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("downloads", type=Path, help="folder of the public files")
    parser.add_argument("sets", nargs="*", metavar="SET", help=f"{', '.join(SETS)} (all)")
    parser.add_argument("--data", type=Path, default=DEFAULT_DATA, help="folder to write")
    parser.add_argument("--study", type=Path, default=Path(__file__).with_name("study.toml"))
    options = parser.parse_args(arguments)
    if unknown := set(options.sets) - set(SETS):
        parser.error(f"there is no set {', '.join(sorted(unknown))}; choose of {', '.join(SETS)}")
    study = tomllib.loads(options.study.read_text(encoding="utf-8"))
    downloads, status = Downloads(options.downloads), 0
    for name in options.sets or SETS:
        try:
            SETS[name](downloads, study, options.data)
            print(f"{name}: built in {options.data}")
        except SourceError as error:
            print(f"{name}: not built, since {error}", file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
