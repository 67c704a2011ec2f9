"""Join the records of one place: other variables, other sisters, other years, or observations."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import xarray as xr

from sistercube.cube.names import (
    ISSUE_TIME,
    READ_ERROR,
    SISTER,
    SISTERS,
    STATION,
    TIME,
    listing,
)
from sistercube.errors import InputError, warn
from sistercube.readers.combining.alignment import (
    align_forecasts,
    align_labels,
    align_times,
    check_overlap,
    have_same_values,
    merge_coords,
)
from sistercube.readers.combining.station_table import StationIndex
from sistercube.readers.meaning.likeness import check_copy
from sistercube.readers.options import OBSERVED
from sistercube.readers.parsing.time_axis import spread, union
from sistercube.readers.record import Record


def file_stem(name: str) -> str:
    """A file's name without its folder and its extensions."""
    path = Path(name)
    return (
        Path(path.stem).stem if path.suffix.lower() in (".gz", ".bz2", ".xz", ".zip") else path.stem
    )


def file_labels(names: list[str]) -> list[str]:
    """A label for each file: its stem, or else what tells it from the others."""
    for label in (
        file_stem,
        lambda n: Path(n).parent.name,
        lambda n: f"{Path(n).parent.name}_{file_stem(n)}",
        lambda n: Path(n).name,
    ):
        if len(set(labels := [label(name) for name in names])) == len(names) and all(labels):
            return labels
    return names


def merge_one_place(parts: list[Record], area: object, notes: list[str]) -> Record:
    """Merge files of one place. The sisters of all of them are stacked."""
    if len(parts) == 1:
        return parts[0]
    parts = align_forecasts(parts)
    check_overlap(max(parts, key=lambda part: part.axis.length), parts)
    base = next((part for part in parts if SISTERS in part.variables), parts[0])
    parts = align_times([align_labels(part, base) for part in parts])
    ids = list(dict.fromkeys(part.station for part in parts if part.station))
    result = Record(listing((p.name for p in parts), 2), parts[0].axis, {}, merge_coords(parts))
    result.station = ids[0] if len(ids) == 1 else None
    result.hints = list(dict.fromkeys(hint for part in parts for hint in part.hints))[:3]
    result.file_logs = [file_log for part in parts for file_log in part.file_logs]
    result.is_guess = any(part.is_guess for part in parts)
    for name in dict.fromkeys(name for part in parts for name in part.variables):
        holders = [part for part in parts if name in part.variables]
        if name == SISTERS:
            _stack_sisters(result, holders, area)
        elif (variable := _choose_series(name, holders, parts, notes)) is not None:
            result.variables[name] = variable
    return result


def _choose_series(
    name: str, holders: list[Record], parts: list[Record], notes: list[str]
) -> xr.Variable | None:
    """The one series of a name that several files have: a measured one before a model's copy."""

    def rank(part: Record) -> tuple[bool, bool]:
        return name in part.weak, name != OBSERVED and SISTERS in part.variables

    best = [part for part in holders if rank(part) == min(map(rank, holders))]
    for part in holders:
        if rank(part) != rank(best[0]):
            part.log_unused(name, f"another file gives {name}")
    if len(best) < len(holders):
        notes.append(f"{name} is taken from {best[0].name}")
    differing = next(
        (part for part in best[1:] if have_same_values(best[0], part, name) is False), None
    )
    if differing is None:
        return _fill_from_each([part.variables[name] for part in best])
    if name != OBSERVED and any(SISTERS in part.variables for part in parts):
        notes.append(f"{name} differs between the files, and is left out")
        return None
    remedy = (
        "give the right one as --observed FILE"
        if name == OBSERVED
        else f"name one with --column {name}=NAME"
    )
    raise InputError(
        f"{best[0].name} and {differing.name} differ in {name}; {remedy}, or add --along station "
        "if they are different places"
    )


def _fill_from_each(variables: list[xr.Variable]) -> xr.Variable:
    result = variables[0]
    for other in variables[1:]:
        result = result.fillna(other)
    result.attrs = {**variables[-1].attrs, **variables[0].attrs}
    return result


def _stack_sisters(result: Record, holders: list[Record], area: object) -> None:
    if len(holders) == 1:
        result.variables[SISTERS] = holders[0].variables[SISTERS]
        result.coords |= {n: c for n, c in holders[0].coords.items() if SISTER in c.dims}
        return
    stated = [part.variables[SISTERS].attrs.get("units") for part in holders]
    unit = next(filter(None, stated), None)
    for part in holders if unit else ():
        part.coords = result.coords | part.coords
        part.convert(SISTERS, str(unit), area)
    own = [part.coords[SISTER].values.tolist() for part in holders]
    files = file_labels([part.name for part in holders])
    labels = [label for some in own for label in some]
    if all(len(some) == 1 for some in own):
        labels = files
    elif len(set(labels)) < len(labels):
        labels = [
            f"{file}_{label}" for file, some in zip(files, own, strict=True) for label in some
        ]
    sisters = [part.variables[SISTERS] for part in holders]
    if len({frozenset(variable.dims) for variable in sisters}) > 1:
        raise InputError(
            f"the sisters of {result.name} differ in their dimensions; make them alike"
        )
    stacked = xr.Variable.concat(sisters, SISTER, combine_attrs="drop_conflicts")
    result.variables[SISTERS] = stacked
    result.coords[SISTER] = xr.Variable(SISTER, np.array(labels))


