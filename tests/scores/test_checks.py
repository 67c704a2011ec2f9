import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import gamma, norm
from scores.probability import crps_for_ensemble

import sistercube as sc
from sistercube.cube.probabilities import probabilities_for

DEFAULT = xr.DataArray(probabilities_for(), {"quantile": probabilities_for()})
CHECKS = {
    "reliability": sc.reliability,
    "crps": lambda b, o: sc.crps(b, o).to_dataset(),
    "flow": sc.coverage_by,
    "season": lambda b, o: sc.coverage_by(b, o, by="season"),
    "skill": lambda b, o: sc.skill(b, o, reference=o),
    "exceedance": lambda b, o: sc.exceedance_probability(b, o).to_dataset(),
}


@pytest.mark.parametrize("check", CHECKS.values(), ids=CHECKS)
def test_lazy_cubes_stay_lazy_and_equal_each_series_alone(make, no_compute, check):
    bands, observed = make(sister=3, station=2)
    with no_compute():
        lazy = check(bands.chunk(sister=2, time=50, quantile=2), observed.chunk(station=1))
    assert all(variable.chunks for variable in lazy.values() if variable.ndim)
    one = {"sister": "sister2", "station": "station1"}
    alone = check(bands.sel(one, drop=True), observed.sel(station="station1", drop=True))
    xr.testing.assert_allclose(lazy.sel(one, drop=True).compute(), alone)


def test_reliability_brackets_the_probability_on_a_dry_river():
    latent = np.random.default_rng(0).normal(size=20_000)
    observed = xr.DataArray(np.maximum(latent, 0), dims="time")
    bands = DEFAULT.copy(data=np.maximum(norm.ppf(DEFAULT), 0)).expand_dims(time=20_000)
    shares = sc.reliability(bands, observed)
    np.testing.assert_allclose(shares["below"], DEFAULT.where(DEFAULT > 0.5, 0), atol=0.01)
    np.testing.assert_allclose(shares["at_or_below"], np.maximum(DEFAULT, 0.5), atol=0.01)


@pytest.mark.parametrize(("by", "key"), [("season", "time.season"), ("year", "time.year")])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_coverage_by_time_agrees_with_groupby(make, by, key, calendar):
    time = xr.date_range("2001-01-01", periods=800, calendar=calendar)
    bands, observed = (cube.assign_coords(time=time) for cube in make(steps=800))
    inside = (observed >= bands.sel(quantile=0.1)) & (observed <= bands.sel(quantile=0.9))
    expected = inside.where(observed.notnull()).groupby(key).mean()
    got = sc.coverage_by(bands, observed, by=by)["coverage"].sel(level=0.8)
    np.testing.assert_allclose(got.sel({by: expected[by]}), expected)


def test_a_water_year_is_named_for_its_end(make):
    bands, observed = make(steps=365)
    got = sc.coverage_by(bands, observed.fillna(5), by="year", water_year_start=10)
    assert got["n_observed"].to_series().to_dict() == {2001: 273, 2002: 92}


def test_perfect_bands_hold_in_every_flow_class():
    rng = np.random.default_rng(1)
    centre = xr.DataArray(rng.normal(size=40_000), dims="time")
    bands = centre + DEFAULT.copy(data=norm.ppf(DEFAULT))
    got = sc.coverage_by(bands, centre + rng.normal(size=40_000)).sel(level=0.9)
    assert got["n_observed"].values.tolist() == [10_000, 20_000, 8_000, 2_000]
    np.testing.assert_allclose(got["above"], 0.05, atol=0.015)


def test_equal_medians_share_the_lowest_class():
    centre = xr.DataArray(np.r_[np.zeros(80), np.arange(1.0, 21)], dims="time")
    bands = centre * xr.DataArray([0.5, 1.5], {"quantile": [0.1, 0.9]})
    got = sc.coverage_by(bands, centre)
    assert got["n_observed"].values.tolist() == [80, 0, 15, 5]
    assert got["coverage"].sel(flow_class="medium").isnull()


@given(st.integers(0, 2**32))
def test_crps_is_that_of_a_dense_ensemble_between_the_quantiles(make, seed):
    bands, observed = make(seed, steps=6)
    bands, observed = (bands - 4.5).clip(0), (observed.fillna(0) - 4.5).clip(0)
    dense = (np.arange(400) + 0.5) / 400
    members = [np.interp(dense, bands["quantile"], row) for row in bands.values]
    ensemble = xr.DataArray(members, {"time": bands.time}, ("time", "member"))
    expected = crps_for_ensemble(ensemble, observed, "member")
    np.testing.assert_allclose(sc.crps(bands, observed), expected, atol=2e-5)


