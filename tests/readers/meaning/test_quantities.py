"""Water levels and temperatures as the thing predicted."""

import numpy as np
import pytest
import xarray as xr

import sistercube as sc
from sistercube.cube.quantities import quantity_of

LEVEL = "water_surface_height_above_reference_datum"


@pytest.mark.parametrize(
    ("observed", "sister", "unit", "quantity"),
    [
        ("observed [m]", "sim_1 [m]", "m", "water level"),
        ("observed [m a.s.l.]", "sim_1", "m a.s.l.", "water level"),
        ("Water level (mm)", "sim_1 (mm)", "mm", "water level"),
        ("stage_obs_ft", "stage_sim_ft", "ft", "water level"),
        ("Hobs", "Hsim", None, "water level"),
        ("observed [°C]", "run1 [°C]", "degC", "temperature"),
        ("water_temp_obs", "water_temp_sim", None, "temperature"),
        ("T_obs [K]", "T_sim [K]", "K", "temperature"),
        ("Qobs [m]", "Qsim [m]", "m d-1", "discharge"),
        ("observed [mm]", "sim_1", "mm d-1", "discharge"),
    ],
)
def test_a_header_tells_what_is_predicted(table, flow, observed, sister, unit, quantity):
    record = sc.read(table(**{observed: flow, sister: flow + 0.1}))
    assert list(record) == ["observed", "sister_prediction"]
    for array in record.values():
        assert (array.attrs.get("units"), quantity_of(array)) == (unit, quantity)
    np.testing.assert_allclose(record["observed"], flow)


def test_a_level_in_netcdf_keeps_its_unit_and_its_standard_name(tmp_path, flow):
    attrs = {"units": "cm", "standard_name": LEVEL}
    level = xr.DataArray(flow.rename_axis("time"), attrs=attrs)
    runs = (level / 100).expand_dims(member=2).assign_attrs(attrs, units="m")
    xr.Dataset({"zs": level, "zs_ens": runs}).to_netcdf(tmp_path / "gauge.nc")
    for array in sc.read(tmp_path / "gauge.nc").values():
        assert attrs.items() <= array.attrs.items()
        np.testing.assert_allclose(array.values.reshape(-1, 120)[0], flow)


@pytest.mark.parametrize("datum", [-3, -103, -300])
def test_a_level_below_its_datum_is_no_missing_code(table, flow, datum):
    level = flow.clip(2).round() + datum
    level.iloc[5] = -9999
    observed = sc.read(table(stage_obs=level, stage_sim=flow + datum))["observed"]
    np.testing.assert_equal(observed.values, level.replace(-9999, np.nan))


def test_discharge_goes_before_a_level_unless_the_level_is_named(table, flow):
    path = table(Qobs=flow, Qsim=flow, **{"stage [m]": flow / 9, "stage_sim [m]": flow / 8})
    np.testing.assert_allclose(sc.read(path)["sister_prediction"][0], flow)
    record = sc.read(path, columns={"observed": "stage"})
    np.testing.assert_allclose(record["sister_prediction"], [flow / 8])


def test_levels_are_never_held_against_discharges(table, flow):
    gauge = table("gauge.csv", **{"stage [m]": flow})
    levels = sc.read(table(**{"stage [cm]": flow * 100}), observed=gauge)
    np.testing.assert_allclose(levels["sister_prediction"], [flow])
    with pytest.raises(sc.InputError, match=r"observations are of water level.*of discharge"):
        sc.read(table(**{"Qsim [m3/s]": flow}), observed=gauge, area=10)


def test_one_hot_day_says_nothing_of_a_temperatures_unit(table, flow):
    assert (
        sc.read(table(Q=flow, T=flow.where(flow.index.day_of_year != 9, 61)))["temperature"][8]
        == 61
    )
