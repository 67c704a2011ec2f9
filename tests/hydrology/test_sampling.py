import json

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import sistercube as sc
from sistercube.hydrology import calibration_warnings, efficiency, to_monthly
from tests.hydrology.catchment import TRUE, catchment, plain_gr4j, stations, with_value

RECORD = catchment()


def sample(record=RECORD, model="gr4j", **options):
    return sc.sample_parameters(model, record, **{"n_sisters": 20, **options})


def values(parameters):
    return parameters.to_dataarray().values


def test_the_seed_alone_decides_the_draws():
    np.testing.assert_array_equal(values(sample(seed=3)), values(sample(seed=3)))
    assert not np.isin(values(sample(seed=3)), values(sample(seed=4))).any()


def test_only_the_period_after_the_warm_up_counts():
    spoilt = RECORD.copy(deep=True)
    spoilt["observed"][:100] = spoilt["observed"][730:] = 0
    options = {"period": "2001:2002", "warmup": 100}
    parameters = sample(spoilt, **options)
    np.testing.assert_array_equal(values(parameters), values(sample(**options)))
    assert parameters["calibration_start"] == 2001_04_11_000000
    assert parameters["calibration_end"] == 2002_12_31_000000


def test_stations_are_independent_lazy_and_keep_their_own_periods(no_compute):
    late = catchment(seed=1).sel(time=slice("2001-06-01", "2003-10-31"))
    gap = with_value(RECORD, "pet", "2003-05-05", np.nan)
    short = RECORD.assign(observed=RECORD["observed"].where(RECORD["time"] < RECORD["time"][370]))
    many = stations(a=RECORD, late=late, gap=gap, masked=RECORD * np.nan, short=short)
    periods = {"short": ":", "masked": ":", "gap": ":", "late": "2003", "a": "2001:2002"}
    period = xr.DataArray(list(periods.values()), {"station": list(periods)})
    with no_compute():
        lazy = sample(many.chunk(time=200, station=2), period=period)
    parameters = lazy.compute()
    assert parameters["x1"].dims == ("sister", "station")
    assert parameters["status"].values.tolist() == [0, 0, 3, 1, 2]
    assert parameters["x1"].isnull().all("sister").values.tolist() == [False] * 2 + [True] * 3
    for name, record in (("a", RECORD), ("late", late)):
        alone = sample(record, period=periods[name])
        np.testing.assert_array_equal(values(parameters.sel(station=name)), values(alone))


def test_faulty_stations_in_memory_warn_by_name():
    many = stations(a=RECORD, b=with_value(RECORD, "precipitation", "2002-01-01", -1))
    with pytest.warns(sc.SistercubeWarning, match="station b is invalid_values"):
        sample(many)


def test_repetitions_are_keyed_by_label():
    rng = np.random.default_rng(0)
    data = xr.Dataset({name: ("time", rng.normal(size=50)) for name in ("predictor", "observed")})
    repeated = sample(data, "linear", repetitions=3)
    assert repeated["theta0"].dims == ("sister", "repetition")
    assert len(np.unique(repeated["theta0"])) == 60
    own = sample(data.expand_dims(repetition=[2, 1]), "linear")
    np.testing.assert_array_equal(values(own), values(repeated.sel(repetition=[2, 1])))
    with pytest.raises(sc.InputError, match="has 2 of its own"):
        sample(data.expand_dims(repetition=[2, 1]), "linear", repetitions=3)


def test_forcing_with_sisters_is_averaged():
    rain = RECORD["precipitation"] * xr.DataArray([0.5, 1.5], dims="sister")
    uncertain = sample(RECORD.assign(precipitation=rain))
    np.testing.assert_allclose(values(uncertain), values(sample()), rtol=1e-6)


def test_discharge_as_a_volume_is_converted_by_area():
    volume = (RECORD["observed"] * 432 / 86.4).assign_attrs(units="m3/s")
    parameters = sample(RECORD.assign(observed=volume).assign_coords(area=432))
    np.testing.assert_allclose(values(parameters), values(sample()), rtol=1e-6)


def test_a_table_serves_as_a_record():
    table = RECORD.to_dataframe().rename_axis("date")
    for record in (table, table.reset_index()):
        np.testing.assert_array_equal(values(sample(record)), values(sample()))


