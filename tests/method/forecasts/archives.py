"""Small synthetic archives of ensemble forecasts, whose true distributions are known."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import sistercube as sc

TRAIN = ":2004"
LATER = {"issue_time": slice("2005", None)}


def persistent(rng, length, persistence):
    return lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], rng.normal(size=length))


def gauge(length=2600, freq="D", seed=0):
    """A seasonal river from 2000 on."""
    time = pd.date_range("2000", periods=length, freq=freq)
    flow = 0.5 * persistent(np.random.default_rng(seed), length, 0.95)
    flow += 0.5 * np.sin(2 * np.pi * time.day_of_year.to_numpy() / 365.25)
    return xr.DataArray(10 * np.exp(flow), {"time": time}, attrs={"units": "m3 s-1"})


def archive(observed, every=4, leads=(1, 2, 4), members=9, spread=0.1, drift=0.0, seed=1):
    """Members that scatter as their mean errs, in logs, and share a drift that they do not show."""
    rng, time = np.random.default_rng(seed), observed.indexes["time"]
    issues = np.arange(0, len(time) - max(leads), every)
    centre = observed.values * np.exp(drift * persistent(np.random.default_rng(7), len(time), 0.98))
    centre = centre[issues[:, None] + leads]
    noise = rng.normal(size=centre.shape) + rng.normal(size=(members, *centre.shape))
    coords = {
        "member": np.arange(members),
        "issue_time": time.to_numpy()[issues],
        "lead_time": pd.to_timedelta([(time[1] - time[0]) * lead for lead in leads]),
    }
    return xr.DataArray(centre * np.exp(spread * noise), coords, attrs=observed.attrs)


def trained(forecasts, observed, error_model="forecast", **options):
    options = {"period": TRAIN, "update": 1, "levels": [0.9]} | options
    return sc.fit(forecasts, observed, error_model=error_model, **options)


def bands(fit, forecasts, observed, **options):
    return fit.predict(forecasts, observed=observed, **options)["predictive_quantile"].compute()


def coverage(found, observed):
    came = observed.sel(time=found["time"])
    return float(((found.sel(quantile=0.05) <= came) & (came <= found.sel(quantile=0.95))).mean())


def log_width(found):
    return np.log(found.sel(quantile=0.95) / found.sel(quantile=0.05))
