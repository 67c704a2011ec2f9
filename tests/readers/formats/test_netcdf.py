import gzip

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sistercube as sc
from sistercube.readers import split_gauges

DAYS = pd.date_range("2000-01-01", periods=4)
RAMP = np.array([1.0, 2.0, 4.0, 3.0])


@pytest.fixture
def stored(tmp_path):
    """Write variables and coordinates as NetCDF, and give the path."""

    def store(variables, name="river.nc", encoding=None, **coords):
        dataset = xr.Dataset(variables, {"time": DAYS} | coords)
        dataset.to_netcdf(tmp_path / name, encoding=encoding)
        return tmp_path / name

    return store


@pytest.mark.parametrize("dim", ["realization", "member", "number", "ens_member", "sister"])
def test_members_become_sisters(stored, dim):
    path = stored(
        {"discharge": (("time", dim), RAMP[:, None] * [1, 1.5]), "qobs": ("time", RAMP)},
        **{dim: [7, 9]},
    )
    river = sc.read(path)
    path.unlink()  # A single series is in memory.
    assert river["sister_prediction"].dims == ("sister", "time")
    np.testing.assert_equal(river["sister_prediction"].sel(sister=9).values, 1.5 * RAMP)


def test_chains_and_draws_become_sisters(stored):
    values = np.arange(24.0).reshape(2, 3, 4)
    sisters = sc.read(stored({"q": (("chain", "draw", "time"), values)}))["sister_prediction"]
    np.testing.assert_equal(sisters.values, values.reshape(6, 4))
    assert sisters["sister"].values[4] == "1-1"


def test_draws_and_observations_in_groups_of_their_own(tmp_path):
    draws = xr.Dataset({"y": (("chain", "draw", "time"), np.tile(RAMP, (2, 3, 1)))}, {"time": DAYS})
    groups = {
        "posterior_predictive": draws,
        "prior_predictive": draws.isel(draw=[0]),
        "observed_data": xr.Dataset({"y": ("time", RAMP + 1)}, {"time": DAYS}),
    }
    xr.DataTree.from_dict(groups).to_netcdf(tmp_path / "inference.nc")
    river = sc.read(tmp_path / "inference.nc")
    np.testing.assert_equal(
        (river["observed"] - river["sister_prediction"]).values, np.ones((4, 6))
    )


def test_a_station_is_labelled_by_its_id_rather_than_its_name(stored):
    variables = {
        "station_name": ("id", ["UPPER", "LOWER"]),
        "runoff_mean": (("time", "id"), np.outer(RAMP, [1, 2]), {"units": "m3/s"}),
        "area": ("id", [-999.0, 12.0], {"units": "km2"}),
    }
    river = sc.read(stored(variables, id=[6335020, 6335021]))
    np.testing.assert_equal(river["observed"].sel(station=6335021).values, 2 * RAMP)
    np.testing.assert_equal(river["area"].values, [np.nan, 12])


def test_standard_names_units_and_packing(stored):
    def described(values, standard_name, units, **more):
        return (
            ("time", "height"),
            values[:, None],
            {"standard_name": standard_name, "units": units, **more},
        )

    variables = {
        "a": described(RAMP, "water_volume_transport_in_river_channel", "m3/s"),
        "b": described(RAMP / 86400, "precipitation_flux", "kg m-2 s-1"),
        "c": described(RAMP + 272.15, "air_temperature", "K", cell_methods="time: minimum"),
        "d": described(RAMP + 274.15, "air_temperature", "K", cell_methods="time: maximum"),
    }
    packing = {"a": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1}}
    river = sc.read(stored(variables, encoding=packing))
    assert list(river) == ["observed", "precipitation", "temperature"]
    for array in river.values():
        np.testing.assert_allclose(array, RAMP)
        assert (array.dims, array.encoding) == (("time",), {})


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "julian", "standard"])
def test_calendars_are_kept_and_days_start_at_midnight(stored, calendar):
    noons = xr.date_range("2000-02-27 12:00", periods=4, calendar=calendar)
    river = sc.read(stored({"Q": ("time", RAMP)}, time=noons))
    assert river.get_index("time").equals(xr.date_range("2000-02-27", periods=4, calendar=calendar))


def test_months_since(stored):
    time = ("time", [0.5, 1.5, 2.5, 3.5], {"units": "months since 1999-12-01"})
    river = sc.read(stored({"Q": ("time", RAMP)}, time=time))
    assert river.get_index("time").equals(pd.date_range("1999-12-01", periods=4, freq="MS"))


