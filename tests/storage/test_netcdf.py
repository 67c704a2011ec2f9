import dask
import numpy as np
import pytest
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker

import sistercube as sc
from tests.samples import QUICK, river, sister_record, stations


def test_lazy_variables_of_every_kind_come_back_and_share_their_work(tmp_path):
    calls = []

    def double(block):
        calls.append(block.shape)
        return block * 2

    sisters = river()[0].chunk(sister=2)
    doubled = sisters.copy(data=sisters.data.map_blocks(double, meta=sisters.data._meta))
    dataset = xr.Dataset({"a": doubled, "flag": doubled > 2, "total": doubled.sum()})
    dataset = dataset.assign_coords(rank=doubled.argmax("time"))
    sc.save(dataset, tmp_path / "a.nc")
    assert len(calls) == 3
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc"), dataset)


def test_the_packing_of_the_input_does_not_pack_the_output(tmp_path):
    flow = river()[1]
    flow.encoding = {"dtype": "int16", "scale_factor": 0.1, "_FillValue": -1}
    sc.save(flow.to_dataset(name="flow").assign_attrs(options={"a": None}), tmp_path / "a.nc")
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "a.nc")["flow"], flow)


def test_a_computation_that_fails_leaves_the_old_file(tmp_path):
    def fail(block):
        raise ZeroDivisionError

    flow = river()[1].to_dataset(name="flow")
    sc.save(flow, tmp_path / "a.nc")
    broken = flow["flow"].chunk().data.map_blocks(fail, meta=np.empty(0))
    with pytest.raises(ZeroDivisionError):
        sc.save(flow.copy(data={"flow": broken}), tmp_path / "a.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["a.nc"]
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc"), flow)


def test_the_multiprocessing_scheduler_can_save(tmp_path):
    flow = river()[1].chunk(time=500).to_dataset(name="flow")
    with dask.config.set(scheduler="processes", num_workers=1):
        sc.save(flow * 2, tmp_path / "a.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc"), flow * 2)


def a_grid():
    axes = {
        name: (name, [0.0, 5e3], {"units": "m", "standard_name": f"projection_{name}_coordinate"})
        for name in "yx"
    }
    mapping = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "longitude_of_projection_origin": 10.0,
        "latitude_of_projection_origin": 52.0,
    }
    return sc.run(sister_record(y=2, x=2).assign_coords(**axes, crs=((), 0, mapping)))


@pytest.mark.parametrize(
    "make",
    [
        lambda: sc.run(sc.synthetic_river(years=7), **QUICK, update=1),
        lambda: sc.run(stations(), **QUICK, error_model="blend"),
        lambda: sc.run(sister_record().assign_coords(sister=list("abcdef")), error_model="linear"),
        a_grid,
    ],
    ids=["river", "stations", "named sisters", "grid"],
)
def test_a_runs_files_pass_the_cf_checker_without_errors(tmp_path, make):
    make().save(tmp_path, cubes=True, report=False)
    CheckSuite.load_all_available_checkers()
    for path in tmp_path.glob("*.nc"):
        report = tmp_path / "findings.txt"
        passed, crashed = ComplianceChecker.run_checker(
            str(path), ["cf:1.11"], 0, "lenient", output_filename=str(report)
        )
        assert passed, report.read_text()
        assert not crashed


@pytest.mark.parametrize("shape", [(), (2,)])
def test_lazy_messages_are_written_with_the_rest(tmp_path, shape):
    texts = xr.DataArray(np.full(shape, "too few m³", object), dims=["station"][: len(shape)])
    lazy = texts.copy(data=dask.array.from_array(texts.values, chunks=1))
    sc.save(lazy.to_dataset(name="message"), tmp_path / "a.nc")
    assert (xr.load_dataset(tmp_path / "a.nc")["message"] == "too few m³").all()


@pytest.mark.parametrize("named", ["crs", "wgs84: lat lon crs: easting northing"])
def test_the_grid_mapping_is_the_one_that_the_input_names(tmp_path, named):
    record = sister_record(northing=2, easting=1)
    for name in list(record.data_vars):
        record[name].attrs["grid_mapping"] = named
    kinds = {"wgs84": "latitude_longitude", "utm": "transverse_mercator", "crs": "sinusoidal"}
    record = record.assign({n: ((), 0, {"grid_mapping_name": kind}) for n, kind in kinds.items()})
    sc.save(sc.fit(record, record).predict(record)[["predictive_quantile"]], tmp_path / "a.nc")
    written = xr.load_dataset(tmp_path / "a.nc")
    mapping = written[written["predictive_quantile"].attrs["grid_mapping"]]
    assert mapping.attrs["grid_mapping_name"] == "sinusoidal"


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_file_with_single_texts_can_be_opened_while_it_is_open(tmp_path, chunks):
    texts = {"message": "", "findings": "m³"}
    dataset = xr.Dataset({name: np.array(text, object) for name, text in texts.items()})
    if chunks is not None:
        dataset = dataset.copy(
            data={n: dask.array.from_array(v.values) for n, v in dataset.items()}
        )
    sc.save(dataset, tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc"):
        for _ in range(3):
            assert {n: v.item() for n, v in xr.load_dataset(tmp_path / "a.nc").items()} == texts
