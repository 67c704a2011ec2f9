from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal, stats

import sistercube as sc
from sistercube.error_models import ERROR_MODELS
from sistercube.method.traces import bands
from tests.method.test_pooling import RegionalBias

TIME = pd.date_range("2001", "2032-12-31")
TRAIN, PREDICT = ":2030", "2031:"
MODEL = xr.DataArray(20 + 5 * np.sin(np.arange(len(TIME)) / 58.1), {"time": TIME})


def persistent(seed, persistence, *shape):
    """First-order autoregressions of unit variance, over (..., time)."""
    noise = np.random.default_rng(seed).normal(size=(*shape, len(TIME)))
    return signal.lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], noise)


def normal_fit(observed, **options):
    return sc.fit(MODEL, observed, period=TRAIN, error_model="linear", **options)


def errors_of(traces):
    errors = traces.compute() - MODEL
    return (errors - errors.mean()) / errors.std()


def share_below(traces, prediction):
    return (traces < prediction["predictive_quantile"]).mean(["trace", "time"]).values


@pytest.fixture(scope="module")
def fit():
    """Errors with a fast part and a slow one."""
    error = np.sqrt(0.6) * persistent(1, 0.6) + np.sqrt(0.4) * persistent(2, 0.98)
    return normal_fit((MODEL + error).assign_attrs(units="m3 s-1"))


@pytest.fixture(scope="module")
def traces(fit):
    return fit.traces(MODEL, period=PREDICT, n_traces=600).compute()


def test_traces_have_the_bands_quantiles_at_every_step(fit, traces):
    prediction = fit.predict(MODEL, period=PREDICT)
    assert traces.dims == ("trace", "time")
    assert traces.attrs["units"] == "m3 s-1"
    np.testing.assert_allclose(share_below(traces, prediction), prediction["quantile"], atol=0.015)
    below = (traces < prediction["predictive_quantile"].sel(quantile=0.9)).mean("trace")
    assert abs(below - 0.9).max() < 4.5 * np.sqrt(0.09 / 600)


@pytest.mark.parametrize("lag", [1, 5, 30, 200])
def test_traces_keep_a_memory_of_two_time_scales(traces, lag):
    errors = errors_of(traces).values
    expected = 0.6 * 0.6**lag + 0.4 * 0.98**lag
    assert (errors[:, lag:] * errors[:, :-lag]).mean() == pytest.approx(expected, abs=0.07)


def test_errors_that_persist_only_at_low_flows_do_so_in_the_traces():
    error = np.where(MODEL < 20, persistent(3, 0.95), persistent(4, 0))
    errors = errors_of(normal_fit(MODEL + error).traces(MODEL, period=PREDICT, n_traces=50))
    products = errors * errors.shift(time=1)
    assert products.where(MODEL < 16).mean() == pytest.approx(0.95, abs=0.15)
    assert products.where(MODEL > 24).mean() == pytest.approx(0, abs=0.1)


def test_stations_keep_their_correlation_and_its_lag():
    common, own = persistent(5, 0.7), persistent(6, 0.7, 2)
    error = [common, 0.8 * common + 0.6 * own[0], own[1], -np.roll(common, 3)]
    observed = MODEL + xr.DataArray(error, {"station": list("abcd"), "time": TIME})
    traces = normal_fit(observed).traces(MODEL, period=PREDICT, n_traces=100)
    a, b, c, d = errors_of(traces).transpose("station", ...).values
    found = [(a * b).mean(), (a * c).mean(), (a[:, :-3] * d[:, 3:]).mean()]
    np.testing.assert_allclose(found, [0.8, 0, -1], atol=0.07)


