"""`fit`: learn the sisters' errors, and gather all that was learnt in one Dataset."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import xarray as xr

from sistercube.cube.align import align_observed
from sistercube.cube.faults import warn_of_statuses
from sistercube.cube.forecasts import is_forecast
from sistercube.cube.names import LEAD_TIME, LEVEL, QUANTILE, SISTER, TIME, describe, is_lazy
from sistercube.cube.periods import PeriodLike, period_text
from sistercube.cube.probabilities import quantile_coordinate
from sistercube.cube.problems import first_outcome
from sistercube.cube.time import time_step
from sistercube.error_models import resolve_error_model
from sistercube.error_models.pooled import PooledModel
from sistercube.errors import InputError, Status
from sistercube.method.fitted import Fit
from sistercube.method.forecasts.training import fit_forecasts
from sistercube.method.inputs import PeriodData, checked_sisters, named_covariates, select_period
from sistercube.method.pooling import as_stations, localise_fit, read_again, train_pool
from sistercube.method.settings import FitOptions, Settings, choose_settings
from sistercube.method.traces.normal_scores import training_scores
from sistercube.method.training_summary import summarise_training
from sistercube.method.variants import train_problems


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
    attributes: Iterable[str] | None = None,
) -> Fit:
    """Learn the quantiles of the sisters' errors on a period that was not used in calibration.

    Parameters
    ----------
    sisters
        Predictions over (sister, time, ...). Further dimensions hold independent problems. A
        series without `sister` is one sister, which is basic two-stage post-processing. A
        DataFrame has a column for each sister. Ensemble forecasts lie over (sister, issue_time,
        lead_time, ...), and their members are exchangeable.
    observed
        Observations over (time, ...), in the sisters' units. Missing ones are left out and counted.
    period
        ``"2006:2012"``, a slice, or a DataArray with a string for each station. By default, all.
        Of forecasts it selects the issues, and no observation after its end is used.
    error_model
        ``"quantile"`` or ``"linear"`` regression, as in the paper; ``"blend"``, the best on real
        rivers; ``"forecast"``, the best on ensemble forecasts; ``"forest"``, ``"boosting"``,
        ``"linear-boosting"``, ``"network"``, ``"meta-gaussian"`` or ``"knn"``; a quantile estimator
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
        The least predictive quantile. ``"auto"`` is zero for a flow that is never negative in
        training, and none for a water level or another signed quantity.
    seed
        For variant 3 and for error models that draw at random.
    predictors
        Beside the sister, in place of the error model's own: ``"lag1"``, ``"mean30"``,
        ``"change"``, ``"season"``, ``"precipitation:sqrt:mean7"`` and the like.
    covariates
        A Dataset of further series over (time, ...), such as rain.
    transform
        ``"none"``, ``"sqrt"``, ``"log"``, ``"box-cox"`` or ``"box-cox:0.3"``. By default, the
        error model's own, which is none for the regressions, and none for signed quantities.
    update
        Let each prediction know the observations up to this many steps before it.
    water_year_start
        The month that starts the years which are held out whole.
    engine
        ``"statsmodels"`` fits the two regressions by that library, as a slow reference.
    attributes
        For ``"regional"``: the coordinates that describe each station. By default, all.

    Returns
    -------
    Fit
        Lazy if the input is. Input that looks faulty is warned of, and kept as `findings`.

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
    options = FitOptions(
        error_model=resolve_error_model(error_model, engine),
        engine=engine,
        variant=variant,
        levels=levels,
        quantiles=quantiles,
        crossing=crossing,
        floor=floor,
        seed=seed,
        predictors=predictors,
        transform=transform,
        update=update,
        water_year_start=water_year_start,
        attributes=[attributes] if isinstance(attributes, str) else attributes,
    )
    if is_forecast(sisters) or LEAD_TIME in options.error_model.learns_across:
        fitted = Fit(*fit_forecasts(sisters, observed, covariates, period, options))
    else:
        fitted = _fit_series(sisters, observed, covariates, period, options)
    if not is_lazy(fitted.dataset):
        warn_of_statuses(fitted.dataset["status"], fitted.dataset["message"])
    return fitted


def _fit_series(
    sisters: Any, observed: Any, covariates: Any, period: PeriodLike, options: FitOptions
) -> Fit:
    """Fit sisters that lie along `time`: each problem alone, or all stations as one pool."""
    model, sisters = options.error_model, checked_sisters(sisters)
    if isinstance(model, PooledModel):
        sisters, observed, covariates = as_stations(sisters, observed, covariates)
    observed = align_observed(observed, sisters, "the sisters")
    step = time_step(sisters)
    if step is None:
        raise InputError(
            "the sisters have one time step, too few to train on", Status.TOO_FEW_OBSERVATIONS
        )
    named = named_covariates(covariates)
    settings = choose_settings(options, sisters, observed, named, step)
    if isinstance(model, PooledModel):
        chosen = None if options.attributes is None else tuple(options.attributes)
        attributes = model.attributes(sisters, named, chosen)
        settings = replace(settings, attributes=tuple(attributes))
    data = select_period(sisters, observed, named, period, settings, "train period")
    summary = summarise_training(data, settings, observed, period_text(period))
    if isinstance(model, PooledModel):
        learnt = train_pool(data, settings, summary, attributes)
        dataset = _gather(summary.facts, learnt, data, settings)
        state: Any = localise_fit(dataset, settings, data.sisters, attributes)["state"]
        data = read_again(data, state, *dataset.data_vars.values())
    else:
        dataset = _gather(summary.facts, train_problems(data, settings, summary), data, settings)
        state = {name: dataset[name] for name in settings.layout}
    scores = training_scores(dataset, state, data, settings, summary.mean_sister)
    return Fit(dataset.assign(scores), settings)


def _gather(
    facts: xr.Dataset, learnt: xr.Dataset, data: PeriodData, settings: Settings
) -> xr.Dataset:
    """The fit's Dataset, from the facts of the training and the error models' state."""
    sisters = data.sisters
    trained = (data.wanted.variable & data.observed.variable.notnull()).isel(data.own_steps)
    trained.attrs = describe("the step was used in training")
    variables = {name: learnt.variables[name] for name in learnt.data_vars}
    variables |= {name: array.variable for name, array in first_outcome(facts, learnt).items()}
    if settings.variant == 1 and "fingerprint" in sisters.coords:
        variables["fingerprint"] = sisters["fingerprint"].variable
    coords = {
        SISTER: sisters[SISTER].variable,
        TIME: sisters[TIME].variable.isel(data.own_steps),
        QUANTILE: quantile_coordinate(settings.design.probabilities),
    }
    coords |= {LEVEL: learnt[LEVEL].variable} if LEVEL in learnt.coords else {}
    dataset = facts.assign(variables | {"trained": trained}).assign_coords(coords)
    dataset.attrs = {"title": "sistercube fit", "content": "fit", "settings": settings.to_json()}
    return dataset
