"""Forecasts go in and come out over (issue_time, lead_time), under every error model."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import sistercube as sc
from sistercube.method import equations, findings
from tests.method.forecasts.archives import LATER, archive, bands, coverage, gauge, trained

pytestmark = pytest.mark.filterwarnings("error::sistercube.SistercubeWarning")


def test_least_squares_at_each_lead_time_is_that_of_the_members_mean(forecasts, observed):
    found = bands(trained(forecasts, observed, "linear", update=None), forecasts, None)
    assert found.dims == ("issue_time", "lead_time", "quantile")
    assert (found["time"] == found["issue_time"] + found["lead_time"]).all()
    mean = forecasts.mean("member").isel(lead_time=-1)
    valid = mean.indexes["issue_time"] + pd.Timedelta("4D")
    used = valid.year <= 2004
    line = np.polyfit(mean[used], observed.sel(time=valid[used]), 1)
    np.testing.assert_allclose(found[:, -1, 1], np.polyval(line, mean))


@pytest.mark.parametrize("model", ["quantile", "meta-gaussian", "knn", "blend"])
def test_the_other_error_models_give_honest_bands(model, observed):
    forecasts = archive(observed, leads=(1, 3))
    found = bands(trained(forecasts, observed, model), forecasts.sel(LATER), observed)
    assert coverage(found, observed) == pytest.approx(0.9, abs=0.06)


@pytest.mark.parametrize(("model", "variant"), [("forecast", None), ("quantile", 2)])
def test_the_cubes_are_those_of_the_paper(model, variant, forecasts, observed, fit):
    fit = trained(forecasts, observed, model, variant=variant) if variant else fit
    some = forecasts.sel(LATER)[:, :20].copy()
    some[0, 3] = np.nan
    cube = fit.predict(some, observed=observed).compute()
    assert cube["error_quantile"].dims == ("sister", "issue_time", "lead_time", "quantile")
    assert cube["sister_count"][3].values.tolist() == [8] * 3
    auxiliary = cube["sister_prediction"] - equations.mirror(cube["error_quantile"])
    np.testing.assert_allclose(cube["auxiliary_quantile"], auxiliary)
    np.testing.assert_allclose(cube["predictive_quantile"], auxiliary.mean("sister").clip(min=0))
    mixed = bands(fit, some, observed, combine="distributions")
    assert (mixed[..., -1] - mixed[..., 0]).mean() > cube["predictive_quantile"].diff(
        "quantile"
    ).sum("quantile").mean()


def test_an_issue_alone_and_in_any_order_of_members_gets_the_same_band(fit, forecasts, observed):
    whole = bands(fit, forecasts, observed)
    today = forecasts[::-1, -9, :2].assign_coords(member=list("abcdefghi"))
    np.testing.assert_allclose(bands(fit, today, observed), whole[-9:-8, :2])


@pytest.fixture(scope="module", params=[("forecast", 1), ("quantile", 3)])
def with_lead_zero(request, observed):
    model, update = request.param
    forecasts = archive(observed, leads=(0, 1, 4), drift=0.3)
    fit = trained(forecasts, observed, model, update=update)
    return fit, update, forecasts, bands(fit, forecasts, observed)


@settings(max_examples=8)
@given(issue=st.integers(470, 640), lead=st.integers(0, 2), factor=st.sampled_from([0, 9, np.nan]))
def test_nothing_that_was_unknown_at_issue_moves_the_band(
    with_lead_zero, observed, issue, lead, factor
):
    fit, update, forecasts, before = with_lead_zero
    latest = 4 * issue + (0, 1, 4)[lead] - max(update, (0, 1, 4)[lead])
    others, changed = forecasts[:, issue - 1 : issue + 3].copy(), observed.copy()
    others[:, 2:] *= 5
    changed[latest + 1 :] *= factor
    with findings.silenced():
        unmoved = bands(fit, others, changed)[1, lead]
        changed[latest] *= 1.2
        moved = bands(fit, others, changed)[1, lead]
    np.testing.assert_allclose(unmoved, before[issue, lead], rtol=1e-12)
    assert not np.allclose(moved, unmoved)


def test_training_uses_no_observation_after_its_period(fit, forecasts, observed):
    changed = observed.where(observed["time"].dt.year <= 2004, observed * 7)
    xr.testing.assert_identical(trained(forecasts, changed).dataset, fit.dataset)
    in_sample = fit.predict(forecasts, observed=observed)["in_sample"]
    assert in_sample.sel(issue_time=slice(None, "2004-12-30")).all()
    assert not in_sample.sel(LATER).any()


def test_a_saved_fit_predicts_the_same(fit, forecasts, observed, tmp_path):
    fit.save(tmp_path / "fit.nc")
    after = bands(sc.load_fit(tmp_path / "fit.nc"), forecasts, observed)
    xr.testing.assert_identical(after, bands(fit, forecasts, observed))


def test_stations_are_lazy_and_fail_alone(fit, forecasts, observed, no_compute):
    factor = xr.DataArray([1.0, np.nan], {"station": ["a", "b"]})
    many = forecasts.expand_dims(station=["a", "b"]).chunk(member=4, issue_time=200, station=1)
    gauges = (observed * factor)[:, ::-1].chunk()
    with no_compute():
        prediction = trained(many, gauges).predict(many, observed=gauges, period="2005:")
    prediction = prediction.compute()
    assert prediction["status"].values.tolist() == [0, 1]
    assert "0 issues with an observation" in prediction["message"].values[1]
    expected = bands(fit, forecasts.sel(LATER), observed)
    np.testing.assert_allclose(prediction["predictive_quantile"].sel(station="a"), expected)


def test_forecasts_by_valid_time_come_back_by_valid_time(fit, forecasts, observed):
    def by_valid_time(cube):
        parts = [cube.isel(lead_time=k).drop_vars("time", errors="ignore") for k in range(3)]
        parts = [
            part.assign_coords(issue_time=part["issue_time"] + part["lead_time"]) for part in parts
        ]
        joined = xr.concat(parts, "lead_time", join="outer").rename(issue_time="time")
        return joined.assign_coords(lead_time=[1, 2, 4])

    sisters = by_valid_time(forecasts).rename(member="sister")
    prediction = trained(sisters, observed).predict(sisters, observed=observed, period="2005:")
    found = prediction["predictive_quantile"]
    assert not prediction["in_sample"].any()
    expected = by_valid_time(bands(fit, forecasts, observed)).sel(time=slice("2005", None))
    xr.testing.assert_allclose(found, expected.transpose("time", "quantile", "lead_time"))


def test_hourly_lead_times_and_other_calendars():
    observed = gauge(freq="h").convert_calendar("noleap")
    forecasts = archive(observed, every=6, leads=(1, 3, 12))
    fit = trained(forecasts, observed, period=":2000-03-10")
    found = bands(fit, forecasts, observed, period="2000-03-11:2000-03-30")
    assert coverage(found, observed) == pytest.approx(0.9, abs=0.07)


def test_a_covariate_is_read_at_the_valid_time(observed):
    release = observed.copy(data=np.random.default_rng(2).uniform(0, 8, observed.size))
    forecasts, given = archive(observed, spread=0.01), {"covariates": {"release": release}}
    fit = trained(forecasts, observed + release, "quantile", update=None, **given)
    found = bands(fit, forecasts.sel(LATER), None, **given)
    np.testing.assert_allclose(found[..., 1], (observed + release).sel(time=found["time"]), 0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign_coords(lead_time=[1, 2, 4]), "hours or days"),
        (lambda f: f[:, [0, 1, 1]], "2000-01-05 is duplicated"),
        (lambda f: f.assign_coords(lead_time=f["lead_time"] * 2), "never seen the lead times 8 d"),
        (lambda f: f.assign_attrs(units="ft3 s-1"), "units differ"),
        (lambda f: f.where(f["issue_time"] != f["issue_time"][1], np.inf), "infinite.*2000-01-05"),
        (lambda f: f * np.nan, "no values"),
        (lambda f: f[:, :, 0].drop_vars("lead_time").rename(issue_time="time"), "no forecasts"),
    ],
)
def test_faulty_forecasts_are_refused(change, message, fit, forecasts, observed):
    with pytest.raises(sc.InputError, match=message):
        fit.predict(change(forecasts), observed=observed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error_model": "quantile", "variant": 1}, "exchangeable"),
        ({"period": "2000-01"}, "8 issues with an observation"),
        ({"period": "1990"}, "holds no data"),
    ],
)
def test_faulty_settings_are_refused(options, message, forecasts, observed):
    with pytest.raises(sc.InputError, match=message):
        trained(forecasts, observed, **options)


def test_a_gauge_with_other_stamps_than_in_training_is_refused(fit, forecasts, observed):
    later = observed.assign_coords(time=observed["time"] + pd.Timedelta("9h"))
    with pytest.raises(sc.InputError, match="stamps differ: 2007-02-12T09:00"):
        fit.predict(forecasts, observed=later)


def test_a_fit_to_a_simulation_takes_no_forecasts(forecasts, observed):
    with pytest.raises(sc.InputError, match="fit an archive"):
        sc.fit(observed * 1.1, observed, levels=[0.9]).predict(forecasts)


def test_a_lead_time_without_training_gets_no_band_and_a_warning(forecasts, observed):
    short = forecasts.copy()
    short[:, :500, -1] = np.nan
    with pytest.warns(sc.SistercubeWarning, match="lead times 4 days have too few"):
        found = bands(trained(short, observed, "quantile"), forecasts, observed)
    assert found.notnull().all(["issue_time", "quantile"]).values.tolist() == [True, True, False]
