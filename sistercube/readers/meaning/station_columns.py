"""Tables that have a column for each station, as in ``Qobs_398, Qsim_398, Qobs_399, Qsim_399``."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import xarray as xr

from sistercube.cube.names import SISTER, STATION, TIME
from sistercube.readers.meaning.names import meaning, select, tokens, without_unit
from sistercube.readers.meaning.vocabulary import DISCHARGE, FLAG, OTHER
from sistercube.readers.options import OBSERVED, Options
from sistercube.readers.source import Series, Source


def find_station_columns(source: Source, options: Options) -> Options:
    """Stack such columns along `station`, and give the options that still apply after that."""
    flat = [s for s in source.series if s.in_memory and s.dims == (TIME,)]
    if len(flat) < 2 or STATION in source.coords:
        return options
    is_asked = options.along == STATION and options.file_count == 1
    groups = _pair_by_station(flat) if OBSERVED not in options.columns and len(flat) > 3 else {}
    if not groups and is_asked:
        names = [series.name for series in flat]
        chosen = select(options.columns.get(OBSERVED, ("*",)), names, by_position=False) or []
        columns = [flat[i] for i in chosen if meaning(names[i]).quantity in (None, DISCHARGE)]
        has_roles = any(meaning(series.name).origin for series in columns)
        if len(columns) > 1 and (
            OBSERVED in options.columns or (not has_roles and SISTER not in options.columns)
        ):
            role = OBSERVED if OBSERVED in options.columns else options.plain_discharge
            groups = {role: {without_unit(series.name): series for series in columns}}
            options = replace(
                options, columns={k: v for k, v in options.columns.items() if k != OBSERVED}
            )
    if groups:
        _stack(source, groups)
    return options


def _pair_by_station(columns: list[Series]) -> dict[str, dict[str, Series]]:
    """The columns by kind and station, if several stations each have observations and more."""
    if sum(meaning(series.name).origin == OBSERVED for series in columns[:100]) < 2:
        return {}
    groups: dict[str, dict[str, Series]] = defaultdict(dict)
    for series in columns:
        said = meaning(series.name)
        if said.label and said.quantity not in (FLAG, OTHER):
            kind = said.origin if said.quantity in (None, DISCHARGE) else said.quantity
            if kind and groups[kind].setdefault(_label(series.name), series) is not series:
                return {}
    stations = groups[OBSERVED].keys()
    paired = {kind: group for kind, group in groups.items() if group.keys() == stations}
    return paired if len(stations) > 1 and len(paired) > 1 else {}


def _label(name: str) -> str:
    """The part of a name that tells the station, as it is written."""
    label = set(meaning(name).label)
    pieces = without_unit(name).replace("_", " ").split()
    return "_".join(piece for piece in pieces if set(tokens(piece)) <= label) or "".join(
        meaning(name).label
    )


def _stack(source: Source, groups: dict[str, dict[str, Series]]) -> None:
    labels = list(next(iter(groups.values())))
    for kind, group in groups.items():
        columns = [group[label] for label in labels]
        stated = {series.unit or meaning(series.name).unit for series in columns}
        faults = [series.fault for series in columns if series.fault]
        if len(stated) > 1:
            faults.append(
                f"{source.path}: the stations' {kind} columns differ in unit; make them alike"
            )
        values = np.stack([series.data for series in columns]).T
        taken = set(map(id, columns))
        source.series = [series for series in source.series if id(series) not in taken]
        fault = faults[0] if faults else None
        source.series.append(Series(kind, values, (TIME, STATION), unit=stated.pop(), fault=fault))
    for series in source.series:
        series.position = None
    source.coords[STATION] = xr.Variable(STATION, np.array(labels))
    source.notes.append(f"the columns hold {len(labels)} stations")
