"""The verdict's error rates, on synthetic errors whose true 90 % band is known."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import binom, norm

from sistercube.report.verdict import MISSED_TOO_OFTEN, MISSED_TOO_SELDOM, Verdict, judge_band

SERIES, END = 200, norm.ppf(0.95)


def verdicts(persistence, years, change=lambda errors: errors, floor=-np.inf):
    noise = np.random.default_rng(0).normal(size=(SERIES, 365 * years))
    noise[:, 1:] *= np.sqrt(1 - persistence**2)
    errors = np.maximum(change(lfilter([1], [1, -persistence], noise)), floor)
    band = np.outer(np.maximum([-END, 0, END], floor), np.ones(365 * years))
    return np.array([judge_band(e, *band, level=0.9, years=years).verdict for e in errors])


@pytest.mark.parametrize(("persistence", "floor"), [(0, -np.inf), (0.95, -np.inf), (0.9, 0.3)])
def test_at_most_one_sound_band_in_twenty_is_flagged(persistence, floor):
    found = verdicts(persistence, 6, floor=floor)
    flagged = np.isin(found, [*MISSED_TOO_OFTEN, *MISSED_TOO_SELDOM])
    assert flagged.sum() <= binom.ppf(0.99, SERIES, 0.05)


@pytest.mark.parametrize(
    ("sign", "verdict"), [(1, Verdict.TOO_WIDE_ABOVE), (-1, Verdict.TOO_WIDE_BELOW)]
)
def test_three_in_a_thousand_on_one_side_is_too_wide_there(sign, verdict):
    found = verdicts(0.9, 6, lambda e: np.where(sign * e > 0, e * END / norm.ppf(0.997), e))
    assert np.mean(found == verdict) > 0.8
    assert np.mean(found == Verdict.HELD) < 0.02


def test_a_band_that_holds_on_three_days_in_four_is_found_out():
    found = verdicts(0.9, 6, lambda errors: errors * END / norm.ppf(0.875))
    assert np.mean(found == Verdict.TOO_NARROW) > 0.95
