"""A small synthetic file in each known format, written from the same few numbers."""

import json
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

DAYS = pd.date_range("2001-02-26", periods=6)
FLOW = np.array([11.5, 12.25, np.nan, 14.75, 13.5, 9.25])
OTHER_FLOW = np.array([31.5, 32.25, 33.125, 34.75, 33.5, 29.25])
RAIN = np.array([0.5, 7.5, 0, 2.5, 0, 1.5])
WARMTH = np.array([-2.5, 1.5, 3.5, 4.5, -0.5, 6.5])


def rows(pattern, *columns, missing="", times=DAYS):
    """A line for each time, with strftime codes and a {} for each column."""
    cells = [[missing if value != value else f"{value:g}" for value in c] for c in columns]
    lines = (time.strftime(pattern).format(*row) for time, *row in zip(times, *cells, strict=True))
    return "".join(f"{line}\n" for line in lines)


def pi_series(parameter, values, location="A1", times=DAYS, more="", unit="m3/s"):
    events = rows('<event date="%F" time="%T" value="{}"/>', values, missing="-8", times=times)
    return (
        f"<series>\n<header><type>instantaneous</type><locationId>{location}</locationId>"
        f"<parameterId>{parameter}</parameterId>{more}<missVal>-8.0</missVal>"
        f"<units>{unit}</units></header>\n{events}</series>\n"
    )


def pi_xml(*series, zone="<timeZone>0.0</timeZone>"):
    start = '<?xml version="1.0"?>\n<TimeSeries xmlns="http://www.wldelft.nl/fews/PI">\n'
    return f"{start}{zone}\n{''.join(series)}</TimeSeries>\n"


def waterml_series(values, name="Discharge", unit="m3/s", kind="AverageSucc", station="A1"):
    point = "<w:point><w:MeasurementTVP><w:time>%FT%T+10:00</w:time><w:value>{}</w:value>"
    return (
        f'<om:OM_Observation><om:observedProperty x:title="{name}"/>\n'
        f'<om:featureOfInterest x:href="http://example.org/stations/{station}" x:title="Ford"/>\n'
        "<om:result><w:MeasurementTimeseries><w:defaultPointMetadata><w:DefaultTVPMetadata>"
        f'<w:uom code="{unit}"/><w:interpolationType x:href="http://example.org/{kind}"/>'
        "</w:DefaultTVPMetadata></w:defaultPointMetadata>\n"
        + rows(point + "</w:MeasurementTVP></w:point>", values)
        + "</w:MeasurementTimeseries></om:result></om:OM_Observation>\n"
    )


def waterml(*series):
    return (
        '<w:Collection xmlns:w="http://www.opengis.net/waterml/2.0" '
        'xmlns:om="http://www.opengis.net/om/2.0" xmlns:x="http://www.w3.org/1999/xlink">\n'
        f"{''.join(series)}</w:Collection>\n"
    )


def rdb(site, names, body):
    header = "\t".join(["agency_cd", "site_no", "datetime", *names])
    widths = "\t".join(["5s", "15s", "20d", *["14n"] * len(names)])
    lines = "".join(f"USGS\t{site}\t{line}\n" for line in body.splitlines())
    return f"# Data provided for site {site}\n{header}\n{widths}\n{lines}"


def usgs_json(parameter, unit, values):
    points = rows('{{"value": "{}", "dateTime": "%FT00:00:00.000"}},', values, missing="-999999")
    variable = {"variableCode": [{"value": parameter}], "unit": {"unitCode": unit}}
    return (
        '{"sourceInfo": {"siteCode": [{"value": "01234500"}]}, '
        f'"variable": {json.dumps(variable)}, "values": [{{"value": [\n{points[:-2]}\n]}}]}}'
    )


def usgs_features(values):
    told = '"monitoring_location_id": "USGS-01234500", "parameter_code": "00060"'
    point = '{{"properties": {{' + told + ', "time": "%F", "value": {}}}}},'
    return '{"features": [\n' + rows(point, values, missing="null")[:-2] + "\n]}\n"


