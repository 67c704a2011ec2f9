import html
import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter
from scipy.stats import norm

import sistercube as sc
from sistercube.cube.forecasts import at_valid_times, with_valid_time
from sistercube.cube.probabilities import probabilities_for
from sistercube.report import write_report
from sistercube.scores import score_references


def words(path, part=r"<body>.*?<script"):
    markup = re.search(part, path.read_text("utf-8"), re.DOTALL)[0]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup)).split())


def section(path, name):
    return words(path, rf'<section id="{name}".*?</section>')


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


@pytest.fixture(scope="session")
def forecast_files():
    """Sound synthetic forecasts, issued twice a week, of which the last is not yet observed."""
    rng, time = np.random.default_rng(0), pd.date_range("2001", "2003-12-29")
    gauge = xr.DataArray(rng.normal(20, 5, len(time)), {"time": time})
    issues = time[(time.year > 2001) & time.day_of_week.isin([0, 3])]
    leads = pd.to_timedelta([1, 2, 3], "D")
    deviation = xr.DataArray([1.0, 2, 3], {"lead_time": leads}).expand_dims(issue_time=issues)
    observed = at_valid_times(gauge, with_valid_time(deviation), "gauge", "forecasts")
    centre = (observed + deviation * rng.normal(size=deviation.shape)).fillna(20)
    spread = xr.DataArray(norm.ppf(probabilities_for()), {"quantile": probabilities_for()})
    bands = (centre + deviation * spread).assign_attrs(units="m3 s-1")
    prediction = xr.Dataset({"predictive_quantile": bands, "observed": observed})
    prediction["exceedance_probability"] = sc.exceedance_probability(bands, [20, 40])
    members = centre + xr.DataArray([-0.1, 0.1], dims="member")
    scores = sc.score(bands, gauge).merge(
        score_references(bands, members, gauge, reference="2001"), compat="override"
    )
    return {"prediction": prediction, "scores": scores, "record": gauge.to_dataset(name="observed")}


@pytest.fixture
def report_of(tmp_path):
    def write(prediction, **others):
        for name, dataset in {"prediction": prediction, **others}.items():
            sc.save(dataset.assign_attrs(run_id="test"), tmp_path / f"{name}.nc")
        return write_report(tmp_path)

    return write