def test_a_seed_gives_the_same_traces_for_any_chunks_count_or_company(
    no_compute, monkeypatch, tmp_path
):
    short = MODEL[:900]
    observed = short + xr.DataArray(
        persistent(7, 0.9, 2)[:, :900], {"station": [3, 4], "time": TIME[:900]}
    )
    sisters = short * xr.DataArray([0.9, 1.0, 1.2], dims="sister")
    whole = sc.fit(sisters, observed).traces(sisters, n_traces=8, seed=1).compute()
    assert not np.allclose(sc.fit(sisters, observed).traces(sisters, n_traces=8), whole)
    alone = sc.fit(sisters, observed.sel(station=4)).traces(sisters, n_traces=3, seed=1)
    np.testing.assert_allclose(alone, whole.sel(station=4)[:3], atol=1e-4)
    monkeypatch.setattr("sistercube.cube.problems.CHUNK_BYTES", 8 * 900 * 4)
    with no_compute():
        lazy = sc.fit(sisters.chunk(sister=2), observed.chunk(station=1))
        lazy = lazy.traces(sisters, n_traces=8, seed=1)
    assert lazy.chunks == ((4, 4), (900,), (1, 1))
    sc.save(lazy, tmp_path / "traces.nc")
    np.testing.assert_allclose(xr.load_dataarray(tmp_path / "traces.nc"), whole, atol=1e-4)


@pytest.mark.parametrize("error_model", sorted(set(ERROR_MODELS) - {"forecast", "regional"}))
def test_every_error_model_gives_traces_that_agree_with_its_bands(error_model):
    model = MODEL[:760]
    observed = model * np.exp(0.2 * persistent(8, 0.8)[:760])
    fit = sc.fit(model, observed, period=":2002", error_model=error_model, levels=[0.8])
    traces = fit.traces(model, period="2003", n_traces=1000)
    shares = share_below(traces, fit.predict(model, period="2003"))
    np.testing.assert_allclose(shares, [0.1, 0.5, 0.9], atol=0.05)


def test_with_update_the_remaining_errors_are_independent():
    observed = MODEL + persistent(9, 0.95)
    fit, given = normal_fit(observed, update=1), {"period": PREDICT, "observed": observed}
    median = fit.predict(MODEL, **given)["predictive_quantile"].sel(quantile=0.5)
    errors = (fit.traces(MODEL, n_traces=40, **given) - median).values
    assert errors.std() == pytest.approx(np.sqrt(1 - 0.95**2), rel=0.05)
    assert abs(stats.pearsonr(errors[:, 1:].ravel(), errors[:, :-1].ravel())[0]) < 0.05


def test_a_dry_river_is_dry_as_often_in_its_traces_and_has_no_absurd_floods():
    observed = (MODEL - 20 + 2 * persistent(10, 0.9)).clip(0)
    sister = (MODEL - 20).clip(0) + MODEL / 100
    traces = sc.fit(sister, observed, period=TRAIN).traces(sister, period=PREDICT, n_traces=200)
    assert traces.min() == 0
    assert (traces == 0).mean() == pytest.approx(float((observed == 0).mean()), abs=0.04)
    assert observed.max() < traces.max() < 5 + 2 * 6  # The model's top, and six deviations.


def test_steps_without_a_band_have_no_traces(fit):
    traces = fit.traces(MODEL.where(TIME.day != 5)[:100].drop_isel(time=range(50, 60)), n_traces=2)
    np.testing.assert_array_equal(traces.isnull().all("trace"), traces["time"].dt.day == 5)


def test_a_place_without_a_gauge_borrows_the_memory_and_adds_a_lasting_bias():
    class Normal(RegionalBias):
        def predict(self, state, predictors, design):
            return super().predict(state, predictors, design) + stats.norm.ppf(design.probabilities)

    places = {"height": [1.0, 2, 3], "latitude": [0.0, 9, 8], "longitude": [0.0, 0, 0]}
    sisters = MODEL.expand_dims(station=list("abc"))
    sisters = sisters.assign_coords({name: ("station", row) for name, row in places.items()})
    observed = sisters[:2] + persistent(11, 0.3, 2)
    traces = sc.fit(sisters, observed, error_model=Normal()).traces(sisters, period="2031")
    a, b, c = (traces - traces.mean("trace")).transpose("station", ...).values
    assert b.mean(axis=1).var() < 0.03
    assert c.mean(axis=1).var() == pytest.approx(0.5, abs=0.12)
    assert (b * c).mean() > 0.6 > 0.1 > abs((a * c).mean())


