"""A run under an error model that learns across stations.

The gauges are calibrated and simulated, each alone. One step then sees them all, and trains the
error model. The last step predicts for every station or cell, each alone again, so that its memory
does not grow with the grid.
"""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.cells import GAUGE, gauged_cells, name_gauges, take_cells
from sistercube.cube.chunks import HELD_BYTES
from sistercube.cube.execution import compute, computing_here
from sistercube.cube.faults import status_lines
from sistercube.cube.names import (
    PERIODS,
    READ_ERROR,
    SISTER,
    SISTERS,
    STATION,
    TIME,
    listing,
    problem_dims,
)
from sistercube.cube.periods import Period
from sistercube.error_models.regional.attributes import REGIME, describe_places, measure_regime
from sistercube.error_models.regional.model import GAUGED, UNGAUGED, Regional
from sistercube.errors import InputError, Status, collecting_warnings, warn
from sistercube.hydrology import resolve_model
from sistercube.hydrology.donors import Donors
from sistercube.method import Fit, findings
from sistercube.method.fitted import settings_of
from sistercube.method.mean_sister import mean_sister
from sistercube.method.pooling import station_positions, unlike_training_lines
from sistercube.pipeline.batches import SISTERS_GROUP, Groups, Job, Outcome, RunContext, run_step
from sistercube.pipeline.options import Options
from sistercube.pipeline.schedule import driven_steps, for_all, mask_of, schedule, trim
from sistercube.pipeline.stages import RunJob, calibrate, fit_errors, make_sisters
from sistercube.progress import Progress

#: The variable that holds the mean of the sisters that a gauge would get if it had no gauge.
_BORROWED = "borrowed_sister"


@dataclass(frozen=True)
class Region:
    """The ``gauges`` of a record as stations, with their sisters, and what lends them parameters.

    With a model the sisters are their mean alone, which is all that the error model learns from.
    """

    gauges: xr.Dataset
    donors: Donors | None


def run_region(
    record: xr.Dataset, options: Options, context: RunContext, n_sisters: int
) -> tuple[Outcome, RunContext]:
    """The outcome for all places, with the fit, and the context with the training's warnings."""
    with collecting_warnings() as warnings:
        record, gauges = find_gauges(record, options)
        region = simulate_gauges(gauges, options, context, n_sisters)
        context.progress("Training the region")
        fitted = fit_region(region, options, context)
    outcome = predict_places(record, fitted, region.donors, options, context, n_sisters)
    return outcome, replace(context, warnings=[*context.warnings, *warnings])


def find_gauges(record: xr.Dataset, options: Options) -> tuple[xr.Dataset, xr.Dataset]:
    """The record with periods for every place, and its stations that have observations to train on.

    Of a grid, only the gauged cells are read.
    """
    dims, name = problem_dims(record), options.error_model().name
    with computing_here():
        if dims == (STATION,):
            record = gauges = record.assign_coords({STATION: record.get_index(STATION)})
        elif len(dims) == 2 and STATION not in dims:
            cells = gauged_cells(record["observed"], dims)
            record, gauges = name_gauges(record, cells), take_cells(record, cells)
        else:
            raise InputError(
                f"too few gauges, or too many dimensions: the error model {name!r} learns across "
                f"stations or a grid's cells, and the input is over {listing(record.dims)}. Give "
                "several stations, or choose the error model 'blend'"
            )
        gauges = gauges.assign(observed=gauges["observed"].compute())
        periods = _common_periods(gauges, options)
    record, gauges = (_fill_periods(own, periods) for own in (record, gauges))
    trained = _has_observations(gauges, "train")
    if not trained.any():
        raise InputError(
            f"too few gauges: no station has observations in the train period {periods['train']}; "
            "choose another",
            Status.NO_DATA,
        )
    return record, gauges.isel({STATION: trained})


def _common_periods(gauges: xr.Dataset, options: Options) -> dict[str, Period]:
    """One choice of periods for the region, from the years in which most gauges were at work.

    An ungauged place has nothing else to go by. And no station's predicted years should be
    trained on next door, where the errors are much the same.
    """
    given = {}
    for name in PERIODS:
        own = pd.Series([period for period in gauges[name].values.flat if period], dtype=object)
        given[name] = own.value_counts().index[0] if len(own) else Period.empty()
    if all(given[name] for name in PERIODS[options.model is None :]):
        return given
    reporting = gauges["observed"].notnull().sum(STATION)
    busiest = int(gauges["observed"].notnull().sum(TIME).argmax(STATION))  # type: ignore[arg-type]
    typical = gauges.isel({STATION: busiest}).compute()
    typical["observed"] = reporting.where(
        (2 * reporting >= reporting.max()) & (reporting > 0)
    ).variable
    chosen, _ = schedule(typical.assign_coords({n: for_all(p) for n, p in given.items()}), options)
    return {name: chosen[name].item() for name in PERIODS}


