"""What a run was asked to do, and the record made ready for it."""

import inspect
import json
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import check_unique, match_problems, match_time
from sistercube.cube.arrays import as_array
from sistercube.cube.checks import whole_number
from sistercube.cube.names import (
    FORCING,
    PERIODS,
    SISTER,
    SISTERS,
    TIME,
    is_lazy,
    listing,
    problem_dims,
)
from sistercube.cube.periods import PeriodLike, period_text
from sistercube.cube.time import MONTHLY, span, time_step
from sistercube.error_models import ErrorModel, resolve_error_model
from sistercube.errors import InputError
from sistercube.hydrology import resolve_model, sample_parameters, to_monthly
from sistercube.hydrology.record import as_record
from sistercube.method import fit
from sistercube.method.inputs import named_covariates


def _keywords(function: Any) -> set[str]:
    parameters = inspect.signature(function).parameters.values()
    return {p.name for p in parameters if p.kind == p.KEYWORD_ONLY} - {"period", "seed"}


def _plain(value: Any) -> Any:
    array = np.asarray(value)
    return repr(value) if array.dtype == object else array.tolist()


@dataclass(frozen=True)
class Options:
    """The settings of a run. The periods and any covariates travel in the record."""

    model: Any = None
    seed: int = 0
    step: str | None = None
    combine: str = "quantiles"
    #: Keywords of `sample_parameters`, and of `fit`.
    sampling: Mapping[str, Any] = field(default_factory=dict)
    fitting: Mapping[str, Any] = field(default_factory=dict)
    #: The record's variables that the user named as covariates; None to let the error model choose.
    covariates: tuple[str, ...] | None = None

    def covariate_names(self, record: xr.Dataset) -> list[str]:
        """The record's variables that the error model is handed."""
        given = self.fitting.get("predictors") or ()
        sources = [
            str(name).split(":")[0] for name in ([given] if isinstance(given, str) else given)
        ]
        names = [name for name in sources if name in record and name not in ("observed", SISTERS)]
        if self.covariates is not None:
            names += self.covariates
        elif self.error_model().takes_forcing:
            names += [name for name in FORCING if name in record]
        return list(dict.fromkeys(names))

    def error_model(self, given: Any = None) -> ErrorModel:
        """The run's error model, or another one."""
        return resolve_error_model(
            self.fitting.get("error_model", "quantile") if given is None else given
        )

    def recorded(self) -> dict[str, Any]:
        """The settings as plain values, for the files."""
        plain = {
            "model": None if self.model is None else resolve_model(self.model).name,
            **self.sampling,
            **self.fitting,
            "error_model": self.error_model().name,
            "seed": self.seed,
            "aggregate": self.step,
            "combine": self.combine,
        }
        return json.loads(json.dumps(plain, default=_plain))


def prepare(
    data: Any, periods: Mapping[str, PeriodLike], options: Options, keywords: Mapping[str, Any]
) -> tuple[xr.Dataset, Options]:
    """Sort the keywords between sampling and fitting, and put all the inputs in one record."""
    # Every part reads them, and they are recorded, so a set or a generator will not do.
    keywords = {k: list(v) if isinstance(v, Set | Iterator) else v for k, v in keywords.items()}
    covariates = keywords.pop("covariates", None)
    unknown = set(keywords) - _keywords(sample_parameters) - _keywords(fit)
    if unknown:
        raise InputError(
            f"{listing(sorted(unknown))} is no option of run, sample_parameters or fit; "
            "check the spelling"
        )
    sampling = {k: v for k, v in keywords.items() if k in _keywords(sample_parameters)}
    fitting = {k: v for k, v in keywords.items() if k not in sampling}
    record = as_record(data)
    for dim in problem_dims(record):
        check_unique(record.get_index(dim), "the record")
        if dim == "period":
            raise InputError(
                "the scores have a dimension 'period' of their own; rename the record's"
            )
    _check_variables(record, options)
    names = None
    if covariates is not None:
        record, names = _with_covariates(record, covariates)
    record = aggregated(record, options.step)
    if options.model is None:
        _check_unused(sampling)
        sampling = {}
    else:
        record = record.drop_vars([SISTERS], errors="ignore")
        if SISTER in record.dims and not any(SISTER in v.dims for v in record.data_vars.values()):
            record = record.drop_dims(SISTER)
        if sampling.get("repetitions") is not None and "repetition" not in record.dims:
            record = _repeated(record, sampling.pop("repetitions"))
    options = replace(options, sampling=sampling, fitting=fitting, covariates=names)
    inputs = () if options.model is None else resolve_model(options.model).inputs
    used = {"observed", SISTERS, "area", "latitude", *FORCING, *inputs}
    used |= set(options.covariate_names(record))
    mappings = [n for n, v in record.data_vars.items() if "grid_mapping_name" in v.attrs]
    record = record.set_coords([*mappings, *(n for n in ("area", "latitude") if n in record)])
    return with_periods(only(record, used), periods), options


