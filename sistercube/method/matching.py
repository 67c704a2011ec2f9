"""Whether a fit suits the sisters it is given, and which part of it does."""

import numpy as np
import xarray as xr

from sistercube.cube.align import check_units, match_problems, positions
from sistercube.cube.names import SISTER, is_lazy, listing, problem_dims
from sistercube.cube.problems import first_fault
from sistercube.cube.time import is_dated, time_step
from sistercube.errors import InputError, Status, warn
from sistercube.method.settings import Settings

_REMEDY = "Predict with the sisters that it learnt on, or fit with variant=2 or 'mean'"


def matched_fit(fit: xr.Dataset, settings: Settings, sisters: xr.DataArray) -> xr.Dataset:
    """The fit's Dataset, for the problems and sisters that are given and in their order."""
    check_units(sisters.attrs.get("units"), settings.units, "the sisters", "the fit")
    step = time_step(sisters)
    if (step and step != settings.step) or is_dated(sisters) == (settings.step.unit == "undated"):
        raise InputError(
            f"the time steps differ: {step or 'another kind'} in the sisters, {settings.step} in "
            "the fit. Errors depend on the step; resample the sisters, or fit again"
        )
    own = problem_dims(fit["status"])
    fit = match_problems(fit, sisters, "the fit", "the sisters", own)
    for dim in own:
        if dim in settings.sister_dims and dim not in sisters.dims and fit.sizes.get(dim, 1) > 1:
            raise InputError(
                f"the fit has error models for each {dim}, and the sisters do not say which {dim} "
                f"they are; label them with .assign_coords({dim}=...)"
            )
    return _matched_sisters(fit, sisters) if settings.variant == 1 else fit


def _matched_sisters(fit: xr.Dataset, sisters: xr.DataArray) -> xr.Dataset:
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
