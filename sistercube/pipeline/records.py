"""Make what a user gave into the one record that a run works on."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import check_unique, match_problems, match_time
from sistercube.cube.arrays import as_array, as_dataset
from sistercube.cube.checks import whole_number
from sistercube.cube.execution import computing_here
from sistercube.cube.forecasts import as_forecasts, is_forecast
from sistercube.cube.names import (
    FORCING,
    ISSUE_TIME,
    LEAD_TIME,
    SISTER,
    SISTERS,
    TIME,
    listing,
    problem_dims,
)
from sistercube.cube.periods import PeriodLike
from sistercube.cube.time import Step, time_step
from sistercube.errors import InputError
from sistercube.hydrology import resolve_model
from sistercube.hydrology.aggregation import aggregate
from sistercube.hydrology.record import as_record
from sistercube.hydrology.repair import repair_forcing
from sistercube.method.inputs import named_covariates
from sistercube.pipeline.options import Options
from sistercube.pipeline.regional.gauges import put_gauges_in_grid
from sistercube.pipeline.schedule import with_periods


def prepare_record(
    data: Any, periods: Mapping[str, PeriodLike], options: Options, keywords: Mapping[str, Any]
) -> tuple[xr.Dataset, Options]:
    """Check the input and the further keywords, and put all that a run reads in one record."""
    keywords = dict(keywords)
    covariates = keywords.pop("covariates", None)
    record = put_gauges_in_grid(as_dataset(data, "the record"), keywords.pop("gauges", None))
    _check_variables(record, options)
    options = options.with_keywords(keywords)
    if options.model is None and is_forecast(record[SISTERS]):
        record = forecast_record(record)
        options = replace(options, fitting={"error_model": "forecast", **options.fitting})
    else:
        record = as_record(record)
    _check_labels(record)
    if covariates is not None:
        record, names = _with_covariates(record, covariates)
        options = replace(options, covariates=names)
    inputs = () if options.model is None else resolve_model(options.model).inputs
    record = repair_and_aggregate(record, options)
    if options.model is not None:
        record, options = _for_model(record, options)
    used = {"observed", SISTERS, *FORCING, *inputs, *options.covariate_names(record)}
    # The area and other numbers without time describe the problems.
    timeless = [n for n, v in record.data_vars.items() if not {TIME, ISSUE_TIME} & set(v.dims)]
    record = record.set_coords([n for n in timeless if n not in used and _describes(record, n)])
    return with_periods(keep_only(record, used), periods), options


def repair_and_aggregate(record: xr.Dataset, options: Options) -> xr.Dataset:
    """The record at the step that was asked for, with its forcing mended if that was."""
    if ISSUE_TIME in record.dims:  # Beside forecasts, only the gauge has a time step.
        if options.step is None or TIME not in record.dims:
            return record
        gauge = aggregate(record.drop_dims([ISSUE_TIME, LEAD_TIME]), options.step)
        return record.drop_dims(TIME).merge(gauge, compat="override")
    if not options.repair:
        return aggregate(record, options.step)
    with computing_here():
        record = repair_forcing(record)
        # Twenty lost days are a long gap among days, and a short one among months.
        return record if options.step is None else repair_forcing(aggregate(record, options.step))


def forecast_record(data: xr.Dataset, step: Step | None = None) -> xr.Dataset:
    """Forecasts over (sister, issue_time, lead_time, ...), and series over their own `time`."""
    series = {}
    if "observed" in data:
        series["observed"] = _observed_series(data["observed"])
        step = step or time_step(series["observed"])
    forecasts = {SISTERS: as_forecasts(data[SISTERS], SISTERS, "the sisters", step)}
    for name, array in data.drop_vars([SISTERS, "observed"], errors="ignore").items():
        if is_forecast(array) and array.ndim > 1:
            forecasts[str(name)] = as_forecasts(array, str(name), str(name), step)
        elif not is_forecast(array):
            series[str(name)] = array.drop_vars(ISSUE_TIME, errors="ignore")
    forecasts = {name: array.drop_vars(TIME) for name, array in forecasts.items()}
    record = xr.merge(
        [forecasts, series], join="outer", compat="override", combine_attrs="override"
    )
    record.attrs, record.encoding = dict(data.attrs), dict(data.encoding)
    return record


def _observed_series(observed: xr.DataArray) -> xr.DataArray:
    """Observations along their own time, even if they were filed like the forecasts."""
    if is_forecast(observed) and TIME in observed.dims and observed.ndim == 1:
        observed = observed.reset_coords(drop=True).assign_coords({TIME: observed.indexes[TIME]})
    elif is_forecast(observed):
        filed = as_forecasts(observed, "observed", "the observations")
        leads = [filed.isel({LEAD_TIME: at}) for at in range(filed.sizes[LEAD_TIME])]
        observed, *others = (lead.swap_dims({ISSUE_TIME: TIME}) for lead in leads)
        for other in others:
            observed = observed.combine_first(other)
    observed = observed.drop_vars([ISSUE_TIME, LEAD_TIME], errors="ignore")
    return as_array(observed, "observed", "the observations")


def keep_only(record: xr.Dataset, names: set[str]) -> xr.Dataset:
    """The record with these variables alone, and without dimensions that none of them has."""
    return record[[name for name in record.data_vars if name in names]]


def require(record: xr.Dataset, variable: str, what: str, remedy: str) -> None:
    """Refuse a record without a variable, passing on the reader's hint."""
    if variable not in record:
        present = listing(record.data_vars, 8) or "nothing else"
        hint = record.attrs.get("hint")
        raise InputError(
            f"the input has no {what}, only {present}; {remedy}" + f". {hint}" * bool(hint)
        )


