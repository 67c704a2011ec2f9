"""What every score starts from: checked quantiles, and observations aligned with them."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.align import align_observed, positions
from sistercube.cube.arrays import as_array, as_numbers
from sistercube.cube.forecasts import as_forecasts, at_valid_times, is_forecast, issues_as_time
from sistercube.cube.names import (
    ISSUE_TIME,
    LEAD_TIME,
    LEVEL,
    QUANTILE,
    REPETITION,
    SISTER,
    STATION,
    TIME,
    describe,
    in_order,
    listing,
    problem_dims,
)
from sistercube.cube.probabilities import quantile_coordinate, rounded
from sistercube.cube.problems import Output, map_problems
from sistercube.cube.time import label
from sistercube.errors import InputError, Status, warn

Prediction: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame
PREDICTION = "the prediction"
_OBSERVATIONS = "the observations"


def bands_of(
    prediction: Prediction, variable: str = "predictive_quantile", companions: Sequence[str] = ()
) -> xr.DataArray:
    """The quantiles of a prediction, sorted in time and by probability.

    They are a series, forecasts over (issue_time, lead_time), or aggregates without `time`. Those
    ``companions`` that the prediction has, such as `in_sample`, come along as coordinates.
    """
    bands = as_numbers(prediction, variable, PREDICTION)
    if isinstance(prediction, xr.Dataset):
        held = {n: prediction.variables[n] for n in companions if n in prediction.data_vars}
        bands = bands.assign_coords({n: v for n, v in held.items() if {*v.dims} <= {*bands.dims}})
    if aggregated_along(bands) is None:
        forecast = is_forecast(bands)
        bands = (as_forecasts if forecast else as_array)(bands, variable, PREDICTION)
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


def aggregated_along(bands: xr.DataArray) -> list[str] | None:
    """What is left of time in bands for sums or peaks: a dimension such as `year`, or nothing."""
    if {TIME, LEAD_TIME} & {*bands.dims, *bands.coords}:
        return None
    own = [dim for dim in problem_dims(bands) if dim not in (STATION, REPETITION)]
    own = [dim for dim in own if dim in ("year", ISSUE_TIME)] or own
    return own if own == [ISSUE_TIME] or (len(own) < 2 and not is_forecast(bands)) else None


def selected_dims(prediction: Prediction) -> list[str]:
    """The dimensions of forecasts that `bands_of` puts back after one label was selected."""
    coords = getattr(prediction, "coords", {}) if is_forecast(prediction) else {}
    return [dim for dim in (ISSUE_TIME, LEAD_TIME) if dim in coords and not coords[dim].ndim]


def time_index(times: np.ndarray) -> Any:
    """Times of any shape and calendar as one index."""
    return xr.IndexVariable(TIME, times.ravel()).to_index()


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
    """Bands and the observations that they are judged by, on the same steps and problems.

    The steps lie along `time` in any layout. Those of forecasts are the issues, and each lead time
    is a problem. ``labels`` holds what each step is for: its valid time, or an aggregate's label.
    """

    bands: xr.DataArray
    observed: xr.DataArray
    labels: xr.DataArray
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

    @property
    def times(self) -> Any:
        """All of `labels` in one index."""
        return time_index(self.labels.values)

    def by_step(self, values: np.ndarray) -> xr.DataArray:
        """Values for each of `times`, such as their months, as an input for `map`."""
        return xr.DataArray(np.reshape(values, self.labels.shape), dims=self.labels.dims)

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
            found = function(for_kernel(bands[sister]), for_kernel(observed), scored, **further)
            for name, value in {"n_observed": scored.sum(), **found}.items():
                result[name][sister] = value
    return result | {"status": scoring_status(status, bands, observed, result["n_observed"])}


def scorable(bands: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The steps that have an observation and every quantile."""
    return np.isfinite(observed) & ~np.isnan(bands).any(axis=-1)


def scoring_status(
    status: int, bands: np.ndarray, observed: np.ndarray, n_observed: np.ndarray
) -> int:
    """The prediction's status, or else whether anything was scored."""
    # A chunk of absent sisters says nothing of the problem, so only the observations count there.
    empty = np.isnan(observed).all() if bands.ndim == 3 else not n_observed.any()
    return status or (Status.NO_DATA if empty else Status.OK)


