"""Forecasts in a NetCDF file: which variables hold the times of issue and the lead times."""

import re
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from sistercube.cube.forecasts import lead_times
from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, SISTER, TIME
from sistercube.errors import InputError
from sistercube.readers.formats.netcdf.times import decode_times, is_dated, read_times
from sistercube.readers.meaning.forecasts import (
    issue_or_valid_error,
    set_single_issue,
    split_valid_times,
)
from sistercube.readers.meaning.names import key_role, tokens
from sistercube.readers.meaning.vocabulary import VAGUE_ISSUE_WORDS
from sistercube.readers.options import Options
from sistercube.readers.parsing.time_axis import spread
from sistercube.readers.source import Source, Stamps

_ISSUE = re.compile(
    r"(?i)(ref(erence)?|analysis|base)[_ ]?time|(?<![a-z])init|issue|forecast[_ ]?date"
)


@dataclass
class Filing:
    """How a file keeps its forecasts. Names and dimensions are the file's own."""

    issue: str
    issues: Stamps
    issue_dim: str | None
    lead_dim: str | None
    #: The variables of lead times and of valid times.
    lead: str | None
    valid: str | None
    #: Whether the forecasts are to stay filed by issue, rather than be series over valid time.
    is_archive: bool

    @property
    def dims(self) -> dict[str, str]:
        """The file's dimension for each of ours."""
        found = {ISSUE_TIME: self.issue_dim, LEAD_TIME: self.lead_dim}
        return {ours: dim for ours, dim in found.items() if dim and self.is_archive}


def _find_issue(dataset: xr.Dataset, options: Options, has_leads: bool = False) -> str | None:
    variables = {str(name): v for name, v in dataset.variables.items() if v.ndim <= 1}
    if given := [name for name in options.columns.get(ISSUE_TIME, ()) if name in variables]:
        return given[0]
    for name, variable in variables.items():
        said = f"{name} {variable.attrs.get('standard_name')} {variable.attrs.get('long_name')}"
        holds_dates = is_dated(variable) or (variable.dtype.kind in "SOUT" and variable.ndim)
        if holds_dates and _ISSUE.search(said) and name not in options.columns.get(TIME, ()):
            return name
    # Beside lead times, a dimension such as "start_date" is that of the issues.
    for name in (name for name in variables if has_leads and name in dataset.dims):
        parts = set(tokens(name)) if is_dated(variables[name]) else set()
        if parts & VAGUE_ISSUE_WORDS and "valid" not in parts and TIME not in options.columns:
            return name
    # Valid times that vary by lead time show that the `time` beside them is that of the issue.
    valid = dataset.variables.get("valid_time")
    is_marked = TIME in variables and valid is not None and valid.ndim > variables[TIME].ndim
    return TIME if is_marked else None


def with_stated_issue(dataset: xr.Dataset) -> xr.Dataset:
    """Make a coordinate of a time of issue that only a global attribute gives."""
    for key, text in dataset.attrs.items():
        is_date = isinstance(text, str) and re.fullmatch(r"\d{4}-\d\d-\d\d[\d :TZ_+-]*", text)
        is_issue = re.fullmatch(r"(?i)(forecast_reference|issue|init\w*)_(time|date)", str(key))
        if is_date and is_issue and _find_issue(dataset, Options()) is None:
            units = {"units": "seconds since " + text.replace("_", " ")}
            return dataset.assign_coords({ISSUE_TIME: ((), 0, units)})
    return dataset


