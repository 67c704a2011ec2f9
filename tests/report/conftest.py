import json

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter
from scipy.stats import norm

import sistercube as sc
from sistercube.cube.probabilities import probabilities_for
from sistercube.report import write_report


def synthetic(time=None, *, persistence=0.8, levels=None, **labels):
    """A prediction whose bands are exactly right for its synthetic observations."""
    time = xr.date_range("2001", periods=2191) if time is None else time
    coords = {"time": time, **labels}
    shape = [len(values) for values in coords.values()]
    noise = np.random.default_rng(0).normal(size=(shape[0] + 500, *shape[1:]))
    errors = lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], noise, axis=0)[500:]
    errors = xr.DataArray(errors, coords)
    centre = 10 + 3 * np.sin(errors["time"].copy(data=np.arange(len(time)) / 13)) + 0 * errors
    probabilities = probabilities_for(levels)
    spread = xr.DataArray(norm.ppf(probabilities), {"quantile": probabilities})
    settings = {"model": "gr4j", "error_model": "quantile", "transform": "none", "update": None}
    return xr.Dataset(
        {
            "predictive_quantile": (centre + spread).assign_attrs(units="m3 s-1"),
            "observed": centre + errors,
        },
        attrs={"settings": json.dumps(settings)},
    )


@pytest.fixture(scope="session")
def prediction_of():
    return synthetic


@pytest.fixture
def report_of(tmp_path):
    def write(prediction):
        sc.save(prediction, tmp_path / "prediction.nc")
        return write_report(tmp_path)

    return write
