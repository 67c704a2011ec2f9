"""`compare`: which error model suits a record, judged on held-out years of the train period."""

import json
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.execution import computing_here
from sistercube.cube.folds import number_years, year_folds
from sistercube.cube.forecasts import at_valid_times, issues_as_time
from sistercube.cube.names import (
    ISSUE_TIME,
    LEAD_TIME,
    PERIODS,
    QUANTILE,
    SISTER,
    SISTERS,
    TIME,
    describe,
    problem_dims,
)
from sistercube.cube.periods import Period, PeriodLike
from sistercube.cube.problems import Output, map_problems
from sistercube.cube.seeds import checked_seed
from sistercube.cube.time import is_dated, water_years
from sistercube.error_models.regional.model import GAUGED, UNGAUGED
from sistercube.errors import InputError, Status, collecting_warnings
from sistercube.kernels.pinball import pinball_loss
from sistercube.method import findings
from sistercube.pipeline.batches import Groups, RunContext, run_step
from sistercube.pipeline.options import Options
from sistercube.pipeline.records import prepare_record
from sistercube.pipeline.regional.prediction import left_out_scores
from sistercube.pipeline.regional.training import (
    find_gauges,
    fit_region,
    lend_parameters,
    simulate_gauges,
    with_parts,
)
from sistercube.pipeline.result import issue_warnings
from sistercube.pipeline.running import sister_count
from sistercube.pipeline.schedule import (
    check_periods,
    for_all,
    mask_of,
    observed_steps,
    period_axis,
)
from sistercube.pipeline.stages import RunJob, calibrate, fit_errors, period_texts, predict_bands
from sistercube.progress import Progress, showing_progress, silent
from sistercube.scores import score

ERROR_MODEL = "error_model"
_USUAL = ("quantile", "linear", "forest", "blend")
_USUAL_FOR_FORECASTS = ("quantile", "linear", "forecast")
_FOLDS = 4
# The input groups that hold a candidate's held-out bands, where those were made beforehand.
_TRIED = "tried "


