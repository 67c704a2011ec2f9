import json

import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from dask.callbacks import Callback
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import sistercube as sc
from sistercube.method import equations
from sistercube.storage.versions import FORMAT_VERSION
from tests.samples import river

TRAIN, PREDICT = "2000:2001-06", "2001-07:"
pytestmark = pytest.mark.filterwarnings("ignore:.*too extreme for so short")
OPTIONS = st.fixed_dictionaries(
    {
        "error_model": st.sampled_from(["quantile", "linear"]),
        "variant": st.sampled_from([1, 2, 3, "mean"]),
        "crossing": st.sampled_from(["sort", "keep"]),
        "transform": st.sampled_from([None, "sqrt", "log", "box-cox"]),
        "predictors": st.sampled_from([None, ["lag1", "mean7"]]),
        "floor": st.sampled_from(["auto", None, 0.5]),
    }
)


def predicted(sisters, observed, **options):
    return sc.fit(sisters, observed, period=TRAIN, **options).predict(sisters, period=PREDICT)


def line_by_linear_program(x, y, p):
    table = np.column_stack([np.ones_like(x), x])
    dual = optimize.linprog(-y, A_eq=table.T, b_eq=(1 - p) * table.sum(0), bounds=(0, 1))
    return -dual.eqlin.marginals


@pytest.mark.parametrize("variant", [1, 2, 3, "mean"])
def test_each_variant_is_the_papers_recipe_with_a_linear_program(variant):
    sisters, observed = river(n_sisters=3)
    options = {"variant": variant, "levels": [0.9], "crossing": "keep", "floor": None}
    fit = sc.fit(sisters, observed, period=TRAIN, **options)
    past = sisters.sel(time=slice("2000", "2001-06")).values
    y = observed.values[: past.shape[1]]
    future = sisters.sel(time=slice("2001-07", None)).values
    expected = np.zeros((future.shape[1], 3))
    for k in range(3):
        rows = {1: past[[k]], 2: past, "mean": past.mean(0, keepdims=True)}.get(variant)
        rows = past[[int(fit.dataset["chosen_sister"])]] if variant == 3 else rows
        for column, p in enumerate([0.05, 0.5, 0.95]):
            a, b = line_by_linear_program(rows.ravel(), (rows - y).ravel(), 1 - p)
            expected[:, column] += (future[k] - (a + b * future[k])) / 3
    bands = fit.predict(sisters, period=PREDICT)["predictive_quantile"]
    np.testing.assert_allclose(bands, expected, atol=1e-7)


@pytest.mark.parametrize("engine", ["numba", "statsmodels"])
def test_the_linear_model_gives_statsmodels_prediction_intervals(engine):
    sisters, observed = river(n_sisters=2, length=60)
    rain = observed.copy(data=np.random.default_rng(1).gamma(1, size=60)).rename("rain")
    options = {"error_model": "linear", "levels": [0.8], "floor": None, "engine": engine}
    fit = sc.fit(sisters, observed, period=":2000-01-25", covariates=rain, **options)
    errors = fit.predict(sisters, covariates=rain)["error_quantile"]
    for k in range(2):
        table = sm.add_constant(np.column_stack([sisters[k], rain]))
        model = sm.OLS((sisters[k] - observed).values[:25], table[:25]).fit()
        expected = model.get_prediction(table).conf_int(obs=True, alpha=0.2)
        np.testing.assert_allclose(errors[k].sel(quantile=[0.1, 0.9]), expected, atol=1e-10)


def test_the_statsmodels_engine_agrees_with_the_solver():
    sisters, observed = river(n_sisters=2)
    fast, slow = (
        predicted(sisters, observed, levels=[0.8], engine=e) for e in ("numba", "statsmodels")
    )
    np.testing.assert_allclose(fast["predictive_quantile"], slow["predictive_quantile"], rtol=5e-3)


@pytest.mark.parametrize("error_model", ["quantile", "linear"])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_bands_scale_with_the_data_and_ignore_useless_predictors(error_model, scale):
    sisters, observed = river(n_sisters=2)
    useless = xr.Dataset(
        {"constant": observed * 0 + 3.3, "copy": sisters[0].drop_vars("sister") * 7}
    )
    plain = predicted(sisters[:1], observed, error_model=error_model)
    fit = sc.fit(
        sisters[:1] * scale,
        observed * scale,
        period=TRAIN,
        error_model=error_model,
        covariates=useless,
    )
    scaled = fit.predict(sisters[:1] * scale, period=PREDICT, covariates=useless)
    np.testing.assert_allclose(
        scaled["predictive_quantile"] / scale, plain["predictive_quantile"], atol=1e-7
    )