def only(record: xr.Dataset, names: set[str]) -> xr.Dataset:
    """The record with these variables alone, and without dimensions that none of them has."""
    return record[[name for name in record.data_vars if name in names]]


def aggregated(record: xr.Dataset, step: str | None) -> xr.Dataset:
    """The record at the step that was asked for."""
    if step not in (None, "monthly"):
        raise InputError(f"step (--step) must be 'monthly' or left out, not {step!r}")
    if step is None or time_step(record) == MONTHLY:
        return record
    months = to_monthly(record)
    if not is_lazy(months) and not any(array.notnull().any() for array in months.values()):
        raise InputError(f"the input, {span(record)}, holds no whole month; give whole months")
    return months


def require(record: xr.Dataset, variable: str, what: str, remedy: str) -> None:
    """Refuse a record without a variable, passing on the reader's hint."""
    if variable not in record:
        held = listing(record.data_vars, 8) or "nothing else"
        hint = record.attrs.get("hint")
        raise InputError(
            f"the input has no {what}, only {held}; {remedy}" + f". {hint}" * bool(hint)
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


def _check_unused(sampling: Mapping[str, Any]) -> None:
    defaults = inspect.signature(sample_parameters).parameters
    for name, value in sampling.items():
        if value != defaults[name].default:
            raise InputError(
                f"{name} has no effect without a model, since the sisters come from the input; "
                "leave it out, or add --model (model=)"
            )


def _repeated(record: xr.Dataset, count: Any) -> xr.Dataset:
    labels = np.arange(whole_number(count, "repetitions=", 1))
    return record.assign(observed=record["observed"].expand_dims(repetition=labels))


def _with_covariates(record: xr.Dataset, covariates: Any) -> tuple[xr.Dataset, tuple[str, ...]]:
    """Covariates are the names of the record's variables, or series of their own."""
    if isinstance(covariates, str | list | tuple):
        names = [covariates] if isinstance(covariates, str) else covariates
        for name in names:
            require(record, name, f"covariate {name!r}", "keep its column with --column NAME=NAME")
        covariates = {name: record[name] for name in names}
    named = named_covariates(covariates)
    for name, values in named.items():
        what = f"the covariate {name!r}"
        values = match_problems(as_array(values, name, what), record, what, "the record")
        record = record.assign({name: match_time(values, record, what, "the record").variable})
    return record, tuple(named)


def with_periods(record: xr.Dataset, periods: Mapping[str, PeriodLike]) -> xr.Dataset:
    """Put each period among the coordinates as text, empty where it is left out.

    One that is given here takes the place of the station table's.
    """
    for name in PERIODS:
        period = periods.get(name)
        if isinstance(period, xr.DataArray):
            period = match_problems(period, record, f"the {name} periods", "the record")
            if TIME in period.dims or not set(period.dims) <= set(problem_dims(record)):
                raise InputError(f"the {name} periods are over {period.dims}, unlike the record")
            texts = period.variable.fillna("").astype(str)
        elif period is None and name in record.coords:
            texts = record[name].variable.fillna("").astype(str)
        else:
            texts = xr.Variable((), "" if period is None else period_text(period))
        record = record.assign_coords({name: texts})
    return record
