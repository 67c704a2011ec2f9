import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sistercube as sc
from sistercube.pipeline.batches import RunContext
from sistercube.pipeline.forecasting import forecast_run

pytestmark = pytest.mark.filterwarnings("ignore::sistercube.SistercubeWarning")
RIVER = sc.synthetic_river(years=7)
PAST = RIVER.sel(time=slice(None, "2007-11"))
OPTIONS = {"model": "gr4j", "n_sisters": 8, "method": "perturb", "levels": [0.8]}


@pytest.fixture(scope="module")
def run():
    return sc.run(PAST, **OPTIONS)


def bands(result):
    return result.prediction["predictive_quantile"].squeeze("issue_time")


def test_recent_input_moves_the_issue_and_the_folder_opens(run, tmp_path):
    recent = RIVER.sel(time=slice("2007-12-01", "2007-12-10"))
    result = forecast_run(run, recent, RunContext({"command": ""}), horizon=3, thresholds=[1])
    np.testing.assert_array_equal(bands(result)["time"], pd.date_range("2007-12-11", periods=3))
    assert bands(result)["quantile"].values.tolist() == [0.1, 0.5, 0.9]
    # 50 mm fell on the last three days, and the river is still rising.
    assert bands(result)[0, 1] > recent["observed"][-1] > 3 * PAST["observed"][-1]
    skill = (
        result.scores["hindcast_interval_score"]
        / result.scores["hindcast_climatology_interval_score"]
    )
    assert (skill < 1).all()
    result.save(tmp_path, report=False)
    np.testing.assert_array_equal(bands(sc.load_run(tmp_path)), bands(result))


def test_wet_weather_and_a_high_gauge_each_raise_the_band(run):
    days = RIVER.drop_vars("observed").sel(time=slice("2007-12-01", "2007-12-03"))
    rain = xr.DataArray(np.outer([0.5, 1, 1.5], np.ones(3)), dims=("member", "time"))
    gauge = PAST[["observed"]].isel(time=slice(-2, None))
    gauge["observed"] = gauge["observed"].copy(data=1.5 * gauge["observed"].values)
    dry, wet, high = (
        bands(
            forecast_run(
                run, recent, RunContext({}), weather=days.assign(precipitation=amount * rain)
            )
        )
        for amount, recent in ((1, None), (30, None), (1, gauge))
    )
    assert wet[2, 1] > dry[2, 2]
    assert high[0, 1] > 1.1 * dry[0, 1]


def test_a_station_among_others_gets_the_forecast_that_it_gets_alone(run):
    both = xr.concat([PAST, PAST * np.nan], pd.Index(["a", "empty"], name="station"))
    result = forecast_run(sc.run(both, **OPTIONS), None, RunContext({}), horizon=2)
    assert result.scores["status"].values.tolist() == [0, 1]
    alone = forecast_run(run, None, RunContext({}), horizon=2)
    np.testing.assert_allclose(bands(result).sel(station="a"), bands(alone), rtol=1e-6)
