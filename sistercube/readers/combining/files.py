"""Read several files, and decide whether they are stations, sisters, periods or variables."""

import glob
import os
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from sistercube.cube.names import FORCING, ISSUE_TIME, SISTER, SISTERS, STATION, TIME, listing
from sistercube.cube.units import same_units
from sistercube.errors import InputError
from sistercube.readers.combining.alignment import follow_on, have_same_values
from sistercube.readers.combining.issues import join_issues
from sistercube.readers.combining.one_place import (
    file_labels,
    file_stem,
    join_periods,
    merge_one_place,
)
from sistercube.readers.combining.remote import Map, describe_files
from sistercube.readers.combining.station_table import StationIndex, StationTable
from sistercube.readers.combining.stations import BlockStore, stack_stations
from sistercube.readers.meaning.likeness import check_shift_and_scale
from sistercube.readers.one_file import read_file
from sistercube.readers.options import HALVES, KEY_ROLES, OBSERVED, Options
from sistercube.readers.record import FileLog, ReadingLog, Record

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
_Files = dict[str, Record | InputError]
_MANY_FILES = 20
_REMOTE_FILES = 100
#: So many files are read here all the same, to see what they are and whether they are sound.
_FIRST_FILES = 8


def expand_paths(paths: Paths) -> list[Path]:
    """The files that are meant. Patterns are expanded, since not every shell does that."""
    if hasattr(paths, "to_xarray") or hasattr(paths, "data_vars"):
        raise InputError(
            f"read takes the paths of files, not a {type(paths).__name__}; run, fit and the others "
            "take that as it is"
        )
    given = (
        [paths]
        if isinstance(paths, str | os.PathLike) or not isinstance(paths, Iterable)
        else paths
    )
    found: list[Path] = []
    for item in given:
        if not isinstance(item, str | os.PathLike):
            raise InputError(f"read takes the paths of files, not {type(paths).__name__}")
        if "://" in str(item):
            raise InputError(f"{item} is an address; download the file, and give its path")
        name = os.path.expanduser(item)
        matches = [] if os.path.lexists(name) else sorted(glob.glob(name))
        found += map(Path, matches or [name])
    if not found:
        raise InputError("no file was given; give the path of at least one")
    if len(set(found)) < len(found):
        repeated = next(path for path in found if found.count(path) > 1)
        raise InputError(f"{repeated} is given twice; give each file once")
    return found


def read_files(
    paths: list[Path],
    options: Options,
    table: StationTable | None,
    log: ReadingLog,
    known_stations: StationIndex | None = None,
    map: Map | None = None,
) -> Record:
    """The files as one record. ``known_stations`` are those that observations are at hand for."""
    options = replace(options, file_count=len(paths))
    if len(paths) == 1:
        part = read_file(paths[0], options)
        log.file_logs += part.file_logs
        if options.along != STATION or STATION in part.coords:
            return part
        return _stations({part.name: part}, options, table, log)
    known_stations = known_stations or (table.index if table else None)
    if map is not None and len(paths) > _REMOTE_FILES and options.along in (None, STATION):
        record = _read_on_workers(paths, options, table, log, known_stations, map)
        if record is not None:
            return record
    files, file_logs = _read_each(paths, options)
    log.file_logs += file_logs
    parts = [part for part in files.values() if isinstance(part, Record)]
    faults = [fault for fault in files.values() if isinstance(fault, InputError)]
    if not parts:
        raise InputError(f"none of the {len(paths)} files can be read. {faults[0]}")
    _check_named(parts, options)
    if options.along in (None, TIME) or any(part.station for part in parts):
        joined = join_issues(parts, log.notes)
        if len(joined) == 1 < len(parts) and not faults and options.along != STATION:
            return joined[0]
        if len(joined) < len(parts):
            files = {n: f for n, f in files.items() if isinstance(f, InputError)}
            files |= {part.name: part for part in joined}
            parts = joined
            options = replace(options, along=None) if options.along == TIME else options
    along = options.along or _infer(parts, known_stations)
    if faults and along != STATION:
        raise faults[0]
    if along == STATION:
        return _stations(_by_station(files), options, table, log)
    log.notes.append(
        f"the {len(parts)} files are joined as {'periods' if along == TIME else 'one place'}"
    )
    return join_periods(parts) if along == TIME else merge_one_place(parts, options.area, log.notes)