def find_filing(
    path: str, dataset: xr.Dataset, dims: dict[str, str], options: Options
) -> Filing | None:
    """How forecasts are filed, or None if the file holds plain series. ``dims`` are those known."""
    if (issue := _find_issue(dataset, options, LEAD_TIME in dims)) is None:
        return None
    shapes = [set(v.dims) for name, v in dataset.data_vars.variables.items() if name != issue]
    issue_dim = next((str(d) for d in dataset[issue].dims if any(d in s for s in shapes)), None)
    is_single = dataset[issue].size == 1
    if issue_dim is None and not is_single:
        return None
    lead_dim = dims.get(LEAD_TIME) if dims.get(LEAD_TIME) != issue_dim else None
    valid, dated = None, _dated_variables(dataset, issue)
    for name, variable in dated.items():
        along = [str(dim) for dim in variable.dims if dim != issue_dim]
        is_crossed = not is_single and any({issue_dim, *along} <= shape for shape in shapes)
        if len(along) == 1 and (along[0] == lead_dim or variable.ndim == 2 or is_crossed):
            if lead_dim not in (None, along[0]):
                return None  # They are over (valid time, lead time).
            valid, lead_dim = name, along[0]
    lead = _find_lead(dataset, issue_dim, lead_dim)
    # Without members, forecasts that have a `time` of their own are series over valid time.
    is_ensemble = SISTER in dims or ISSUE_TIME in options.columns
    if is_single:
        is_over_both = issue_dim != TIME and any({lead_dim, TIME} <= shape for shape in shapes)
        is_archive = lead_dim is not None and not is_over_both and (is_ensemble or valid is None)
    elif valid is None and any(variable.dims == (issue_dim,) for variable in dated.values()):
        return None  # Each value has its own issue and its own valid time.
    else:
        is_archive = issue_dim != TIME or (is_ensemble and bool(lead or lead_dim))
    is_named = _ISSUE.search(f"{issue} {dataset[issue].attrs.get('standard_name')}")
    if (
        is_archive
        and "forecast" in issue.lower()
        and not (is_named or valid or ISSUE_TIME in options.columns)
    ):
        raise issue_or_valid_error(path, issue)
    if not (lead or lead_dim or is_named or ISSUE_TIME in options.columns):
        return None
    try:
        issues = _read_issues(path, issue, dataset.variables[issue], options)
    except InputError:
        if is_archive or (lead_dim and issue_dim):
            raise
        return None  # The series have their own times, and need no other.
    return Filing(issue, issues, issue_dim, lead_dim, lead, valid, is_archive)


def _dated_variables(dataset: xr.Dataset, issue: str) -> dict[str, xr.Variable]:
    """Those that may hold valid times."""
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    return {
        str(name): variable
        for name, variable in dataset.variables.items()
        if is_dated(variable) and name not in (issue, *bounds, "time_bnds", "time_bounds")
    }


def _find_lead(dataset: xr.Dataset, issue_dim: str | None, lead_dim: str | None) -> str | None:
    """The variable that holds the lead times, or the one lead time."""
    dims = {lead_dim} if lead_dim else set()
    found = [
        str(name)
        for name, v in dataset.variables.items()
        if v.ndim <= 1 and set(v.dims) - {issue_dim} == dims and not is_dated(v)
        if name in (lead_dim, "step")
        or key_role(str(name)) == LEAD_TIME
        or v.attrs.get("standard_name") == "forecast_period"
    ]
    return max(found, key=lambda name: "units" in dataset[name].attrs, default=None)


def _read_issues(path: str, name: str, variable: xr.Variable, options: Options) -> Stamps:
    issues = read_times(path, name, variable, options, [])
    if issues.calendar is None:
        raise InputError(f"{path}: {name!r} has no units such as 'days since 2000-01-01'; add them")
    return issues


def file_forecasts(source: Source, dataset: xr.Dataset, filing: Filing) -> None:
    """Give the series their times of issue and their lead times."""
    if not filing.is_archive:
        if filing.issue_dim and source.spent[:1] == [(filing.issue, TIME)]:
            _move_to_valid_times(source)
        elif len(filing.issues.values) == 1 and not any(LEAD_TIME in s.dims for s in source.series):
            source.coords.pop(filing.issue, None)
            set_single_issue(source, filing.issues)
        return
    source.issues = filing.issues
    for name in (filing.issue, filing.lead, filing.valid):
        source.coords.pop(str(name), None)
    source.spent += [(filing.issue, ISSUE_TIME)]
    for series in source.series:
        for dim, own in ((ISSUE_TIME, filing.issue_dim), (LEAD_TIME, filing.lead_dim)):
            if own is None and TIME not in series.dims:
                series.data, series.dims = series.data[..., None], (*series.dims, dim)
    if filing.valid:
        source.spent += [(filing.valid, "valid time")]
        _take_leads_from_valid_times(source, dataset.variables[filing.valid], filing)
    elif filing.lead:
        source.spent += [(filing.lead, LEAD_TIME)]
        lead = dataset.variables[filing.lead]
        values = np.ravel(lead.values) if filing.lead_dim else np.unique(lead.values)
        if len(values) > 1 and not filing.lead_dim:
            raise InputError(
                f"{source.path}: {filing.lead!r} differs between the issues; file the forecasts "
                "over two dimensions, of issue and of lead time"
            )
        source.coords[LEAD_TIME] = xr.Variable(LEAD_TIME, values, dict(lead.attrs))
    else:
        raise InputError(
            f"{source.path}: {filing.issue!r} holds times of issue, and there are no lead times; "
            f"add them, or, if each value is valid at that time, add --column time={filing.issue}"
        )


