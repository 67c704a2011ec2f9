"""Stack the records of many stations, each of which may fail alone."""

import uuid
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import dask.array
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from sistercube.cube.names import (
    ISSUE_TIME,
    LEAD_TIME,
    READ_ERROR,
    SISTER,
    SISTERS,
    STATION,
    TIME,
    listing,
)
from sistercube.errors import InputError, warn
from sistercube.readers.combining.alignment import align_forecasts, common_axis
from sistercube.readers.meaning.names import is_attribute_name
from sistercube.readers.options import MEMBER, OBSERVED
from sistercube.readers.parsing.time_axis import Axis, mismatch, spread
from sistercube.readers.record import Record

_BLOCK_VALUES = 2**22 + 2**16
_STATIONS_TO_A_TASK = 4


class BlockStore:
    """Holds the arrays of many files in a few large blocks until they are stacked.

    The system takes a large block back once it is empty. It would keep the memory of thousands of
    small arrays, and the stack would come on top of that.
    """

    def __init__(self) -> None:
        self.free = np.empty(0)

    def take(self, part: Record) -> None:
        for variable in part.variables.values():
            if variable.chunks is None and variable.size < _BLOCK_VALUES // 4:
                if variable.size > self.free.size:
                    self.free = np.empty(_BLOCK_VALUES)
                place, self.free = self.free[: variable.size], self.free[variable.size :]
                place[:] = variable.data.ravel()
                variable.data = place.reshape(variable.shape)


def stack_stations(members: dict[str, Record | InputError], notes: list[str]) -> Record:
    """One record along `station`. The members' arrays are given up as they are copied."""
    members |= zip(_parts(members), align_forecasts(list(_parts(members).values())), strict=True)
    if _parts(members):
        _fail_misfits(members)
    _share_unit(members)
    parts = {i: member for i, member in enumerate(members.values()) if isinstance(member, Record)}
    faults = {label: str(m) for label, m in members.items() if isinstance(m, InputError)}
    if not parts:
        raise InputError(
            f"none of the {len(members)} files can be used. {next(iter(faults.values()))}"
        )
    for label, fault in faults.items():
        warn(f"station {label} is left without data: {fault}")
    axis = common_axis(list(parts.values()))
    coords = _stacked_coords(parts, len(members))
    coords[STATION] = xr.Variable(STATION, np.array(list(members)))
    if faults:
        coords[READ_ERROR] = xr.Variable(
            STATION, np.array([faults.get(label, "") for label in members])
        )
    sister_rows = _sister_rows(parts, coords)
    sizes = {TIME: axis.length, SISTER: coords[SISTER].size if SISTER in coords else 0}
    forms = {}
    for name in dict.fromkeys(name for part in parts.values() for name in part.variables):
        lacking = [
            label
            for i, label in enumerate(members)
            if i in parts and name not in parts[i].variables
        ]
        if lacking:
            notes.append(f"there is no {name} for {listing(lacking)}")
        forms[name] = _Form.of(
            [p.variables[name] for p in parts.values() if name in p.variables], sizes
        )
    rows = [_Row(parts.get(index), sister_rows.get(index)) for index in range(len(members))]
    is_remote = any(part.read_again for part in parts.values())
    stacks = (_stack_in_tasks if is_remote else _stack)(rows, forms, axis)
    variables = {name: forms[name].variable(stack) for name, stack in stacks.items()}
    first = next(iter(parts.values()))
    hints = first.hints + (
        [] if SISTERS in variables else ["if each file is a sister, add --along sister"]
    )
    return Record(f"{first.name} and the other files", axis, variables, coords, hints=hints)


def _layout(part: Record) -> tuple[Any, ...]:
    """What records must share to be stacked. The last item holds their further dimensions."""
    sizes = {dim: size for v in part.variables.values() for dim, size in v.sizes.items()}
    others = frozenset((dim, size) for dim, size in sizes.items() if dim not in (SISTER, TIME))
    return part.axis.step, part.axis.calendar, part.axis.first % part.axis.step.size, others


def _parts(members: dict[str, Record | InputError]) -> dict[str, Record]:
    return {label: member for label, member in members.items() if isinstance(member, Record)}


def _fail_misfits(members: dict[str, Record | InputError]) -> None:
    """A station whose step or dimensions are not those of most has failed."""
    parts = _parts(members)
    layouts = Counter(map(_layout, parts.values()))
    base = max(parts.values(), key=lambda part: layouts[_layout(part)])
    for label, part in parts.items():
        fault = mismatch(part.axis, base.axis) if part.has_series and base.has_series else None
        if _layout(part)[-1] != _layout(base)[-1] or STATION in dict(_layout(part)[-1]):
            fault = "its dimensions differ; read it alone"
        if fault:
            members[label] = InputError(f"{part.name} does not fit the other files: {fault}")


def _share_unit(members: dict[str, Record | InputError]) -> None:
    """Bring each station's discharge to the unit of most. One that lacks the area has failed."""
    flows = {
        label: [name for name in (OBSERVED, SISTERS) if name in part.variables]
        for label, part in _parts(members).items()
    }
    parts = {label: part for label, part in _parts(members).items() if flows[label]}
    stated = Counter(p.variables[flows[label][0]].attrs.get("units") for label, p in parts.items())
    unstated = stated.pop(None, 0)
    if not stated:
        return
    unit = str(stated.most_common(1)[0][0])
    if unstated:
        warn(f"{unstated} of the files state no unit, and are taken to be in {unit} like the rest")
    for label, part in parts.items():
        try:
            for name in flows[label]:
                part.convert(name, unit)
        except InputError as error:
            members[label] = error


