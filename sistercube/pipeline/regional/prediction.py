"""A whole regional run, and its last step: bands for every station or cell, gauged or not."""

from dataclasses import dataclass, replace

import xarray as xr

from sistercube.cube.execution import computing_here
from sistercube.cube.names import (
    SISTERS,
    STATION,
)
from sistercube.error_models.regional.attributes import measure_regime
from sistercube.errors import collecting_warnings
from sistercube.hydrology.donors import Donors
from sistercube.method import Fit
from sistercube.method.fitted import settings_of
from sistercube.method.pooling import station_positions, unlike_training_lines
from sistercube.pipeline.batches import SISTERS_GROUP, Groups, Outcome, RunContext, run_step
from sistercube.pipeline.options import Options
from sistercube.pipeline.regional.training import (
    drop_padding,
    find_gauges,
    fit_region,
    lend_parameters,
    simulate_gauges,
)
from sistercube.pipeline.stages import RunJob
from sistercube.progress import Progress


def run_region(
    record: xr.Dataset, options: Options, context: RunContext, n_sisters: int
) -> tuple[Outcome, RunContext]:
    """The outcome for all places, with the fit, and the context with the training's warnings."""
    with collecting_warnings() as warnings:
        record, gauges = find_gauges(record, options)
        region = simulate_gauges(gauges, options, context, n_sisters)
        context.progress("Training the region")
        fitted = fit_region(region, options)
    outcome = predict_places(record, fitted, region.donors, options, context, n_sisters)
    return outcome, replace(context, warnings=[*context.warnings, *warnings])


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


@dataclass(frozen=True)
class _PlacesJob(RunJob):
    """Simulate, predict and score with the region's fit, and with parameters from the donors."""

    donors: Donors | None = None

    def prepare(self, inputs: Groups) -> Groups:
        return drop_padding(inputs, self.options)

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
