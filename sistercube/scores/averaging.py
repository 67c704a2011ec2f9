"""What averaging gains, the wisdom of the crowd: the mean of the sisters against each one."""

import math
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.chunks import CHUNK_BYTES
from sistercube.cube.names import LEVEL, QUANTILE, SISTER, TIME, is_lazy
from sistercube.cube.probabilities import intervals
from sistercube.cube.problems import PARTIAL, Output, map_problems
from sistercube.errors import InputError, Status
from sistercube.scores.improvement import saved_share
from sistercube.scores.inputs import (
    Pairs,
    Prediction,
    check_finite,
    for_kernel,
    level_coordinate,
    pair_up,
    scorable,
    set_attrs,
)
from sistercube.scores.intervals import mean_scores

_NAMES = {
    "relative_improvement": ("improvement of the mean on each sister in interval score", "1"),
    "wisdom": ("improvement of the mean on the sisters' mean interval score", "1"),
}


def crowd(prediction: Prediction, observed: Any) -> xr.Dataset:
    """How much better the mean of the sisters' quantiles scores than the sisters alone.

    Everything is scored before the floor, on the steps where every sister is present. The interval
    score is convex, so `wisdom` is never negative, beyond rounding. The cube is read once, a chunk
    at a time, and the result is lazy if any input is.

    Parameters
    ----------
    prediction
        The result of `Fit.predict`, or its `auxiliary_quantile` over (sister, time, quantile, ...).
    observed
        Observations over (time, ...).

    Returns
    -------
    xarray.Dataset
        The fractions `relative_improvement` (sister, level, ...), of the mean on each sister, and
        `wisdom` (level, ...), of the mean on the sisters' mean score; `n_observed` and `status`.

    Examples
    --------
    >>> import xarray as xr, sistercube as sc
    >>> coords = {"sister": ["low", "high"], "time": [0], "quantile": [0.25, 0.75]}
    >>> auxiliary = xr.DataArray([[[0.0, 2.0]], [[3.0, 5.0]]], coords=coords)
    >>> sc.crowd(auxiliary, xr.DataArray([2.5], coords={"time": [0]}))["wisdom"].values
    array([0.5])
    """
    pairs = pair_up(prediction, observed, "auxiliary_quantile")
    if not pairs.sisters:
        raise InputError(
            "crowd needs each sister's quantiles, and the prediction has no 'sister' dimension; "
            "give the whole result of Fit.predict, or a run saved with --cubes"
        )
    ends = intervals(pairs.probabilities)
    levels = {LEVEL: len(ends[0])}
    alone = _each_sister(pairs, ends)
    mean = alone["band_sum"].sum(PARTIAL, skipna=False) / pairs.sisters[SISTER]
    # The prediction's status depends on all sisters: had the pass waited for it, Dask would have
    # held the whole cube meanwhile.
    status = alone["status"].variable
    if pairs.status is not None:
        status = status.where(pairs.status.variable == Status.OK, pairs.status.variable)
    together = map_problems(
        partial(_score_the_mean, probabilities=pairs.probabilities, ends=ends),
        {"mean": mean, "observed": pairs.observed, "status": xr.DataArray(status)},
        {
            "score": Output(levels),
            "common": Output({TIME: mean.sizes[TIME]}, bool),
            "n_observed": Output(dtype="int32"),
        },
        problems=pairs.problems,
    )
    each = map_problems(
        _on_common_steps,
        {name: alone[name] for name in ("by_step", "totals", "counts")}
        | {"common": together["common"]},
        {"score": Output(pairs.sisters | levels)},
        problems=pairs.problems,
        split_sisters=True,
    )["score"].variable
    ours = together["score"].variable
    result = together[["n_observed", "status"]].assign(
        relative_improvement=_improvement(ours, each).transpose(*each.dims),
        wisdom=_improvement(ours, each.mean(SISTER, skipna=False)),
    )
    result = result.assign_coords({LEVEL: level_coordinate(ends[0])})
    if SISTER in alone.indexes:
        result = result.assign_coords({SISTER: alone[SISTER].variable})
    result = set_attrs(result[[*_NAMES, "n_observed", "status"]], _NAMES)
    return result if is_lazy(pairs.bands, pairs.observed) else result.compute()


def _improvement(score: xr.Variable, benchmark: xr.Variable) -> xr.Variable:
    return xr.apply_ufunc(saved_share, score, benchmark, dask="parallelized", output_dtypes=[float])


def _each_sister(pairs: Pairs, ends: tuple[np.ndarray, ...]) -> xr.Dataset:
    """The one pass over the cube.

    Which steps all sisters share is known only after the last chunk, so each step's score is kept
    until then. A large cube keeps them in single precision, under a quarter of its own size: they
    are used only for sisters that have more steps than the rest.
    """
    steps, levels = {TIME: pairs.bands.sizes[TIME]}, {LEVEL: len(ends[0])}
    by_step = pairs.sisters | steps | levels
    dtype = "float64" if 8 * math.prod(by_step.values()) <= CHUNK_BYTES else "float32"
    outputs = {
        "by_step": Output(by_step, dtype),
        "totals": Output(pairs.sisters | levels),
        "counts": Output(pairs.sisters, "int64"),
        "band_sum": Output(steps | {QUANTILE: len(pairs.probabilities)}, partial=True),
    }
    return pairs.map(partial(_score_steps, ends=ends, dtype=dtype), outputs)


def _score_steps(
    bands: np.ndarray, observed: np.ndarray, *, ends: tuple[np.ndarray, ...], dtype: str
) -> dict[str, Any]:
    from sistercube.kernels.scoring import add_step_scores

    check_finite(observed)
    bands = for_kernel(bands)
    result: dict[str, Any] = {
        "by_step": np.zeros((*bands.shape[:2], len(ends[0])), dtype=dtype),
        "totals": np.zeros((len(bands), len(ends[0]))),
        "counts": np.zeros(len(bands), dtype="int64"),
    }
    add_step_scores(bands, for_kernel(observed), *ends, *result.values())
    return result | {"band_sum": bands.sum(axis=0)}


def _score_the_mean(
    mean: np.ndarray, observed: np.ndarray, status: int, **settings: Any
) -> dict[str, Any]:
    scores = mean_scores(mean, observed, status=status, **settings)
    return {
        "score": scores["interval_score"],
        "common": scorable(mean, observed),
        "n_observed": scores["n_observed"],
        "status": scores["status"],
    }


def _on_common_steps(
    by_step: np.ndarray, totals: np.ndarray, counts: np.ndarray, common: np.ndarray
) -> dict[str, Any]:
    if not common.any():
        return {}
    longer = counts > common.sum()
    totals = totals.copy()
    totals[longer] = by_step[longer][:, common].sum(axis=1, dtype="float64")
    return {"score": totals / common.sum()}
