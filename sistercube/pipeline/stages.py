"""The stages from a record to scored bands, for the problems of one block."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.chunks import HELD_BYTES
from sistercube.cube.execution import compute
from sistercube.cube.forecasts import at_valid_times
from sistercube.cube.names import (
    ISSUE_TIME,
    PERIODS,
    SISTERS,
    TIME,
    describe,
    is_lazy,
)
from sistercube.cube.periods import Period
from sistercube.cube.quantities import quantity_of
from sistercube.hydrology import efficiency, sample_parameters
from sistercube.hydrology.simulation import simulate_with_state
from sistercube.method import Fit, findings, fit
from sistercube.method.fitted import predict_from, settings_of
from sistercube.method.inputs import checked_sisters, lags
from sistercube.method.mean_sister import mean_sister
from sistercube.method.predictors import reach
from sistercube.method.settings import Settings
from sistercube.pipeline.batches import FAULTS, SISTERS_GROUP, Groups, Job, Steps
from sistercube.pipeline.options import Options
from sistercube.pipeline.records import keep_only
from sistercube.pipeline.schedule import for_all, mask_of, period_of, schedule, steps_of
from sistercube.progress import Progress
from sistercube.report import summarise
from sistercube.scores import exceedance_probability, score, score_references

#: New input may repeat so many of a run's last steps and still find all that its predictors need.
OVERLAP = 40
# The model's state is kept from this many steps before the end: the overlap, and a year of days
# for the predictors to look back over.
_REWIND = OVERLAP + 366


@dataclass(frozen=True)
class RunJob(Job):
    """Calibrate, simulate, fit, predict and score.

    The inputs may hold ready-made ``"parameters"``, a ``"fit"`` that was made with ``settings``,
    and a ``"state"`` to start the model from. A fit common to all problems is ``whole_fit``.
    """

    options: Options
    settings: Settings | None = None
    whole_fit: xr.Dataset | None = None

    @property
    def together(self) -> tuple[str, ...]:
        return self.options.together

    def prepare(self, inputs: Groups) -> Groups:
        record, faults = schedule(inputs["record"], self.options)
        return inputs | {"record": record, FAULTS: faults}

    def blank(self, inputs: Groups) -> Groups:
        always = dict.fromkeys(PERIODS, for_all(Period.parse(None)))
        return inputs | {"record": inputs["record"].assign_coords(always)}

    def steps(self, inputs: Groups, sizes: Mapping[str, Mapping[Any, int]]) -> Steps:
        record = inputs["record"]
        steps = {"prediction": steps_of(record, "predict")}
        steps["record"] = steps["prediction"] | {
            TIME: record.indexes[TIME][-sizes["record"][TIME] :]
        }
        if self.settings is None:
            steps["fit"] = steps_of(record, "train")
        return steps

    def __call__(self, inputs: Groups, progress: Progress) -> Groups:
        record, options = inputs["record"], self.options
        results: Groups = {}
        if options.model is not None and "parameters" not in inputs:
            results["parameters"] = calibrate(record, options, progress)
        needed = mask_of(record, "predict")
        needed = needed if self.settings else needed | mask_of(record, "train")
        sisters, state = self.sisters(inputs | results, needed, progress)
        with findings.silenced():  # The run tells those of all problems together.
            if self.settings is None:
                progress("Fitting the error models")
                fitted = fit_errors(sisters, record, options)
                results["fit"] = fitted.dataset
            else:
                fitted = Fit(
                    inputs["fit"] if self.whole_fit is None else self.whole_fit, self.settings
                )
            progress("Predicting and scoring")
            results["prediction"] = bands = predict_bands(fitted, sisters, record, options)
        results["scores"] = score_bands(bands, sisters, record)
        results["record"] = record_to_continue(record, settings_of(fitted), options)
        results[SISTERS_GROUP] = sisters.to_dataset(name=SISTERS)
        return results if state is None else results | {"state": state}

    def sisters(
        self, inputs: Groups, needed: xr.DataArray, progress: Progress
    ) -> tuple[xr.DataArray, xr.Dataset | None]:
        """The sisters and the model's last state, computed unless they are lazy or too many."""
        made = make_sisters(inputs, self.options, needed)
        if is_lazy(inputs["record"]) or not is_lazy(made[0]) or made[0].nbytes > HELD_BYTES:
            return made
        progress("Simulating the sisters")
        return compute(*made)


def calibrate(record: xr.Dataset, options: Options, progress: Progress) -> xr.Dataset:
    """Draw the parameters on the record's calibrate period."""
    progress("Calibrating the model")
    period = period_of(record, "calibrate")
    return sample_parameters(
        options.model, record, period=period, seed=options.seed, **options.sampling
    )


def make_sisters(
    inputs: Groups, options: Options, needed: xr.DataArray | None = None
) -> tuple[xr.DataArray, xr.Dataset | None]:
    """The record's sisters, or the model's, which are lazy and may come with its last state.

    A fault in the forcing is refused only if one of the ``needed`` steps depends on it.
    """
    record = inputs["record"]
    if options.model is None:
        sisters = record[SISTERS]
        return sisters if ISSUE_TIME in sisters.dims else checked_sisters(sisters), None
    return simulate_with_state(
        options.model,
        inputs["parameters"],
        record,
        needed=needed,
        state=inputs.get("state"),
        rewind=_REWIND,
    )


