"""One file as a record: its series with their roles, on a regular axis, in our units."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube import units
from sistercube.cube.names import FORCING, SISTER, STATION, TIME, listing
from sistercube.errors import InputError, warn
from sistercube.readers import content, limits
from sistercube.readers.axis import Axis, regular, spread
from sistercube.readers.checks import resemble
from sistercube.readers.meanings import without_unit
from sistercube.readers.missing import without_codes
from sistercube.readers.netcdf import is_zarr, read_netcdf
from sistercube.readers.options import HALVES, OBSERVED, SISTERS, Options
from sistercube.readers.roles import Column, Roles, assign, hint_for
from sistercube.readers.source import Source
from sistercube.readers.table import read_table
from sistercube.readers.wide_stations import gather_stations

#: These describe the file's own packing, neighbours or quantity, and would be wrong in ours.
_STALE_ATTRS = {"units", "standard_name", "coordinates", "bounds", "cell_methods", "cell_measures"}
_STALE_ATTRS |= {"valid_range", "valid_min", "valid_max", "actual_range", "ancillary_variables"}
#: A sister may be slightly negative twice by rounding; observations have no such excuse.
_NEGATIVE_CODE_BELOW = {OBSERVED: 0.0, SISTER: -0.999}


@dataclass
class Account:
    """How one file was understood, for people."""

    path: str
    form: str = ""
    period: str = ""
    #: The columns in use, by role, and the others with the reason.
    used: dict[str, list[str]] = field(default_factory=dict)
    ignored: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


@dataclass
class Part:
    """A record in the making, from one file or from several."""

    name: str
    axis: Axis
    variables: dict[str, xr.Variable]
    coords: dict[str, xr.Variable]
    station: str | None = None
    hints: list[str] = field(default_factory=list)
    #: Roles that another file's column would fill better.
    weak: set[str] = field(default_factory=set)
    #: The sisters are a family of columns that has not been held against observations yet.
    is_guess: bool = False
    accounts: list[Account] = field(default_factory=list)

    def disuse(self, name: str, reason: str) -> None:
        """Tell the accounts that the columns of a variable are not used after all."""
        for account in self.accounts:
            for role in (SISTER if name == SISTERS else name, *HALVES.get(name, ())):
                if role in account.used:
                    account.ignored.setdefault(reason, []).extend(account.used.pop(role))

    def convert(self, name: str, to: str, area: Any = None) -> None:
        """Bring a variable to a unit."""
        variable = self.variables[name]
        self.variables[name] = converted(variable, name, to, self, area)

    def of_station(self, row: int) -> "Part":
        """One station of many."""
        variables, coords = (
            {n: v.isel({STATION: row}, missing_dims="ignore") for n, v in group.items()}
            for group in (self.variables, self.coords)
        )
        station = str(coords.pop(STATION).item())
        return replace(self, variables=variables, coords=coords, station=station)

    def take_coords(self, coords: dict[str, xr.Variable]) -> None:
        """Add coordinates. Where a new one has no value, the old one's stays."""
        for name, coord in coords.items():
            if name in self.coords and coord.dtype.kind == "f":
                coord = coord.fillna(self.coords[name])
            if coord.dtype.kind != "f" or not np.isnan(coord.data).all():
                self.coords[name] = coord

    def confirm_sisters(self) -> None:
        """Drop a family of columns that does not resemble the observations."""
        if self.is_guess and OBSERVED in self.variables:
            self.is_guess = False
            if not resemble(self.variables[SISTERS], self.variables[OBSERVED]):
                del self.variables[SISTERS]
                self.disuse(SISTERS, "a family that does not resemble the observations")
                labels = self.coords.pop(SISTER).values.tolist()
                self.hints.append(hint_for(self.name, labels, has_observed=True))


def converted(variable: xr.Variable, name: str, to: str, part: Part, area: Any) -> xr.Variable:
    """A variable in another unit, with the part's time axis and, unless one is given, its area."""
    if variable.attrs.get("units") == to:
        return variable
    coords = {key: c for key, c in part.coords.items() if key in (*variable.dims, "area")}
    coords = {key: c for key, c in coords.items() if set(c.dims) <= set(variable.dims)}
    role = SISTER if name == SISTERS else name
    array = xr.DataArray(variable, {TIME: part.axis.values(), **coords}, name=role)
    try:
        return units.convert(array, to, area=area).variable
    except InputError as error:
        raise InputError(f"{part.name}: {error}") from None


