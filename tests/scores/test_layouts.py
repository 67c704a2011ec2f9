"""Forecasts, aggregates and pandas tables are scored like the plain series that they stand for."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scores.continuous import interval_score

import sistercube as sc
from sistercube.scores import score_references

LEADS = pd.to_timedelta([1, 3, 40], "D")
ENDS = [0.1, 0.9]


@pytest.fixture(scope="module")
def archive():
    """Members issued twice a week, bands from them, and the daily observations."""
    rng, time = np.random.default_rng(0), pd.date_range("2001", "2003-12-31")
    observed = xr.DataArray(rng.gamma(3, size=len(time)), {"time": time}, attrs={"units": "m3 s-1"})
    issues = time[(time.year > 2001) & time.day_of_week.isin([0, 3])]
    coords = {"member": range(7), "issue_time": issues, "lead_time": LEADS}
    members = xr.DataArray(rng.gamma(3, size=(7, len(issues), 3)), coords)
    members[5:, :50] = np.nan
    bands = 1.1 * members.quantile([0.1, 0.5, 0.9], "member")
    return members, bands, observed


def by_valid_time(forecasts, lead):
    one = forecasts.sel(lead_time=lead, drop=True).rename(issue_time="time")
    return one.assign_coords(time=one["time"] + lead)


@pytest.mark.parametrize(
    "check",
    [
        sc.score,
        sc.reliability,
        sc.crps,
        lambda b, o: sc.coverage_by(b, o, by="season"),
        lambda b, o: sc.skill(b, o, reference=o.sel(time="2001"), seasonal=True),
    ],
    ids=["score", "reliability", "crps", "season", "skill"],
)
def test_each_lead_time_is_scored_at_its_valid_times(archive, no_compute, check):
    _, bands, observed = archive
    with no_compute():
        lazy = check(bands.chunk(issue_time=50), observed.chunk())
    series = by_valid_time(bands, LEADS[2]).reindex(time=observed["time"])
    expected = check(series, observed)
    for got in (lazy.sel(lead_time=LEADS[2]), check(bands.sel(lead_time=LEADS[2]), observed)):
        got = got.drop_vars(["lead_time", "n_missing"], errors="ignore").compute()
        xr.testing.assert_allclose(got, expected.drop_vars("n_missing", errors="ignore"))


def test_a_forecast_keeps_its_layout_in_scores_misses_and_exceedance(archive):
    _, bands, observed = archive
    used = bands["issue_time"] < np.datetime64("2002-01-08")
    with pytest.warns(sc.SistercubeWarning, match="^6 steps"):
        scores = sc.score(xr.Dataset({"predictive_quantile": bands, "in_sample": used}), observed)
    assert scores["coverage"].dims == ("level", "lead_time")
    table = sc.misses(bands, observed)
    assert (table["time"] == table["issue_time"] + table["lead_time"]).all()
    np.testing.assert_array_equal(table["observed"], observed.sel(time=table["time"].values))
    chance = sc.exceedance_probability(bands, [2, 4])
    assert chance.dims == ("issue_time", "lead_time", "threshold")
    first = bands.isel(issue_time=0)
    expected = [1 - np.interp(4, row, first["quantile"]) for row in first.values.T]
    np.testing.assert_allclose(sc.exceedance_probability(first, 4), expected)


def test_the_raw_ensemble_and_climatology_are_scored_on_the_same_steps(archive):
    members, bands, observed = archive
    got = score_references(bands[:, 20:], members, observed, reference="2001")
    raw = by_valid_time(members.quantile(ENDS, "member")[:, 20:], LEADS[1]).sel(time=slice("2003"))
    monthly = observed.sel(time="2001").groupby("time.month").quantile(ENDS)
    for name, ends in {"raw": raw, "climatology": monthly.sel(month=raw.time.dt.month)}.items():
        low, high = (ends.sel(quantile=p, drop=True) for p in ENDS)
        expected = interval_score(low, high, observed.sel(time=raw["time"]), 0.8)["total"]
        assert got[f"{name}_interval_score"][0, 1] == pytest.approx(float(expected))


def test_a_forecast_without_observations_has_no_reference_scores(archive):
    members, bands, observed = archive
    got = score_references(bands[:, -1:], members, observed.sel(time="2001"))
    assert got.to_dataarray().isnull().all()


def test_aggregates_are_matched_along_whatever_is_left_of_time():
    bands = xr.DataArray([[1.0, 3.0]] * 3, {"year": [2003, 2001, 2002], "quantile": ENDS})
    peaks = xr.DataArray([9.0, 2.0, 4.0], {"year": [2000, 2001, 2002]})
    for observed in (peaks, peaks.to_series()):
        scores = sc.score(bands, observed)
        assert (scores["coverage"].item(), scores["n_missing"].item()) == (0.5, 1)
    assert sc.misses(bands, peaks)["year"].tolist() == [2002]
    assert sc.score(bands.sel(year=2001, drop=True), 4.0)["above"].item() == 1
    issues = pd.date_range("2001", periods=3)
    volumes = bands.rename(year="issue_time").assign_coords(issue_time=issues)
    observed = xr.DataArray([2.0, 2.0, 0.0], {"issue_time": issues})
    assert sc.score(volumes, observed)["below"].item() == pytest.approx(1 / 3)
    with pytest.raises(sc.InputError, match="aggregate both in the same way"):
        sc.score(volumes, observed.rename(issue_time="time"))


def test_tables_with_a_date_column_are_scored(make):
    bands, observed = make()
    table = bands.to_pandas().add_prefix("q").rename_axis("date").reset_index()
    gauge = observed.to_series().rename("flow").rename_axis("Date").reset_index()
    np.testing.assert_allclose(sc.score(table, gauge)["width"], sc.score(bands, observed)["width"])
    assert len(sc.misses(table, gauge)) == len(sc.misses(bands, observed))
    np.testing.assert_allclose(
        sc.exceedance_probability(table, 5), sc.exceedance_probability(bands, 5)
    )
