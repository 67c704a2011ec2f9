import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sistercube as sc
from sistercube.readers import understand


def test_different_variables_are_merged_by_time(write, table, flow):
    later = write(flow[10:].rename("Q").to_csv(), "flow.csv")
    river = sc.read([table("forcing.csv", P=flow, PET=1), later])
    np.testing.assert_allclose(river["precipitation"], flow)
    np.testing.assert_allclose(river["observed"], flow.mask(np.arange(120) < 10))


@pytest.mark.parametrize("has_observed", [True, False])
def test_a_file_for_each_sister(table, flow, has_observed):
    shared = {"obs": flow} if has_observed else {}
    river = sc.read(
        [table(f"{name}/out.csv", sim=flow * k, **shared) for name, k in (("a", 1), ("b", 2))]
    )
    np.testing.assert_allclose(river["sister_prediction"].sel(sister="b"), 2 * flow)
    assert ("observed" in river) == has_observed


def test_plain_discharge_is_a_sister_when_observations_come_apart(table, flow):
    runs = [table(f"{name}.csv", **{"Q (m3/s)": flow}) for name in "ab"]
    river = sc.read(runs, observed=table("gauge.csv", **{"Q (l/s)": 900 * flow}))
    np.testing.assert_allclose(river["observed"], 900 * flow)
    np.testing.assert_allclose(river["sister_prediction"], [1000 * flow] * 2)
    assert sc.read(runs, along="sister").sizes["sister"] == 2


def test_a_gauge_among_files_of_sisters_is_not_one_of_them(table, flow):
    marked = [table("gauge.csv", Q=flow), table("a.csv", sim=flow), table("b.csv", sim=flow)]
    named = [table(f"{name}.csv", Q=flow * k) for name, k in (("obs", 1), ("run1", 2), ("run2", 3))]
    for river in (sc.read(marked, along="sister"), sc.read(named)):
        np.testing.assert_allclose(river["observed"], flow)
        assert river.sizes["sister"] == 2


def test_the_stamp_moves_the_model_and_not_the_observations(table, flow):
    model, gauge = table("model.csv", sim=flow.shift(1)), table("gauge.csv", obs=flow)
    with pytest.warns(sc.SistercubeWarning, match="--stamp end"):
        sc.read(model, observed=gauge)
    for river in (
        sc.read(model, observed=gauge, stamp="end"),
        sc.read([model, gauge], stamp="end"),
    ):
        assert abs(river["sister_prediction"] - river["observed"]).max() == 0


def test_files_that_follow_on_are_one_record(write, flow):
    pieces = [
        write(part.rename("Q").to_csv(), f"{n}.csv")
        for n, part in enumerate([flow[50:], flow[:50]])
    ]
    np.testing.assert_allclose(sc.read(pieces)["observed"], flow)


def test_files_that_do_not_fit_are_refused(write, table, flow):
    model = table("model.csv", sim=flow, obs=flow)
    for text, message in (
        ("date,Q\n2010-01-01,1\n2010-01-02,2\n", "no common time steps"),
        ("date,Q\n2000-01,1\n2000-02,2\n", "time step is 1 month, not 1 day"),
    ):
        with pytest.raises(sc.InputError, match=message):
            sc.read(model, observed=write(text))
    with pytest.raises(sc.InputError, match="--along"):
        sc.read([model, table(Q=flow * 2)])


@pytest.fixture
def rivers(write, flow):
    """Three stations that differ in period and in unit."""
    spans = {
        "007": flow[:60].rename("Q (m3/s)"),
        "042": 2 * flow[30:].rename("Q (m3/s)"),
        "100": 3000 * flow.rename("Q (l/s)"),
    }
    return [
        write(series.to_frame().assign(P=1).to_csv(), f"{name}.csv")
        for name, series in spans.items()
    ]


def test_a_file_for_each_station(rivers, flow):
    observed = sc.read(rivers)["observed"]
    assert observed["station"].values.tolist() == ["007", "042", "100"]
    expected = np.outer(flow, [1, 2, 3])
    expected[60:, 0] = expected[:30, 1] = np.nan
    np.testing.assert_allclose(observed, expected)
    assert observed.attrs["units"] == "m3 s-1"


def test_the_stations_table_is_matched_by_label(rivers, write):
    text = "river,group,area,Lat,train\n100,x,30,3,\n042,x,20,2,2000:2001\n999,x,1,1,\n007,x,10,,\n"
    stations = write(text, "stations.csv")
    river = sc.read(rivers, stations=stations)
    assert river["area"].values.tolist() == [10, 20, 30]
    np.testing.assert_equal(river["latitude"].values, [np.nan, 2, 3])
    assert river["train"].values.tolist() == ["", "2000:2001", ""]
    alone = sc.read(rivers[1], stations=stations)
    assert (alone["station"], alone["area"], alone["train"]) == ("042", 20, "2000:2001")
    # A reader of numbers has dropped the zeros.
    xr.testing.assert_identical(sc.read(rivers, stations=pd.read_csv(stations)), river)
    with pytest.raises(sc.InputError, match=r"station 042 is not in .*stations\.csv"):
        sc.read(rivers, stations=write(text.replace("042", "043"), "stations.csv"))