def fit_errors(sisters: xr.DataArray, record: xr.Dataset, options: Options) -> Fit:
    """Train the error models on the record's train period."""
    return fit(
        sisters,
        record["observed"],
        period=period_of(record, "train"),
        seed=options.seed,
        covariates={name: record[name] for name in options.covariate_names(record)},
        **options.fitting,
    )


def predict_bands(
    fitted: Fit, sisters: xr.DataArray, record: xr.Dataset, options: Options, cubes: bool = False
) -> xr.Dataset:
    """The prediction for the record's predict period."""
    settings = settings_of(fitted)
    bands = predict_from(
        fitted,
        sisters,
        period=period_of(record, "predict"),
        covariates={name: record[name] for name in settings.covariates if name in record},
        observed=record["observed"],
        combine=options.combine,
        cubes=cubes,
    )
    if ISSUE_TIME in bands.dims:
        what, quantiles = "the observations", bands["predictive_quantile"]
        observed = at_valid_times(record["observed"], quantiles, what, "the bands", overlap=False)
        bands["observed"] = (observed.dims, observed.data, observed_attrs(quantiles))
    if options.thresholds:
        chance = exceedance_probability(bands, list(options.thresholds))
        bands = bands.assign(exceedance_probability=chance.reset_coords(drop=True))
    return bands


def observed_attrs(bands: xr.DataArray) -> dict[str, Any]:
    """What the observations that go with some bands say of themselves."""
    quantity = quantity_of(bands)
    attrs = describe(f"observed {quantity}", bands.attrs.get("units"))
    return attrs | ({"quantity": str(quantity)} if quantity.signed else {})


def score_bands(bands: xr.Dataset, sisters: xr.DataArray, record: xr.Dataset) -> xr.Dataset:
    """The bands' scores, with each problem's status and periods and the sisters' own skill."""
    if ISSUE_TIME not in bands.dims:
        bands = bands.assign(observed=record["observed"].sel({TIME: bands.indexes[TIME]}).variable)
    scores = score(bands, bands["observed"]).assign(status=bands["status"].variable)
    for name in PERIODS:
        scores[f"{name}_period"] = period_texts(record, name)
    if ISSUE_TIME in bands.dims:
        # Today's forecast is for times that the gauge has not reached.
        time = record.indexes[TIME]
        gauge = record["observed"].reindex({TIME: time.union(type(time)(np.unique(bands[TIME])))})
        own_skill = score_references(bands, sisters, gauge, reference=period_of(record, "train"))
    else:
        own_skill = efficiencies(sisters, record)
    for more in (summarise(bands), own_skill):
        names = [
            *more.data_vars,
            *(dim for dim in more.indexes if dim in more.dims and dim not in scores.dims),
        ]
        scores = scores.assign({name: more.variables[name] for name in names})
    return scores


def period_texts(record: xr.Dataset, name: str) -> xr.Variable:
    """One of the record's periods, as the files hold it."""
    periods = record[name].variable
    texts = np.array([str(period) for period in periods.values.flat], object)
    return xr.Variable(periods.dims, texts.reshape(periods.shape), describe(f"{name} period"))


def efficiencies(sisters: xr.DataArray, record: xr.Dataset) -> xr.Dataset:
    """The mean sister's NSE and KGE in each period."""
    mean = mean_sister(sisters)
    mean = mean.assign_coords(
        {name: sisters[name].variable for name in (*mean.dims, "warmup") if name in sisters.coords}
    )
    stacked = xr.Variable.concat([record[name].variable for name in PERIODS], "period")
    labels = {dim: mean[dim].variable for dim in stacked.dims if dim in mean.indexes}
    periods = xr.DataArray(stacked, labels | {"period": list(PERIODS)})
    return efficiency(mean, record["observed"], periods).reset_coords(drop=True)


def look_back(record: xr.Dataset, settings: Settings) -> int:
    """How many steps before a prediction its predictors read."""
    lag = lags(record.get(SISTERS, record["observed"]), settings)
    return reach(settings.predictors, int(lag.max()))


def record_to_continue(record: xr.Dataset, settings: Settings, options: Options) -> xr.Dataset:
    """What a later prediction needs of the record to carry on without a break.

    With a model that is all of the forcing, which new input may revise and forecasts draw on. With
    forecasts it is the gauge's record, and the members that were predicted from. Otherwise it is
    the last steps that the predictors look back to.
    """
    if options.model is not None:
        return record
    record = keep_only(record, {SISTERS, "observed", *settings.covariates})
    if ISSUE_TIME in record.dims:
        return record.sel(steps_of(record, "predict"))
    if options.together:  # Forecasts by valid time, whose traces need the members too.
        return record
    steps = look_back(record, settings)
    return record.isel({TIME: slice(-(steps + OVERLAP if steps else 1), None)})
