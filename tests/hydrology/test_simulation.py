import hashlib
import struct

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import sistercube as sc
from sistercube.hydrology.simulation import simulate_with_state
from tests.hydrology.catchment import TRUE, catchment, plain_gr4j, stations, with_value

RECORD = catchment()
FORCING = RECORD.drop_vars("observed")
SNOWY = "cemaneige-gr4j"


def drawn(model="gr4j", count=40):
    return sc.sample_parameters(model, FORCING, method="random", n_sisters=count)


def plain(record, **options):
    return plain_gr4j(record["precipitation"].values, record["pet"].values, **TRUE | options)


def test_sisters_are_lazy_labelled_and_follow_the_equations(no_compute):
    with no_compute():
        sisters = sc.simulate("gr4j", TRUE | {"x1": [350, 700]}, RECORD.assign_coords(gauge="A"))
    assert (sisters.name, sisters.dims) == ("sister_prediction", ("sister", "time"))
    assert sisters.attrs["units"] == "mm d-1"
    assert set(sisters.coords) == {"sister", "time", "gauge", "fingerprint", "warmup", "calibrated"}
    np.testing.assert_allclose(sisters, [plain(RECORD), plain(RECORD, x1=700)], atol=1e-8)


@pytest.fixture(scope="module")
def forty():
    parameters = drawn(SNOWY)
    return parameters, sc.simulate(SNOWY, parameters, RECORD).compute()


@given(
    st.lists(st.integers(0, 39), min_size=1, unique=True), st.integers(7, 40), st.integers(1, 900)
)
def test_a_sister_is_the_same_in_any_lane_chunk_and_length_of_record(forty, chosen, chunk, length):
    parameters, sisters = forty
    whole = sisters.isel(sister=chosen, time=slice(length))
    some = parameters.isel(sister=chosen).chunk(sister=chunk)
    part = sc.simulate(SNOWY, some, RECORD.isel(time=slice(length)))
    xr.testing.assert_equal(part.compute(), whole)


def test_the_fingerprint_tells_sisters_and_models_apart():
    parameters = drawn(SNOWY).drop_attrs()
    prints = sc.simulate("gr4j", parameters, RECORD)["fingerprint"].values
    assert len(set(prints)) == 40
    assert not np.isin(sc.simulate(SNOWY, parameters, RECORD)["fingerprint"], prints).any()
    nudged = parameters.assign(x3=np.nextafter(parameters["x3"], 0))
    assert not np.isin(sc.simulate("gr4j", nudged, RECORD)["fingerprint"], prints).any()


def test_the_fingerprint_is_the_hash_that_stored_fits_hold():
    state = int.from_bytes(hashlib.blake2b(b"gr4j", digest_size=8).digest(), "little") >> 1
    for value in TRUE.values():
        state = (state ^ struct.unpack("<Q", struct.pack("<d", value))[0]) + 0x9E3779B97F4A7C15
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state %= 2**64
            state = (state ^ (state >> shift)) * factor
    assert sc.simulate("gr4j", TRUE, RECORD)["fingerprint"].item() == state >> 16


def test_warm_up_and_calibration_steps_are_marked():
    parameters = sc.sample_parameters("gr4j", RECORD, period=":2002-06", warmup=90, n_sisters=5)
    sisters = sc.simulate("gr4j", parameters, RECORD)
    assert np.flatnonzero(sisters["warmup"]).tolist() == list(range(90))
    assert np.flatnonzero(sisters["calibrated"]).tolist() == list(range(90, 365 + 181))
    assert sc.simulate("gr4j", parameters, RECORD, warmup=7)["warmup"].sum() == 7


def test_initial_state_sets_the_stores_and_needs_no_warm_up():
    state = {"production": xr.DataArray([0.1, 0.9], {"sister": [1, 0]}), "routing": 0.7}
    sisters = sc.simulate("gr4j", TRUE | {"x1": [350, 350]}, RECORD, initial_state=state)
    expected = [plain(RECORD, production=level, routing=0.7) for level in (0.9, 0.1)]
    np.testing.assert_allclose(sisters, expected, atol=1e-8)
    assert not sisters["warmup"].any()


@pytest.mark.parametrize("units", ["m3 s-1", "l s-1", "ft3 s-1", "mm"])
def test_saved_parameters_give_the_users_units_from_forcing_alone(units, tmp_path):
    factor = {"m3 s-1": 5, "l s-1": 5000, "ft3 s-1": 5 / 0.3048**3, "mm": 1}[units]
    observed = (RECORD["observed"] * factor).assign_attrs(units=units)
    record = RECORD.assign(observed=observed).assign_coords(area=432.0)
    sc.save(sc.sample_parameters("gr4j", record, bounds=TRUE, n_sisters=2), tmp_path / "p.nc")
    with xr.open_dataset(tmp_path / "p.nc") as parameters:
        sisters = sc.simulate("gr4j", parameters, FORCING)
    assert sisters.attrs["units"] == units
    np.testing.assert_allclose(sisters[1], plain(RECORD) * factor, rtol=1e-8)


