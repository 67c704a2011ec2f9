"""What every score starts from: checked quantiles, and observations aligned with them."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import align_observed
from sistercube.cube.arrays import as_array
from sistercube.cube.names import (
    LEVEL,
    QUANTILE,
    SISTER,
    TIME,
    describe,
    in_order,
    listing,
    problem_dims,
)
from sistercube.cube.probabilities import quantile_coordinate, rounded
from sistercube.cube.problems import Output, map_problems
from sistercube.cube.time import checked_time, index_of, label
from sistercube.errors import InputError, Status, warn

Prediction = xr.Dataset | xr.DataArray
PREDICTION = "the prediction"


def bands_of(prediction: Prediction, variable: str = "predictive_quantile") -> xr.DataArray:
    """The quantiles of a prediction, in the cube's order, with ascending probabilities."""
    bands = as_array(prediction, variable, PREDICTION)
    if QUANTILE not in bands.coords:
        raise InputError(
            f"{PREDICTION} has no 'quantile' coordinate, only the dimensions {list(bands.dims)}; "
            "give the result of Fit.predict first and the observations second, or label the "
            "probabilities as in .assign_coords(quantile=[0.05, 0.5, 0.95])"
        )
    if LEVEL in bands.dims:
        raise InputError(f"{PREDICTION} has a 'level' dimension, which scores need; rename it")
    if QUANTILE not in bands.dims:
        bands = bands.expand_dims(QUANTILE)
    given = bands[QUANTILE].values
    numeric = given.dtype.kind in "fiu" and given.size > 0
    # Going through text turns a 0.05 that was stored in single precision back into 0.05.
    labels = rounded(given.astype(str).astype(float)) if numeric else given
    if not numeric or not np.all((labels > 0) & (labels < 1)) or len(set(labels)) < len(labels):
        raise InputError(
            f"the quantiles of {PREDICTION} are labelled {listing(given)}; they must be distinct "
            "probabilities between 0 and 1, so write 5 % as 0.05"
        )
    if given.dtype != labels.dtype or not np.array_equal(given, labels):
        bands = bands.assign_coords({QUANTILE: labels})
    return in_order(bands if np.all(np.diff(labels) > 0) else bands.sortby(QUANTILE))


def companion(prediction: Prediction, name: str, bands: xr.DataArray) -> xr.DataArray | None:
    """A variable or coordinate that came with the bands, such as `in_sample`, if there is one."""
    held = prediction.variables if isinstance(prediction, xr.Dataset) else prediction.coords
    if name not in held or not set(prediction[name].dims) <= set(bands.dims):
        return None
    found = prediction[name]
    return checked_time(found, PREDICTION) if TIME in found.coords and name != "status" else found


def level_coordinate(levels: np.ndarray) -> xr.Variable:
    """The `level` coordinate."""
    return xr.Variable(LEVEL, levels, describe("nominal coverage of the central interval", "1"))


def level_position(levels: np.ndarray, level: float | None = None) -> int:
    """Where a level stands among those held. Without one, the nearest to 90 % is taken."""
    if not len(levels):
        raise InputError(
            "there is no central interval, which takes a quantile p and its mirror 1 − p; "
            "fit with levels= (--levels)"
        )
    distance = np.abs(levels - (0.9 if level is None else level))
    if level is not None and not distance.min() < 1e-7:
        raise InputError(
            f"level {level} is not among {listing(levels, 12)}; choose one of those, or fit with "
            "levels= (--levels)"
        )
    return int(distance.argmin())