def _open(path: Path, options: Options) -> Source:
    if path.is_dir():
        if not is_zarr(path):
            raise InputError(f"{path} is a folder; give the files in it, as in {path / '*.csv'}")
        return read_netcdf(path, options)
    if content.first_bytes(path, 4) in content.NETCDF_MARKS:
        return read_netcdf(path, options)
    data = content.unpacked(path)
    if data.startswith(content.NETCDF_MARKS):
        return read_netcdf(path, options, data)
    return read_table(path, data, options)


def read_part(path: Path, options: Options) -> Part:
    """Read one file."""
    source = _open(path, options)
    axis, positions = regular(source.stamps, options.stamp, source.notes)
    options = gather_stations(source, options)
    roles = assign(source, options)
    part = Part(source.path, axis, {}, source.coords, source.station, roles.hints)
    part.weak, part.is_guess = roles.weak, roles.is_guess
    used = dict.fromkeys(column.role for column in roles.columns if column.role)
    if positions is not None:
        _check_absent(source, roles, axis.length - len(positions))
    for role in used:
        variable = _variable(source, role, roles.of(role), part, positions, options)
        part.variables[SISTERS if role == SISTER else role] = variable
    _join_halves(part, source.notes)
    part.accounts = [_account(source, roles, part)]
    part.confirm_sisters()
    return part


