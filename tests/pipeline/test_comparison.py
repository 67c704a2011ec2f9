import numpy as np
import pytest
import xarray as xr
from scipy import signal

import sistercube as sc
from sistercube.pipeline.comparison import equal_score_p_value
from tests.samples import sister_record

TRAIN = "2000-10:2002-09"


def test_scores_are_those_of_whole_years_held_out():
    record = sister_record(length=1200)
    found = sc.compare(record, train=TRAIN, error_models=["linear", "quantile"])
    sisters, observed = record["sister_prediction"], record["observed"]
    years = ["2000-10:2001-09", "2001-10:2002-09"]
    for name in ("linear", "quantile"):
        parts = [
            sc.fit(sisters, observed, period=train, error_model=name).predict(sisters, period=held)
            for train, held in (years, years[::-1])
        ]
        expected = sc.score(xr.concat([p["predictive_quantile"] for p in parts], "time"), observed)
        own = found.sel(error_model=name)
        np.testing.assert_allclose(own["interval_score"], expected["interval_score"])
        assert own["quantile_score"] == pytest.approx(float(expected["quantile_score"].mean()))
    assert found["rank"].values.tolist() == [2, 1]


def test_the_predict_period_is_not_looked_at_and_stations_are_apart():
    record = sister_record(length=1200, station=2)
    models = {"plain": "quantile", "updated": {"update": 1}}
    together = sc.compare(record, train=TRAIN, error_models=models)
    one = record.sel(station=1)
    one["observed"] = one["observed"].where(one["time"] < np.datetime64("2002-10"), 99)
    xr.testing.assert_equal(
        together.sel(station=1), sc.compare(one, train=TRAIN, error_models=models)
    )
    assert (together["p_value"].sel(error_model="plain") < 0.05).all()


def test_one_year_cannot_be_compared_on():
    with pytest.raises(sc.InputError, match="fewer than two"):
        sc.compare(sister_record(), train="2000-10:2001-09", error_models=["linear", "quantile"])


def test_the_test_keeps_its_size_under_autocorrelation():
    noise = np.random.default_rng(0).normal(size=(300, 2000))
    differences = signal.lfilter([1], [1, -0.9], noise)
    rejected = np.mean([equal_score_p_value(row) < 0.05 for row in differences])
    assert 0.02 < rejected < 0.09  # A t-test that ignores the autocorrelation rejects 65 %.
