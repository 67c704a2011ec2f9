"""One file's series as a record's variables: on a regular axis, cleaned, and in our units."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube import units
from sistercube.cube.names import FORCING, ISSUE_TIME, LEAD_TIME, SISTER, SISTERS, TIME, listing
from sistercube.cube.quantities import Quantity, quantity_of
from sistercube.cube.time import Step
from sistercube.errors import InputError, warn
from sistercube.readers import limits
from sistercube.readers.meaning.candidates import Column, Roles, ambiguity_error, meaning_of
from sistercube.readers.meaning.forecasts import (
    date_single_issue,
    label_forecasts,
    lead_step,
    move_to_valid_times,
    warn_of_running_totals,
)
from sistercube.readers.meaning.likeness import confirm_sisters
from sistercube.readers.meaning.missing import suspect_code, without_codes
from sistercube.readers.meaning.names import lead_unit, without_unit
from sistercube.readers.meaning.roles import assign_roles
from sistercube.readers.meaning.station_columns import find_station_columns
from sistercube.readers.meaning.vocabulary import DISCHARGE, WATER_LEVEL, WATER_TEMPERATURE
from sistercube.readers.options import HALVES, MEMBER, OBSERVED, SERIES_ROLES, Options
from sistercube.readers.parsing.time_axis import Axis, regular_axis, spread
from sistercube.readers.record import FileLog, Record, convert_variable, in_memory
from sistercube.readers.source import Source

#: These describe the file's own packing, neighbours or quantity, and would be wrong in ours.
_STALE_ATTRS = {
    "units",
    "unit",
    "standard_name",
    "coordinates",
    "bounds",
    "cell_methods",
    "cell_measures",
}
_STALE_ATTRS |= {"valid_range", "valid_min", "valid_max", "actual_range", "ancillary_variables"}
#: A sister may be slightly negative twice by rounding; observations have no such excuse.
_NEGATIVE_CODE_BELOW = {OBSERVED: 0.0, SISTER: -0.999}
_OVERVIEW_SERIES = 60
_QUANTITIES = {DISCHARGE: Quantity.DISCHARGE, WATER_LEVEL: Quantity.WATER_LEVEL}
_QUANTITIES |= dict.fromkeys((WATER_TEMPERATURE, "temperature"), Quantity.TEMPERATURE)


def to_record(source: Source, options: Options) -> Record:
    """Give a file's series their roles, their units and a regular time axis."""
    axis, positions = _time_axis(source, options)
    options = find_station_columns(source, options)
    try:
        roles = assign_roles(source, options)
    except InputError as error:
        error.add_note(_overview(source, axis))
        raise
    for column in roles.of(OBSERVED):
        if ISSUE_TIME in column.series.dims and SISTER not in column.series.dims:
            axis = move_to_valid_times(source, column.series, axis.calendar)
    part = Record(source.path, axis, {}, source.coords, source.station, roles.hints)
    part.weak, part.is_guess = roles.weak, roles.is_guess
    if positions is not None:
        _check_absent(source, roles, axis.length - len(positions))
    for role in dict.fromkeys(column.role for column in roles.columns if column.role):
        variable = _variable(source, role, roles, part, positions, options)
        part.variables[SISTERS if role == SISTER else role] = variable
    _join_halves(part, source.notes)
    if SISTERS not in part.variables:
        _name_members(part)
    part.file_logs = [_file_log(source, roles, part)]
    confirm_sisters(part)
    return part


def _time_axis(source: Source, options: Options) -> tuple[Axis, np.ndarray | None]:
    """The axis with each stamp's position on it. Times of issue and lead times are labelled too."""
    if LEAD_TIME in source.coords and LEAD_TIME in options.units:
        unit = options.units[LEAD_TIME]
        source.coords[LEAD_TIME].attrs["units"] = lead_unit(unit) or unit
    if source.issues is not None:
        valid_axis = label_forecasts(source, source.issues, options)
        if not any(TIME in series.dims for series in source.series):
            return valid_axis, None
    axis, positions = regular_axis(source.stamps, options.stamp, source.notes)
    if source.issues is None and ISSUE_TIME in source.coords:
        date_single_issue(source, axis, options)
    return axis, positions


def _name_members(part: Record) -> None:
    """Without sisters, what varies by member is an ensemble of weather."""
    for group in (part.variables, part.coords):
        for name, v in group.items():
            if SISTER in v.dims:
                dims = [MEMBER if dim == SISTER else dim for dim in v.dims]
                group[name] = xr.Variable(dims, v.data, v.attrs)
    if SISTER in part.coords:
        part.coords[MEMBER] = part.coords.pop(SISTER)


