"""Join forecasts that come in a file for each issue, or for several, into one archive."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, SISTER, STATION, TIME, listing
from sistercube.cube.time import label
from sistercube.errors import InputError
from sistercube.readers.combining.alignment import (
    align_labels,
    align_times,
    follow_on,
    merge_coords,
    share_labels,
)
from sistercube.readers.meaning.forecasts import as_archive
from sistercube.readers.options import MEMBER, OBSERVED
from sistercube.readers.record import Record


def _issues(part: Record) -> tuple[object, ...]:
    return tuple(np.ravel(part.coords[ISSUE_TIME].values))


def join_issues(parts: list[Record], notes: list[str]) -> list[Record]:
    """The records, with one archive in place of each station's forecasts of the same variables."""
    groups: dict[object, list[Record]] = defaultdict(list)
    for part in parts:
        kind = (part.station, frozenset(part.variables.keys() - {OBSERVED}))
        groups[kind if ISSUE_TIME in part.coords and kind[1] else id(part)].append(part)
    joined = ([_join(g, notes)] if len(g) > 1 and _are_issues(g) else g for g in groups.values())
    return [part for group in joined for part in group]


def _are_issues(parts: list[Record]) -> bool:
    """Whether forecasts make one archive, and are not periods, stations or sisters."""

    def labels(dim: str) -> set[tuple[object, ...]]:
        return {tuple(np.ravel(part.coords.get(dim, ()))) for part in parts}

    is_ensemble = any(len(some) > 1 for some in labels(SISTER) | labels(MEMBER))
    is_archive = any(part.is_archive for part in parts)
    if len(labels(ISSUE_TIME)) > 1:
        return is_ensemble or is_archive or not follow_on(parts, is_one_place=False)
    # The same ensemble twice is a duplicate, unless observations show that the places differ.
    is_same = len(labels(SISTER)) == len(labels(STATION)) == 1 and not follow_on(parts, False)
    has_observed = any(OBSERVED in part.variables for part in parts)
    return is_same and not has_observed and (is_ensemble or len(labels(LEAD_TIME)) > 1)


def _join(parts: list[Record], notes: list[str]) -> Record:
    parts = [part if part.is_archive else as_archive(part) for part in parts]
    if len({part.axis.calendar for part in parts}) > 1:
        raise InputError(f"the calendars of {listing((p.name for p in parts), 3)} differ; use one")
    parts.sort(key=_issues)
    _check_duplicates(parts)
    share_labels(parts, (SISTER, MEMBER, LEAD_TIME, STATION))
    parts = align_times([align_labels(part, parts[0]) for part in parts])
    issues, places = np.unique(
        np.concatenate([p.coords[ISSUE_TIME] for p in parts]), return_inverse=True
    )
    variables = {}
    for name in dict.fromkeys(name for part in parts for name in part.variables):
        holders = [part for part in parts if name in part.variables]
        unit = next(filter(None, (p.variables[name].attrs.get("units") for p in holders)), None)
        for part in holders if unit else ():
            part.convert(name, str(unit))
        pieces = [part.variables.pop(name) for part in holders]
        if len({frozenset(piece.dims) for piece in pieces}) > 1:
            raise InputError(
                f"{name} differs in its dimensions between the issues; make them alike"
            )
        variables[name] = _latest(pieces) if TIME in pieces[0].dims else _stack(pieces, places)
    coords = merge_coords(parts) | {ISSUE_TIME: xr.Variable(ISSUE_TIME, issues)}
    coords |= {SISTER: parts[0].coords[SISTER]} if SISTER in parts[0].coords else {}
    notes.append(f"the {len(parts):,} files are joined as {len(issues):,} issues")
    name, logs = listing((p.name for p in parts), 2), [log for p in parts for log in p.file_logs]
    return replace(parts[0], name=name, variables=variables, coords=coords, file_logs=logs)


def _check_duplicates(parts: list[Record]) -> None:
    """An issue may be spread over files only if they differ in lead time."""
    counts = Counter(issue for part in parts for issue in _issues(part))
    for issue in (issue for issue, count in counts.items() if count > 1):
        holders = [part for part in parts if issue in _issues(part)]
        if pd.Index(np.concatenate([p.coords[LEAD_TIME] for p in holders])).has_duplicates:
            raise InputError(
                f"duplicate issue {label(issue)} in {listing((p.name for p in holders), 3)}; keep "
                "one forecast for each time of issue, or add --along station or --along sister"
            )


def _latest(pieces: list[xr.Variable]) -> xr.Variable:
    """Observations that come with each issue. A later file may have corrected an earlier one."""
    result = pieces[-1]
    for piece in reversed(pieces[:-1]):
        result = result.copy(data=result.fillna(piece).data)
    return result


def _stack(pieces: list[xr.Variable], places: np.ndarray) -> xr.Variable:
    whole = xr.Variable.concat(pieces, ISSUE_TIME, combine_attrs="drop_conflicts")
    order = np.argsort(places, kind="stable")
    starts = np.flatnonzero(np.diff(places[order], prepend=-1))
    if len(starts) == len(places):
        return whole if (np.diff(places) > 0).all() else whole.isel({ISSUE_TIME: order})
    along = whole.dims.index(ISSUE_TIME)
    merged = np.fmax.reduceat(whole.values.take(order, along), starts, along)
    return xr.Variable(whole.dims, merged, whole.attrs)