def join_periods(parts: list[Record]) -> Record:
    """Join files that hold successive periods of the same series."""
    parts = sorted(parts, key=lambda part: part.axis.first)
    first = parts[0]
    if archives := [part.name for part in parts if part.is_archive]:
        raise InputError(
            f"the forecasts in {listing(archives, 3)} do not continue each other; leave out --along"
        )
    axis = union([part.axis for part in parts], [part.name for part in parts])
    parts = [align_labels(part, first) for part in parts]
    positions = np.concatenate([part.axis.positions_on(axis) for part in parts])
    for before, part in pairwise(parts):
        if part.axis.first <= before.axis.last:
            raise InputError(
                f"{before.name} ({before.axis.describe()}) and {part.name} "
                f"({part.axis.describe()}) have duplicate times; remove them from one"
            )
        labels: list[list[object]] = [
            p.coords[SISTER].values.tolist() if SISTERS in p.variables else []
            for p in (first, part)
        ]
        if part.variables.keys() != first.variables.keys() or labels[0] != labels[1]:
            raise InputError(
                f"{first.name} and {part.name} hold different series, so one cannot "
                "continue the other"
            )
    variables = {}
    for name, variable in first.variables.items():
        unit = next(filter(None, (part.variables[name].attrs.get("units") for part in parts)), None)
        for part in parts if unit else ():
            part.convert(name, str(unit))
        whole = xr.Variable.concat([part.variables[name] for part in parts], TIME)
        data = spread(whole.data, variable.dims.index(TIME), positions, axis.length)
        variables[name] = xr.Variable(variable.dims, data, whole.attrs)
    is_one_issue = ISSUE_TIME in merge_coords(parts)
    coords = {n: coord for n, coord in first.coords.items() if n != ISSUE_TIME or is_one_issue}
    name = listing((part.name for part in parts), 2)
    return replace(first, name=name, axis=axis, variables=variables, coords=coords)


def add_observations(record: Record, observations: Record, notes: list[str]) -> Record:
    """Give a record the observations of another, matched by time and by station."""
    own = observations.variables[OBSERVED]
    coords = {name: c for name, c in observations.coords.items() if set(c.dims) <= set(own.dims)}
    observations = replace(observations, variables={OBSERVED: own}, coords=coords)
    check_overlap(record, [observations])
    has_stations = [STATION in part.coords for part in (record, observations)]
    if has_stations == [False, True]:
        observations = _one_station(observations, record)
    elif has_stations == [True, False]:
        raise InputError(
            f"{record.name} has {record.coords[STATION].size} stations, but {observations.name} "
            "holds one series; give observations for each station, or add --along sister"
        )
    ids = [part.station for part in (record, observations)]
    if all(id_ and id_[-1].isdigit() for id_ in ids) and StationIndex(ids[:1]).find(ids[1]) is None:
        warn(f"{record.name} is of station {ids[0]}, but the observations are of {ids[1]}")
    record, observations = align_times([record, align_labels(observations, record)])
    if OBSERVED in record.variables:
        notes.append(f"observed is taken from {observations.name}")
        record.log_unused(OBSERVED, "replaced by --observed")
        check_copy(record.name, record.variables[OBSERVED], observations.variables[OBSERVED])
    coords = {
        n: c for n, c in merge_coords([observations]).items() if n != ISSUE_TIME
    } | record.coords
    faults = [
        part.coords[READ_ERROR].values
        for part in (record, observations)
        if READ_ERROR in part.coords
    ]
    if len(faults) == 2:
        coords[READ_ERROR] = xr.Variable(STATION, np.where(faults[0] != "", *faults))
    variables = record.variables | observations.variables
    return replace(record, variables=variables, coords=coords, station=ids[1] or ids[0])


def _one_station(observations: Record, record: Record) -> Record:
    labels = observations.coords[STATION].values.tolist()
    row = (
        0 if len(labels) == 1 else StationIndex(labels).find(record.station, file_stem(record.name))
    )
    if row is None:
        raise InputError(
            f"{observations.name} has the stations {listing(labels)}, and {record.name} is named "
            "for none of them; rename it, or give the observations of its station alone"
        )
    return observations.of_station(row)
