import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure

import sistercube as sc
from tests.samples import river

matplotlib.use("agg")
PLOT = sc.plot


@pytest.fixture
def ax():
    """Axes that must be drawn on, and that must render afterwards."""
    ax = Figure(dpi=40).subplots()
    yield ax
    ax.figure.draw_without_rendering()
    pyplot.close("all")


@pytest.fixture(scope="module")
def job():
    sisters, observed = river()
    fit = sc.fit(sisters, observed, period="2000", levels=[0.8, 0.9])
    return sisters, observed, fit, fit.predict(sisters, period="2001:").compute()


def line(ax, start):
    (found,) = [each for each in ax.lines if each.get_label().startswith(start)]
    return found


def test_the_hydrograph_shows_bands_misses_and_the_training_maximum(job, ax):
    _, observed, _, prediction = job
    assert PLOT.hydrograph(prediction, observed, ax=ax) is ax
    assert [band.get_label().split()[0] for band in ax.collections] == ["90", "80"]
    missed = sc.misses(prediction, observed)["observed"]
    np.testing.assert_array_equal(line(ax, "outside 90").get_ydata(), missed)
    assert line(ax, "training maximum").get_ydata()[0] == observed.sel(time="2000").max()
    assert (ax.get_ylabel(), ax.get_yscale()) == ("Discharge (mm/d)", "linear")


@pytest.mark.parametrize("axis", ["standard", "360_day", "hourly", "undated"])
def test_gaps_stay_open_on_any_time_axis(job, ax, axis):
    time = {
        "undated": np.arange(60),
        "hourly": xr.date_range("2001", periods=60, freq="h"),
    }.get(axis)
    time = xr.date_range("2001", periods=60, calendar=axis) if time is None else time
    bands = job[3]["predictive_quantile"][:60].assign_coords(time=time).drop_attrs().copy()
    bands[10:13] = np.nan
    PLOT.hydrograph(bands.drop_isel(time=range(30, 40)), levels=0.8, ax=ax)
    assert len(ax.collections[0].get_paths()) == 3
    assert ax.get_ylabel() == "Value"


def test_a_flashy_dry_river_gets_an_axis_that_shows_zero_and_floods(ax):
    flow = xr.DataArray(np.r_[np.zeros(50), np.full(48, 0.01), 80, 9], dims="time")
    PLOT.hydrograph(flow * xr.DataArray([0.5, 2], {"quantile": [0.05, 0.95]}), flow, ax=ax)
    assert ax.get_yscale() == "symlog"


def test_a_logarithmic_axis_stops_below_what_the_gauge_resolves(ax):
    recession = xr.DataArray(80 * 0.7 ** np.arange(120), dims="time")
    bands = recession * xr.DataArray([0.5, 2], {"quantile": [0.05, 0.95]})
    PLOT.hydrograph(bands, recession.round(2), ax=ax)
    assert min(tick for tick in ax.get_yticks() if tick > 0) == pytest.approx(0.01)
    level = PLOT.hydrograph(bands.assign_attrs(units="m"), ax=Figure().subplots())
    assert (level.get_yscale(), level.get_ylabel()) == ("linear", "Water level (m)")


def test_training_errors_show_the_training_steps_and_the_fitted_lines(job, ax):
    sisters, observed, fit, _ = job
    PLOT.training_errors(sisters, observed, fit, sister=2, levels=0.8, ax=ax)
    x, error = ax.collections[0].get_offsets().T
    expected = (sisters.sel(sister=2) - observed).sel(time="2000")
    np.testing.assert_allclose(np.sort(error), np.sort(expected))
    lower = np.interp(x, *line(ax, "80").get_data())
    assert np.mean(error < lower) == pytest.approx(0.1, abs=2 / len(x))


def test_an_error_model_with_more_predictors_is_drawn_smoothed(job, ax):
    sisters, observed, fit, _ = job
    updated = sc.fit(sisters, observed, period="2000", levels=0.8, update=1)
    PLOT.training_errors(sisters, observed, {"plain": fit, "updated": updated}, levels=0.8, ax=ax)
    assert len(line(ax, "updated").get_xdata()) < 30 < len(line(ax, "plain").get_xdata())


def test_histograms_hold_every_sister(job, ax):
    _, observed, _, prediction = job
    crowd = sc.crowd(prediction, observed)
    PLOT.crowd(crowd, level=0.8, ax=ax)
    assert sum(bar.get_height() for bar in ax.patches) == 6
    expected = 100 * crowd["relative_improvement"].sel(level=0.8).mean()
    assert line(ax, "mean").get_xdata()[0] == pytest.approx(float(expected))
    fixed = PLOT.posterior(xr.Dataset({"x4": ("sister", [2.0] * 3, {"units": "d"})}), "x4")
    assert (fixed.get_xlabel(), line(fixed, "median").get_xdata()[0]) == ("x4 (d)", 2)


