import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import sistercube as sc
from sistercube.cube.transforms import Transform
from sistercube.method.predictors import Surroundings, build
from tests.samples import river


@given(st.integers(0, 999), st.integers(1, 9))
def test_lags_and_means_are_pandas_within_each_unbroken_run(seed, steps):
    rng = np.random.default_rng(seed)
    number = np.flatnonzero(rng.random(80) > 0.08)
    values = np.where(rng.random(number.size) < 0.08, np.nan, rng.normal(size=number.size))
    around = Surroundings(number, number * 0.0, {}, values * np.nan, 0)
    names = ["sister", f"sister:lag{steps}", f"sister:mean{steps}", f"sister:anomaly{steps}:abs"]
    columns = build(names, values[None], around)[0]
    series = pd.Series(values, number).dropna()
    runs = series.groupby((series.index.diff() != 1).cumsum())
    lag = runs.shift(steps).fillna(runs.transform("first"))
    mean = runs.transform(lambda run: run.rolling(steps, min_periods=1).mean())
    for column, expected in zip(columns[1:], (lag, mean, (series - mean).abs()), strict=True):
        np.testing.assert_allclose(column, expected.reindex(number), atol=1e-12)


@pytest.mark.parametrize("name", ["sqrt", "log", "box-cox", "box-cox:0.4"])
def test_transforms_rise_and_invert_through_zero(name):
    transform, flow = Transform.parse(name), np.array([-0.1, 0, 1e-9, 0.3, 500])
    forward = transform.forward(flow, 0.02)
    assert (np.diff(forward) > 0).all()
    np.testing.assert_allclose(transform.backward(forward, 0.02), flow, rtol=1e-12)
    expected = (
        np.sqrt(flow[1:]) if name == "sqrt" else special.boxcox1p(flow[1:] / 0.02, transform.power)
    )
    np.testing.assert_allclose(forward[1:], expected)


def test_the_log_transform_recovers_a_lognormal_error():
    rng = np.random.default_rng(0)
    flow = xr.DataArray(rng.uniform(10, 30, 20_000), dims="time")
    observed = flow * rng.lognormal(0, 0.3, flow.size)
    fit = sc.fit(flow, observed, error_model="linear", transform="log", levels=[0.9])
    ratio = (fit.predict(flow)["predictive_quantile"] / flow).mean("time")
    np.testing.assert_allclose(ratio, stats.lognorm.ppf([0.05, 0.5, 0.95], 0.3), rtol=0.015)


def test_predictors_reach_back_before_the_period():
    sisters, observed = river()
    rain = observed.shift(time=3, fill_value=1.0).rename("rain")
    options = {
        "predictors": ["lag2:mean30", "season", "rain:mean7"],
        "covariates": rain,
        "update": 3,
    }
    fit = sc.fit(sisters, observed, period="2000:2001", **options)
    known = {"covariates": rain, "observed": observed.where(observed["time"].dt.month != 2)}
    whole = fit.predict(sisters, **known)["predictive_quantile"]
    part = fit.predict(sisters, period="2002-03", **known)["predictive_quantile"]
    xr.testing.assert_equal(part, whole.sel(time="2002-03"))
    with pytest.raises(sc.InputError, match="trained with the covariates rain"):
        fit.predict(sisters, observed=observed)


def test_a_gap_in_a_covariate_warns_and_still_gives_a_band():
    sisters, observed = river()
    rain = observed.shift(time=3).rename("rain")
    with pytest.warns(sc.SistercubeWarning, match="'rain' is missing at 3 steps"):
        bands = sc.fit(sisters, observed, covariates=rain).predict(sisters, covariates=rain)
    assert bands["predictive_quantile"].notnull().all()
