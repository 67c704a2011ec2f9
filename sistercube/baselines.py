"""The paper's benchmarks: bands straight from a predictor, with no hydrological model.

Each returns a lazy Dataset that `score` takes, with `predictive_quantile` (time, quantile, ...) in
the observations' units, `in_sample` and `status`. Further dimensions hold independent problems.
No floor is applied.

Basic two-stage post-processing needs no function of its own: it is `fit` with one sister.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import align_observed, match_problems
from sistercube.cube.arrays import as_array
from sistercube.cube.checks import whole_number
from sistercube.cube.chunks import CHUNK_BYTES
from sistercube.cube.names import (
    METHOD_DIMS,
    QUANTILE,
    TIME,
    describe,
    in_order,
    problem_dims,
)
from sistercube.cube.periods import PeriodLike, period_mask, window
from sistercube.cube.probabilities import probabilities_for, quantile_coordinate
from sistercube.cube.problems import Output, map_problems, problem_coords
from sistercube.cube.seeds import generator, repetition_labels
from sistercube.errors import InputError, Status
from sistercube.hydrology import sample_parameters
from sistercube.method import fit
from sistercube.method.inputs import is_single, refuse_infinite

__all__ = [
    "bayesian_nonregression",
    "bayesian_regression",
    "linear_regression",
    "quantile_regression",
]

Fractions = Iterable[float] | None
_POSTERIOR = {
    "intercept": "theta0",
    "slope": "theta1",
    "variance": "error_variance",
    "status": "status",
}


def linear_regression(
    predictor: xr.DataArray,
    observed: xr.DataArray,
    *,
    train: PeriodLike,
    predict: PeriodLike,
    levels: Fractions = None,
    quantiles: Fractions = None,
) -> xr.Dataset:
    """Least squares of the observations on a predictor, with the exact Student-t interval.

    Parameters
    ----------
    predictor, observed
        Series over (time, ...), each in its own units. Steps that lack either are not trained on.
    train, predict
        The periods to learn on and to predict.
    levels, quantiles
        As in `fit`.

    Examples
    --------
    >>> import sistercube as sc
    >>> data = sc.toy.dataset(1)
    >>> bands = sc.baselines.linear_regression(
    ...     data["predictor"], data["observed"], train=":2000", predict="2001:", levels=[0.8]
    ... )
    >>> sc.score(bands, data["observed"])["coverage"].values.round(1)
    array([0.8])
    """
    options = {"error_model": "linear", "levels": levels, "quantiles": quantiles}
    return _regression(predictor, observed, train, predict, options)


def quantile_regression(
    predictor: xr.DataArray,
    observed: xr.DataArray,
    *,
    train: PeriodLike,
    predict: PeriodLike,
    levels: Fractions = None,
    quantiles: Fractions = None,
    crossing: str = "sort",
) -> xr.Dataset:
    """Linear quantile regression of the observations on a predictor.

    Parameters
    ----------
    predictor, observed, train, predict, levels, quantiles
        As in `linear_regression`.
    crossing
        ``"sort"`` the quantiles where their lines cross, or ``"keep"`` them as the paper does.

    Examples
    --------
    >>> import sistercube as sc
    >>> data = sc.toy.dataset(2)
    >>> bands = sc.baselines.quantile_regression(
    ...     data["predictor"], data["observed"], train=":2000", predict="2001:", levels=[0.8]
    ... )
    >>> sc.score(bands, data["observed"])["coverage"].values.round(1)
    array([0.8])
    """
    options = {"levels": levels, "quantiles": quantiles, "crossing": crossing}
    return _regression(predictor, observed, train, predict, options)


def bayesian_nonregression(
    observed: xr.DataArray,
    *,
    train: PeriodLike,
    predict: PeriodLike,
    levels: Fractions = None,
    quantiles: Fractions = None,
) -> xr.Dataset:
    """The same band at every step: the Student-t posterior of independent normal observations.

    Parameters
    ----------
    observed
        Over (time, ...). It may be missing in the period to predict, but must have those steps.
    train, predict, levels, quantiles
        As in `linear_regression`.

    Examples
    --------
    >>> import sistercube as sc
    >>> observed = sc.toy.dataset("noninformative")["observed"]
    >>> bands = sc.baselines.bayesian_nonregression(
    ...     observed, train=":11999", predict="12000:", quantiles=[0.1]
    ... )
    >>> bands["predictive_quantile"].values.round(1)
    array([[-1.3,  1.3]])
    """
    # Least squares drops a constant predictor, and its interval is then exactly this posterior's.
    constant = xr.zeros_like(_series(observed, "observed"), float)
    return linear_regression(
        constant, observed, train=train, predict=predict, levels=levels, quantiles=quantiles
    )


def bayesian_regression(
    predictor: xr.DataArray,
    observed: xr.DataArray,
    *,
    train: PeriodLike,
    predict: PeriodLike,
    levels: Fractions = None,
    quantiles: Fractions = None,
    n_draws: int = 1000,
    seed: int = 0,
) -> xr.Dataset:
    """Empirical quantiles of draws from a linear regression's posterior predictive distribution.

    The priors are flat on the coefficients and on the logarithm of the variance, so the result
    tends to that of `linear_regression` as the draws grow in number.

    Parameters
    ----------
    predictor, observed, train, predict, levels, quantiles
        As in `linear_regression`.
    n_draws
        The number of draws at each step, one for each of the Gibbs sampler's.
    seed
        The same seed gives the same draws, however the data is chunked.

    Examples
    --------
    >>> import sistercube as sc
    >>> data = sc.toy.dataset(1, length=4000)
    >>> bands = sc.baselines.bayesian_regression(
    ...     data["predictor"], data["observed"], train=":2000", predict="2001:", levels=[0.8]
    ... )
    >>> sc.score(bands, data["observed"])["coverage"].values.round(1)
    array([0.8])
    """
    predictor, observed = _aligned(predictor, observed)
    probabilities = probabilities_for(levels, quantiles)
    count = whole_number(n_draws, "n_draws=", 1)
    trained = _mask(train, predictor, "train period") & predictor.notnull() & observed.notnull()
    # A model refuses gaps in its input, whereas a regression only leaves those rows out.
    rows = {"predictor": predictor.fillna(0), "observed": observed.where(predictor.notnull())}
    posterior = sample_parameters(
        "linear", xr.Dataset(rows), period=train, n_sisters=count, seed=seed
    )
    wanted = _mask(predict, predictor, "predict period")
    steps = {TIME: window(wanted)}
    predictor = predictor.isel(steps)
    time = predictor.indexes[TIME]
    if is_single(predictor):
        refuse_infinite(predictor.values.ravel(), time, "the predictor")
    inputs = {
        "predictor": predictor,
        "wanted": wanted.isel(steps),
        "repetition": repetition_labels(predictor, observed),
        **{role: xr.DataArray(posterior[name].variable) for role, name in _POSTERIOR.items()},
    }
    problems = problem_dims(*inputs.values())
    bands = map_problems(
        partial(_predictive_quantiles, time=time, probabilities=probabilities, seed=seed),
        inputs,
        {
            "predictive_quantile": Output(
                {TIME: predictor.sizes[TIME], QUANTILE: len(probabilities)}
            )
        },
        problems=problems,
        lazy=True,
        coords={
            **problem_coords(problems, predictor, observed),
            TIME: predictor[TIME].variable,
            QUANTILE: quantile_coordinate(probabilities),
        },
    )
    bands["in_sample"] = trained.isel(steps).variable
    bands["in_sample"].attrs = describe("the step was used in training")
    bands["predictive_quantile"].attrs = describe(
        "predictive quantile", observed.attrs.get("units")
    )
    return in_order(bands).assign_attrs(title="sistercube Bayesian regression", seed=seed)


def _series(given: Any, name: str) -> xr.DataArray:
    series = as_array(given, name, name)
    for dim in METHOD_DIMS:
        if dim != TIME and dim in series.dims:
            raise InputError(f"{name} has a {dim!r} dimension; a benchmark takes one series")
    return series


def _aligned(predictor: Any, observed: Any) -> tuple[xr.DataArray, xr.DataArray]:
    """Both on the predictor's steps. The predictor loses its units, which are not the result's."""
    predictor = _series(predictor, "predictor").copy(deep=False)
    predictor.attrs = {}
    return predictor, align_observed(observed, predictor, "the predictor")


def _mask(period: PeriodLike, predictor: xr.DataArray, name: str) -> xr.DataArray:
    mask = period_mask(period, predictor, name)
    return match_problems(mask, predictor, f"the {name}", "the predictor")


def _regression(
    predictor: Any, observed: Any, train: PeriodLike, predict: PeriodLike, options: dict[str, Any]
) -> xr.Dataset:
    # With the predictor as the only sister, regressing x − y on x is regressing y on x.
    predictor, observed = _aligned(predictor, observed)
    fitted = fit(predictor, observed, period=train, floor=None, **options)
    return fitted.predict(predictor, period=predict)[["predictive_quantile", "in_sample", "status"]]


def _predictive_quantiles(
    predictor: np.ndarray,
    wanted: np.ndarray,
    repetition: Any,
    intercept: np.ndarray,
    slope: np.ndarray,
    variance: np.ndarray,
    status: int,
    time: Any,
    probabilities: np.ndarray,
    seed: int,
) -> dict[str, Any]:
    if status != Status.OK:
        return {"status": status}
    refuse_infinite(np.where(wanted, predictor, 0), time, "the predictor")
    rng = generator(seed, "posterior predictive", repetition)
    bands = np.full((len(predictor), len(probabilities)), np.nan)
    steps = np.flatnonzero(wanted & ~np.isnan(predictor))
    for some in np.array_split(steps, 1 + 32 * len(steps) * len(slope) // CHUNK_BYTES):
        draws = rng.standard_normal((len(some), len(slope))) * np.sqrt(variance)
        draws += intercept + slope * predictor[some, None]
        # Sorting is several times faster than the many partitions that np.quantile makes.
        draws.sort(axis=1)
        below, share = np.divmod(probabilities * (len(slope) - 1), 1)
        low, high = (draws.take(below.astype(int) + up, axis=1, mode="clip") for up in (0, 1))
        bands[some] = low + share * (high - low)
    return {"predictive_quantile": bands}
