"""The words that hydrologists name their columns with, in lower case and without accents."""

from sistercube.cube.names import LEAD_TIME, SISTER, STATION

DISCHARGE = "discharge"
WATER_LEVEL, WATER_TEMPERATURE = "water level", "water temperature"
#: Columns of flags, codes or counts, and columns of any quantity that has no use here.
FLAG, OTHER = "flag", "other"
#: The label of a long table's rows that names their quantity.
VARIABLE = "variable"


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


QUANTITIES = {
    DISCHARGE: _words(
        """q discharge discharges streamflow streamflows flow flows riverflow runoff outflow
        outflows dis disch qj qjo qmj qmnj qmm debit debits abfluss abfluesse durchfluss caudal
        caudales vazao vazoes portata vattenforing vannforing vandforing afvoer debiet przeplyw
        prutok prietok pretok virtaama rennsli расход 流量"""
    ),
    "precipitation": _words(
        """p pr pp ppt tp rr rsk pre pcp prcp prec precip precipitation precipitations ptot prectot
        prectotcorr pluie pluies niederschlag precipitacion precipitacao precipitazione lluvia
        chuva pioggia neerslag nederbord nederbordsmangd nedbor opad srazky sadanta осадки 降水量"""
    ),
    "rain": _words("rain rainfall rainf regen prra preliq"),
    "snow": _words("snow snowfall snowf prsn prenei"),
    "pet": _words(
        """pet pe etp ep eto et0 etref epot etpot pev pevap potevap evspsblpot turc oudin penman
        hargreaves hamon makkink thornthwaite"""
    ),
    # Potential if it says so, and otherwise for want of anything better.
    "evaporation": _words(
        """e et evap evapo evaporation evapotranspiration verdunstung evaporacion
        evapotranspiracion evapotranspiracao verdamping"""
    ),
    "temperature": _words(
        """t ta tg tm tmk tas tav tmp tair t2m temp temperature temperatur temperatura temperatuur
        airtemp lufttemperatur tmoy tmed lampotila температура 气温"""
    ),
    "tmin": _words("tmin tn tmn tnk tasmin"),
    "tmax": _words("tmax tx tmx txk tasmax"),
}
OBSERVED_WORDS = _words(
    """obs observed observation observations measured meas gauged gaged observe observes observee
    mesure gemessen beobachtet observado observada osservata truth"""
)
SIMULATED_WORDS = _words(
    """sim sims simulated simulation simulations mod model modelled modeled run member mem ens
    ensemble sister realization realisation pred predicted prediction predictions forecast
    fcst calc computed simule simules simulee simuliert berechnet simulado simulada simulata"""
)
#: These count the runs of one place, whereas "sim_17" may as well be a simulation of station 17.
MEMBER_WORDS = _words(
    "run member mem ens ensemble sister realization realisation seed set trace draw sample"
)
#: Columns that are numbered under these names are places, layers or other quantities.
NOT_SISTER_WORDS = _words(
    """column well piezo param parameter var theta vwc swc sw layer gwl head zone band cell node
    g st stat point loc lake res sensor probe channel cha rch seg segment link outlet tank"""
)
POTENTIAL_WORDS = _words("pot potential potentielle potenzielle potencial reference ref")
MEAN_WORDS = _words("mean avg ave average moy moyen moyenne mittel media medio")
MINIMUM_WORDS = _words("min minimum minimale minima")
MAXIMUM_WORDS = _words("max maximum maximale maxima peak")
#: Words that add nothing to a quantity.
NEUTRAL_WORDS = MEAN_WORDS | _words(
    """daily hourly monthly day total tot sum amount rate air river stream basin catchment areal of
    the at de du en vol volume spec specific value tsd era era5 land chirps mswep daymet imerg cpc
    gpm eobs nldas maurer 2m"""
)
FLAG_WORDS = _words(
    """flag flags flg qc qa qf qual quality qualite qualification qcode code cd status statut sym
    symbol prufstatus qualifier qualifiers
    grade approval valid validated remark remarks comment comments mask kvalitet qualitat
    val source weight weights filled infilled estimated"""
)
#: These make a flag or a count only at either end of a name.
COUNT_WORDS = _words("count id index idx no nr num number n method type")
#: Words that make a column some other thing than the one that the rest of its name suggests.
OTHER_WORDS = _words(
    """error err sd std stdev stddev sigma var variance spread uncertainty lower upper residual
    residuals resid bias diff anomaly frac fraction ratio pct percent percentile quantile prob
    probability log cum cumulative cumul acc accumulated nse kge rmse loss likelihood level
    waterlevel stage height hauteur wasserstand soil sm moisture dew dewpoint dp skin swe depth
    storage store pack snowpack cover melt snowmelt base baseflow quickflow interflow subsurface
    groundwater gw recharge inflow inflows upstream wind humidity rh radiation rad srad sun
    duration pressure vp vapor vapour velocity speed direction aet eta actual intercept
    interception sediment conc concentration load area elevation lat latitude lon longitude time
    lateral alb albedo lai date hour year month doy lead step"""
)
#: Symbols that count only as a whole name, and names that their publisher's documents explain.
WHOLE_NAMES = {
    **dict.fromkeys(("qo", "q_o", "qob", "qmes", "qgem", "qbeob"), "observed discharge"),
    **dict.fromkeys(("qcal", "qber", "qhat", "q_hat"), "simulated discharge"),
    **dict.fromkeys(("qt", "qm", "qd", "qday", "qriver"), "discharge"),
    **dict.fromkeys(("e0", "eo", "e_0", "ep0", "pet0", "potet", "pevt", "evp", "etpt"), "pet"),
    **dict.fromkeys(("pt", "ptotal", "ppn", "prcptot"), "precipitation"),
    "mod_run": "simulated discharge (mm)",  # CAMELS
    "obs_run": "observed discharge (mm)",
    "tsd_q_l": "discharge (l/s)",  # CAMELS-FR
    "resultat_obs_elab": "discharge (l/s)",  # Hub'Eau
    "resultat_obs": "discharge (l/s)",
    "cout": "simulated discharge",  # HYPE
    "rout": "observed discharge",
    "flow_outcms": "simulated discharge (m3/s)",  # SWAT
    "flo_out": "simulated discharge",
    "dis": "simulated discharge",  # LISFLOOD, EFAS and GloFAS
    "dis06": "simulated discharge",
    "dis24": "simulated discharge",
    "qrouted": "simulated discharge",  # mHM
    "total_et": "actual evaporation",  # LamaH
    "out_evap": "actual evaporation",  # VIC
    "out_runoff": "quickflow",
    "q_in": "inflow",  # Raven
    "mean_sister": "median discharge",  # a summary in our own predictions, and no sister
}
STANDARD_NAMES = {
    "water_volume_transport_in_river_channel": "discharge",
    "outgoing_water_volume_transport_along_river_channel": "discharge",
    "river_discharge": "discharge",
    "runoff_flux": "discharge",
    "runoff_amount": "discharge",
    "precipitation_flux": "precipitation",
    "precipitation_amount": "precipitation",
    "lwe_precipitation_rate": "precipitation",
    "lwe_thickness_of_precipitation_amount": "precipitation",
    "rainfall_flux": "rain",
    "rainfall_amount": "rain",
    "thickness_of_rainfall_amount": "rain",
    "snowfall_flux": "snow",
    "snowfall_amount": "snow",
    "lwe_thickness_of_snowfall_amount": "snow",
    "water_potential_evaporation_flux": "pet",
    "water_potential_evaporation_amount": "pet",
    "air_temperature": "temperature",
    "water_surface_height_above_reference_datum": WATER_LEVEL,
    "water_table_depth": WATER_LEVEL,
    "river_water_temperature": WATER_TEMPERATURE,
    "sea_water_temperature": WATER_TEMPERATURE,
}
#: Names that say nothing of what a column holds.
VALUE_WORDS = _words(
    """value values valeur wert messwert mittelwert tagesmittelwert tagesmittel einzelwert
    valor valore waarde verdi varde data"""
)
UNIT_WORDS = _words("unit units unitofmeasure unite einheit unidad uom")
LEVEL_WORDS = _words(
    """stage level levels waterlevel wl wse wasserstand wasserstande hauteur niveau nivel livello
    waterstand vannstand vattenstand vodostaj vedenkorkeus"""
)
#: These make a temperature that of water.
WATER_WORDS = _words(
    """water stream river lake reservoir sea ocean inflow outflow eau wasser agua acqua vann vatten
    vand wody vody vode vesi veden wat wtr h2o aigua"""
)
WATER_TEMPERATURE_WORDS = _words(
    """tw wtemp twater tempw sst watertemp watertemperature streamtemp wassertemperatur
    watertemperatuur vanntemperatur vattentemperatur wtemperatur wattemp"""
)
#: What is measured in water, and seldom in a file that holds the weather too.
WATER_QUALITY_WORDS = _words(
    """ph oxygen o2 do turbidity turb conductivity conductance cond spcond ec salinity nitrate
    sauerstoff leitfahigkeit trubung conductivite conductividad"""
)
#: With these, a column of dates is the time at which a forecast was issued, or may be.
ISSUE_WORDS = _words(
    "issue issued issuance issuetime issuedate init initialization initialisation reftime"
)
VAGUE_ISSUE_WORDS = _words(
    "initial reference ref base basis forecast fcst start run analysis origin"
)
LEAD_UNITS = {
    "minutes": _words("min mins minute minutes"),
    "hours": _words("h hr hrs hour hours stunden heures horas forecasthour"),
    "days": _words("d day days tage jours dias"),
    "weeks": _words("week weeks"),
    "months": _words("month months"),
}

