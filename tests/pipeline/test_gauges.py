import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import sistercube as sc
from tests.regions import gauges_at, river_grid

GRID = river_grid(length=40)
CELLS = [(2, 2), (6, 2), (4, 6)]
TO_DEGREES = pyproj.Transformer.from_crs(3035, 4326, always_xy=True)


def cells_of(gauged, grid=GRID):
    rows, columns = (grid.indexes[dim].get_indexer(gauged[dim].values) for dim in ("y", "x"))
    return list(zip(rows.tolist(), columns.tolist(), strict=True))


def in_degrees(cube):
    x, y = xr.broadcast(cube["x"], cube["y"])
    east, north = TO_DEGREES.transform(x.values, y.values)
    return cube.assign_coords(longitude=(x.dims, east), latitude=(x.dims, north))


@settings(max_examples=8)
@given(st.floats(-1.4, 1.4), st.floats(-1.4, 1.4))
def test_a_misplaced_gauge_finds_its_cell_by_area(down, across):
    gauged = sc.at_gauges(GRID, gauges_at(GRID, CELLS, (down, across)))
    assert cells_of(gauged) == CELLS
    assert gauged["match_distance"].values == pytest.approx(5 * np.hypot(down, across), abs=1e-6)


def test_without_areas_the_mean_flow_decides_in_the_grids_units(no_compute):
    gauges = gauges_at(GRID, CELLS, (0.6, -1.2)).drop_vars("area")
    gauges["observed"] = (1000 * gauges["observed"]).assign_attrs(units="l/s")
    gauged = sc.at_gauges(GRID, gauges)
    assert cells_of(gauged) == CELLS
    assert gauged["observed"].dims == ("station", "time")
    assert gauged["match_ratio"].values == pytest.approx(1, abs=0.05)
    np.testing.assert_array_equal(
        gauged["sister_prediction"][1], GRID["sister_prediction"][:, 6, 2]
    )
    with no_compute():  # Areas settle it without reading any flow.
        lazy = GRID.assign(sister_prediction=GRID["sister_prediction"].chunk(y=5))
        assert sc.at_gauges(lazy, gauges_at(GRID, CELLS))["sister_prediction"].chunks


def test_depths_keep_the_cell_under_the_gauge_whatever_the_models_bias():
    grid = (GRID["sister_prediction"] * 100 / GRID["area"]).drop_vars("area")
    grid = (grid * np.linspace(0.7, 1.3, 9)).assign_attrs(units="mm/d")
    gauges = gauges_at(grid.to_dataset(name="sister_prediction"), CELLS)
    gauges["observed"].values *= 1.2
    assert cells_of(sc.at_gauges(grid, gauges)) == CELLS


@pytest.mark.parametrize("kind", ["grid mapping", "esri", "fields"])
def test_gauges_in_degrees_are_placed_on_a_projected_grid(kind):
    crs, gauges = (
        pyproj.CRS(3035),
        in_degrees(gauges_at(GRID, CELLS, (0.3, 1))).drop_vars(["x", "y"]),
    )
    flow = GRID["sister_prediction"]
    grid = {
        "grid mapping": GRID.assign_coords(crs=((), 0, crs.to_cf())),
        "esri": flow.assign_attrs(esri_pe_string=crs.to_wkt("WKT1_ESRI")),
        "fields": in_degrees(GRID),
    }[kind]
    assert cells_of(sc.at_gauges(grid, gauges)) == CELLS
    with pytest.raises(sc.InputError, match="does not say how it is projected"):
        sc.at_gauges(GRID, gauges)


def test_longitudes_may_run_to_360_on_one_side_only():
    grid = GRID.assign_coords(y=50 - 0.1 * np.arange(10), x=350 + 0.1 * np.arange(9))
    gauges = gauges_at(grid, CELLS).rename(y="latitude", x="longitude")
    gauges["longitude"] = gauges["longitude"] - 360
    gauged = sc.at_gauges(grid.rename(y="lat", x="lon"), gauges)
    assert cells_of(gauged.rename(lat="y", lon="x"), grid) == CELLS


def test_doubtful_gauges_are_left_out_with_their_reasons():
    gauges = (
        gauges_at(GRID, [(2, 2), (2, 2), (5, 2), (8, 2), (4, 6), (7, 6)])
        .drop_vars("area")
        .copy(deep=True)
    )
    gauges["observed"][:, 1] *= 1.1
    gauges["observed"][:, 2] *= 50
    gauges["x"][3] -= 60_000
    gauges["observed"][:, 4] = np.random.default_rng(0).permutation(gauges["observed"].values[:, 4])
    with pytest.warns(sc.SistercubeWarning, match="4 of 6 gauges match no cell") as caught:
        assert sc.at_gauges(GRID, gauges)["station"].values.tolist() == ["g0", "g5"]
    for reason in (
        "g1: gauge g0 fits its cell better",
        "g2: the mean flow of the likeliest cell near it is 0.03",
        "g3: it lies outside the grid, 50 km",
        "g4: no cell rises and falls with it",
    ):
        assert reason in str(caught[0].message)
    with pytest.raises(sc.InputError, match="no gauge matches a cell"):
        sc.at_gauges(GRID, gauges.isel(station=[2, 3]))
    with pytest.raises(sc.InputError, match="the gauges have no position"):
        sc.at_gauges(GRID, gauges.drop_vars("x"))


def test_synthetic_gauges_find_lisfloods_largest_river(shared):
    grid = sc.read(shared / "data/as-found/lisflood_dis.nc").compute()
    mean = grid["sister_prediction"][0].mean("time").values
    cell = np.unravel_index(np.nanargmax(mean), mean.shape)
    gauges = gauges_at(grid.isel(sister=0, drop=True), [cell], (0, -0.9))
    gauged = sc.at_gauges(grid, in_degrees(gauges).drop_vars(["x", "y"]))
    assert gauged["sister_prediction"].mean() > 0.95 * mean[cell]
