"""The steps from a record to scored bands, for the problems of one part."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.chunks import HELD_BYTES
from sistercube.cube.execution import compute
from sistercube.cube.names import PERIODS, SISTERS, TIME, describe, is_lazy, problem_dims
from sistercube.errors import InputError, Status
from sistercube.hydrology import efficiency, sample_parameters, simulate
from sistercube.method import Fit, fit
from sistercube.method.fitted import settings_of
from sistercube.method.inputs import checked_sisters, lags
from sistercube.method.mean_sister import summary
from sistercube.method.prediction import CUBES, predict
from sistercube.method.predictors import reach
from sistercube.pipeline.options import Options, only
from sistercube.pipeline.schedule import choose_periods, driven_steps
from sistercube.progress import Progress
from sistercube.scores import score

#: Named Datasets: what a job takes, and what it gives.
Groups = dict[str, xr.Dataset]
#: New input may repeat so many of a run's last steps and still find all that its predictors need.
_OVERLAP = 40
# No time axis has a step in it.
_NEVER = "9999:9999"


def period_of(record: xr.Dataset, name: str) -> Any:
    """One of the record's periods, as `fit` and the others take it."""
    texts = record[name].reset_coords(drop=True)
    if np.all(texts.values == texts.values.flat[0]):
        return str(texts.values.flat[0]) or None
    return texts.where(texts != "", _NEVER)


def trimmed(record: xr.Dataset, driven: xr.Variable) -> tuple[xr.Dataset, xr.Variable]:
    """Drop the padding, so that a station is treated among others as it is alone."""
    held = np.flatnonzero(driven.any([dim for dim in driven.dims if dim != TIME]).values)
    if not held.size:
        raise InputError("the input has no sisters or forcing: all are missing", Status.NO_DATA)
    steps = {TIME: slice(held[0], held[-1] + 1)}
    return record.isel(steps), driven.isel(steps)


def scheduled(record: xr.Dataset, options: Options) -> xr.Dataset:
    """The record without padding and with all its periods."""
    (driven,) = compute(driven_steps(record, options))
    record = record.assign(observed=compute(record["observed"].variable)[0])
    record = choose_periods(*trimmed(record, driven), options)
    if not (record["train"] != "").any():
        raise InputError(
            "the input has too few observations to share among the periods", Status.NO_DATA
        )
    return record


def calibrated(record: xr.Dataset, options: Options, progress: Progress) -> xr.Dataset | None:
    """The parameters, if there is a model."""
    if options.model is None:
        return None
    progress("Calibrating the model")
    period = period_of(record, "calibrate")
    return sample_parameters(
        options.model, record, period=period, seed=options.seed, **options.sampling
    )


def sisters_of(record: xr.Dataset, parameters: xr.Dataset | None, options: Options) -> xr.DataArray:
    """The input's sisters, or the model's, which are lazy."""
    if parameters is None:
        return checked_sisters(record[SISTERS])
    return simulate(options.model, parameters, record)


def held(sisters: xr.DataArray, record: xr.Dataset, progress: Progress) -> xr.DataArray:
    """Simulate now, unless the record is lazy or the sisters are too many."""
    if is_lazy(record) or not is_lazy(sisters) or sisters.nbytes > HELD_BYTES:
        return sisters
    progress("Simulating the sisters")
    return compute(sisters)[0]


def fitted_on(sisters: xr.DataArray, record: xr.Dataset, options: Options) -> Fit:
    """The error models of the record's train period."""
    return fit(
        sisters,
        record["observed"],
        period=period_of(record, "train"),
        seed=options.seed,
        covariates={name: record[name] for name in options.covariate_names(record)},
        **options.fitting,
    )


def predicted(
    fitted: Fit, sisters: xr.DataArray, record: xr.Dataset, options: Options, cubes: bool = False
) -> xr.Dataset:
    """The prediction for the record's predict period."""
    settings = settings_of(fitted)
    return predict(
        fitted.dataset,
        settings,
        sisters,
        period=period_of(record, "predict"),
        covariates={name: record[name] for name in settings.covariates if name in record},
        observed=record["observed"],
        combine=options.combine,
        cubes=cubes,
    )


def verified(bands: xr.Dataset, record: xr.Dataset) -> Groups:
    """The bands and their scores."""
    scores = score(bands, record["observed"]).assign(status=bands["status"].variable)
    for name in PERIODS:
        texts = record[name].variable
        scores[f"{name}_period"] = (texts.dims, texts.data, describe(f"{name} period"))
    return {"prediction": bands, "scores": scores}


def remembered(record: xr.Dataset, fitted: Fit, options: Options) -> xr.Dataset:
    """What a later prediction needs to carry on without a break.

    With a model that is all of the forcing, to run through again. Without, it is the last steps
    that the predictors look back to.
    """
    if options.model is not None:
        return record
    settings = settings_of(fitted)
    steps = reach(settings.predictors, int(lags(record[SISTERS], settings).max()))
    record = only(record, {SISTERS, "observed", *settings.covariates})
    return record.isel({TIME: slice(-(steps + _OVERLAP if steps else 1), None)})


def efficiencies(sisters: xr.DataArray, record: xr.Dataset) -> xr.Dataset:
    """The mean sister's NSE and KGE in each period."""
    mean = summary(sisters, xr.DataArray(False), problem_dims(sisters))["mean"]
    mean = mean.assign_coords(
        {name: sisters[name].variable for name in (*mean.dims, "warmup") if name in sisters.coords}
    )
    texts = xr.Variable.concat([record[name].variable for name in PERIODS], "period")
    periods = xr.DataArray(texts, {d: mean[d].variable for d in texts.dims if d in mean.indexes})
    periods = periods.assign_coords(period=list(PERIODS))
    # In a blank record all periods are left out, which stands for the whole of it.
    periods = periods.where((periods != "") | (periods == "").all(), _NEVER)
    return efficiency(mean, record["observed"], periods).reset_coords(drop=True)


@dataclass(frozen=True)
class RunJob:
    """Calibrate, simulate, fit, predict and score."""

    options: Options

    def prepare(self, inputs: Groups) -> Groups:
        """The part of the work that must see the values before anything can be built."""
        return {"record": scheduled(inputs["record"], self.options)}

    def __call__(self, inputs: Groups, progress: Progress) -> Groups:
        """The outcome, lazy where it may be."""
        record, options = inputs["record"], self.options
        parameters = calibrated(record, options, progress)
        sisters = held(sisters_of(record, parameters, options), record, progress)
        progress("Fitting the error models")
        fitted = fitted_on(sisters, record, options)
        progress("Predicting and scoring")
        groups = verified(predicted(fitted, sisters, record, options), record)
        groups["scores"].update(efficiencies(sisters, record))
        groups |= {"fit": fitted.dataset, "record": remembered(record, fitted, options)}
        groups["sisters"] = sisters.to_dataset(name=SISTERS)
        return groups if parameters is None else groups | {"parameters": parameters}


def cubes_of(groups: Groups, fitted: Fit, record: xr.Dataset, options: Options) -> xr.Dataset:
    """The lazy per-sister variables that go with a whole run's bands."""
    if "sisters" in groups:
        sisters = groups["sisters"][SISTERS]
    else:
        parameters = groups.get("parameters")
        parameters = parameters and parameters.compute(scheduler="synchronous")
        sisters = sisters_of(record, parameters, options)
    record = record.assign_coords(predict=groups["scores"]["predict_period"].variable)
    cubes = predicted(fitted, sisters, record, options, cubes=True)[list(CUBES)]
    return cubes.reset_coords(drop=True).reindex({TIME: groups["prediction"].indexes[TIME]})
