"""The sections on unusual input, forecasts, regions and traces, each from a small made-up run."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sistercube as sc
from sistercube.report import hindcast_scores, suggest_error_model, summarise, write_report
from tests.report.conftest import section, words


def test_a_lone_river_gets_its_volumes_and_its_unusual_input_is_told(report_of):
    river = sc.synthetic_river(years=6)["observed"]
    noise = np.random.default_rng(0).lognormal(0, 0.1, (3, river.size))
    sisters = river.expand_dims(sister=list("abc")) * noise
    fit = sc.fit(sisters, river, period=":2004", levels=0.9)
    sisters.loc["b", "2006-03-01":"2006-03-10"] = np.nan
    with pytest.warns(sc.SistercubeWarning):
        prediction = fit.predict(sisters, period="2005:").drop_dims("sister").compute()
    path = report_of(prediction.assign(observed=river), fit=fit.dataset)
    assert re.search("200 traces.* of 24 months.* of 2 years", section(path, "aggregates"))
    assert "10 of the predicted days are flagged" in section(path, "verdict")
    assert re.search("missing .* 'b' at 2006-03-01", section(path, "input"))


def test_each_repair_is_listed(prediction_of, report_of):
    from sistercube.hydrology.repair import repair_forcing

    river = sc.synthetic_river(years=2)
    river["temperature"].loc["2001-05-02"] = 99
    river["pet"].loc["2002-01-03":"2002-01-05"] = np.nan
    with pytest.warns(sc.SistercubeWarning):
        repairs = repair_forcing(river).attrs["repairs"]
    path = report_of(prediction_of().assign_attrs(repairs=repairs))
    assert "4 of the forcing's values were repaired" in section(path, "verdict")
    assert "pet 2002-01-03 to 2002-01-05 3 missing" in section(path, "repairs")
    assert "temperature 2001-05-02 1 99" in section(path, "repairs")


def test_a_forecast_shows_its_fan_thresholds_and_skill(forecast_files, report_of):
    path = report_of(**forecast_files)
    assert section(path, "verdict").startswith("The bands held about as often")
    # The last bands are normal, about 20 with deviations of 1, 2 and 3.
    fan = section(path, "forecast")
    assert fan.startswith("Forecast issued 2003-12-29")
    assert "2003-12-31 2 days 20.0 16.7 to 23.3 50 % ≤ 0.5 %" in fan
    markup = path.read_text("utf-8")
    assert re.search(r'class="dots observed" d="(M[^M"]+){8}"', markup), "a week before the issue"
    above = np.count_nonzero(forecast_files["prediction"]["observed"] > 20)
    assert re.search(rf"20 50 % 2003-12-30 \d+( to \d+)? {above} ", section(path, "thresholds"))
    scores = forecast_files["scores"].sel(level=0.9).isel(lead_time=2)
    skill = 100 * (1 - scores["interval_score"] / scores["raw_interval_score"])
    assert re.search(
        rf"3 days {100 * scores['coverage']:.1f} .* {skill:.1f} ", section(path, "lead-times")
    )
    assert "better than the raw ensemble" in section(path, "lead-times")


def test_a_new_forecast_shows_the_skill_of_the_past_ones(forecast_files, report_of):
    past = section(report_of(**forecast_files), "lead-times")
    today = forecast_files["prediction"].isel(issue_time=[-1], lead_time=[0])
    kept = hindcast_scores(hindcast_scores(forecast_files["scores"]))
    path = report_of(today, scores=kept)
    assert section(path, "verdict").startswith("These forecasts are not verified yet")
    assert section(path, "lead-times").endswith(
        past.removeprefix("Skill and coverage by lead time")
    )


@pytest.fixture
def region(prediction_of):
    """Three stations: one that misses, one that holds and one without a gauge."""
    prediction = prediction_of(xr.date_range("2001", periods=400), station=list("abc"))
    prediction["observed"] += xr.DataArray([5, 0, np.nan], dims="station")
    prediction["gauged"] = ("station", [True, True, False])
    where = {"latitude": ("station", [46.0, 47.0, 46.5]), "longitude": ("station", [7.0, 9.0, 8.0])}
    return prediction.assign_coords(where)


def dots(path, style):
    found = re.search(rf'class="dots {style}" d="([^"]*)"', path.read_text("utf-8"))[1]
    return np.array(re.findall(r"M(\S+) (\S+?)h0", found), dtype=float)


def test_stations_are_mapped_with_their_left_out_scores_and_matches(region, report_of, tmp_path):
    scores = sc.score(region, region["observed"])
    left_out = {
        f"left_out_{name}": scores[name] for name in ("coverage", "width", "interval_score")
    }
    (tmp_path / "gauges.csv").write_text(
        "station,matched,match_note,match_distance,match_ratio\n"
        "007,True,,1.5,1.02\nfar,False,no cell within reach,,\n"
    )
    path = report_of(region, scores=xr.Dataset(left_out))
    (missed,), (unknown,) = dots(path, "held-5"), dots(path, "unknown")
    np.testing.assert_allclose(unknown, [500, 500])
    assert missed[0] < 500 < missed[1], "in the south-west, and SVG counts downward"
    assert "1 of the stations had no gauge" in section(path, "verdict")
    mean = 100 * scores["coverage"].sel(level=0.9).mean()
    assert re.search(rf"Each of 2 gauged .* 90 % {mean:.1f} ", section(path, "left-out"))
    assert re.search(
        "far refused no cell within reach .* 007 matched 1.50", section(path, "matches")
    )


def test_stored_summaries_and_workers_give_the_same_report(region, report_of, monkeypatch):
    alone = report_of(region).read_text("utf-8")
    folder = report_of(region, scores=summarise(region.chunk(station=2))).parent
    monkeypatch.setattr("sistercube.report.run_files.summarise", None)
    monkeypatch.setattr("sistercube.report.page._PAGES_PER_TASK", 2)
    sent = []

    def run_elsewhere(function, tasks):
        sent.extend(tasks)
        return map(function, tasks)

    assert write_report(folder, map=run_elsewhere).read_text("utf-8") == alone
    assert sent == [[0, 1], [2]]


def test_volumes_and_peaks_are_those_of_the_traces(prediction_of, report_of):
    prediction = prediction_of(xr.date_range("2001-10-01", "2004-10-10"))
    prediction["observed"].loc["2002-02-10"] = np.nan
    median = prediction["predictive_quantile"].sel(quantile=0.5, drop=True)
    traces = median + xr.DataArray(np.linspace(-0.5, 0.5, 21), dims="trace")
    path = report_of(prediction, traces=traces.to_dataset(name="trace_value"))
    error = (prediction["observed"] - median).resample(time="MS").mean(skipna=False)[:-1]
    below, above = int((error < -0.45).sum()), int((error > 0.45).sum())
    text = section(path, "aggregates")
    assert re.search(
        rf"in {35 - below - above} of 35 months \S+ %\), with {below} below and {above} ab", text
    )
    assert re.search(r"Year to the end of September .* of 3 years", text)
    # Some 10 m³/s for a month are 26 million m³.
    assert re.search(r" 30 .*Volume \(million m³\)", text)
    assert "Flow-duration curve" in words(path)


@pytest.mark.parametrize(
    ("labels", "used", "days", "suggested"),
    [
        ({}, "quantile", 2000, "blend"),
        ({}, "blend", 2000, None),
        ({}, "quantile", 400, None),
        ({"station": range(3)}, "knn", 2000, "blend"),
        ({"station": range(6)}, "blend", [0] + [2000] * 5, "regional"),
        ({"station": range(30)}, "blend", 2000, "regional"),
        ({"station": range(30)}, "regional", 2000, None),
        ({"lead_time": pd.to_timedelta([1, 2], "D")}, "blend", 200, "forecast"),
    ],
)
def test_the_error_model_that_suits_the_input_is_named(
    prediction_of, labels, used, days, suggested
):
    prediction = prediction_of(xr.date_range("2001", periods=2), **labels)
    prediction.attrs["settings"] = json.dumps({"error_model": used, "step": "1 day"})
    fit = xr.Dataset({"n_observed": xr.zeros_like(prediction["observed"][0]) + days})
    suggestion = suggest_error_model(prediction, fit)
    assert (suggestion and suggestion.name) == suggested
    assert suggested is None or f"--error-model {suggested}" in str(suggestion)
