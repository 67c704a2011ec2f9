"""Small regions and grids, for the tests of the regional error model."""

from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sistercube.error_models import network
from sistercube.error_models.regional import gauged, ungauged
from tests.samples import river

REGIONAL = {"error_model": "regional", "levels": [0.8]}


@contextmanager
def steps_of_descent(count):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gauged, "_FEWEST_STEPS", count)
        patch.setattr(gauged, "_FEWEST_OWN_STEPS", count)
        patch.setattr(network, "_STEPS", count)
        patch.setattr(ungauged, "_MOST_STEPS", count)
        yield


@pytest.fixture(scope="module")
def brief_training():
    """For tests of what goes where, rather than of skill."""
    with steps_of_descent(5):
        yield


def region(stations=10, length=500, bias=0.1, seed=0):
    """Sisters and observations. Higher rivers carry more than simulated, besides a random bias."""
    sisters, observed = river(n_sisters=1, length=length, seed=seed, station=stations)
    rng = np.random.default_rng(seed)
    height = rng.permutation(np.linspace(0, 1, stations))
    coords = {
        "station": [f"s{number:02d}" for number in range(stations)],
        "elevation": ("station", 200 + 1000 * height),
    }
    size = xr.DataArray(rng.uniform(1, 5, stations), dims="station")
    factor = xr.DataArray(np.exp(height - 0.5 + rng.normal(0, bias, stations)), dims="station")
    return tuple(
        (flow * size).assign_coords(coords).assign_attrs(units="mm d-1")
        for flow in (sisters, observed * factor)
    )


def river_grid(length=120):
    """Two rivers that run down the columns 2 and 6 of 5 km cells, between hillsides and a sea."""
    area = np.full((10, 9), 25.0)
    area[:, 2], area[:, 6] = 400 * 1.3 ** np.arange(10), 90 * 1.3 ** np.arange(10)
    area[:, 8] = np.nan
    axes = {"y": 3_000_000 - 5000.0 * np.arange(10), "x": 4_000_000 + 5000.0 * np.arange(9)}
    area = xr.DataArray(area, axes, attrs={"units": "km2"})
    wave = river(n_sisters=1, length=length)[0].isel(sister=0, drop=True)
    flow = (wave * area / 100).assign_attrs(units="m3 s-1")
    return xr.Dataset({"sister_prediction": flow}, {"area": area})


def gauges_at(grid, cells, shift=(0.0, 0.0), noise=0.05):
    """Synthetic gauges of the cells (row, column), placed ``shift`` cells away from them."""
    rows, columns = (xr.DataArray(list(at), dims="station") for at in zip(*cells, strict=True))
    own = grid.isel(y=rows, x=columns)
    flow = own["sister_prediction"]
    own["observed"] = flow.copy(
        data=flow.values * np.random.default_rng(1).lognormal(0, noise, flow.shape)
    )
    return own[["observed"]].assign_coords(
        station=pd.Index([f"g{number}" for number in range(len(cells))], dtype=object),
        y=own["y"] - 5000 * shift[0],
        x=own["x"] + 5000 * shift[1],
    )