def _read_on_workers(
    paths: list[Path],
    options: Options,
    table: StationTable | None,
    log: ReadingLog,
    known_stations: StationIndex | None,
    map: Map,
) -> Record | None:
    """The files as lazy stations, or None unless each holds just one station of its own."""
    files = dict(zip((str(p) for p in paths), describe_files(paths, options, map), strict=True))
    parts = [part for part in files.values() if isinstance(part, Record)]
    if not parts or any(part.coords.keys() & {STATION, ISSUE_TIME} for part in parts):
        return None
    first = [part.load() for part in parts[:_FIRST_FILES]]
    if (options.along or _infer([*first, *parts[_FIRST_FILES:]], known_stations)) != STATION:
        return None
    if len(_group_by_station(files, table)) < len(files):
        return None
    _check_named(parts, options)
    check_shift_and_scale(*(p for p in first if _is_comparable(p)))
    log.file_logs += [
        part.file_logs[0]
        if isinstance(part, Record)
        else FileLog(name, notes=[f"not read: {part}"])
        for name, part in files.items()
    ]
    return _stations(files, options, table, log)


def _is_comparable(part: Record) -> bool:
    flows = [part.variables[name] for name in (OBSERVED, SISTERS) if name in part.variables]
    return len(flows) == 2 and same_units(*(flow.attrs.get("units") for flow in flows))


def _read_each(paths: list[Path], options: Options) -> tuple[_Files, list[FileLog]]:
    files: _Files = {}
    file_logs: dict[str, FileLog] = {}
    blocks = BlockStore()

    def read_one(path: Path, options: Options) -> None:
        try:
            files[str(path)] = part = read_file(path, options)
            file_logs[str(path)] = part.file_logs[0]
            if len(paths) > _MANY_FILES:
                blocks.take(part)
        except InputError as error:
            files[str(path)] = InputError(str(error))  # without the frames that hold its text
            file_logs[str(path)] = FileLog(str(path), notes=[f"not read: {error}"])

    for path in paths:
        read_one(path, options)
    parts = [part for part in files.values() if isinstance(part, Record)]
    has_sisters = any(SISTERS in part.variables for part in parts)
    if options.along == SISTER and options.plain_discharge == OBSERVED and not has_sisters:
        return _read_each(paths, replace(options, plain_discharge=SISTER))
    if options.stamp == "end" and options.along != STATION and has_sisters:
        # It is the model that stamps its steps at their end, and not the files beside it.
        for part in (part for part in parts if SISTERS not in part.variables):
            read_one(Path(part.name), replace(options, stamp=None))
    return files, list(file_logs.values())


def _check_named(parts: list[Record], options: Options) -> None:
    """Each column that the user named must be in some file."""
    held = {name for part in parts for name in part.variables}
    held |= {half for whole in held & HALVES.keys() for half in HALVES[whole]}
    for role, patterns in options.columns.items():
        if patterns and role not in KEY_ROLES and (SISTERS if role == SISTER else role) not in held:
            raise InputError(
                f"none of {listing((part.name for part in parts), 3)} has a column "
                f"{listing(patterns)!r} for --column {role}=; `sistercube inspect FILE` lists them"
            )