@pytest.mark.parametrize("method", ["posterior", "perturb", "random"])
@pytest.mark.filterwarnings("ignore::sistercube.SistercubeWarning")
def test_bounds_hold_and_fix_parameters(method):
    parameters = sample(method=method, bounds={"x1": (100, 200), "x2": 0, "x4": (2, 2)})
    assert parameters["x1"].min() >= 100
    assert parameters["x1"].max() <= 200
    assert set(parameters["x2"].values) == {0}
    assert set(parameters["x4"].values) == {2}
    assert json.loads(parameters.attrs["bounds"])["x3"] == [2, 2000]


def test_with_every_parameter_fixed_there_is_nothing_to_draw():
    parameters = sample(RECORD.drop_vars("observed"), bounds=TRUE)
    assert values(parameters).T.tolist() == [list(TRUE.values())] * 20


def skill(parameters, objective, transform):
    """The first sister's objective on the biased record, from the textbook formulas."""
    own = {name: draws.values[0] for name, draws in parameters.items()}
    observed = BIASED["observed"].values[365:]
    flow = plain_gr4j(BIASED["precipitation"].values, BIASED["pet"].values, **own)[365:]
    change = {
        "raw": np.array,
        "sqrt": np.sqrt,
        "log": lambda q: np.log1p(100 * q / observed.mean()),
    }
    flow, observed = change[transform](flow), change[transform](observed)
    if objective == "nse":
        return 1 - np.mean((flow - observed) ** 2) / observed.var()
    parts = np.corrcoef(flow, observed)[0, 1], flow.std() / observed.std()
    return 1 - np.linalg.norm(np.array([*parts, flow.mean() / observed.mean()]) - 1)


BIASED = catchment(noise=0.2)


def test_perturb_centres_on_the_best_estimate_of_the_chosen_objective():
    choices = [(o, t) for o in ("nse", "kge") for t in ("raw", "sqrt", "log")]
    options = {"method": "perturb", "bounds": {"x3": 90, "x4": 2.2}}
    best = {(o, t): sample(BIASED, objective=o, flow_transform=t, **options) for o, t in choices}
    for choice in choices:
        assert max(choices, key=lambda other, own=choice: skill(best[other], *own)) == choice


def test_perturb_spreads_by_a_share_of_the_range():
    parameters = sample(method="perturb", spread=0.01, n_sisters=2000)
    assert parameters["x1"][0] == pytest.approx(TRUE["x1"], rel=0.05)
    assert np.log(parameters["x1"]).std() == pytest.approx(0.01 * np.log(400), rel=0.06)


def test_random_draws_are_uniform_on_each_scale_and_need_no_observations():
    parameters = sample(RECORD.drop_vars("observed"), method="random", n_sisters=2000)
    assert stats.kstest(np.log(parameters["x1"] / 10) / np.log(400), "uniform").pvalue > 1e-3
    assert np.isnan(parameters["calibration_start"])


@pytest.mark.filterwarnings("ignore::sistercube.SistercubeWarning")
def test_random_keeps_the_best_share():
    everything = sample(method="random", n_sisters=200)
    kept = sample(method="random", n_sisters=20, keep=0.1)
    error = (np.sqrt(sc.simulate("gr4j", everything, RECORD)) - np.sqrt(RECORD["observed"])) ** 2
    best = np.argsort(error[:, 365:].sum("time").values)[:20]
    assert set(kept["x1"].values) == set(everything["x1"].values[best])


def test_a_model_worse_than_the_mean_flow_warns_now_and_from_its_file(tmp_path):
    backwards = RECORD.assign(observed=("time", 3 - RECORD["observed"].values.clip(max=3)))
    with pytest.warns(sc.SistercubeWarning) as caught:
        parameters = sample(backwards, bounds={"x1": (300, 400), "x2": 0, "x3": 90})
    messages = [str(warning.message) for warning in caught]
    assert any("worse than the mean flow" in message for message in messages)
    sc.save(parameters, tmp_path / "parameters.nc")
    assert calibration_warnings(xr.load_dataset(tmp_path / "parameters.nc")) == messages


def test_stored_efficiencies_are_those_of_the_mean_sister(no_compute):
    parameters = sample(BIASED, period="2001:2002")
    sisters = sc.simulate("gr4j", parameters, BIASED)
    with no_compute():
        lazy = efficiency(sisters, BIASED["observed"], "2001:2002")
    scores = pytest.importorskip("scores.continuous")
    pair = [a.sel(time="2002").compute() for a in (sisters.mean("sister"), BIASED["observed"])]
    for name, expected in (("nse", scores.nse(*pair)), ("kge", scores.kge(*pair))):
        assert float(lazy[name]) == pytest.approx(float(expected), abs=1e-12)
        assert parameters[f"calibration_{name}"] == pytest.approx(float(expected), abs=1e-5)


