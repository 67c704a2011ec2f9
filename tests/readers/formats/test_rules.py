"""What each format's specification says of zones, codes, steps, stations and members."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal

import sistercube as sc
from sistercube.readers import understand
from tests.readers.formats import samples as made
from tests.readers.formats.samples import DAYS, FLOW, OTHER_FLOW, RAIN, TWO, pi_series, pi_xml, rows

HOURS = pd.date_range("2001-07-01", periods=6, freq="h")


def times(record):
    return record.get_index("time")


def member(label, issued=""):
    forecast = f'<forecastDate date="{issued}" time="00:00:00"/>' if issued else ""
    return f"<ensembleId>EPS</ensembleId><ensembleMemberId>{label}</ensembleMemberId>{forecast}"


def one_forecast(record, issued):
    """The members of one issue, over (sister, lead_time), from an archive filed by valid time."""
    valid = np.datetime64(issued) + record["lead_time"]
    return record["sister_prediction"].sel(time=valid).transpose("sister", "lead_time").values


@pytest.mark.parametrize(
    ("zone", "hours"),
    [
        ("<timeZone>-3.5</timeZone>", -3.5),
        ("<daylightSavingObservingTimeZone>CET</daylightSavingObservingTimeZone>", 2),
        ("", 0),
    ],
)
def test_pi_hours_go_to_utc_and_days_stay(write, zone, hours):
    hourly = sc.read(write(pi_xml(pi_series("Q", FLOW, times=HOURS), zone=zone)))
    assert times(hourly).equals(HOURS - pd.Timedelta(hours=hours))
    assert times(sc.read(write(pi_xml(pi_series("Q", FLOW), zone=zone)))).equals(DAYS)


def test_pi_unreliable_values_are_missing_and_doubtful_ones_are_kept(write):
    text = pi_xml(pi_series("Q.obs", FLOW))
    text = text.replace('"11.5"', '"11.5" flag="6"').replace('"12.25"', '"12.25" flag="3"')
    assert_equal(sc.read(write(text))["observed"].values, [np.nan, *FLOW[1:]])


def test_pi_members_and_stations_are_matched_by_label(write):
    series = [
        pi_series("QINE", TWO[row] + shift, place, more=member(label, "2001-02-25"))
        for place, shift, order in (("A", 0, "ab"), ("B", 100, "ba"))
        for row, label in ((("ab").index(label), label) for label in order)
    ]
    record = sc.read(write(pi_xml(*series)))
    assert_equal(record["sister_prediction"].sel(station="B", sister=["a", "b"]).values, TWO + 100)
    assert record["issue_time"] == np.datetime64("2001-02-25")


def test_pi_issues_become_lead_times(write):
    series = [
        pi_series(
            "Q", TWO[row] + day, times=DAYS.shift(day), more=member(row, f"2001-02-2{5 + day}")
        )
        for day in (0, 1)
        for row in (0, 1)
    ]
    record = sc.read(write(pi_xml(*series, pi_series("Q.obs", FLOW))))
    assert_equal(one_forecast(record, "2001-02-26"), TWO + 1)
    assert_equal(record["observed"].sel(time=DAYS).values, FLOW)


def test_pi_values_may_lie_in_a_binary_file(write):
    period = (
        '<timeStep unit="day"/><startDate date="2001-02-26" time="00:00:00"/>'
        '<endDate date="2001-03-03" time="00:00:00"/>'
    )
    series = (pi_series(name, [], times=[], more=period) for name in ("Q.obs", "Q.sim"))
    path = write(pi_xml(*series), "export.xml")
    write(np.array([np.nan_to_num(FLOW, nan=-8), OTHER_FLOW], "<f4").tobytes(), "export.bin")
    record = sc.read(path)
    assert_equal([record["observed"], record["sister_prediction"][0]], [FLOW, OTHER_FLOW])
    write(np.zeros(13, "<f4").tobytes(), "export.bin")
    with pytest.raises(sc.InputError, match="holds 13 values"):
        sc.read(path)


def test_the_marks_and_dates_of_another_file_leave_a_format_alone(write):
    model = write(pi_xml(pi_series("Q.sim", OTHER_FLOW)), "model.xml")
    gauge = write("Datum;Q\n" + rows("%d/%m/%Y;{}", FLOW).replace(".", ","))
    record = sc.read(model, observed=gauge, decimal=",", date_format="%d/%m/%Y")
    assert_equal([record["observed"], record["sister_prediction"][0]], [FLOW, OTHER_FLOW])


def test_entities_are_refused_and_never_read(write):
    other = write("12.5", "other.txt")
    doctype = f'<!DOCTYPE TimeSeries [<!ENTITY e SYSTEM "{other.as_uri()}">]>\n<TimeSeries '
    text = pi_xml(pi_series("Q", FLOW, location="&e;")).replace("<TimeSeries ", doctype)
    with pytest.raises(sc.InputError, match="DOCTYPE"):
        sc.read(write(text))


def test_discharges_of_different_steps_are_refused_with_a_flag_that_works(write):
    path = write(pi_xml(pi_series("Q.obs", FLOW), pi_series("Q.obs", OTHER_FLOW, "B", HOURS)))
    with pytest.raises(sc.InputError, match=r"--column 'observed=Q\.obs_daily'"):
        sc.read(path)
    assert_equal(sc.read(path, columns={"observed": "Q.obs_daily"})["observed"].values, FLOW)


def test_two_ensembles_are_refused_with_a_flag_that_works(write):
    series = [pi_series("Q", TWO[row], more=member(row)) for row in (0, 1)]
    path = write(pi_xml(*series, pi_series("Q", FLOW, more=member(7).replace("EPS", "LAM"))))
    with pytest.raises(sc.InputError, match="--column 'sister=Q_EPS'"):
        sc.read(path)
    assert_equal(sc.read(path, columns={"sister": "Q_EPS"})["sister_prediction"].values, TWO)


def test_forcing_of_another_step_or_place_is_left_out_unless_named(write):
    hourly = pi_series("T.obs", RAIN, times=HOURS, unit="oC")
    path = write(
        pi_xml(pi_series("Q.obs", FLOW), hourly, pi_series("P.obs", RAIN, "hill", unit="mm"))
    )
    reading = understand(path)
    assert set(reading.dataset) == {"observed"}
    assert "ignored (another time step): T.obs" in reading.details()
    assert "ignored (other stations): P.obs" in reading.details()
    named = sc.read(path, columns={"precipitation": "P.obs"})
    assert_equal(named["precipitation"].values, RAIN)


def test_stations_in_different_units_are_brought_to_one(write):
    path = write(pi_xml(pi_series("Q", FLOW), pi_series("Q", FLOW * 1000, "B", unit="l/s")))
    assert_allclose(sc.read(path)["observed"].sel(station="B"), FLOW)


def test_waterml_means_of_the_preceding_interval_are_dated_by_its_start(write):
    path = write(made.waterml(made.waterml_series(FLOW, kind="AveragePrec")))
    assert times(sc.read(path)).equals(DAYS.shift(-1))
    assert times(sc.read(path, stamp="end")).equals(DAYS.shift(-1))
    assert times(sc.read(path, stamp="start")).equals(DAYS)


def test_waterml_days_that_are_stamped_at_noon_stay(write):
    text = made.waterml(made.waterml_series(FLOW, kind="AveragePrec")).replace("T00:", "T12:")
    assert times(sc.read(write(text))).equals(DAYS)


def test_waterml_series_keep_their_own_ends_of_the_step(write):
    rain = made.waterml_series(RAIN, "Rainfall", "mm", "TotalPrec")
    record = sc.read(write(made.waterml(made.waterml_series(FLOW), rain)))
    assert_equal(record["observed"].sel(time=DAYS).values, FLOW)
    assert_equal(record["precipitation"].sel(time=DAYS.shift(-1)).values, RAIN)


def test_waterml_points_may_leave_their_times_to_a_spacing(write):
    points = rows("<w:point><w:TVP><w:value>{}</w:value></w:TVP></w:point>", FLOW)
    series = (
        "<w:MeasurementTimeseries><w:baseTime>2001-07-01T02:00:00+02:00</w:baseTime>"
        '<w:spacing>PT1H</w:spacing><w:defaultPointMetadata><w:uom code="m^3/s"/>'
        f"</w:defaultPointMetadata>{points}</w:MeasurementTimeseries>"
    )
    record = sc.read(write(made.waterml(series)))
    assert times(record).equals(HOURS)
    assert_equal(record["observed"].values, FLOW)


def test_usgs_sites_have_headers_and_zones_of_their_own(write):
    autumn = "2020-11-01 01:00\tEDT\t1\n2020-11-01 01:00\tEST\t2\n2020-11-01 02:00\tEST\t3\n"
    west = "2020-11-01 00:00\tCDT\t8.5\t4\n2020-11-01 01:00\tCDT\t8.5\t5\n"
    text = made.rdb("01", ["tz_cd", "7_00060"], autumn)
    record = sc.read(write(text + made.rdb("02", ["tz_cd", "8_00065", "9_00060"], west)))
    assert times(record).equals(pd.date_range("2020-11-01 05:00", periods=3, freq="h"))
    assert_equal(record["observed"].values.T, [[1, 2, 3], [4, 5, np.nan]])


def test_usgs_two_sensors_are_refused_and_a_column_can_be_named(write):
    body = rows("%F\t{}\t{}", FLOW, OTHER_FLOW)
    path = write(made.rdb("01", ["7_00060_00003", "8_00060_00003"], body))
    with pytest.raises(sc.InputError, match="--column observed=00060_00003"):
        sc.read(path)
    for name, values in (("00060_00003", FLOW), ("8_00060_00003", OTHER_FLOW), (5, OTHER_FLOW)):
        assert_equal(sc.read(path, columns={"observed": name})["observed"].values, values)


def test_grdc_prefers_corrected_days_and_provided_months(write):
    columns, corrected = "Original; Calculated; Flag", np.array([1.5, np.nan, 2.5, *[np.nan] * 3])
    daily = write(made.grdc(columns, rows("%F;--:--;{};{};1", FLOW, corrected, missing="-999")))
    assert_equal(sc.read(daily)["observed"].values, [1.5, 12.25, 2.5, *FLOW[3:]])
    assert_equal(sc.read(daily, columns={"observed": "Original"})["observed"].values, FLOW)
    months = pd.date_range("2001-01", periods=6, freq="MS")
    body = rows("%Y-%m-00;--:--;{};{};99", FLOW, corrected, missing="-999", times=months)
    monthly = sc.read(write(made.grdc(columns, body, "MEAN MONTHLY DISCHARGE (MQ)")))
    assert_equal(monthly["observed"].values, [11.5, 12.25, 2.5, *FLOW[3:]])
    assert times(monthly).equals(months)


def test_grdc_warns_of_values_that_their_provider_doubts(write):
    body = rows("%F;--:--;{};-999;99", OTHER_FLOW)
    with pytest.warns(sc.SistercubeWarning, match="line 8: the provider advises against"):
        sc.read(write(made.grdc("Original; Calculated; Flag", body)))


def test_zrxp_forecasts_have_their_issue_first(write):
    header = "#SANR1|*|CNAMEQ|*|TZUTC+1|*|\n#LAYOUT(timestamp,forecast,member,value)|*|\n"
    body = (rows(f"20010630230000 %Y%m%d%H%M%S m{m} {{}}", TWO[m], times=HOURS) for m in (0, 1))
    record = sc.read(write(header + "".join(body)))
    assert_equal(record["sister_prediction"].values, TWO)
    assert times(record).equals(HOURS.shift(-1))
    assert record["issue_time"] == np.datetime64("2001-06-30T22")


def test_kiwis_stations_follow_each_other_and_a_short_one_is_noticed(write):
    first, second = (rows("%FT%TZ;{};10", values) for values in TWO)
    text = made.kiwis("1", "Q", "m³/s", first) + "#rows;7\n" + made.kiwis("2", "Q", "m³/s", second)
    with pytest.warns(sc.SistercubeWarning, match="announces 7 rows and has 6"):
        assert_equal(sc.read(write(text))["observed"].values.T, TWO)


def test_a_water_level_does_not_pass_for_a_discharge_that_has_no_rows(write):
    path = write(pi_xml(pi_series("Q.obs", [], times=[]), pi_series("H.obs", FLOW, unit="m")))
    with pytest.raises(sc.InputError, match=r"no values of Q\.obs at A1.*'observed=H\.obs'"):
        sc.read(path)
    level = sc.read(path, columns={"observed": "H.obs"})["observed"]
    assert_equal(level.values, FLOW)
    assert level.attrs["units"] == "m"


def test_ehyd_zeros_hold_until_the_next_row(write):
    body = "01.01.2001 07:00:00;0\n04.01.2001 07:00:00;1,500\n05.01.2001 07:00:00;Lücke\n"
    text = made.ehyd("Niederschlag,I,Sum,T,1", "mm\nHinweis: ;Werte sind zusammengefasst", body)
    assert_equal(sc.read(write(text))["precipitation"].values, [0, 0, 0, 1.5, np.nan])


def test_hype_files_join_by_subbasin_and_one_can_be_picked(write):
    gauges = write("date 5 41\n" + rows("%Y%m%d {} {}", OTHER_FLOW, RAIN), "Qobs.txt")
    model = write("DATE\t41\t5\n" + rows("%F\t{}\t{}", RAIN, OTHER_FLOW + 1), "timeCOUT.txt")
    river = sc.read(model, observed=gauges).sel(station="5")
    assert_equal(river["sister_prediction"].values[0] - river["observed"].values, np.ones(6))
    assert_equal(sc.read(gauges, columns={"observed": "41"})["observed"].values, RAIN)


def reach_rows(periods):
    return "".join(f"REACH    1   0 {p}  0.1E+02  0.1E+01  {n}.5\n" for n, p in enumerate(periods))


def test_swat_months_take_their_year_from_the_summaries_which_are_no_steps(write):
    record = sc.read(write(made.swat("  MON", reach_rows([11, 12, 2003, 1, 2004, "1.2"]))))
    assert times(record).equals(pd.date_range("2003-11", periods=3, freq="MS"))
    assert record["sister_prediction"].values.tolist() == [[0.5, 1.5, 3.5]]


def test_swat_days_take_their_year_from_the_run_or_have_none(write):
    path = write(made.swat("  MON", reach_rows([365, 366, 1, 2])), "output.rch")
    with pytest.warns(sc.SistercubeWarning, match="names no year"):
        assert times(sc.read(path)).tolist() == [1, 2, 3, 4]
    settings = "  2002 | IYR : first year\n  1 | IPRINT: step\n  2 | NYSKIP: years to skip\n"
    write(settings, "file.cio")
    assert times(sc.read(path)).equals(pd.date_range("2004-12-30", periods=4))
    write(settings.replace("2002", "2003"), "file.cio")
    with pytest.raises(sc.InputError, match="another run"):
        sc.read(path)


@pytest.mark.parametrize(("ends", "starts"), [("ME", "MS"), ("YE", "YS")])
def test_swat_plus_periods_are_dated_by_their_start(write, ends, starts):
    dates = pd.date_range("2001-01-01", periods=6, freq=ends)
    text = made.swat_plus(rows("%j %m %d %Y 1 1 cha1 1 1 1 {} 5", OTHER_FLOW, times=dates))
    assert times(sc.read(write(text))).equals(pd.date_range("2001-01-01", periods=6, freq=starts))


def test_swat_plus_names_must_stand_over_their_values(write):
    text = made.swat_plus(rows("%j %m %d %Y 1 1 cha1 1 1 1 {} 5 20", OTHER_FLOW))
    with pytest.raises(sc.InputError, match="line 4: the row has 13 cells"):
        sc.read(write(text))
    unnamed_temperature = sc.read(write(text.replace("water_temp", "null")))
    assert_equal(unnamed_temperature["sister_prediction"].values[0], OTHER_FLOW)


def test_hbv_light_needs_no_title_and_vouches_for_units_by_the_files_name(write):
    table = "date\t\tPrec.\tTemp\tQobs\n" + rows("%Y%m%d\t{}\t1.5\t{}", RAIN, OTHER_FLOW)
    for text, name, unit in ((table, "PTQ.txt", "mm d-1"), ("Furt\n" + table, "furt.txt", None)):
        observed = sc.read(write(text, name))["observed"]
        assert_equal(observed.values, OTHER_FLOW)
        assert observed.attrs.get("units") == unit


def test_raven_counts_its_steps(write):
    text = ":Data PRECIP mm/d\n2001-07-01 00:00:00 0.0416667 6\n24 48 0\n0 12 0\n:EndData\n"
    record = sc.read(write(text))
    assert times(record).equals(HOURS)
    assert_allclose(record["precipitation"], [1, 2, 0, 0, 0.5, 0])
    with pytest.raises(sc.InputError, match="line 2: the block announces 6 steps and has 5"):
        sc.read(write(text.replace("48 ", "")))


def test_raven_output_warns_that_it_is_stamped_at_the_end(write):
    header = "time,date,hour,precip [mm/day],Up [m3/s]\n"
    path = write(
        header + rows("%j,%F,%T,{},{}", FLOW[[2, 0, 0, 0, 0, 0]], OTHER_FLOW, missing="---")
    )
    with pytest.warns(sc.SistercubeWarning, match="--stamp end"):
        sc.read(path)
    assert times(sc.read(path, stamp="end")).equals(DAYS.shift(-1))


def test_wres_forecasts_are_filed_by_valid_time_and_lead_time(write):
    body = (
        rows(
            f"2001-02-2{5 + d}T12:00:00Z,%FT12:00:00Z,QR,A,CMS,{{}},{m}",
            TWO[m] + d,
            times=DAYS.shift(d),
        )
        for d in (0, 1)
        for m in (0, 1)
    )
    record = sc.read(write(f"start_date,{made.WRES_HEADER},ensemblemember_id\n" + "".join(body)))
    assert_equal(one_forecast(record, "2001-02-25"), TWO)
    assert_equal(one_forecast(record, "2001-02-26"), TWO + 1)


def test_hefs_places_are_stations_and_the_name_gives_the_issue(write):
    text = "GMT,ABCC1,XYZC1\n,QINE,QINE\n" + rows("%F %T,{},{}", *TWO, times=HOURS)
    record = sc.read(write(text, "2001070100_north_csv_export.csv"))
    assert_equal(record["sister_prediction"].sel(station="XYZC1").values, TWO[1:])
    assert record["issue_time"] == np.datetime64("2001-07-01")


def test_a_waterml_qualifier_has_a_value_that_is_not_the_points(write):
    qualifier = (
        '<w:metadata><s:value xmlns:s="http://www.opengis.net/swe/2.0">10</s:value></w:metadata>'
    )
    text = made.waterml(made.waterml_series(FLOW)).replace("</w:value>", f"</w:value>{qualifier}")
    assert_equal(sc.read(write(text))["observed"].values, FLOW)


def test_a_tss_file_has_gauges_and_numbered_steps(write):
    text = "timeseries scalar\n3\ntimestep\n41\n5\n" + rows(
        "%-j {} {}", FLOW, OTHER_FLOW, missing="1e31"
    )
    region = sc.read(write(text, "dis.tss"))
    assert_equal(region["sister_prediction"].sel(station="41").squeeze().values, FLOW)
    assert times(region).tolist() == list(range(57, 63))
    river = sc.read(write(text, "other.tss"), columns={"sister": "2,3"})
    assert_equal(river["sister_prediction"].values, [FLOW, OTHER_FLOW])


@pytest.mark.parametrize(
    "text",
    [
        "#stationparameter_name;Tw\n" + made.kiwis("7", "Temperature", "°C", rows("%F;{};1", RAIN)),
        "Sachgebiet: ;GWS\n"
        + made.ehyd("Temperatur,I,Mit,T,1,", "°C", rows("%d.%m.%Y %T;{}", RAIN)),
        "code_station;grandeur_hydro;date_obs;resultat_obs\n" + rows("K01;H;%FT%TZ;{}", RAIN),
    ],
)
def test_the_temperature_and_the_level_of_water_get_no_role_unless_named(write, text):
    with pytest.raises(sc.InputError, match="as in --column observed=") as refusal:
        sc.read(write(text))
    name = str(refusal.value).partition("as in --column observed=")[2].partition(")")[0]
    observed = sc.read(write(text), columns={"observed": name})["observed"]
    assert_equal(observed.values, RAIN)
    assert observed.attrs["quantity"] in ("temperature", "water level")


def test_hefs_members_that_pandas_has_numbered_are_of_one_place(write):
    text = "GMT,ABCC1,ABCC1.1\n,QINE,QINE\n" + rows("%F 12:00:00,{},{}", *TWO)
    assert_equal(sc.read(write(text))["sister_prediction"].values, TWO)


def test_raven_hydrographs_without_their_rain(write):
    text = "date,hour,Up [m3/s],Up (observed) [m3/s]\n" + rows("%F,%T,{},{}", OTHER_FLOW, FLOW)
    assert_equal(sc.read(write(text))["sister_prediction"].values, [OTHER_FLOW])


def test_pi_xml_needs_no_namespace(write):
    text = pi_xml(pi_series("Q.obs", FLOW)).replace(' xmlns="http://www.wldelft.nl/fews/PI"', "")
    assert_equal(sc.read(write(text))["observed"].values, FLOW)
