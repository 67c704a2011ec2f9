"""`run`: from a record to a `Result`."""

import json
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import xarray as xr

from sistercube.cube.checks import whole_number
from sistercube.cube.names import PERIODS, SISTER, SISTERS
from sistercube.cube.periods import PeriodLike
from sistercube.cube.seeds import checked_seed
from sistercube.errors import collecting_warnings
from sistercube.method import Fit
from sistercube.method.settings import Settings
from sistercube.pipeline.batches import Outcome, RunContext, run_step
from sistercube.pipeline.options import Options, checked_thresholds
from sistercube.pipeline.records import prepare_record
from sistercube.pipeline.regional.prediction import run_region
from sistercube.pipeline.result import Result, as_result, issue_warnings
from sistercube.pipeline.run_data import collect_run
from sistercube.pipeline.schedule import check_periods
from sistercube.pipeline.stages import RunJob
from sistercube.progress import showing_progress, silent


def run(
    data: xr.Dataset,
    *,
    model: Any = None,
    calibrate: PeriodLike = None,
    train: PeriodLike = None,
    predict: PeriodLike = None,
    n_sisters: int = 1000,
    method: str = "posterior",
    bounds: Mapping[str, Any] | None = None,
    warmup: int | None = None,
    seed: int = 0,
    step: str | None = None,
    combine: str = "quantiles",
    repair: bool = False,
    thresholds: float | Sequence[float] | None = None,
    gauges: xr.Dataset | None = None,
    progress: bool = False,
    **fit_options: Any,
) -> Result:
    """Calibrate, simulate, fit, predict and score, for one river or for many.

    Stations and cells are computed in batches, so an active Dask `Client` is used. One that fails
    gets a `status` and a warning, and the others finish.

    Parameters
    ----------
    data
        A record, as `read` gives it: `observed`, and either the model's forcing or
        `sister_prediction`. That may hold forecasts over (sister, issue_time, lead_time); the
        periods then select issues, and the default error model is ``"forecast"``.
    model
        A built-in model's name, or a `Model`. Without one, the sisters come from ``data``.
    calibrate, train, predict
        Periods that do not overlap, each a range or a list of ranges. Those left out come from
        coordinates of these names, or else share the free observed years evenly; ``predict`` then
        runs to the record's end. The scores record what was chosen.
    n_sisters, method, bounds, warmup
        As in `sample_parameters`.
    seed
        For every random draw.
    step
        ``"daily"`` or ``"monthly"`` aggregates a finer record first.
    combine
        As in `Fit.predict`.
    repair
        Fill short gaps and replace implausible values in the forcing, and list each in a warning.
    thresholds
        Values in the data's units. The prediction gains the `exceedance_probability` of each.
    gauges
        Observations at stations, if ``data`` is a grid. They are put in cells as by `at_gauges`.
    progress
        Show a progress bar.
    **fit_options
        Further keywords of `fit`, or of `sample_parameters`. ``covariates`` may also be names of
        the record's variables. Without it, the learning error models get the record's forcing.

    Examples
    --------
    >>> import sistercube as sc
    >>> result = sc.run(sc.synthetic_river(years=7), model="gr4j", n_sisters=50)
    >>> result.scores["train_period"].item(), result.prediction["predictive_quantile"].shape
    ('2004:2005', (730, 11))
    """
    periods = dict(zip(PERIODS, (calibrate, train, predict), strict=True))
    sampling = {"n_sisters": n_sisters, "method": method, "bounds": bounds, "warmup": warmup}
    options = Options(
        model, checked_seed(seed), step, combine, repair, checked_thresholds(thresholds)
    )
    with collecting_warnings() as earlier:
        keywords = sampling | fit_options | {"gauges": gauges}
        record, options = prepare_record(data, periods, options, keywords)
    given = {name: text for name, text in periods.items() if isinstance(text, str | list)}
    named = {**given, **options.recorded()}
    named["step"] = named.pop("aggregate")
    call = ", ".join(f"{name}={value!r}" for name, value in named.items() if value is not None)
    with showing_progress() if progress else nullcontext(silent) as shown:
        context = RunContext({"command": f"sistercube.run(data, {call})"}, earlier, shown)
        result = run_record(record, options, context)
    issue_warnings(result.warnings)
    return result


def sister_count(record: xr.Dataset, options: Options) -> int:
    """How many sisters each problem has."""
    if options.model is None:
        return record[SISTERS].sizes.get(SISTER, 1)
    return whole_number(options.sampling.get("n_sisters", 1000), "n_sisters= (--sisters)", 1)


def run_record(record: xr.Dataset, options: Options, context: RunContext) -> Result:
    """Do the work of `run` on a prepared record, without issuing its warnings."""
    check_periods(record)
    if options.regional:
        outcome, context = run_region(record, options, context, sister_count(record, options))
        return finish_run(outcome, record, options, context)
    outcome = run_step(
        RunJob(options),
        {"record": record},
        context,
        n_sisters=sister_count(record, options),
        calibrating=options.model is not None,
    )
    return finish_run(outcome, record, options, context)


def finish_run(
    outcome: Outcome, record: xr.Dataset, options: Options, context: RunContext
) -> Result:
    """The `Result` of a run's last step, whose groups must include the fit and any parameters."""
    dataset = outcome.groups["fit"]
    settings = Settings.from_json(dataset.attrs["settings"], options.error_model())
    recorded = options.recorded() | json.loads(settings.to_json())
    recorded["n_sisters"] = sister_count(record, options)
    if "parameters" in outcome.groups:
        recorded["n_sisters"] = outcome.groups["parameters"].sizes[SISTER]
    attrs = {"settings": json.dumps(recorded)}
    return as_result(collect_run(outcome, Fit(dataset, settings), record, options, attrs, context))
