"""Small synthetic inputs that many tests share."""

import numpy as np
import pandas as pd
import xarray as xr

import sistercube as sc


def river(n_sisters=6, length=900, seed=0, start="2000-01-01", **sizes):
    """Sisters and observations with persistent errors that grow with the flow."""
    rng = np.random.default_rng(seed)
    shape = (length, *sizes.values())
    state, noise = rng.normal(size=shape), rng.normal(size=shape)
    for t in range(1, length):
        state[t] = 0.9 * state[t - 1] + 0.44 * state[t]
        noise[t] = 0.9 * noise[t - 1] + 0.44 * noise[t]
    coords = {"time": pd.date_range(start, periods=length)}
    coords |= {dim: np.arange(size) for dim, size in sizes.items()}
    flow = xr.DataArray(np.exp(0.7 * state), dims=("time", *sizes), coords=coords)
    power = xr.DataArray(rng.uniform(0.8, 1.2, n_sisters), coords={"sister": np.arange(n_sisters)})
    sisters = (flow**power).transpose("sister", ...).assign_attrs(units="mm d-1")
    return sisters, (flow * np.exp(0.3 * noise)).assign_attrs(units="mm d-1")


#: Keywords of `run` that take a fraction of a second, and periods for `sc.synthetic_river`.
QUICK = {"model": "gr4j", "n_sisters": 12, "method": "perturb"}
PERIODS = {"calibrate": "2001:2003", "train": "2004:2005", "predict": "2006:"}


def stations(names=("007", "Loire", "b")):
    """Synthetic records of seven years, each a little later than the last."""
    rivers = [
        sc.synthetic_river(years=7 + n, seed=n).isel(time=slice(400 * n, None))
        for n in range(len(names))
    ]
    return xr.concat(rivers, pd.Index(names, name="station", dtype=object), join="outer")


def sister_record(**options):
    """`river` as a record."""
    sisters, observed = river(**options)
    return xr.Dataset({"sister_prediction": sisters, "observed": observed})