def _check_variables(record: xr.Dataset, options: Options) -> None:
    remedy = "name their column with --column observed=NAME, or their file with --observed"
    require(record, "observed", "observations", remedy)
    if options.model is None:
        remedy = (
            "simulate some with --model (model=), such as gr4j, or name their columns with "
            "--column sister=GLOB"
        )
        require(record, SISTERS, "sisters", remedy)


def _check_labels(record: xr.Dataset) -> None:
    for dim in problem_dims(record):
        check_unique(record.get_index(dim), "the record")
        if dim == "period":
            raise InputError(
                "the scores have a dimension 'period' of their own; rename the record's"
            )


def _describes(record: xr.Dataset, name: Any) -> bool:
    return record[name].dtype.kind in "fiu" and SISTER not in record[name].dims


def _for_model(record: xr.Dataset, options: Options) -> tuple[xr.Dataset, Options]:
    """The record without any sisters of its own, and once for each repetition."""
    record = record.drop_vars([SISTERS], errors="ignore")
    if SISTER in record.dims and not any(SISTER in v.dims for v in record.data_vars.values()):
        record = record.drop_dims(SISTER)
    sampling = dict(options.sampling)
    if sampling.get("repetitions") is not None and "repetition" not in record.dims:
        labels = np.arange(whole_number(sampling.pop("repetitions"), "repetitions=", 1))
        record = record.assign(observed=record["observed"].expand_dims(repetition=labels))
    return record, replace(options, sampling=sampling)


def _with_covariates(record: xr.Dataset, covariates: Any) -> tuple[xr.Dataset, tuple[str, ...]]:
    """Covariates are the names of the record's variables, or series of their own."""
    if isinstance(covariates, str | list | tuple):
        names = [covariates] if isinstance(covariates, str) else covariates
        for name in names:
            require(record, name, f"covariate {name!r}", "keep its column with --column NAME=NAME")
        return record, tuple(named_covariates({name: record[name] for name in names}))
    named = named_covariates(covariates)
    for name, given in named.items():
        what = f"the covariate {name!r}"
        if ISSUE_TIME in record.dims and is_forecast(given):
            values = as_forecasts(given, name, what).drop_vars(TIME)
            values = values.reindex({dim: record.indexes[dim] for dim in (ISSUE_TIME, LEAD_TIME)})
        else:
            values = match_time(as_array(given, name, what), record, what, "the record")
        record = record.assign({name: match_problems(values, record, what, "the record").variable})
    return record, tuple(named)