def waterml_1(code, name, unit, values):
    value = '<w:value dateTime="%FT00:00:00.000">{}</w:value>'
    return (
        "<w:timeSeries><w:sourceInfo><w:siteCode>01234500</w:siteCode><w:geoLocation>"
        "<w:latitude>41.5</w:latitude></w:geoLocation></w:sourceInfo>\n"
        f"<w:variable><w:variableCode>{code}</w:variableCode><w:variableName>{name}</w:variableName>"
        f"<w:unit><w:unitCode>{unit}</w:unitCode></w:unit><w:noDataValue>-55</w:noDataValue>"
        f"</w:variable>\n<w:values>\n{rows(value, values, missing='-55')}</w:values>"
        "</w:timeSeries>\n"
    )


def grdc(columns, body, content="MEAN DAILY DISCHARGE (Q)"):
    return (
        "# Title: GRDC STATION DATA FILE\n# GRDC-No.: 6000001\n# Latitude (DD): 49.5\n"
        f"# Catchment area (km²): 742.0\n# Data Set Content: {content}\n# DATA\n"
        f"YYYY-MM-DD;hh:mm; {columns}\n{body}"
    )


def kiwis(station, parameter, unit, body):
    return (
        f"#station_no;{station}\n#parametertype_name;{parameter}\n#ts_unitsymbol;{unit}\n"
        f"#Timestamp;Value;Quality Code\n{body}"
    )


def ehyd(described, unit, body):
    return (
        "Messstelle:    ;Furt\nHZB-Nummer:    ;200001\norogr.Einzugsgebiet [km²]: ;143,60\n"
        "Geographische Koordinaten (Referenzellipsoid: Bessel 1841):\n"
        "   01.01.1971   ;14 30 00   ;47 45 00\n"
        f"Exportzeitreihe:  ;{described}\nEinheit:  ;{unit}\nWerte:\n{body}"
    )


def swat(dates, body):
    header = f"       RCH      GIS {dates}     AREAkm2  FLOW_INcms FLOW_OUTcmsSEDCONCmg/kg\n"
    return f"1\n    SWAT VER 2012\n\n{header}{body}"


def swat_plus(body):
    return (
        " demo  SWAT+\n jday mon day yr unit gis_id name area precip flo_in flo_out water_temp\n"
        f"                                 ha    m^3  m^3/s   m^3/s       degc\n{body}"
    )


def both(pattern, first, second):
    """Rows of two places in turn. The pattern has a # for the place."""
    pairs = (
        rows(pattern.replace("#", n), v).splitlines() for n, v in (("1", first), ("2", second))
    )
    return "".join(f"{one}\n{other}\n" for one, other in zip(*pairs, strict=True))


@dataclass
class Sample:
    form: str
    name: str
    text: str
    #: The record's variables, each over (sister, time, station) less those of length one.
    values: dict
    unit: str | None = "m3 s-1"
    coords: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)


