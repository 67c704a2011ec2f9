"""Carry a regional run on, at its own places or at others that it has never seen."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.align import match_problems, positions
from sistercube.cube.cells import GAUGE, gauged_cells, take_cells
from sistercube.cube.execution import computing_here
from sistercube.cube.names import PERIODS, SISTER, STATION, listing, problem_dims
from sistercube.cube.periods import Period, PeriodLike
from sistercube.error_models.regional.attributes import describe_places
from sistercube.errors import InputError, Status, collecting_warnings
from sistercube.hydrology.donors import DONORS, Donors
from sistercube.method import Fit
from sistercube.method.fitted import settings_of
from sistercube.pipeline.options import Options
from sistercube.pipeline.records import prepare_record
from sistercube.pipeline.regional.training import donors_of
from sistercube.pipeline.schedule import for_all


def has_new_places(new: xr.Dataset, saved: xr.Dataset) -> bool:
    """Whether new input has any station or cell that a run's saved record has not."""
    dims = problem_dims(*saved.data_vars.values())
    if set(problem_dims(*new.data_vars.values())) - set(dims):
        return True
    labels = {dim: pd.Index(np.atleast_1d(new[dim].values)) for dim in dims if dim in new.coords}
    found = (positions(own, saved.get_index(dim), "the run") for dim, own in labels.items())
    return any((at < 0).any() for at in found)


def with_saved_coords(new: xr.Dataset, saved: xr.Dataset, fitted: Fit) -> xr.Dataset:
    """New input for a run's own places, with the attributes and the gauges that they had then."""
    names = [name for name in (*settings_of(fitted).attributes, GAUGE) if name in saved.coords]
    dims = problem_dims(*saved.data_vars.values())
    known = match_problems(saved[names], new, "the run", "the new input", dims)
    return new.assign_coords({n: known[n].variable.compute() for n in names if n not in dims})


def record_of_new_places(
    data: xr.Dataset, period: PeriodLike, fitted: Fit, options: Options
) -> xr.Dataset:
    """New places' input as a record, in which nothing is calibrated or trained on."""
    settings = settings_of(fitted)
    if "observed" not in data and data.data_vars:
        like = max(data.data_vars.values(), key=lambda array: array.size)
        like = like.isel({SISTER: 0}, drop=True, missing_dims="ignore")
        blank = like.variable.copy(data=np.broadcast_to(np.nan, like.shape))
        blank.attrs, blank.encoding = {"units": settings.units} if settings.units else {}, {}
        data = data.assign(observed=blank.chunk(like.chunksizes) if like.chunks else blank)
    keywords = {"error_model": settings.error_model, "covariates": list(settings.covariates)}
    asked = Period.parse(None) if period is None else period
    record, _ = prepare_record(data, {"predict": asked}, options, keywords)
    with collecting_warnings():  # An absent attribute is refused now. The rest is told later.
        describe_places(record["observed"].chunk(), {}, settings.attributes)
    return record.assign_coords(dict.fromkeys(PERIODS[:2], for_all(Period.empty())))


def saved_donors(parameters: xr.Dataset, saved: xr.Dataset, fitted: Fit, model: Any) -> Donors:
    """The donors of a run with a model, from its parameters and its saved record."""
    dims = problem_dims(parameters["status"])
    with computing_here():
        if GAUGE in saved.coords and len(dims) == 2:
            cells = gauged_cells(saved["observed"], dims)
            parameters, saved = take_cells(parameters, cells), take_cells(saved, cells)
        absent = fitted.dataset.indexes[STATION].difference(np.ravel(saved.get(STATION, [])))
        if len(absent):
            raise InputError(
                f"new places borrow parameters from the run's gauges, and this result lacks "
                f"{listing(absent)}; predict from the run that trained the region"
            )
        own = {STATION: ((parameters[DONORS] == "") & (parameters["status"] == Status.OK)).values}
        attributes = settings_of(fitted).attributes
        return donors_of(parameters.isel(own), saved.isel(own), model, attributes)
