"""Runs on forecasts by time of issue, and the daily routine."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sistercube as sc
from sistercube.cli import main
from tests.samples import river

BANDS = "predictive_quantile"
LEADS = pd.to_timedelta([1, 2], "D")
OPTIONS = {"update": 1, "levels": [0.8]}
TRAIN = ":2001-12"


@pytest.fixture(scope="module")
def archive():
    """Two stations' forecasts of every other day, whose error drifts slowly."""
    sisters, observed = river(n_sisters=6, length=1000, station=2)
    axes = xr.Dataset(coords={"issue_time": sisters["time"].values[:990:2], "lead_time": LEADS})
    forecasts = sisters.sel(time=axes["issue_time"] + axes["lead_time"]).drop_vars("time")
    return xr.Dataset(
        {"sister_prediction": forecasts.rename(sister="member"), "observed": observed}
    )


@pytest.fixture(scope="module")
def by_hand(archive):
    sisters, observed = archive["sister_prediction"], archive["observed"]
    fit = sc.fit(sisters, observed, period=TRAIN, error_model="forecast", **OPTIONS)
    return fit.predict(sisters, period="2002:", observed=observed)


@pytest.fixture(scope="module")
def past(archive):
    """A run on what was known in the middle of 2002, for the first station."""
    known = archive.sel(issue_time=slice("2002-06"), time=slice("2002-06"), station=0, drop=True)
    return sc.run(known, train=TRAIN, **OPTIONS)


def test_run_is_the_forecast_model_in_the_forecasters_layout(archive, by_hand, tmp_path):
    result = sc.run(archive, train=TRAIN, thresholds=1.5, **OPTIONS)
    xr.testing.assert_allclose(result.prediction[list(by_hand)], by_hand)
    expected = sc.score(by_hand, archive["observed"]).drop_vars("status")
    xr.testing.assert_allclose(result.scores[list(expected)], expected)
    assert result.scores["raw_coverage"].dims == ("level", "lead_time", "station")

    result.save(tmp_path, report=False)
    xr.testing.assert_allclose(sc.load_run(tmp_path).prediction[BANDS], by_hand[BANDS])
    traces = result.fit.traces(
        archive["sister_prediction"], period="2002:", observed=archive["observed"], n_traces=3
    )
    xr.testing.assert_allclose(sc.load_run(tmp_path).traces(3), traces)
    table = pd.read_csv(tmp_path / "prediction.csv")
    assert list(table) == [
        *("issue_time", "lead_time [days]", "time", "station"),
        *("observed", "q0.1", "q0.5", "q0.9", "p_above_1.5"),
    ]
    row = table.query("issue_time == '2002-03-01' and time == '2002-03-03' and station == 1")
    own = by_hand[BANDS].sel(issue_time="2002-03-01", lead_time="2D", station=1)
    flow = archive["observed"].sel(time="2002-03-03", station=1)
    np.testing.assert_allclose(row.iloc[0, [1, 4, 5, 6, 7]].astype(float), [2, flow, *own])
    assert pd.read_csv(tmp_path / "scores.csv")["lead_time [days]"].tolist() == [1, 1, 2, 2]


@pytest.mark.parametrize("gauge", ["all", "recent", "holes", "revised"])
def test_todays_bands_need_only_todays_forecast_and_any_gauge_file(archive, by_hand, past, gauge):
    one, issue = archive.sel(station=0, drop=True), "2002-07-03"
    today, observed = one.sel(issue_time=[issue]), one["observed"].sel(time=slice(issue))
    if gauge == "revised":  # Yesterday's file ended on a slip, which today's corrects.
        slip = observed.sel(time=slice("2002-07-01")).copy()
        slip[-1] *= 3
        past = past.predict(
            one.sel(issue_time=["2002-07-01"], time=slip["time"]).assign(observed=slip)
        )
    if gauge == "holes":  # The readings come in two files, each with every other day.
        past = past.predict(today.sel(time=observed["time"][-5::2]).isel(time=slice(None)))
    days = {
        "all": slice(None),
        "recent": slice(-4, None),
        "holes": slice(-4, None, 2),
        "revised": slice(-3, None),
    }
    bands = past.predict(today.sel(time=observed["time"][days[gauge]])).prediction[BANDS]
    xr.testing.assert_allclose(bands, by_hand[BANDS].sel(issue_time=[issue], station=0, drop=True))


