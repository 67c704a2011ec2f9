"""Join the records of one place: other variables, other sisters, other years, or observations."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import xarray as xr

from sistercube.cube.names import READ_ERROR, SISTER, SISTERS, STATION, TIME, listing
from sistercube.errors import InputError, warn
from sistercube.readers.combining.station_table import StationIndex
from sistercube.readers.meaning.likeness import check_copy
from sistercube.readers.options import OBSERVED
from sistercube.readers.parsing.time_axis import Axis, spread, union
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


def _merged_coords(parts: list[Record]) -> dict[str, xr.Variable]:
    found = ((name, coord) for part in reversed(parts) for name, coord in part.coords.items())
    return {name: coord for name, coord in found if SISTER not in coord.dims}


def merge_one_place(parts: list[Record], area: object, notes: list[str]) -> Record:
    """Merge files of one place. The sisters of all of them are stacked."""
    if len(parts) == 1:
        return parts[0]
    _check_overlap(max(parts, key=lambda part: part.axis.length), parts)
    base = next((part for part in parts if SISTERS in part.variables), parts[0])
    parts = _align_times([_align_labels(part, base) for part in parts])
    ids = list(dict.fromkeys(part.station for part in parts if part.station))
    result = Record(listing((p.name for p in parts), 2), parts[0].axis, {}, _merged_coords(parts))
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
    axis = union([part.axis for part in parts], [part.name for part in parts])
    parts = [_align_labels(part, first) for part in parts]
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
    return replace(first, name=listing((p.name for p in parts), 2), axis=axis, variables=variables)


def add_observations(record: Record, observations: Record, notes: list[str]) -> Record:
    """Give a record the observations of another, matched by time and by station."""
    if OBSERVED not in observations.variables:
        raise InputError(
            f"{observations.name} has no observed discharge; name it with --column observed=NAME"
        )
    observations = replace(observations, variables={OBSERVED: observations.variables[OBSERVED]})
    _check_overlap(record, [observations])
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
    record, observations = _align_times([record, _align_labels(observations, record)])
    if OBSERVED in record.variables:
        notes.append(f"observed is taken from {observations.name}")
        record.log_unused(OBSERVED, "replaced by --observed")
        check_copy(record.name, record.variables[OBSERVED], observations.variables[OBSERVED])
    coords = _merged_coords([observations]) | record.coords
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


def _lay_on(part: Record, axis: Axis) -> Record:
    if part.axis == axis:
        return part
    positions = part.axis.positions_on(axis)
    variables = {
        name: xr.Variable(
            v.dims, spread(v.data, v.dims.index(TIME), positions, axis.length), v.attrs
        )
        for name, v in part.variables.items()
    }
    return replace(part, axis=axis, variables=variables)


def _align_times(parts: list[Record]) -> list[Record]:
    axis = union([part.axis for part in parts], [part.name for part in parts])
    return [_lay_on(part, axis) for part in parts]


def have_same_values(first: Record, second: Record, name: str) -> bool | None:
    """Whether two records have the same values wherever both have one; None if that is nowhere."""
    if first.axis.step != second.axis.step or first.axis.calendar != second.axis.calendar:
        return None
    a, b = first.variables[name], second.variables[name]
    start, end = max(first.axis.first, second.axis.first), min(first.axis.last, second.axis.last)
    if start > end or {**a.sizes, TIME: 0} != {**b.sizes, TIME: 0}:
        return None if start > end else False

    def shared(part: Record) -> np.ndarray:
        ends = [(time - part.axis.first) // part.axis.step.size for time in (start, end)]
        return (
            part.variables[name].isel({TIME: slice(ends[0], ends[1] + 1)}).transpose(*a.dims).values
        )

    x, y = shared(first), shared(second)
    both = ~np.isnan(x) & ~np.isnan(y)
    return bool(np.allclose(x[both], y[both], rtol=1e-6, atol=0)) if both.any() else None


def _check_overlap(first: Record, others: list[Record]) -> None:
    for other in others:
        axis = union([first.axis, other.axis], [first.name, other.name])
        a, b = first.axis.positions_on(axis), other.axis.positions_on(axis)
        if max(a[0], b[0]) > min(a[-1], b[-1]):
            raise InputError(
                f"there are no common time steps: {first.name} covers {first.axis.describe()}, and "
                f"{other.name} covers {other.axis.describe()}; check the files, or add --along "
                "station or --along time"
            )


def _align_labels(part: Record, base: Record) -> Record:
    """A record with its stations in the order of another's, and on the same grid."""
    variables, coords = dict(part.variables), dict(part.coords)
    sizes = {
        str(d): n for v in variables.values() for d, n in v.sizes.items() if d not in (SISTER, TIME)
    }
    theirs = {d: n for v in base.variables.values() for d, n in v.sizes.items()}
    for dim in sizes.keys() & theirs.keys():
        own, wanted = coords.get(dim), base.coords.get(dim)
        if own is None or wanted is None:
            if dim == STATION or sizes[dim] != theirs[dim]:
                raise InputError(
                    f"{part.name} and {base.name} cannot be matched without {dim} labels; add them"
                )
            continue
        if own.equals(wanted) or (
            own.shape == wanted.shape
            and own.dtype.kind == wanted.dtype.kind == "f"
            and np.allclose(own, wanted, rtol=1e-6)
        ):
            continue
        index = StationIndex(own.values.tolist())
        rows = [
            index.find(x) if dim == STATION else index.exact.get(str(x))
            for x in wanted.values.tolist()
        ]
        lacking = [x for x, row in zip(wanted.values.tolist(), rows, strict=True) if row is None]
        if len(lacking) == len(rows) or (lacking and dim != STATION):
            raise InputError(
                f"{part.name} has no {dim} {listing(lacking)} of {base.name}, only "
                f"{listing(own.values)}; give both the same labels"
            )
        if lacking:
            warn(f"{part.name} has no station {listing(lacking)}, whose values are left missing")
        found, taken = (
            xr.Variable(dim, [row is not None for row in rows]),
            [row or 0 for row in rows],
        )
        for group in (variables, coords):
            for name, variable in group.items():
                if dim in variable.dims:
                    blank = "" if variable.dtype.kind == "U" else np.nan
                    group[name] = variable.isel({dim: taken}).where(found, blank)
                    group[name].attrs = variable.attrs
        coords[dim] = wanted
    return replace(part, variables=variables, coords=coords)
