"""`run`: from a record to a `Result`."""

import json
from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

import xarray as xr

from sistercube.cube.checks import whole_number
from sistercube.cube.names import PERIODS, SISTER, SISTERS
from sistercube.cube.periods import PeriodLike
from sistercube.cube.seeds import checked_seed
from sistercube.method import Fit
from sistercube.method.settings import Settings
from sistercube.pipeline.engine import Venue, carry_out
from sistercube.pipeline.job import RunJob, cubes_of
from sistercube.pipeline.options import Options, prepare
from sistercube.pipeline.result import Result, make_result, source_of, tell
from sistercube.pipeline.schedule import check_periods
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
    progress: bool = False,
    **fit_options: Any,
) -> Result:
    """Calibrate, simulate, fit, predict and score, for one river or for many.

    Each station, or block of cells, is one Dask task, so an active `Client` is used. One that fails
    gets a `status` and a warning, and the others finish.

    Parameters
    ----------
    data
        A record, as `read` gives it: `observed`, and either the model's forcing or
        `sister_prediction`.
    model
        A built-in model's name, or a `Model`. Without one, the sisters come from ``data``.
    calibrate, train, predict
        Periods that do not overlap. Those left out come from coordinates of these names, or else
        share the free observed years evenly; ``predict`` then runs to the record's end. The scores
        record what was chosen.
    n_sisters, method, bounds, warmup
        As in `sample_parameters`.
    seed
        For every random draw.
    step
        ``"monthly"`` aggregates the record first.
    combine
        As in `Fit.predict`.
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
    options = Options(model, checked_seed(seed), step, combine)
    record, options = prepare(data, periods, options, sampling | fit_options)
    given = {name: text for name, text in periods.items() if isinstance(text, str)}
    named = {**given, **options.recorded()}
    named["step"] = named.pop("aggregate")
    call = ", ".join(f"{name}={value!r}" for name, value in named.items() if value is not None)
    command = f"sistercube.run(data, {call})"
    with showing_progress() if progress else nullcontext(silent) as shown:
        result = run_record(record, options, Venue({"command": command}, progress=shown))
    tell(result.warnings)
    return result


def sister_count(record: xr.Dataset, options: Options) -> int:
    """How many sisters each problem has."""
    if options.model is None:
        return record[SISTERS].sizes.get(SISTER, 1)
    return whole_number(options.sampling.get("n_sisters", 1000), "n_sisters= (--sisters)", 1)


def run_record(record: xr.Dataset, options: Options, venue: Venue) -> Result:
    """Do the work of `run` on a prepared record, without issuing its warnings."""
    check_periods(record)
    groups, warnings = carry_out(
        RunJob(options),
        {"record": record},
        venue,
        n_sisters=sister_count(record, options),
        calibrating=options.model is not None,
    )
    settings = Settings.from_json(groups["fit"].attrs["settings"], options.error_model())
    fitted = Fit(groups["fit"], settings)
    recorded = options.recorded() | json.loads(settings.to_json())
    recorded["n_sisters"] = fitted.dataset.sizes[SISTER]
    attrs = {"settings": json.dumps(recorded), "source": source_of(record), **venue.provenance}
    cubes = partial(cubes_of, groups, fitted, record, options)
    return make_result(groups, fitted, record["observed"], options, attrs, warnings, cubes)
