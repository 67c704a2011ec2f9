import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm

PROBABILITIES = [0.025, 0.1, 0.5, 0.9, 0.975]


def synthetic(seed=0, steps=120, **sizes):
    """Normal bands around a wandering centre, and observations with gaps."""
    rng = np.random.default_rng(seed)
    coords = {"time": pd.date_range("2001-01-01", periods=steps), "quantile": PROBABILITIES}
    coords |= {dim: [f"{dim}{i}" for i in range(size)] for dim, size in sizes.items()}

    def draw(*dims):
        shape = [len(coords[dim]) for dim in dims]
        return xr.DataArray(rng.normal(size=shape), {dim: coords[dim] for dim in dims})

    spread = xr.DataArray(norm.ppf(PROBABILITIES), {"quantile": PROBABILITIES})
    bands = 5 + draw("time", *sizes) + spread * np.exp(0.3 * draw("time", *sizes))
    observed = 5 + draw("time", *(dim for dim in sizes if dim != "sister"))
    observed = observed.where(rng.random(observed.shape) > 0.1)
    attrs = {"units": "mm d-1", "standard_name": "runoff_flux", "comment": "synthetic"}
    return bands.assign_attrs(attrs), observed.assign_attrs(attrs)


@pytest.fixture(scope="session")
def make():
    return synthetic