def compare(
    data: xr.Dataset,
    *,
    error_models: Sequence[Any] | Mapping[str, Any] | None = None,
    model: Any = None,
    calibrate: PeriodLike = None,
    train: PeriodLike = None,
    predict: PeriodLike = None,
    seed: int = 0,
    step: str | None = None,
    repair: bool = False,
    progress: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Rank error models on held-out years of the train period.

    The period's water years are cut into up to four blocks. Each block is predicted by error models
    that were trained on the others. The predict period is not looked at, so it can still verify
    the choice.

    Parameters
    ----------
    data, model, calibrate, train, predict, seed, step, repair, progress, **options
        As in `run`.
    error_models
        Names or instances, or a mapping from labels to them. A value of the mapping may also be a
        dictionary of `fit` keywords. By default quantile, linear, forest and blend, and for
        forecasts quantile, linear and forecast.

    Returns
    -------
    xarray.Dataset
        Over `error_model` and the problems: the mean `quantile_score` over all probabilities, in
        the data's units; its `ratio` to the best; the `rank`; and the `p_value` of a test that it
        equals the best's (Diebold and Mariano). Over `level` too: `coverage`, `width` and
        `interval_score`. With ``"regional"`` the problems are the gauges, and `left_out_coverage`,
        `left_out_width` and `left_out_interval_score` tell how each would fare without its gauge.

    Examples
    --------
    >>> import sistercube as sc
    >>> found = sc.compare(
    ...     sc.synthetic_river(years=10), model="gr4j", n_sisters=20,
    ...     error_models=["linear", "quantile"],
    ... )
    >>> found["rank"].idxmin("error_model").item()
    'quantile'
    """
    periods = dict(zip(PERIODS, (calibrate, train, predict), strict=True))
    if "error_model" in options:
        raise InputError("compare takes several error models; list them as error_models=")
    chosen = Options(model, checked_seed(seed), step, repair=repair)
    with collecting_warnings() as earlier:
        record, chosen = prepare_record(data, periods, chosen, options)
    with showing_progress() if progress else nullcontext(silent) as shown:
        context = RunContext({"command": "sistercube.compare(data)"}, earlier, shown)
        comparison, warnings = compare_record(record, chosen, error_models, context)
    issue_warnings(warnings)
    return comparison


def compare_record(
    record: xr.Dataset, options: Options, error_models: Any, context: RunContext
) -> tuple[xr.Dataset, list[str]]:
    """Do the work of `compare` on a prepared record, and give its warnings too."""
    check_periods(record)
    usual = _USUAL_FOR_FORECASTS if ISSUE_TIME in record.dims else _USUAL
    candidates = _candidates(usual if error_models is None else error_models, options)
    job, inputs = _CompareJob(options, candidates=candidates), {"record": record}
    left_out: dict[str, xr.Variable] = {}
    if any(own.regional for own in candidates.values()):
        with collecting_warnings() as warnings:
            inputs, left_out = _try_on_region(job, record, context)
        context = replace(context, warnings=[*context.warnings, *warnings])
    outcome = run_step(
        job,
        inputs,
        context,
        n_sisters=sister_count(record, options),
        calibrating=options.model is not None,
    )
    settings = json.dumps(options.recorded() | {ERROR_MODEL: list(candidates)})
    attrs = {"title": "sistercube comparison", "settings": settings, **context.provenance}
    scores = outcome.groups["scores"].assign(left_out | {"message": outcome.message.variable})
    return scores.assign_attrs(attrs), [*outcome.failures, *context.warnings, *outcome.warnings]


def _candidates(given: Any, options: Options) -> dict[str, Options]:
    if not isinstance(given, Mapping):
        listed = [given] if isinstance(given, str) else list(given)
        given = {options.error_model(model).name: model for model in listed}
        if len(given) < len(listed):
            raise InputError("two of the error models have one name; give a mapping from labels")
    if len(given) < 2:
        raise InputError("compare needs two error models or more, as in quantile,blend")
    own = {n: m if isinstance(m, Mapping) else {ERROR_MODEL: m} for n, m in given.items()}
    return {str(n): replace(options, fitting={**options.fitting, **m}) for n, m in own.items()}


@dataclass(frozen=True)
class _CompareJob(RunJob):
    """Calibrate and simulate once, and try each candidate on each block of years."""

    candidates: Mapping[str, Options] = field(default_factory=dict)

    @property
    def together(self) -> tuple[str, ...]:
        return tuple({dim for options in self.candidates.values() for dim in options.together})

    def prepare(self, inputs: Groups) -> Groups:
        """Choose the periods, and number the blocks of years."""
        prepared = super().prepare(inputs)
        record = prepared["record"]
        time = record.indexes[period_axis(record)].rename(TIME)
        observed = observed_steps(record, self.together).transpose(period_axis(record), ...)
        observed = xr.Variable((TIME, *observed.dims[1:]), observed.data)
        usable = mask_of(record, "train").variable & observed
        start = self.options.fitting.get("water_year_start", 10)
        year = water_years(time, start) if is_dated(time) else np.arange(len(time))
        found = map_problems(
            _number_folds,
            {"usable": xr.DataArray(usable), "year": xr.DataArray(year, dims=TIME)},
            {"fold": Output({TIME: len(time)}, "int8", fill=-1)},
            problems=problem_dims(xr.DataArray(usable)),
            coords={TIME: time},
        )
        if found["fold"].max() < 0:
            raise InputError("the train periods are too short to compare on", Status.NO_DATA)
        return prepared | {"folds": found}

    def blank(self, inputs: Groups) -> Groups:
        record = inputs["record"]
        time = record.indexes[period_axis(record)].rename(TIME)
        one = xr.Dataset({"fold": (TIME, np.zeros(len(time), "int8"))}, {TIME: time})
        return super().blank(inputs) | {"folds": one}

    def __call__(self, inputs: Groups, progress: Progress) -> Groups:
        record, folds = inputs["record"], _masks_of(inputs["folds"])
        if self.options.model is not None and "parameters" not in inputs:
            inputs = inputs | {"parameters": calibrate(record, self.options, progress)}
        sisters, _ = self.sisters(inputs, mask_of(record, "train"), progress)
        bands, statuses = [], []
        for name, options in self.candidates.items():
            progress(f"Trying {name}")
            tried = inputs.get(_TRIED + name) or _try(sisters, record, folds, options)
            bands.append(tried["bands"].reset_coords(drop=True))
            statuses.append(tried["status"].variable)
        if len({tuple(band[QUANTILE].values) for band in bands}) > 1:
            raise InputError("the error models must be compared at the same levels")
        together = xr.concat(bands, ERROR_MODEL, join="outer", combine_attrs="override")
        together = together.assign_coords({ERROR_MODEL: list(self.candidates)})
        observed = record["observed"]
        if ISSUE_TIME in record.dims:
            observed = at_valid_times(observed, sisters, "the observations", "the forecasts")
        scores = _ranked(together, _along_time(observed).sel({TIME: together[TIME]}))
        worst = xr.Variable.concat(statuses, "try").max("try")
        scores["status"] = scores["status"].copy(data=worst.set_dims(scores["status"].sizes).data)
        return {"scores": scores.assign(train_period=period_texts(record, "train"))}


def _masks_of(folds: xr.Dataset) -> list[xr.DataArray]:
    numbers = folds["fold"].reset_coords(drop=True)
    return [numbers == number for number in range(int(numbers.max()) + 1)]


def _try(
    sisters: xr.DataArray, record: xr.Dataset, folds: Sequence[xr.DataArray], options: Options
) -> xr.Dataset:
    """One candidate's held-out `bands` for all blocks, and each problem's worst `status`."""
    parts = [_held_out(sisters, record, fold, options) for fold in folds]
    whole = xr.concat([part for part, _ in parts], "fold", join="outer")
    status = xr.Variable.concat([status for _, status in parts], "fold").max("fold")
    return xr.Dataset({"bands": whole.max("fold", keep_attrs=True), "status": status})


def _try_on_region(
    job: _CompareJob, record: xr.Dataset, context: RunContext
) -> tuple[Groups, dict[str, xr.Variable]]:
    """Try the candidates that learn across stations, which need all the gauges at once.

    Gives the inputs with which the job ranks them beside the others, at the gauges alone, and the
    first one's scores of stations left out whole.
    """
    regional = {name: own for name, own in job.candidates.items() if own.regional}
    options = next(iter(regional.values()))
    _, gauges = find_gauges(record, options)
    region = simulate_gauges(gauges, options, context, sister_count(record, options))
    inputs = {"record": gauges}
    if region.donors is not None:
        with computing_here():
            inputs["parameters"] = lend_parameters(region.donors, gauges).compute()
    context.progress("Leaving stations out")
    left_out = left_out_scores(fit_region(region, options, [UNGAUGED]), gauges)
    with computing_here():
        prepared = job.prepare({"record": region.gauges.compute()})
    record, folds = prepared["record"], _masks_of(prepared["folds"])
    for name, own in regional.items():
        context.progress(f"Trying {name}")
        with computing_here(), findings.silenced():
            tried = _try(record[SISTERS], record, folds, with_parts(own, [GAUGED]))
            inputs[_TRIED + name] = tried.compute().reset_coords(drop=True)
    return inputs, left_out


def _along_time(array: xr.DataArray) -> xr.DataArray:
    """Forecasts are compared as series along their issues."""
    return issues_as_time(array) if ISSUE_TIME in array.dims else array


def _number_folds(usable: np.ndarray, year: np.ndarray) -> dict[str, np.ndarray]:
    number = number_years(year[usable])
    if number.max(initial=0) < 1:
        raise InputError(
            "compare holds out whole water years, and the train period has observations in "
            "fewer than two; lengthen it",
            Status.TOO_FEW_OBSERVATIONS if len(number) else Status.NO_DATA,
        )
    fold = np.full(len(usable), -1)
    fold[usable] = year_folds(number, _FOLDS, consecutive=True)
    return {"fold": fold}


def _held_out(
    sisters: xr.DataArray, record: xr.Dataset, fold: xr.DataArray, options: Options
) -> tuple[xr.DataArray, xr.Variable]:
    """The bands of one block, from error models that did not see its observations."""
    observed, time = record["observed"], fold.indexes[TIME]
    steps = np.flatnonzero(fold.any([dim for dim in fold.dims if dim != TIME]).values)
    hidden = fold.variable
    if ISSUE_TIME in record.dims:  # All that the block's issues are verified against.
        issues, own = xr.Variable(TIME, time).where(hidden), record[TIME].variable
        last = issues.max(TIME) + record[LEAD_TIME].values[-1]
        hidden = (own >= issues.min(TIME)) & (own <= last)
    kept = observed.variable.where(~hidden).transpose(*observed.dims)
    fitted = fit_errors(sisters, record.assign(observed=observed.copy(data=kept.data)), options)
    block = record.assign_coords(predict=for_all(Period.between(time, steps[0], steps[-1])))
    prediction = predict_bands(fitted, sisters, block, options)
    bands = _along_time(prediction["predictive_quantile"].drop_vars(PERIODS, errors="ignore"))
    return bands.where(fold), prediction["status"].variable


def _ranked(bands: xr.DataArray, observed: xr.DataArray) -> xr.Dataset:
    # Only the steps that every error model has a band for, so that all face the same days.
    bands = bands.where(bands.notnull().all([ERROR_MODEL, QUANTILE]))
    scores = score(bands, observed)[["coverage", "width", "interval_score"]]
    excess, probability = observed.variable - bands.variable, bands[QUANTILE].variable
    loss = xr.apply_ufunc(pinball_loss, excess, probability, dask="parallelized")
    loss = loss.mean(QUANTILE, skipna=False)
    each = {ERROR_MODEL: bands.sizes[ERROR_MODEL]}
    tested = map_problems(
        _test,
        {"loss": xr.DataArray(loss.transpose(ERROR_MODEL, TIME, ...))},
        {
            **dict.fromkeys(("quantile_score", "ratio", "p_value"), Output(each)),
            "rank": Output(each, "int32"),
        },
        problems=[dim for dim in problem_dims(bands) if dim not in (ERROR_MODEL, SISTER)],
    )
    described = {
        "quantile_score": describe("mean quantile score", bands.attrs.get("units")),
        "ratio": describe("quantile score over that of the best", "1"),
        "p_value": describe("two-sided p-value that the score equals the best", "1"),
        "rank": describe("rank, from 1 for the best", "1"),
    }
    for name, attrs in described.items():
        tested.variables[name].attrs = attrs
    return scores.assign({name: tested.variables[name] for name in tested.data_vars})


def _test(loss: np.ndarray) -> dict[str, np.ndarray]:
    loss = loss[:, ~np.isnan(loss).any(axis=0)]
    if not loss.size:
        raise InputError("no held-out step has a band from every error model", Status.NO_DATA)
    mean = loss.mean(axis=1)
    best = mean.argmin()
    p_values = [
        np.nan if k == best else equal_score_p_value(row - loss[best]) for k, row in enumerate(loss)
    ]
    return {
        "quantile_score": mean,
        "ratio": mean / mean[best] if mean[best] else np.where(mean > 0, np.inf, 1.0),
        "rank": mean.argsort(kind="stable").argsort() + 1,
        "p_value": np.array(p_values),
    }


def equal_score_p_value(difference: np.ndarray) -> float:
    """Diebold and Mariano's test that a series of score differences has mean zero.

    The variance is Newey and West's. River errors persist for months, so it sums over many more
    lags than the usual rule gives, 2√n, and Student's t allows for how few blocks that leaves.
    """
    from scipy.special import stdtr
    from statsmodels.regression.linear_model import OLS

    if np.ptp(difference) == 0:
        return float(difference[0] == 0)
    count = len(difference)
    lags = min(int(2 * np.sqrt(count)), count - 1)
    found = OLS(difference, np.ones(count)).fit(cov_type="HAC", cov_kwds={"maxlags": lags})
    return float(2 * stdtr(max(count // (lags + 1) - 1, 1), -abs(found.tvalues[0])))