@given(OPTIONS, st.integers(0, 999), st.booleans())
def test_the_fused_path_gives_what_the_papers_equations_do(options, seed, dry):
    sisters, observed = river(seed=seed)
    observed = observed.where(observed > 0.6, 0) if dry else observed
    cube = predicted(sisters, observed, **options).compute()
    auxiliary = equations.auxiliary_quantiles(cube["sister_prediction"], cube["error_quantile"])
    assert auxiliary.dims == ("sister", "time", "quantile")
    by_hand = (
        cube["sister_prediction"].values[:, :, None] - cube["error_quantile"].values[..., ::-1]
    )
    np.testing.assert_array_equal(auxiliary, by_hand)
    xr.testing.assert_allclose(cube["auxiliary_quantile"], auxiliary, atol=1e-12)
    floor = 0.0 if options["floor"] == "auto" else options["floor"]
    expected = equations.predictive_quantiles(auxiliary, floor)
    xr.testing.assert_allclose(cube["predictive_quantile"], expected, atol=1e-10)
    if options["crossing"] == "sort":
        assert (np.diff(auxiliary) >= -1e-12).all()


@settings(max_examples=15)
@given(OPTIONS, st.integers(1, 6), st.sampled_from([100, -1]), st.integers(1, 2))
def test_results_do_not_depend_on_chunks_or_on_the_other_problems(
    options, sister, time, repetition
):
    sisters, observed = river(repetition=2, station=2)
    whole = predicted(sisters, observed, **options)["predictive_quantile"].compute()
    assert whole.dims == ("time", "quantile", "repetition", "station")
    chunked = sisters.chunk(sister=sister, time=time, repetition=repetition).transpose(
        ..., "sister"
    )
    lazy = predicted(chunked, observed.isel(station=[1, 0]).chunk(station=1), **options)
    xr.testing.assert_allclose(lazy["predictive_quantile"], whole, atol=1e-9)
    one = {"repetition": 1, "station": 1}
    alone = predicted(sisters.sel(one)[::-1], observed.sel(one), **options)
    xr.testing.assert_allclose(alone["predictive_quantile"], whole.sel(one), atol=1e-9)


@given(OPTIONS, st.integers(0, 999))
def test_the_mean_never_scores_worse_than_the_sisters_on_average(options, seed):
    sisters, observed = river(seed=seed)
    cube = predicted(sisters, observed, **options | {"floor": None})
    together = sc.score(cube, observed)["interval_score"]
    apart = sc.score(cube["auxiliary_quantile"], observed)["interval_score"].mean("sister")
    assert (together <= apart + 1e-12).all()


def test_with_one_sister_the_variants_coincide():
    sisters, observed = river(n_sisters=1)
    basic = predicted(sisters.isel(sister=0, drop=True), observed)["predictive_quantile"]
    for variant in (2, 3, "mean"):
        xr.testing.assert_allclose(predicted(sisters, observed, variant=variant)[basic.name], basic)


def test_variant_3_draws_evenly_by_seed_and_repetition():
    sisters, observed = river(n_sisters=4, length=30)
    sisters = sisters.expand_dims(repetition=np.arange(400))
    with pytest.warns(sc.SistercubeWarning, match="too extreme"):
        first, second = (
            sc.fit(sisters, observed, variant=3, error_model="linear", seed=seed) for seed in (0, 1)
        )
    chosen = first.dataset["chosen_sister"].values
    assert stats.chisquare(np.bincount(chosen)).pvalue > 1e-3
    assert 0.15 < np.mean(chosen == second.dataset["chosen_sister"].values) < 0.35


@pytest.mark.parametrize("lazy_observed", [True, False])
def test_nothing_is_computed_while_building(no_compute, lazy_observed):
    sisters, observed = river(station=2)
    sisters = sisters.chunk(sister=2, time=100)
    observed = observed.chunk(time=50) if lazy_observed else observed
    with no_compute():
        for variant in (1, 2, 3, "mean"):
            fit = sc.fit(sisters, observed, period=TRAIN, variant=variant, update=1)
            prediction = fit.predict(sisters, period=PREDICT, observed=observed)
            scores = sc.score(prediction, observed)
            assert scores["coverage"].chunks is not None
            assert prediction["auxiliary_quantile"].chunksizes["sister"] == (2, 2, 2)


def test_the_fused_path_leaves_the_cubes_out_of_the_graph():
    cube = predicted(*river())
    assert any("error_cube" in str(key) for key in cube["auxiliary_quantile"].data.dask)
    assert not any("error_cube" in str(key) for key in cube["predictive_quantile"].data.dask)


def test_the_floor_comes_after_the_mean():
    sisters, observed = river()
    cube = predicted(sisters, observed, error_model="linear").compute()
    assert cube["auxiliary_quantile"].min() < 0
    assert cube["predictive_quantile"].min() == 0
    below_zero = predicted(sisters, observed - 0.5, error_model="linear")
    assert below_zero["predictive_quantile"].min() < 0


def test_flags_mark_training_steps_and_steps_beyond_the_training_range():
    sisters, observed = river()
    sisters[:, -1] = 1000
    sisters = sisters.assign_coords(calibrated=sisters["time"].dt.year == 2002)
    cube = sc.fit(sisters, observed, period="2000").predict(sisters).compute()
    np.testing.assert_array_equal(cube["in_sample"], cube["time"].dt.year != 2001)
    mean = sisters.mean("sister")
    seen = mean.sel(time="2000")
    np.testing.assert_array_equal(cube["extrapolated"], (mean > seen.max()) | (mean < seen.min()))
    assert cube["training_maximum"] == observed.sel(time="2000").max()


