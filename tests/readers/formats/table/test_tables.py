"""Small tables of our own, in the forms that people and agencies write."""

import bz2
import datetime
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import sistercube as sc

DAYS = pd.date_range("2020-01-30", periods=3)
PLAIN = "date,Q\n2020-01-30,1.5\n2020-01-31,1234.25\n2020-02-01,3\n"


def rows(form, header="", values=("1.5", "1234.25", "3")):
    return header + "".join(
        day.strftime(form).format(v) + "\n" for day, v in zip(DAYS, values, strict=True)
    )


def zipped(text):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("river.csv", text)
    return stream.getvalue()


COMMAS = ("1,5", "1.234,25", "3")
FORMS = {
    "plain": (PLAIN, None),
    "utf-16 without a mark": (PLAIN.encode("utf-16-be"), None),
    "gzip": (gzip.compress(PLAIN.encode()), None),
    "bzip2": (bz2.compress(PLAIN.encode()), None),
    "zip": (zipped(PLAIN), None),
    "german": (rows("%d.%m.%Y;{}", "Datum;Abfluss [m³/s]\n", COMMAS).encode("cp1252"), "m3 s-1"),
    "cyrillic": (
        rows("%d.%m.%Y;{}", "Река Волга, суточные данные\nДата;Расход\n", COMMAS).encode("cp1251"),
        None,
    ),
    "spaces and decimal commas": (rows("%d.%m.%Y {}", "Datum Q\n", COMMAS), None),
    "quoted decimal commas": (rows('%F,"{}"', "date,Q\n", ("1,5", "1 234,25", "3")), None),
    "quoted thousands": (rows('%F,"{}"', "date,Q\n", ("1.5", "1,234.25", "3")), None),
    "bars": (rows("| %F | {} |", "| date | Q |\n|---|---|\n"), None),
    "header in a comment": (rows("%F {}", "# Daily flow\n# date Q (l/s)\n"), "l s-1"),
    "units row between spaces": (rows("%Y %m %d {}", "year month day Q\n m3/s\n"), "m3 s-1"),
    "date and clock under one name": (rows("%F 09:00 {}", "date flow_cfs\n"), "ft3 s-1"),
    "names with spaces": (rows("%F    {}", "Date    Mean daily flow\n"), None),
    "row names of R": (rows('"%j" %F {}', '"date" "Qmm"\n'), "mm d-1"),
    "row numbers of pandas": (rows("%-j,%F,{}", ",date,Q\n"), None),
    "dates as row names": (rows("%F,{}", ",Q\n"), None),
    "repeated header": (PLAIN.replace("2020-02", "date,Q\n2020-02"), None),
    "remarks": (PLAIN.replace("Q", "Q,note").replace("1.5", '1.5,"ice, then\nthaw"'), None),
    "line break in a name": (PLAIN.replace("Q", '"Q\n(l/s)"'), "l s-1"),
    "year, month and day in Finnish": (rows("%Y,%m,%d,{}", "vuosi,kk,pv,virtaama\n"), None),
    "unit in a column": (rows("%F,{},ft^3/s", "time,value,unit_of_measure\n"), "ft3 s-1"),
    "unit in a group's title": (
        rows("%F;{};9", ";Tageswerte Abfluss [m³/s]\nDatum;Mittelwert;Maximum\n"),
        "m3 s-1",
    ),
    "hype": (rows("%F\t{}", "DATE\trout\nUNITS\tm3/s\n"), "m3 s-1"),
    "remark below the header": (rows("%F,{},A", "date,Q,flag\nProvisional\n"), None),
    "comment among rows": (PLAIN.replace("2020-02", "# gauge moved\n2020-02"), None),
    "total below": (PLAIN + "Total,1238.75\n", None),
    "usgs": (
        rows(
            "USGS\t01234500\t%F\t{}\tA",
            "# Discharge, cubic feet per second (Mean)\n#\n"
            "agency_cd\tsite_no\tdatetime\t681_00060_00003\t681_00060_00003_cd\n5s\t15s\t20d\t14n\t10s\n",
        ),
        "ft3 s-1",
    ),
    "grdc": (
        rows(
            "%F;--:--;  {}", "# Unit of measure:   m³/s\n# DATA\nYYYY-MM-DD;hh:mm; Value\n"
        ).encode("latin-1"),
        "m3 s-1",
    ),
    "hubeau": (
        rows(
            "K1341810;K134181001;%F;{};2021-05-%dT02:00:00Z;16;Donnée validée;3.9;46.7;QmnJ",
            "code_site;code_station;date_obs_elab;resultat_obs_elab;date_prod;code_statut;"
            "libelle_statut;longitude;latitude;grandeur_hydro_elab\n",
        ),
        "l s-1",
    ),
    "hydroportail": (
        rows('"%FT00:00:00.000Z","{}","16"', '"Date (TU)","Valeur (en m³/s)","Statut"\n'),
        "m3 s-1",
    ),
    "smhi": (
        rows(
            "%F;{};G",
            "Stationsnamn;Stationsnummer\nEXEMPEL;2357\n\nParameternamn;Beskrivning;Enhet\n"
            "Vattenföring (Dygn);dygnsmedel;m³/s\n\nTidsperiod (fr.o.m);Tidsperiod (t.o.m)\n"
            "1984-01-01 00:00:00;2020-02-01 00:00:00\n\n"
            "Datum (svensk sommartid);Vattenföring (Dygn);Kvalitet;;Tidsutsnitt:\n",
        ).replace("1.5;G", "1.5;G;;Data från arkivet"),
        "m3 s-1",
    ),
    "bom": (
        rows(
            "%FT00:00:00.000+10:00,{},10,603",
            "#Station Number,410730\n#Unit,cumec\n"
            "#Timestamp,Value,Quality Code,Interpolation Type\n",
        ),
        "m3 s-1",
    ),
    "bom reference stations": (
        rows("%F,{},A", '#,"Daily streamflow"\n#\nDate,Flow (ML),Bureau QCode\n'),
        "Ml d-1",
    ),
    "nrfa": (
        rows(
            "%F,{}",
            "file,timestamp,2021-03-04T10:00:00\nstation,id,39001\n"
            "dataType,name,Gauged Daily Flow\n"
            "dataType,units,m3/s\ndata,first,2020-01-30\ndata,last,2020-02-01\n",
        ),
        "m3 s-1",
    ),
    "lamah": (rows("%Y;%-m;%-d;{};1;0", "YYYY;MM;DD;qobs;ckhs;qceq\n"), None),
    "camels-br": (
        rows("%Y %-m %-d {} 1 2", "year month day streamflow_m3s qual_control_by_ana qual_flag\n"),
        "m3 s-1",
    ),
    "camels-fr": (rows("%Y%m%d;99;{};16", "tsd_date;tsd_prec;tsd_q_mm;tsd_val_s\n"), "mm d-1"),
    "raven": (
        rows("%-j,%F,00:00:00,---,{}", "time,date,hour,precip [mm/day],Sub1 (observed) [m3/s]\n"),
        "m3 s-1",
    ),
    "day of year": (rows("%Y,%j,{}", "year,doy,Q\n"), None),
    "month by name": (rows("%d,%b,%Y,{}", "day,month,year,Q\n"), None),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_series(write, form):
    content, unit = FORMS[form]
    observed = sc.read(write(content))["observed"]
    assert observed.values.tolist() == [1.5, 1234.25, 3]
    assert observed.get_index("time").equals(DAYS)
    assert observed.attrs.get("units") == unit


def test_the_text_above_a_table_gives_station_place_and_missing_code(write):
    above = (
        "# missing values are indicated by -777.000\n# GRDC-No.:  0635020\n# Latitude (DD): 51.75\n"
        "# Catchment area (km²):  1593.0\n# Unit of measure: m³/s\nYYYY-MM-DD;hh:mm; Value\n"
    )
    river = sc.read(write(rows("%F;--:--;{}", above, ("1", "-777.000", "2"))))
    np.testing.assert_equal(river["observed"].values, [1, np.nan, 2])
    assert (river["station"], river["latitude"], river["area"]) == ("0635020", 51.75, 1593)


def test_columns_without_a_header_are_named_by_position(write):
    path = write(rows("%Y %m %d 0.5 {}"))
    with pytest.raises(sc.InputError, match="--column observed=POSITION"):
        sc.read(path)
    river = sc.read(path, columns={"observed": 5, "precipitation": "4"})
    assert river["observed"].values.tolist() == [1.5, 1234.25, 3]
    assert river["precipitation"].values.tolist() == [0.5] * 3


def test_dates_of_fixed_width_may_run_together(write):
    days = pd.date_range("1948-09-28", "1948-10-12")
    values = "".join(f"{v:10.4f}" for v in (1, 2, 3, 10, -4))
    text = "".join(f"{d.year}{d.month:2d}{d.day:2d}{values}\r\n" for d in days)
    river = sc.read(write(text, "01234500.dly"))
    assert river.get_index("time").equals(days)
    means = {name: float(array.mean()) for name, array in river.items()}
    assert means == {"precipitation": 1, "pet": 2, "observed": 3, "temperature": 3}


def test_a_blank_in_a_table_of_fixed_width_shifts_nothing(write):
    text = "date         P     Q\n"
    text += "2020-01-30  1.0   5.0\n2020-01-31        6.0\n2020-02-01  3.0   7.0\n"
    river = sc.read(write(text))
    np.testing.assert_equal(river["precipitation"].values, [1, np.nan, 3])
    assert river["observed"].values.tolist() == [5, 6, 7]


@pytest.mark.parametrize(
    "cell", ["", "NA", "nan", "#N/A", "--", "Ice", "-99", "-999.0", "-9999", "1e20"]
)
def test_usual_missing_values_are_known(write, cell):
    river = sc.read(write(PLAIN.replace("1234.25", cell)))
    np.testing.assert_equal(river["observed"].values, [1.5, np.nan, 3])


@pytest.mark.parametrize(("cell", "missing"), [("9999", 9999), ("Dry", "dry"), ("-1", ["x", "-1"])])
def test_other_missing_values_can_be_named(write, cell, missing):
    river = sc.read(write(PLAIN.replace("1234.25", cell)), missing=missing)
    np.testing.assert_equal(river["observed"].values, [1.5, np.nan, 3])


def test_one_repeated_negative_discharge_is_a_missing_code(write):
    with pytest.warns(sc.SistercubeWarning, match=r"-1\.2345, 2 times"):
        river = sc.read(write(rows("%F,{}", "date,Q\n", (-1.2345, 2, -1.2345))))
    np.testing.assert_equal(river["observed"].values, [np.nan, 2, np.nan])
    tidal = sc.read(write(rows("%F,{}", "date,Q\n", (-1, 2, -3))))
    assert tidal["observed"].values.tolist() == [-1, 2, -3]


@pytest.mark.parametrize(
    ("form", "values", "decimal", "expected"),
    [
        ("%F;{}", ("1.234", "875", "1.020"), ",", [1234, 875, 1020]),
        ("%F\t{}", ("1,234", "2,875", "1,020"), ",", [1.234, 2.875, 1.02]),
        ("%F\t{}", ("1,234", "875", "1,020"), ".", [1234, 875, 1020]),
    ],
)
def test_a_mark_that_could_be_either_is_asked_for(write, form, values, decimal, expected):
    path = write(rows(form, form.replace("%F", "date").format("Q\n"), values))
    with pytest.raises(sc.InputError, match=r"line 2, column 2.*ambiguous.*--decimal"):
        sc.read(path)
    assert sc.read(path, decimal=decimal)["observed"].values.tolist() == expected


def test_another_column_settles_the_decimal_mark(write):
    river = sc.read(write(rows("%F;0,5;{}", "date;P;Q\n", ("1.234", "875", "1.020"))))
    assert river["observed"].values.tolist() == [1234, 875, 1020]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, content in sheets.items():
        sheet = book.create_sheet(name)
        for row in content:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_is_read_from_the_sheet_that_has_the_table(tmp_path):
    days = [datetime.datetime(2020, 1, day) for day in (1, 2, 3, 4)]
    cells = [1.234, 875, "#N/A", 0.1 + 0.2]
    data = [
        ["Gauge 7"],
        [],
        [None, "Date", "Q (l/s)"],
        *([None, *row] for row in zip(days, cells, strict=True)),
    ]
    path = workbook(tmp_path / "a.xlsx", notes=[["Area", 12.5], ["River", "Exe"]], data=data)
    observed = sc.read(path)["observed"]
    np.testing.assert_allclose(observed.values, [1.234, 875, np.nan, 0.3], rtol=1e-15)
    assert observed.get_index("time").equals(pd.DatetimeIndex(days))

    path = workbook(tmp_path / "b.xlsx", upper=data, lower=data[:-1])
    with pytest.raises(sc.InputError, match=r"upper, lower.*--sheet"):
        sc.read(path)
    assert sc.read(path, sheet="lower").sizes["time"] == 3


def test_a_long_table_is_spread_over_sisters_and_stations(write):
    lines = [
        f"{day:%F},{station},{member},{base + day.day},{base + member}"
        for station, base in (("007", 100), ("042", 200))
        for member in (1, 2)
        for day in DAYS
    ]
    river = sc.read(write("\n".join(["date,station_id,member,obs,value", *lines[::-1]])))
    assert river["observed"].sel(station="007").values.tolist() == [130, 131, 101]
    sisters = river["sister_prediction"]
    assert sisters.dims == ("sister", "time", "station")
    assert sisters.sel(station="042", sister="2").values.tolist() == [202] * 3


@pytest.mark.parametrize("key", ["variable", "sister", "what"])
def test_a_long_table_may_list_its_observations_among_the_labels(write, key):
    lines = [
        f"{d:%F},{name},{v}"
        for d in DAYS
        for name, v in (("observed", 1), ("sim_a", 2), ("sim_b", 3))
    ]
    river = sc.read(write("\n".join([f"date,{key},value", *lines])))
    assert river["observed"].values.tolist() == [1, 1, 1]
    assert river["sister_prediction"].sel(sister="sim_b").values.tolist() == [3, 3, 3]


def test_a_long_table_of_stations_brings_their_areas_and_lead_times(write):
    lines = [
        f"{s},{day:%F},{lead},{area},{area + lead},{area}"
        for s, area in (("A", 10), ("B", 20))
        for day in DAYS
        for lead in (24, 6)
    ]
    river = sc.read(write("\n".join(["gauge,date,lead_time,area,qsim,qobs", *lines])))
    assert river["area"].values.tolist() == [10, 20]
    assert river["observed"].dims == ("time", "station")
    assert river["sister_prediction"].sel(station="B", lead_time=6).values.tolist() == [[26] * 3]


def test_each_variable_of_a_long_table_has_its_own_unit(write):
    text = rows("%F,discharge,{},l/s", "date,variable,value,unit\n") + rows("%F,precip,2,in")
    river = sc.read(write(text))
    assert river["observed"].attrs["units"] == "l s-1"
    assert river["precipitation"].values.tolist() == [50.8] * 3


def test_a_nameless_value_is_no_discharge_where_the_text_speaks_of_levels(write):
    with pytest.raises(sc.InputError, match="--column observed=NAME"):
        sc.read(write(rows("%F,{}", "# Discharge station, water level\ndate,value\n")))


def test_a_column_for_each_station(write):
    river = sc.read(write(rows("%F,1,2,3,{}", "date,Qobs_0398,Qsim_0398,Qobs_0399,Qsim_0399\n")))
    assert river["station"].values.tolist() == ["0398", "0399"]
    assert river["sister_prediction"].sel(station="0399").values.tolist() == [[1.5, 1234.25, 3]]
    river = sc.read(write(rows("%F,1,{}", "date,012101A,012105A\n")), along="station")
    assert river["observed"].sel(station="012105A").values.tolist() == [1.5, 1234.25, 3]


def test_nines_far_above_all_other_values_are_warned_of(write):
    path = write(rows("%F,{}", "date,Q\n", (3, 9999, 390)))
    with pytest.warns(sc.SistercubeWarning, match="--missing=9999"):
        assert sc.read(path)["observed"].values.tolist() == [3, 9999, 390]
    assert sc.read(write(rows("%F,{}", "date,Q\n", (3, 999, 870))))["observed"].max() == 999
