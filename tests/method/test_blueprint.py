import numpy as np
import pytest
import xarray as xr
from scipy import stats

import sistercube as sc
from tests.samples import river

TOY = {"train": "1001:5000", "predict": "5001:"}
RIVER = {"train": "2000:2001", "predict": "2002:", "levels": [0.5]}
both_models = pytest.mark.parametrize("model", ["meta-gaussian", "knn"])


@pytest.fixture(scope="module")
def toy():
    data = sc.toy.dataset(1, length=5200)
    parameters = sc.sample_parameters("linear", data, period="1:1000")
    return data, parameters, sc.simulate("linear", parameters, data).compute()


@both_models
def test_simulations_are_distributed_as_the_truth_and_bands_are_their_ranks(toy, model):
    data, _, sisters = toy
    result = sc.blueprint(sisters, data["observed"], error_model=model, **TOY)
    simulation, bands = result["simulation"], result["predictive_quantile"]
    assert (simulation.dims, bands.dims) == (("sister", "time"), ("time", "quantile"))
    noise = (simulation - data["expected"]).values / 3
    assert stats.kstest(noise.ravel(), "norm").statistic < 0.03
    assert noise.std(axis=0).mean() == pytest.approx(1, abs=0.05)
    assert noise.std(axis=1).mean() == pytest.approx(1, abs=0.05)
    ranked = np.sort(simulation.values, axis=0)
    np.testing.assert_array_equal(bands.sel(quantile=[0.05, 0.95]).T, ranked[[49, 949]])


def test_a_skewed_error_is_subtracted_not_added():
    rng = np.random.default_rng(0)
    flow = xr.DataArray(rng.normal(size=3000), dims="time")
    sisters, observed = flow.expand_dims(sister=400), flow + rng.exponential(size=3000)
    result = sc.blueprint(sisters, observed, train=":2899", predict="2900:", levels=[0.8])
    excess = (result["predictive_quantile"] - flow[2900:]).mean("time")
    np.testing.assert_allclose(excess, stats.expon.ppf([0.1, 0.5, 0.9]), rtol=0.15)


def test_uncertain_forcing_widens_the_bands(toy):
    data, parameters, sisters = toy
    noise = xr.DataArray(np.random.default_rng(0).normal(size=sisters.shape), sisters.coords)
    forcing = data.assign(predictor=data["predictor"] + noise.reset_coords(drop=True))
    widths = [
        sc.score(sc.blueprint(each, data["observed"], **TOY), data["observed"])["width"]
        for each in (sisters, sc.simulate("linear", parameters, forcing))
    ]
    assert (widths[1] > 1.05 * widths[0]).all()


@both_models
@pytest.mark.parametrize("variant", [1, 3, "mean"])
def test_draws_follow_the_seed_and_labels_not_chunks_or_order(model, variant, no_compute):
    sisters, observed = river(station=2)
    options = {"error_model": model, "variant": variant, "transform": "sqrt", **RIVER}
    with no_compute():
        lazy = sc.blueprint(sisters[::-1].chunk(sister=2, station=1), observed, **options)
    alone = sc.blueprint(sisters.sel(station=1), observed.sel(station=1), **options)
    xr.testing.assert_allclose(lazy.sel(station=1).sortby("sister").compute(), alone)
    assert alone["simulation"].attrs["units"] == "mm d-1"
    other = sc.blueprint(sisters.sel(station=1), observed.sel(station=1), seed=1, **options)
    assert (other["simulation"] != alone["simulation"]).mean() > 0.9


def test_flows_are_floored_and_the_input_is_untouched():
    sisters, observed = river()
    before = sisters.copy(deep=True)
    assert sc.blueprint(sisters, observed, floor=None, **RIVER)["simulation"].min() < 0
    assert sc.blueprint(sisters, observed, **RIVER)["simulation"].min() == 0
    xr.testing.assert_identical(sisters, before)


def test_missing_sisters_are_counted_and_left_out_of_the_ranks():
    sisters, observed = river()
    sisters[:2, -2], sisters[:, -1] = np.nan, np.nan
    with pytest.warns(sc.SistercubeWarning, match="missing at 1 steps"):
        result = sc.blueprint(sisters, observed, **RIVER)
    assert result["sister_count"].values[-3:].tolist() == [6, 4, 0]
    present = np.sort(result["simulation"].values[2:, -2])
    np.testing.assert_array_equal(result["predictive_quantile"][-2], present[:3])
    assert result["predictive_quantile"][-1].isnull().all()


def test_a_failed_station_gets_a_status_and_the_result_saves(tmp_path):
    sisters, observed = river(station=2)
    observed[:, 0] = np.nan
    with pytest.warns(sc.SistercubeWarning, match="station 0 is no_data"):
        sc.save(sc.blueprint(sisters, observed, **RIVER), tmp_path / "blueprint.nc")
    result = xr.load_dataset(tmp_path / "blueprint.nc")
    assert result["status"].values.tolist() == [1, 0]
    assert result["simulation"].notnull().mean(["sister", "time"]).values.tolist() == [0, 1]


def test_too_few_sisters_for_a_level_are_warned_of():
    with pytest.warns(sc.SistercubeWarning, match="use 200 sisters or more"):
        sc.blueprint(*river(), train="2000:2001", predict="2002:")


def test_an_error_model_that_cannot_draw_is_refused():
    with pytest.raises(sc.InputError, match="'meta-gaussian' or 'knn'"):
        sc.blueprint(*river(), error_model="quantile", **RIVER)
