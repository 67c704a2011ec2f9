"""A file's separate time series, each with its own times and labels, as one `Source`."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube import units
from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, SISTER, STATION, TIME
from sistercube.cube.time import DAY
from sistercube.errors import InputError
from sistercube.readers import limits
from sistercube.readers.formats.common.file import File
from sistercube.readers.formats.common.selection import check_empty, choose_fitting, pick_columns
from sistercube.readers.formats.common.timeseries import (
    TimeSeries,
    concatenate_stamps,
    group_by,
    join_pieces,
    name_apart,
)
from sistercube.readers.options import OBSERVED
from sistercube.readers.source import STANDARD, Series, Source

_PLACE_RANGES = {"area": (1e-9, 1e8), "latitude": (-90, 90), "longitude": (-180, 360)}


def assemble(file: File, found: Iterable[TimeSeries]) -> Source:
    """Lay time series out over their common members, times, stations and lead times."""
    found = list(found)
    series = name_apart(join_pieces([one for one in found if len(one.values)]))
    if not series:
        raise InputError(f"{file.path} holds no values; ask its source for another period")
    source = Source(str(file.path), "", series[0].stamps, [], notes=file.notes)
    check_empty(file, found)
    series = choose_fitting(file, pick_columns(file, series), source)
    times = _common_times(series, source)
    leads = _lead_times(series, times, source)
    _set_axis(series, times, source)
    _set_stations(series, source)
    members = [one.member for one in series if one.member is not None]
    if members:
        source.coords[SISTER] = xr.Variable(SISTER, pd.unique(np.concatenate(members)).astype(str))
    for name, group in group_by(series, lambda one: one.name).items():
        source.series.append(_lay_out(name, group, times, leads, source))
    source.notes[:] = dict.fromkeys(source.notes)
    return source


def _common_times(series: list[TimeSeries], source: Source) -> dict[TimeSeries, np.ndarray]:
    """Each series' times in one frame: UTC below a day, and otherwise the local date."""
    paced = max(series, key=lambda one: one.step is not None)
    are_bounded = all(one.stamps.bounded for one in series)
    source.stamps = replace(paced.stamps, offsets=None, bounded=are_bounded)
    distinct = {id(one.stamps): one for one in series}
    if paced.pace == "subdaily":
        frames = {key: one.stamps.in_utc() for key, one in distinct.items()}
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
    forecasts = (one for one in series if one.issued is not None and one.holds[1] != OBSERVED)
    leads = {one: one.stamps.in_utc() - one.issued for one in forecasts}
    leads = {one: lead for one, lead in leads.items() if (lead > 0).any()}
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
    every = concatenate_stamps([replace(one.stamps, values=times[one]) for one in distinct])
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
            own[LEAD_TIME] = (one.stamps.in_utc() - one.issued).astype("m8[s]")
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
