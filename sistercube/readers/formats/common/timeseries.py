"""A file's separate time series, each with its own times and labels, as one `Source`.

A file may hold many parameters, stations and time steps. The discharges, or what the user names,
decide the record's step and stations. The rest is kept where it fits them.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube import units
from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, SISTER, STATION, TIME, listing
from sistercube.cube.time import DAY
from sistercube.errors import InputError, warn
from sistercube.readers import limits
from sistercube.readers.formats.common.file import File
from sistercube.readers.formats.common.parameters import Holds
from sistercube.readers.meaning.names import is_glob, select
from sistercube.readers.meaning.vocabulary import DISCHARGE, OTHER, WATER_LEVEL, WATER_TEMPERATURE
from sistercube.readers.options import KEY_ROLES, OBSERVED
from sistercube.readers.source import STANDARD, Series, Source, Stamps

_PLACE_RANGES = {"area": (1e-9, 1e8), "latitude": (-90, 90), "longitude": (-180, 360)}
_NOT_FORCING = (DISCHARGE, OTHER, WATER_LEVEL, WATER_TEMPERATURE)


@dataclass(eq=False)
class TimeSeries:
    """The values of one parameter at one station."""

    #: The same for each station, and what ``--column`` takes.
    name: str
    holds: Holds
    stamps: Stamps
    values: np.ndarray
    fault: str | None = None
    unit: str | None = None
    #: None if the series holds for any station of the file.
    station: str | None = None
    #: Any of ``area`` in km², ``latitude`` and ``longitude``. NaN is unknown.
    place: dict[str, float] = field(default_factory=dict)
    #: What tells it from another series of the same name and station, such as a sensor.
    detail: str = ""
    #: The ensemble member, and the time of issue in seconds UTC: one, or one for each value.
    member: Any = None
    issued: Any = None
    #: In a table, its column's header and position, which ``--column`` takes too.
    column: str = ""
    position: int | None = None
    #: The usual distance of its times in seconds, which `assemble` finds. One value has none.
    step: int | None = None

    @property
    def is_discharge(self) -> bool:
        return self.holds[0] == DISCHARGE

    @property
    def pace(self) -> str:
        """Series of different paces cannot share a time axis."""
        if self.stamps.months or (self.step or 0) > 27 * DAY:
            return (
                "yearly" if self.stamps.months == 12 or (self.step or 0) > 300 * DAY else "monthly"
            )
        return "subdaily" if (self.step or DAY) < 0.75 * DAY else "daily"

    @property
    def utc(self) -> np.ndarray:
        offsets = self.stamps.offsets
        return self.stamps.values if offsets is None else self.stamps.values - offsets


def assemble(file: File, found: Iterable[TimeSeries]) -> Source:
    """Lay time series out over their common members, times, stations and lead times."""
    found = list(found)
    series = _name_apart(_join_pieces([one for one in found if len(one.values)]))
    if not series:
        raise InputError(f"{file.path} holds no values; ask its source for another period")
    source = Source(str(file.path), "", series[0].stamps, [], notes=file.notes)
    _check_empty(file, found)
    series = _choose(file, _pick_columns(file, series), source)
    times = _common_times(series, source)
    leads = _lead_times(series, times, source)
    _set_axis(series, times, source)
    _set_stations(series, source)
    members = [one.member for one in series if one.member is not None]
    if members:
        source.coords[SISTER] = xr.Variable(SISTER, pd.unique(np.concatenate(members)).astype(str))
    for name, group in _grouped(series, lambda one: one.name).items():
        source.series.append(_lay_out(name, group, times, leads, source))
    source.notes[:] = dict.fromkeys(source.notes)
    return source


def _check_empty(file: File, series: list[TimeSeries]) -> None:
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


def _grouped(
    series: Iterable[TimeSeries], key: Callable[[TimeSeries], Hashable]
) -> dict[Any, list[TimeSeries]]:
    groups = defaultdict(list)
    for one in series:
        groups[key(one)].append(one)
    return groups


def _join_pieces(series: list[TimeSeries]) -> list[TimeSeries]:
    """Make one series of a parameter's members, issues and stretches of time at one station."""

    def key(one: TimeSeries) -> Hashable:
        labels = one.name, one.station, one.detail, one.unit, one.holds
        return labels, one.member is None, one.issued is None

    joined, steps = [], {}
    for pieces in _grouped(series, key).values():
        one = replace(pieces[0], fault=next((p.fault for p in pieces if p.fault), None))
        if len(pieces) > 1:
            one.values = np.concatenate([piece.values for piece in pieces])
            one.stamps = _concatenate([piece.stamps for piece in pieces])
        for label, dtype in (("member", object), ("issued", "int64")):
            if getattr(one, label) is not None:
                each = [np.full(len(p.values), getattr(p, label), dtype) for p in pieces]
                setattr(one, label, np.concatenate(each))
        if id(one.stamps) not in steps:  # A wide table's columns share their stamps.
            distances = np.sort(np.diff(np.sort(one.stamps.values)))
            distances = distances[distances > 0]
            steps[id(one.stamps)] = int(distances[len(distances) // 4]) if distances.size else None
        one.step = steps[id(one.stamps)]
        joined.append(one)
    return joined


def _concatenate(pieces: Sequence[Stamps]) -> Stamps:
    starts = np.cumsum([0, *(len(piece.values) for piece in pieces)])

    def place(index: int) -> str:
        number = int(np.searchsorted(starts, index, "right")) - 1
        return pieces[number].place(index - int(starts[number]))

    offsets = [np.zeros_like(p.values) if p.offsets is None else p.offsets for p in pieces]
    values = np.concatenate([piece.values for piece in pieces])
    return replace(pieces[0], values=values, offsets=np.concatenate(offsets), place=place)


def _name_apart(series: list[TimeSeries]) -> list[TimeSeries]:
    """Give a name one meaning, one pace, and one series at each station."""
    for group in _grouped(series, lambda one: one.name).values():
        if len({one.pace for one in group if one.step}) > 1:
            for one in group:
                one.name += f"_{one.pace}"
    first: dict[str, TimeSeries] = {}
    taken = set()
    for one in series:
        stem, count = one.name, 1
        while (one.name, one.station) in taken or _kind(first.setdefault(one.name, one)) != _kind(
            one
        ):
            count += 1
            one.name = f"{stem}_{one.detail if one.detail and count == 2 else count}"
        taken.add((one.name, one.station))
    return series


def _kind(one: TimeSeries) -> Hashable:
    return one.holds, one.member is None, one.issued is None, one.station is None


def _pick_columns(file: File, series: list[TimeSeries]) -> list[TimeSeries]:
    """Where the user names a table's own columns, keep their stations, and call them so."""
    names, columns = [one.name for one in series], [one.column for one in series]
    picked = []
    for role, patterns in file.options.columns.items():
        for pattern in () if role in KEY_ROLES else patterns:
            if select([pattern], names, by_position=False):
                continue
            by_name = [series[i] for i in select([pattern], columns, by_position=False) or ()]
            for one in by_name or [one for one in series if str(one.position) == pattern]:
                is_listed = by_name and file.options.along != STATION
                one.name = one.column if is_listed else pattern
                picked.append(one)
    stations = {None, *(one.station for one in picked)}
    return _name_apart([one for one in series if one.station in stations]) if picked else series


def _named(file: File, series: list[TimeSeries], roles: Iterable[str]) -> list[TimeSeries]:
    """The series that the user gives one of these roles. A glob prefers discharges."""
    found, names = [], [one.name for one in series]
    for pattern in (pattern for role in roles for pattern in file.options.columns.get(role, ())):
        matches = [series[i] for i in select([pattern], names, by_position=False) or ()]
        flows = [one for one in matches if one.is_discharge and is_glob(pattern)]
        found += flows or matches
    return found


def _choose(file: File, series: list[TimeSeries], source: Source) -> list[TimeSeries]:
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
    for name, (one, *_) in _grouped(series, lambda one: one.name).items():
        if name not in used and one in named:
            raise InputError(
                f"{file.path}: {name} is of {misfit(one) or 'other stations'} than "
                f"{leading[0].name}; leave it out of --column (columns= in Python)"
            )
        if name not in used:
            source.spent.append((name, f"ignored: {misfit(one) or 'other stations'}"))
    return kept


def _members(series: list[TimeSeries]) -> dict[str, frozenset]:
    """The members of each ensemble."""
    ensembles = _grouped((one for one in series if one.member is not None), lambda one: one.name)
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


def _common_times(series: list[TimeSeries], source: Source) -> dict[TimeSeries, np.ndarray]:
    """Each series' times in one frame: UTC below a day, and otherwise the local date."""
    paced = max(series, key=lambda one: one.step is not None)
    are_bounded = all(one.stamps.bounded for one in series)
    source.stamps = replace(paced.stamps, offsets=None, bounded=are_bounded)
    distinct = {id(one.stamps): one for one in series}
    if paced.pace == "subdaily":
        frames = {key: one.utc for key, one in distinct.items()}
        if any(o.stamps.offsets is not None and o.stamps.offsets.any() for o in distinct.values()):
            source.notes.append("times are converted to UTC")
    else:
        frames = {key: one.stamps.values for key, one in distinct.items()}
    for key, one in distinct.items():
        if one.stamps.bounded and not are_bounded:
            back = {"subdaily": one.step or 0, "daily": DAY // 2 + 1}.get(one.pace, 15 * DAY)
            frames[key] = frames[key] - back
            source.notes.append(f"{one.name} is stamped at a step's end, and dated by its start")
    if paced.pace != "subdaily" and paced.stamps.calendar == STANDARD and len(frames) > 1:
        # Series may be read at hours, or on days of the month, of their own.
        unit = {"daily": "M8[D]", "monthly": "M8[M]", "yearly": "M8[Y]"}[paced.pace]
        starts = {
            k: t.astype("M8[s]").astype(unit).astype("M8[s]").view("i8") for k, t in frames.items()
        }
        if len({frozenset(pd.unique(frames[key] - starts[key])) for key in frames}) > 1:
            frames = starts
    return {one: frames[id(one.stamps)] for one in series}


def _lead_times(
    series: list[TimeSeries], times: dict[TimeSeries, np.ndarray], source: Source
) -> dict[TimeSeries, np.ndarray]:
    """The lead time of each forecast value. A single issue becomes a coordinate instead."""
    leads = {
        one: one.utc - one.issued
        for one in series
        if one.issued is not None and one.holds[1] != OBSERVED and (one.utc > one.issued).any()
    }
    flows = [one for one in leads if one.is_discharge] or list(leads)
    if not flows:
        return {}
    if all((one.issued == flows[0].issued[0]).all() for one in flows):
        issued = int(times[flows[0]][0] - leads[flows[0]][0])
        source.coords[ISSUE_TIME] = xr.Variable((), np.datetime64(issued, "s"))
        leads = {one: lead for one, lead in leads.items() if np.ptp(one.issued)}
    if leads:
        ahead = np.unique(np.concatenate(list(leads.values())))
        source.coords[LEAD_TIME] = xr.Variable(LEAD_TIME, ahead[ahead >= 0].astype("m8[s]"))
        if ahead[0] < 0:
            source.notes.append("values from before a forecast's time of issue are left out")
    return leads


def _set_axis(
    series: list[TimeSeries], times: dict[TimeSeries, np.ndarray], source: Source
) -> None:
    distinct = list({id(times[one]): one for one in series}.values())
    if len(distinct) == 1 and (np.diff(times[series[0]]) > 0).all():
        source.stamps = replace(
            source.stamps, values=times[series[0]], place=distinct[0].stamps.place
        )
        return
    every = _concatenate([replace(one.stamps, values=times[one]) for one in distinct])
    values, first = np.unique(every.values, return_index=True)
    source.stamps = replace(
        source.stamps, values=values, place=lambda i: every.place(int(first[i]))
    )


def _set_stations(series: list[TimeSeries], source: Source) -> None:
    stations = list(dict.fromkeys(one.station for one in series if one.station is not None))
    if len(stations) > 1:
        source.coords[STATION] = xr.Variable(STATION, np.array(stations))
    elif stations:
        source.station = stations[0]
    for name, (low, high) in _PLACE_RANGES.items():
        told = (one for one in reversed(series) if low <= one.place.get(name, np.nan) <= high)
        known = {one.station: one.place[name] for one in told}
        if known:
            values = [known.get(label, known.get(None, np.nan)) for label in stations]
            source.coords[name] = xr.Variable(STATION, values or [known[None]]).squeeze()


def _lay_out(
    name: str,
    group: list[TimeSeries],
    times: dict[TimeSeries, np.ndarray],
    leads: dict[TimeSeries, np.ndarray],
    source: Source,
) -> Series:
    """One parameter's values at all its stations, as an array with NaN where it has none."""
    first, coords = group[0], source.coords
    has = {SISTER: first.member is not None, TIME: True, LEAD_TIME: any(o in leads for o in group)}
    has[STATION] = STATION in coords and first.station is not None
    labels = {
        dim: pd.Index(source.stamps.values if dim == TIME else coords[dim].values)
        for dim in (SISTER, TIME, STATION, LEAD_TIME)
        if has[dim]
    }
    shape = tuple(map(len, labels.values()))
    if np.prod(shape, dtype=float) - sum(len(o.values) for o in group) > limits.MAX_ABSENT_VALUES:
        sizes = " by ".join(f"{size:,} {dim}" for dim, size in zip(labels, shape, strict=True))
        raise InputError(
            f"{source.path}: {name} would be spread over {sizes}, beyond the limit of "
            f"{limits.MAX_ABSENT_VALUES:,} empty values; split the file"
        )
    data, faults = np.full(shape, np.nan), [one.fault for one in group if one.fault]
    unit = next((one.unit for one in group if one.unit), None)
    for one in group:
        own = {SISTER: one.member, TIME: times[one], STATION: [one.station]}
        if has[LEAD_TIME]:
            own[LEAD_TIME] = (one.utc - one.issued).astype("m8[s]")
        index = np.broadcast_arrays(*(labels[dim].get_indexer(own[dim]) for dim in labels))
        rows = np.flatnonzero(index[-1] >= 0)  # Negative lead times have no label.
        cells = np.ravel_multi_index([along[rows] for along in index], shape)
        if (np.diff(cells) <= 0).any() and (repeated := pd.Index(cells).duplicated()).any():
            later = int(repeated.argmax())
            earlier = one.stamps.place(int(rows[np.argmax(cells == cells[later])]))
            faults.append(
                f"{one.stamps.place(int(rows[later]))}: duplicate time in {name}, first seen at "
                f"{earlier.removeprefix(source.path + ', ')}; keep one value for each step"
            )
        try:
            data.reshape(-1)[cells] = _in_unit(one, unit)[rows]
        except InputError:
            faults.append(
                f"{source.path}: {name} is in {unit} at one station and in {one.unit} at "
                f"{one.station}; give each unit a file of its own"
            )
    quantity, origin = first.holds
    if origin is None and first.issued is not None and first.is_discharge:
        origin = SISTER
    fault = faults[0] if faults else None
    return Series(
        name, data, tuple(labels), None, unit, fault=fault, quantity=quantity, origin=origin
    )


def _in_unit(one: TimeSeries, unit: str | None) -> np.ndarray:
    if unit is None or units.same_units(one.unit, unit):
        return one.values
    return units.convert(xr.DataArray(one.values, attrs={"units": one.unit}), unit).values