def _overview(source: Source, axis: Axis) -> str:
    """What is known of a file whose roles are not, to help in choosing its columns."""
    lines = [f"{source.path}: {source.form}", f"  period: {axis.describe()}, step {axis.step}"]
    for series in source.series[:_OVERVIEW_SERIES]:
        facts = [unit] if (unit := meaning_of(series, source).unit) else []
        if series.data is None:
            facts.append("text")
        elif series.in_memory:
            low, high = (extreme.reduce(series.data, None) for extreme in (np.fmin, np.fmax))
            facts.append("no values" if np.isnan(low) else f"{low:.4g} to {high:.4g}")
        facts += [f"along {listing(series.dims)}"] * (len(series.dims) > 1)
        lines.append(f"  {series.position or '':>3} {series.name}: {'; '.join(facts)}")
    return "\n".join(lines)


def _check_absent(source: Source, roles: Roles, absent: int) -> None:
    steps = len(source.stamps.values)
    used = (column.series for column in roles.columns if column.role)
    width = sum(
        series.data.size // steps for series in used if series.in_memory and TIME in series.dims
    )
    if absent * width > limits.MAX_ABSENT_VALUES:
        raise InputError(
            f"{source.path}: {absent:,} absent steps in {width:,} series pass the limit of "
            f"{limits.MAX_ABSENT_VALUES:,} empty values; check the years, or split the file"
        )
    if absent:
        source.notes.append(f"{absent:,} absent time steps are filled with missing values")


def _stated_unit(column: Column, role: str, options: Options) -> str | None:
    whole = next((whole for whole, halves in HALVES.items() if role in halves), role)
    keys = (column.name, without_unit(column.name), role, whole) if options.units else ()
    text = next((options.units[key] for key in keys if key in options.units), column.meaning.unit)
    return text and units.canonical(text)


def _per_step(text: str | None, period: str | None) -> str | None:
    """A unit of water, with the period spelt out where an amount is per time step."""
    unit = units.parse(text or "")
    is_amount = unit and unit.kind != "temperature" and unit.period is None and period
    return units.canonical(f"{text}/{period}") if is_amount else text


def _predicted_quantity(roles: Roles, options: Options) -> Quantity:
    """What the observations and sisters measure, by their names or else by units and attributes."""
    columns = [*roles.of(OBSERVED)[:1], *roles.of(SISTER)[:1]]
    if named := [_QUANTITIES[q] for c in columns if (q := c.meaning.quantity) in _QUANTITIES]:
        return named[0]
    told = (
        {
            "long_name": c.name,
            **c.series.attrs,
            "units": _stated_unit(c, str(c.role), options) or "",
        }
        for c in columns
    )
    return quantity_of(*told)


def _variable(
    source: Source,
    role: str,
    roles: Roles,
    part: Record,
    positions: np.ndarray | None,
    options: Options,
) -> xr.Variable:
    columns = roles.of(role)
    dims, data = _stack_columns(source, role, columns, part)
    quantity = _predicted_quantity(roles, options) if role in (OBSERVED, SISTER) else None
    is_signed = quantity is not None and quantity.signed
    along = dims.index(TIME if TIME in dims else ISSUE_TIME)
    data = _mask_missing(source, role, data, along, is_signed, options)
    if positions is not None and TIME in dims:
        data = spread(data, along, positions, part.axis.length)
    stale = _STALE_ATTRS - {"standard_name"} if is_signed else _STALE_ATTRS
    attrs = {k: v for k, v in columns[0].series.attrs.items() if k not in stale and k[0] != "_"}
    attrs |= {"quantity": str(quantity)} if is_signed else {}
    period = part.axis.period
    if LEAD_TIME in dims and TIME not in dims:
        period = replace(part.axis, step=Step(lead_step(part.coords), "second")).period
    stated = [_stated_unit(column, role, options) for column in columns]
    if role in SERIES_ROLES and not is_signed:
        stated = [_per_step(unit, period) for unit in stated]
    variable = _in_one_unit(xr.Variable(dims, data, attrs), stated, part, options)
    return _as_forcing(variable, role, period, part, source.notes)


def _stack_columns(
    source: Source, role: str, columns: list[Column], part: Record
) -> tuple[tuple[str, ...], Any]:
    """A role's one series, or its sisters, with the dimensions in their usual order."""
    for column in columns:
        if column.series.fault:
            raise InputError(column.series.fault)
    data, dims = columns[0].series.data, columns[0].series.dims
    if role == SISTER and SISTER not in dims:
        if len({column.series.dims for column in columns}) > 1:
            raise ambiguity_error(source, SISTER, columns)
        data, dims = np.stack([column.series.data for column in columns]), (SISTER, *dims)
        part.coords[SISTER] = _sister_labels(source, columns)
    elif len(columns) > 1 or (SISTER in dims and role == OBSERVED):
        raise InputError(
            f"{source.path}: {listing(c.name for c in columns)} varies by sister, so it cannot be "
            f"the {role} as given; name one series with --column {role}=NAME"
        )
    elif role == SISTER:
        part.coords.setdefault(
            SISTER, xr.Variable(SISTER, np.arange(data.shape[dims.index(SISTER)]))
        )
    first = (SISTER, ISSUE_TIME, LEAD_TIME) if ISSUE_TIME in dims else (SISTER, TIME)
    order = (*(dim for dim in first if dim in dims), *(dim for dim in dims if dim not in first))
    return order, data.transpose([dims.index(dim) for dim in order])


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


