"""Forecasts and observations that are unlike the training are named and flagged."""

import numpy as np
import pytest

import sistercube as sc
from sistercube.method.findings import Flag
from tests.method.forecasts.archives import bands, trained

ISSUE = 600


def flags(fit, forecasts, observed, message):
    """The flags of each issue. Computing the bands alone must give the one warning."""
    with pytest.warns(sc.SistercubeWarning, match=message) as caught:
        (prediction := fit.predict(forecasts, observed=observed))["predictive_quantile"].compute()
    assert len(caught) == 1
    return prediction["quality_flag"].max("lead_time").values.tolist()


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("members", "value", "message", "flag"),
    [
        (3, 99999, "'3' is 99999 m3 s-1 at 2006-07-28", Flag.JUNK_SISTER),
        (3, -99, "'3' is -99", Flag.JUNK_SISTER),
        (slice(1, None), np.nan, "2006-07-28, have as few as 1 members", Flag.MISSING_SISTER),
    ],
)
def test_faulty_members_flag_their_issue(
    members, value, message, flag, lazy, fit, forecasts, observed
):
    some = forecasts[:, ISSUE - 1 : ISSUE + 2].copy()
    some[members, 1] = value
    assert flags(fit, some.chunk() if lazy else some, observed, message) == [0, flag, 0]


def test_a_forecast_in_other_units_is_noticed(fit, forecasts, observed):
    today = forecasts[:, ISSUE].copy(data=forecasts.values[:, ISSUE] * 35.3)
    assert flags(fit, today, observed, "change scale against the sisters") == [Flag.SCALE_CHANGE]


def test_a_spike_flags_the_issues_that_follow_it(fit, forecasts, observed):
    faulty = observed.copy()
    faulty[4 * ISSUE] = 900
    found = flags(fit, forecasts[:, ISSUE - 1 : ISSUE + 3], faulty, "900 m3 s-1 at 2006-07-28")
    assert found == [0, Flag.SENSOR_SPIKE, Flag.SENSOR_SPIKE, 0]


def test_an_absurd_observation_and_a_stuck_member_in_training(forecasts, observed):
    faulty, stuck = observed.copy(), forecasts.copy()
    faulty[803], stuck[2] = 99999, 1.0  # No forecast is valid on that day.
    with pytest.warns(sc.SistercubeWarning, match="99999 m3 s-1 at 2002-03-14"):
        trained(forecasts, faulty, "linear")
    with pytest.warns(sc.SistercubeWarning, match="sister '2' .* varies 0 times"):
        trained(stuck, observed, "linear")


@pytest.mark.parametrize(
    ("leads", "steps", "message"),
    [(slice(1, None), None, "lead time of 1 day, which"), (slice(None), 2000, "pass recent ones")],
)
def test_a_band_that_cannot_be_updated_says_so(leads, steps, message, fit, forecasts, observed):
    today = forecasts[:, ISSUE, leads]
    with pytest.warns(sc.SistercubeWarning, match=message):
        found = bands(fit, today, observed[:steps])
    with pytest.warns(sc.SistercubeWarning, match="none were given"):
        np.testing.assert_allclose(found, bands(fit, forecasts[:, ISSUE], None)[:, leads])
