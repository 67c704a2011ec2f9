"""Tables that have a column for each station, as in ``Qobs_398, Qsim_398, Qobs_399, Qsim_399``."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import xarray as xr

from sistercube.cube.names import FORCING, SISTER, STATION, TIME, listing
from sistercube.readers.meaning.names import meaning, select, tokens, without_unit
from sistercube.readers.meaning.vocabulary import DISCHARGE, FLAG, MEMBER_WORDS, OTHER
from sistercube.readers.options import OBSERVED, SERIES_ROLES, Options
from sistercube.readers.source import Series, Source

#: The columns by what they hold, and then by station. What they hold is a role or a quantity.
_Groups = dict[str, dict[str, Series]]


def find_station_columns(source: Source, options: Options) -> Options:
    """Stack such columns along `station`, and give the options that still apply after that."""
    flat = [s for s in source.series if s.in_memory and s.dims == (TIME,) and not s.quantity]
    if len(flat) < 2 or STATION in source.coords:
        return options
    is_asked = options.along == STATION and options.file_count == 1
    if options.along == STATION and not is_asked:  # Several files are stations themselves.
        is_asked = all(re.search(r"\d{3}", series.name) for series in flat)
    observed = (series for series in flat[:100] if meaning(series.name).origin == OBSERVED)
    if not is_asked and (OBSERVED in options.columns or len(list(observed)) < 2):
        return options
    named = _named_roles(flat, options) if is_asked else {}
    if not (groups := _group(flat, named, is_asked)):
        return options
    _stack(source, groups)
    stacked = set(named.values()) & groups.keys()
    return replace(options, columns={k: v for k, v in options.columns.items() if k not in stacked})


def _named_roles(columns: list[Series], options: Options) -> dict[int, str]:
    """The role that the user gives to each column, by its index."""
    names = [series.name for series in columns]
    roles: dict[int, str] = {}
    for role in (role for role in SERIES_ROLES if role in options.columns):
        for index in select(options.columns[role], names, by_position=False) or ():
            quantity = meaning(names[index]).quantity
            is_flow = quantity in (None, DISCHARGE) or "*" not in options.columns[role]
            if quantity != FLAG and (is_flow or role not in (OBSERVED, SISTER)):
                roles.setdefault(index, role)
    return roles


def _group(columns: list[Series], named: dict[int, str], is_asked: bool) -> _Groups:
    """The columns by kind and station, or nothing if they are not of several stations."""
    groups: _Groups = defaultdict(dict)
    passed_over = {*named.values(), FLAG, OTHER}
    for index, series in enumerate(columns):
        said = meaning(series.name)
        kind = (said.origin or DISCHARGE) if said.quantity in (None, DISCHARGE) else said.quantity
        if is_asked and re.fullmatch(
            r"[PT][_ ]\d+", series.name
        ):  # Alone, "P_1" could be anything.
            kind = str(meaning(series.name[0]).quantity)
        if index not in named and kind in passed_over:
            continue
        kind, label = named.get(index, kind), _label(series.name)
        if not label and kind == DISCHARGE and said.quantity is None:
            label = series.name
        if kind == OBSERVED and not label and is_asked:
            return {}  # The observations of one place.
        if label and groups[kind].setdefault(label, series) is not series:
            return {}
    observed, plain = groups.get(OBSERVED, {}), groups.pop(DISCHARGE, {})
    if SISTER not in groups and observed.keys() & plain.keys():
        groups[SISTER] = plain  # As in "Sub12, Sub12 (observed)".
    elif not observed and SISTER not in groups and is_asked:
        groups[DISCHARGE] = plain
    sisters = groups.get(SISTER, {})
    stations = observed.keys() | sisters.keys() | groups.get(DISCHARGE, {}).keys()
    if observed and sisters and not observed.keys() & sisters.keys():
        return {}
    are_members = any(MEMBER_WORDS & set(tokens(series.name)) for series in sisters.values())
    if are_members and not observed and SISTER not in named.values():
        return {}
    stations = stations or {x for kind in FORCING for x in groups.get(kind, ())}
    kept = {kind: group for kind, group in groups.items() if group and group.keys() <= stations}
    if len(stations) < 2 or (len(kept) < 2 and not is_asked):
        return {}
    if kept.keys() <= {DISCHARGE, OBSERVED}:  # With nothing to be paired with, names stay whole.
        return {k: {without_unit(s.name): s for s in group.values()} for k, group in kept.items()}
    return kept


def _label(name: str) -> str:
    """The part of a name that tells the station, as it is written."""
    label = set(meaning(name).label)
    pieces = without_unit(name).replace("_", " ").split()
    kept = (piece for piece in pieces if tokens(piece) and set(tokens(piece)) <= label)
    return "_".join(kept) or "".join(meaning(name).label)


def _stack(source: Source, groups: _Groups) -> None:
    placed = sorted(
        (s.position or 0, n, x) for g in groups.values() for n, (x, s) in enumerate(g.items())
    )
    labels = list(dict.fromkeys(label for *_, label in placed))
    absent = np.full(len(source.stamps.values), np.nan)
    for kind, group in groups.items():
        columns = list(group.values())
        stated = {series.unit or meaning(series.name).unit for series in columns}
        faults = [series.fault for series in columns if series.fault]
        if len(stated) > 1:
            faults.append(
                f"{source.path}: the stations' {kind} columns differ in unit "
                f"({listing(sorted(unit or 'none' for unit in stated))}); make them alike"
            )
        values = np.stack([group[x].data if x in group else absent for x in labels]).T
        taken = set(map(id, columns))
        source.series = [series for series in source.series if id(series) not in taken]
        fault = faults[0] if faults else None
        source.series.append(Series(kind, values, (TIME, STATION), unit=stated.pop(), fault=fault))
    for series in source.series:
        series.position = None
        if series.dims == (TIME,) and meaning(series.name).quantity == DISCHARGE:
            series.quantity = OTHER  # It is of none of the stations.
    source.coords[STATION] = xr.Variable(STATION, np.array(labels))
    source.notes.append(f"the columns hold {len(labels)} stations")