def test_a_released_fit_says_how_to_get_traces():
    folder = Path(__file__).parents[1] / "formats" / "1"
    with pytest.raises(sc.InputError, match=r"earlier sistercube.*fit again"):
        sc.load_fit(folder / "fits/quantile.nc").traces(xr.load_dataset(folder / "predictions.nc"))


@pytest.fixture(scope="module")
def archive():
    """Forecasts of five members for three days, their gauge, and the fit."""
    rng, gauge = np.random.default_rng(12), (MODEL + persistent(13, 0.9))[:320]
    axes = xr.Dataset(
        coords={"issue_time": TIME[:300], "lead_time": pd.to_timedelta([1, 2, 3], "D")}
    )
    truth = gauge.sel(time=axes["issue_time"] + axes["lead_time"]).drop_vars("time")
    noise = rng.normal(size=truth.shape) + rng.normal(size=(5, *truth.shape))
    members = truth + xr.DataArray(noise, dims=("member", *truth.dims))
    return members.transpose("member", ...), sc.fit(
        members, gauge, error_model="linear", levels=[0.8]
    )


def test_forecast_traces_keep_the_members_order_and_agree_with_the_bands(archive):
    members, fit = archive
    members = members.where((members["member"] != 1) | (members["issue_time"] > TIME[0]))[:, :20]
    traces = fit.traces(members, n_traces=203).compute()
    assert traces.dims == ("trace", "issue_time", "lead_time")
    np.testing.assert_array_equal(traces[5:10, 1:].argsort(axis=0), members[:, 1:].argsort(axis=0))
    four = members[[0, 2, 3, 4], 0]
    np.testing.assert_array_equal(traces[:4, 0].argsort(axis=0), four.argsort(axis=0))
    below = traces < fit.predict(members)["predictive_quantile"]
    shares = below.mean(["trace", "issue_time", "lead_time"])
    np.testing.assert_allclose(shares, [0.1, 0.5, 0.9], atol=0.015)


def test_forecasts_filed_by_valid_time_get_the_same_traces(archive):
    members, fit = archive
    members = members[:, :8].rename(member="sister")

    def refiled(cube):
        leads = [
            cube.sel(lead_time=lead).drop_vars("time", errors="ignore")
            for lead in cube["lead_time"]
        ]
        leads = [c.assign_coords(issue_time=c["issue_time"] + c["lead_time"]) for c in leads]
        joined = xr.concat(leads, "lead_time", join="outer").rename(issue_time="time")
        return joined.assign_coords(time=joined.indexes["time"])

    expected = refiled(fit.traces(members, n_traces=7)).transpose("trace", "time", ...)
    np.testing.assert_allclose(fit.traces(refiled(members), n_traces=7), expected)


def test_bands_are_the_quantiles_of_what_was_computed_and_can_be_scored(traces, no_compute):
    with no_compute():
        peaks = bands(traces.chunk(trace=200).resample(time="YE").max(), levels=[0.9])
    expected = np.quantile(traces.values.reshape(600, -1)[:, :365].max(axis=1), [0.05, 0.5, 0.95])
    np.testing.assert_allclose(peaks[0], expected)
    assert peaks.attrs["units"] == "m3 s-1"
    came = peaks.sel(quantile=0.5, drop=True).copy(data=[expected[1], 99])
    assert sc.score(peaks, came)["coverage"] == 0.5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda traces: traces.mean("trace"), "over 'trace'"),
        (lambda traces: traces.values, "not ndarray"),
        (lambda traces: traces.idxmax("time"), "dayofyear"),
        (lambda traces: xr.Dataset({"a": traces, "b": traces}), "select one"),
    ],
)
def test_bands_name_the_fault(traces, change, message):
    with pytest.raises(sc.InputError, match=message):
        bands(change(traces))


def test_too_few_traces_for_a_level_are_warned_of(traces):
    with pytest.warns(sc.SistercubeWarning, match="20 traces.*draw 200"):
        bands(traces[:20].sum("time"))