def _fill_periods(record: xr.Dataset, common: Mapping[str, Period]) -> xr.Dataset:
    for name, period in common.items():
        own = record[name].variable
        filled = np.array([given or period for given in own.values.flat], object)
        record = record.assign_coords({name: (own.dims, filled.reshape(own.shape))})
    return record


def _has_observations(gauges: xr.Dataset, period: str) -> np.ndarray:
    return (
        (gauges["observed"].variable.notnull() & mask_of(gauges, period).variable).any(TIME).values
    )


def simulate_gauges(
    gauges: xr.Dataset, options: Options, context: RunContext, n_sisters: int
) -> Region:
    """Calibrate the model at the gauges and simulate them, if there is one."""
    if options.model is None:
        return Region(gauges, None)
    able = gauges.isel({STATION: _has_observations(gauges, "calibrate")})
    if not able.sizes[STATION]:
        raise InputError("no gauge has observations in the calibrate period; choose another")
    sizes: dict[str, Any] = {"n_sisters": n_sisters, "calibrating": True}
    drawn = run_step(
        _CalibrationJob(options), {"record": able}, context, name="calibration", **sizes
    )
    ok = {STATION: drawn.status.values == Status.OK}
    with computing_here():
        donors = donors_of(
            drawn.groups["parameters"].isel(ok),
            able.isel(ok),
            options.model,
            _attribute_names(gauges, options),
        )
    job = _SimulationJob(options, donors)
    simulated = run_step(job, {"record": gauges}, context, name="simulation", **sizes)
    means = simulated.groups["means"].reset_coords(drop=True).reindex({TIME: gauges.indexes[TIME]})
    gauges = gauges.assign({name: means[name].variable for name in (SISTERS, _BORROWED)})
    for line in (*(f"{line}. It borrows from donors" for line in drawn.failures), *drawn.warnings):
        warn(line)
    return Region(gauges, donors)


def _attribute_names(gauges: xr.Dataset, options: Options) -> list[str]:
    given = options.fitting.get("attributes")
    with collecting_warnings():  # The fit tells of them.
        found = describe_places(
            gauges["observed"], {}, [given] if isinstance(given, str) else given
        )
    return list(found)


def donors_of(
    parameters: xr.Dataset, record: xr.Dataset, model: Any, attributes: Sequence[str]
) -> Donors:
    """The donors with these parameters, told apart by the error model's own attributes."""
    chosen = [name for name in attributes if not name.startswith(REGIME)]
    return Donors.of(resolve_model(model), parameters, record, chosen)


def fit_region(
    region: Region, options: Options, context: RunContext, parts: Sequence[str] = (GAUGED, UNGAUGED)
) -> Fit:
    """Train the error model, or some of its ``parts``, on all the gauges.

    With donors, the part for ungauged rivers learns from each gauge as simulated from the others.
    """
    if region.donors is None or not isinstance(options.error_model(), Regional):
        return _fit_on(SISTERS, region, with_parts(options, parts), context)
    sisters = {GAUGED: SISTERS, UNGAUGED: _BORROWED}
    first, *rest = (_fit_on(sisters[p], region, with_parts(options, [p]), context) for p in parts)
    dataset = first.dataset
    for other in (fitted.dataset for fitted in rest):
        names = [n for n in other.data_vars if str(n).startswith(UNGAUGED) or n in Regional.scores]
        dataset = dataset.assign({name: other.variables[name] for name in names})
    # The mean sister stood in for the sisters, so nothing is known of any single one.
    dataset = dataset.drop_dims(SISTER).assign_coords(
        {SISTER: region.donors.parameters[SISTER].variable}
    )
    return Fit(dataset, replace(settings_of(first), error_model=options.error_model()))


def with_parts(options: Options, parts: Sequence[str]) -> Options:
    """The options that train only these parts of the regional model."""
    if not isinstance(options.error_model(), Regional):
        return options
    return replace(options, fitting={**options.fitting, "error_model": Regional(parts)})


def _fit_on(name: str, region: Region, options: Options, context: RunContext) -> Fit:
    gauges = region.gauges.drop_vars(_BORROWED, errors="ignore").assign(
        {SISTERS: region.gauges[name]}
    )
    with computing_here():
        gauges = gauges.compute() if gauges.nbytes <= HELD_BYTES else gauges
    with computing_on(context, gauges), findings.silenced():
        fitted = fit_errors(gauges[SISTERS], gauges, options).compute()
    status, message = fitted.dataset["status"], fitted.dataset["message"]
    if not (status == Status.OK).any():
        reasons = dict.fromkeys(message.values.flat)
        raise InputError(
            next(iter(reasons))
            if len(reasons) == 1
            else "\n".join(status_lines(status, message)[:5])
        )
    return Fit(
        fitted.dataset.drop_vars([*PERIODS, READ_ERROR], errors="ignore"), settings_of(fitted)
    )