def _take_leads_from_valid_times(source: Source, valid: xr.Variable, filing: Filing) -> None:
    """Valid times need not follow each issue alike, as months do not."""
    values = valid.transpose(..., filing.lead_dim).values
    is_known = np.abs(values.astype(float)) < 9e18
    stamps = decode_times(source.path, np.where(is_known, values, values[is_known][0]), valid.attrs)
    issues = replace(filing.issues, values=filing.issues.values[:, None])
    issues.offsets = None if issues.offsets is None else issues.offsets[:, None]
    issued, ahead = split_valid_times(issues, stamps)
    source.issues = replace(filing.issues, values=issued[:, 0], offsets=None)
    forecasts = [s for s in source.series if {ISSUE_TIME, LEAD_TIME} <= set(s.dims)]
    leads = ahead[0]
    if not is_known.all() or (ahead != leads).any():
        arrays = [xr.Variable(s.dims, np.asarray(s.data)) for s in forecasts]
        arrays = [array.transpose(ISSUE_TIME, LEAD_TIME, ...) for array in arrays]
        held = sum(np.isfinite(a.values).reshape(*ahead.shape, -1).any(-1) for a in arrays)
        rows, columns = np.nonzero((held > 0) & is_known & (ahead >= np.timedelta64(0)))
        leads, places = np.unique(ahead[rows, columns], return_inverse=True)
        for series, array in zip(forecasts, arrays, strict=True):
            series.data = np.full((len(ahead), len(leads), *array.shape[2:]), np.nan)
            series.data[rows, places] = array.values[rows, columns]
            series.dims = tuple(map(str, array.dims))
    source.coords[LEAD_TIME] = xr.Variable(LEAD_TIME, leads)
    # What lies along the valid times alone, as observations may, is a series over time.
    others = [s for s in source.series if LEAD_TIME in s.dims and ISSUE_TIME not in s.dims]
    for series in others:
        series.dims = tuple(TIME if dim == LEAD_TIME else dim for dim in series.dims)
        source.stamps = stamps


def _move_to_valid_times(source: Source) -> None:
    if (lead := source.coords.get(LEAD_TIME)) is None:
        return
    ahead = (
        lead_times(lead, f"the forecasts in {source.path}").to_numpy().astype("m8[s]").view("i8")
    )
    issued = source.stamps.values
    valid, where = np.unique(issued + ahead[:, None], return_inverse=True)
    where = where.reshape(len(ahead), -1)
    for series in source.series:
        along = series.dims.index(TIME)
        if LEAD_TIME in series.dims:
            axis = series.dims.index(LEAD_TIME)
            leads = (series.data[(slice(None),) * axis + ([i],)] for i in range(len(ahead)))
            moved = [spread(v, along, at, len(valid)) for v, at in zip(leads, where, strict=True)]
            series.data = np.concatenate(moved, axis)
        elif lead.ndim:
            shared = np.isin(issued, valid)
            kept = series.data[(slice(None),) * along + (np.flatnonzero(shared),)]
            series.data = spread(kept, along, np.searchsorted(valid, issued[shared]), len(valid))
    offsets = source.stamps.offsets
    offsets = None if offsets is None else np.full(len(valid), offsets[0])
    source.stamps = replace(
        source.stamps, values=valid, offsets=offsets, place=lambda _: source.path
    )
    source.notes.append("forecasts are moved from their time of issue to their valid time")