TIME_WORDS = _words(
    """date dates datesr datum data fecha dato datetime time timestamp zeit zeitstempel zeitpunkt
    tijd tid temps day month period valid yyyymmdd yyyymm ymd дата 日期"""
)
STEP_WORDS = _words("t step steps timestep index")
DATE_PARTS = {
    "year": _words("year years yr yyyy yy jahr annee an ano anno jaar ar rok"),
    "month": _words("month mon mnth mth mo mm monat mois mes mese maand manad"),
    "day": _words("day dy dd tag jour dia giorno dag"),
    "doy": _words("doy dayofyear jday yday julian julianday"),
    "hour": _words("hour hr hh hhmm stunde heure hora uur"),
    "minute": _words("minute min mi mn mm"),
}

#: Columns and dimensions that tell series apart, without words such as "id".
KEYS = {
    STATION: _words(
        """station stations nstations stn site sites gauge gauges gage basin basins nbasins
        catchment catchments watershed river subbasin sub subid hru reach rivid feature comid
        location staid gaugeid stationid siteid grdc pegel messstelle messstellen stationsnummer
        estacion estacao id"""
    ),
    SISTER: _words(
        """sister sisters realization realisation realizations member members number ens ensemble
        ensmember ensemblemember mem run runs sim simulation model seed sample draw trace"""
    ),
    LEAD_TIME: _words("""lead leads leadtime horizon forecastperiod forecasthour forecastday
        forecasthorizon forecaststep forecastlead forecastleadtime
        daysahead hoursahead fhr"""),
    VARIABLE: _words("variable var parameter param series quantity source"),
}
KEY_FILLERS = _words("id no nr num number code name names label reference index")

#: What describes a place, as a coordinate or in the text above a table.
PLACE_WORDS = {
    "area": _words(
        """area catchmentarea drainagearea basinarea drainarea uparea upstreamarea watershedarea
        contributingarea catchmentsize einzugsgebiet einzugsgebietsflache einzugsgebietsgrosse aeo
        bassinversant surfacedubassinversant superficie areadedrenagem areadelacuenca
        avrinningsomrade nedborfelt"""
    ),
    "latitude": _words(
        "lat latitude latitud latitudine gaugelat stationlatitude stationenslatitud breitengrad"
    ),
    "longitude": _words(
        """lon long lng longitude longitud longitudine gaugelon stationlongitude stationenslongitud
        langengrad"""
    ),
}