def pair_up(prediction: Prediction, observed: Any, variable: str = "predictive_quantile") -> Pairs:
    """Check and align a prediction and its observations, computing nothing that is lazy."""
    bands = bands_of(prediction, variable, ("in_sample", "status"))
    if (along := aggregated_along(bands)) is not None:
        bands, observed, labels = _aggregates_as_series(bands, observed, *along)
    elif TIME in bands.dims:
        observed, labels = align_observed(observed, bands, PREDICTION), bands[TIME]
    else:
        observed = at_valid_times(observed, bands, _OBSERVATIONS, PREDICTION)
        cubes = (bands, observed, bands[TIME].reset_coords(drop=True))
        one = {LEAD_TIME: 0} if LEAD_TIME in selected_dims(prediction) else {}
        bands, observed, labels = (in_order(issues_as_time(cube)).isel(one) for cube in cubes)
    in_sample, status = (bands.coords.get(name) for name in ("in_sample", "status"))
    if in_sample is not None and TIME not in in_sample.dims:
        in_sample = in_sample.drop_vars(TIME, errors="ignore").expand_dims({TIME: len(labels)})
    bands = bands.drop_vars(["in_sample", "status"], errors="ignore")
    in_sample, status = (a if a is None else a.reset_coords(drop=True) for a in (in_sample, status))
    pairs = Pairs(bands, observed, labels, in_sample, status)
    if observed.chunks is None and observed.size == observed.sizes[TIME]:
        check_finite(observed.values.ravel(), labels.values.ravel())
    if in_sample is not None and in_sample.chunks is None:
        _warn_of_in_sample(in_sample, observed)
    return pairs


def _aggregates_as_series(
    bands: xr.DataArray, observed: Any, dim: str | None = None
) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """Bands and observations along a numbered `time` in place of ``dim``, and the labels."""
    if isinstance(observed, pd.Series) and dim is not None:
        observed = observed.rename_axis(dim).to_xarray()
    observed = xr.DataArray(observed) if isinstance(observed, int | float) else observed
    observed = as_numbers(observed, "observed", _OBSERVATIONS)
    if TIME in observed.dims or dim not in (None, *observed.dims):
        raise InputError(
            f"there is no 'time' dimension in {PREDICTION}, only {list(bands.dims)}, and "
            f"{_OBSERVATIONS} have {list(observed.dims)}; aggregate both in the same way, or "
            "rename the dimension that holds time, as in .rename(date='time')"
        )
    if dim is None:
        dim = "step"
        bands, observed = bands.expand_dims(dim), observed.expand_dims(dim)
    labels = bands.get_index(dim)
    found = positions(labels, observed.get_index(dim), _OBSERVATIONS)
    if (found < 0).all():
        raise InputError(
            f"no {dim} of {PREDICTION} ({listing(labels)}) is in {_OBSERVATIONS} "
            f"({listing(observed.get_index(dim))}); give both the same labels"
        )
    observed = observed.isel({dim: found}).where(xr.Variable(dim, found >= 0))
    bands, observed = (
        in_order(cube.rename({dim: TIME}).assign_coords({TIME: np.arange(len(labels))}))
        for cube in (bands, observed)
    )
    observed = align_observed(observed, bands, PREDICTION)
    return bands, observed, xr.DataArray(labels.to_numpy(), dims=TIME, name=dim)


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


def for_kernel(values: np.ndarray) -> np.ndarray:
    """The one kind of array that the kernels are compiled for, so that each compiles once."""
    view = np.ascontiguousarray(values, dtype=np.float64).view()
    view.flags.writeable = False
    return view


def set_attrs(dataset: xr.Dataset, attrs: Mapping[str, tuple[str, str | None]]) -> xr.Dataset:
    """Give each variable its long name and units."""
    for name, (long_name, units) in {
        "n_observed": ("number of steps scored", "1"),
        **attrs,
    }.items():
        if name in dataset:
            dataset.variables[name].attrs = describe(long_name, units)
    return dataset
