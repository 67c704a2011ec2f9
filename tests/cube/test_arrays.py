import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import sistercube as sc
from sistercube.cube.arrays import as_array, as_dataset
from sistercube.cube.quantities import quantity_of

DAYS = pd.date_range("2001-03-20", periods=20, name="time")
VALUES = np.arange(40.0).reshape(20, 2)
WIDE = pd.DataFrame(VALUES, DAYS, ["a", "b"])


@pytest.mark.parametrize(
    "table",
    [
        WIDE,
        WIDE.rename_axis("Date").reset_index(),
        WIDE.rename_axis("when").reset_index().iloc[::-1],
        WIDE.set_axis(DAYS.strftime("%Y-%m-%d")).rename_axis("date").reset_index(),
        WIDE.set_axis(DAYS.date),
        WIDE.to_period(),
        WIDE.assign(observed=1.0),
        WIDE.rename_axis(columns="member").stack(),
        WIDE.reset_index().melt("time", var_name="sister"),
        WIDE.tz_localize("+10:00"),
        WIDE.tz_localize("Europe/Zurich"),
        WIDE.tz_localize("America/Denver").reset_index(),
    ],
)
def test_a_table_of_sisters_in_any_usual_form(table):
    sisters = as_array(table, "sister_prediction", "the sisters").transpose("time", "sister")
    np.testing.assert_array_equal(sisters, VALUES)
    assert list(sisters.indexes["time"]) == list(DAYS)
    assert list(sisters["sister"].values) == ["a", "b"]


def test_two_levels_of_names_are_sisters_unless_one_is_named_for_stations():
    table = pd.concat({"x": WIDE, "y": WIDE + 100}, axis=1)
    sisters = as_array(table.reset_index(), "sister_prediction", "the sisters")
    assert list(sisters["sister"].values) == ["x/a", "x/b", "y/a", "y/b"]
    sisters = as_array(table.rename_axis(columns=["station", None]), "sister_prediction", "them")
    np.testing.assert_array_equal(sisters.sel(station="y", sister="b"), VALUES[:, 1] + 100)


def test_observations_are_the_named_column_or_the_only_one():
    for table in (WIDE[["b"]], WIDE.rename(columns={"b": "observed"}), WIDE["b"].reset_index()):
        np.testing.assert_array_equal(as_array(table, "observed", "them"), VALUES[:, 1])
    with pytest.raises(sc.InputError, match="columns a, b; pass one"):
        as_array(WIDE, "observed", "the observations")
    with pytest.raises(sc.InputError, match="several stations"):
        sc.fit(WIDE, WIDE.rename_axis(columns="station"))


def test_a_table_of_quantiles_is_scored_as_prediction_csv_holds_it():
    table = pd.DataFrame({"time": DAYS, "observed": np.arange(20.0), "q0.1": 4.5, "q0.9": 14.5})
    assert sc.score(as_array(table, "predictive_quantile", "it"), table)["coverage"].item() == 0.5


def test_dates_that_could_be_read_in_two_ways_are_refused():
    table = WIDE.set_axis(DAYS.strftime("%d/%m/%Y")).rename_axis("date").reset_index()
    with pytest.raises(sc.InputError, match="to_datetime"):
        as_array(table, "sister_prediction", "the sisters")


def test_hours_go_to_utc_and_remember_their_offset():
    hours = pd.date_range("2001-10-28", periods=6, freq="h", tz="Europe/Zurich")
    series = as_array(pd.Series(1.0, hours), "observed", "them")
    assert list(series.indexes["time"]) == list(pd.date_range("2001-10-27 22:00", None, 6, "h"))
    assert series["time"].attrs["utc_offset"] == 1


@pytest.mark.parametrize(
    ("units", "spelt"), [("m**3/s", "m3 s-1"), ("mm/day", "mm d-1"), ("degC", "degC"), ("m", "m")]
)
def test_pint_quantities_keep_their_units(units, spelt):
    given = xr.DataArray(pint.Quantity(VALUES[:, 0], units), {"time": DAYS})
    for plain in (
        as_array(given, "observed", "it"),
        as_dataset(given.to_dataset(name="q"), "it").q,
    ):
        assert (type(plain.data), plain.attrs) == (np.ndarray, {"units": spelt})
    assert isinstance(given.data, pint.Quantity)


@pytest.mark.parametrize(
    ("attrs", "kind"),
    [
        ({}, "discharge"),
        ({"units": "mm"}, "discharge"),
        ({"units": "m3/s", "long_name": "flow at sea level"}, "discharge"),
        ({"units": "m", "long_name": "surface runoff"}, "discharge"),
        ({"units": "mg/l"}, "discharge"),
        *(({"units": u}, "water level") for u in ("m", "cm", "ft", "m a.s.l.", "mAOD", "m ü. M.")),
        ({"standard_name": "water_surface_height_above_reference_datum"}, "water level"),
        *(({"units": u}, "temperature") for u in ("°C", "K", "degF")),
        ({"units": "m s-1", "standard_name": "sea_water_x_velocity"}, "signed quantity"),
    ],
)
def test_what_a_series_measures(attrs, kind):
    assert quantity_of(attrs) == kind