def test_scores_are_drawn_by_level_station_and_cell(ax):
    coords = {"level": [0.8, 0.9], "station": ["a", "$b^$", "c"]}
    held = xr.DataArray([[0.7, 0.6, np.nan], [0.9, 0.8, np.nan]], coords, name="coverage")
    np.testing.assert_allclose(line(PLOT.coverage(held), "mean of 2").get_ydata(), [65, 85])
    PLOT.stations(held.to_dataset(), ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), [0.8, 0.9, np.nan])
    assert line(ax, "nominal").get_xdata()[0] == 0.9
    cells = xr.DataArray(np.arange(6.0).reshape(3, 2), dims=("x", "y"))
    np.testing.assert_array_equal(PLOT.grid(cells).collections[0].get_array(), cells.T)


def test_a_fan_follows_the_recent_observations(ax):
    gauge = xr.DataArray(np.arange(20.0), {"time": pd.date_range("2001-01-01", periods=20)})
    coords = {"issue_time": gauge.time.values[[9, 12]], "lead_time": pd.to_timedelta([1, 3], "D")}
    bands = xr.DataArray([[10.0, 12], [13, 99]], coords) + xr.DataArray(
        [-1, 0, 1], {"quantile": [0.05, 0.5, 0.95]}
    )
    assert PLOT.forecast(bands, gauge, ax=ax).get_title() == "Issued 2001-01-13"
    np.testing.assert_array_equal(line(ax, "observed").get_ydata(), [9, 10, 11, 12, 13])
    assert line(ax, "outside").get_xdata() == [np.datetime64("2001-01-16")]
    earlier = PLOT.hydrograph(bands.isel(issue_time=0), ax=Figure().subplots())
    np.testing.assert_array_equal(line(earlier, "median").get_ydata(), [10, 12])
    one_lead = PLOT.hydrograph(bands.isel(lead_time=1), gauge, ax=Figure().subplots())
    np.testing.assert_array_equal(line(one_lead, "median").get_xdata(), gauge.time[[12, 15]])
    by_lead = PLOT.lead_times(sc.score(bands, gauge), "coverage", ax=Figure().subplots())
    np.testing.assert_array_equal(line(by_lead, "bands").get_data(), [[1, 3], [1, 0.5]])


@pytest.mark.parametrize(
    "labels",
    [
        {"year": [2001, 2002]},
        {"time": pd.date_range("2001", periods=2, freq="YE")},
        {"season": ["DJF", "JJA"]},
    ],
    ids=lambda labels: next(iter(labels)),
)
def test_the_bands_of_peaks_are_drawn_as_bars(ax, labels):
    peaks = xr.DataArray([5.0, 9.0], labels)
    PLOT.hydrograph(xr.DataArray([4.0, 6.0], {"quantile": [0.05, 0.95]}) + 0 * peaks, peaks, ax=ax)
    assert [bar[:, 1].tolist() for bar in ax.collections[1].get_segments()] == [[4, 6], [4, 6]]
    assert line(ax, "outside").get_ydata() == [9]


def test_a_map_puts_scores_and_widths_at_the_stations(ax):
    where = {"latitude": ("station", [46.0, 47.0]), "longitude": ("station", [7.0, 9.0])}
    PLOT.map(xr.DataArray([0.8, np.nan], where, "station", "coverage"), ax=ax)
    assert [dots.get_offsets().tolist() for dots in ax.collections] == [[[9, 47]], [[7, 46]]]
    coords = {"time": [0], "quantile": [0.05, 0.5, 0.95], **where}
    bands = xr.DataArray([[[1.0, 5], [2, 10], [3, 25]]], coords, ("time", "quantile", "station"))
    widths = PLOT.map(bands.to_dataset(name="predictive_quantile"), ax=Figure().subplots())
    np.testing.assert_allclose(widths.collections[1].get_array(), [1, 2])
    with pytest.raises(sc.InputError, match="no 'latitude' and 'longitude'"):
        PLOT.map(xr.DataArray([0.8, 0.9], dims="station"))


def test_several_problems_or_an_unknown_level_are_refused(job):
    bands = job[3]["predictive_quantile"]
    with pytest.raises(sc.InputError, match=r"\.sel\(station=\.\.\.\)"):
        PLOT.hydrograph(bands.expand_dims(station=["a", "b"]))
    with pytest.raises(sc.InputError, match=r"level 0\.95 is not among 0\.8, 0\.9"):
        PLOT.hydrograph(bands, levels=[0.95])


@pytest.mark.parametrize(
    ("units", "shown"),
    [("m3 s-1", "m³/s"), ("l s-1 km-2", "l/s/km²"), ("mm (3 h)-1", "mm/(3 h)"), ("degC", "°C")],
)
def test_units_read_as_people_print_them(units, shown):
    parameters = xr.Dataset({"k": ("sister", [1.0, 2.0], {"units": units})})
    assert PLOT.posterior(parameters, "k", ax=Figure().subplots()).get_xlabel() == f"k ({shown})"
