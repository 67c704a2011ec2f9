"""Whether a fit suits the sisters it is given, and which part of it does."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import check_units, match_problems, positions
from sistercube.cube.names import SISTER, is_lazy, listing, problem_dims
from sistercube.cube.problems import Input, first_fault
from sistercube.cube.time import is_dated, time_step
from sistercube.error_models.pooled import PooledModel
from sistercube.errors import InputError, Status, warn
from sistercube.method.inputs import named_covariates
from sistercube.method.mean_sister import MOMENT
from sistercube.method.pooling import localise_fit, warn_of_new_places
from sistercube.method.settings import Settings

_REMEDY = "Predict with the sisters that it learnt on, or fit with variant=2 or 'mean'"


@dataclass(frozen=True)
class MatchedFit:
    """A fit for the problems and sisters that are given, and in their order.

    ``state`` gives a task the error model's state. ``sister_moments`` are NaN for sisters that the
    training did not have, and ``absent`` names those of the training whose absence may matter.
    """

    facts: xr.Dataset
    state: Input
    sister_moments: xr.DataArray
    absent: Sequence[str]


def match_fit(
    fit: xr.Dataset, settings: Settings, sisters: xr.DataArray, covariates: Any
) -> MatchedFit:
    """The part of a fit's Dataset that serves some sisters. Those it cannot serve are refused."""
    check_units(sisters.attrs.get("units"), settings.units, "the sisters", "the fit")
    step = time_step(sisters)
    if (step and step != settings.step) or is_dated(sisters) == (settings.step.unit == "undated"):
        raise InputError(
            f"the time steps differ: {step or 'another kind'} in the sisters, {settings.step} in "
            "the fit. Errors depend on the step; resample the sisters, or fit again"
        )
    model = settings.error_model
    if isinstance(model, PooledModel):
        attributes = model.attributes(sisters, named_covariates(covariates), settings.attributes)
        whole, fit = fit, localise_fit(fit, settings, sisters, attributes)
        warn_of_new_places(whole, settings, fit, sisters)
    else:
        fit = match_fit_problems(fit, settings, sisters)
    if settings.variant == 1:
        fit = _match_sisters(fit, sisters)
    state = fit["state"] if isinstance(model, PooledModel) else {n: fit[n] for n in settings.layout}

    given, trained = sisters.indexes[SISTER], fit.indexes[SISTER]
    found = positions(given, trained, "the fit")
    moments = xr.Variable((SISTER, MOMENT), np.full((len(given), 3), np.nan))
    if "sister_moment" in fit and given.equals(trained):
        moments = fit["sister_moment"].variable
    elif "sister_moment" in fit:
        moments = fit["sister_moment"].variable[np.maximum(found, 0)]
        moments = moments.where(xr.Variable(SISTER, found >= 0))
    # Sisters under new labels are another ensemble, of which nothing is known to be absent.
    absent = trained.delete(found) if (found >= 0).all() else []
    return MatchedFit(fit, state, xr.DataArray(moments), [str(label) for label in absent])


def match_fit_problems(fit: xr.Dataset, settings: Settings, sisters: xr.DataArray) -> xr.Dataset:
    """The fit for the sisters' problems, in their order."""
    own = problem_dims(fit["status"])
    fit = match_problems(fit, sisters, "the fit", "the sisters", own)
    for dim in own:
        if dim in settings.sister_dims and dim not in sisters.dims and fit.sizes.get(dim, 1) > 1:
            raise InputError(
                f"the fit has error models for each {dim}, and the sisters do not say which {dim} "
                f"they are; label them with .assign_coords({dim}=...)"
            )
    return fit


def _match_sisters(fit: xr.Dataset, sisters: xr.DataArray) -> xr.Dataset:
    wanted, held = sisters.indexes[SISTER], fit.indexes[SISTER]
    if not wanted.equals(held):
        found = positions(wanted, held, "the fit")
        if (found < 0).any():
            raise InputError(
                f"this variant 1 fit does not know the sisters {listing(wanted[found < 0])}; it "
                f"has error models for {listing(held)}. {_REMEDY}"
            )
        fit = fit.isel({SISTER: found})
    if "fingerprint" not in fit:
        return fit
    if "fingerprint" not in sisters.coords:
        warn("the sisters have lost their fingerprint, so only their labels were checked")
        return fit
    learnt, given = fit["fingerprint"].variable, sisters["fingerprint"].variable
    differs = (learnt != given) & learnt.notnull() & given.notnull()
    differs = differs.any(SISTER) if SISTER in differs.dims else differs
    if not is_lazy(xr.DataArray(differs)) and differs.any():
        raise InputError(
            "this variant 1 fit does not know these sisters: their fingerprint shows another "
            f"model or other parameters. {_REMEDY}"
        )
    unknown = xr.DataArray(differs.astype("int8") * np.int8(Status.INVALID_VALUES))
    return fit.assign(status=first_fault(fit["status"], unknown))
