import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sistercube as sc


@pytest.fixture
def times(write):
    """The time index that a column of these cells is read as."""

    def read_times(cells, name="date", **options):
        text = "".join(f"{cell};{row}.5\n" for row, cell in enumerate(cells))
        return sc.read(write(f"{name};Q\n{text}"), **options).get_index("time")

    return read_times


DAYS = pd.date_range("1999-12-01", "2000-03-05")
MONTHS = pd.date_range("1999-01-01", periods=30, freq="MS")
HOURS = pd.date_range("1999-12-31", periods=60, freq="h")


@pytest.mark.parametrize(
    "form",
    [
        *("%F", "%Y/%-m/%-d", "%d.%m.%Y", "%-m/%-d/%Y", "%d/%m/%y", "%m/%d/%y", "%y-%m-%d"),
        *("%d %b %Y", "%d-%b-%y", "%d%b%Y", "%B %-d, %Y", "%a, %d %B %Y", "%Y-%b-%d", "%Y%m%d"),
        *("%d%m%Y", "%Y%j", "%F 06:00", "%FT00:00:00+10:00", "%FT23:00-0800", "%F 24:00"),
        *("%-m/%-d/%Y 12:00:00 AM", "%Y年%-m月%-d日"),
    ],
)
def test_daily_dates_in_any_spelling(times, form):
    assert times(DAYS.strftime(form)).equals(DAYS)


@pytest.mark.parametrize(
    "form", ["%Y-%m", "%Y%m", "%m/%Y", "%m.%Y", "%b %Y", "%b-%y", "%YM%m", "%Y-%m-15", "01/%m/%Y"]
)
def test_months_are_stamped_on_the_first(times, form):
    assert times(MONTHS.strftime(form)).equals(MONTHS)


def test_month_ends_are_their_own_month(times):
    ends = (MONTHS + pd.offsets.MonthEnd()).strftime("%F")
    assert times(ends).equals(MONTHS)
    assert times(ends, stamp="end").equals(MONTHS)
    assert times((MONTHS + pd.offsets.MonthBegin()).strftime("%F"), stamp="end").equals(MONTHS)


@pytest.mark.parametrize(
    "form", ["%F %H:%M", "%FT%TZ", "%Y%m%d%H", "%d/%m/%Y %I:%M %p", "%Y%m%dT%H%M"]
)
def test_hours(times, form):
    assert times(HOURS.strftime(form)).equals(HOURS)


def test_summer_time_gives_regular_hours_in_utc_and_whole_days(times):
    hours = pd.date_range("2020-10-24", periods=60, freq="h", tz="UTC")
    local = [time.isoformat() for time in hours.tz_convert("Europe/Paris")]
    assert times(local).equals(hours.tz_localize(None))
    days = pd.date_range("2020-10-20", periods=12)
    for zone in ("Europe/London", "UTC"):
        midnights = days.tz_localize("Europe/London").tz_convert(zone)
        assert times([time.isoformat() for time in midnights]).equals(days)


def test_month_names_in_other_languages(times):
    assert times(["31 janv. 2000", "1 févr. 2000", "2 Februar 2000"])[-1] == pd.Timestamp(
        "2000-02-02"
    )


def test_serial_days_and_unix_seconds(times):
    assert times([36526, 36527, 36528]).equals(pd.date_range("2000-01-01", periods=3))
    assert times(["36526.0", "36526.041667", "36526.083333"]).equals(
        pd.date_range("2000", periods=3, freq="h")
    )
    assert times([946684800, 946771200], "timestamp").equals(pd.date_range("2000-01-01", periods=2))


def test_steps_without_dates(times, write):
    assert times([5, 6, 8, 9], "time").tolist() == [5, 6, 7, 8, 9]
    assert sc.read(write("obs,sim\n1,2\n,3\n2,4\n,5\n"))["time"].values.tolist() == [1, 2, 3, 4]


def test_day_against_month_is_asked_when_both_hold(times):
    cells = [f"{day:02d}/03/2000" for day in range(1, 13)]
    with pytest.raises(sc.InputError, match=r"--date-format.*'%d/%m/%Y'.*'%m/%d/%Y'"):
        times(cells)
    assert times(cells, date_format="%d/%m/%Y")[-1] == pd.Timestamp("2000-03-12")
    assert times(cells, date_format="%m/%d/%Y")[-1] == pd.Timestamp("2000-12-01")
    clocked = [f"{cell} 09:00" for cell in cells]
    assert times(clocked, date_format="%d/%m/%Y")[-1] == pd.Timestamp("2000-03-12")


def test_two_digit_years_run_on_from_the_past(times):
    years = pd.date_range("1950-01-01", "2005-12-01", freq="MS")
    assert times(years.strftime("%b-%y")).equals(years)
    assert times(years.strftime("%y|%m"), date_format="%y|%m").equals(years)


def test_rows_are_sorted_and_absent_dates_become_gaps(write):
    river = sc.read(write("date,Q\n2000-01-04,4\n2000-01-01,1\n2000-01-02,2\n"))
    np.testing.assert_equal(river["observed"].values, [1, 2, np.nan, 4])


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_tables_from_climate_runs_keep_their_calendar(times, calendar):
    days = xr.date_range("2000-01-01", "2004-06-30", calendar=calendar)
    assert times(days.strftime("%Y-%m-%d")).equals(days)


def test_stamps_at_the_end_of_a_step(times):
    assert times(DAYS.strftime("%F"), stamp="end").equals(DAYS - pd.Timedelta(days=1))
    assert times(DAYS.strftime("%F 23:59"), stamp="end").equals(DAYS)
    assert times(HOURS.strftime("%F %T"), stamp="end").equals(HOURS - pd.Timedelta(hours=1))


@pytest.mark.parametrize("row", [0, 1, 40, len(DAYS) - 1])
@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("2000-13-01", "'2000-13-01' is not a date"),
        ("2000-02-30", "'2000-02-30' is not a date"),
        ("2000-O1-01", "'2000-O1-01' is not a date"),
        ("9000-01-01", "mistyped"),
        ("0200-01-01", "mistyped"),
        ("2020-01-01", "mistyped"),
    ],
)
def test_a_bad_date_is_reported_wherever_it_stands(times, row, cell, message):
    cells = list(DAYS.strftime("%F"))
    cells[row] = cell
    with pytest.raises(sc.InputError, match=rf"river.csv, line {row + 2}, column 1.*{message}"):
        times(cells)


def test_duplicate_and_stray_times_are_refused(times):
    with pytest.raises(sc.InputError, match=r"line 4.*duplicate time 2000-01-01.*line 2"):
        times(["2000-01-01", "2000-01-02", "2000-01-01"])
    with pytest.raises(sc.InputError, match="1999-12-31T10:17 is off"):
        times([*HOURS.strftime("%F %H:%M"), "1999-12-31 10:17"])


def test_the_hours_of_a_few_days_tell_day_from_month(write):
    hours = pd.date_range("2001-01-01", periods=72, freq="h")
    river = sc.read(write("time,Q\n" + "".join(f"{hour:%d.%m.%Y %H:%M},1\n" for hour in hours)))
    assert river.indexes["time"].equals(hours)
