import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from sistercube.cube.chunks import limit_problems
from sistercube.cube.periods import Period, period_mask
from sistercube.cube.probabilities import intervals, probabilities_for
from sistercube.cube.time import Step, time_step, water_years
from sistercube.errors import InputError

HOURS = pd.date_range("2005-12-30", "2007-01-02", freq="6h")


@pytest.mark.parametrize(
    ("period", "ends"),
    [
        ("2006:2006", ("2006", "2006")),
        ("2006-02", ("2006-02", "2006-02")),
        ("2006-10-01:2006-12-31", ("2006-10-01", "2006-12-31")),
        ("2007:", ("2007", None)),
        (":2005", (None, "2005")),
        ("2006-01-01T06:00:2006-01-03T12:00", ("2006-01-01T06:00", "2006-01-03T12:00")),
        ("2006-01-01T06:2006-01-03", ("2006-01-01T06", "2006-01-03")),
        (slice("2006-03", "2006-04"), ("2006-03", "2006-04")),
        (slice(2006, 2006), ("2006", "2006")),
        (slice(np.datetime64("2006-03-01T06"), None), ("2006-03-01T06", None)),
        (None, (None, None)),
    ],
)
def test_a_period_holds_what_pandas_slices(period, ends):
    expected = pd.Series(0, HOURS).loc[slice(*ends)].index
    assert HOURS[period_mask(period, HOURS).values].equals(expected)


@pytest.mark.parametrize(
    ("time", "text"),
    [
        (HOURS, "6 hours"),
        (pd.date_range("2000", periods=50).delete([3, 9, 10]), "1 day"),
        (pd.date_range("2000", periods=50, freq="ME"), "1 month"),
        (pd.date_range("2000", periods=5, freq="YS"), "12 months"),
        (xr.date_range("2000", periods=9, freq="MS", calendar="360_day"), "1 month"),
        (pd.Index([2, 4, 6, 10]), "2 undated steps"),
    ],
)
def test_steps_are_found_and_survive_as_text(time, text):
    assert str(time_step(time)) == text
    assert Step.parse(text) == time_step(time)


@pytest.mark.parametrize(("month", "last"), [(10, "SEP"), (1, "DEC"), (4, "MAR")])
def test_water_years_are_named_for_their_end(month, last):
    np.testing.assert_array_equal(water_years(HOURS, month), HOURS.to_period(f"Y-{last}").year)


@given(st.lists(st.integers(1, 9999), min_size=1, max_size=6, unique=True))
def test_levels_come_back_from_their_probabilities(parts):
    levels = sorted(part / 10_000 for part in parts)
    probabilities = probabilities_for(levels)
    np.testing.assert_allclose(probabilities + probabilities[::-1], 1, atol=1e-15)
    assert intervals(probabilities)[0].tolist() == levels


def test_labels_are_the_numbers_that_people_type():
    ends = [0.005, 0.0125, 0.025, 0.05, 0.1, 0.5, 0.9, 0.95, 0.975, 0.9875, 0.995]
    assert probabilities_for().tolist() == ends
    assert probabilities_for(quantiles=[0.7]).tolist() == [0.3, 0.7]


@given(st.lists(st.integers(1, 40), min_size=1, max_size=3), st.integers(1, 100))
def test_blocks_cover_all_problems_within_the_limit(sizes, most):
    chunks = limit_problems({f"d{n}": (size,) for n, size in enumerate(sizes)}, most)
    assert [sum(lengths) for lengths in chunks.values()] == sizes
    assert np.prod([max(lengths) for lengths in chunks.values()]) <= most


@given(st.lists(st.lists(st.integers(0, 59), min_size=2, max_size=2), min_size=1, max_size=4))
def test_a_list_of_ranges_holds_their_union_and_survives_as_text(pairs):
    texts = [f"{min(pair)}:{max(pair)}" for pair in pairs]
    expected = {step for pair in pairs for step in range(min(pair), max(pair) + 1)}
    for period in (texts, ",".join(texts), Period.from_stored(str(Period.parse(texts)))):
        assert set(np.flatnonzero(period_mask(period, pd.RangeIndex(60)))) == expected


def test_each_problem_may_have_its_own_period_or_none():
    periods = xr.DataArray([Period.parse("1:2,4"), Period.empty(), "3:"], dims="station")
    mask = period_mask(periods, pd.RangeIndex(5))
    assert mask.values.T.astype(int).tolist() == [[0, 1, 1, 0, 1], [0] * 5, [0, 0, 0, 1, 1]]


@pytest.mark.parametrize(
    ("period", "message"),
    [
        (("2005", "2006"), "one range or two"),
        ([], "empty list"),
        ("2005,", "not understood"),
        (["2006", "2006-13"], "'2006-13' is not understood"),
        ("2005,2007:2006", "ends before it starts"),
    ],
)
def test_a_doubtful_period_is_refused(period, message):
    with pytest.raises(InputError, match=message):
        period_mask(period, HOURS)