def test_saved_snow_parameters_give_identical_sisters(tmp_path):
    many = stations(a=RECORD, b=catchment(seed=1)).chunk(station=1)
    parameters = sc.sample_parameters(SNOWY, many, method="random", keep=0.5, n_sisters=8)
    sc.save(parameters, tmp_path / "p.nc")
    again = sc.simulate(SNOWY, xr.load_dataset(tmp_path / "p.nc"), many.drop_vars("observed"))
    expected = sc.simulate(SNOWY, parameters, many)
    for name in ("fingerprint", "calibrated", "warmup"):
        assert (again[name].variable == expected[name].variable).all()
    np.testing.assert_array_equal(again, expected)


def test_forcing_is_converted_from_its_units():
    other = RECORD.assign(
        precipitation=(RECORD["precipitation"] / 86400).assign_attrs(units="kg m-2 s-1"),
        temperature=(RECORD["temperature"] + 273.15).assign_attrs(units="K"),
    )
    parameters = drawn(SNOWY, 3)
    expected = sc.simulate(SNOWY, parameters, RECORD)
    np.testing.assert_allclose(sc.simulate(SNOWY, parameters, other), expected, atol=1e-8)


@pytest.mark.parametrize(
    "time",
    [np.arange(1095), xr.date_range("2001", periods=1095, calendar="360_day", use_cftime=True)],
)
def test_any_calendar_or_none_will_do(time):
    record = RECORD.assign_coords(time=time)
    sisters = sc.simulate("gr4j", sc.sample_parameters("gr4j", record, n_sisters=4), record)
    np.testing.assert_allclose(sisters.mean("sister"), plain(RECORD), rtol=0.05)
    assert (sisters["warmup"].sum(), sisters["calibrated"].sum()) == (365, 730)


def test_each_station_starts_at_its_own_first_step_and_a_gap_spoils_only_its_own(no_compute):
    late = RECORD.isel(time=slice(100, 900))
    many = stations(a=RECORD, late=late, gap=with_value(RECORD, "pet", "2002-02-02", np.nan))
    with no_compute():
        sisters = sc.simulate("gr4j", TRUE, many.chunk(time=100)).isel(sister=0)
    assert sisters["status"].values.tolist() == [0, 0, 3]
    assert sisters.notnull().sum("time").values.tolist() == [1095, 800, 0]
    np.testing.assert_allclose(sisters.sel(station="late")[100:900], plain(late), atol=1e-8)
    assert np.flatnonzero(sisters["warmup"].sel(station="late")).tolist() == list(range(100, 465))


def test_stations_are_matched_by_label():
    capacity = xr.DataArray([700, 350, 100], {"station": ["b", "a", "c"]})
    parameters = xr.Dataset(TRUE | {"x1": capacity})
    sisters = sc.simulate("gr4j", parameters, stations(a=RECORD, b=RECORD))
    np.testing.assert_allclose(sisters[0].T, [plain(RECORD), plain(RECORD, x1=700)], atol=1e-8)
    with pytest.raises(sc.InputError, match="station d is in the record but not in the parameters"):
        sc.simulate("gr4j", parameters, stations(a=RECORD, d=RECORD))


def test_forcing_with_sisters_is_paired_by_label():
    wetness = xr.DataArray(np.linspace(1.5, 0.5, 20), {"sister": np.arange(20)[::-1]})
    record = RECORD.assign(precipitation=RECORD["precipitation"] * wetness)
    sisters = sc.simulate("gr4j", TRUE | {"x1": [350] * 18}, record)
    for sister in (0, 17):
        np.testing.assert_allclose(sisters[sister], plain(record.sel(sister=sister)), atol=1e-8)
    with pytest.raises(sc.InputError, match="sister 20 is in the parameters but not in precip"):
        sc.simulate("gr4j", TRUE | {"x1": [350] * 21}, record)


def test_parameter_sets_from_elsewhere_give_the_same_sisters():
    ours = drawn(count=6)
    table = pd.DataFrame({name: draws.values for name, draws in ours.items()})
    chains = xr.Dataset({n: (("chain", "draw"), d.values.reshape(2, 3)) for n, d in ours.items()})
    chains = chains.assign_coords(chain=[0, 1], draw=[0, 1, 2]).assign(sigma=chains["x1"])
    expected = sc.simulate("gr4j", ours, RECORD).compute()
    for foreign in (
        table.assign(like=1.0),
        table.rename(columns=str.upper),
        table.to_xarray(),
        chains,
        chains.stack(sample=("chain", "draw")),
        xr.DataTree.from_dict({"posterior": chains}),
    ):
        xr.testing.assert_equal(sc.simulate("gr4j", foreign, RECORD), expected)


