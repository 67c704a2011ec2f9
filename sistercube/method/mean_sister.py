"""The mean sister, and what else one pass over each chunk of sisters tells of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import SISTER, TIME, is_lazy, problem_dims
from sistercube.cube.problems import Fields, Output, map_problems, over_chunks
from sistercube.kernels.sister_moments import N_MOMENTS, sister_moments
from sistercube.kernels.sisters import summarise
from sistercube.method.inputs import as_floats, refuse_infinite
from sistercube.method.screening import SistersInBrief

MOMENT = "moment"
_ENTRY = "summary entry"
# A period's sisters are copied so many values at a time, which stay in the cache for both passes.
_BATCH_VALUES = 250_000


@dataclass(frozen=True)
class SisterSums:
    """One problem's sums over the sisters, at each step.

    ``sums`` holds the total and the count. Where the moments from training were given, it goes on
    with the sums of the present sisters' means and deviations then, and the count of those known.
    ``extremes`` holds the least value, negated, and the largest.
    """

    sums: np.ndarray
    extremes: np.ndarray
    moments: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        """The mean sister; NaN where there is none."""
        return _mean_of(self.sums)

    @property
    def trained_moments(self) -> np.ndarray:
        """The mean and deviation (2, time) that the present sisters had in training, on average."""
        count, known = self.sums[1], self.sums[4]
        return self.sums[2:4] / np.where((known == count) & (count > 0), count, np.nan)

    def ensemble(self, labels: np.ndarray) -> SistersInBrief:
        """The same as the screening takes it."""
        return SistersInBrief(
            labels, self.sums[1], -self.extremes[0], self.extremes[1], self.moments
        )


@dataclass(frozen=True)
class SisterSummary:
    """The `SisterSums` of all problems, with each one's `status` and `message`."""

    dataset: xr.Dataset

    @cached_property
    def mean(self) -> xr.DataArray:
        """The mean sister."""
        sums = self.dataset.variables["sums"]
        if not is_lazy(sums):
            return xr.DataArray(_mean_of(sums.values), dims=sums.dims[1:])
        mean = sums.data.map_blocks(_mean_of, drop_axis=0, meta=np.empty((0,) * (sums.ndim - 1)))
        return xr.DataArray(mean, dims=sums.dims[1:])

    def fields(self) -> Fields:
        """The input that gives a task its `SisterSums`."""
        parts = {name: self.dataset[name] for name in ("sums", "extremes", "moments")}
        return Fields(SisterSums, **parts)


def _mean_of(sums: np.ndarray) -> np.ndarray:
    return sums[0] / np.where(sums[1] > 0, sums[1], np.nan)


def mean_sister(sisters: xr.DataArray) -> xr.DataArray:
    """The mean of the sisters that are present, over (time, ...) and without coordinates."""
    return summarise_sisters(sisters, problem_dims(sisters)).mean


def summarise_sisters(
    sisters: xr.DataArray,
    problems: Sequence[str],
    *,
    skip: xr.DataArray | None = None,
    wanted: xr.DataArray | None = None,
    observed: xr.DataArray | None = None,
    trained: xr.DataArray | None = None,
) -> SisterSummary:
    """Pass over the sisters of all problems but those that ``skip`` marks. Infinity is refused.

    Moments are taken at the ``wanted`` steps that have an observation, if ``observed`` is given.
    ``trained`` holds the sisters' moments in training.
    """
    inputs = {"skip": skip, "wanted": wanted, "observed": observed, "trained": trained}
    dims = {dim for given in (sisters, *inputs.values()) if given is not None for dim in given.dims}
    steps = {TIME: sisters.sizes[TIME]}
    parts = map_problems(
        partial(summarise_chunk, time=sisters.indexes[TIME]),
        {"sisters": sisters, **inputs},
        {
            "sums": Output({_ENTRY: 2 if trained is None else 5, **steps}, fill=0.0, partial=True),
            "extremes": Output({"summary end": 2, **steps}, fill=-np.inf, partial=True),
            "moments": Output({SISTER: sisters.sizes[SISTER], "summary moment": N_MOMENTS}),
        },
        problems=[dim for dim in problems if dim in dims],
        split_sisters=True,
        explain=True,
    ).variables
    reduced = {
        "sums": over_chunks(parts["sums"], np.sum),
        "extremes": over_chunks(parts["extremes"], np.max),
    }
    kept = {name: parts[name] for name in ("moments", "status", "message")}
    return SisterSummary(xr.Dataset(reduced | kept))


def summarise_chunk(
    sisters: np.ndarray,
    skip: bool | None,
    wanted: np.ndarray | None,
    observed: np.ndarray | None,
    trained: np.ndarray | None,
    time: pd.Index,
) -> dict[str, np.ndarray]:
    """The fields of `SisterSums` for some of one problem's sisters."""
    if skip:
        return {}
    total, count, least, largest = np.repeat([[0], [0], [np.inf], [-np.inf]], len(time), axis=1)
    moments = np.zeros((len(sisters), N_MOMENTS))
    reference = None if wanted is None else _centred(observed, wanted)
    batch = max(_BATCH_VALUES // len(time), 1)
    for start in range(0, len(sisters), batch):
        some = as_floats(sisters[start : start + batch])
        summarise(some, total, count, least, largest)
        if reference is not None:
            sister_moments(some, reference, moments[start : start + batch])
    refuse_infinite(np.where(count > 0, np.maximum(-least, largest), 0), time, "the sisters")
    sums = np.array([total, count])
    if trained is not None:
        known = ~np.isnan(trained[:, 0])
        weights = np.array([*np.nan_to_num(trained[:, :2]).T, known])
        whole = np.outer(weights.sum(axis=1), count > 0)
        gaps = np.flatnonzero((count > 0) & (count < len(sisters)))
        whole[:, gaps] = weights @ ~np.isnan(sisters[:, gaps])
        sums = np.concatenate([sums, whole])
    parts = {"sums": sums, "extremes": np.array([-least, largest])}
    return parts if wanted is None else parts | {"moments": moments}


def _centred(observed: np.ndarray | None, wanted: np.ndarray) -> np.ndarray:
    """The observations less their mean, or zeros without any; NaN on the steps not wanted."""
    reference = np.where(wanted, 0.0 if observed is None else observed, np.nan).astype(float)
    counted = np.isfinite(reference)
    return reference - (reference[counted].mean() if counted.any() else 0.0)