@pytest.mark.parametrize(("unit", "freq"), [("days", "D"), ("hours", "h")])
def test_time_bounds_are_honoured(stored, unit, freq):
    time = ("time", [1, 2, 3, 4], {"units": f"{unit} since 2000-01-01", "bounds": "edges"})
    edges = (("time", "side"), [[0, 1], [1, 2], [2, 3], [3, 4]])
    river = sc.read(stored({"Q": ("time", RAMP), "edges": edges}, time=time))
    assert river.get_index("time").equals(pd.date_range("2000-01-01", periods=4, freq=freq))


def test_stations_are_lazy_with_their_labels_areas_and_gaps(stored, no_compute):
    variables = {
        "q_obs": (("nbasins", "time"), [[1, -999, 3, 4], [-2, 6, -2, 8.0]]),
        "name": ("nbasins", np.array([b"007", b"042"]), {"cf_role": "timeseries_id"}),
        "drainage_area": ("nbasins", [2e6, 3e6], {"units": "m2"}),
        "lat": ("nbasins", [45.0, 46.0]),
    }
    path = stored(
        variables, time=pd.to_datetime(["2000-01-01", "2000-01-02", "2000-01-03", "2000-01-05"])
    )
    with no_compute():
        river = sc.read(path)
    assert river["observed"].chunks == ((5,), (2,))
    nan = np.nan
    with pytest.warns(sc.SistercubeWarning, match="-2, which is taken for a missing code"):
        values = river["observed"].values.T
    np.testing.assert_equal(values, [[1, nan, 3, nan, 4], [nan, 6, nan, nan, 8]])
    one = river.sel(station="042")
    assert (one["area"], one["latitude"]) == (3, 46)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("name", ["grid.nc", "grid.zarr"])
def test_a_grid_keeps_its_coordinates_and_mapping(tmp_path, no_compute, name):
    values = np.arange(48.0).reshape(4, 2, 3, 2)
    grid = xr.Dataset(
        {
            "q": (("time", "member", "y", "x"), values, {"grid_mapping": "crs"}),
            "crs": ((), 0, {"grid_mapping_name": "mercator"}),
        },
        {
            "time": DAYS,
            "y": ("y", [3.0, 2, 1], {"units": "m"}),
            "x": [5.0, 6],
            "lat": (("y", "x"), np.ones((3, 2))),
        },
    ).chunk(time=1)
    (grid.to_zarr if name.endswith("zarr") else grid.to_netcdf)(tmp_path / name)
    with no_compute():
        sisters = sc.read(tmp_path / name)["sister_prediction"]
    assert sisters.chunks == ((2,), (4,), (3,), (2,))
    np.testing.assert_equal(sisters.values, values.swapaxes(0, 1))
    assert sisters["crs"].attrs == {"grid_mapping_name": "mercator"}
    assert sisters["y"].attrs == {"units": "m"}
    assert {"lat", "latitude"} <= set(sisters.coords)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_large_cube_comes_in_chunks_of_whole_problems(tmp_path):
    import dask.array

    cube = dask.array.zeros((3000, 100, 500), chunks=(100, 100, 500))
    xr.Dataset({"q": (("time", "member", "station"), cube)}).to_zarr(
        tmp_path / "big", compute=False
    )
    sisters = sc.read(tmp_path / "big")["sister_prediction"]
    assert sisters.chunks[:2] == ((100,), (3000,))
    assert 10e6 < np.prod(sisters.data.chunksize) * 8 < 40e6


def test_forecasts_are_filed_under_the_time_they_are_valid_for(stored):
    forecasts = {"qsim": (("time", "lead_time"), RAMP[:, None] * [1, 10])}
    lead = ("lead_time", [24, 48], {"units": "hours"})
    valid = sc.read(stored(forecasts, lead_time=lead))["sister_prediction"]
    assert valid.sel(time="2000-01-03").values.tolist() == [[4, 40]]
    time = ("time", DAYS, {"standard_name": "forecast_reference_time"})
    issued = sc.read(stored(forecasts, "issued.nc", lead_time=lead, time=time))["sister_prediction"]
    assert issued.sel(time="2000-01-03").values.tolist() == [[2, 10]]


def test_packed_netcdf(stored, write):
    path = write(gzip.compress(stored({"Q": ("time", RAMP)}).read_bytes()), "river.nc.gz")
    np.testing.assert_equal(sc.read(path)["observed"].values, RAMP)


@pytest.mark.parametrize("count", [1, 2])
def test_a_saved_record_reads_back(tmp_path, table, flow, count):
    paths = [
        table(f"0{n}.csv", **{"Q (l/s)": flow + n, "sim": flow, "P": 1, "T": 2})
        for n in range(count)
    ]
    periods = pd.DataFrame({"id": ["00", "01"], "area": 5.0, "lat": 50.0, "train": ["2000:", ""]})
    record = sc.read(paths, stations=periods)
    record["sister_prediction"].attrs["fingerprint"] = "abc"
    sc.save(record, tmp_path / "record.nc")
    again = sc.read(tmp_path / "record.nc")
    xr.testing.assert_equal(again, record)
    assert record["sister_prediction"].attrs.items() <= again["sister_prediction"].attrs.items()