def _mask_missing(
    source: Source, role: str, data: Any, along: int, is_signed: bool, options: Options
) -> Any:
    codes = options.missing_numbers + source.missing
    below = -math.inf if is_signed else _NEGATIVE_CODE_BELOW.get(role)
    data, known, found = without_codes(data, along, codes, below)
    for code, count in list(known.items())[:3]:
        source.notes.append(f"{code:g} marks {count:,} missing values of {role}")
    for code, count in list(found.items())[:3]:
        source.notes.append(f"{code:g} is taken for a missing code in {role} ({count:,} times)")
        warn(
            f"{source.path}: {role} is never negative but for {code:g}, {count:,} times, which is "
            f"taken for a missing code; --missing={code:g} confirms it"
        )
    if isinstance(data, np.ndarray) and (nines := suspect_code(data)):
        warn(
            f"{source.path}: {role} has the value {nines:g}, far above all its others, and it is "
            f"kept; if it marks missing values, add --missing={nines:g}"
        )
    if role == OBSERVED and isinstance(data, np.ndarray) and np.isnan(np.fmin.reduce(data, None)):
        warn(
            f"{source.path}: the observed column is empty; if another holds the observations, name "
            "it with --column observed=NAME"
        )
    if below == 0 and isinstance(data, np.ndarray) and np.count_nonzero(data < 0) == 1:
        code = data[data < 0][0]
        warn(
            f"{source.path}: observed has one negative value, {code:g}, which is kept; if it marks "
            f"a missing value, add --missing={code:g}"
        )
    return data


def _in_one_unit(
    variable: xr.Variable, stated: list[str | None], part: Record, options: Options
) -> xr.Variable:
    """Label a variable with its unit; sisters that differ in unit get that of the first."""
    distinct = [unit for unit in dict.fromkeys(stated) if unit]
    for unit in distinct[1:]:
        rows = [row for row, its in enumerate(stated) if its == unit]
        some = xr.Variable(variable.dims, variable.data[rows], {"units": unit})
        alone = Record(
            part.name, part.axis, {}, {k: c for k, c in part.coords.items() if k != SISTER}
        )
        variable.data[rows] = convert_variable(some, SISTERS, distinct[0], alone, options.area).data
    if distinct:
        variable.attrs["units"] = distinct[0]
    return variable


def _as_forcing(
    variable: xr.Variable, role: str, period: str | None, part: Record, notes: list[str]
) -> xr.Variable:
    """Forcing in millimetres per step and degrees Celsius. Other roles keep their unit."""
    unit = variable.attrs.get("units")
    if role in ("temperature", *HALVES["temperature"]):
        target = "degC"
        if unit is None and in_memory(variable) and _share_above(variable.data, 150) > 0.95:
            unit = variable.attrs["units"] = "K"
            warn(f"{part.name}: {role} has no unit and lies above 150, so it is taken for K")
        elif unit is None and in_memory(variable) and _share_above(variable.data, 60) > 0.02:
            warn(
                f"{part.name}: {role} has no unit and often passes 60, but is taken for °C; "
                "if it is in °F, add --units temperature=degF"
            )
    elif role in (*FORCING, *HALVES["precipitation"]):
        target = units.canonical(f"mm/{period}") if period else "mm"
        if role == "precipitation":
            warn_of_running_totals(part.name, variable)
        if period is None and unit and unit.startswith("mm ") and "s-1" not in unit:
            return variable  # Without dates, the unit's period can only be the step.
    else:
        return variable
    if unit is None:
        return variable
    if not units.same_units(unit, target):
        notes.append(f"{role} is converted from {unit} to {target}")
    return convert_variable(variable, role, target, part, None)


def _share_above(values: np.ndarray, limit: float) -> float:
    above = np.count_nonzero(values > limit)
    return float(above and above / np.count_nonzero(~np.isnan(values)))


def _join_halves(part: Record, notes: list[str]) -> None:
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


def _file_log(source: Source, roles: Roles, part: Record) -> FileLog:
    period = f"{part.axis.describe()}, step {part.axis.step}"
    file_log = FileLog(source.path, source.form, period, notes=source.notes)
    for name, use in source.spent:
        group = file_log.ignored if use.startswith("ignored") else file_log.used
        group.setdefault(use.removeprefix("ignored: "), []).append(name)
    for column in roles.columns:
        if column.role is None:
            file_log.ignored.setdefault(column.reason, []).append(column.name)
        else:
            file_log.used.setdefault(column.role, []).append(column.name)
    return file_log
