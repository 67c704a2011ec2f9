"""From the files and the options to the finished record."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.forecasts import with_valid_time
from sistercube.cube.names import (
    FORCING,
    LEAD_TIME,
    READ_ERROR,
    SISTER,
    SISTERS,
    STATION,
    TIME,
    listing,
)
from sistercube.cube.quantities import quantity_of
from sistercube.errors import InputError, collecting_warnings, warn
from sistercube.readers.combining.files import Paths, expand_paths, read_files
from sistercube.readers.combining.gauges import add_gauges, is_grid
from sistercube.readers.combining.one_place import add_observations, file_stem
from sistercube.readers.combining.remote import Map
from sistercube.readers.combining.station_table import StationIndex, StationTable, read_stations
from sistercube.readers.meaning.forecasts import date_daily_forecasts
from sistercube.readers.meaning.likeness import check_shift_and_scale, confirm_sisters
from sistercube.readers.meaning.names import without_unit
from sistercube.readers.options import OBSERVED, SERIES_ROLES, Options, checked_options
from sistercube.readers.record import ReadingLog, Record, in_memory
from sistercube.readers.summary import Reading

_MOST_WARNINGS = 10
_PLACE_UNITS = {"area": "km2", "latitude": "degrees_north", "longitude": "degrees_east"}


def understand(
    paths: Paths,
    *,
    observed: Paths | None = None,
    stations: str | os.PathLike[str] | pd.DataFrame | None = None,
    repair: bool = False,
    map: Map | None = None,
    **settings: Any,
) -> Reading:
    """Read files as `read` does, with the same options, and tell how they were understood.

    If a file's roles are unclear, the error has a note that lists its period and its columns.
    With ``map``, which runs a function on each item on some worker, the workers parse the files of
    many stations, and the record is lazy.
    """
    options = checked_options(**settings)
    table = None if stations is None else read_stations(stations)
    log = ReadingLog()
    with collecting_warnings() as messages:
        record = _read_with_observations(paths, observed, options, table, log, map)
        _check_unit_keys(options, log)
        has_gauges = is_grid(record) and STATION in record.coords
        _locate(record, options, None if has_gauges else table)
        if record.is_archive:
            date_daily_forecasts(record, log.notes)
        _match_units(record, options, log.notes)
        confirm_sisters(record)
        if {OBSERVED, SISTERS} <= record.variables.keys() and not has_gauges:
            check_shift_and_scale(record)
    for message in messages[:_MOST_WARNINGS]:
        warn(message)
    if len(messages) > _MOST_WARNINGS:
        warn(
            f"reading gave {len(messages) - _MOST_WARNINGS} more warnings; the last: {messages[-1]}"
        )
    dataset = _dataset(record)
    if repair:
        from sistercube.hydrology.repair import repair_forcing  # Its package loads Numba.

        dataset = repair_forcing(dataset)
    if not in_memory(*record.variables.values()):
        dataset.encoding["sources"] = [os.path.abspath(file.path) for file in log.file_logs]
    return Reading(dataset, log)


def _read_with_observations(
    paths: Paths,
    observed: Paths | None,
    options: Options,
    table: StationTable | None,
    log: ReadingLog,
    map: Map | None,
) -> Record:
    files = expand_paths(paths)
    if observed is None or (isinstance(observed, list | tuple) and not observed):
        return read_files(files, options, table, log, map=map)
    # What the user says of the observations holds for their files, and the rest for the others.
    theirs: dict[str, tuple[str, ...]] = dict.fromkeys((SISTER, *FORCING), ())
    theirs |= {r: p for r, p in options.columns.items() if r in (OBSERVED, TIME, STATION)}
    told = ReadingLog()
    observations = read_files(
        expand_paths(observed),
        replace(
            options,
            columns=theirs,
            along=None if options.along == SISTER else options.along,
            stamp=None,
            plain_discharge=OBSERVED,
            is_joined=True,
            is_of_observations=True,
        ),
        table,
        told,
        map=map,
    )
    if OBSERVED not in observations.variables:
        raise InputError(
            f"{observations.name} has no observed discharge; name it with --column observed=NAME"
        )
    rest = replace(
        options,
        columns={role: patterns for role, patterns in options.columns.items() if role != OBSERVED},
        plain_discharge=SISTER,
        preferred_unit=observations.variables[OBSERVED].attrs.get("units"),
        is_joined=True,
    )
    labels = observations.coords.get(STATION)
    record = read_files(
        files,
        rest,
        table,
        log,
        None if labels is None else StationIndex(labels.values),
        map,
    )
    log.file_logs += told.file_logs
    stated = record.variables[SISTERS].attrs if SISTERS in record.variables else {"units": ""}
    quantity = observations.variables[OBSERVED].attrs.get("quantity")
    if quantity and OBSERVED not in options.columns and not {"units", "quantity"} & stated.keys():
        raise InputError(
            f"{observations.name} holds a {quantity}, and {record.name} states no unit; give it "
            "with --units sister=UNIT, or name the gauge's series with --column observed=NAME"
        )
    if is_grid(record) and (labels is not None or STATION in observations.variables[OBSERVED].dims):
        _locate(observations, Options(), table)
        return add_gauges(record, observations)
    return add_observations(record, observations, log.notes)


def _check_unit_keys(options: Options, log: ReadingLog) -> None:
    unknown = options.units.keys() - {*SERIES_ROLES, LEAD_TIME, *options.columns}
    for file_log in log.file_logs if unknown else ():
        names = [name for group in file_log.used.values() for name in group]
        unknown -= {*names, *map(without_unit, names)}
    if unknown:
        raise InputError(
            f"--units {listing(sorted(unknown))}=... (units= in Python) names neither a column in "
            f"use nor one of {', '.join(SERIES_ROLES[:5])}"
        )


def _locate(record: Record, options: Options, table: StationTable | None) -> None:
    """Area, latitude and periods: options go before the table, and the table before the file."""
    if table is not None and STATION in record.coords:
        labels = record.coords[STATION].values.tolist()
        faults = (
            record.coords[READ_ERROR].values if READ_ERROR in record.coords else [""] * len(labels)
        )
        rows = [
            table.index.find(x) if f else table.row(x) for x, f in zip(labels, faults, strict=True)
        ]
        record.take_coords(table.coords(rows))
    elif table is not None:
        row = table.row(record.station, file_stem(record.name))
        record.station = table.label(record.station, file_stem(record.name))
        record.take_coords(table.coords(row))
    for name in ("area", "latitude"):
        value = getattr(options, name)
        if isinstance(value, xr.DataArray) and value.ndim:
            record.coords[name] = _by_label(value, name, record)
        elif value is not None:
            record.coords[name] = xr.Variable((), float(value))


def _by_label(value: xr.DataArray, name: str, record: Record) -> xr.Variable:
    try:
        return value.sel({dim: record.coords[str(dim)].values for dim in value.dims}).variable
    except (KeyError, ValueError):
        raise InputError(
            f"{name} is given along {listing(value.dims)}, but not for each label of "
            f"{record.name}; give it those labels, or give one number"
        ) from None


def _match_units(record: Record, options: Options, notes: list[str]) -> None:
    """Bring the sisters to the unit of the observations."""
    flows = [name for name in (OBSERVED, SISTERS) if name in record.variables]
    if not flows:
        return
    leading = record.variables[flows[0]]
    if len(flows) == 2:
        _share_quantity(record)
    if options.area is not None and not {"units", "quantity"} & leading.attrs.keys():
        leading.attrs["units"] = "m3 s-1"
        role = flows[0].removesuffix("_prediction")
        warn(
            f"{record.name} states no unit of discharge; with --area it is taken to be m3/s, and "
            f"--units {role}=UNIT says otherwise"
        )
    if len(flows) == 1:
        return
    theirs = record.variables[SISTERS].attrs.get("units")
    unit = leading.attrs.get("units", theirs)
    if unit is not None:
        if "units" not in leading.attrs:
            notes.append(f"observed states no unit, and is taken to be in {unit} like the sisters")
        elif theirs is None:
            notes.append(f"the sisters state no unit, and are taken to be in {unit} like observed")
        elif theirs != unit:
            notes.append(f"the sisters are converted from {theirs} to {unit}")
        leading.attrs["units"] = unit
        record.convert(SISTERS, unit)


def _share_quantity(record: Record) -> None:
    """Observations and sisters must measure the same, even if only one of them says what."""
    both = [record.variables[name].attrs for name in (OBSERVED, SISTERS)]
    stated = [quantity_of(attrs) for attrs in both if {"units", "quantity"} & attrs.keys()]
    if len(set(stated)) > 1:
        raise InputError(
            f"{record.name}: the observations are of {stated[0]}, and the sisters of {stated[1]}; "
            "name the right ones with --column observed=NAME, or correct a unit with --units"
        )
    for attrs in both if stated and stated[0].signed else ():
        attrs["quantity"] = str(stated[0])


def _dataset(record: Record) -> xr.Dataset:
    order = [OBSERVED, SISTERS, *FORCING]
    variables = {name: record.variables[name] for name in order if name in record.variables}
    variables |= record.variables
    dims = {dim for variable in variables.values() for dim in variable.dims}
    coords = {n: c for n, c in record.coords.items() if set(c.dims) <= dims and n not in variables}
    if record.station is not None and STATION not in dims:
        coords[STATION] = xr.Variable((), np.array(record.station))
    for name, unit in _PLACE_UNITS.items():
        if name in coords and name not in dims and not coords[name].attrs:
            coords[name] = xr.Variable(coords[name].dims, coords[name].data, {"units": unit})
    for variable in variables.values():
        if variable.attrs.get("grid_mapping", "") not in coords:
            variable.attrs.pop("grid_mapping", None)
    attrs = {"hint": "; ".join(record.hints)} if record.hints else {}
    if not record.has_series:
        return with_valid_time(xr.Dataset(variables, coords, attrs))
    zone = {"utc_offset": record.axis.utc_offset} if record.axis.utc_offset else {}
    time = xr.IndexVariable(TIME, record.axis.values(), zone)
    return xr.Dataset(variables, {TIME: time, **coords}, attrs)
