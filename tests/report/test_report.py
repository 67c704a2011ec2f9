import json
import re
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import sistercube as sc
from sistercube.report import write_report
from tests.report.conftest import section, words


def verdict(path):
    return section(path, "verdict")


def with_errors(prediction, change):
    median = prediction["predictive_quantile"].sel(quantile=0.5, drop=True)
    return prediction.assign(observed=median + change(prediction["observed"] - median))


@pytest.mark.parametrize(
    ("change", "headline"),
    [
        (lambda error: error, "The bands held about as often as they should"),
        (lambda error: 1.6 * error, "The bands are too narrow"),
        (lambda error: 0.6 * error, "The bands are wider than they need be"),
        (lambda error: np.minimum(error, 0.6 * error), "The bands are too wide on the upper side"),
        (lambda error: error + 0.8, "The bands lie too low"),
        (lambda error: error - 0.8, "The bands lie too high"),
        (lambda error: error * np.nan, "Nothing was verified"),
        (lambda error: error.where(error.time < error.time[20]), "There are too few observations"),
    ],
)
def test_the_verdict_follows_the_observations(prediction_of, report_of, change, headline):
    assert verdict(report_of(with_errors(prediction_of(), change))).startswith(headline)


def test_the_verdict_gives_the_coverage_and_the_weak_season(prediction_of, report_of):
    prediction = with_errors(prediction_of(), lambda e: e + 2 * (e.time.dt.season == "MAM"))
    low, high = (prediction["predictive_quantile"].sel(quantile=p) for p in (0.05, 0.95))
    held = float(((low <= prediction["observed"]) & (prediction["observed"] <= high)).mean())
    said = verdict(report_of(prediction))
    assert f"The 90 % band held on {100 * held:.0f} % of 2,191 observed days" in said
    assert re.search(
        r"weakest from March to May \(held on \d+ %\), mostly with the river above", said
    )
    assert "--model cemaneige-gr4j" in said


def test_advice_leaves_out_what_the_run_has_already(prediction_of, report_of):
    prediction = with_errors(prediction_of(), lambda error: 2 * error)
    options = {"--error-model blend", "--update 1"}
    assert all(option in verdict(report_of(prediction)) for option in options)
    prediction.attrs["settings"] = json.dumps({"error_model": "blend", "update": 1})
    assert not any(option in verdict(report_of(prediction)) for option in options)
    assert "--update" not in verdict(report_of(prediction_of(persistence=0)))


@pytest.mark.parametrize(
    ("units", "axis", "weak"),
    [
        ("m", "Water level (m)", "at low water levels"),
        ("degC", "Temperature (", "at low temperatures"),
    ],
)
def test_levels_and_temperatures_go_by_their_names(prediction_of, report_of, units, axis, weak):
    prediction = prediction_of(persistence=0)
    low = prediction["predictive_quantile"].sel(quantile=0.5, drop=True) < 7.8
    prediction = with_errors(prediction, lambda error: error * (1 + 2 * low))
    prediction["predictive_quantile"].attrs["units"] = units
    path = report_of(prediction)
    assert f"weakest {weak}" in verdict(path)
    assert f'"axis": "{axis}' in path.read_text("utf-8")
    assert not re.search(r"flow|--transform", words(path), re.IGNORECASE)


def test_a_dry_river_is_judged_by_the_shares_below_and_above(prediction_of, report_of):
    def dried(prediction):
        return (prediction - 13).clip(0).assign_attrs(prediction.attrs)

    said = verdict(report_of(dried(prediction_of())))
    assert said.startswith("The bands held about as often")
    assert "dry river's zero" in said
    # The zeros keep the total near nominal, while twice as many as is right lie above.
    shifted = with_errors(prediction_of(persistence=0), lambda error: error + 0.7)
    assert verdict(report_of(dried(shifted))).startswith("The bands lie too low")


def test_a_whole_run_is_reported_with_its_failed_station(tmp_path):
    river = sc.synthetic_river(years=7).expand_dims(station=["good", "blank"]).copy(deep=True)
    river["observed"][1] = np.nan
    with pytest.warns(sc.SistercubeWarning):
        result = sc.run(river, model="gr4j", n_sisters=1, method="perturb")
    result.save(tmp_path)
    text = words(tmp_path / "report.html")
    scores = result.scores.sel(station="good", level=0.9)
    assert f"90 % {100 * float(scores['coverage']):.1f} {100 * float(scores['below']):.1f}" in text
    assert f"train 2004 to 2005 {float(scores['nse'].sel(period='train')):.3f}" in text
    assert "Without bands: 1 blank" in text
    for expected in (
        "synthetic",
        "capacity of the production store",
        result.scores.attrs["command"],
    ):
        assert expected in text
    assert all(" ".join(warning.split()) in text for warning in result.warnings)


def test_slabs_and_limits_change_only_how_much_is_listed(prediction_of, report_of, monkeypatch):
    time = xr.date_range("2001", periods=400)
    prediction = prediction_of(time, lead_time=[1, 2], y=[5.0, 4.0, 3.0], x=[1.0, 2.0])
    prediction = with_errors(prediction, lambda e: e + 9 * ((e.y == 5) & (e.x == 2)))
    whole = words(report_of(prediction))
    monkeypatch.setattr("sistercube.report.run_files.CHUNK_BYTES", 5 * 8 * 11 * 400)
    assert words(report_of(prediction)) == whole
    assert re.search(r"Observed days lead time \d, y 5, x 2 too low", whole)
    assert "Lead time Days" in whole
    monkeypatch.setattr("sistercube.report.page.MOST_ROWS", 5)
    monkeypatch.setattr("sistercube.report.page.MOST_VALUES", 2 * 4 * 400)
    path = report_of(prediction)
    assert "Only 5 of 12 are listed; scores.csv has them all. The first 2 have a" in words(path)
    worst = re.search(r'"area boxes held-5" d="M(\S+) (\S+)H\S+?V([\d.]+)', path.read_text("utf-8"))
    assert float(worst[1]) == 500 > max(float(worst[2]), float(worst[3])), "in the north-east"


def test_the_report_does_without_matplotlib(prediction_of, report_of):
    folder = report_of(prediction_of()).parent
    code = (
        "import sys; from sistercube.report import write_report; "
        f"write_report({str(folder)!r}); sys.exit('matplotlib' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_folder_without_a_run_is_refused(tmp_path):
    with pytest.raises(sc.InputError, match=r"no prediction\.nc"):
        write_report(tmp_path)
    assert not list(tmp_path.iterdir())