def test_without_a_gauge_file_the_saved_observations_serve(archive, past):
    one = archive.sel(station=0, drop=True)
    today = one[["sister_prediction"]].sel(issue_time="2002-07-01")
    expected = past.fit.predict(today, observed=one["observed"].sel(time=slice("2002-06")))
    xr.testing.assert_allclose(past.predict(today).prediction[BANDS], expected[BANDS])


@pytest.mark.parametrize("members", ["absent", "blank"])
def test_a_day_without_a_forecast_predicts_the_last_one_again(archive, past, members):
    one = archive.sel(station=0, drop=True)
    late = past.predict(one.sel(issue_time=["2002-07-03"], time=slice("2002-06")))
    today = one.sel(issue_time=["2002-07-05"], time=slice("2002-07-01", "2002-07-05"))
    today["sister_prediction"] = today["sister_prediction"] * np.nan
    with pytest.warns(sc.SistercubeWarning, match="still those issued on 2002-07-03"):
        again = late.predict(today[["observed"]] if members == "absent" else today)
    on_time = past.predict(one.sel(issue_time=["2002-07-03"]))
    xr.testing.assert_allclose(again.prediction[BANDS], on_time.prediction[BANDS])
    assert not np.allclose(late.prediction[BANDS], on_time.prediction[BANDS])


@pytest.mark.parametrize("flags", ["--out today", "--out run --overwrite"])
def test_running_twice_changes_nothing(archive, past, tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    past.save("run", report=False)
    archive.sel(issue_time=["2002-07-03"], station=0, drop=True).to_netcdf("today.nc")
    contents = []
    for _ in range(2):
        assert main(f"predict run today.nc --no-report {flags}".split()) == 0
        contents.append({path: path.read_bytes() for path in tmp_path.glob("*/*")})
    assert contents[0] == contents[1]
    assert sc.load_run(flags.split()[1]).prediction["issue_time"] == np.datetime64("2002-07-03")


def test_forecasts_filed_by_valid_time_keep_their_lead_times_together(archive, by_hand):
    one = archive.sel(station=0, drop=True)
    filed = [
        one["sister_prediction"].sel(lead_time=lead).rename(issue_time="time", member="sister")
        for lead in LEADS
    ]
    filed = [lead.assign_coords(time=lead["time"] + lead["lead_time"]) for lead in filed]
    sisters = xr.concat(filed, "lead_time", join="outer").reindex(time=one["time"])
    record = xr.Dataset({"sister_prediction": sisters, "observed": one["observed"]})
    result = sc.run(record, train=TRAIN, predict="2002", error_model="forecast", **OPTIONS)
    fit = sc.fit(sisters, one["observed"], period=TRAIN, error_model="forecast", **OPTIONS)
    expected = fit.predict(sisters, period="2002", observed=one["observed"])[BANDS]
    xr.testing.assert_allclose(
        result.prediction[BANDS], expected.sel(time=result.prediction["time"])
    )


def test_compare_ranks_error_models_for_each_lead_time(archive):
    models = {"updated": {"error_model": "forecast", "update": 1}, "plain": "forecast"}
    found = sc.compare(archive.sel(station=0), train=":2002-05", error_models=models, levels=[0.8])
    assert found["rank"].sel(error_model="updated").values.tolist() == [1, 1]


def test_a_finer_gauge_is_aggregated_to_the_forecasts_days(archive, past):
    known = archive.sel(issue_time=slice("2002-06"), time=slice("2002-06"), station=0, drop=True)
    hours = pd.date_range("2000", "2002-06-30 12:00", freq="12h")
    found = sc.run(known.reindex(time=hours, method="ffill"), step="daily", train=TRAIN, **OPTIONS)
    xr.testing.assert_allclose(found.prediction[BANDS], past.prediction[BANDS])
