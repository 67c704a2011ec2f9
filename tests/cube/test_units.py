import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from sistercube import InputError
from sistercube.cube.units import canonical, convert, same_units

SPELLINGS = {
    "m3 s-1": ["m3/s", "m³/s", "m**3 s**-1", "m^3/s", "cumecs", "m3s", "m3.s-1", "M3/S", "m³ s⁻¹"],
    "l s-1": ["l/s", "ls-1", "L s-1", "litres per second"],
    "ft3 s-1": ["cfs", "ft3/s", "cubic feet per second"],
    "Ml d-1": ["ML/day", "MLd"],
    "mm d-1": ["mm/d", "mm/day", "mm d**-1", "mm/j", "mmd", "mm_per_day"],
    "mm month-1": ["mm/month", "mm/mois"],
    "mm (3 h)-1": ["mm/3h", "mm (3 h)-1"],
    "kg m-2 s-1": ["kg/m2/s", "kg m⁻² s⁻¹", "kg m**-2 s**-1"],
    "l s-1 km-2": ["l/s/km2", "l/(s km²)"],
    "mm": ["mm", "mm/timestep"],
    "degC": ["°C", "C", "deg C", "degrees_Celsius", "ºC"],
    "degF": ["°F", "F"],
    "K": ["K", "kelvin"],
}


def series(units, values=(1.0, 1.0, 1.0), freq="D", calendar="standard"):
    time = xr.date_range("2000-01-01", periods=len(values), freq=freq, calendar=calendar)
    return xr.DataArray(list(values), {"time": time}, name="observed", attrs={"units": units})


@pytest.mark.parametrize("name", SPELLINGS)
def test_usual_spellings_have_one_name(name):
    assert {canonical(text) for text in [name, *SPELLINGS[name]]} == {name}


def test_unknown_text_is_kept_and_agrees_only_with_itself():
    assert canonical("mg/l") == "mg/l"
    assert same_units("mg/l", "mg/l")
    assert same_units(None, "mg/l")
    assert not same_units("mg/l", "mm/d")
    assert same_units("kg m-2 s-1", "mm/s")
    assert not same_units("K", "degC")


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("ft3 s-1", "m3 s-1"),
        ("Ml d-1", "l s-1"),
        ("acre_foot d-1", "hm3 h-1"),
        ("l s-1 km-2", "mm d-1"),
        ("in d-1", "mm (3 h)-1"),
        ("0.1 mm d-1", "m s-1"),
        ("degF", "K"),
        ("K", "degC"),
    ],
)
def test_conversions_agree_with_udunits(source, target):
    udunits = pytest.importorskip("cf_units")
    expected = udunits.Unit(source).convert(7.0, udunits.Unit(target))
    # The acre of UDUNITS rests on the survey foot, which is two millionths longer.
    tolerance = 1e-5 if "acre" in source else 1e-12
    np.testing.assert_allclose(convert(series(source, [7.0]), target), expected, rtol=tolerance)


def test_depth_and_volume_take_the_area():
    np.testing.assert_allclose(convert(series("m3/s"), "mm/d", area=86.4), 1)
    np.testing.assert_allclose(convert(series("mm").assign_coords(area=864.0), "m3/s"), 10)
    with pytest.raises(InputError, match="--area"):
        convert(series("m3/s"), "mm/d")


def test_areas_are_matched_by_station_label():
    flows = series("m3/s").expand_dims(station=["a", "b"])
    area = xr.DataArray([8.64, 86.4], {"station": ["b", "a"]})
    np.testing.assert_allclose(convert(flows, "mm/d", area=area).isel(time=0), [1, 10])


@pytest.mark.parametrize(
    ("calendar", "days"),
    [("standard", [31, 29, 31]), ("noleap", [31, 28, 31]), ("360_day", [30, 30, 30])],
)
@pytest.mark.parametrize("target", ["mm", "mm month-1"])
def test_months_have_their_calendar_length(calendar, days, target):
    np.testing.assert_allclose(convert(series("mm/d", freq="MS", calendar=calendar), target), days)


def test_lazy_input_stays_lazy(no_compute):
    with no_compute():
        result = convert(series("kg m-2 s-1", freq="h").chunk(), "mm")
    np.testing.assert_allclose(result, 3600)
    assert (result.name, result.attrs) == ("observed", {"units": "mm"})


def test_impossible_conversions_are_refused():
    with pytest.raises(InputError, match="--units observed="):
        convert(series("degC"), "mm")
    with pytest.raises(InputError, match="time step"):
        convert(series("mm").assign_coords(time=[1, 2, 3]), "mm/d")


@given(st.lists(st.sampled_from([*list(SPELLINGS)[:10]]), min_size=2, max_size=2))
def test_there_and_back_changes_nothing(pair):
    start = series(pair[0], [0.0, 1.5, 300.0], freq="MS").assign_coords(area=123.0)
    np.testing.assert_allclose(convert(convert(start, pair[1]), pair[0]), start, rtol=1e-12)
