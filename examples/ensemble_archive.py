"""From an archive of ensemble forecasts to today's bands. The river and forecasts are synthetic.

On the command line it is

    sistercube run archive.nc --train :2007 --update 1 --out run
    sistercube predict run today.nc --observed gauge.csv --threshold 2 --out today
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import sistercube as sc

LEADS = pd.to_timedelta([1, 2, 3, 5, 7], "D")


def ensemble(gauge: xr.DataArray, issues: pd.DatetimeIndex, members: int) -> xr.DataArray:
    """What a forecasting centre might send: too low, too sure, and with a bias that drifts."""
    rng = np.random.default_rng(members)
    axes = xr.Dataset(coords={"issue_time": issues, "lead_time": LEADS})
    came = gauge.sel(time=axes["issue_time"] + axes["lead_time"]).reset_coords(drop=True)
    bias = 0.8 * np.exp(0.3 * np.sin(issues.to_julian_date().to_numpy() / 40))[:, None]
    doubt = 0.08 * np.sqrt(LEADS.days.to_numpy())
    noise = rng.normal(size=came.shape) + 0.6 * rng.normal(size=(members, *came.shape))
    forecasts = came.expand_dims(member=np.arange(members))
    return forecasts.copy(data=came.values * bias * np.exp(doubt * noise))


def main() -> None:
    gauge = sc.synthetic_river(years=11)["observed"]
    archive = ensemble(gauge, pd.date_range("2001", "2010-12-31", freq="4D"), members=11)

    # Once: learn from the earlier issues, and check on the later ones.
    fit = sc.fit(archive, gauge, period=":2007", error_model="forecast", update=1)
    later = archive.sel(issue_time=slice("2008", None))
    raw = later.quantile([0.05, 0.95], "member")
    for name, bands in (("raw", raw), ("calibrated", fit.predict(later, observed=gauge))):
        scores = sc.score(bands, gauge).sel(level=0.9).mean("lead_time")
        print(
            f"{name}: the 90 % band covers {scores['coverage']:.2f}, "
            f"with an interval score of {scores['interval_score']:.2f} mm/d"
        )

    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit.nc"))

        # Each morning: today's forecast, with any number of members, and the recent readings.
        today = ensemble(gauge, pd.to_datetime(["2011-03-01"]), members=51)
        recent = gauge.sel(time=slice("2011-01-01", "2011-03-01"))
        prediction = sc.load_fit(Path(folder, "fit.nc")).predict(today, observed=recent)

    prediction = prediction.isel(issue_time=0)
    table = prediction["predictive_quantile"].sel(quantile=[0.05, 0.5, 0.95]).to_pandas()
    table["chance above 2 mm/d"] = sc.exceedance_probability(prediction, 2).values.ravel()
    print(table.round(2))


if __name__ == "__main__":
    main()
