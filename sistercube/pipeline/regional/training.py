"""The steps of a regional run up to its fit: find the gauges, simulate them, and train."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.cells import GAUGE, as_texts, gauged_cells, name_gauges, take_cells
from sistercube.cube.chunks import HELD_BYTES
from sistercube.cube.execution import compute, computing_here, one_blas_thread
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
from sistercube.error_models.regional.attributes import REGIME, describe_places
from sistercube.error_models.regional.checks import FEWEST_GAUGES
from sistercube.error_models.regional.model import GAUGED, UNGAUGED, Regional
from sistercube.errors import InputError, Status, collecting_warnings, warn
from sistercube.hydrology import resolve_model
from sistercube.hydrology.donors import Donors
from sistercube.method import Fit, findings
from sistercube.method.fitted import settings_of
from sistercube.method.mean_sister import mean_sister
from sistercube.pipeline.batches import Groups, Job, RunContext, run_step
from sistercube.pipeline.options import Options
from sistercube.pipeline.schedule import driven_steps, for_all, mask_of, schedule, trim
from sistercube.pipeline.stages import calibrate, fit_errors, make_sisters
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
            fault = f"the input is over {listing(dims)}" if dims else "one river is too few gauges"
            raise InputError(
                f"the error model {name!r} learns across stations or a grid's cells, and {fault}; "
                "give it those alone, or choose the error model 'blend'"
            )
        gauges = gauges.assign(observed=gauges["observed"].compute())
        periods = _common_periods(gauges, options)
    record, gauges = (_fill_periods(own, periods) for own in (record, gauges))
    trained = _has_observations(gauges, "train")
    if trained.sum() < FEWEST_GAUGES:
        raise InputError(
            f"too few gauges for the error model {name!r}: {trained.sum()} have observations in "
            f"the train period {periods['train']}, and at least {FEWEST_GAUGES} are needed. Add "
            "gauges, choose another period, or choose the error model 'blend'",
            Status.TOO_FEW_OBSERVATIONS,
        )
    _attribute_names(gauges, options)  # One that is missing is refused before any calibration.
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
    present = gauges["observed"].variable.notnull()
    at_work = present.sum(STATION)
    # The longest record stands for the region, with observations where half of the gauges have.
    typical = gauges.isel({STATION: present.sum(TIME).values.argmax()}).compute()
    typical["observed"] = at_work.where((2 * at_work >= at_work.max()) & (at_work > 0))
    chosen, _ = schedule(typical.assign_coords({n: for_all(p) for n, p in given.items()}), options)
    return {name: chosen[name].item() for name in PERIODS}


def _fill_periods(record: xr.Dataset, common: Mapping[str, Period]) -> xr.Dataset:
    for name, period in common.items():
        own = record[name].variable
        filled = np.array([given or period for given in own.values.flat], object)
        record = record.assign_coords({name: (own.dims, filled.reshape(own.shape))})
    return record


def _has_observations(gauges: xr.Dataset, period: str) -> np.ndarray:
    present = gauges["observed"].variable.notnull() & mask_of(gauges, period).variable
    return present.any(TIME).values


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
    parameters, attributes = drawn.groups["parameters"].isel(ok), _attribute_names(gauges, options)
    donors = donors_of(parameters, able.isel(ok), options.model, attributes)
    job = _SimulationJob(options, donors)
    simulated = run_step(job, {"record": gauges}, context, name="simulation", **sizes)
    means = simulated.groups["means"].reset_coords(drop=True).reindex({TIME: gauges.indexes[TIME]})
    gauges = gauges.assign({name: means[name].variable for name in (SISTERS, _BORROWED)})
    for line in (*(f"{line}. It borrows from donors" for line in drawn.failures), *drawn.warnings):
        warn(line)
    return Region(gauges, donors)


def _attribute_names(gauges: xr.Dataset, options: Options) -> list[str]:
    given = options.fitting.get("attributes")
    names = [given] if isinstance(given, str) else given
    with collecting_warnings():  # The fit tells of them.
        return list(describe_places(gauges["observed"], {}, names))


def donors_of(
    parameters: xr.Dataset, record: xr.Dataset, model: Any, attributes: Sequence[str]
) -> Donors:
    """The donors with these parameters, told apart by the error model's own attributes."""
    chosen = [name for name in attributes if not name.startswith(REGIME)]
    with computing_here():
        return Donors.of(resolve_model(model), parameters, record, chosen)