def computing_on(context: RunContext, inputs: xr.Dataset) -> AbstractContextManager[Any]:
    """On the run's cluster, unless the input is still in files that its workers may not see."""
    if context.client is None or any(array.chunks for array in inputs.values()):
        return computing_here()
    return dask.config.set(scheduler=context.client)


def predict_places(
    record: xr.Dataset,
    fitted: Fit,
    donors: Donors | None,
    options: Options,
    context: RunContext,
    n_sisters: int,
) -> Outcome:
    """Predict and score for every place of a record that has its periods, gauged or not."""
    job = _PlacesJob(options, settings_of(fitted), state_for_workers(fitted), donors)
    outcome = run_step(job, {"record": record}, context, n_sisters=n_sisters, calibrating=False)
    groups = outcome.groups
    groups["fit"] = fitted.dataset
    groups["scores"] = groups["scores"].assign(left_out_scores(fitted, groups["scores"]))
    with computing_here():
        outcome.warnings.extend(unlike_training_lines(groups["prediction"]))
    return outcome


def state_for_workers(fitted: Fit) -> xr.Dataset:
    """The fit in memory, without the series that only traces need."""
    slim = fitted.dataset.drop_vars(["normal_score", "training_mean_sister"], errors="ignore")
    return slim.compute(scheduler="synchronous")


def left_out_scores(fitted: Fit, places: xr.Dataset) -> dict[str, xr.Variable]:
    """The fit's scores of its stations as left out, at each place; NaN at the other places."""
    position = station_positions(fitted.dataset, places).variable
    scores = {}
    for name in getattr(settings_of(fitted).error_model, "scores", ()):
        own = fitted.dataset.variables[name].compute()
        scores[name] = own.isel({STATION: position.clip(0)}).where(position >= 0)
        scores[name].attrs = own.attrs
    return scores


def lend_parameters(donors: Donors, record: xr.Dataset, *, own: bool = True) -> xr.Dataset:
    """Parameters for a record's places. A gauge keeps its ``own``, or else borrows too."""
    names = record.coords.get(GAUGE, record.coords.get(STATION, xr.DataArray("")))
    labels = xr.DataArray(names.values.astype(str), dims=names.dims)
    steps = mask_of(record, "calibrate") if any(record["calibrate"].values.flat) else None
    return donors.lend(record, labels, steps, own=own)


def _trimmed(inputs: Groups, options: Options) -> Groups:
    """The inputs without padding. The periods are the region's, and so need no choosing."""
    record = inputs["record"]
    record = record.assign(observed=compute(record["observed"].variable)[0])
    return inputs | {"record": trim(record, compute(driven_steps(record, options))[0])[0]}


@dataclass(frozen=True)
class _CalibrationJob(Job):
    options: Options

    def prepare(self, inputs: Groups) -> Groups:
        return _trimmed(inputs, self.options)

    def __call__(self, inputs: Groups, progress: Progress) -> Groups:
        return {"parameters": calibrate(inputs["record"], self.options, progress)}


@dataclass(frozen=True)
class _SimulationJob(Job):
    """The mean of each gauge's sisters, and of those that it would borrow."""

    options: Options
    donors: Donors

    def prepare(self, inputs: Groups) -> Groups:
        return _trimmed(inputs, self.options)

    def __call__(self, inputs: Groups, progress: Progress) -> Groups:
        record, means = inputs["record"], {}
        for name in (SISTERS, _BORROWED):
            parameters = lend_parameters(self.donors, record, own=name == SISTERS)
            given = {"record": record, "parameters": parameters}
            sisters, _ = make_sisters(given, self.options, mask_of(record, "train"))
            mean = mean_sister(sisters).variable.where(~sisters["warmup"].variable)
            means[name] = xr.Variable(mean.dims, mean.data, sisters.attrs)
        return {"means": xr.Dataset(means, {TIME: record[TIME].variable})}


@dataclass(frozen=True)
class _PlacesJob(RunJob):
    """Simulate, predict and score with the region's fit, and with parameters from the donors."""

    donors: Donors | None = None

    def prepare(self, inputs: Groups) -> Groups:
        return _trimmed(inputs, self.options)

    def __call__(self, inputs: Groups, progress: Progress) -> Groups:
        record, lent = inputs["record"], {}
        if self.donors is not None:
            lent["parameters"] = lend_parameters(self.donors, record)
        results = super().__call__(inputs | lent, progress) | lent
        # Later input is too short to measure the regime on, and must be scaled as this was.
        assert self.settings is not None
        covariates = {name: record[name] for name in self.settings.covariates}
        regime = measure_regime(results[SISTERS_GROUP][SISTERS], covariates)
        kept = {name: array.variable for name, array in regime.items() if name not in record.coords}
        return results | {"record": results["record"].assign_coords(kept)}
