import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import sistercube as sc
from tests.hydrology.catchment import TRUE, catchment, stations

RECORD = catchment(years=2)
RAIN = RECORD["precipitation"]
LEAKY = RECORD.assign(
    observed=RAIN.copy(data=lfilter([0.1], [1, -0.8], RAIN))
    * np.random.default_rng(0).lognormal(0, 0.05, RAIN.size)
)


def model_of(function, **options):
    return sc.Model(function, bounds={"k": (0, 1)}, inputs=["precipitation"], **options)


def share(precipitation, k):
    return k * precipitation


def bucket(precipitation, k):
    return lfilter([0.1], [1, -k], precipitation)


@pytest.mark.parametrize("options", [{}, {"method": "perturb"}, {"method": "random", "keep": 0.02}])
def test_every_method_finds_the_parameter(options):
    parameters = sc.sample_parameters(model_of(bucket), LEAKY, n_sisters=30, **options)
    assert parameters["k"].mean() == pytest.approx(0.8, abs=0.015)
    assert (parameters.attrs["model"], parameters.attrs["warmup"]) == ("bucket", 365)


def test_closures_and_built_in_models_run_on_worker_processes():
    from distributed import Client

    scale = 0.1
    model = model_of(lambda precipitation, k: lfilter([scale], [1, -k], precipitation))
    lazy = stations(a=LEAKY, b=LEAKY).chunk(station=1)
    own = sc.simulate(model, sc.sample_parameters(model, lazy, n_sisters=5), lazy)
    both = xr.Dataset({"own": own.variable, "gr4j": sc.simulate("gr4j", TRUE, lazy)[0].variable})
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        remote = both.compute()
    assert remote["own"].notnull().all()
    xr.testing.assert_equal(remote, both.compute())


def test_a_function_may_change_its_inputs():
    def in_place(precipitation, k):
        precipitation *= k
        return precipitation

    sisters = sc.simulate(model_of(in_place), {"k": [0.5, 0.25]}, RECORD)
    np.testing.assert_array_equal(sisters, [0.5 * RAIN, 0.25 * RAIN])


def test_discharge_is_converted_only_if_the_model_states_its_units():
    record = RECORD.assign(observed=RAIN.assign_attrs(units="m3 s-1")).assign_coords(area=864)
    for units, factor in ((None, 1), ("mm", 10), ("l/s", 1e-3)):
        sisters = sc.simulate(model_of(share, units=units), {"k": 1}, record)
        assert sisters.attrs["units"] == "m3 s-1"
        np.testing.assert_allclose(sisters[0], factor * RAIN)


def test_sets_for_which_the_model_gives_nan_are_never_drawn():
    def partly(precipitation, k):
        return bucket(precipitation, k) * (1 if 0.7 < k < 0.79 else np.nan)

    draws = sc.sample_parameters(model_of(partly), LEAKY, n_sisters=100)["k"]
    assert ((draws > 0.7) & (draws < 0.79)).all()


def fragile(precipitation, k):
    return precipitation * (k if k < 0.5 else 1 / 0)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (fragile, r"fragile raised ZeroDivisionError.*parameter set k=0\.[5-9]"),
        (lambda precipitation, k: precipitation[1:], r"shape \(729,\).*k=0\..*shape \(730,\)"),
        (lambda precipitation, k: k, r"returned shape \(\).*k=0\."),
        (lambda precipitation, k: None, r"returned None.*k=0\."),
        (lambda precipitation, k: {"q": precipitation}, r"returned a dict.*k=0\."),
    ],
)
def test_a_faulty_function_is_named_with_its_parameter_set(function, message):
    with pytest.raises(sc.InputError, match=message):
        sc.sample_parameters(model_of(function), RECORD)
    with pytest.raises(sc.InputError, match=message):
        sc.simulate(model_of(function), {"k": 0.7}, RECORD)


def test_a_fault_in_a_later_sister_raises_on_computing():
    sisters = sc.simulate(model_of(fragile), {"k": [0.1, 0.75]}, RECORD)
    with pytest.raises(sc.InputError, match=r"k=0\.75"):
        sisters.compute()


def test_a_fault_at_one_station_spares_the_others():
    parameters = xr.Dataset({"k": ("station", [0.1, 0.75])}, {"station": ["a", "b"]})
    sisters = sc.simulate(model_of(fragile), parameters, stations(a=RECORD, b=RECORD))
    with pytest.warns(sc.SistercubeWarning, match=r"k=0\.75"):
        present = sisters.notnull().all(["sister", "time"]).compute(scheduler="sync")
    assert present.values.tolist() == [True, False]


def test_a_model_that_only_gives_nan_is_refused():
    with pytest.raises(sc.InputError, match=r"NaN or infinite.*such as k="):
        sc.sample_parameters(model_of(lambda precipitation, k: precipitation * np.nan), RECORD)


@pytest.mark.parametrize(
    ("bounds", "inputs", "message"),
    [
        ({"c": (0, 1)}, ["precipitation"], "cannot be called with"),
        ({"k": (0, 1)}, ["precipitation", "pet"], "cannot be called with"),
        ({"k": (1, 0)}, ["precipitation"], "lower end and then the upper"),
        ({"time": (0, 1)}, ["precipitation"], "rename it"),
        ({}, ["precipitation"], "at least one parameter"),
    ],
)
def test_a_model_is_checked_when_it_is_made(bounds, inputs, message):
    with pytest.raises(sc.InputError, match=message):
        sc.Model(share, bounds=bounds, inputs=inputs)