def fit_region(region: Region, options: Options, parts: Sequence[str] = (GAUGED, UNGAUGED)) -> Fit:
    """Train the error model, or some of its ``parts``, on all the gauges.

    With donors, the part for ungauged rivers learns from each gauge as simulated from the others.
    """
    if region.donors is None:
        return _fit_on(region.gauges, SISTERS, with_parts(options, parts))
    sisters = {GAUGED: SISTERS, UNGAUGED: _BORROWED}
    fits = [_fit_on(region.gauges, sisters[part], with_parts(options, [part])) for part in parts]
    first, last = fits[0].dataset, fits[-1].dataset
    names = [n for n in last.data_vars if str(n).startswith(UNGAUGED) or n in Regional.scores]
    # The mean sister stood in for the sisters, so nothing is known of any single one.
    joined = first.assign({name: last.variables[name] for name in names}).drop_dims(SISTER)
    joined.coords[SISTER] = region.donors.parameters[SISTER].variable
    return Fit(joined, replace(settings_of(fits[0]), error_model=options.error_model()))


def with_parts(options: Options, parts: Sequence[str]) -> Options:
    """The options that train only these parts of the regional model."""
    if not isinstance(options.error_model(), Regional):
        return options
    return replace(options, fitting={**options.fitting, "error_model": Regional(parts)})


def _fit_on(gauges: xr.Dataset, sisters: str, options: Options) -> Fit:
    """Fit in this process's threads. It alone can read the earlier steps' checkpoints."""
    gauges = gauges.drop_vars(_BORROWED, errors="ignore").assign({SISTERS: gauges[sisters]})
    with computing_here(), one_blas_thread(), findings.silenced():
        gauges = gauges.compute() if gauges.nbytes <= HELD_BYTES else gauges
        fitted = fit_errors(gauges[SISTERS], gauges, options).compute()
    dataset = fitted.dataset.drop_vars([*PERIODS, READ_ERROR], errors="ignore")
    if not (dataset["status"] == Status.OK).any():
        # A fault of the region, such as too few gauges, is the message of every station.
        raise InputError("\n".join(list(dict.fromkeys(dataset["message"].values.flat))[:5]))
    return Fit(dataset, settings_of(fitted))


def lend_parameters(donors: Donors, record: xr.Dataset, *, own: bool = True) -> xr.Dataset:
    """Parameters for a record's places. A gauge keeps its ``own``, or else borrows too."""
    names = record.coords.get(STATION, record.coords.get(GAUGE, xr.DataArray("")))
    labels = xr.DataArray(as_texts(names), dims=names.dims)
    try:
        steps = mask_of(record, "calibrate")
    except InputError:  # A place without a gauge need not have a record that goes back so far.
        steps = None
    return donors.lend(record, labels, steps, own=own)


def drop_padding(inputs: Groups, options: Options) -> Groups:
    """The inputs without padding. The periods are the region's, and so need no choosing."""
    record = inputs["record"]
    record = record.assign(observed=compute(record["observed"].variable)[0])
    return inputs | {"record": trim(record, compute(driven_steps(record, options))[0])[0]}


@dataclass(frozen=True)
class _CalibrationJob(Job):
    options: Options

    def prepare(self, inputs: Groups) -> Groups:
        return drop_padding(inputs, self.options)

    def __call__(self, inputs: Groups, progress: Progress) -> Groups:
        return {"parameters": calibrate(inputs["record"], self.options, progress)}


@dataclass(frozen=True)
class _SimulationJob(Job):
    """The mean of each gauge's sisters, and of those that it would borrow."""

    options: Options
    donors: Donors

    def prepare(self, inputs: Groups) -> Groups:
        return drop_padding(inputs, self.options)

    def __call__(self, inputs: Groups, progress: Progress) -> Groups:
        record, means = inputs["record"], {}
        for name in (SISTERS, _BORROWED):
            parameters = lend_parameters(self.donors, record, own=name == SISTERS)
            given = {"record": record, "parameters": parameters}
            sisters, _ = make_sisters(given, self.options, mask_of(record, "train"))
            mean = mean_sister(sisters).variable.where(~sisters["warmup"].variable)
            means[name] = xr.Variable(mean.dims, mean.data, sisters.attrs)
        return {"means": xr.Dataset(means, {TIME: record[TIME].variable})}
