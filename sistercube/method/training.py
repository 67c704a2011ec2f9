"""`fit`: learn the sisters' errors, by one of the variants."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from sistercube.cube.align import align_observed
from sistercube.cube.checks import one_of, whole_number
from sistercube.cube.faults import warn_of_statuses
from sistercube.cube.names import QUANTILE, SISTER, TIME, describe, is_lazy, problem_dims
from sistercube.cube.periods import PeriodLike, period_text
from sistercube.cube.probabilities import probabilities_for, quantile_coordinate
from sistercube.cube.problems import Output, first_fault, map_problems
from sistercube.cube.seeds import checked_seed, key, repetition_labels
from sistercube.cube.time import is_dated, time_step, water_years
from sistercube.cube.transforms import Transform
from sistercube.error_models import Context, resolve_error_model
from sistercube.errors import InputError, Status, warn
from sistercube.method import predictors as predictor_columns
from sistercube.method.fitted import Fit
from sistercube.method.inputs import (
    Clock,
    Frame,
    checked_sisters,
    make_frame,
    named_covariates,
)
from sistercube.method.settings import (
    Settings,
    checked_floor,
    checked_variant,
)
from sistercube.method.survey import Survey, survey
from sistercube.method.trainer import Trainer


def fit(
    sisters: xr.DataArray,
    observed: xr.DataArray,
    *,
    period: PeriodLike = None,
    error_model: Any = "quantile",
    variant: int | str | None = None,
    levels: Iterable[float] | None = None,
    quantiles: Iterable[float] | None = None,
    crossing: str = "sort",
    floor: float | str | None = "auto",
    seed: int = 0,
    predictors: Iterable[str] | None = None,
    covariates: Any = None,
    transform: str | None = None,
    update: int | None = None,
    water_year_start: int = 10,
    engine: str = "numba",
) -> Fit:
    """Learn the quantiles of the sisters' errors on a period that was not used in calibration.

    Parameters
    ----------
    sisters
        Predictions over (sister, time, ...). Further dimensions hold independent problems. A
        series without `sister` is one sister, which is basic two-stage post-processing. A
        DataFrame has a column for each sister.
    observed
        Observations over (time, ...), in the sisters' units. Missing ones are left out and counted.
    period
        ``"2006:2012"``, a slice, or a DataArray with a string for each station. By default, all.
    error_model
        ``"quantile"`` or ``"linear"`` regression, as in the paper; ``"blend"``, the best on real
        rivers; ``"forest"``, ``"boosting"``, ``"meta-gaussian"`` or ``"knn"``; a quantile estimator
        in scikit-learn's style; or an `ErrorModel`.
    variant
        1 trains a model for each sister, 2 one on all sisters' rows, 3 one on a sister drawn at
        random, and ``"mean"`` one on the mean sister. By default, the error model's own.
    levels
        Central intervals, by default 0.8, 0.9, 0.95, 0.975 and 0.99. The median is added.
    quantiles
        Probabilities, in place of the default levels. The mirror 1 − p of each is added.
    crossing
        ``"sort"`` each sister's quantiles, or ``"keep"`` them as the paper does.
    floor
        The least predictive quantile. ``"auto"`` is zero if nothing in training is negative.
    seed
        For variant 3 and for error models that draw at random.
    predictors
        Beside the sister, in place of the error model's own: ``"lag1"``, ``"mean30"``,
        ``"change"``, ``"season"``, ``"precipitation:sqrt:mean7"`` and the like.
    covariates
        A Dataset of further series over (time, ...), such as rain.
    transform
        ``"none"``, ``"sqrt"``, ``"log"``, ``"box-cox"`` or ``"box-cox:0.3"``. By default, the
        error model's own, which is none for the regressions.
    update
        Let each prediction know the observations up to this many steps before it.
    water_year_start
        The month that starts the years which are held out whole.
    engine
        ``"statsmodels"`` fits the two regressions by that library, as a slow reference.

    Returns
    -------
    Fit
        Lazy if the input is.

    Examples
    --------
    >>> import numpy as np, xarray as xr, sistercube as sc
    >>> rng = np.random.default_rng(0)
    >>> flow = xr.DataArray(rng.gamma(4.0, size=3000), dims="time")
    >>> sisters = flow * xr.DataArray([0.8, 1.0, 1.3], dims="sister")
    >>> observed = flow * rng.uniform(0.5, 1.5, size=3000)
    >>> fit = sc.fit(sisters, observed, period="0:1999", levels=[0.8])
    >>> bands = fit.predict(sisters, period="2000:")["predictive_quantile"]
    >>> (bands / flow[2000:]).median("time").values.round(1)
    array([0.6, 1. , 1.4])
    """
    sisters = checked_sisters(sisters)
    observed = align_observed(observed, sisters, "the sisters")
    step = time_step(sisters)
    if step is None:
        raise InputError(
            "the sisters have one time step, too few to train on", Status.TOO_FEW_OBSERVATIONS
        )
    model = resolve_error_model(error_model, engine)
    variant = checked_variant(variant, model)
    named = named_covariates(covariates)
    context = Context(tuple(named), step.per_year, is_dated(sisters))
    columns = _columns(predictors, model, context, update is not None)
    used = {column.split(":")[0] for column in columns}
    settings = Settings(
        error_model=model,
        engine=engine,
        variant=variant,
        shared_error_quantiles=model.costly and variant == "mean",
        quantiles=tuple(probabilities_for(levels, quantiles).tolist()),
        crossing=one_of(crossing, "crossing=", ("sort", "keep")),
        floor=checked_floor(floor),
        seed=checked_seed(seed),
        predictors=columns,
        covariates={n: getattr(v, "attrs", {}).get("units") for n, v in named.items() if n in used},
        transform=Transform.parse(model.transform if transform is None else transform),
        update=None if update is None else whole_number(update, "update= (--update)", 1),
        water_year_start=whole_number(water_year_start, "water_year_start=", 1, 12),
        step=step,
        units=sisters.attrs.get("units") or observed.attrs.get("units"),
        sister_dims=problem_dims(sisters),
    )
    frame = make_frame(sisters, observed, named, period, settings, "train period")
    text = "of this problem" if isinstance(period, xr.DataArray) else period_text(period)
    dataset = _learn(frame, settings, survey(frame, settings, observed, text))
    if not is_lazy(dataset):
        warn_of_statuses(dataset["status"])
        _warn_of_untrained_sisters(dataset)
    return Fit(dataset, settings)


def _columns(given: Any, model: Any, context: Context, updating: bool) -> tuple[str, ...]:
    """The user's predictors, with each covariate that they do not mention, or the model's own."""
    if given is None:
        names = list(model.predictors(context))
    else:
        names = [given] if isinstance(given, str) else [str(name) for name in given]
    mentioned = {name.split(":")[0] for name in names}
    if given is not None:
        names += [name for name in context.covariates if name not in mentioned]
    if updating and "error" not in mentioned:
        names += model.error_predictors(context)
    return predictor_columns.column_names(names, context, updating)


def _learn(frame: Frame, settings: Settings, surveyed: Survey) -> xr.Dataset:
    """Train the error models, and gather them with the facts into the fit's Dataset."""
    sisters, variant, facts = frame.sisters, settings.variant, surveyed.facts
    inputs = {
        "sisters": surveyed.mean_sister if variant == "mean" else sisters,
        "repetition": repetition_labels(sisters, frame.observed),
        **frame.context(),
        **{name: facts[name] for name in ("offset", "covariate_mean")},
        "status": surveyed.observed_status if variant == 1 else facts["status"],
    }
    outputs = dict(settings.model.layout(settings.design))
    if variant == 1:
        each = {SISTER: sisters.sizes[SISTER]}
        outputs = {n: Output({**each, **o.sizes}, o.dtype, o.fill) for n, o in outputs.items()}
        outputs["sister_rows"] = Output(each, "int32")
    if variant == 3:
        inputs["keys"] = xr.DataArray([key(name) for name in sisters[SISTER].values], dims=SISTER)
        outputs["chosen_sister"] = Output(dtype="int32", fill=-1)
    year = water_years(frame.time, settings.water_year_start)
    learnt = map_problems(
        Trainer(Clock.of(frame, settings), year),
        inputs,
        outputs,
        problems=problem_dims(facts["status"]),
        split_sisters=variant == 1,
        problems_per_task=4 if settings.error_model.costly else 256,
    )
    own = {TIME: slice(frame.first, None)}
    trained = (frame.wanted.variable & frame.observed.variable.notnull()).isel(own)
    trained.attrs = describe("the step was used in training")
    dataset = facts.assign({name: learnt.variables[name] for name in learnt.data_vars})
    dataset["status"] = first_fault(facts["status"], learnt["status"])
    dataset = dataset.assign(trained=trained).assign_coords(
        {
            SISTER: sisters[SISTER].variable,
            TIME: sisters[TIME].variable.isel(own),
            QUANTILE: quantile_coordinate(settings.design.probabilities),
        }
    )
    if variant == 1 and "fingerprint" in sisters.coords:
        dataset["fingerprint"] = sisters["fingerprint"].variable
    dataset.attrs = {"title": "sistercube fit", "content": "fit", "settings": settings.to_json()}
    return dataset


def _warn_of_untrained_sisters(dataset: xr.Dataset) -> None:
    if "sister_rows" in dataset:
        rows = dataset["sister_rows"].variable
        short = (rows < dataset["n_observed"].variable) & (dataset["status"].variable == Status.OK)
        count = int(short.any([dim for dim in short.dims if dim != SISTER]).sum())
        if count:
            warn(
                f"{count} of {rows.sizes[SISTER]} sisters are missing at some steps of the train "
                "period. Each is trained on the steps it has, or left out if those are too few"
            )