def _stacked_coords(parts: dict[int, Record], count: int) -> dict[str, xr.Variable]:
    coords = {}
    for name in dict.fromkeys(name for part in parts.values() for name in part.coords):
        found = {i: part.coords[name] for i, part in parts.items() if name in part.coords}
        first = next(iter(found.values()))
        is_place = name in ("area", "latitude", "longitude") or first.dtype.kind == "U"
        is_same = not (is_place and first.ndim == 0) and all(map(first.equals, found.values()))
        is_place |= first.dtype.kind in "fiu" and not is_same and is_attribute_name(name)
        if first.ndim == 0 and is_place:
            blank = "" if first.dtype.kind == "U" else np.nan
            values = [found[i].values.item() if i in found else blank for i in range(count)]
            coords[name] = xr.Variable(STATION, np.array(values), first.attrs)
        elif SISTER not in first.dims and is_same:
            coords[name] = first
        elif first.dims == (name,) and name != SISTER:
            raise InputError(f"the files differ in their {name} labels; give them the same ones")
    return coords


def _sister_rows(parts: dict[int, Record], coords: dict[str, xr.Variable]) -> dict[int, np.ndarray]:
    """Label the sisters, and give the rows that each station's take: by label, not by position."""
    labels = {
        i: p.coords[SISTER].values.tolist() for i, p in parts.items() if SISTERS in p.variables
    }
    if not labels:
        return {}
    rows = {
        label: row
        for row, label in enumerate(dict.fromkeys(x for own in labels.values() for x in own))
    }
    most = max(map(len, labels.values()))
    if len(rows) == sum(map(len, labels.values())) > most:
        # No two stations share a label, as with Qsim_398 and Qsim_399: the labels say nothing.
        coords[SISTER] = xr.Variable(SISTER, np.arange(most))
        return {i: np.arange(len(own)) for i, own in labels.items()}
    coords[SISTER] = xr.Variable(SISTER, np.array(list(rows)))
    return {i: np.array([rows[label] for label in own]) for i, own in labels.items()}


class _Row(NamedTuple):
    """A station's record, unless it has failed, and the places of its sisters among all."""

    record: Record | None
    sisters: np.ndarray | None


@dataclass(frozen=True)
class _Form:
    """What one variable looks like at each station."""

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    attrs: dict[Any, Any]
    is_lazy: bool

    @classmethod
    def of(cls, variables: list[xr.Variable], sizes: dict[str, int]) -> "_Form":
        first = variables[0]
        attrs = {
            key: value
            for key, value in first.attrs.items()
            if key != "units"
            and all(np.array_equal(v.attrs.get(key, ()), value) for v in variables)
        }
        if stated := [other.attrs["units"] for other in variables if "units" in other.attrs]:
            attrs["units"] = stated[0]
        shape = tuple(sizes.get(str(dim), size) for dim, size in first.sizes.items())
        return cls(first.dims, shape, attrs, any(variable.chunks for variable in variables))

    def pad(self, variable: xr.Variable, positions: dict[str, np.ndarray | None]) -> Any:
        """A station's values on the steps and the sisters of all."""
        data = variable.transpose(*self.dims).data
        for along, dim in enumerate(self.dims):
            at = positions.get(str(dim))
            if at is not None and not np.array_equal(at, np.arange(self.shape[along])):
                data = spread(data, along, at, self.shape[along])
        return data

    def variable(self, stack: Any) -> xr.Variable:
        first = (SISTER, TIME) if TIME in self.dims else (SISTER, MEMBER, ISSUE_TIME, LEAD_TIME)
        stacked = xr.Variable((STATION, *self.dims), stack, self.attrs)
        stacked = stacked.transpose(*first, ..., missing_dims="ignore")
        return stacked.chunk({TIME: -1}) if self.is_lazy and TIME in self.dims else stacked


def _stack(rows: list[_Row], forms: dict[str, _Form], axis: Axis) -> dict[str, Any]:
    """Each variable over (station, ...): each station is whole in memory, as it is used."""
    stacks: dict[str, Any] = {
        name: [dask.array.full(form.shape, np.nan)] * len(rows)
        if form.is_lazy
        else np.empty((len(rows), *form.shape))
        for name, form in forms.items()
    }
    for index, (record, sisters) in enumerate(rows):
        record = record and record.load()
        steps = record.axis.positions_on(axis) if record and record.has_series else None
        for name, form in forms.items():
            if record is not None and name in record.variables:
                data = form.pad(record.variables.pop(name), {TIME: steps, SISTER: sisters})
                stacks[name][index] = dask.array.asarray(data) if form.is_lazy else data
            elif not form.is_lazy:
                stacks[name][index] = np.nan
    return {n: dask.array.stack(s) if forms[n].is_lazy else s for n, s in stacks.items()}


def _stack_in_tasks(rows: list[_Row], forms: dict[str, _Form], axis: Axis) -> dict[str, Any]:
    """As `_stack`, with a task that reads a few stations' files once for all variables."""
    key = f"read-stations-{uuid.uuid4().hex}"
    groups = [
        rows[at : at + _STATIONS_TO_A_TASK] for at in range(0, len(rows), _STATIONS_TO_A_TASK)
    ]
    reading: Any = {
        (key, n): (partial(_stack, some, forms, axis),) for n, some in enumerate(groups)
    }
    stacks = {}
    for name, form in forms.items():
        own, origin = f"{name}-{key}", (0,) * len(form.shape)
        taking: Any = {(own, n, *origin): (itemgetter(name), (key, n)) for n in range(len(groups))}
        graph = HighLevelGraph({key: reading, own: taking}, {key: set(), own: {key}})
        chunks = (tuple(map(len, groups)), *((size,) for size in form.shape))
        stacks[name] = dask.array.Array(graph, own, chunks, float)
    return stacks
