import gzip

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import sistercube as sc
from sistercube.readers import limits

GOOD = "date,P,Q\n" + "".join(f"2000-01-{day:02d},0.5,{day}.25\n" for day in range(1, 21))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (" \n\n", "is empty"),
        ("date,P,Q\n", "no rows of data"),
        ("<!DOCTYPE html><p>404</p>", "web page"),
        (np.random.default_rng(0).bytes(5000), "binary"),
        (GOOD + "\0" * 50, "binary or damaged"),
        (gzip.compress(GOOD.encode())[:-20], "cut short"),
        (b"PK\x03\x04 and no more", "damaged"),
        (b"\xd0\xcf\x11\xe0 and no more", "not a workbook"),
        (b"\x89HDF\r\n\x1a\n and no more", "not a whole NetCDF"),
        (GOOD[:-8], "line 21 has 2 cells.*cut short"),
        (GOOD[:-15], "line 21 has 1 cells.*cut short"),
        (GOOD.replace("05,0.5,", "05,"), "line 6 has 2 cells"),
        (GOOD.replace("5.25", "5,25", 1), "line 6 has 4 cells"),
        (GOOD.replace(".25", ",25"), "line 1: the header"),
        (GOOD.replace("5.25", '"5.25', 1), "line 6: a quotation mark"),
        (GOOD.replace("5.25", "5.2x", 1), r"line 6, column 3 \(Q\): '5.2x' is not a number"),
        ("# note\n\n" + GOOD.replace("1.25", "<0.1", 1), r"line 4, column 3 \(Q\): '<0.1'"),
        (GOOD.replace("5.25", "inf", 1), "line 6, column 3.*infinite"),
        (GOOD.replace("2000-01-05", ""), "line 6, column 1.*no time"),
        (GOOD.replace("2000-01-01", "soon"), "line 2, column 1.*'soon'"),
        (GOOD.replace(".25", ".25 m3/s"), "line 2, column 3.*not a number"),
        (GOOD.replace("P,Q", "sim,sim"), "two sisters are named"),
        (GOOD.replace("P,Q", "a,b"), "--column observed=NAME.*a, b"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_a_bad_file_gets_its_place_and_cause(write, content, message):
    with pytest.raises(sc.InputError, match=f"river.csv.*{message}"):
        sc.read(write(content))


def test_a_bad_cell_in_an_unused_column_is_no_obstacle(write):
    river = sc.read(write(GOOD.replace("P", "wind").replace("05,0.5", "05,calm")))
    assert river.sizes["time"] == 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"observed": "flow"}}, "no column 'flow'.*P, Q"),
        ({"columns": {"observd": "Q"}}, "did you mean observed"),
        ({"columns": {"observed": "Q", "sister": "Q"}}, "both as observed and as sister"),
        ({"columns": "Q"}, "mapping"),
        ({"units": {"flow": "l/s"}}, "--units flow"),
        ({"units": {"precipitation": "buckets"}}, "cannot convert precipitation"),
        ({"area": -1}, "--area"),
        ({"area": float("nan")}, "--area"),
        ({"latitude": 91}, "--latitude"),
        ({"along": "river"}, "--along"),
        ({"date_format": "%d/%m/%Y"}, "line 2.*does not have the form"),
        ({"date_format": "%Q"}, "not a format"),
    ],
)
def test_bad_options_are_named(write, options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.read(write(GOOD), **options)


def test_bad_paths_are_named(tmp_path, write):
    for paths, message in (
        (tmp_path / "absent.csv", "does not exist"),
        (tmp_path, "is a folder"),
        ([], "no file"),
        ([write(GOOD)] * 2, "given twice"),
        (3, "paths of files"),
    ):
        with pytest.raises(sc.InputError, match=message):
            sc.read(paths)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_that_is_cut_short_is_refused(tmp_path, write, form):
    path = tmp_path / "whole.nc"
    xr.Dataset({"Q": ("time", np.ones(500))}).to_netcdf(path, format=form)
    assert sc.read(path)["observed"].sum() == 500
    with pytest.raises(sc.InputError, match="cut short"):
        sc.read(write(path.read_bytes()[:-100], "cut.nc"))


def test_limits_are_enforced(write, monkeypatch):
    with pytest.raises(sc.InputError, match="limit of 100,000"):
        sc.read(write("1," * 200_000 + "1\n"))
    with pytest.raises(sc.InputError, match="line 2 is longer"):
        sc.read(write(b"date,Q\n" + b"1" * (limits.MAX_LINE_BYTES + 1)))
    years = "".join(f"{year}-01-01 0{hour}:00,1\n" for year in (2000, 2900) for hour in range(5))
    with pytest.raises(sc.InputError, match="at most 1,000,000 may be absent"):
        sc.read(write("time,Q\n" + years))
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED_BYTES", 2**20)
    with pytest.raises(sc.InputError, match="more than the limit"):
        sc.read(write(gzip.compress(b"0" * 2**22)))


def test_ten_thousand_sisters_are_within_the_limits(write):
    names = ",".join(f"run_{n}" for n in range(10_000))
    text = "".join(f"2000-01-0{day},{','.join([f'{day}.5'] * 10_000)}\n" for day in (1, 2, 3))
    assert sc.read(write(f"date,{names}\n{text}")).sizes == {"sister": 10_000, "time": 3}


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(
            st.integers(0, len(GOOD)), st.integers(0, 30), st.text(',;"\t\n #-.:/09eé', max_size=3)
        ),
        max_size=4,
    )
)
@pytest.mark.filterwarnings("ignore::sistercube.SistercubeWarning")
def test_damage_gives_a_record_or_an_input_error(tmp_path_factory, edits):
    text = GOOD
    for start, length, new in edits:
        text = text[:start] + new + text[start + length :]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text(text, encoding="utf-8")
    try:
        outcome = sc.read(path).get_index("time").is_monotonic_increasing
    except sc.InputError as error:
        outcome = "damaged.csv" in str(error)
    assert outcome