@pytest.mark.parametrize(
    ("truth", "exact", "error"), [(norm(), 1 / np.sqrt(np.pi), 0.01), (gamma(1), 0.5, 0.02)]
)
def test_the_default_quantiles_come_close_to_the_true_crps(truth, exact, error):
    observed = xr.DataArray(truth.ppf((np.arange(20_000) + 0.5) / 20_000), dims="time")
    bands = DEFAULT.copy(data=truth.ppf(DEFAULT)).expand_dims(time=20_000)
    assert float(sc.crps(bands, observed)) == pytest.approx(exact, rel=error)


def test_climatology_has_no_skill_and_the_truth_has_all(make):
    _, observed = make(steps=1095, station=2)
    past, now = observed.sel(time=slice("2002")), observed.sel(time="2003")
    monthly = past.groupby("time.month").quantile([0.1, 0.5, 0.9])
    climatology = monthly.sel(month=now.time.dt.month).drop_vars("month")
    periods = xr.DataArray(["2001:2002", ":2002"], {"station": observed.station})
    for reference in (None, "2001:2002", past, periods):
        got = sc.skill(climatology, observed, reference=reference)
        for name in ("interval_skill", "quantile_skill", "crps_skill"):
            np.testing.assert_allclose(got[name], 0, atol=1e-12)
    np.testing.assert_allclose(sc.skill(now + 0 * climatology, observed)["crps_skill"], 1)


def test_months_without_a_reference_are_left_out(make):
    bands, observed = make()
    assert sc.skill(bands, observed, reference="2001-01")["n_observed"] == observed[:31].count()
    whole = sc.skill(bands, observed, reference="2001-01", seasonal=False)
    assert whole["n_observed"] == observed.count()


@given(st.integers(0, 2**32), st.floats(0, 10))
def test_exceedance_interpolates_and_stops_at_the_outermost_quantiles(make, seed, threshold):
    bands, _ = make(seed, steps=20)
    expected = [1 - np.interp(threshold, row, bands["quantile"]) for row in bands.values]
    np.testing.assert_allclose(sc.exceedance_probability(bands, threshold), expected, atol=1e-12)


def test_exceeding_zero_is_the_probability_of_flow():
    rows = [[0, 0, 0], [0, 0, 1], [0, 1, 2], [1, 2, 3], [np.nan] * 3]
    bands = xr.DataArray(rows, {"time": range(5), "quantile": [0.1, 0.5, 0.9]})
    np.testing.assert_allclose(sc.exceedance_probability(bands, 0), [0.1, 0.5, 0.9, 0.9, np.nan])


def test_the_probability_of_a_dry_bed_bounds_every_exceedance():
    bands = xr.DataArray([[1.0, 2, 3]] * 2, {"time": range(2), "quantile": [0.1, 0.5, 0.9]})
    prediction = xr.Dataset({"predictive_quantile": bands, "dry_probability": ("time", [0.3, 0])})
    got = sc.exceedance_probability(prediction, [-1, 0, 0.5, 2])
    np.testing.assert_allclose(got, [[1, 0.7, 0.7, 0.5], [0.9, 0.9, 0.9, 0.5]])


def test_each_station_gets_its_own_threshold(make):
    bands, _ = make(station=2)
    levels = xr.DataArray([99.0, -99.0], {"station": ["station1", "station0"]})
    np.testing.assert_allclose(sc.exceedance_probability(bands, levels)[0], [0.975, 0.025])


def test_misses_lists_each_step_outside_the_band(make):
    bands, observed = make(station=2)
    table = sc.misses(bands.chunk(), observed, level=0.95)
    flat = pd.DataFrame({"y": observed.to_series(), "top": bands.sel(quantile=0.975).to_series()})
    expected = (flat.y - flat.top)[flat.y > flat.top]
    got = table[table.side == "above"].set_index(["time", "station"])["distance"]
    assert got.to_dict() == expected.to_dict()
    assert (table.side == "below").sum() == (observed < bands.sel(quantile=0.025)).sum()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b, o: sc.misses(b, o, level=0.9), r"not among 0\.8, 0\.95"),
        (lambda b, o: sc.coverage_by(b, o, by="month"), "use 'flow', 'season' or 'year'"),
        (
            lambda b, o: sc.coverage_by(b.drop_vars("time"), o.drop_vars("time"), by="season"),
            "dates",
        ),
        (lambda b, o: sc.skill(b, o), "nothing outside the prediction"),
        (lambda b, o: sc.skill(b, o, reference=o.resample(time="MS").mean()), "steps differ"),
        (lambda b, o: sc.skill(b[40:], o, reference="2001-01"), "no value for the months"),
        (lambda b, o: sc.exceedance_probability(b, "high"), "must be a number"),
        (lambda b, o: sc.exceedance_probability(b, o.assign_attrs(units="m3/s")), "units differ"),
    ],
)
def test_bad_input_is_refused(make, call, message):
    with pytest.raises(sc.InputError, match=message):
        call(*make())