def _infer(parts: list[Record], known: StationIndex | None) -> str | None:
    """What several files are, where that is plain. `SISTER` stands for any files of one place."""
    kinds = {frozenset(part.variables) for part in parts}
    with_observed = [part for part in parts if OBSERVED in part.variables]
    with_sisters = [part for part in parts if SISTERS in part.variables]
    ids = {part.station for part in parts}
    if len(parts) == 1:
        is_whole = with_observed and len(parts[0].variables) > 1 and not parts[0].is_archive
        return STATION if is_whole else None
    if all(STATION in part.coords for part in parts):
        labels = [label for part in parts for label in part.coords[STATION].values.tolist()]
        if len(set(labels)) == len(labels):
            return STATION
    if len(kinds) == 1 and len(ids) == 1 and follow_on(parts, is_one_place=ids != {None}):
        return TIME
    if len(kinds) == 1 and None not in ids and len(ids) > 1:
        return STATION
    rows = {known.find(part.station, file_stem(part.name)) for part in parts} if known else set()
    if len(rows - {None}) > 1:
        return STATION
    if len(with_observed) > 1:
        verdicts = (
            have_same_values(with_observed[0], part, OBSERVED) for part in with_observed[1:]
        )
        if (with_sisters or len(kinds) > 1) and all(verdicts):
            return SISTER
        if len(with_observed) == len(parts) and (len(with_sisters) in (0, len(parts))):
            return STATION
    elif len(with_sisters) > 1:
        counts = {part.coords[SISTER].size for part in with_sisters}
        labels = [label for part in with_sisters for label in part.coords[SISTER].values.tolist()]
        if (
            counts == {1}
            or len(set(labels)) == len(labels)
            or with_observed
            or len(ids - {None}) == 1
        ):
            return SISTER
    elif len(kinds) == 1 and set(*kinds) & set(FORCING):
        return STATION
    else:
        return SISTER
    raise InputError(
        f"it is not plain how {listing((part.name for part in parts), 3)} belong together; add "
        "--along station, --along sister or --along time (along= in Python), or give the file "
        "of observations as --observed FILE"
    )


def _by_station(files: _Files) -> _Files:
    """Take files of several stations apart."""
    apart: _Files = {}
    for name, part in files.items():
        if isinstance(part, InputError) or STATION not in part.coords:
            apart[name] = part
            continue
        for row, label in enumerate(part.coords[STATION].values.tolist()):
            apart[f"{name}:{label}"] = part.of_station(row)
    return apart


def _group_by_station(
    files: _Files, table: StationTable | None
) -> dict[str, list[Record | InputError]]:
    """Label each file by its id or its name; the files of one id are one place."""
    groups: dict[str, list[Record | InputError]] = defaultdict(list)
    parts = [part for part in files.values() if isinstance(part, Record)]
    # An id that every file has, such as a model's name for its outlet, is no label.
    use_ids = len({part.station for part in parts}) > 1 or len(parts) == 1
    for label, part in zip(file_labels(list(files)), files.values(), strict=True):
        own = part.station if isinstance(part, Record) and use_ids else None
        groups[(own or label) if table is None else table.label(own, label)].append(part)
    return groups


def _stations(
    files: _Files, options: Options, table: StationTable | None, log: ReadingLog
) -> Record:
    groups = _group_by_station(files, table)
    files.clear()
    members: _Files = {}
    for label, group in groups.items():
        members[label] = _one_station(group, options, log)
        member = members[label]
        if table is not None and isinstance(member, Record):
            member.take_coords(table.coords(table.row(label)))
    log.notes.append(f"each of {len(members)} stations comes from its own file")
    return stack_stations(members, log.notes)


def _one_station(
    group: list[Record | InputError], options: Options, log: ReadingLog
) -> Record | InputError:
    parts = [part for part in group if isinstance(part, Record)]
    if len(group) == 1 or len(parts) < len(group):
        return next((fault for fault in group if isinstance(fault, InputError)), group[0])
    try:
        if follow_on(parts, is_one_place=True):
            return join_periods(parts)
        return merge_one_place(parts, options.area, log.notes)
    except InputError as error:
        return error
