"""Headers, and the text around a table. All the files are synthetic."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

import sistercube as sc

FLOW = [2.5, 4.25, 3.5, 1.75, 1.5, 6.5]
RAIN = [0.5, 9.0, 0.0, 0.0, 1.0, 7.0]


def rows(form, step="D", **odd):
    """A line for each step, with its time, its flow ``q``, rain ``p`` and flow upstream ``u``."""
    times = pd.date_range("2020-01-13", periods=len(FLOW), freq=step)
    lines = (time.strftime(odd.get(f"row{n}", form)) for n, time in enumerate(times))
    return "".join(
        line.format(q=q, p=p, u=q / 5) + "\n" for line, q, p in zip(lines, FLOW, RAIN, strict=True)
    )


def follow_advice(path, error, flag):
    """Read a file again with the flag that its refusal names."""
    role, _, name = shlex.split(re.search(rf"--column ('?{flag}=.*?)[ )]", str(error))[1])[
        0
    ].partition("=")
    return sc.read(path, columns={role: name})


@pytest.mark.parametrize(
    "text",
    [
        "Date\t\tP\t\tQ\n" + rows("%F\t{p}\t{q}"),
        "Date\tP\tQ\n" + rows("%F\t\t{p}\t{q}"),
        "Date\t\tP\tQ\n" + rows("%F\t{p}\t{q}\t"),
        "Date,Time,P,Q\n" + rows("%F %H:%M,{p},{q}", "h"),
        "Period\n2019-01-01,2020,3\nDate,P,Q\n" + rows("%F,{p},{q}"),
        "1998 3 14 7.5 9.5\nyear month day P Q\n" + rows("%Y %m %d {p} {q}"),
        "Date,P,Q\n" + rows("%Y%m%d.0,{p},{q}"),
        "Date P Q\n" + rows("20,200,1%d {p} {q}") + "\xa0\n",
        "date,Pt,Qo\n" + rows("%F,{p},{q}"),
        "date,P,qt\n" + rows("00:00 %d/%m/%Y,{p},{q}"),
    ],
)
def test_names_land_on_their_columns(write, text):
    river = sc.read(write(text))
    assert river["observed"].values.tolist() == FLOW
    assert river["precipitation"].values.tolist() == RAIN


@pytest.mark.parametrize("header", ["Date,Station,P,Q", "Date Mean rain Q"])
def test_a_name_too_many_is_refused_until_positions_are_given(write, header):
    path = write(f"{header}\n" + rows("%F,{p},{q}".replace(",", header[4])))
    with pytest.raises(sc.InputError, match=r"line 1: the header.*--column observed=2"):
        sc.read(path)
    assert sc.read(path, columns={"observed": 3})["observed"].values.tolist() == FLOW


def test_remarks_at_the_end_of_a_header(write):
    header = 'Datum;Tagesmittelwert;"Stationsnummer: 17";"{}";"Fehlwerte: -777"\n'
    body = rows("%d.%m.%Y;{q}", row1="%d.%m.%Y;-777")
    river = sc.read(write(header.format("Durchfluss in m³/s") + body))
    np.testing.assert_equal(river["observed"].values, [2.5, np.nan, *FLOW[2:]])
    assert (river["station"], river["observed"].attrs["units"]) == ("17", "m3 s-1")
    path = write(header.format("Wasserstand in cm") + body)
    with pytest.raises(sc.InputError) as refusal:
        sc.read(path)
    assert (
        follow_advice(path, str(refusal.value).partition("as in")[2], "observed")["observed"][0]
        == 2.5
    )


@pytest.mark.parametrize(
    ("above", "cells"),
    [
        ("# -7 = missing", "-7,1"),
        ("# nodata: x", "x,1"),
        ("# missing value code: 0", "0,1"),
        ("# Quality: 1 = good, 9 = missing", "3.3,9"),
        ("", "0,255"),
        ("", "0,Missing"),
    ],
)
def test_values_that_are_declared_missing(write, above, cells):
    river = sc.read(write(f"{above}\ndate,Q,quality\n" + rows("%F,{q},1", row1=f"%F,{cells}")))
    np.testing.assert_equal(river["observed"].values, [2.5, np.nan, *FLOW[2:]])


def test_a_count_of_gaps_and_an_unexplained_flag_mask_nothing(write):
    text = "Missing values: 3\ndate,Q,flag\n" + rows("%F,{q},M", row1="%F,3,M")
    assert sc.read(write(text))["observed"].values.tolist() == [2.5, 3, *FLOW[2:]]


@pytest.mark.parametrize(
    ("above", "place"),
    [
        (
            "# Lat: 45°30'S  Long: 170°15'W\n# Drainage area: 1,000.0 sq mi",
            (-45.5, -170.25, 2589.99),
        ),
        ("Latitude 45.25\nLongitude: 8,5\nEinzugsgebiet [km²]: 143,6", (45.25, 8.5, 143.6)),
        ("Name;Latitud;Longitud;Area (ha)\nA;68.5;19.5;300\n", (68.5, 19.5, 3)),
        ("# Lat:-36.5 Long:146.25\n# Lake area: 5\n# Catchment area = 12 km2", (-36.5, 146.25, 12)),
    ],
)
def test_the_place_is_taken_from_the_text_above(write, above, place):
    river = sc.read(write(f"{above}\ndate;Q\n" + rows("%F;{q}")))
    assert [river[name].item() for name in ("latitude", "longitude", "area")] == pytest.approx(
        place, 1e-5
    )


@pytest.mark.parametrize(
    "head",
    [
        "# Time zone: UTC+01:00\ntime",
        "Zeitbezug:,MEZ\n\ntime",
        "# tz = Europe/Berlin\ntime",
        "time (UTC+1)",
    ],
)
def test_a_stated_zone_moves_hours_to_utc_and_leaves_days(write, head):
    hours = sc.read(write(f"{head},Q\n" + rows("%F %H:%M,{q}", "h")))["time"]
    assert (hours[0], hours.attrs) == (np.datetime64("2020-01-12T23:00"), {"utc_offset": 1})
    assert sc.read(write(f"{head},Q\n" + rows("%F %H:%M,{q}")))["time"][0] == np.datetime64(
        "2020-01-13"
    )


def test_hours_without_a_zone_beside_hours_with_one_get_a_warning(write):
    gauge = write("# Time zone: CET\ntime,Q\n" + rows("%F %H:%M,{q}", "h"), "gauge.csv")
    with pytest.warns(sc.SistercubeWarning, match="are taken for UTC"):
        sc.read(write("time,sim\n" + rows("%F %H:%M,{q}", "h")), observed=gauge)


def test_codes_of_parameters_are_no_sisters(write):
    table = "ID,PARAM,Date,Value\n" + rows("08A1,1,%F,{q}") + rows("08A1,2,%F,{q}")
    river = sc.read(write("Discharge (m3/s) (PARAM = 1) and Water Level (m) (PARAM = 2)\n" + table))
    assert (list(river), river["observed"].attrs["units"]) == (["observed"], "m3 s-1")
    with pytest.raises(sc.InputError, match="--column observed=1"):
        sc.read(write(table))


@pytest.mark.parametrize("names", ["1,2", "4107,4125", "sub_1,sub_2", "Qsim_101,Qsim_205"])
def test_numbered_columns_of_unlike_size_are_no_sisters_until_they_are_named(write, names):
    path = write(f"date,{names}\n" + rows("%F,{q},{u}"))
    with pytest.raises(sc.InputError, match="--along station") as refusal:
        sc.read(path)
    assert (
        follow_advice(path, f"{refusal.value}".replace("',", "' "), "sister").sizes["sister"] == 2
    )
    (flows,) = sc.read(path, along="station").values()
    np.testing.assert_allclose(flows.squeeze().T, [FLOW, np.divide(FLOW, 5)])


@pytest.mark.parametrize(
    ("names", "columns"),
    [
        ("Qsim_7,Qsim_9,Qobs_9,P", None),
        ("7 [m3/s],9 [m3/s],9 (observed) [m3/s],P", None),
        ("Q_7,Q_9,obs_9,P", {"sister": "Q_*"}),
    ],
)
def test_a_wide_table_in_which_only_some_stations_have_a_gauge(write, names, columns):
    path = write(f"date,{names}\n" + rows("%F,{u},{q},{q},{p}"))
    region = sc.read(path, along="station", columns=columns)
    assert region["station"].values.tolist() == ["7", "9"]
    np.testing.assert_equal(region["observed"].values.T, [[np.nan] * 6, FLOW])
    np.testing.assert_allclose(region["sister_prediction"][0].T, [np.divide(FLOW, 5), FLOW])
    assert region["precipitation"].values.tolist() == RAIN


def test_wide_tables_of_simulations_and_of_gauges_meet_by_station(write):
    gauges = write("date,Q_9,Q_7\n" + rows("%F,{q},{u}"), "gauges.csv")
    model = write("date,Qsim_7,Qsim_9\n" + rows("%F,{u},{q}"))
    region = sc.read(model, observed=gauges, along="station")
    np.testing.assert_array_equal(region["observed"], region["sister_prediction"][0])


@pytest.mark.parametrize(
    "head",
    [
        "date,Q,Stream temperature",
        "date,Q,Température de l'eau",
        "date,Q,Wassertemperatur",
        "date,Q,H2O_Temp_C",
        "Datum,pretok,temp. vode",
        "# Water temperature in °C\ndate,Q,Temp",
    ],
)
def test_the_temperature_of_water_is_not_that_of_the_air(write, head):
    assert list(sc.read(write(f"{head}\n" + rows("%F,{q},{p}")))) == ["observed"]


@pytest.mark.parametrize("beside", ["stage", "pH", "Dissolved oxygen (mg/l)"])
def test_a_bare_temperature_at_a_gauge_is_left_out(write, beside):
    path = write(f"date,{beside},Q,temp\n" + rows("%F,{u},{q},{p}"))
    with pytest.warns(sc.SistercubeWarning, match=r"add --column temperature=temp$"):
        assert list(sc.read(path)) == ["observed"]
    assert sc.read(path, columns={"temperature": "temp"})["temperature"].values.tolist() == RAIN


def test_the_temperature_of_the_air_goes_before_another(write):
    river = sc.read(write("date,surface_temp,air_temp\n" + rows("%F,{q},{p}")))
    assert river["temperature"].values.tolist() == RAIN


def test_a_row_of_units_counts_under_names_with_a_word_of_time(write):
    river = sc.read(write("date,rain_day,T_min,T_max\n,in,K,K\n" + rows("%F,{p},280,290")))
    np.testing.assert_allclose(river["precipitation"], np.multiply(RAIN, 25.4))


@pytest.mark.parametrize("names", ["fcst_alb,total_et", "X_00065_00001,X_00065_00002", "G1,G2"])
def test_other_quantities_and_gauges_get_no_role(write, names):
    assert list(sc.read(write(f"date,Q,{names}\n" + rows("%F,{q},{q},{q}")))) == ["observed"]


@pytest.mark.parametrize("form", ["%Y%m%d/1200", "%Y.%m.%d 00:00-%Y.%m.%d 23:59"])
def test_dates_with_a_slash_before_the_hour_and_as_intervals(write, form):
    river = sc.read(write("date;Q\n" + rows(form + ";{q}")))
    assert river.get_index("time").equals(pd.date_range("2020-01-13", periods=6))


@pytest.mark.parametrize("gap", ["A1 %F", "A1 %F 999999999 x"])
def test_a_row_that_ends_with_its_date_or_has_a_large_code_is_missing(write, gap):
    river = sc.read(write("Station Date Q Remark\n" + rows("A1 %F {q} x", row2=gap)))
    np.testing.assert_array_equal(river["observed"], [*FLOW[:2], np.nan, *FLOW[3:]])


def test_a_position_in_a_small_table_with_commas(write):
    above = "latitude,longitude,elevation\n59.5,10.25,5.0\n\n"
    river = sc.read(write(f"{above}date,Q\n" + rows("%F,{q}")))
    assert (river["latitude"], river["longitude"]) == (59.5, 10.25)


@pytest.mark.parametrize("odd", ["2020-1-15,{q},7", '"%F",{q},7', " %F,{q},7"])
def test_a_date_of_another_width_among_regular_ones(write, odd):
    river = sc.read(write("date,Q,P\n" + rows("%F,{q},7", row2=odd)))
    assert river["observed"].values.tolist() == FLOW


def test_an_empty_observed_column_gets_a_warning(write):
    with pytest.warns(sc.SistercubeWarning, match="observed column is empty"):
        sc.read(write("date,Qobs,Qsim\n" + rows("%F,,{q}")))


def test_a_family_that_only_loosely_resembles_the_observations(write):
    assert list(sc.read(write("date,Q,theta_1,theta_2\n" + rows("%F,{q},{q},{q}")))) == ["observed"]
    with pytest.warns(sc.SistercubeWarning, match="x1, x2 are taken for sisters"):
        sc.read(write("date,Q,x1,x2\n" + rows("%F,{q},1,1.25")))