def test_a_newer_format_is_refused(tmp_path):
    record = xr.Dataset(
        {"observed": ("time", RAMP)}, attrs={"sistercube_version": "99", "format_version": 99}
    )
    record.to_netcdf(tmp_path / "new.nc")
    with pytest.raises(sc.InputError, match="format version 99"):
        sc.read(tmp_path / "new.nc")


def write_raw(path, dtype, values, file_format="NETCDF4", steps=4, **attrs):
    with netCDF4.Dataset(path, "w", format=file_format) as file:
        file.createDimension("time", steps)
        time = file.createVariable("time", "i4", "time")
        time.units, time[:4] = "days since 2000-01-01", np.arange(4)
        flow = file.createVariable("Q", dtype, "time")
        flow.set_auto_maskandscale(False)
        flow.setncatts(attrs)
        flow[: len(values)] = values
    return path


@pytest.mark.parametrize(
    ("dtype", "values", "attrs"),
    [
        ("i2", [10, 0, 30000, 32767], {"valid_range": np.int16([0, 30000])}),
        ("i2", [10, 0, 30000, 32767], {"valid_max": 3000.0}),
        ("i2", [10, 0, 30000, -7], {"valid_min": np.int16(0)}),
        ("f4", [10, 0, 30000, 4e4], {"valid_max": 30000}),
        ("u2", [10, 0, 30000], {}),
        ("i2", [10, 0, 30000], {}),
        ("i2", [10, 0, 30000, -1], {"_Unsigned": "true", "missing_value": np.int16(-1)}),
    ],
)
def test_invalid_and_unwritten_values_are_missing(tmp_path, dtype, values, attrs):
    path = write_raw(tmp_path / "q.nc", dtype, values, scale_factor=np.float32(0.1), **attrs)
    np.testing.assert_allclose(sc.read(path)["observed"], [1, 0, 3000, np.nan], rtol=1e-6)


def test_invalid_values_of_lazy_stations_are_missing(stored):
    path = stored({"Q": (("time", "station"), np.c_[RAMP, RAMP], {"valid_max": 3.0})})
    observed = sc.read(path)["observed"]
    assert observed.chunks
    np.testing.assert_equal(observed.values[:, 1], [1, 2, np.nan, 3])


@pytest.mark.parametrize("steps", [4, None])
@pytest.mark.parametrize("form", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
def test_a_classic_file_that_is_cut_short_is_refused(tmp_path, form, steps):
    path = write_raw(tmp_path / "q.nc", "f8", RAMP, f"NETCDF3_{form}", steps, units="m3/s")
    np.testing.assert_equal(sc.read(path)["observed"].values, RAMP)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(sc.InputError, match="cut short"):
        sc.read(path)


def test_too_many_steps_are_refused_before_they_are_read(tmp_path):
    with netCDF4.Dataset(tmp_path / "q.nc", "w") as file:
        file.createDimension("time", 10**10)
        file.createVariable("time", "f8", "time", chunksizes=[10])
    with pytest.raises(sc.InputError, match="10,000,000,000, above the limit"):
        sc.read(tmp_path / "q.nc")


@pytest.mark.filterwarnings("ignore:Consolidated")
def test_an_absent_chunk_of_a_packed_store_is_no_dry_spell(tmp_path):
    def read(values, name, lost=None):
        packing = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1, "chunks": (2,)}
        river = xr.Dataset({"Q": ("time", values)}, {"time": DAYS})
        river.to_zarr(tmp_path / name, zarr_format=3, encoding={"Q": packing})
        if lost:
            (tmp_path / name / lost).unlink()
        with pytest.warns(sc.SistercubeWarning, match="lacks 1 of its 2 chunks"):
            return sc.read(tmp_path / name)["observed"].values

    np.testing.assert_equal(read(RAMP, "lost", "Q/c/1"), [1, 2, np.nan, np.nan])
    np.testing.assert_equal(read([1.0, 0, 0, 0], "dry"), [1, 0, 0, 0])