def test_one_bad_station_does_not_stop_the_others(rivers, write):
    bad = [
        write("date,Q\n2000-01-01,1\n2000-01-02,x\n", "bad.csv"),
        write("date,Q\n2000-01,1\n2000-02,2\n", "slow.csv"),
    ]
    with pytest.warns(sc.SistercubeWarning, match="station (bad|slow) is left without data"):
        river = sc.read([*rivers, *bad])
    faults = river["read_error"].values
    assert faults[:3].tolist() == [""] * 3
    assert "line 3" in faults[3]
    assert "1 month" in faults[4]
    assert river["observed"].count("time").values.tolist() == [60, 90, 120, 0, 0]
    with pytest.raises(sc.InputError, match="none of the 2 files"):
        sc.read([bad[0], write("", "empty.csv")])


def test_observations_join_stations_by_label(rivers, table, flow):
    models = [table(f"model_{name}.csv", sim=flow * k) for name, k in (("100", 3), ("007", 1))]
    river = sc.read(models, observed=rivers)
    assert river.sizes["station"] == 2
    assert abs(river["sister_prediction"] - river["observed"]).max() < 1e-12


def test_sisters_of_stations_are_matched_by_label(table, flow):
    river = sc.read(
        [
            table("a.csv", obs=flow, run_1=flow, run_2=2 * flow),
            table("b.csv", obs=flow + 1, run_2=3 * flow, run_3=flow),
        ]
    )
    sisters = river["sister_prediction"].isel(time=0) / flow.iloc[0]
    np.testing.assert_allclose(sisters, [[1, np.nan], [2, 3], [np.nan, 1]])


def test_lazy_files_of_stations_stay_lazy(tmp_path, flow, no_compute):
    for name, labels in (("north", ["n1", "n2"]), ("south", ["s1", "s2"])):
        values = np.outer(flow, [1, 2]) + len(name) * (name == "south")
        dataset = xr.Dataset(
            {"Q": (("time", "station"), values)}, {"time": flow.index.values, "station": labels}
        )
        dataset.to_netcdf(tmp_path / f"{name}.nc")
    with no_compute():
        river = sc.read(tmp_path / "*.nc")
    np.testing.assert_allclose(river["observed"].sel(station="s2"), 2 * flow + 5)


def test_the_summary_of_many_files_stays_short(table, flow):
    paths = [table(f"{n}.csv", Q=flow.mask(np.arange(120) <= n, -999) + 0, P=n) for n in range(30)]
    assert len(understand(paths).summary().splitlines()) <= 10


def test_workers_can_parse_the_files_of_many_stations(monkeypatch, write, table, flow):
    monkeypatch.setattr("sistercube.readers.combining.files._REMOTE_FILES", 3)
    paths = [table(f"{n}.csv", **{"Q (m3/s)": flow + n, f"sim_{n % 2}": flow}) for n in range(5)]
    paths += [table("5.csv", **{"Q (l/s)": flow * 1000, "sim_0 (m3/s)": flow}), write("", "6.csv")]
    with pytest.warns(sc.SistercubeWarning, match="station 6 is left without data"):
        lazy, eager = (understand(paths, map=how).dataset for how in (map, None))
    assert lazy["observed"].chunksizes["station"] == (4, 3)
    xr.testing.assert_equal(lazy.drop_vars("read_error"), eager.drop_vars("read_error"))
    np.testing.assert_allclose(lazy["observed"].sel(station="5"), flow)
    write("date,Q\n2000-01-01,1\n2000-01-02,2\n", "0.csv")
    with pytest.raises(sc.InputError, match=r"0\.csv has changed"):
        lazy.compute()
    runs = [table(f"run{n}.csv", obs=flow, sim=flow + n) for n in range(4)]
    assert understand(runs, map=map).dataset.sizes == {"time": 120, "sister": 4}


def test_forcing_is_repaired_on_request(table, flow):
    path = table(Q=flow, PET=pd.Series(2.0, flow.index).mask(flow.index.day_of_year == 9))
    assert sc.read(path)["pet"].isnull().sum() == 1
    with pytest.warns(sc.SistercubeWarning, match="pet"):
        assert (sc.read(path, repair=True)["pet"] == 2).all()
