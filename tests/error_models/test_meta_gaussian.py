import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sistercube as sc

OPTIONS = {"error_model": "meta-gaussian", "floor": None}


def series(values):
    return xr.DataArray(np.asarray(values, float), dims="time")


def error_quantiles(sister, error, at, **options):
    fit = sc.fit(series(sister), series(sister - error), **OPTIONS, **options)
    return fit.predict(series(at))["error_quantile"].isel(sister=0)


def test_it_recovers_a_normal_copula_with_skewed_margins():
    rho, margin = 0.7, stats.gamma(3)
    normal = np.random.default_rng(0).multivariate_normal([0, 0], [[1, rho], [rho, 1]], 100_000)
    sister, error = np.exp(normal[:, 0]), margin.ppf(stats.norm.cdf(normal[:, 1]))
    at = np.array([-1.5, 0, 1.5])
    found = error_quantiles(sister, error, np.exp(at), levels=[0.8, 0.95])
    scores = rho * at[:, None] + np.sqrt(1 - rho**2) * stats.norm.ppf(found["quantile"])
    np.testing.assert_allclose(found, margin.ppf(stats.norm.cdf(scores)), rtol=0.04)


def test_a_further_predictor_is_used():
    sister, rain, noise = np.random.default_rng(0).normal(size=(3, 20_000))
    observed, covariates = series(sister + 2 * rain + noise), {"rain": series(rain)}
    fit = sc.fit(series(sister), observed, covariates=covariates, levels=[0.8], **OPTIONS)
    bands = fit.predict(series([0, 0]), covariates={"rain": series([-1, 1])})["predictive_quantile"]
    np.testing.assert_allclose(bands, stats.norm.ppf([0.1, 0.5, 0.9], [[-2], [2]]), atol=0.08)


@pytest.mark.filterwarnings("ignore:the level")
def test_quantiles_go_on_widening_beyond_a_short_sample():
    sister, error = np.random.default_rng(0).normal(size=(2, 30))
    found = error_quantiles(sister, error, [0, 0], levels=[0.99, 0.999]).values[0]
    assert found[0] < found[1] < error.min()
    assert found[-1] > found[-2] > error.max()


def test_tied_errors_keep_their_share():
    rng = np.random.default_rng(0)
    error = np.where(rng.random(50_000) < 0.6, 0, rng.exponential(size=50_000))
    found = error_quantiles(rng.gamma(2, size=50_000), error, [1, 2], quantiles=[0.1, 0.5])
    np.testing.assert_allclose(found, [[0, 0, np.log(4)]] * 2, atol=0.05)


@settings(max_examples=8)
@given(st.integers(0, 99), st.floats(0, 1), st.integers(0, 2), st.floats(-6, 6))
def test_quantiles_are_ordered_and_scale_with_the_data(seed, dry, digits, power):
    rng = np.random.default_rng(seed)
    sister = (rng.gamma(2, size=60) * (rng.random(60) >= dry)).round(digits)
    error = np.round(8 * sister * rng.normal(size=60)) / 8
    scale, at = 2.0 ** round(3 * power), np.array([-1, 0, 0.5, 3, 1e3])
    found = error_quantiles(sister, error, at, levels=[0.5, 0.9], crossing="keep").values
    assert (np.diff(found) >= -1e-12).all()
    scaled = error_quantiles(sister * scale, error * scale, at * scale, levels=[0.5, 0.9])
    np.testing.assert_allclose(scaled / scale, found, atol=1e-9)
