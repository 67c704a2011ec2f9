"""Store the files that the present format version still lacks: python tests/formats/make_missing.py

They stand for what users have stored, so none that exists is ever made again. All are synthetic.
"""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import sistercube as sc
from sistercube.error_models import ERROR_MODELS
from sistercube.storage.versions import FORMAT_VERSION

FOLDER = Path(__file__).parent / str(FORMAT_VERSION)


def region():
    record = sc.synthetic_region(stations=8, years=3)
    record["sister_prediction"] = record["sister_prediction"] * xr.DataArray(
        [0.9, 1.1], {"sister": [0, 1]}
    )
    return record


def river():
    return region().isel(station=0, drop=True)


def archive():
    """Weekly forecasts for two lead times, whose members are the river's sisters."""
    record = river()
    issues, leads = record.indexes["time"][:-3:7], pd.to_timedelta([1, 2], "D")
    valid = xr.DataArray(
        np.add.outer(issues.values, leads), {"issue_time": issues.values, "lead_time": leads}
    )
    forecasts = record["sister_prediction"].sel(time=valid).drop_vars("time")
    return xr.Dataset({"sister_prediction": forecasts, "observed": record["observed"]})


def store_fit(name):
    """A fit, and beside it some input and the bands that it gave."""
    record = {"forecast": archive, "regional": region}.get(name, river)()
    update = 1 if name in ("forecast", "quantile") else None
    fit = sc.fit(record, record, error_model=name, levels=[0.8], update=update)
    given = record.tail(
        {dim: 5 if dim == "issue_time" else 40 for dim in {"time", "issue_time"} & set(record.dims)}
    )
    given = given[["sister_prediction", "observed"]]
    bands = fit.predict(given, observed=given)["predictive_quantile"]
    fit.save(FOLDER / "fits" / f"{name}.nc")
    sc.save(given.assign(expected=bands.variable), FOLDER / "predictions" / f"{name}.nc")


def store_run(name, format):
    """A run, and beside it the next days' input and the bands that it gave."""
    record = sc.synthetic_river(years=4)
    periods = {"calibrate": "2002", "train": "2003", "predict": "2004-01:2004-02"}
    options = {"n_sisters": 3, "method": "random", "levels": [0.8], "update": 1, **periods}
    result = sc.run(record.sel(time=slice("2004-02")), model="cemaneige-gr4j", **options)
    result.save(FOLDER / name, format=format, report=False)
    for table in (FOLDER / name).glob("*.csv"):
        table.unlink()
    if format == "zarr":  # Hundreds of small files.
        shutil.make_archive(FOLDER / name, "zip", FOLDER / name)
        shutil.rmtree(FOLDER / name)
    if not (FOLDER / "next_days.nc").exists():
        new = record.sel(time=slice("2004-03-01", "2004-03-10"))
        bands = result.predict(new).prediction["predictive_quantile"].reset_coords(drop=True)
        sc.save(new.assign(expected=bands), FOLDER / "next_days.nc")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.SistercubeWarning)
    for name in ERROR_MODELS:
        if not (FOLDER / "fits" / f"{name}.nc").exists():
            store_fit(name)
    for name, format in (("run", "netcdf"), ("run-zarr", "zarr")):
        if not (FOLDER / name).exists() and not (FOLDER / f"{name}.zip").exists():
            store_run(name, format)
