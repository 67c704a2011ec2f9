"""One file's series as a record's variables: on a regular axis, cleaned, and in our units."""

from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube import units
from sistercube.cube.names import FORCING, SISTER, SISTERS, TIME, listing
from sistercube.errors import InputError, warn
from sistercube.readers import limits
from sistercube.readers.meaning.candidates import Column, Roles, meaning_of
from sistercube.readers.meaning.likeness import confirm_sisters
from sistercube.readers.meaning.missing import suspect_code, without_codes
from sistercube.readers.meaning.names import without_unit
from sistercube.readers.meaning.roles import assign_roles
from sistercube.readers.meaning.station_columns import find_station_columns
from sistercube.readers.options import HALVES, OBSERVED, Options
from sistercube.readers.parsing.time_axis import Axis, regular_axis, spread
from sistercube.readers.record import FileLog, Record, convert_variable
from sistercube.readers.source import Source

#: These describe the file's own packing, neighbours or quantity, and would be wrong in ours.
_STALE_ATTRS = {"units", "standard_name", "coordinates", "bounds", "cell_methods", "cell_measures"}
_STALE_ATTRS |= {"valid_range", "valid_min", "valid_max", "actual_range", "ancillary_variables"}
#: A sister may be slightly negative twice by rounding; observations have no such excuse.
_NEGATIVE_CODE_BELOW = {OBSERVED: 0.0, SISTER: -0.999}
_OVERVIEW_SERIES = 60


def to_record(source: Source, options: Options) -> Record:
    """Give a file's series their roles, their units and a regular time axis."""
    axis, positions = regular_axis(source.stamps, options.stamp, source.notes)
    options = find_station_columns(source, options)
    try:
        roles = assign_roles(source, options)
    except InputError as error:
        error.add_note(_overview(source, axis))
        raise
    part = Record(source.path, axis, {}, source.coords, source.station, roles.hints)
    part.weak, part.is_guess = roles.weak, roles.is_guess
    used = dict.fromkeys(column.role for column in roles.columns if column.role)
    if positions is not None:
        _check_absent(source, roles, axis.length - len(positions))
    for role in used:
        variable = _variable(source, role, roles.of(role), part, positions, options)
        part.variables[SISTERS if role == SISTER else role] = variable
    _join_halves(part, source.notes)
    part.file_logs = [_file_log(source, roles, part)]
    confirm_sisters(part)
    return part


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
    part: Record,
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
    data = _mask_missing(source, role, data, dims.index(TIME), options)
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


def _mask_missing(source: Source, role: str, data: Any, along: int, options: Options) -> Any:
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
    if isinstance(data, np.ndarray) and (nines := suspect_code(data)):
        warn(
            f"{source.path}: {role} has the value {nines:g}, far above all its others, and it is "
            f"kept; if it marks missing values, add --missing={nines:g}"
        )
    if role == OBSERVED and isinstance(data, np.ndarray) and np.count_nonzero(data < 0) == 1:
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


def _as_forcing(variable: xr.Variable, role: str, part: Record, notes: list[str]) -> xr.Variable:
    """Forcing in millimetres per step and degrees Celsius. Other roles keep their unit."""
    unit = variable.attrs.get("units")
    if role in ("temperature", *HALVES["temperature"]):
        target = "degC"
        if unit is None and variable.chunks is None and np.fmin.reduce(variable.data, None) > 150:
            unit = variable.attrs["units"] = "K"
            warn(f"{part.name}: {role} has no unit and is always above 150, so it is taken for K")
        elif unit is None and variable.chunks is None and np.fmax.reduce(variable.data, None) > 60:
            warn(
                f"{part.name}: {role} has no unit and passes 60, but is taken for °C; if it is in "
                "°F, add --units temperature=degF"
            )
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
    return convert_variable(variable, role, target, part, None)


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