FLOOD = RECORD.assign(observed=RECORD["observed"] * 26)


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [
        (RECORD, {"model": "hbv"}, "no model 'hbv'.*gr4j"),
        (RECORD, {"model": plain_gr4j}, r"sc\.Model"),
        (RECORD, {"model": "gr2m"}, "gr2m is a monthly model.*1 day.*--step monthly"),
        (to_monthly(RECORD), {}, "gr4j is a daily model.*1 month.*gr2m"),
        (RECORD["observed"], {}, "must be an xarray.Dataset"),
        (RECORD.drop_vars("pet"), {}, "needs pet.*--latitude"),
        (RECORD.assign(pet=RECORD["pet"] * np.nan), {}, "needs pet.*--latitude"),
        (RECORD.drop_vars("temperature"), {"model": "cemaneige-gr4j"}, "needs temperature"),
        (RECORD.drop_vars("observed"), {}, "needs observed"),
        (with_value(RECORD, "precipitation", "2002-03-04", -99), {}, "2002-03-04 is -99.*negative"),
        (with_value(RECORD, "pet", "2002-03-04", -99), {}, "pet at 2002-03-04 is -99"),
        (with_value(RECORD, "pet", "2002-03-04", np.inf), {}, "2002-03-04 is inf.*infinite"),
        (with_value(RECORD, "pet", "2002-03-04", np.nan), {}, "gap: pet is missing at 2002-03-04"),
        (RECORD.drop_sel(time="2002-03-04"), {}, "gap: time jumps from 2002-03-03 to 2002-03-05"),
        (RECORD.assign(pet=RECORD["pet"] * 28), {}, "pet averages 44.* mm a day"),
        (RECORD.assign(temperature=RECORD["temperature"] + 273), {"model": "cemaneige-gr4j"}, "=K"),
        (with_value(RECORD, "observed", "2002-03-04", -9), {}, r"negative \(-9\) at 2002-03-04"),
        (with_value(RECORD, "observed", "2002-03-04", np.inf), {}, "infinite"),
        (RECORD.assign(observed=RECORD["observed"] * 0), {}, "is 0 throughout"),
        (RECORD.assign(observed=RECORD["observed"] * np.nan), {}, "has no observations"),
        (FLOOD, {}, "implausible beside the rain.*m³/s.*--area"),
        (FLOOD.assign(observed=FLOOD["observed"].assign_attrs(units="m3 s-1")), {}, "--area"),
        (RECORD, {"period": "2001"}, "365 steps.* no longer than the warm-up.*--warmup"),
        (RECORD, {"period": "2001:2002-01-05"}, r"too few observations \(5\)"),
        (RECORD, {"period": "2010:2012"}, "holds no data"),
        (RECORD, {"bounds": {"x9": (0, 1)}}, "names 'x9'.*x1, x2, x3, x4"),
        (RECORD, {"bounds": {"x1": (500, 100)}}, "lower end and then the upper"),
        (RECORD, {"bounds": {"x1": (0, 100)}}, "x1 is 0, but gr4j needs it at least"),
        (RECORD, {"bounds": {"x1": (10, np.inf)}}, "finite bounds for x1"),
        (RECORD, {"n_sisters": 0}, "--sisters"),
        (RECORD, {"warmup": -1}, "--warmup"),
        (RECORD, {"method": "glue"}, "posterior, perturb, random"),
        (RECORD, {"keep": 0.1}, "keep= has no effect.*'random'"),
        (RECORD, {"method": "random", "keep": 10}, "above 0 and at most 1"),
        (RECORD, {"method": "perturb", "objective": "rmse"}, "nse, kge"),
    ],
)
def test_bad_input_is_refused_with_its_cause(record, options, message):
    with pytest.raises(sc.InputError, match=message):
        sample(record, **options)


def test_runoff_well_above_the_rain_warns_even_in_stated_units():
    ratio = 2 * RECORD["precipitation"].mean() / RECORD["observed"].mean()
    record = RECORD.assign(observed=(RECORD["observed"] * ratio).assign_attrs(units="mm d-1"))
    with pytest.warns(sc.SistercubeWarning) as caught:
        sc.sample_parameters("gr4j", record, n_sisters=4, method="perturb")
    assert "times the precipitation" in str(caught[0].message)
