import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import sistercube as sc
from sistercube.error_models import ERROR_MODELS
from sistercube.method import findings
from sistercube.method.findings import Flag

TRAIN, PREDICT = "2002:2005", "2006:"
RIVER = sc.synthetic_river(years=7)
OBSERVED = RIVER["observed"]
PARAMETERS = {"x1": [260, 290, 320, 300], "x2": -0.1, "x3": [140, 115, 130, 150], "x4": 1.6}
SISTERS = sc.simulate("gr4j", PARAMETERS, RIVER).compute().reset_coords(drop=True)
SISTERS = SISTERS.assign_coords(sister=list("abcd"))
LATER = slice("2006", None)


def changed(array, where, change):
    array = array.copy()
    array.loc[where] = change(array.loc[where].values) if callable(change) else change
    return array


def shuffled(values):
    return np.random.default_rng(0).permutation(values)


def outcome(sisters=SISTERS, observed=OBSERVED, later=None, period=TRAIN, **options):
    """The computed prediction, and all that was said on the way."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = sc.fit(sisters, observed, period=period, **options)
        later = sisters if later is None else later
        prediction = fit.predict(later, period=PREDICT, observed=observed)
        bands = prediction["predictive_quantile"].compute()
        said = [str(warning.message) for warning in caught]
        prediction = prediction.drop_dims("sister").assign(predictive_quantile=bands).compute()
        assert len(caught) == len(said), "computing again must not warn again"
    return prediction, said


def flagged(prediction, flag):
    return prediction.indexes["time"][(prediction["quality_flag"].values & flag) > 0].strftime("%F")


def coverage(prediction):
    return float(sc.score(prediction, OBSERVED)["coverage"].sel(level=0.9))


@pytest.mark.parametrize("update", [None, 1])
def test_a_sound_river_has_no_findings(update):
    prediction, said = outcome(update=update)
    assert said == findings.read(prediction) == []
    assert not prediction["quality_flag"].any()


@pytest.mark.parametrize(
    ("where", "change", "code", "words"),
    [
        (("c", slice(None)), 1.0, "stuck_sister", "'c' is constant for 1461 steps"),
        (("c", slice(None)), lambda x: x * 1000, "sister_scale", "'c' is on another scale"),
        (("a", slice(None)), lambda x: x / 1000, "sister_scale", "'a' is on another scale"),
        (("d", slice(None)), shuffled, "unrelated_sister", "'d' does not follow"),
        (("b", "2003-03-04"), -999, "sister_spike", "'b' is -999 mm d-1 at 2003-03-04"),
        (("b", LATER), 0.0, "stuck_sister", "730 steps of the predict period from 2006-01-01"),
        (("b", LATER), lambda x: x * 3.28, "sister_scale", "'b' is on another scale"),
        (("b", LATER), shuffled, "noisy_sister", "'b' is unlike the others"),
    ],
)
def test_a_junk_sister_is_named_once(where, change, code, words):
    prediction, (said,) = outcome(changed(SISTERS, where, change))
    assert [finding.code for finding in findings.read(prediction)] == [code]
    assert words in said
    assert len(flagged(prediction, Flag.JUNK_SISTER)) == 730


def test_a_sisters_spike_flags_its_step_alone():
    prediction, _ = outcome(changed(SISTERS, ("d", "2006-05-06"), 9999))
    assert list(flagged(prediction, ~Flag(0))) == ["2006-05-06"]


@pytest.mark.parametrize("value", [99999, -999, -1, 80])
def test_an_absurd_observation_is_named_and_kept(value):
    faulty = changed(OBSERVED, "2004-06-15", value)
    prediction, (said,) = outcome(observed=faulty, error_model="linear")
    assert f"observation {value} mm d-1 at 2004-06-15" in said
    assert len(flagged(prediction, Flag.ABSURD_OBSERVATION)) == 730
    assert prediction["training_maximum"] == faulty.sel(time=slice("2002", "2005")).max()


@pytest.mark.parametrize("year", ["2004", "2006"])
def test_a_flood_of_four_times_the_record_is_no_fault(year):
    days = slice(f"{year}-03-01", f"{year}-03-08")
    flood = 4 * float(OBSERVED.max()) * np.array([0.3, 1, 0.6, 0.35, 0.2, 0.1, 0.05, 0.02])
    sisters = changed(SISTERS, (slice(None), days), lambda x: x + 0.6 * flood)
    assert outcome(sisters, changed(OBSERVED, days, lambda x: x + flood), update=1)[1] == []


@pytest.mark.parametrize("value", [60, 0, -999])
def test_a_spike_flags_the_bands_that_follow_it(value):
    prediction, (said,) = outcome(observed=changed(OBSERVED, "2007-01-20", value), update=2)
    assert f"observation {value} mm d-1 at 2007-01-20 looks like a sensor spike" in said
    sound = outcome(update=2)[0]["predictive_quantile"]
    moved = (prediction["predictive_quantile"] != sound).any("quantile")
    assert list(flagged(prediction, Flag.SENSOR_SPIKE)) == ["2007-01-22"]
    assert list(moved.indexes["time"][moved.values].strftime("%F")) == ["2007-01-22"]


def test_a_spike_just_before_the_period_counts_and_one_that_no_band_sees_does_not():
    options = {"period": "2002:2004", "update": 1}
    prediction, _ = outcome(observed=changed(OBSERVED, "2005-12-31", 60), **options)
    assert list(flagged(prediction, Flag.SENSOR_SPIKE)) == ["2006-01-01"]
    assert outcome(observed=changed(OBSERVED, "2007-12-31", 60), **options)[1] == []


@pytest.mark.parametrize("factor", [1000, 35.3, 0.1, 0.001])
def test_a_change_of_scale_is_dated(factor):
    def scaled(array, start):
        return array * xr.where(array["time"] >= np.datetime64(start), factor, 1)

    for changes, start in [
        ({"observed": scaled(OBSERVED, "2004-09-01")}, "2004-09-01"),
        ({"observed": scaled(OBSERVED, "2007-02-01")}, "2007-02-01"),
        ({"sisters": scaled(SISTERS, "2007-02-01")}, "2007-02-01"),
    ]:
        prediction, _ = outcome(**changes)
        finding = findings.read(prediction)[0]
        assert finding.flag == Flag.SCALE_CHANGE
        assert abs(np.datetime64(finding.values["time"]) - np.datetime64(start)).astype(int) <= 3
    assert len(flagged(prediction, Flag.SCALE_CHANGE)) == pytest.approx(334, abs=30)


def test_a_short_training_warns_of_the_levels_that_it_cannot_hold():
    prediction, (said,) = outcome(period="2005")
    assert "the level 99 % is too extreme" in said
    assert "Train on 600" in said
    assert len(flagged(prediction, Flag.SHORT_TRAINING)) == 730
    assert outcome(period="2005", levels=[0.95])[1] == []


def test_seasons_that_the_training_lacks_are_flagged():
    summers = [f"{year}-04:{year}-10" for year in range(2002, 2006)]
    prediction, (said,) = outcome(period=summers)
    assert "months that the training never saw" in said
    months = {int(day[5:7]) for day in flagged(prediction, Flag.SHORT_TRAINING)}
    assert months == {11, 12, 1, 2, 3}


@pytest.mark.parametrize("how", ["left out", "lazy NaN"])
def test_the_learners_band_stays_right_without_the_wettest_model(how):
    models = SISTERS[:3].copy(data=SISTERS.values[:3] * [[0.6], [1.0], [2.2]])
    later = models[:2] if how == "left out" else models.where(models["sister"] != "c").chunk()
    options = {"error_model": "forest", "levels": [0.9]}
    prediction, (said,) = outcome(models, later=later, **options)
    assert "'c'" in said
    assert len(flagged(prediction, Flag.MISSING_SISTER)) == 730
    assert coverage(prediction) == pytest.approx(coverage(outcome(models, **options)[0]), abs=0.03)


def test_leaving_out_sisters_that_are_like_the_rest_is_no_finding():
    assert outcome(later=SISTERS[1:], variant="mean")[1] == []
    assert outcome(SISTERS * xr.DataArray([1, 1, 1, 2], dims="sister"), later=SISTERS[:3])[1] == []


@pytest.mark.parametrize("chunks", [None, {"station": 2, "sister": 3}])
def test_findings_name_the_station_and_are_stored(chunks, tmp_path):
    sisters = SISTERS.expand_dims(station=["sound", "also", "faulty"])
    observed = changed(
        OBSERVED.expand_dims(station=sisters["station"]), ("faulty", "2003-02-01"), 1e4
    )
    prediction, (said,) = outcome(sisters.chunk(chunks) if chunks else sisters, observed)
    assert said.startswith("station faulty: the observation 10000 mm d-1 at 2003-02-01")
    sc.save(prediction, tmp_path / "bands.nc")
    stored = xr.load_dataset(tmp_path / "bands.nc")
    assert findings.messages(stored) == [said]
    flag = stored["quality_flag"]
    masks = dict(zip(flag.attrs["flag_meanings"].split(), flag.attrs["flag_masks"], strict=True))
    np.testing.assert_array_equal(flag.min("time"), [0, 0, masks["absurd_observation"]])


def test_a_run_tells_of_a_finding_once():
    faulty = changed(OBSERVED, "2004-06-15", 99999)
    record = xr.Dataset({"sister_prediction": SISTERS, "observed": faulty})
    with pytest.warns(sc.SistercubeWarning) as caught:
        result = sc.run(record, train=TRAIN, predict=PREDICT)
    assert len(caught) == len(result.warnings) == 1
    assert "99999" in result.warnings[0]


def as_level(flow, datum):
    return (datum + 0.3 * np.sqrt(flow)).drop_attrs().assign_attrs(units="m")


@pytest.mark.parametrize("error_model", sorted(set(ERROR_MODELS) - {"forecast", "regional"}))
def test_a_datum_shifts_the_bands_of_a_water_level_and_nothing_else(error_model):
    options = {"error_model": error_model, "period": "2005", "levels": [0.8]}
    (above_sea, said), (above_gauge, _) = (
        outcome(as_level(SISTERS[:2], datum), as_level(OBSERVED, datum), **options)
        for datum in (312.4, -0.35)
    )
    assert said == []
    bands = above_gauge["predictive_quantile"]
    assert bands.min() < 0
    assert bands.attrs["units"] == "m"
    np.testing.assert_allclose(above_sea["predictive_quantile"] - 312.75, bands, atol=1e-5)


@settings(max_examples=4)
@given(st.floats(-500, 500), st.sampled_from(["m", "degC", "K"]), st.sampled_from([None, 1]))
def test_signed_quantities_have_no_floor_whatever_their_datum(datum, units, update):
    def bands(datum):
        given = (as_level(flow, datum).assign_attrs(units=units) for flow in (SISTERS, OBSERVED))
        return outcome(*given, error_model="linear", update=update)[0]

    moved, plain = bands(datum), bands(0)
    xr.testing.assert_allclose(
        moved["predictive_quantile"] - datum, plain["predictive_quantile"], atol=1e-8
    )
    xr.testing.assert_equal(moved["quality_flag"], plain["quality_flag"])
    assert not plain["dry_probability"].any()


def test_a_root_of_a_water_level_is_warned_of():
    _, (said,) = outcome(as_level(SISTERS, 3), as_level(OBSERVED, 3), transform="sqrt")
    assert "bands of a water level depend on its datum" in said
