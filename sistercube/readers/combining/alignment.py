"""Lay records on one time axis, and match their stations, grids and forecasts by label."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, SISTER, STATION, TIME, listing
from sistercube.errors import InputError, warn
from sistercube.readers import limits
from sistercube.readers.combining.station_table import StationIndex
from sistercube.readers.meaning.forecasts import as_archive
from sistercube.readers.options import MEMBER, OBSERVED
from sistercube.readers.parsing.time_axis import Axis, spread, union
from sistercube.readers.record import Record


def _spread_all(
    variables: dict[str, xr.Variable], dim: str, positions: np.ndarray, length: int
) -> dict[str, xr.Variable]:
    return variables | {
        name: xr.Variable(v.dims, spread(v.data, v.dims.index(dim), positions, length), v.attrs)
        for name, v in variables.items()
        if dim in v.dims
    }


def lay_on(part: Record, axis: Axis) -> Record:
    """A record on an axis that holds its own."""
    if part.axis == axis or not part.has_series:
        return replace(part, axis=axis)
    variables = _spread_all(part.variables, TIME, part.axis.positions_on(axis), axis.length)
    return replace(part, axis=axis, variables=variables)


def common_axis(parts: list[Record]) -> Axis:
    """The axis that holds the series of all records."""
    parts = [part for part in parts if part.has_series] or parts[:1]
    axis = union([part.axis for part in parts], [part.name for part in parts])
    zoned = next((part for part in parts if part.axis.utc_offset), None)
    if zoned and (unzoned := [part.name for part in parts if part.axis.utc_offset is None]):
        warn(
            f"the times of {zoned.name} are converted from UTC{zoned.axis.utc_offset:+g}, and "
            f"those of {listing(unzoned, 2)} are taken for UTC; if they are local, write "
            f"'# time zone: UTC{zoned.axis.utc_offset:+g}' above the table"
        )
    return replace(axis, utc_offset=zoned.axis.utc_offset) if zoned else axis


def align_times(parts: list[Record]) -> list[Record]:
    axis = common_axis(parts)
    return [lay_on(part, axis) for part in parts]


def have_same_values(first: Record, second: Record, name: str) -> bool | None:
    """Whether two records have the same values wherever both have one; None if that is nowhere."""
    a, b = first.variables[name], second.variables[name]
    if TIME not in a.dims or TIME not in b.dims:
        return a.equals(b)
    if first.axis.step != second.axis.step or first.axis.calendar != second.axis.calendar:
        return None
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


def check_overlap(first: Record, others: list[Record]) -> None:
    """Refuse series that share no step. Observations alone may end up to a year before the rest."""
    for other in (other for other in others if other.has_series and first.has_series):
        axis = union([first.axis, other.axis], [first.name, other.name])
        a, b = first.axis.positions_on(axis), other.axis.positions_on(axis)
        early, late = (first, other) if a[0] < b[0] else (other, first)
        gap = max(a[0], b[0]) - min(a[-1], b[-1])
        is_gauge = early.variables.keys() == {OBSERVED} and OBSERVED not in late.variables
        if gap > (axis.step.per_year if is_gauge else 0):
            raise InputError(
                f"there are no common time steps: {first.name} covers {first.axis.describe()}, and "
                f"{other.name} covers {other.axis.describe()}; check the files, or add --along "
                "station or --along time"
            )


def align_labels(part: Record, base: Record) -> Record:
    """A record with its stations in the order of another's, and on the same grid."""
    variables, coords = dict(part.variables), dict(part.coords)
    sizes = {
        str(d): n
        for v in variables.values()
        for d, n in v.sizes.items()
        if d not in (SISTER, TIME, ISSUE_TIME)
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


def merge_coords(parts: list[Record]) -> dict[str, xr.Variable]:
    found = ((name, coord) for part in reversed(parts) for name, coord in part.coords.items())
    coords = {name: coord for name, coord in found if SISTER not in coord.dims}
    issues = [part.coords[ISSUE_TIME] for part in parts if ISSUE_TIME in part.coords]
    if not all(issue.equals(issues[0]) for issue in issues):
        del coords[ISSUE_TIME]
    return coords


def follow_on(parts: list[Record], is_one_place: bool) -> bool:
    """Whether each file starts where another ends, or at least later if the place is known."""
    axes = sorted((part.axis for part in parts), key=lambda axis: axis.first)
    gaps = [(after.first - before.last) / before.step.size for before, after in pairwise(axes)]
    if any(part.is_archive for part in parts):
        return False
    return len({axis.step for axis in axes}) == 1 and all(
        g == 1 or (is_one_place and g > 0) for g in gaps
    )


def share_labels(parts: list[Record], dims: tuple[str, ...]) -> None:
    """Give each record the labels that any has along these dimensions, with NaN for new ones."""
    for dim in dims:
        holders = [part for part in parts if dim in part.coords and part.coords[dim].dims == (dim,)]
        own = [part.coords[dim].values for part in holders]
        if all(np.array_equal(labels, own[0]) for labels in own[1:]):
            continue
        every, most = np.concatenate(own), max(map(len, own))
        own, shared = [labels.astype(every.dtype) for labels in own], np.unique(every)
        if dim not in (ISSUE_TIME, LEAD_TIME):
            shared = pd.unique(every).astype(every.dtype)
        if dim in (SISTER, MEMBER) and len(shared) > 2 * most:
            # Members are exchangeable, so labels that change with each issue say nothing.
            own, shared = [np.arange(len(labels)) for labels in own], np.arange(most)
        held = (v for part in holders for v in part.variables.values() if v.chunks is None)
        for_each_label = sum(v.size // v.sizes[dim] for v in held if dim in v.dims)
        if for_each_label * (len(shared) - most) > limits.MAX_ABSENT_VALUES:
            raise InputError(
                f"{listing((part.name for part in holders), 3)} share too few of their "
                f"{len(shared):,} labels along {dim}; give them the same ones"
            )
        index = pd.Index(shared)
        for part, labels in zip(holders, own, strict=True):
            positions = index.get_indexer(pd.Index(labels))
            part.variables = _spread_all(part.variables, dim, positions, len(shared))
            numeric = {
                n: c for n, c in part.coords.items() if dim not in c.dims or c.dtype.kind == "f"
            }
            numeric.pop(dim, None)
            part.coords = _spread_all(numeric, dim, positions, len(shared))
            part.coords[dim] = xr.Variable(dim, shared)


def align_forecasts(parts: list[Record]) -> list[Record]:
    """Where some records are archives, give all forecasts the same issues and lead times."""
    if any(part.is_archive for part in parts):
        is_single = [ISSUE_TIME in part.coords and not part.is_archive for part in parts]
        parts = [as_archive(p) if one else p for p, one in zip(parts, is_single, strict=True)]
        share_labels(parts, (ISSUE_TIME, LEAD_TIME))
    return parts
