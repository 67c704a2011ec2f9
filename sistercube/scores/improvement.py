"""The relative improvement of one score on another."""

import numpy as np
import xarray as xr

from sistercube.cube.align import check_units, match_problems, select_like
from sistercube.cube.names import (
    LEAD_TIME,
    LEVEL,
    METHOD_DIMS,
    QUANTILE,
    REPETITION,
    STATION,
    describe,
    in_order,
    is_lazy,
)
from sistercube.errors import InputError, warn

#: Scores are comparable only where these agree, even after one of them was selected.
_LIKE_WITH_LIKE = (LEVEL, QUANTILE, STATION, REPETITION, LEAD_TIME)


def relative_improvement(
    scores: xr.Dataset | xr.DataArray, benchmark: xr.Dataset | xr.DataArray
) -> xr.DataArray:
    """The share of a benchmark's score that is saved: (benchmark − score) / benchmark.

    This is the paper's equation 10. Positive is better than the benchmark.

    Parameters
    ----------
    scores, benchmark
        Results of `score`, whose `interval_score` is compared, or DataArrays of any score for
        which lower is better. They are matched by label, and either may have further dimensions.

    Returns
    -------
    xarray.DataArray
        A fraction, over the dimensions of both; lazy if either is.

    Examples
    --------
    >>> import xarray as xr, sistercube as sc
    >>> ours = xr.DataArray([3.0, 5.0], coords={"level": [0.8, 0.9]})
    >>> sc.relative_improvement(ours, xr.DataArray([4.0, 4.0], coords={"level": [0.8, 0.9]})).values
    array([ 0.25, -0.25])
    """
    ours, theirs = _score_of(scores, "the scores"), _score_of(benchmark, "the benchmark")
    check_units(ours.attrs.get("units"), theirs.attrs.get("units"), "the scores", "the benchmark")
    ours, theirs = _matched(ours, theirs)
    if all(
        isinstance(given, xr.Dataset) and "n_observed" in given for given in (scores, benchmark)
    ):
        _warn_of_other_steps(scores["n_observed"], benchmark["n_observed"])
    improvement = xr.apply_ufunc(
        saved_share, ours, theirs, join="exact", dask="parallelized", output_dtypes=[float]
    )
    improvement.attrs = describe("relative improvement on the benchmark", "1")
    return in_order(improvement).rename("relative_improvement")


def saved_share(score: np.ndarray, benchmark: np.ndarray) -> np.ndarray:
    """Equation 10 on plain arrays. Two perfect scores, as on a dry bed, give zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(score == benchmark, 0.0, (benchmark - score) / benchmark)


def _score_of(given: xr.Dataset | xr.DataArray, what: str) -> xr.DataArray:
    if isinstance(given, xr.Dataset) and "interval_score" in given:
        return given["interval_score"]
    if not isinstance(given, xr.DataArray):
        raise InputError(
            f"there is no 'interval_score' in {what}, a {type(given).__name__}; give the result "
            "of sistercube.score, or one score as a DataArray"
        )
    return given


def _matched(ours: xr.DataArray, theirs: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    for dim in _LIKE_WITH_LIKE:
        if (
            dim in ours.coords
            and dim in theirs.coords
            and not (ours[dim].ndim and theirs[dim].ndim)
        ):
            if ours[dim].ndim:
                ours = select_like(ours, theirs, dim, "the scores", "the benchmark")
            else:
                theirs = theirs if dim in theirs.dims else theirs.expand_dims(dim)
                theirs = select_like(theirs, ours, dim, "the benchmark", "the scores")
    # What remains of a selection, such as one scheme among several, is set against them all.
    theirs = theirs.reset_coords(drop=True)
    ours = ours.drop_vars([dim for dim in theirs.dims if dim not in ours.dims], errors="ignore")
    for method_dim in METHOD_DIMS:
        if method_dim in ours.indexes and method_dim in theirs.indexes:
            theirs = select_like(theirs, ours, method_dim, "the benchmark", "the scores")
    return ours, match_problems(theirs, ours, "the benchmark", "the scores")


def _warn_of_other_steps(ours: xr.DataArray, theirs: xr.DataArray) -> None:
    if is_lazy(ours, theirs):
        return
    ours, theirs = _matched(ours, theirs)
    if ((ours != theirs) & (ours > 0) & (theirs > 0)).any():
        warn(
            "the scores and the benchmark average different numbers of steps (n_observed); "
            "score both on the same steps for a fair comparison"
        )