@pytest.mark.parametrize(
    ("units", "step", "first"),
    [
        ("days since 2000-01-01 00:00:00 +10:00", 1, "2000-01-01"),
        ("hours since 2000-1-1T00:00+01", 24, "2000-01-01"),
        ("days since 2000-01-01 22:00 -5:00", 1, "2000-01-01"),
        ("hours since 2000-01-01 00:00 +05:30", 1, "1999-12-31T18:30"),
        ("Days Since 2000-01-01", 1, "2000-01-01"),
        ("DAYS since 2000-01-01 00:00:00.0 0:00", 1, "2000-01-01"),
        ("ms since 2000-01-01T00:00:00Z", 86_400_000, "2000-01-01"),
    ],
)
def test_units_and_zones_of_time(stored, units, step, first):
    time = ("time", np.arange(4) * step, {"units": units})
    assert sc.read(stored({"Q": ("time", RAMP)}, time=time))["time"][0] == np.datetime64(first)


def test_instants_stay_at_their_stamps_whatever_their_bounds(stored):
    hours = np.arange(4.0)
    time = ("time", hours, {"units": "hours since 2000-01-01", "bounds": "time_bnds"})
    variables = {
        "Q": ("time", RAMP, {"cell_methods": "time: point"}),
        "time_bnds": (("time", "nv"), np.c_[hours - 0.5, hours + 0.5]),
    }
    assert sc.read(stored(variables, time=time))["time"][0] == DAYS[0]


def test_a_unit_in_another_attribute(tmp_path):
    def unit(own, common):
        river = xr.Dataset({"flow_mean": ("time", RAMP, own)}, {"time": DAYS}, common)
        river.to_netcdf(tmp_path / "q.nc")
        return sc.read(tmp_path / "q.nc")["observed"].attrs.get("units")

    assert unit({"unit": "l/s"}, {}) == unit({}, {"units": "l/s"}) == "l s-1"
    assert unit({}, {"Units": "rain: Rain [in]\nflow: Daily flow, at 9:00 [mm/d]"}) == "mm d-1"
    assert unit({}, {"Units": "rain: mm, flow: cfs"}) == "ft3 s-1"
    assert unit({}, {"Units": "rain: Rain [mm/d]"}) is None


def test_stations_keep_their_attributes(stored, write):
    variables = {"Q": (("time", "station"), np.c_[RAMP, RAMP]), "elevation": ("station", [5, 9])}
    table = write("id,name,slope (%),code\nb,Exe,2.5,1\na,Dart,,2\n")
    region = sc.read(stored(variables, station=["a", "b"]), stations=table)
    assert set(region.coords) == {"time", "station", "elevation", "slope"}
    np.testing.assert_equal(
        [region["elevation"].values, region["slope"].values], [[5, 9], [np.nan, 2.5]]
    )


def test_a_grid_with_gauges_in_another_file(stored, write):
    cells = {
        "Q": (("time", "lat", "lon"), np.ones((4, 2, 2))),
        "uparea": (("lat", "lon"), np.eye(2)),
    }
    grid = stored(cells, "grid.nc", lat=[50.0, 51.0], lon=[8.0, 9.0])
    gauges = write(
        "date,station,Q\n" + "".join(f"2000-01-0{d},{s},{d}\n" for d in "345" for s in "ab")
    )
    table = write("station,lat,lon,area\na,50,8,3\nb,51,9,4\n", "stations.csv")
    grid, gauges = split_gauges(sc.read(grid, observed=gauges, stations=table))
    assert grid["sister_prediction"].dims == ("sister", "time", "lat", "lon")
    assert (grid["area"].dims, gauges["area"].values.tolist()) == (("lat", "lon"), [3, 4])
    np.testing.assert_equal(gauges["observed"].sel(station="b").values, [np.nan, np.nan, 3, 4])


def test_flags_and_global_attributes_that_declare_values_missing(tmp_path):
    flags = {"flag_values": [0, 1, 9], "flag_meanings": "good estimated missing"}
    variables = {
        "Q": ("time", [1.0, -7, 4, 0], {"ancillary_variables": "status"}),
        "status": ("time", [0, 0, 1, 9], flags),
    }
    xr.Dataset(variables, {"time": DAYS}, {"missing_value": "-7"}).to_netcdf(tmp_path / "q.nc")
    np.testing.assert_equal(sc.read(tmp_path / "q.nc")["observed"].values, [1, np.nan, 4, np.nan])


def test_a_stations_latitude_is_known_by_its_unit(tmp_path):
    variables = {
        "runoff_mean": (("time", "id"), np.ones((3, 2))),
        "geo_y": ("id", [50.5, 51.5], {"units": "degrees_north"}),
    }
    coords = {"time": pd.date_range("2001", periods=3), "id": [7, 9]}
    xr.Dataset(variables, coords).to_netcdf(tmp_path / "gauges.nc")
    assert sc.read(tmp_path / "gauges.nc")["latitude"].values.tolist() == [50.5, 51.5]
