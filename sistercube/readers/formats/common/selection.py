"""Which of a file's time series make up the record.

A file may hold many parameters, stations and time steps. The discharges, or what the user names,
decide the record's step and stations. The rest is kept where it fits them.
"""

import re
from collections.abc import Iterable
from itertools import chain

import pandas as pd

from sistercube.cube.names import SISTER, STATION, listing
from sistercube.cube.time import DAY
from sistercube.errors import InputError, warn
from sistercube.readers.formats.common.file import File
from sistercube.readers.formats.common.timeseries import TimeSeries, group_by, name_apart
from sistercube.readers.meaning.names import is_glob, select
from sistercube.readers.meaning.vocabulary import DISCHARGE, OTHER, WATER_LEVEL, WATER_TEMPERATURE
from sistercube.readers.options import KEY_ROLES, OBSERVED
from sistercube.readers.source import Source

_NOT_FORCING = (DISCHARGE, OTHER, WATER_LEVEL, WATER_TEMPERATURE)


def check_empty(file: File, series: list[TimeSeries]) -> None:
    """Another quantity must not pass for a discharge that is announced and has no rows."""
    held = {(one.name, one.station) for one in series if one.is_discharge and len(one.values)}
    empty = [one for one in series if one.is_discharge and (one.name, one.station) not in held]
    if not empty or {OBSERVED, SISTER} & file.options.columns.keys():
        return
    what = listing(dict.fromkeys(" at ".join(filter(None, [o.name, o.station])) for o in empty))
    if not held:
        other = next(one.name for one in series if len(one.values))
        raise InputError(
            f"{file.path} has no values of {what}; fetch it again, or predict something else with "
            f"--column 'observed={other}' (columns= in Python)"
        )
    warn(f"{file.path} has no values of {what}, which is left out; check the export")


def pick_columns(file: File, series: list[TimeSeries]) -> list[TimeSeries]:
    """Where the user names a table's own columns, keep their stations, and call them so."""
    names, columns = [one.name for one in series], [one.column for one in series]
    picked = []
    for role, patterns in file.options.columns.items():
        listed = (p.split(",") if re.fullmatch(r"[\d,]+", p) else [p] for p in patterns)
        for pattern in () if role in KEY_ROLES else chain(*listed):
            if select([pattern], names, by_position=False):
                continue
            by_name = [series[i] for i in select([pattern], columns, by_position=False) or ()]
            for one in by_name or [one for one in series if str(one.position) == pattern]:
                is_listed = by_name and file.options.along != STATION
                one.name = one.column if is_listed else pattern
                picked.append(one)
    stations = {None, *(one.station for one in picked)}
    return name_apart([one for one in series if one.station in stations]) if picked else series


def choose_fitting(file: File, series: list[TimeSeries], source: Source) -> list[TimeSeries]:
    """The series that fit the leading ones in step, members and stations."""
    named = _named(file, series, file.options.columns.keys() - set(KEY_ROLES))
    leading = (
        _named(file, series, (OBSERVED, SISTER))
        or [one for one in series if one.is_discharge]
        or named
        or [one for one in series if one.holds[0] not in _NOT_FORCING]
        or [one for one in series if one.holds[0] == WATER_LEVEL]
        or series
    )
    leading = [one for one in leading if one.step] or leading
    leaders, members = set(leading), _members(series)
    _check_alike(file, leading, members)
    pace, step = leading[0].pace, min(one.step or DAY for one in leading)
    ensemble = next((members[one.name] for one in leading if one.name in members), None)

    def misfit(one: TimeSeries) -> str:
        # Flows of a moment can share a finer axis; amounts for a step cannot.
        is_off = one.step and (one.pace != pace or (pace == "subdaily" and one.step != step))
        if is_off and one not in leaders and not (one.is_discharge and one.pace == pace):
            return "another time step"
        if one.name in members and ensemble and members[one.name] != ensemble:
            return "another ensemble"
        return ""

    fitting = [one for one in series if not misfit(one)]
    main = [one for one in fitting if one in leaders or one.is_discharge]
    if file.options.along != STATION:
        _unite_named_places(main, named, source)
    stations = {None, *(one.station for one in main)}
    kept = [one for one in fitting if one.station in stations]
    used = {one.name for one in kept}
    for name, (one, *_) in group_by(series, lambda one: one.name).items():
        if name not in used and one in named:
            raise InputError(
                f"{file.path}: {name} is of {misfit(one) or 'other stations'} than "
                f"{leading[0].name}; leave it out of --column (columns= in Python)"
            )
        if name not in used:
            source.spent.append((name, f"ignored: {misfit(one) or 'other stations'}"))
    return kept


def _named(file: File, series: list[TimeSeries], roles: Iterable[str]) -> list[TimeSeries]:
    """The series that the user gives one of these roles. A glob prefers discharges."""
    found, names = [], [one.name for one in series]
    for pattern in (pattern for role in roles for pattern in file.options.columns.get(role, ())):
        matches = [series[i] for i in select([pattern], names, by_position=False) or ()]
        flows = [one for one in matches if one.is_discharge and is_glob(pattern)]
        found += flows or matches
    return found


def _members(series: list[TimeSeries]) -> dict[str, frozenset]:
    """The members of each ensemble."""
    ensembles = group_by((one for one in series if one.member is not None), lambda one: one.name)
    return {
        name: frozenset(label for one in group for label in pd.unique(one.member))
        for name, group in ensembles.items()
    }


def _check_alike(file: File, leading: list[TimeSeries], members: dict[str, frozenset]) -> None:
    paces = {one.name: one.pace for one in leading}
    ensembles = {name: members[name] for name in paces if name in members}
    for what, kinds in (("time steps", paces), ("members", ensembles)):
        if len(set(kinds.values())) > 1:
            first = next(one for one in leading if one.name in kinds)
            role = SISTER if SISTER in first.holds or first.name in members else OBSERVED
            raise InputError(
                f"{file.path}: {listing(kinds, 10)} differ in their {what}; choose with --column "
                f"'{role}={first.name}' (columns= in Python)"
            )


def _unite_named_places(main: list[TimeSeries], named: list[TimeSeries], source: Source) -> None:
    """Single series that the user names belong together, whatever the file calls their places."""
    chosen = [one for one in dict.fromkeys([*main, *named]) if one.station is not None]
    stations = list(dict.fromkeys(one.station for one in chosen))
    are_single = len({one.name for one in chosen}) == len(chosen)
    if len(stations) > 1 and are_single and len({o.station for o in chosen if o not in named}) < 2:
        source.notes.append(f"{listing(stations)} are taken for one place, as --column names them")
        for one in chosen:
            one.station = stations[0]
