"""What the error model for ensemble forecasts promises."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm, t

import sistercube as sc
from sistercube.error_models.learning.lead_regression import (
    DEGREES_OF_FREEDOM,
    LeadRegression,
    Terms,
    choose_nodes,
    node_shares,
)
from tests.method.forecasts.archives import (
    LATER,
    archive,
    bands,
    coverage,
    gauge,
    log_width,
    trained,
)

pytestmark = pytest.mark.filterwarnings("error::sistercube.SistercubeWarning")
OBSERVED = gauge()
WIDTH = 2 * norm.ppf(0.95)


def later_bands(forecasts, observed=OBSERVED, **options):
    return bands(trained(forecasts, observed, **options), forecasts.sel(LATER), observed)


def test_the_regression_finds_coefficients_that_change_with_the_lead_time():
    rng = np.random.default_rng(0)
    log_lead, x, size = np.log(rng.integers(1, 9, 8000)), *rng.normal(size=(2, 8000, 1))
    centre, scale = (
        x[:, 0] * (0.8 - 0.3 * log_lead),
        np.exp(log_lead / 2) * np.hypot(0.1, 0.2 * size[:, 0]),
    )
    shares = node_shares(log_lead, choose_nodes(log_lead))
    terms = Terms(shares, x, np.hstack([size**0, size**2]))
    response = centre + scale * t.rvs(DEGREES_OF_FREEDOM, size=8000, random_state=rng)
    found_centre, found_scale = LeadRegression.fit(terms, response, np.ones(8000)).predict(terms)
    assert np.abs(found_centre - centre).mean() < 0.02
    assert np.abs(np.log(found_scale / scale)).mean() < 0.05


def test_the_band_follows_the_ensembles_spread():
    forecasts = archive(OBSERVED, members=15, spread=0)
    rng = np.random.default_rng(3)
    spread = forecasts[0].copy(data=rng.choice([0.04, 0.2], forecasts.shape[1:]))
    noise = rng.normal(size=spread.shape) + rng.normal(size=forecasts.shape)
    found = later_bands(forecasts.copy(data=forecasts.values * np.exp(spread.values * noise)))
    for own in (0.04, 0.2):
        width = log_width(found).values[spread.sel(LATER).values == own]
        assert np.median(width) == pytest.approx(WIDTH * own * np.sqrt(1 + 1 / 15), rel=0.25)


@pytest.mark.parametrize("fault", ["biased", "too wide", "one member"])
def test_a_faulty_ensemble_gets_the_band_of_its_true_errors(fault):
    forecasts = archive(OBSERVED, members=40)
    centre = np.exp(np.log(forecasts).mean("member"))
    faulty = {"biased": 2 * forecasts, "too wide": centre * (forecasts / centre) ** 4}
    found = later_bands(faulty.get(fault, centre))
    assert coverage(found, OBSERVED) == pytest.approx(0.9, abs=0.05)
    assert log_width(found).median() == pytest.approx(WIDTH * 0.1, rel=0.2)


def test_updating_removes_a_drift_and_a_late_observation_widens_the_band_again():
    forecasts = archive(OBSERVED, spread=0.02, drift=0.3)
    fit, later = trained(forecasts, OBSERVED), forecasts.sel(LATER)
    late = OBSERVED.where(np.arange(OBSERVED.size) % 4 == 2)
    fresh, stale = bands(fit, later, OBSERVED), bands(fit, later, late)
    assert log_width(fresh[:, 0]).median() < 0.6 * WIDTH * 0.3
    assert log_width(stale).median() > log_width(fresh).median()
    for found in (fresh, stale):
        assert coverage(found, OBSERVED) == pytest.approx(0.9, abs=0.06)


def test_forecasts_without_skill_give_way_to_climatology():
    forecasts = archive(gauge(seed=5) * 0 + 10, leads=(60, 90), spread=0.3)
    found = later_bands(forecasts, update=None).sel(quantile=0.5)
    usual = 10 * np.exp(0.5 * np.sin(2 * np.pi * found["time"].dt.dayofyear / 365.25))
    assert xr.corr(found, usual) > 0.7


def test_neither_units_nor_a_datum_matter():
    forecasts = archive(OBSERVED, every=8, leads=(1,), drift=0.2)
    scaled = later_bands(forecasts * 1e4, OBSERVED * 1e4) / 1e4
    np.testing.assert_allclose(scaled, later_bands(forecasts), rtol=1e-6)
    low, high = (
        later_bands(*((x + datum).assign_attrs(units="m") for x in (forecasts, OBSERVED))) - datum
        for datum in (-12, 300)
    )
    np.testing.assert_allclose(low, high, atol=1e-6)


def test_a_perfect_or_a_constant_forecast_gives_a_closed_band():
    for observed in (OBSERVED[:2000], xr.zeros_like(OBSERVED[:2000])):
        found = later_bands(archive(observed, every=8, spread=0), observed, update=None)
        came = observed.sel(time=found["time"]).broadcast_like(found)
        np.testing.assert_allclose(found, came, rtol=1e-4, atol=1e-6)


def test_it_beats_the_raw_ensemble_at_folsom_lake(shared):
    real = xr.load_dataset(shared / "data/forecasts/folsom.nc")
    forecasts, observed = real["forecast"], real["observed"]
    fit = sc.fit(forecasts, observed, period=":2019-09-30", error_model="forecast", update=1)
    later = forecasts.sel(issue_time=slice("2019-10", None)).dropna("member", how="all")
    found = bands(fit, later, observed)
    raw = later.quantile(found["quantile"], "member", skipna=False)
    ours, theirs = (sc.score(one, observed)["interval_score"] for one in (found, raw))
    assert np.exp(np.log(ours / theirs).mean()) <= 0.73
    assert 0.87 < coverage(found, observed) < 0.93