OBSERVED, SIMULATED = {"observed": FLOW}, {"sister_prediction": OTHER_FLOW}
TWO = np.stack([OTHER_FLOW, OTHER_FLOW + 20])
FORCING = {"precipitation": RAIN, "temperature": WARMTH}
WRES_HEADER = "value_date,variable_name,location,measurement_unit,value"
SAMPLES = [
    Sample(
        "Delft-FEWS PI-XML",
        "export.xml",
        pi_xml(
            pi_series("Q.obs", FLOW),
            pi_series("H.obs", RAIN, unit="m"),
            pi_series("Q.sim", OTHER_FLOW),
        ),
        OBSERVED | SIMULATED,
        coords={"station": "A1"},
    ),
    Sample(
        "WaterML 2",
        "sos.xml",
        waterml(waterml_series(WARMTH, "Water Temperature", "Cel"), waterml_series(FLOW)),
        OBSERVED,
        coords={"station": "A1"},
    ),
    Sample(
        "USGS RDB",
        "dv.txt",
        rdb(
            "01234500",
            ["1_00010_00003", "2_00060_00001", "3_00060_00003", "3_00060_00003_cd"],
            rows("%F\t{}\t{}\t{}\tA", WARMTH, OTHER_FLOW, FLOW, missing="Ice"),
        ),
        OBSERVED,
        "ft3 s-1",
        {"station": "01234500"},
    ),
    Sample(
        "USGS JSON",
        "dv.json",
        '{"value": {"timeSeries": ['
        + f"{usgs_json('00010', 'deg C', WARMTH)}, {usgs_json('00060', 'ft3/s', FLOW)}]}}}}\n",
        OBSERVED,
        "ft3 s-1",
        {"station": "01234500"},
    ),
    Sample("USGS JSON", "items.json", usgs_features(FLOW), OBSERVED, "ft3 s-1"),
    Sample(
        "USGS CSV",
        "daily.csv",
        "x,y,monitoring_location_id,parameter_code,statistic_id,time,value,unit_of_measure\n"
        + rows("-77.5,38.5,USGS-01234500,00010,00003,%F,{},degC", WARMTH)
        + rows("-77.5,38.5,USGS-01234500,00060,00003,%F,{},ft^3/s", FLOW),
        OBSERVED,
        "ft3 s-1",
        {"station": "01234500", "latitude": 38.5},
    ),
    Sample(
        "WaterML 1",
        "dv.xml",
        '<w:timeSeriesResponse xmlns:w="http://www.cuahsi.org/waterML/1.1/">\n'
        + waterml_1("00010", "Temperature", "deg C", RAIN)
        + waterml_1("AT", "Air temperature", "degC", WARMTH)
        + waterml_1("00060", "Streamflow", "ft3/s", FLOW)
        + "</w:timeSeriesResponse>\n",
        OBSERVED | {"temperature": WARMTH},
        "ft3 s-1",
        {"station": "01234500", "latitude": 41.5},
    ),
    Sample(
        "Hub'Eau",
        "obs_elab.csv",
        "code_site;code_station;date_obs_elab;resultat_obs_elab;latitude;grandeur_hydro_elab\n"
        + rows("K01;K0101;%F;{};47.5;HIXnJ", RAIN)
        + rows("K01;K0101;%F;{};47.5;QmnJ", FLOW),
        OBSERVED,
        "l s-1",
        {"station": "K0101", "latitude": 47.5},
    ),
    Sample(
        "HYPE",
        "Xobs.txt",
        "!! other records\nx\trout\tWSTR\trout\n0\t41\t41\t5\n"
        + rows("%F\t{}\t1.5\t{}", FLOW, OTHER_FLOW, missing="-9999"),
        {"observed": np.stack([FLOW, OTHER_FLOW]).T},
        coords={"station": ["41", "5"]},
    ),
    Sample(
        "airGR results",
        "outputs.csv",
        "DatesR,Precip,PotEvap,Prod,PR,Rout,QD,Qsim\n"
        + rows("%F,{},{},90,1.5,40,0.5,{}", RAIN, RAIN + 1, OTHER_FLOW),
        SIMULATED | {"precipitation": RAIN, "pet": RAIN + 1},
        "mm d-1",
    ),
    Sample(
        "PCRaster time series",
        "run.csv",
        "# Timestep,1.0,2.0\n" + rows("%F %T,{},{}", *TWO),
        {"sister_prediction": TWO.T},
        None,
        {"station": ["1", "2"]},
    ),
    Sample(
        "Delft-FEWS CSV",
        "export.csv",
        "Location Names,Ford,Ford\nLocation Ids,H-1,H-1\nTime,Q.obs [m3/s],Q.sim [m3/s]\n"
        + rows("%F %T,{},{}", FLOW, OTHER_FLOW, missing="-999"),
        OBSERVED | SIMULATED,
        coords={"station": "H-1"},
    ),
    Sample(
        "GRDC station data",
        "6000001_Q_Day.Cmd.txt",
        grdc("Value", rows("%F;--:--;   {}", FLOW, missing="-999.000")),
        OBSERVED,
        coords={"station": "6000001", "area": 742, "latitude": 49.5},
    ),
    Sample(
        "ZRXP",
        "export.zrx",
        "#ZRXPVERSION2|*|TZUTC+1|*|\n#SANR77|*|CNAMEW|*|CUNITcm|*|\n"
        + rows("%Y%m%d%H%M%S {}", RAIN)
        + "#SANR77|*|CNAMEQ|*|CUNITm³/s|*|RINVAL-55|*|\n#LAYOUT(timestamp,value,status,remark)|*|\n"
        + rows('%Y%m%d%H%M%S {} 200 "looks fine"', FLOW, missing="-55"),
        OBSERVED,
        coords={"station": "77"},
    ),
    Sample(
        "KiWIS CSV",
        "values.csv",
        kiwis("77", "Q", "cumec", rows("%FT%T.000+10:00;{};10", FLOW).replace(";;10", ";0;255")),
        OBSERVED,
        coords={"station": "77"},
    ),
    Sample(
        "KiWIS JSON",
        "values.json",
        '[{"ts_unitsymbol": "m³/s", "columns": "Timestamp,Value", "data": [\n'
        + rows('["%FT%T.000Z", {}],', FLOW, missing="null")[:-2]
        + "\n]}]\n",
        OBSERVED,
    ),
    Sample(
        "eHYD",
        "Q-Tagesmittel.csv",
        ehyd(
            "(7001,Abfluss,I,Mit,T,1,F,Z,0,,,)",
            "[m³/s]",
            rows("%d_%m_%Y %T;  {}", FLOW, missing="Lücke").replace(".", ",").replace("_", "."),
        ),
        OBSERVED,
        coords={"station": "200001", "area": 143.6, "latitude": 47.75, "longitude": 14.5},
    ),
    Sample(
        "BoM reference station",
        "daily_ts.csv",
        '#,"Hydrologic Reference Stations"\n#,"Dry Creek (400001)"\n'
        '#,"Location:", 148.5,"degrees E", 35.25,"degrees S"\n#,"Catchment area:", 186.4,"km^2"\n'
        "Date,Flow (ML),Bureau QCode\n" + rows("%F,{},A", FLOW),
        OBSERVED,
        "Ml d-1",
        {"station": "400001", "area": 186.4, "latitude": -35.25, "longitude": 148.5},
    ),
    Sample(
        "Caravan",
        "camels_01.csv",
        "date,total_precipitation_sum,temperature_2m_mean,potential_evaporation_sum_ERA5_LAND,"
        "potential_evaporation_sum_FAO_PENMAN_MONTEITH,streamflow\n"
        + rows("%F,{},{},{},{},{}", RAIN, WARMTH, OTHER_FLOW, RAIN + 1, FLOW),
        OBSERVED | FORCING | {"pet": RAIN + 1},
        "mm d-1",
    ),
    Sample(
        "CAMELS forcing or model output",
        "01234500_lump_cida_forcing_leap.txt",
        " 45.25\n 318.00\n 771000000\nYear Mnth Day Hr dayl(s) prcp(mm/day) tmax(C) tmin(C)\n"
        + rows("%Y %m %d 12\t31101.5\t{}\t{}\t{}", OTHER_FLOW, WARMTH + 2, WARMTH - 2),
        FORCING | {"precipitation": OTHER_FLOW},
        "mm d-1",
        {"station": "01234500", "area": 771, "latitude": 45.25},
    ),
    Sample(
        "CAMELS streamflow",
        "01234500_streamflow_qc.txt",
        rows("01234500 %Y %m %d {} A", FLOW, missing="-999.00"),
        OBSERVED,
        "ft3 s-1",
        {"station": "01234500"},
    ),
    Sample(
        "MOPEX",
        "01234500.dly",
        rows("%Y%_m%e {} {} {} {} {}", RAIN, RAIN + 1, FLOW, WARMTH + 2, WARMTH - 2, missing="-99"),
        OBSERVED | FORCING | {"pet": RAIN + 1},
        "mm d-1",
        {"station": "01234500"},
    ),
    Sample(
        "HYPE",
        "Qobs.txt",
        "DATE\t41\t5\n" + rows("%F\t{}\t{}", FLOW, OTHER_FLOW, missing="-9999"),
        {"observed": np.stack([FLOW, OTHER_FLOW]).T},
        coords={"station": ["41", "5"]},
    ),
    Sample(
        "HYPE",
        "output.txt",
        "!! model=5; variable=cout; timestep=day; unit=m3/s; comment=outflow;\nDATE\t41\t5\n"
        + rows("%F\t{}\t{}", *TWO),
        {"sister_prediction": TWO.T},
        coords={"station": ["41", "5"]},
    ),
    Sample(
        "HYPE",
        "mapCOUT.txt",
        f"SUBID,{','.join(DAYS.strftime('%F'))}\n"
        + "".join(f"{n},{','.join(map(str, row))}\n" for n, row in zip((41, 5), TWO, strict=True)),
        {"sister_prediction": TWO.T},
        coords={"station": ["41", "5"]},
    ),
    Sample(
        "HYPE",
        "0000041.txt",
        "DATE\tevap\ttemp\tcout\trout\tsnow\tupcprc\nUNITS\tmm\tdeg\tm3/s\tm3/s\tmm\tmm\n"
        + rows("%F\t1.5\t{}\t{}\t{}\t80\t{}", WARMTH, OTHER_FLOW, FLOW, RAIN, missing="-9999"),
        OBSERVED | SIMULATED | FORCING,
        coords={"station": "41"},
    ),
    Sample(
        "SWAT reach output",
        "output.rch",
        swat(" MO DA   YR", both("REACH    #   0 %m %d %Y  0.#E+02  0.1E+01  {}  0.2E+02", *TWO)),
        {"sister_prediction": TWO.T},
        coords={"station": ["1", "2"], "area": [10, 20]},
    ),
    Sample(
        "SWAT+ channel output",
        "channel_sd_day.txt",
        swat_plus(both("%j %m %d %Y # # cha0# 0.8 20.5 1.5 {} 5.5", *TWO)),
        {"sister_prediction": TWO.T},
        coords={"station": ["cha01", "cha02"]},
    ),
    Sample(
        "Raven time series",
        "river.rvt",
        ":Gauge Hill\n :Latitude 54.5\n :MultiData\n 2001-02-26 00:00:00 1.0 6\n"
        " :Parameters, TEMP_AVE, PRECIP\n :Units, C, mm/d\n"
        + rows(" {}, {}", WARMTH, RAIN)
        + " :EndMultiData\n:EndGauge\n:ObservationData HYDROGRAPH 27 m3/s # the outlet\n"
        + " 2001-02-26 00:00:00 1.0 6\n"
        + rows(" {}", FLOW, missing="-1.2345")
        + ":EndObservationData\n",
        OBSERVED | FORCING,
        coords={"station": "27", "latitude": 54.5},
    ),
    Sample(
        "Raven hydrographs",
        "Hydrographs.csv",
        "time,date,hour,precip [mm/day],Up [m3/s],Up (res. inflow) [m3/s],ID=7 [m3/s],"
        "ID=7 (observed) [m3/s]\n"
        + rows("%j,%F,%T,{},{},1.5,{},{}", RAIN, *TWO, FLOW, times=DAYS.shift(1)),
        {
            "observed": np.stack([FLOW * np.nan, FLOW]).T,
            "sister_prediction": TWO.T,
            "precipitation": RAIN,
        },
        coords={"station": ["Up", "7"]},
        options={"stamp": "end"},
    ),
    Sample(
        "mHM gauge",
        "00398.txt",
        "00398:Furt (daily discharge)\nnodata  -55\nn  1  measurements per day [1, 1440]\n"
        "start  2001 02 26 00 00  (YYYY MM DD HH MM)\nend  2001 03 03 00 00  (YYYY MM DD HH MM)\n"
        + rows("%Y  %m  %d  00  00  {}", FLOW, missing="-55.000"),
        OBSERVED,
        coords={"station": "00398"},
    ),
    Sample(
        "mHM discharge output",
        "daily_discharge.out",
        " No Day Mon Year Qobs_0398 Qsim_0398\n"
        + rows(" %-j %-d %-m %Y {} {}", FLOW, OTHER_FLOW, missing="-9999"),
        OBSERVED | SIMULATED,
    ),
    Sample(
        "HBV-light PTQ",
        "ptq.txt",
        "Furt\nDatum, N, T, A\n" + rows("%y%m%d,{},{},{}", RAIN, WARMTH, FLOW, missing="-9999"),
        OBSERVED | FORCING,
        "mm d-1",
    ),
    Sample(
        "HBV-light results",
        "Results.txt",
        "Date\tQsim\tQobs\tPrecipitation\tTemperature\tSUZ\tQ1\tQsim_snow\n"
        + rows("%Y%m%d\t{}\t{}\t{}\t{}\t5\t1\t2", OTHER_FLOW, FLOW, RAIN, WARMTH, missing="-9999"),
        OBSERVED | SIMULATED | FORCING,
        "mm d-1",
    ),
    Sample(
        "WRES CSV",
        "pairs.csv",
        f"{WRES_HEADER}\n"
        + rows("%FT12:00:00Z,QME,A1,CFSD,{}", FLOW, missing="-999")
        + rows("%FT12:00:00Z,SQME,A1,CFS,{}", OTHER_FLOW),
        OBSERVED | SIMULATED,
        "ft3 s-1",
        {"station": "A1"},
    ),
    Sample(
        "HEFS CSV",
        "hefs_daily.csv",
        "GMT,ABCC1,ABCC1,ABCC1\n,QINE,SSTG,QINE\n" + rows("%F 12:00:00,{},1.5,{}", *TWO),
        {"sister_prediction": TWO},
        "1000 ft3 s-1",
        {"station": "ABCC1"},
    ),
]