def _check_absent(source: Source, roles: Roles, absent: int) -> None:
    steps = len(source.stamps.values)
    used = (column.series for column in roles.columns if column.role)
    width = sum(series.data.size // steps for series in used if series.in_memory)
    if absent * width > limits.MAX_ABSENT_VALUES:
        raise InputError(
            f"{source.path}: {absent:,} absent steps in {width:,} series pass the limit of "
            f"{limits.MAX_ABSENT_VALUES:,} empty values; check the years, or split the file"
        )
    if absent:
        source.notes.append(f"{absent:,} absent time steps are filled with missing values")


def _unit(column: Column, role: str, options: Options, axis: Axis) -> str | None:
    """A column's unit, with the period spelt out where an amount is per time step."""
    whole = next((whole for whole, halves in HALVES.items() if role in halves), role)
    keys = (column.name, without_unit(column.name), role, whole) if options.units else ()
    text = next((options.units[key] for key in keys if key in options.units), column.meaning.unit)
    unit = None if text is None else units.parse(text)
    if unit is None:
        return text
    is_amount = unit.kind != "temperature" and unit.period is None and axis.period
    is_water = whole in (OBSERVED, SISTER, *FORCING)
    return units.canonical(f"{unit.name}/{axis.period}") if is_amount and is_water else unit.name


def _variable(
    source: Source,
    role: str,
    columns: list[Column],
    part: Part,
    positions: np.ndarray | None,
    options: Options,
) -> xr.Variable:
    for column in columns:
        if column.series.fault:
            raise InputError(column.series.fault)
    first = columns[0].series
    data, dims = first.data, first.dims
    if role == SISTER and SISTER not in dims:
        data, dims = np.stack([column.series.data for column in columns]), (SISTER, *dims)
        part.coords[SISTER] = _sister_labels(source, columns)
    elif len(columns) > 1 or (SISTER in dims and role == OBSERVED):
        raise InputError(
            f"{source.path}: {listing(c.name for c in columns)} varies by sister, so it cannot be "
            f"the {role} as given; name one series with --column {role}=NAME"
        )
    elif role == SISTER:
        part.coords.setdefault(SISTER, xr.Variable(SISTER, np.arange(len(data))))
    data = _cleaned(source, role, data, dims.index(TIME), options)
    if positions is not None:
        data = spread(data, dims.index(TIME), positions, part.axis.length)
    attrs = {k: v for k, v in first.attrs.items() if k not in _STALE_ATTRS and k[0] != "_"}
    stated = [_unit(column, role, options, part.axis) for column in columns]
    variable = _in_one_unit(xr.Variable(dims, data, attrs), stated, part, options)
    return _as_forcing(variable, role, part, source.notes)


def _sister_labels(source: Source, columns: list[Column]) -> xr.Variable:
    labels = [without_unit(column.name) for column in columns]
    if len(set(labels)) < len(labels):
        labels = [column.name for column in columns]
    if len(set(labels)) < len(labels):
        repeated = next(label for label in labels if labels.count(label) > 1)
        raise InputError(
            f"{source.path}: two sisters are named {repeated!r}; give each its own name"
        )
    return xr.Variable(SISTER, np.array(labels))


def _cleaned(source: Source, role: str, data: Any, along: int, options: Options) -> Any:
    codes = options.missing_numbers + source.missing
    data, known, found = without_codes(data, along, codes, _NEGATIVE_CODE_BELOW.get(role))
    for code, count in list(known.items())[:3]:
        source.notes.append(f"{code:g} marks {count:,} missing values of {role}")
    for code, count in list(found.items())[:3]:
        source.notes.append(f"{code:g} is taken for a missing code in {role} ({count:,} times)")
        warn(
            f"{source.path}: {role} is never negative but for {code:g}, {count:,} times, which is "
            f"taken for a missing code; --missing={code:g} confirms it"
        )
    if role == OBSERVED and isinstance(data, np.ndarray) and np.count_nonzero(data < 0) == 1:
        code = data[data < 0][0]
        warn(
            f"{source.path}: observed has one negative value, {code:g}, which is kept; if it marks "
            f"a missing value, add --missing={code:g}"
        )
    return data


def _in_one_unit(
    variable: xr.Variable, stated: list[str | None], part: Part, options: Options
) -> xr.Variable:
    """Label a variable with its unit; sisters that differ in unit get that of the first."""
    distinct = [unit for unit in dict.fromkeys(stated) if unit]
    for unit in distinct[1:]:
        rows = [row for row, its in enumerate(stated) if its == unit]
        some = xr.Variable(variable.dims, variable.data[rows], {"units": unit})
        alone = Part(
            part.name, part.axis, {}, {k: c for k, c in part.coords.items() if k != SISTER}
        )
        variable.data[rows] = converted(some, SISTERS, distinct[0], alone, options.area).data
    if distinct:
        variable.attrs["units"] = distinct[0]
    return variable


def _as_forcing(variable: xr.Variable, role: str, part: Part, notes: list[str]) -> xr.Variable:
    """Forcing in millimetres per step and degrees Celsius. Other roles keep their unit."""
    unit = variable.attrs.get("units")
    if role in ("temperature", *HALVES["temperature"]):
        target = "degC"
        if unit is None and variable.chunks is None and np.fmin.reduce(variable.data, None) > 150:
            unit = variable.attrs["units"] = "K"
            warn(f"{part.name}: {role} has no unit and is always above 150, so it is taken for K")
    elif role in (*FORCING, *HALVES["precipitation"]):
        target = units.canonical(f"mm/{part.axis.period}") if part.axis.period else "mm"
        if part.axis.period is None and unit and unit.startswith("mm ") and "s-1" not in unit:
            return variable  # Without dates, the unit's period can only be the step.
    else:
        return variable
    if unit is None:
        return variable
    if not units.same_units(unit, target):
        notes.append(f"{role} is converted from {unit} to {target}")
    return converted(variable, role, target, part, None)


def _join_halves(part: Part, notes: list[str]) -> None:
    for role, halves in HALVES.items():
        found = [part.variables.pop(half) for half in halves if half in part.variables]
        if not found or role in part.variables:
            continue
        whole = found[0]
        if len(found) == 2:
            whole = (found[0] + found[1]) / (2 if role == "temperature" else 1)
            how = "mean" if role == "temperature" else "sum"
            notes.append(f"{role} is the {how} of {' and '.join(halves)}")
        kept = ("units", "grid_mapping")
        whole.attrs = {k: v for half in found for k, v in half.attrs.items() if k in kept}
        part.variables[role] = whole


def _account(source: Source, roles: Roles, part: Part) -> Account:
    period = f"{part.axis.describe()}, step {part.axis.step}"
    account = Account(source.path, source.form, period, notes=source.notes)
    for name, use in source.spent:
        group = account.ignored if use.startswith("ignored") else account.used
        group.setdefault(use.removeprefix("ignored: "), []).append(name)
    for column in roles.columns:
        if column.role is None:
            account.ignored.setdefault(column.reason, []).append(column.name)
        else:
            account.used.setdefault(column.role, []).append(column.name)
    return account
