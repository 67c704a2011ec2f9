import numpy as np
import pytest
import xarray as xr

import sistercube as sc
from sistercube.hydrology import resolve_model
from sistercube.hydrology.donors import Donors

MODEL = resolve_model("cemaneige-gr4j")


@pytest.fixture(scope="module")
def record():
    """Nine stations along a parallel, alike but for their position. It always snows 1 mm a day."""
    time = {"time": xr.date_range("2001", periods=10)}
    forcing = {"precipitation": 1.0, "pet": 0.0, "temperature": -5.0}
    record = xr.Dataset(
        {name: ("time", np.full(10, value)) for name, value in forcing.items()}, time
    )
    east = (np.arange(9.0) ** 1.1 + 176 + 180) % 360 - 180  # Across the date line.
    return record.expand_dims(station=list("abcdefghi")).assign_coords(
        longitude=("station", east), latitude=("station", np.full(9, 50.0))
    )


def donors_of(record, attributes=()):
    """Each donor's x1 is 100 times its number, plus the sister's."""
    number = xr.DataArray([ord(name) - 96 for name in record["station"].values], dims="station")
    x1 = 100.0 * number + xr.DataArray(np.arange(10), {"sister": np.arange(10)})
    others = {name: xr.ones_like(x1) for name in MODEL.names}
    coords = {
        "station": record["station"].values,
        "status": 0 * number,
        "snow_threshold": 1.0 * number,
    }
    return Donors.of(MODEL, xr.Dataset(others | {"x1": x1}, coords), record, attributes)


def test_a_new_station_borrows_from_the_five_nearest_in_turn(record):
    lent = donors_of(record.drop_sel(station="c")).lend(record, record["station"], None)
    assert lent["donors"].values.tolist() == ["", "", "b, d, a, e, f", *[""] * 6]
    borrowed = lent["x1"].sel(station="c").values
    assert borrowed.tolist() == [200, 401, 102, 503, 604, 205, 406, 107, 508, 609]
    assert lent["x1"].sel(station="d").values.tolist() == list(range(400, 410))


def test_the_snow_threshold_is_the_borrowers_own(record):
    lent = donors_of(record.drop_sel(station="c")).lend(record, record["station"], None)
    assert lent["snow_threshold"].values[1:4] == pytest.approx([2, 0.9 * 365.25, 4])
    assert sc.simulate(MODEL, lent, record).notnull().all()


def test_a_gauge_that_is_left_out_is_not_its_own_donor(record):
    lent = donors_of(record).lend(record, record["station"], None, own=False)
    for station, donors in zip(lent["station"].values, lent["donors"].values, strict=True):
        assert station not in donors
        assert len(donors.split(", ")) == 5


def test_attributes_count_beside_distance(record):
    record = record.assign_coords(karst=("station", [1.0, 0, 0, 0, 0, 1, 1, 0, 0]))
    lent = donors_of(record, ["karst"]).lend(record, record["station"], None, own=False)
    assert lent["donors"].values[0].startswith("f, g, b")
