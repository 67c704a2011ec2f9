from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_equal

import sistercube as sc
from sistercube.readers.formats.pi_xml_writer import write_pi_xml

PI = "{http://www.wldelft.nl/fews/PI}"
#: The order in which Delft-FEWS writes a header, less the elements that are not written.
HEADER = (
    *("type", "locationId", "parameterId", "qualifierId", "timeStep", "startDate", "endDate"),
    *("forecastDate", "missVal", "lat", "lon", "units", "sourceSystem"),
)
DAYS = pd.date_range("2001-02-26", periods=4)


def bands(units="m3 s-1", **coords):
    coords = {"quantile": [0.05, 0.5, 0.95], **coords}
    shape = [len(labels) for labels in coords.values()]
    values = np.sort(np.random.default_rng(0).gamma(2, 10, shape), axis=0)
    array = xr.DataArray(values, coords, list(coords), attrs={"units": units})
    return xr.Dataset({"predictive_quantile": array})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "prediction.xml"


def test_stations_come_back_exactly_with_their_gaps(path):
    written = bands(time=DAYS, station=["A & <B>", "0042"]).chunk(station=1)
    written = written.where(written["time"] != DAYS[1]).assign_coords(
        latitude=("station", [45.5, 46.5]), longitude=("station", [7.5, 8.5])
    )
    write_pi_xml(written, path)
    record = sc.read(path)
    assert_equal(record["sister_prediction"].values, written["predictive_quantile"].values)
    assert record["sister"].values.tolist() == ["Q.sim_q0.05", "Q.sim_q0.5", "Q.sim_q0.95"]
    assert record["sister_prediction"].attrs["units"] == "m3 s-1"
    for name in ("time", "station", "latitude"):
        assert_equal(record[name].values, written[name].values)


def test_forecasts_have_a_series_for_each_issue_and_quantile_in_the_usual_order(path):
    leads = pd.to_timedelta([6, 12], "h")
    written = bands(issue_time=DAYS[:2], lead_time=leads).assign_coords(latitude=1.5, longitude=2.5)
    write_pi_xml(written, path)
    zone, *series = ElementTree.parse(path).getroot()
    assert (zone.tag, zone.text, len(series)) == (f"{PI}timeZone", "0.0", 6)
    header, *events = series[-1]
    assert tuple(element.tag.removeprefix(PI) for element in header) == HEADER
    assert header.find(f"{PI}forecastDate").attrib == {"date": "2001-02-27", "time": "00:00:00"}
    assert header.find(f"{PI}timeStep").attrib == {"unit": "second", "multiplier": "21600"}
    assert [event.get("time") for event in events] == ["06:00:00", "12:00:00"]
    last = written["predictive_quantile"].values[-1, -1]
    assert [float(event.get("value")) for event in events] == last.tolist()
    back = sc.read(path)["sister_prediction"].sel(time="2001-02-27T12", lead_time=leads[1])
    assert_equal(back.values, written["predictive_quantile"].values[:, 1, 1])


def test_monthly_water_levels_are_named_so(path):
    written = bands("m", time=pd.date_range("2001-01", periods=4, freq="MS"))
    write_pi_xml(written, path)
    assert '<timeStep unit="nonequidistant"/>' in path.read_text()
    record = sc.read(path, columns={"sister": "H.sim_*"})
    assert_equal(record["sister_prediction"].values, written["predictive_quantile"].values)


@pytest.mark.parametrize(
    "coords",
    [{"time": DAYS, "y": [1, 2], "x": [1, 2]}, {"time": [1, 2, 3]}],
    ids=["grid", "undated"],
)
def test_what_the_format_cannot_hold_is_refused_and_leaves_no_file(path, coords):
    with pytest.raises(sc.InputError, match="--format netcdf"):
        write_pi_xml(bands(**coords), path)
    assert not list(path.parent.iterdir())
