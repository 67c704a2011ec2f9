import numpy as np
import pytest
import xarray as xr

import sistercube as sc
from sistercube.error_models.learning.table import KNOTS
from sistercube.error_models.regional import networks
from sistercube.error_models.regional.model import UNGAUGED, Regional
from tests.regions import REGIONAL, brief_training, region, steps_of_descent  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::sistercube.SistercubeWarning")
GAUGES = {"station": slice(8)}


def bands(fit, sisters, **options):
    return fit.predict(sisters, **options)["predictive_quantile"].compute()


def test_the_networks_gradient_is_that_of_the_pinball_loss():
    rng = np.random.default_rng(0)
    weights = {n: v.astype(float) for n, v in networks.initial_weights(4, rng).items()}
    own = {n: rng.normal(0, 0.1, v.shape) for n, v in networks.initial_adapters(1).items()}
    inputs = np.append(rng.normal(size=(5, 1, 20, 3)), np.ones((5, 1, 20, 1)), axis=-1)
    batch = networks.Batch(inputs, rng.normal(size=(5, 1, 20)), np.zeros((5, 1), int))

    def loss():
        added = networks.add_adapters(weights, {name: v[:, 0] for name, v in own.items()})
        excess = batch.response[2, 0, :, None] - networks.evaluate(added, inputs[2, 0], 2)
        return np.maximum(KNOTS * excess, (KNOTS - 1) * excess).sum()

    for name, slope in networks.gradient(weights, own, batch).items():
        value, before = (weights | own)[name], loss()
        step = rng.normal(0, 1e-8, value[2].shape)
        value[2] += step
        assert loss() - before == pytest.approx((slope[2] * step).sum(), rel=1e-3), name


@pytest.fixture(scope="module")
def left_out():
    """Bands for 100 new stations, from 40 gauges whose lasting biases scatter by 25 %."""
    sisters, observed = region(140, length=150, bias=0.25)
    known = {"station": slice(40)}
    with steps_of_descent(300):
        fit = sc.fit(sisters[known], observed, error_model=Regional([UNGAUGED]), levels=[0.8])
    return fit, bands(fit, sisters[..., 40:]), sisters[0, :, 40:], observed[:, 40:]


def test_bands_hold_at_stations_that_were_never_seen(left_out):
    fit, predicted, _, observed = left_out
    assert 0.74 < sc.score(predicted, observed)["coverage"].mean() < 0.88
    assert 0.74 < fit.dataset["left_out_coverage"].mean() < 0.88


def test_an_attribute_tells_of_a_new_stations_bias(left_out):
    _, predicted, sisters, _ = left_out
    correction = np.log(predicted.sel(quantile=0.5) / sisters).median("time")
    # The truth rises by 1 over the 1,000 m.
    assert 0.5 < np.polyfit(correction["elevation"] / 1000, correction, 1)[0] < 1.3


@pytest.fixture(scope="module")
def data(brief_training):  # noqa: F811
    sisters, observed = region(length=200)
    # An attribute may have the name of a part of the state.
    return sisters.assign_coords(size=1000 + sisters["elevation"] % 300), observed


@pytest.fixture(scope="module")
def fit(data):
    return sc.fit(data[0][GAUGES], data[1], **REGIONAL)


def test_a_left_out_stations_observations_cannot_reach_its_bands(data):
    sisters, observed = data
    train, options = ":2000-05-31", {"period": "2000-06-01:"}
    hidden = (observed["station"] > "s07") & (observed["time"] < np.datetime64("2000-06-01"))
    absent = sc.fit(sisters[GAUGES], observed[GAUGES], period=train, update=1, **REGIONAL)
    blank = sc.fit(sisters, observed.where(~hidden), period=train, update=1, **REGIONAL)
    expected = bands(absent, sisters, observed=observed, **options)
    found = bands(blank, sisters, observed=observed * 2, **options)
    xr.testing.assert_allclose(found[..., 8:], expected[..., 8:], rtol=1e-9)
    # At the gauges, by contrast, update follows them.
    assert (found[..., :8].mean("time") > 1.2 * expected[..., :8].mean("time")).all()
    assert (blank.dataset["status"] == 0).all()


def test_flags_tell_gauged_stations_and_those_unlike_the_training(fit, data):
    sisters = xr.concat([data[0][GAUGES], *[data[0][..., :1]] * 3], "station")
    sisters = sisters.assign_coords(station=[*sisters["station"].values[:8], "like", "high", "big"])
    sisters["elevation"].loc["high"] = 9000
    sisters.loc[..., "big"] *= 200
    with pytest.warns(sc.SistercubeWarning, match="station high and 1 more are unlike all"):
        prediction = fit.predict(sisters)
    assert prediction["gauged"].values.tolist() == [True] * 8 + [False] * 3
    assert prediction["unlike_training"].values.tolist() == [False] * 9 + [True] * 2


def test_bands_depend_on_neither_order_nor_chunks_nor_units(fit, data, no_compute):
    sisters, observed = (1000 * own.isel(station=slice(7, None, -1)) for own in data)
    with no_compute():
        other = sc.fit(sisters.chunk(station=3), observed, **REGIONAL)
    found = bands(other, 1000 * data[0]) / 1000
    np.testing.assert_allclose(found, bands(fit, data[0]), rtol=2e-3)


def test_a_saved_fit_predicts_the_same(fit, data, tmp_path):
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_equal(bands(sc.load_fit(tmp_path / "fit.nc"), data[0]), bands(fit, data[0]))


def test_a_new_station_with_few_steps_is_warned_of(fit, data):
    with pytest.warns(sc.SistercubeWarning, match="cover only .* pass a year or more"):
        fit.predict(data[0][:, :30, 8:])


def test_new_stations_need_the_fits_attributes_and_units(fit, data):
    with pytest.raises(sc.InputError, match="attribute 'elevation' is missing"):
        fit.predict(data[0].drop_vars("elevation"))
    with pytest.raises(sc.InputError, match="units differ: m3 s-1"):
        fit.predict(data[0].assign_attrs(units="m3 s-1"))


def test_faults_of_single_stations_are_named(data):
    sisters, observed = (own.copy() for own in data)
    observed.loc[:, "s01"] *= 1000
    observed.loc[:, "s02"] *= 1000
    sisters.loc[..., "s02"] *= 1000
    sisters["elevation"].loc["s03"] = np.nan
    given = {"slope": xr.full_like(sisters["elevation"], 3.0)}
    with pytest.warns(sc.SistercubeWarning) as caught:
        sc.fit(sisters, observed, covariates=given, error_model=Regional([UNGAUGED]), levels=[0.8])
    told = "\n".join(str(warning.message) for warning in caught)
    assert "observations of station s01 (" in told
    assert "station s02 seems to be in other units than the rest" in told
    assert "'elevation' is missing at station s03" in told
    assert "'slope' is constant, 3," in told


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda s: s[..., :3], {}, "too few gauges .*: 3 of 3 stations .* at least 5"),
        (lambda s: s, {"attributes": ["slope"]}, "'slope' is missing: .* are elevation, size"),
        (lambda s: s, {"transform": "log"}, "takes the transform sqrt, not log"),
        (lambda s: s.assign_attrs(quantity="water level"), {}, "water level has no common"),
        (
            lambda s: s.assign_coords(units=("station", ["mm/d"] * 9 + ["m3/s"])),
            {},
            "different units: mm/d at station s00, m3/s at station s09",
        ),
    ],
)
def test_bad_input_is_refused(data, change, options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.fit(change(data[0]), data[1], **REGIONAL, **options)