@dataclass(frozen=True)
class Pairs:
    """Bands and the observations that they are judged by, on the same steps and problems."""

    bands: xr.DataArray
    observed: xr.DataArray
    in_sample: xr.DataArray | None
    status: xr.DataArray | None

    @property
    def probabilities(self) -> np.ndarray:
        return self.bands[QUANTILE].values

    @property
    def units(self) -> str | None:
        return self.bands.attrs.get("units") or self.observed.attrs.get("units")

    @property
    def problems(self) -> tuple[str, ...]:
        return problem_dims(self.bands, self.observed)

    @property
    def sisters(self) -> dict[str, int]:
        """The size of `sister`, where the bands have one, to put before an output's sizes."""
        return {SISTER: self.bands.sizes[SISTER]} if SISTER in self.bands.dims else {}

    def map(
        self,
        function: Callable[..., Mapping[str, Any]],
        outputs: Mapping[str, Output],
        *,
        coords: Mapping[Hashable, Any] | None = None,
        **further: xr.DataArray | None,
    ) -> xr.Dataset:
        """Call ``function(bands, observed, **further)`` on each problem and chunk of sisters."""
        inputs = {"bands": self.bands, "observed": self.observed}
        inputs |= {name: array for name, array in further.items() if array is not None}
        coords = dict(coords or {})
        if SISTER in self.bands.indexes:
            coords[SISTER] = self.bands[SISTER].variable
        if any(QUANTILE in output.sizes for output in outputs.values()):
            coords[QUANTILE] = quantile_coordinate(self.probabilities)
        return map_problems(
            function,
            inputs,
            outputs,
            problems=self.problems,
            split_sisters=bool(self.sisters),
            coords=coords,
        )

    def map_series(
        self,
        function: Callable[..., Mapping[str, Any]],
        outputs: Mapping[str, Output],
        *,
        coords: Mapping[Hashable, Any] | None = None,
        **further: xr.DataArray | None,
    ) -> xr.Dataset:
        """Like `map`, for a function of one sister's bands. It gets the scorable steps' mask too.

        ``function(bands, observed, scored, **further)`` is called only where there are such steps.
        """
        outputs = {"n_observed": Output(dtype="int32"), **outputs}
        stacked = {
            name: replace(output, sizes=self.sisters | dict(output.sizes))
            for name, output in outputs.items()
        }
        each = partial(_each_series, function, outputs)
        return self.map(each, stacked, coords=coords, status=self.status, **further)


def _each_series(
    function: Callable[..., Mapping[str, Any]],
    outputs: Mapping[str, Output],
    bands: np.ndarray,
    observed: np.ndarray,
    status: int = Status.OK,
    **further: np.ndarray,
) -> dict[str, Any]:
    check_finite(observed)
    sisters = bands.shape[:-2]
    result = {name: out.blank((*sisters, *out.sizes.values())) for name, out in outputs.items()}
    for sister in np.ndindex(sisters):
        scored = scorable(bands[sister], observed)
        if scored.any():
            found = function(plain(bands[sister]), plain(observed), scored, **further)
            for name, value in {"n_observed": scored.sum(), **found}.items():
                result[name][sister] = value
    return result | {"status": outcome(status, bands, observed, result["n_observed"])}


def scorable(bands: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The steps that have an observation and every quantile."""
    return np.isfinite(observed) & ~np.isnan(bands).any(axis=-1)


def outcome(status: int, bands: np.ndarray, observed: np.ndarray, n_observed: np.ndarray) -> int:
    """The prediction's status, or else whether anything was scored."""
    # A chunk of absent sisters says nothing of the problem, so only the observations count there.
    empty = np.isnan(observed).all() if bands.ndim == 3 else not n_observed.any()
    return status or (Status.NO_DATA if empty else Status.OK)


def paired(prediction: Prediction, observed: Any, variable: str = "predictive_quantile") -> Pairs:
    """Check and align a prediction and its observations, computing nothing that is lazy."""
    bands = bands_of(prediction, variable)
    observed = align_observed(observed, bands, PREDICTION)
    if observed.chunks is None and observed.size == observed.sizes[TIME]:
        check_finite(observed.values.ravel(), index_of(bands))
    in_sample = companion(prediction, "in_sample", bands)
    if in_sample is not None and in_sample.chunks is None:
        _warn_of_in_sample(in_sample, observed)
    return Pairs(bands, observed, in_sample, companion(prediction, "status", bands))


def check_finite(observed: np.ndarray, time: Any = None) -> None:
    """Refuse an infinite observation."""
    infinite = np.flatnonzero(np.isinf(observed))
    if infinite.size:
        where = "" if time is None else f" at {label(time[infinite[0]])}"
        raise InputError(
            f"the observations hold {observed[infinite[0]]}{where}; mark what is missing with NaN "
            "(--missing)"
        )


def _warn_of_in_sample(in_sample: xr.DataArray, observed: xr.DataArray) -> None:
    used = in_sample.variable > 0
    if observed.chunks is None and used.values.any():
        used = used & observed.variable.notnull()
    if count := int(used.values.sum()):
        steps = "steps" if used.ndim == 1 else "steps, over all problems,"
        warn(
            f"{count} {steps} were used in calibration or training (in_sample), so the scores "
            "flatter the bands; predict another period (period=, --predict)"
        )


def plain(values: np.ndarray) -> np.ndarray:
    """The one kind of array that the kernels are compiled for, so that each compiles once."""
    view = np.ascontiguousarray(values, dtype=np.float64).view()
    view.flags.writeable = False
    return view


def described(dataset: xr.Dataset, attrs: Mapping[str, tuple[str, str | None]]) -> xr.Dataset:
    """Give each variable its long name and units."""
    for name, (long_name, units) in {
        "n_observed": ("number of steps scored", "1"),
        **attrs,
    }.items():
        if name in dataset:
            dataset.variables[name].attrs = describe(long_name, units)
    return dataset