def test_warm_up_steps_are_neither_trained_on_nor_given_a_band():
    sisters, observed = river()
    marked = sisters.assign_coords(warmup=sisters["time"].dt.year == 2000)
    bands = sc.fit(marked, observed).predict(marked)["predictive_quantile"]
    expected = sc.fit(sisters, observed, period="2001:").predict(sisters, period="2001:")
    assert bands.sel(time="2000").isnull().all()
    xr.testing.assert_allclose(bands.sel(time=slice("2001", None)), expected[bands.name])


def test_each_station_can_have_its_own_periods():
    sisters, observed = river(station=2)
    periods = xr.DataArray(["2001:", "2000:2001-03"], coords={"station": [1, 0]})
    cube = sc.fit(sisters, observed, period=periods).predict(sisters, period=periods)
    alone = sc.fit(sisters.sel(station=1), observed, period="2001:").predict(sisters.sel(station=1))
    bands = cube["predictive_quantile"].sel(station=1)
    assert bands.sel(time="2000").isnull().all()
    later = {"time": slice("2001", None)}
    xr.testing.assert_allclose(bands.sel(later), alone[bands.name].sel(later))


@pytest.mark.parametrize("calendar", ["noleap", "360_day", None])
def test_other_calendars_and_undated_time_give_the_same_numbers(calendar):
    sisters, observed = river()
    expected = sc.fit(sisters, observed).predict(sisters)["predictive_quantile"]
    time = np.arange(900)
    if calendar:
        time = xr.date_range("2000-01-01", periods=900, calendar=calendar, use_cftime=True)
    sisters, observed = sisters.assign_coords(time=time), observed.assign_coords(time=time)
    bands = sc.fit(sisters, observed).predict(sisters)["predictive_quantile"]
    np.testing.assert_allclose(bands, expected)


@pytest.mark.parametrize("variant", [1, 2, 3, "mean"])
@pytest.mark.parametrize("error_model", ["quantile", "linear"])
def test_a_saved_fit_predicts_the_same(tmp_path, variant, error_model):
    sisters, observed = river(station=2)
    options = {"variant": variant, "error_model": error_model, "transform": "log", "update": 2}
    fit = sc.fit(sisters.chunk(sister=4), observed, period=TRAIN, **options)
    fit.save(tmp_path / "fit.nc")
    loaded = sc.load_fit(tmp_path / "fit.nc")
    xr.testing.assert_identical(*(f.predict(sisters, observed=observed) for f in (loaded, fit)))
    plain = xr.load_dataset(tmp_path / "fit.nc")
    assert plain.attrs["format_version"] == FORMAT_VERSION
    assert json.loads(plain.attrs["settings"])["variant"] == variant


def test_averaged_distributions_are_the_exact_mixture_of_normals():
    class Normal(sc.ErrorModel):
        def train(self, sample):
            return {"learner": None}

        def predict(self, state, predictors, design):
            return predictors / 2 * stats.norm.ppf(design.probabilities)

    sisters, observed = river(length=250)
    sisters = sisters * xr.DataArray([1, 1, 2, 3, 5, 9], dims="sister")
    fit = sc.fit(sisters.chunk(sister=4), observed, error_model=Normal(), floor=None)
    bands = fit.predict(sisters, combine="distributions")["predictive_quantile"].compute()
    centre = sisters.values[:, :, None]
    reached = stats.norm.cdf(bands.values, centre, centre / 2).mean(0)
    np.testing.assert_allclose(reached, np.broadcast_to(bands["quantile"], bands.shape), atol=1e-9)


def test_averaged_distributions_cope_with_point_masses():
    flow = xr.DataArray(np.linspace(1, 2, 300), dims="time")
    sisters = flow + xr.DataArray([0.0, 1.0, 2.0], dims="sister")
    fit = sc.fit(flow, flow, variant=2, levels=[0.8])
    bands = fit.predict(sisters, combine="distributions")["predictive_quantile"]
    np.testing.assert_allclose(bands, sisters, atol=1e-8)


def test_variant_1_lets_each_chunk_of_sisters_go_before_the_next_is_made():
    sisters, observed = river(n_sisters=40, length=400)
    lazy = sisters.chunk(sister=1)
    lazy = lazy.copy(data=lazy.data.map_blocks(np.copy, name="made"))
    bands = sc.fit(lazy, observed).predict(lazy)["predictive_quantile"]
    held = []

    def count(key, result, graph, state, worker):
        held.append(sum(str(name[0]).startswith("made") for name in state["cache"]))

    with Callback(posttask=count):
        bands.compute(scheduler="synchronous", optimize_graph=False)
    assert 1 <= max(held) <= 16


def test_pandas_tables_serve_as_sisters_and_observations():
    sisters, observed = river()
    table, series = (
        sisters.T.to_pandas().rename_axis("date"),
        observed.to_series().rename_axis("date"),
    )
    bands = predicted(table, series)["predictive_quantile"]
    xr.testing.assert_allclose(bands, predicted(sisters, observed)["predictive_quantile"])