def test_foreign_snow_parameters_warn_unless_they_bring_their_threshold():
    ours = drawn(SNOWY, 3)
    expected, table = sc.simulate(SNOWY, ours, RECORD), ours.to_dataframe()
    np.testing.assert_array_equal(sc.simulate(SNOWY, table, RECORD), expected)
    with pytest.warns(sc.SistercubeWarning, match="without snow_threshold"):
        sisters = sc.simulate(SNOWY, table.drop(columns="snow_threshold"), RECORD)
    np.testing.assert_allclose(sisters, expected, atol=1e-9)


def test_toy_models_are_polynomials_without_warm_up():
    data = xr.Dataset({"predictor": ("time", [-2.0, 0, 3])})
    thetas = {"theta0": 1, "theta1": -2, "theta2": 0.5}
    assert sc.simulate("linear", thetas, data).values.tolist() == [[5, 1, -5]]
    sisters = sc.simulate("quadratic", thetas, data)
    assert sisters.values.tolist() == [[7, 1, -0.5]]
    assert not sisters["warmup"].any()
    assert "units" not in sisters.attrs


@pytest.mark.parametrize(
    ("parameters", "record", "state", "message"),
    [
        (TRUE, with_value(RECORD, "pet", "2002-02-02", np.nan), None, "missing at 2002-02-02"),
        (TRUE, with_value(RECORD, "precipitation", "2002-02-02", -1), None, "negative"),
        ({"x1": 100, "x2": 0}, RECORD, None, "lack x3, x4"),
        (TRUE | {"x1": [100, -5]}, RECORD, None, "x1 is -5"),
        (TRUE | {"x4": [1, np.nan]}, RECORD, None, "x4 is nan for sister 1"),
        (TRUE | {"x4": ["a"]}, RECORD, None, "give numbers"),
        (TRUE | {"x1": [1, 2, 3], "x4": [1, 2]}, RECORD, None, "differ in length"),
        (np.ones((3, 4)), RECORD, None, "not ndarray"),
        (xr.Dataset(TRUE, attrs={"model": "gr2m", "format_version": 1}), RECORD, None, "for gr2m"),
        (xr.Dataset(TRUE, attrs={"format_version": 99}), RECORD, None, "upgrade"),
        (TRUE, RECORD, {"soil": 0.5}, "soil.*production, routing"),
        (TRUE, RECORD, {"production": 120}, r"a share of x1\) is 120"),
    ],
)
def test_bad_input_is_refused_at_once(parameters, record, state, message):
    with pytest.raises(sc.InputError, match=message):
        sc.simulate("gr4j", parameters, record, initial_state=state)


@given(st.integers(1, 1094), st.integers(0, 500))
def test_carrying_on_from_a_state_gives_the_unbroken_run(forty, length, rewind):
    parameters, whole = forty
    _, state = simulate_with_state(
        SNOWY, parameters, RECORD.isel(time=slice(length)), rewind=rewind
    )
    later = slice(max(length - 1 - rewind, 0), None)
    sisters, _ = simulate_with_state(SNOWY, parameters, RECORD.isel(time=later), state=state)
    xr.testing.assert_equal(
        sisters.drop_vars(["status", "message"], errors="ignore"), whole[:, later]
    )


def test_each_station_resumes_at_its_own_step_or_else_starts_cold():
    early = stations(a=RECORD.isel(time=slice(500)), b=RECORD.isel(time=slice(600)), c=RECORD)
    state = simulate_with_state("gr4j", TRUE, early)[1].compute()
    state["resumes_at"].loc["c"] = np.nan
    later = stations(a=RECORD, b=RECORD, c=RECORD).isel(time=slice(499, None))
    sisters = simulate_with_state("gr4j", TRUE, later, state=state)[0][0].compute()
    expected = np.array([plain(RECORD)[499:]] * 2 + [plain(later.sel(station="c"))])
    expected[1, :100] = np.nan
    np.testing.assert_allclose(sisters.T, expected, atol=1e-8)
    assert sisters["warmup"].sum("time").values.tolist() == [0, 0, 365]


def test_a_hole_in_the_calibration_period_is_not_marked_as_calibrated():
    period = ["2002-01:2002-03", "2003"]
    parameters = sc.sample_parameters("gr4j", RECORD, period=period, method="random", keep=0.9)
    marked = np.flatnonzero(sc.simulate("gr4j", parameters, RECORD)["calibrated"])
    assert marked.tolist() == [*range(365, 455), *range(730, 1095)]
