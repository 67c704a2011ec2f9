import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sistercube as sc
from tests.samples import river


def bands(sisters, observed, **options):
    fit = sc.fit(sisters, observed, period="2000:2001", **options)
    return fit.predict(sisters, period="2002", observed=observed)["predictive_quantile"].compute()


def changed_from(observed, day):
    return observed.where(observed["time"] < np.datetime64(day), observed * 3 + 1)


def first_change(before, after):
    return before["time"].values[(before != after).any("quantile").values][0]


@pytest.mark.parametrize("variant", [1, 2, 3, "mean"])
def test_without_update_later_observations_change_nothing(variant):
    sisters, observed = river()
    options = {"variant": variant, "transform": "log", "predictors": ["mean30"]}
    changed = bands(sisters, observed.where(observed["time"].dt.year < 2002, -5.0), **options)
    xr.testing.assert_identical(bands(sisters, observed, **options), changed)


@pytest.mark.parametrize("variant", [1, 2, "mean"])
@pytest.mark.parametrize("update", [1, 4])
def test_an_observation_counts_exactly_update_steps_later(variant, update):
    sisters, observed = river()
    before, after = (
        bands(sisters, known, update=update, variant=variant)
        for known in (observed, changed_from(observed, "2002-03-01"))
    )
    assert first_change(before, after) == np.datetime64("2002-03-01") + update


@pytest.mark.parametrize(
    "lead",
    [
        xr.Variable("lead_time", [0, 2, 5]),
        xr.Variable("lead_time", pd.to_timedelta([0, 2, 5], "D")),
        xr.Variable("lead_time", [0, 48, 120], {"units": "hours"}),
    ],
)
def test_only_observations_known_at_issue_count_for_each_lead_time(lead):
    sisters, observed = river()
    sisters = sisters.expand_dims(lead_time=3).assign_coords(lead_time=lead)
    before = bands(sisters, observed, update=1)
    after = bands(sisters, changed_from(observed, "2002-03-01"), update=1)
    for position, lag in enumerate([1, 2, 5]):
        found = first_change(before[..., position], after[..., position])
        assert found == np.datetime64("2002-03-01") + lag


def test_a_lead_time_in_m_is_not_taken_for_minutes():
    sisters, observed = river()
    lead = xr.Variable("lead_time", [1, 2], {"units": "m"})
    with pytest.raises(sc.InputError, match="in 'm' cannot be counted"):
        bands(sisters.expand_dims(lead_time=2).assign_coords(lead_time=lead), observed, update=1)


def test_the_band_widens_in_a_gap_as_an_autoregression_says():
    rng, persistence = np.random.default_rng(0), 0.8
    error = rng.normal(size=30_000)
    for t in range(1, error.size):
        error[t] += persistence * error[t - 1]
    flow = xr.DataArray(rng.normal(size=error.size), dims="time")
    observed = flow + error
    options = {"error_model": "linear", "levels": [0.9], "period": ":28999"}
    known = observed.where(np.arange(error.size) < 29_500)
    updated = sc.fit(flow, observed, update=1, **options).predict(flow, observed=known)
    width = updated["predictive_quantile"].values[29_500:] @ [-1, 0, 1]
    ahead = np.arange(1, 11)
    expected = 2 * 1.645 * np.sqrt((1 - persistence ** (2 * ahead)) / (1 - persistence**2))
    np.testing.assert_allclose(width[:10], expected, rtol=0.04)
    plain = sc.fit(flow, observed, **options).predict(flow)["predictive_quantile"]
    np.testing.assert_allclose(updated["predictive_quantile"][29_600:], plain[29_600:], atol=1e-9)


def test_without_observations_an_updating_fit_warns_and_gives_the_plain_band():
    sisters, observed = river()
    with pytest.warns(sc.SistercubeWarning, match="none were given"):
        prediction = sc.fit(sisters, observed, update=1).predict(sisters)
    plain = sc.fit(sisters, observed).predict(sisters)
    xr.testing.assert_allclose(prediction["predictive_quantile"], plain["predictive_quantile"])
